"""Lets long tasks in other processes tell how far they are, through a temporary file with a byte for each."""

import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class ShareReporter:
    """This travels with one task, which calls it with the share of its work that is done."""

    path: Path
    task: int

    def __call__(self, share: float) -> None:
        # On another machine there is no such file. The task then counts only once it has ended.
        with suppress(OSError), self.path.open("r+b") as file:
            file.seek(self.task)
            file.write(bytes([round(100 * share)]))


class TaskProgress:
    """This adds up what some tasks have reported, in stations."""

    def __init__(self, station_counts: Sequence[int]) -> None:
        self._station_counts = station_counts
        self._file = tempfile.NamedTemporaryFile(buffering=0, prefix="groundstate-progress-")  # noqa: SIM115

    def reporter(self, task: int) -> ShareReporter:
        return ShareReporter(Path(self._file.name), task)

    def stations_done(self) -> int:
        self._file.seek(0)
        percentages = self._file.read()  # which end at the last task that has reported
        return sum(percent * count for percent, count in zip(percentages, self._station_counts, strict=False)) // 100

    def close(self) -> None:
        self._file.close()
