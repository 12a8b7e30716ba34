"""The route that follows topics as they grow, as Server-Sent Events."""

import math
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import marshmallow as ma
from flask import Response, current_app, request
from webargs.fields import DelimitedList

from app.api.common.blueprint import Blueprint
from app.api.common.context import service
from app.monitoring import metrics
from app.server.wsgi_server import WsgiServer
from schemas.base import Choice, Text, about
from schemas.encoding import to_json
from schemas.flows import TopicName
from schemas.ogc import Query
from services.core.errors import Gone, Unavailable
from services.streams.subscriptions import Subscription

blueprint = Blueprint("stream", __name__, description="Topics as they grow")

_EVENT_STREAM = "text/event-stream"
_HEARTBEAT = b":\n\n"  # a comment, which keeps an idle connection open
_HEARTBEAT_SECONDS = 5.0
_WAKE_SECONDS = 1.0  # between looks at whether the server is stopping
_STALL_SECONDS = 30.0  # for which a client may take nothing
_WRITE_BYTES = 1 << 18  # messages are written together until they are more than this


class StreamQuery(Query):
    """The query that opens a stream."""

    topics = DelimitedList(
        TopicName(wildcards=True),
        required=True,
        validate=ma.validate.Length(1, 64),
        metadata=about("The names of the topics. * stands for one part of a name."),
    )
    start = Choice(
        "latest",
        "earliest",
        load_default="latest",
        data_key="from",
        metadata=about("Where to start, if there is no id to resume from."),
    )
    last_event_id = Text(
        longest=8000, metadata=about("For a client that cannot send the header Last-Event-ID, which wins.")
    )
    stations = DelimitedList(
        Text(longest=129),
        metadata=about("Only these stations, in messages of series and of labels. One with none of them is not sent."),
    )
    limit = ma.fields.Integer(validate=ma.validate.Range(1), metadata=about("End after so many messages."))
    duration = ma.fields.Float(validate=ma.validate.Range(0), metadata=about("End after so many seconds."))


class _OpenStreams:
    """Counts the streams that an application has open."""

    def __init__(self) -> None:
        self._count = 0
        self._lock = threading.Lock()

    def add(self, limit: int) -> None:
        with self._lock:
            if self._count >= limit:
                raise Unavailable(
                    f"this process holds {limit} streams, its most (GROUNDSTATE_MAX_STREAMS, or its threads)"
                )
            self._count += 1
        metrics.open_streams.inc()

    def remove(self) -> None:
        with self._lock:
            self._count -= 1
        metrics.open_streams.dec()


@dataclass
class _Batch:
    """The events that go out in one write."""

    parts: list[bytes] = field(default_factory=list)
    message_count: int = 0
    last_id: str | None = None
    has_expired: bool = False
    is_full: bool = False  # more messages may be waiting
    ends_stream: bool = False


@blueprint.operation(
    "GET", "/stream", role="read", query=StreamQuery, answer={"type": "string"}, media_type=_EVENT_STREAM
)
def stream(query: dict[str, Any]) -> Response:
    """Follow topics, and resume with nothing lost"""
    start = request.headers.get("Last-Event-ID") or query.get("last_event_id") or query["start"]
    subscription = Subscription(service().message_cache, query["topics"], query.get("stations"), start)
    host = WsgiServer.of_request()
    open_streams = current_app.extensions.setdefault("streams", _OpenStreams())
    open_streams.add(_most_streams(host.threads))
    connection = request.environ.get("gunicorn.socket")
    if connection:
        connection.settimeout(_STALL_SECONDS)
    events = _events(subscription, host, query.get("limit", math.inf), query.get("duration", math.inf))
    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    response = Response(events, mimetype=_EVENT_STREAM, headers=headers)
    response.call_on_close(open_streams.remove)
    return response


def _most_streams(threads: int) -> int:
    """Return how many streams may be open. Each holds a thread, and the rest of the API must keep some."""
    settings = service().settings
    spare_threads = max(threads // 2, threads - settings.web_threads)
    return min(settings.max_streams, spare_threads)


def _events(subscription: Subscription, host: WsgiServer, most_messages: float, duration: float) -> Iterator[bytes]:
    """Yield the stream's bytes until it has given enough messages, has lasted long enough, or the server stops."""
    # An id with no data gives a browser a point to resume from, so that nothing is lost before the first message.
    sent_id = subscription.event_id
    yield b"retry: 1000\n" + _id_without_data(sent_id)
    written_at = time.monotonic()
    deadline = written_at + duration
    messages_left = most_messages
    is_over = host.is_stopping
    while not is_over:
        wait_seconds = max(min(_WAKE_SECONDS, deadline - time.monotonic()), 0)
        batch = _next_batch(subscription, wait_seconds, messages_left)
        messages_left -= batch.message_count
        sent_id = batch.last_id or sent_id

        now = time.monotonic()
        is_overdue = now >= deadline and not batch.is_full
        is_over = batch.ends_stream or is_overdue or host.is_stopping
        is_heartbeat_due = not batch.parts and now > written_at + _HEARTBEAT_SECONDS

        # A client that resumed before the messages of other stations might find them expired, so it is told their id.
        has_passed_over = subscription.event_id != sent_id and not batch.has_expired
        if has_passed_over and (is_heartbeat_due or is_over):
            sent_id = subscription.event_id
            batch.parts.append(_id_without_data(sent_id))
        elif is_heartbeat_due:
            batch.parts.append(_HEARTBEAT)

        if batch.parts:
            yield b"".join(batch.parts)
            written_at = time.monotonic()


def _id_without_data(event_id: str) -> bytes:
    return f"id: {event_id}\n\n".encode()


def _next_batch(subscription: Subscription, wait_seconds: float, most_messages: float) -> _Batch:
    batch = _Batch()
    size = 0
    deadline = time.monotonic() + wait_seconds + _WAKE_SECONDS  # for passing over messages
    try:
        for event_id, text in subscription.messages(wait_seconds):
            if text:
                batch.parts += (b"id: %b\ndata: " % event_id.encode(), text, b"\n\n")
                batch.last_id = event_id
                batch.message_count += 1
                size += len(text)
            batch.is_full = size > _WRITE_BYTES or time.monotonic() > deadline
            batch.ends_stream = batch.message_count >= most_messages
            if batch.is_full or batch.ends_stream:
                break
    except Gone as error:
        batch.parts.append(b"event: expired\ndata: %b\n\n" % to_json(error.problem()))
        batch.has_expired = True
        batch.ends_stream = True
    except Unavailable:  # the client will connect again, and resume
        batch.ends_stream = True
    return batch
