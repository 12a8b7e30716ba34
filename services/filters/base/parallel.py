"""Spreading a filter's work over stations, so that one station's failure does not fail the others."""

import itertools
import logging
import resource
import traceback
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, Generic, NamedTuple, TypeVar

from services.core import digests
from services.core.errors import InvalidInput, TooLarge, Unavailable
from services.core.frame import Frame
from services.filters.base.sources import Loader, PerStation, SeriesSource
from services.filters.base.task_progress import ShareReporter, TaskProgress

_T = TypeVar("_T")
_Kept = TypeVar("_Kept")

_EPOCHS_IN_A_GROUP = 150_000
_STATIONS_IN_A_GROUP = 200
_MOST_OPEN_TASKS = 128  # of one job; each holds its inputs, or its result, in memory
_REPORT_SECONDS = 0.1
_REASONS_SHOWN = 3

_log = logging.getLogger(__name__)


class Cancelled(Exception):
    """The job is no longer wanted."""


@dataclass(frozen=True)
class SkippedStation:
    """A station that is not in the result."""

    station: str
    reason: str


@dataclass(frozen=True)
class _Failure:
    station: str
    reason: str
    is_over_a_limit: bool = False
    traceback: str | None = None  # for the job's worker to log, since the station's process may be on another machine


@dataclass(frozen=True)
class _Done(Generic[_T]):
    """What a task has given, and what it has read for that."""

    result: _T
    digests_of_data: digests.Digests


class _Task(NamedTuple):
    """A call for another process to make, and how many stations it counts for in the progress."""

    call: Callable[[], Any]
    stations: int


class CallingThread(Executor):
    """An executor that does the work at once, in the thread that asks for it."""

    def submit(self, fn: Callable[..., _T], /, *args: Any, **kwargs: Any) -> Future[_T]:
        future = Future[_T]()
        future.set_result(fn(*args, **kwargs))
        return future


def out_of_memory() -> TooLarge:
    """Return the user's error for a MemoryError."""
    most_bytes, _ = resource.getrlimit(resource.RLIMIT_DATA)
    allowed = "there is"
    if most_bytes > 0:
        allowed = f"the {most_bytes >> 20} MB that a process may have (GROUNDSTATE_MAX_JOB_MB)"
    return TooLarge(f"it needs more memory than {allowed}; select fewer stations or a shorter period")


