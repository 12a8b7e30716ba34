"""Hands parsed files to the pipeline in a background thread, while the next files are parsed.

Small files of different stations share a transaction, which would otherwise cost more than their data. If any of them
is refused, each is tried alone.
"""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import NamedTuple

from services.core.errors import Conflict, InvalidInput
from services.core.reports import Report
from services.ingest import pipeline
from services.ingest.destination import Destination
from services.ingest.incoming import Incoming
from services.store.database import Writer
from services.store.quakes import earthquakes
from services.store.results import late_causes

_GROUP_BYTES = 2 << 20
_GROUP_SECONDS = 1.0
_LARGE_FILE_BYTES = 16 << 20


@dataclass
class _Group:
    """A group is some files that will share a transaction."""

    files: list[Incoming] = field(default_factory=list)
    codes: set[str] = field(default_factory=set)
    reports: list[Report] = field(default_factory=list)  # also of the files between them that are not to be stored
    begun: float = 0.0

    @property
    def is_full(self) -> bool:
        size = sum(file.size for file in self.files)
        return size > _GROUP_BYTES or time.monotonic() > self.begun + _GROUP_SECONDS


class _SubmittedGroup(NamedTuple):
    future: Future[None]
    reports: list[Report]


class BackgroundWriter:
    """This stores files in the order in which they are added, and gives back their reports in that order."""

    def __init__(self, begin_write: Writer, destination: Destination | None) -> None:
        self._begin_write = begin_write
        self._destination = destination
        self._thread = ThreadPoolExecutor(1)
        self._group = _Group()
        self._submitted: deque[_SubmittedGroup] = deque()

    def add_report(self, report: Report) -> None:
        """Keep a place in the order for the report of a file that is not to be stored."""
        self._queue_report(report)
        if self._group.is_full:
            self._submit_group()

    def add_file(self, file: Incoming) -> None:
        """Store a parsed file, and close it afterwards."""
        is_large = file.size > _LARGE_FILE_BYTES
        goes_alone = is_large or not file.has_epochs
        codes = file.codes
        if goes_alone or not self._group.codes.isdisjoint(codes):
            self._submit_group()
        self._queue_report(file.report)
        if is_large:
            self._wait_for_submitted()
            self._store([file])  # in this thread, where Ctrl-C can stop it
        else:
            self._group.files.append(file)
            self._group.codes |= codes
        if goes_alone or self._group.is_full:
            self._submit_group()

    def flush(self, code: str | None = None) -> None:
        """Wait until all that was added is stored, or at least all of one station."""
        if code is None or code in self._group.codes:
            self._submit_group()
        self._wait_for_submitted()

    def finished_reports(self) -> Iterator[Report]:
        """Yield the reports of the files that have been stored or refused since the last call."""
        while self._submitted and self._submitted[0].future.done():
            group = self._submitted.popleft()
            group.future.result()
            yield from group.reports

    def close(self) -> None:
        self._thread.shutdown()
        for file in self._group.files:
            file.close()

    def _queue_report(self, report: Report) -> None:
        if not self._group.reports:
            self._group.begun = time.monotonic()
        self._group.reports.append(report)

    def _wait_for_submitted(self) -> None:
        wait([group.future for group in self._submitted])

    def _submit_group(self) -> None:
        if not self._group.reports:
            return
        self._wait_for_submitted()  # so that parsing runs one group ahead, and no more
        future = self._thread.submit(self._store, self._group.files)
        self._submitted.append(_SubmittedGroup(future, self._group.reports))
        self._group = _Group()

    def _store(self, files: Sequence[Incoming]) -> None:
        with ExitStack() as stack:
            for file in files:
                stack.callback(file.close)
            if len(files) > 1 and self._try_together(files):
                return
            for file in files:
                with file.report.noting(), file.report.naming():
                    self._commit([file])

    def _try_together(self, files: Sequence[Incoming]) -> bool:
        """Store the files in one transaction, and tell whether none of them was refused."""
        warnings_before = [list(file.report.warnings) for file in files]
        try:
            self._commit(files)
        except (InvalidInput, Conflict):
            for file, warnings in zip(files, warnings_before, strict=True):
                file.report.warnings = warnings
            return False
        return True

    def _commit(self, files: Sequence[Incoming]) -> None:
        first = files[0]
        if first.earthquakes:  # a catalogue belongs to no network, and always goes alone
            with self._begin_write() as transaction:
                first.report.entries = +earthquakes.save(transaction, first.earthquakes)
                late_causes.explain_again(transaction, [entry.time for entry in first.earthquakes])
            return
        if self._destination is None:
            content = "positions" if first.has_epochs else first.report.holds
            raise InvalidInput(f"it holds {content}, which need a network")
        with self._begin_write() as transaction:
            pipeline.write(transaction, self._destination, files)
        for file in files:
            file.report.stations = file.codes
