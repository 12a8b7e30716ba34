"""A sink that posts messages to an address: in order, at least once, and each with an id to tell a repeat by."""

import hashlib
import hmac
from typing import Any, get_args

import httpx
import marshmallow as ma

from schemas.base import Choice, Text, about, load
from schemas.encoding import to_json
from schemas.flows import ReaderSchema
from schemas.messages import message_document
from services.downloads import WORTH_RETRYING, retry_after
from services.messages import AlertKind, Document
from services.store import flows
from services.store.database import Transaction
from services.store.flows import Flow
from services.store.topics import Message, Topic
from services.streams import graph
from services.streams.inbox import Inbox
from services.streams.meter import metered
from services.streams.policy import Policy
from services.streams.shift import Shift

_TIMEOUT = 10.0
_REFUSALS = 5  # of one message, before it is given up
_LONGEST_WAIT = 600.0


class WebhookSchema(ReaderSchema):
    type = Choice("webhook", load_default="webhook")
    url = Text(required=True, longest=2000, metadata=about("On a host that the operator has listed."))
    secret = Text(longest=200, metadata=about("Signs each body, in the header Groundstate-Signature."))
    alerts_only = ma.fields.Boolean(load_default=True, metadata=about("Of a detector's topic, send only the alerts."))


def create(transaction: Transaction, body: Any, policy: Policy) -> Flow:
    given = load(WebhookSchema(), body)
    policy.hosts.check_url(given["url"])
    reads = graph.starts(graph.inputs_of(transaction, given["input"]), start := given.pop("start"))
    definition = {name: value for name, value in given.items() if name != "id"} | {
        "input": body["input"],
        "from": start,
    }
    return flows.create(transaction, "sink", graph.id_of(given, "sink"), definition, reads=reads, writes=())


def run_webhook(shift: Shift) -> None:
    with shift.database.read() as transaction:
        inbox = Inbox(shift, {link.topic: link.done for link in flows.links(transaction, flow=shift.flow)})
    with shift.policy.hosts.client(timeout=_TIMEOUT) as client:
        while not shift.ending.is_set():
            waiting = inbox.take(1.0)
            if missed := inbox.pass_expired():
                _advance(shift, inbox, {"missed": missed}, None)
            for topic, message in waiting:
                is_news = topic.kind not in get_args(AlertKind) or (
                    isinstance(message.content, Document) and message.content.is_alert
                )
                is_wanted = is_news or not shift.flow.definition["alerts_only"]
                if is_wanted and (fate := _deliver(shift, client, topic, message)) is None:
                    return
                inbox.mark_done(topic, message)
                if is_wanted or message is waiting[-1][1]:
                    _advance(shift, inbox, {fate: 1} if is_wanted and fate else {}, message if is_wanted else None)


def _advance(shift: Shift, inbox: Inbox, counts: dict[str, int], sent: Message | None) -> None:
    figures = metered(shift.flow.figures, counts, int(sent is not None), sent.created if sent else None)
    with shift.commit(figures=figures) as transaction:
        flows.advance(transaction, shift.flow, inbox.done, is_saved=True)


def _deliver(shift: Shift, client: httpx.Client, topic: Topic, message: Message) -> str | None:
    """What became of it, or None if the shift ended first. A receiver that is away is waited for without end."""
    definition, body = shift.flow.definition, to_json({"topic": topic.name} | message_document(message))
    headers = {"Content-Type": "application/json", "Idempotency-Key": f"{topic.name}:{topic.token:x}:{message.offset}"}
    if secret := definition.get("secret"):
        headers["Groundstate-Signature"] = "sha256=" + hmac.new(secret.encode(), body, hashlib.sha256).hexdigest()
    failures = refusals = 0
    while not shift.ending.is_set():
        try:
            with client.stream("POST", definition["url"], content=body, headers=headers) as response:
                status, wait = response.status_code, retry_after(response)
            if response.is_success:
                return "delivered"
            cause, refusals = f"HTTP {status}", refusals + (status < 500 and status not in WORTH_RETRYING)
        except httpx.HTTPError as error:
            cause, wait = str(error) or type(error).__name__, 0.0
        fate = "was given up" if refusals >= _REFUSALS else "will be sent again"
        shift.note(f"message {message.offset} of {topic.name} {fate}: {cause}", {"failures": 1})
        if refusals >= _REFUSALS:
            return "given_up"
        shift.back_off(failures := failures + 1, min(wait, _LONGEST_WAIT))
    return None
