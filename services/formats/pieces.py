"""Lets a reader go through a file's rows more than once, or in another order, with only a piece in memory."""

import io
import pickle
import tempfile
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Generic, Self, TypeVar

from services.core.network import Station
from services.formats.contract import Batch, Rows

_Item = TypeVar("_Item")

_MOST_ROWS = 20_000
_BYTES_IN_MEMORY = 4 << 20


def rows_in_a_piece() -> int:
    """Return how many rows a reader may hold, even if each is a Python object."""
    return _MOST_ROWS


def cut(items: Iterable[_Item]) -> Iterator[list[_Item]]:
    """Yield items, each of which stands for about one row, a piece at a time."""
    iterator = iter(items)
    while piece := list(islice(iterator, _MOST_ROWS)):
        yield piece


def gathered(pieces: Iterable[Rows], least_rows: int) -> Iterator[list[Rows]]:
    """Yield pieces in groups of at least so many rows. The last may have fewer, but an empty piece begins no group."""
    group: list[Rows] = []
    length = 0
    for piece in pieces:
        if length >= least_rows and len(piece.time):
            yield group
            group = []
            length = 0
        group.append(piece)
        length += len(piece.time)
    yield group


class PieceFile(Generic[_Item]):
    """This keeps pieces in a temporary file, under keys if need be, and gives them back as often as it is asked.

    The first piece stays in memory, since most files have no other. So a piece must not be changed.
    """

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self._first: list[_Item] = []
        self._offsets: dict[Hashable, list[int | None]] = defaultdict(list)  # None for the first piece

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def __iter__(self) -> Iterator[_Item]:
        """Yield the pieces that were added with no key."""
        return self.under(None)

    @property
    def keys(self) -> Collection[Hashable]:
        """Return the keys, in the order in which they first came."""
        return self._offsets.keys()

    def add(self, piece: _Item, key: Hashable = None) -> None:
        if not self._first:
            self._first.append(piece)
            self._offsets[key].append(None)
            return
        self._offsets[key].append(self._file.seek(0, io.SEEK_END))
        pickle.dump(piece, self._file, pickle.HIGHEST_PROTOCOL)

    def under(self, key: Hashable) -> Iterator[_Item]:
        """Yield the pieces that were added under a key, in their order."""
        for offset in self._offsets.get(key, ()):
            if offset is None:
                yield self._first[0]
            else:
                self._file.seek(offset)
                yield pickle.load(self._file)


def as_one_batch(
    pieces: Iterable[Rows], stations: Sequence[Station] = (), warnings: Sequence[str] = ()
) -> Iterator[Batch]:
    """Yield batches that count as one. The pieces must have the same codes and channels."""
    held = None
    for rows in pieces:
        if held is not None:
            yield Batch(held, stations, is_continued=True)
            stations = ()
        held = rows
    yield Batch(held, stations, warnings)
