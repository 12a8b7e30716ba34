"""Keeps rows on disk between parsing and storing, and gives them back station by station.

So a file may exceed memory, the write lock is not held while parsing, and a file in order of time is still written a
station at a time.
"""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import IO, NamedTuple

import numpy as np

from services.core.arrays import Integers
from services.core.frame import joined_quality, ordered_channels
from services.core.times import Span
from services.formats.contract import Rows
from services.formats.highrate.traces import Trace
from services.formats.pieces import gathered
from services.formats.time_windows import window_ends, windows

MOST_EPOCHS_AT_ONCE = 250_000

_FIELD_BYTES = 8


@dataclass(frozen=True)
class _RecordLayout:
    """A row is written as a record of 64-bit fields: its time, its values, any sigmas, and any quality."""

    channels: tuple[str, ...]
    has_sigmas: bool
    has_quality: bool
    quantity: str | None

    @property
    def float_fields(self) -> int:
        return len(self.channels) * (2 if self.has_sigmas else 1)

    @property
    def record_bytes(self) -> int:
        return _FIELD_BYTES * (1 + self.float_fields + int(self.has_quality))


class _Piece(NamedTuple):
    """A piece is a run of one station's records in the file."""

    offset: int
    epochs: int
    first_time: int
    last_time: int
    layout: _RecordLayout
    continues: bool  # whether it is of the same trace as the piece before


class Spool:
    """A spool is a temporary file of rows, with an index by station. Several spools can share one file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._pieces: dict[str, list[_Piece]] = {}

    @property
    def codes(self) -> list[str]:
        return sorted(self._pieces)

    def add(self, rows: Rows, *, continues: bool = False) -> None:
        """Add rows. `continues` says that they are a further piece of the trace that was added last."""
        if not len(rows.time):
            return
        if (np.diff(rows.station) < 0).any():
            rows = rows.keep(rows.order_by_station())
        layout = _RecordLayout(rows.channels, rows.sigmas is not None, rows.quality is not None, rows.quantity)
        start = self._file.seek(0, io.SEEK_END)
        self._file.write(_records(rows).tobytes())

        first_rows = np.flatnonzero(np.diff(rows.station, prepend=-1))
        index_columns = [
            rows.station[first_rows],
            start + first_rows * layout.record_bytes,
            np.diff(first_rows, append=len(rows.time)),
            np.minimum.reduceat(rows.time, first_rows),
            np.maximum.reduceat(rows.time, first_rows),
        ]
        for station, offset, epochs, first_time, last_time in np.column_stack(index_columns).tolist():
            piece = _Piece(offset, epochs, first_time, last_time, layout, continues)
            self._pieces.setdefault(rows.codes[station], []).append(piece)

    def span(self, code: str) -> Span:
        """Return the time from a station's first epoch to its last."""
        pieces = self._pieces[code]
        return Span(min(piece.first_time for piece in pieces), max(piece.last_time for piece in pieces))

    def traces(self, code: str) -> list[Trace]:
        """Return a station's rows as the traces in which they were added. Long ones are read at each use."""
        groups: list[list[_Piece]] = []
        for piece in self._pieces[code]:
            if not piece.continues:
                groups.append([])
            groups[-1].append(piece)
        is_short = sum(piece.epochs for piece in self._pieces[code]) < MOST_EPOCHS_AT_ONCE
        traces = []
        for pieces in groups:
            read: Callable[[], Iterable[Rows]] = partial(self._read_all, code, pieces)
            if is_short:
                in_memory = list(read())
                read = partial(iter, in_memory)
            layout = pieces[0].layout
            traces.append(Trace(layout.channels[0], layout.quantity, sum(piece.epochs for piece in pieces), read))
        return traces

    def portions(self, code: str) -> Iterator[Rows]:
        """Yield a station's rows, with its pieces joined as far as memory allows. An epoch is in only one portion."""
        pieces = self._pieces[code]
        rows = self._read_all(code, pieces)
        is_long = sum(piece.epochs for piece in pieces[:-1]) >= MOST_EPOCHS_AT_ONCE
        is_in_order = all(earlier.last_time < later.first_time for earlier, later in pairwise(pieces))
        if is_long and not is_in_order:
            ends = window_ends((rows.time for rows in self._read_all(code, pieces)), MOST_EPOCHS_AT_ONCE)
            return map(_joined, filter(None, windows(rows, ends)))
        return map(_joined, gathered(rows, MOST_EPOCHS_AT_ONCE))

    def _read_all(self, code: str, pieces: Sequence[_Piece]) -> Iterator[Rows]:
        return (self._read(code, piece) for piece in pieces)

    def _read(self, code: str, piece: _Piece) -> Rows:
        layout = piece.layout
        self._file.seek(piece.offset)
        data = self._file.read(piece.epochs * layout.record_bytes)
        records = np.frombuffer(data, np.int64).reshape(piece.epochs, -1)
        floats = records[:, 1 : 1 + layout.float_fields].view(np.float64)
        values = floats[:, : len(layout.channels)]
        sigmas = floats[:, len(layout.channels) :] if layout.has_sigmas else None
        rows = Rows.of_station(code, records[:, 0], values, layout.channels, sigmas, layout.quantity)
        if layout.has_quality:
            return replace(rows, quality=records[:, -1].astype(np.uint8))
        return rows


def _records(rows: Rows) -> Integers:
    fields = [rows.time, rows.values.view(np.int64)]
    if rows.sigmas is not None:
        fields.append(rows.sigmas.view(np.int64))
    if rows.quality is None:
        return np.column_stack(fields)
    return np.column_stack([*fields, rows.quality])


def _joined(pieces: list[Rows]) -> Rows:
    """Join pieces of one station, which may have different channels."""
    channels = ordered_channels(*(piece.channels for piece in pieces))
    time = np.concatenate([piece.time for piece in pieces])
    values = np.full((len(time), len(channels)), np.nan)
    sigmas = values.copy() if any(piece.sigmas is not None for piece in pieces) else None
    start = 0
    for piece in pieces:
        stop = start + len(piece.time)
        columns = slice(None) if piece.channels == channels else [channels.index(name) for name in piece.channels]
        values[start:stop, columns] = piece.values
        if sigmas is not None and piece.sigmas is not None:
            sigmas[start:stop, columns] = piece.sigmas
        start = stop
    whole = Rows.of_station(pieces[0].codes[0], time, values, channels, sigmas, pieces[0].quantity)
    return replace(whole, quality=joined_quality([(len(piece.time), piece.quality) for piece in pieces]))
