"""What every feed does."""

import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from services.domain import Station
from services.errors import InvalidInput
from services.formats.contract import Batch, ReadOptions
from services.formats.source import Source

LONGEST_MESSAGE = 1 << 20
NAME = "the feed"
IN_STEP = {"memory": {"is_in_step": True}}  # the state of a feed that is known to begin at a message's start


@dataclass(frozen=True)
class Reject:
    reason: str
    data: bytes


@dataclass
class Decoded:
    batches: list[Batch] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)


class Feed:
    needs_station = False
    has_memory = True  # a message may need those before it, such as a header
    terminator = b"\n"  # which a sender that frames its messages otherwise may leave out

    def __init__(self, options: ReadOptions, state: Mapping[str, Any]) -> None:
        self.options, self._known = options, options.known
        self.memory: dict[str, Any] = dict(state.get("memory", {}))  # plain values
        self._rest: bytes = state.get("rest", "").encode("latin-1")

    def take(self, data: bytes, arrival: int, *, is_last: bool = False) -> Decoded:
        """With `is_last` the connection has ended, and what is left over has nothing to wait for."""
        decoded, data = Decoded(), self._rest + data
        self.options = replace(self.options, known=knowing(self._known, decoded.batches))
        self._rest = data[self.read(data, arrival, is_last, decoded) :]
        if self._rest and (is_last or len(self._rest) > LONGEST_MESSAGE):
            if self._rest.strip():
                decoded.rejects.append(
                    Reject("the message " + ("was cut short" if is_last else "never ends"), self._rest)
                )
            self._rest = b""
        return decoded

    def state(self) -> dict[str, Any]:
        return {"rest": self._rest.decode("latin-1"), "memory": self.memory}

    def read(self, data: bytes, arrival: int, is_last: bool, into: Decoded) -> int:
        """Returns how many of the bytes it is done with."""
        raise NotImplementedError


def knowing(stored: Callable[[str], Station | None], unstored: Sequence[Batch]) -> Callable[[str], Station | None]:
    """Adds the origins in a growing list of batches, or each batch would give a new station another."""
    origins, indexed = dict[str, Station](), 0

    def known(code: str) -> Station | None:
        nonlocal indexed
        if (station := stored(code)) and station.origin:
            return station
        origins.update({one.code: one for batch in unstored[indexed:] for one in batch.stations if one.origin})
        indexed = len(unstored)
        return origins.get(code, station)

    return known


def whole_lines(data: bytes) -> tuple[list[bytes], int]:
    """Those that are not empty, and where they end. A line with no end may have lost digits, and never counts."""
    end = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
    return [line for line in data[:end].splitlines() if line.strip()], end


def source_of(lines: Iterable[bytes]) -> Source:
    return Source(NAME, io.BytesIO(b"\n".join([*lines, b""])))


def sift(messages: Sequence[bytes], read: Callable[[Sequence[bytes]], Iterable[Batch]], into: Decoded) -> None:
    """Read messages together, and halve them until the bad ones stand alone."""
    try:
        into.batches += list(read(messages)) if messages else []
    except InvalidInput as error:
        if len(messages) == 1:
            into.rejects.append(Reject(error.detail.partition(": ")[2] or error.detail, messages[0]))
        else:
            sift(messages[: len(messages) // 2], read, into)
            sift(messages[len(messages) // 2 :], read, into)
