"""Importing files: each whole or not at all, a bad one never stopping the rest, and twice the same as once."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Self

from services.domain import Station, check_network_id
from services.errors import Conflict, InvalidInput
from services.formats import archives, naming, registry
from services.formats.contract import Format, ReadOptions, UnknownFormat
from services.formats.source import Source
from services.ingest.parcel import Parcel, check_texts
from services.ingest.writing import Destination
from services.reports import Report
from services.store import stations
from services.store.database import Database

_SPOOL_IN_MEMORY = 16 << 20


@dataclass
class _Gathering:
    """Waveform files wait for the end, since their other components and their gains may be in any later file."""

    parcel: Parcel
    options: ReadOptions
    files: list[str] = field(default_factory=list)


class Importer:
    """Use as a context: `read` each file, then `finish`. Both give a report for each file, once it is committed."""

    def __init__(self, database: Database, to: Destination | None, *, most_unpacked: int) -> None:
        """With no destination, only earthquakes can be imported."""
        if to is not None:
            check_network_id(to.network)
        self._database, self._to, self._most_unpacked = database, to, most_unpacked
        self._gatherings: dict[str | tuple[str, ...], _Gathering] = {}
        self._listed: set[str] = set()
        self._met_series = False

    def __enter__(self) -> Self:
        self._traces_file = tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY)
        return self

    def __exit__(self, *_: object) -> None:
        self._traces_file.close()

    def read_path(self, path: Path, options: ReadOptions, *, chosen: bool = True) -> Iterator[Report]:
        name = str(path).encode(errors="replace").decode()
        try:
            stream = path.open("rb")
        except OSError as error:
            yield Report(name, status="failed", error=InvalidInput(f"{name} cannot be read: {error.strerror}"))
            return
        with stream:
            yield from self.read(Source(name, stream, file_name=Path(name).name), options, chosen=chosen)

    def read(self, source: Source, options: ReadOptions, *, chosen: bool = True) -> Iterator[Report]:
        """A file that the user has `chosen` must be data. Among others, a licence or a README is passed over."""
        found, passed_over = 0, Counter[str]()
        for leaf in archives.unpack(source, self._most_unpacked):
            found += 1
            if isinstance(leaf, archives.Unreadable):
                yield Report(leaf.name, status="failed", error=leaf.error)
                continue
            report = Report(leaf.name)
            with _noting(report, may_skip=not chosen or leaf.archive is not None):
                if self._read_leaf(leaf, options, report):
                    continue
            # A waveform archive has thousands of these.
            if leaf.archive and report.status == "skipped" and (report.holds == "traces" or not leaf.magic):
                passed_over["hold channels that are no positions" if leaf.magic else "are empty"] += 1
            else:
                yield report
        for why, count in passed_over.items():
            error = UnknownFormat(f"{source.name}: {count:,} of its files {why}")
            yield Report(source.name, status="skipped", error=error)
        if not found:
            error = UnknownFormat(f"{source.name} holds nothing")
            yield Report(source.name, status="failed" if chosen else "skipped", error=error)

    def finish(self) -> Iterator[Report]:
        for key, gathering in self._gatherings.items():
            report = gathering.parcel.report
            report.file = (
                key if isinstance(key, str) else ", ".join(gathering.files[:6]) + ", ..." * (len(gathering.files) > 6)
            )
            with _noting(report), _naming(report):
                gathering.parcel.join_traces(replace(gathering.options, known=cache(self._known)))
                gathering.parcel.store(self._database, self._to)
            yield report
        # An archive's list that came with series was there to place them. One that came alone is wanted whole.
        if self._to and self._listed and not self._met_series:
            with self._database.write() as transaction:
                stations.show(transaction, self._to.network, list(self._listed))

    def _read_leaf(self, source: Source, options: ReadOptions, report: Report) -> bool:
        """True if the file waits for `finish`."""
        chosen = registry.detect(source, options)
        report.format, report.holds = chosen.name, chosen.holds
        self._met_series |= chosen.holds in ("positions", "traces")
        if chosen.holds == "traces":
            self._gather(source, chosen, options, report)
            return True
        with tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY) as file:
            parcel = Parcel(report, file, options.reference_frame or naming.frame_of(source))
            for batch in chosen.read(source, replace(options, known=self._known)):
                with _naming(report):
                    check_texts(batch)
                parcel.add(batch)
            if parcel.is_empty:
                raise InvalidInput(f"{source.name} has a header but no rows")
            with _naming(report):
                parcel.store(self._database, self._to)
        if chosen.holds == "stations":
            self._listed |= report.stations
        return False

    def _gather(self, source: Source, chosen: Format, options: ReadOptions, report: Report) -> None:
        batches = list(chosen.read(source, options))
        with _naming(report):
            for batch in batches:
                check_texts(batch)
        key = source.archive or tuple(sorted({batch.rows.codes[0] for batch in batches if batch.rows}))
        if key not in self._gatherings:
            self._gatherings[key] = _Gathering(Parcel(report, self._traces_file, options.reference_frame), options)
        self._gatherings[key].files.append(source.name)
        for batch in batches:
            self._gatherings[key].parcel.add(batch)

    def _known(self, code: str) -> Station | None:
        if self._to is None or "\0" in code:
            return None
        with self._database.read() as transaction:
            return next(
                (stored.station for stored in stations.find(transaction, self._to.network, [code]).values()), None
            )


@contextmanager
def _noting(report: Report, *, may_skip: bool = False) -> Iterator[None]:
    try:
        yield
    except (InvalidInput, Conflict) as error:
        report.status = "skipped" if may_skip and isinstance(error, UnknownFormat) else "failed"
        report.error, report.warnings, report.conflicts = error.with_traceback(None), [], []
        report.counts, report.entries = Counter(), Counter()


@contextmanager
def _naming(report: Report) -> Iterator[None]:
    try:
        yield
    except (InvalidInput, Conflict) as error:
        raise type(error)(f"{report.file}: {error}") from None
