"""What a filter is given, and what it gives back. A filter writes nothing: its runner commits what it returns."""

import logging
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from schemas.inputs import Inputs, Kind, Result
from services.domain import Frame, Model
from services.errors import InvalidInput, Unavailable

_T = TypeVar("_T")
_log = logging.getLogger(__name__)


class SeriesSource(Protocol):
    """A `series` input. Stations load one at a time, so a selection can be far larger than memory."""

    @property
    def network(self) -> str | None: ...

    @property
    def stations(self) -> Sequence[str]: ...

    @property
    def derived_by(self) -> tuple[str, ...]:
        """The filters that the data have passed through."""

    @property
    def named_channels(self) -> bool:
        """False for inline rows, whose channel names we made up."""

    def load(self, station: str) -> Frame:
        """At least one epoch, or InvalidInput with the reason."""


# A `model` input: the model for a station, or InvalidInput with the reason.
ModelSource = Callable[[str], Model]


class Cancelled(BaseException):
    """The job is no longer wanted. Not an Exception, so that no handler of a station's failure swallows it."""


@dataclass(frozen=True)
class Skipped:
    station: str
    reason: str


@dataclass(frozen=True)
class Outcome:
    settings: Mapping[str, Any]
    series: Sequence[Frame] | None = None
    models: Sequence[Model] | None = None  # to be stored
    parts: Mapping[str, Any] = field(default_factory=dict)  # the rest of the result, ready for JSON
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Context:
    executor: Executor
    checkpoint: Callable[[], None]  # raises Cancelled; call it often in long work
    report: Callable[[int, int], None]  # stations done, and in all
    skipped: list[Skipped]

    def each_station(self, source: SeriesSource, work: Callable[[Frame], _T]) -> list[_T]:
        """Results in the order of the stations. One that fails is skipped; only when all do is that an error."""

        def attempt(station: str) -> _T | Skipped:
            self.checkpoint()
            try:
                return work(source.load(station))
            except Unavailable:
                raise
            except InvalidInput as error:
                return Skipped(station, error.detail)
            except Exception as error:
                _log.exception("station %r failed", station)
                return Skipped(station, f"the analysis failed ({type(error).__name__}); the worker's log has more")

        self.report(0, len(source.stations))
        futures = [self.executor.submit(attempt, station) for station in source.stations]
        try:
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                self.report(done, len(futures))
        finally:
            for future in futures:
                future.cancel()
        results = [future.result() for future in futures]
        failures = [result for result in results if isinstance(result, Skipped)]
        if len(failures) == len(results):
            reasons = "; ".join(f"{failure.station}: {failure.reason}" for failure in failures[:3])
            raise InvalidInput(f"series: no station could be used. {reasons}" + "; and more" * (len(failures) > 3))
        self.skipped.extend(failures)
        return [result for result in results if not isinstance(result, Skipped)]


@dataclass(frozen=True)
class Filter:
    id: str
    title: str
    description: str
    inputs: type[Inputs]
    result: type[Result]
    gives: Kind | None  # what it can be nested for
    run: Callable[[Mapping[str, Any], Context], Outcome]  # gets the inputs with references resolved to sources
    example: Mapping[str, Any]
    version: str = "1.0.0"


EXAMPLE_SERIES = {"network": "demo", "stations": ["SIM1", "SIM2"]}
