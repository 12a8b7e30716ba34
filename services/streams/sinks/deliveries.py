"""Keeps a sink's last deliveries for its status: when each was tried, of which message, and how that went."""

from collections.abc import Sequence
from typing import Any

from services.core.times import SECOND, format_instant, now
from services.store.streams.topics import Message, Topic
from services.streams.flow_run import TemporaryFailure
from services.streams.sinks.contract import Sender
from services.streams.sinks.envelope import Envelope
from services.streams.sinks.notice_formats import NOTICE_HEADER

_MOST_DELIVERIES = 20
_LONGEST_ERROR = 300  # characters


class RecordingSender(Sender):
    """Sends through another sender, and notes how each try went. `deliveries` has the newest first."""

    def __init__(self, sender: Sender, earlier: Sequence[dict[str, Any]]) -> None:
        self.most_doublings = sender.most_doublings
        self.deliveries = list(earlier)
        self._sender = sender

    def send(self, topic: Topic, message: Message, envelope: Envelope) -> None:
        subject = {"topic": topic.name, "offset": message.offset, "notice": envelope.headers.get(NOTICE_HEADER)}
        try:
            self._sender.send(topic, message, envelope)
        except TemporaryFailure as failure:
            self._note(subject, message, "failed", str(failure).replace("\0", "")[:_LONGEST_ERROR])
            raise
        self._note(subject, message, "delivered", None)

    def check(self) -> None:
        self._sender.check()

    def close(self) -> None:
        self._sender.close()

    def note_given_up(self) -> None:
        """Note that the message which has just failed will not be tried again."""
        latest, *earlier = self.deliveries
        self.deliveries = [latest | {"outcome": "given_up"}, *earlier]

    def _note(self, subject: dict[str, Any], message: Message, outcome: str, error: str | None) -> None:
        earlier = self.deliveries
        tries = 1
        # The failures of one message share an entry, so that an outage does not push all else out.
        has_failed_before = bool(earlier) and earlier[0].items() >= (subject | {"outcome": "failed"}).items()
        if has_failed_before:
            tries += earlier[0]["tries"]
        if has_failed_before and outcome == "failed":
            earlier = earlier[1:]

        time = now()
        latency = round((time - message.created) / SECOND, 3)
        delivery = {"time": format_instant(time), **subject, "outcome": outcome, "error": error}
        self.deliveries = [delivery | {"tries": tries, "latency": latency}, *earlier][:_MOST_DELIVERIES]
