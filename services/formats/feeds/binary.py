"""Decodes a feed of a receiver's binary positions: u-blox UBX and Septentrio SBF."""

from collections.abc import Sequence

from services.formats.feeds.contract import Decoded, Reject, source_of
from services.formats.feeds.receiver import ReceiverFeed
from services.formats.highrate.receivers.epochs import assemble, first_stated_time, start_of_last_epoch
from services.formats.highrate.receivers.protocol import Message, Protocol
from services.formats.highrate.receivers.sbf import SBF
from services.formats.highrate.receivers.scanning import scan
from services.formats.highrate.receivers.ubx import UBX
from services.formats.naming import station_of
from services.formats.positions import LocalConverter

_EPOCHS_TO_WAIT_FOR_WEEK = 3  # after these, the receiver is taken to send none
_MOST_WAITING = 100


class _BinaryFeed(ReceiverFeed):
    """This decodes one binary protocol. The messages of an unfinished epoch are read again with each piece."""

    terminator = b""
    protocol: Protocol

    def read(self, data: bytes, arrival: int, is_last: bool, into: Decoded) -> int:
        waiting = self.memory.get("waiting", "").encode("latin-1")
        scanned = scan(waiting + data, self.protocol, is_last=is_last)
        into.rejects += [Reject(*unusable) for unusable in scanned.unusable]
        messages = self._without_late(scanned.messages)
        stated_time = first_stated_time(messages)
        held = [] if is_last else self._to_hold(messages, stated_time)
        self.memory["waiting"] = b"".join(message.data for message in held).decode("latin-1")
        ready = messages[: len(messages) - len(held)]
        if ready:
            self._deliver(ready, stated_time, arrival, into)
        return scanned.end - len(waiting)

    def _without_late(self, messages: Sequence[Message]) -> Sequence[Message]:
        """Pass over more messages of the epoch that was delivered last, which would replace it with a part."""
        late = 0
        while late < len(messages) and messages[late].time_of_week == self.memory.get("delivered"):
            late += 1
        if late:
            late_kinds = {message.kind for message in messages[:late]}
            self.memory["kinds"] = sorted(late_kinds.union(self.memory.get("kinds", ())))
        return messages[late:]

    def _to_hold(self, messages: Sequence[Message], stated_time: int | None) -> Sequence[Message]:
        """Return the last messages, which must wait for their week or for the rest of their epoch."""
        is_finished = self.is_last_epoch_finished([(message.time_of_week, message.kind) for message in messages])
        knows_week = stated_time is not None or "latest" in self.memory or self.options.date is not None
        if not knows_week and len({message.time_of_week for message in messages}) <= _EPOCHS_TO_WAIT_FOR_WEEK:
            return messages[-_MOST_WAITING:]
        if is_finished:
            return []
        return messages[start_of_last_epoch(messages) :][-_MOST_WAITING:]

    def _deliver(self, messages: Sequence[Message], stated_time: int | None, arrival: int, into: Decoded) -> None:
        if stated_time is not None:
            self.memory["states_week"] = True
        # With no week from the receiver and no `date`, the clock tells it, also after an outage of weeks.
        is_dated = self.memory.get("states_week") or self.options.date is not None
        remembered = self.memory.get("latest", self.options.date) if is_dated else None
        epochs = assemble(messages, self.protocol, stated_time or remembered or arrival).in_usual_datum()
        self.memory["latest"] = epochs.latest_time
        self.memory["delivered"] = messages[-1].time_of_week
        into.rejects += [Reject(*unusable) for unusable in epochs.unusable]
        if epochs.usable:
            source = source_of(())
            time = self.without_rollover(epochs.gps_time, arrival) if self.protocol.may_roll_over else epochs.gps_time
            rows = epochs.rows(station_of(source, self.options), time)
            into.batches.append(LocalConverter(source, self.options, epochs.datum).batch(rows))


class UbxFeed(_BinaryFeed):
    """This decodes the navigation messages of a u-blox receiver."""

    protocol = UBX
    wanted = UBX.wanted


class SbfFeed(_BinaryFeed):
    """This decodes the position blocks of a Septentrio receiver."""

    protocol = SBF
    wanted = SBF.wanted
