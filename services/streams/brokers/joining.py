"""Undoing what a sink did on the way: its repeats are dropped, and its parts are joined."""

import re
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from services.formats.feeds.contract import Reject
from services.streams.brokers.contract import Record
from services.streams.brokers.pieces import ID, PART, PIECE

_ID = re.compile(r"(?P<topic>[^:]+:\w+):(?P<offset>\d{1,18}):(?P<created>\d{1,18})(:(?P<limit>\d{1,18}):\d+)?", re.A)
_NUMBER = re.compile(r"(\d{1,9})/(\d{1,9})", re.A)
_MOST_HELD, _MOST_ORIGINS = 256 << 20, 1000


@dataclass(frozen=True)
class _Place:
    """Of a record among those of its topic."""

    offset: int = 0
    created: int = 0
    limit: int = 0  # that its message was cut for
    number: int = 1
    count: int = 1
    since: int = 0  # the first offset that came from its origin

    def is_of_cut(self, other: "_Place") -> bool:
        return (self.offset, self.limit) == (other.offset, other.limit)

    def repeats(self, last: "_Place") -> bool:
        if self.created > last.created:  # offsets go back when the sender is restored from a backup
            return False
        if self.offset != last.offset:
            return last.since <= self.offset < last.offset  # an earlier one is history that is sent late
        return last.number == last.count or (self.is_of_cut(last) and self.number <= last.number)


class Joiner:
    """An origin is one of a sender's topics, on one lane."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        self._last = {origin: _Place(*place) for origin, place in state.get("last", {}).items()}
        self._held = {origin: bytearray(state[f"held{at}"]) for at, origin in enumerate(state.get("holding", ()))}
        self.repeats = 0

    def state(self) -> dict[str, Any]:
        last = {origin: astuple(place) for origin, place in [*self._last.items()][-_MOST_ORIGINS:]}
        held = {f"held{at}": np.frombuffer(bytes(data), np.uint8) for at, data in enumerate(self._held.values())}
        return {"last": last, "holding": list(self._held), **held}

    def take(self, record: Record, rejects: list[Reject]) -> Record | None:
        """None for a repeat, and for a part that is not the last."""
        found = _ID.fullmatch(record.headers.get(ID, ""))
        numbers = _NUMBER.fullmatch(record.headers.get(PART) or record.headers.get(PIECE, "1/1"))
        if not found or not numbers:
            if PART not in record.headers:
                return record
            rejects.append(Reject(f"it is a part, but its {ID} or {PART} is not as a sink writes it", record.data))
            return None
        origin = f"{record.lane} {found['topic']}"
        place = _Place(*(int(text or 0) for text in (*found.group("offset", "created", "limit"), *numbers.groups())))
        if place.repeats(last := self._last.get(origin, _Place())):
            self.repeats += 1
            return None
        self._last.pop(origin, None)
        since = min(place.offset, last.since or place.offset)
        self._last[origin] = replace(place, created=max(place.created, last.created), since=since)
        held = self._held.pop(origin, None)
        if held is not None and not (place.is_of_cut(last) and place.number == last.number + 1):
            if (place.offset, place.number) != (last.offset, 1):  # else it is sent again, in smaller parts
                rejects.append(Reject("the message's later parts never came", bytes(held)))
            held = None
        if PART not in record.headers:
            return record
        if held is None and place.number > 1:
            rejects.append(Reject("the parts before this one are missing", record.data))
            return None
        held = held or bytearray()
        held += record.data
        if place.number >= place.count:
            return replace(record, data=bytes(held))
        self._held[origin] = held
        while sum(map(len, self._held.values())) > _MOST_HELD:
            oldest = self._held.pop(next(iter(self._held)))
            rejects.append(Reject(f"the parts that wait come to more than {_MOST_HELD >> 20} MB", bytes(oldest)))
        return None
