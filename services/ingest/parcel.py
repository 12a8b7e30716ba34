"""What is stored in one transaction: a file, or the waveform files that belong together."""

from collections.abc import Iterator
from typing import IO

from services.domain import Earthquake, Station, Step, check_text
from services.errors import Conflict, InvalidInput
from services.formats.contract import Batch, ReadOptions, Rows
from services.formats.highrate import traces
from services.ingest.ordering import in_order
from services.ingest.spool import Spool
from services.ingest.writing import Destination, Writer
from services.reports import Report
from services.store import earthquakes, networks, steps
from services.store.database import Database
from services.times import LEAP_SECOND, format_instant

_MOST_LISTED_CONFLICTS = 100


class Parcel:
    def __init__(self, report: Report, file: IO[bytes], reference_frame: str | None) -> None:
        """`reference_frame` is for the stations whose file states none."""
        self.report = report
        self._file, self._spool, self._reference_frame = file, Spool(file), reference_frame
        self._stations: list[Station] = []
        self._steps: list[Step] = []
        self._earthquakes: list[Earthquake] = []

    @property
    def is_empty(self) -> bool:
        return not (
            self._spool.codes
            or self._steps
            or self._earthquakes
            or (self.report.holds == "stations" and self._stations)
        )

    def add(self, batch: Batch) -> None:
        if (rows := batch.rows) is not None:
            if (leaps := rows.time == LEAP_SECOND).any():
                self.report.warn(f"{leaps.sum()} epochs in a leap second were left out")
                rows = rows.keep(~leaps)
            self._spool.add(rows)
        self._stations += batch.stations
        self._steps += batch.steps
        self._earthquakes += batch.earthquakes
        for warning in batch.warnings:
            self.report.warn(warning)

    def join_traces(self, options: ReadOptions) -> None:
        raw, self._spool, notes = self._spool, Spool(self._file), traces.Notes()
        if options.station and len(raw.codes) > 1:
            raise InvalidInput("it holds several stations, so `station` cannot name it; leave that out")
        for code in raw.codes:
            if rows := traces.join(options.station or code, list(raw.pieces(code)), options, notes):
                self._spool.add(rows)
        if not self._spool.codes:
            raise InvalidInput("; ".join(notes.warnings()))
        kept = set(self._spool.codes)
        self._stations = [station for station in self._stations if station.code in kept]
        self.report.warnings += notes.warnings()

    def store(self, database: Database, to: Destination | None) -> None:
        report = self.report
        if self._earthquakes:
            with database.write() as transaction:
                report.entries = earthquakes.save(transaction, self._earthquakes)
            return
        if to is None:
            raise InvalidInput(f"it holds {'positions' if self._spool.codes else report.holds}, which need a network")
        extents = {code: self._spool.extent(code) for code in self._spool.codes}
        framed = [Station(code, reference_frame=self._reference_frame) for code in extents]
        with database.write() as transaction:
            networks.ensure(transaction, to.network)
            writer = Writer(transaction, to, [*framed, *self._stations], extents, report.warn)
            clashes = 0
            for rows in self._portions():
                series, times = in_order(rows, to.on_conflict)
                writer.counts["repeated"] += len(rows.time) - len(series)
                clashes += len(times)
                room = _MOST_LISTED_CONFLICTS - len(report.conflicts)
                report.conflicts += [(series.station, time) for time in times[:room].tolist()]
                writer.write(series, rows.quantity)
            self._report_conflicts(clashes, to)
            report.counts = +writer.finish()
            if self._steps:
                report.entries = +steps.save(transaction, to.network, self._steps)
        report.stations = {*extents, *(station.code for station in self._stations)}

    def _portions(self) -> Iterator[Rows]:
        for code in self._spool.codes:
            yield from self._spool.portions(code)

    def _report_conflicts(self, count: int, to: Destination) -> None:
        if not count:
            return
        code, time = self.report.conflicts[0]
        what = f"{count} epochs are there twice with different values, first {code} at {format_instant(time)}"
        if to.on_conflict == "error":
            raise Conflict(f"{what}; remove one, or set on_conflict to replace or keep")
        self.report.warn(f"conflict: {what}; the {'last' if to.on_conflict == 'replace' else 'first'} was taken")


def check_texts(batch: Batch) -> None:
    stations, rows = batch.stations, batch.rows
    names = {
        "the station code": {
            *(s.code for s in stations),
            *(s.station for s in batch.steps),
            *(rows.codes if rows else ()),
        },
        "the channel name": {*(rows.channels if rows else ()), *(channel for s in stations for channel in s.gains)},
        "the id": {name for earthquake in batch.earthquakes for name in (earthquake.id, *earthquake.aliases)},
    }
    for what, texts in names.items():
        for text in texts:
            check_text(what, text, longest=64)
    descriptions = {text for station in stations for text in (station.name, station.reference_frame, station.origin)}
    descriptions |= {text for earthquake in batch.earthquakes for text in earthquake.properties.values()}
    for description in filter(None, descriptions | {step.cause for step in batch.steps}):
        check_text("the description", description, longest=500)
