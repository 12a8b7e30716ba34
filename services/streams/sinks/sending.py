"""What every sink does: it sends its topics' messages in order, each at least once."""

from typing import get_args

from services.messages import AlertKind, Document
from services.store import flows
from services.store.topics import Message, Topic
from services.streams.inbox import Inbox
from services.streams.meter import metered
from services.streams.shift import Shift
from services.streams.sinks.contract import NotSent, Outlet

_WAKE = 1.0  # seconds
_REFUSALS = 5  # of one message, before it is given up


def send_all(shift: Shift, outlet: Outlet, *, alerts_only: bool) -> None:
    with shift.database.read() as transaction:
        inbox = Inbox(shift, {link.topic: link.done for link in flows.links(transaction, flow=shift.flow)})
    while not shift.ending.is_set():
        waiting = inbox.take(_WAKE)
        if missed := inbox.pass_expired():
            _advance(shift, inbox, {"missed": missed}, None)
        if not waiting:
            _persist(shift, outlet, None)
            if inbox.is_empty():
                shift.rest()
        for topic, message in waiting:
            is_news = topic.kind not in get_args(AlertKind) or (
                isinstance(message.content, Document) and message.content.is_alert
            )
            is_wanted = is_news or not alerts_only
            if is_wanted and (fate := _persist(shift, outlet, (topic, message))) is None:
                return
            inbox.mark_done(topic, message)
            if is_wanted or message is waiting[-1][1]:
                _advance(shift, inbox, {fate: 1} if is_wanted and fate else {}, message if is_wanted else None)


def _advance(shift: Shift, inbox: Inbox, counts: dict[str, int], sent: Message | None) -> None:
    figures = metered(shift.flow.figures, counts, int(sent is not None), sent.created if sent else None)
    with shift.commit(figures=figures) as transaction:
        flows.advance(transaction, shift.flow, inbox.done, is_saved=True)


def _persist(shift: Shift, outlet: Outlet, entry: tuple[Topic, Message] | None) -> str | None:
    """The fate of the message, or None if the shift ended first. A receiver that is away is waited for."""
    failures = refusals = 0
    while not shift.ending.is_set():
        try:
            if entry:
                outlet.send(*entry)
            else:
                outlet.idle()
            return "delivered"
        except NotSent as error:
            refusals += error.is_refusal
            fate = "was given up" if refusals >= _REFUSALS else "will be sent again"
            about = f"message {entry[1].offset} of {entry[0].name} {fate}: " if entry else ""
            shift.note(f"{about}{error}", {"failures": 1})
            if refusals >= _REFUSALS:
                return "given_up"
            shift.back_off(failures := min(failures + 1, outlet.most_doublings), error.wait)
    return None
