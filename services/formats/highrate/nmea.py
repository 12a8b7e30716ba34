"""Reads files of NMEA 0183. Their sentences wait on disk, since a later one may tell the date of an earlier one."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from services.core.arrays import Floats, Integers
from services.core.errors import InvalidInput
from services.core.times import LEAP_SECOND
from services.formats.contract import Batch, Format, ReadOptions, Rows
from services.formats.highrate import rollover
from services.formats.highrate.nmea_log import (
    Calendar,
    FixColumns,
    Log,
    SigmaColumns,
    converter_of,
    with_nominal_sigmas,
    with_stated_sigmas,
)
from services.formats.highrate.nmea_sentences import DAMAGED, NO_FIX, POSITION_KINDS, USEFUL_SENTENCE, UnusableSentence
from services.formats.naming import station_of
from services.formats.pieces import PieceFile, cut
from services.formats.source import Source

_LEFT_OUT = {NO_FIX: "epochs with no fix", DAMAGED: "sentences that are damaged or fail their checksum"}
_SENTENCE_BYTES = 50  # the least that a position takes


class _Piece(NamedTuple):
    """A piece has some of a file's sentences, and the dates next to them by their number."""

    fixes: FixColumns
    sigmas: SigmaColumns
    dates: dict[int, int]


@dataclass
class _ParsedFile:
    """This holds a file's sentences, and what is known only once all of them are parsed."""

    pieces: PieceFile[_Piece]
    log: Log = field(default_factory=Log)  # with only the sentences that are in no piece yet
    left_out: Counter[str] = field(default_factory=Counter)  # by reason
    first_dates: dict[int, int] = field(default_factory=dict)  # of each piece, by their number
    held_dates: dict[int, int] = field(default_factory=dict)  # those of earlier pieces that the next one needs
    has_fixes: bool = False

    def parse(self, source: Source, options: ReadOptions) -> None:
        matches = (match for _, block in source.blocks() for match in USEFUL_SENTENCE.finditer(block))
        for sentences in cut(match[0] for match in matches):
            self._end_piece(held_fixes=self._fixes_of_last_epoch())
            options.check_whole("an epoch", len(self.log.fixes) * _SENTENCE_BYTES)
            self._add(sentences)
        self._end_piece(held_fixes=0)

    def _add(self, sentences: list[str]) -> None:
        dates_before = len(self.log.dates)
        for sentence in sentences:
            try:
                self.log.add(sentence)
            except UnusableSentence as error:
                self.left_out[str(error)] += 1
        if len(self.log.dates) > dates_before:
            self.first_dates[self.log.dates_dropped + dates_before] = self.log.dates[dates_before]
        self.has_fixes |= bool(self.log.fixes)

    def _fixes_of_last_epoch(self) -> int:
        """Count the fixes that a better sentence of their epoch may still follow."""
        fixes = self.log.fixes
        return len(list(takewhile(lambda fix: fix.position.clock == fixes[-1].position.clock, reversed(fixes))))

    def _end_piece(self, *, held_fixes: int) -> None:
        """Move the log's sentences to a piece, but for its last `held_fixes` and the dates that are still needed."""
        log = self.log
        finished = len(log.fixes) - held_fixes
        dates = self.held_dates | dict(enumerate(log.dates, log.dates_dropped))
        self.pieces.add(_Piece(FixColumns.of(log.fixes[:finished]), SigmaColumns.of(log.sigmas), dates))
        log.fixes = log.fixes[finished:]
        log.sigmas = []
        log.dates_dropped = log.date_count
        log.dates = []
        needed = {log.date_count, *(fix.dates_before for fix in log.fixes)}
        needed |= {number - 1 for number in needed}  # a sentence is dated by the date before it or the one after
        self.held_dates = {number: date for number, date in dates.items() if number in needed}


def _dated_rows(parsed: _ParsedFile, code: str, first_day: int | None) -> Iterator[Rows]:
    """Yield a file's epochs in pieces, as earth-centred rows with their sigmas."""
    first_date = parsed.first_dates.get(0)
    with PieceFile[tuple[Integers, Floats]]() as sigmas:
        calendar = Calendar(first_date, first_day)
        spans: list[tuple[int, int]] = []  # of each piece of sigmas
        for piece in parsed.pieces:
            time = calendar.instants(piece.sigmas.stamps, parsed.first_dates | piece.dates)
            span = _span_of(time)
            if span:
                sigmas.add((time, piece.sigmas.table), len(spans))
                spans.append(span)

        calendar = Calendar(first_date, first_day)
        for piece in parsed.pieces:
            time = calendar.instants(piece.fixes.stamps, parsed.first_dates | piece.dates)
            if not len(time):
                continue
            rows = piece.fixes.rows(code, time, parsed.log.separation)
            if not parsed.log.has_sigma_sentences:
                yield with_nominal_sigmas(rows)
                continue
            first, last = _span_of(time) or (LEAP_SECOND, LEAP_SECOND)
            overlapping = [number for number, (start, end) in enumerate(spans) if start <= last and first <= end]
            yield with_stated_sigmas(rows, (stated for number in overlapping for stated in sigmas.under(number)))


def _span_of(time: Integers) -> tuple[int, int] | None:
    """Return the earliest and the latest of some instants, if any is outside a leap second."""
    ordinary = time[time != LEAP_SECOND]
    return (int(ordinary.min()), int(ordinary.max())) if len(ordinary) else None


def _read(source: Source, options: ReadOptions) -> Iterator[Batch]:
    code = station_of(source, options)
    with PieceFile[_Piece]() as sentences, PieceFile[Rows]() as dated:
        parsed = _ParsedFile(sentences)
        parsed.parse(source, options)
        if not parsed.has_fixes:
            cause = f": {parsed.left_out.most_common(1)[0][0]}" if parsed.left_out else ""
            raise InvalidInput(f"{source.name} has no GGA, GNS or GGK sentence that can be used{cause}")
        if not parsed.first_dates and options.date is None:
            raise InvalidInput(f"{source.name} has no RMC or ZDA sentence to tell the day; set `date` to its first")
        for rows in _dated_rows(parsed, code, options.date):
            dated.add(rows)

        warnings = [_left_out_warning(reason, count) for reason, count in parsed.left_out.items()]
        correction = None
        if parsed.first_dates:
            correction, date_warnings = rollover.correction_of_file(
                lambda: (rows.time for rows in dated), source, options.date
            )
            warnings += date_warnings
        if parsed.log.separation is None and any(np.isnan(piece.fixes.separations).any() for piece in sentences):
            warnings.append("no sentence gives the geoid's separation, so altitudes are taken as ellipsoidal heights")

        def corrected() -> Iterator[tuple[Rows, None]]:
            for rows in dated:
                yield (replace(rows, time=correction.apply(rows.time)) if correction else rows), None

        yield from converter_of(source, options).batches(corrected, warnings)


def _left_out_warning(reason: str, count: int) -> str:
    if reason in _LEFT_OUT:
        return f"{count} {_LEFT_OUT[reason]} were left out"
    return f"{count} sentences were left out: {reason}"


def _recognises(source: Source, options: ReadOptions) -> bool:
    sentences = USEFUL_SENTENCE.findall("\n".join(line for line in source.head[:300] if "$" in line))
    return any(sentence[3:6] in POSITION_KINDS or sentence.startswith("$PTNL") for sentence in sentences)


NMEA = Format("nmea", _recognises, _read)