@dataclass(frozen=True)
class StationWork:
    """Runs work on an executor, and reports its progress."""

    executor: Executor
    report: Callable[[int, int], None]  # is told the stations done and in all; raises Cancelled
    stage: Callable[[str, float], AbstractContextManager[None]] = lambda counted, share: nullcontext()

    def each_station(
        self, function: Callable[..., _T], series: SeriesSource, *others: PerStation
    ) -> tuple[list[_T], list[SkippedStation]]:
        """Call a function for each station, in a task of its own."""
        return self.each_station_keeping(function, lambda result: result, series, *others)

    def each_station_keeping(
        self, function: Callable[..., _T], keep: Callable[[_T], _Kept], series: SeriesSource, *others: PerStation
    ) -> tuple[list[_Kept], list[SkippedStation]]:
        """Do as `each_station`, but pass each result to `keep` as it comes, and hold only what that returns."""

        def task_of(station: str) -> _Task:
            loaders = [source.loader(station) for source in (series, *others)]
            return _Task(partial(_try_station, station, function, *loaders), 1)

        def keep_success(result: _T | _Failure) -> _Kept | _Failure:
            return result if isinstance(result, _Failure) else keep(result)

        stations = series.stations
        return _sorted_out(self._run(map(task_of, stations), len(stations), keep_success))

    def each_station_in_groups(
        self, function: Callable[[Frame], _T], series: SeriesSource
    ) -> tuple[list[_T], list[SkippedStation]]:
        """Call a function for each station, with one task and one query for many."""
        stations = series.stations
        size = _EPOCHS_IN_A_GROUP * len(stations) // max(series.epochs(), 1)
        size = max(min(size, _STATIONS_IN_A_GROUP), 1)
        groups = [stations[start : start + size] for start in range(0, len(stations), size)]
        tasks = (
            _Task(partial(_try_group, group, function, series.group_loader(group)), len(group)) for group in groups
        )
        results: list[_T | _Failure] = []
        for of_group in self._run(tasks, len(stations), lambda result: result):
            results += of_group
        return _sorted_out(results)

    def each_call(self, calls: Iterable[Callable[[ShareReporter], _T]], station_counts: Sequence[int]) -> list[_T]:
        """Make calls that each work on several stations together. An error in any of them is the job's.

        Each is passed a function, which it tells the share of its work that is done.
        """
        with closing(TaskProgress(station_counts)) as progress:

            def report(done: int, total: int) -> None:
                self.report(max(done, progress.stations_done()), total)

            with_reporters = (partial(call, progress.reporter(number)) for number, call in enumerate(calls))
            tasks = map(_Task, with_reporters, station_counts)
            return replace(self, report=report)._run(tasks, sum(station_counts), lambda result: result)

    def prepare(self, function: Callable[[], _T], series: SeriesSource) -> _T:
        """Do long work that comes before the stations'. It runs in one of their processes, where it can be stopped."""
        future = self.executor.submit(_do_task, function)
        while not wait([future], _REPORT_SECONDS).done:
            self.report(0, len(series.stations))
        return _result_of(future)

    def _run(self, tasks: Iterable[_Task], total: int, keep: Callable[[Any], _Kept]) -> list[_Kept]:
        """Run tasks of `total` stations, a limited number at a time. Return what is kept of each, in their order."""
        waiting = enumerate(tasks)
        finished: SimpleQueue[Future[Any]] = SimpleQueue()
        running: dict[Future[Any], tuple[int, int]] = {}  # the number of each task, and its count of stations
        kept: dict[int, _Kept] = {}
        done = 0
        try:
            while done < total:
                for number, task in itertools.islice(waiting, _MOST_OPEN_TASKS - len(running)):
                    future = self.executor.submit(_do_task, task.call)
                    running[future] = number, task.stations
                    future.add_done_callback(finished.put)
                with suppress(Empty):
                    future = finished.get(timeout=_REPORT_SECONDS)
                    number, stations = running.pop(future)
                    kept[number] = keep(_result_of(future))
                    done += stations
                self.report(done, total)
        except InvalidInput:
            # A pool outlives a job that is refused, and would go on with these tasks.
            under_way = [future for future in running if not future.cancel()]
            while wait(under_way, _REPORT_SECONDS).not_done:
                self.report(done, total)
            raise
        return [kept[number] for number in range(len(kept))]


def _do_task(call: Callable[[], _T]) -> _Done[_T]:
    with digests.collecting() as digests_of_data:
        return _Done(call(), digests_of_data)


def _result_of(future: Future[_Done[_T]]) -> _T:
    done = future.result()
    digests.note_digests(done.digests_of_data)
    return done.result


def _sorted_out(results: Sequence[_T | _Failure]) -> tuple[list[_T], list[SkippedStation]]:
    """Part the results from the failures, and raise if there are only failures."""
    failures = [result for result in results if isinstance(result, _Failure)]
    for failure in failures:
        if failure.traceback:
            _log.error("station %r failed: %s", failure.station, failure.traceback)
    if len(failures) == len(results):
        reasons = [f"{failure.station}: {failure.reason}" for failure in failures[:_REASONS_SHOWN]]
        if len(failures) > _REASONS_SHOWN:
            reasons.append("and more")
        error_type = TooLarge if all(failure.is_over_a_limit for failure in failures) else InvalidInput
        raise error_type(f"series: no station could be used. {'; '.join(reasons)}")
    successes = [result for result in results if not isinstance(result, _Failure)]
    return successes, [SkippedStation(failure.station, failure.reason) for failure in failures]


def _try_group(
    stations: Sequence[str], function: Callable[..., _T], load_group: Loader[list[Loader[Frame]]]
) -> list[_T | _Failure]:
    return [_try_station(station, function, loader) for station, loader in zip(stations, load_group(), strict=True)]


def _try_station(station: str, function: Callable[..., _T], *loaders: Loader[Any]) -> _T | _Failure:
    try:
        return function(*(load() for load in loaders))
    except Unavailable:
        raise
    except MemoryError:
        return _Failure(station, out_of_memory().detail, is_over_a_limit=True)
    except InvalidInput as error:
        return _Failure(station, error.detail, is_over_a_limit=isinstance(error, TooLarge))
    except Exception as error:
        reason = f"the analysis failed ({type(error).__name__}); the worker's log has more"
        return _Failure(station, reason, traceback=traceback.format_exc())
