"""What a filter is given, and what it gives back. A filter writes nothing: its runner commits what it returns."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, Protocol, TypeVar

import marshmallow as ma

from schemas.inputs import Inputs, Kind
from services.domain import Earthquake, Event, Frame, Model, Station, Step
from services.errors import InvalidInput, TooLarge, Unavailable
from services.formats.exchange.encodings import SERIES_WRITERS
from services.formats.exchange.layers import Layer
from services.store.annotations import StoredAnnotation
from services.store.merging import OnConflict
from services.times import Span

_T = TypeVar("_T")
_BATCH_EPOCHS, _BATCH_STATIONS = 150_000, 200
_log = logging.getLogger(__name__)


# One station's share of an input: picklable, and loaded only when called. Raises InvalidInput if there is none.
Part = Callable[[], _T]


@dataclass(frozen=True)
class Provenance:
    network: str | None = None
    derived_by: tuple[str, ...] = ()  # the filters that the data have passed through
    named_channels: bool = True  # false for inline rows, whose channel names we made up


class SeriesSource(Protocol):
    """A `series` input. Stations load one at a time, where they are analysed, so a selection may exceed memory."""

    @property
    def stations(self) -> Sequence[str]: ...

    @property
    def provenance(self) -> Provenance: ...

    def part(self, station: str) -> Part[Frame]: ...

    def batch(self, stations: Sequence[str]) -> Part[list[Part[Frame]]]:
        """The parts of several, loaded together and perhaps with no sigmas."""

    def beside(self, station: str) -> Part[Frame]:
        """The same for a station that was not selected, if it can be had."""

    def last_time(self, station: str) -> int | None: ...

    def described(self, station: str) -> Station: ...

    def epochs(self) -> int:
        """About how many there are in all."""

    def narrowed(self, **narrowing: Any) -> "SeriesSource":
        """By `stations`, `bbox`, `datetime` and `channels`, as in a Selection."""


class ModelSource(Protocol):
    """A `model` input."""

    @property
    def is_given(self) -> bool:
        """False for the stations' active models, which stand in when the request names none."""

    def part(self, station: str) -> Part[Model]: ...


class PerStation(Protocol):
    def part(self, station: str) -> Part[Any]: ...


class Records(Protocol):
    """What is stored beside the series. A network of None has none of it."""

    def steps(self, source: SeriesSource) -> dict[str, list[Step]]:
        """The log of each station, with the breaks in its series."""

    def earthquakes(self, span: Span, least_magnitude: float) -> list[Earthquake]: ...

    def earthquake(self, earthquake_id: str) -> Earthquake: ...

    def event(self, event_id: int) -> Event: ...

    def annotations(self, network: str | None, stations: Sequence[str]) -> list[StoredAnnotation]: ...


@dataclass(frozen=True)
class Each:
    """Something more for each station's work."""

    by_station: Mapping[str, Any]
    otherwise: Any = None

    def part(self, station: str) -> Part[Any]:
        return partial(_as_it_is, self.by_station.get(station, self.otherwise))


@dataclass(frozen=True)
class Unloaded:
    """Gives each station's work the loader of its model, so that having none is no failure."""

    models: ModelSource

    def part(self, station: str) -> Part[Any]:
        return partial(_as_it_is, self.models.part(station))


class Cancelled(Exception):
    """The job is no longer wanted."""


@dataclass(frozen=True)
class Skipped:
    station: str
    reason: str


@dataclass(frozen=True)
class Limits:
    epochs: int = 10_000_000  # that a step may hold in memory
    result_bytes: int = 512 << 20


@dataclass(frozen=True)
class Saving:
    network: str
    on_conflict: OnConflict | None
    series: Sequence[Frame]
    stations: Sequence[Station]
    provenance: Provenance


@dataclass(frozen=True)
class Sightings:
    events: Sequence[Event]
    slack: int  # by which the time of one event may differ from run to run


@dataclass(frozen=True)
class Outcome:
    settings: Mapping[str, Any]
    series: Sequence[Frame] | None = None
    models: Sequence[Model] | None = None  # to be stored
    parts: Mapping[str, Any] = field(default_factory=dict)  # the rest of the result, ready for JSON
    warnings: Sequence[str] = ()
    saving: Saving | None = None
    content: Iterable[bytes] | None = None  # the result in the context's format; the runner can encode `series`
    layer: Layer | None = None  # the result as features, which the runner encodes in place of `series`
    sightings: Sightings | None = None  # to be stored
    figure: Callable[[str, int, int], bytes] | None = None  # draws it, given the encoding, the width and the height


@dataclass(frozen=True)
class Context:
    executor: Executor
    report: Callable[[int, int], None]  # of stations done and in all; raises Cancelled
    skipped: list[Skipped]
    limits: Limits
    format: str  # one of the filter's
    records: Records

    @property
    def most_cells(self) -> int:
        """For stations laid side by side, whose gaps take room too."""
        return self.limits.epochs

    def check_fits(self, series: SeriesSource) -> None:
        """For a filter that keeps every station's epochs."""
        if (epochs := series.epochs()) > self.limits.epochs:
            raise TooLarge(
                f"series: about {epochs:,} epochs are more than the {self.limits.epochs:,} that one step can hold "
                "(GROUNDSTATE_MAX_JOB_EPOCHS); select fewer stations or a shorter period"
            )

    def whole(self, series: SeriesSource) -> list[Frame]:
        self.check_fits(series)
        return self.each_station(_as_it_is, series)

    def each_station(self, work: Callable[..., _T], series: SeriesSource, *others: PerStation) -> list[_T]:
        """Call `work` with each station's part of every source. It may run in another process, so it must pickle.

        Results are in the order of the stations. One that fails is skipped; only when all do is that an error.
        """
        futures = [
            self.executor.submit(_attempt, station, work, series.part(station), *(s.part(station) for s in others))
            for station in series.stations
        ]
        return self._usable(self._results(futures, [1] * len(futures)))

    def scan(self, work: Callable[[Frame], _T], series: SeriesSource) -> list[_T]:
        """The same for work so quick that a query and a message for each station would take longer."""
        stations, epochs = series.stations, series.epochs()
        if epochs > self.limits.epochs * len(stations):
            self.check_fits(series)
        size = max(min(_BATCH_EPOCHS * len(stations) // max(epochs, 1), _BATCH_STATIONS), 1)
        batches = [stations[start : start + size] for start in range(0, len(stations), size)]
        futures = [self.executor.submit(_attempt_all, batch, work, series.batch(batch)) for batch in batches]
        return self._usable([one for some in self._results(futures, list(map(len, batches))) for one in some])

    def _results(self, futures: Sequence[Future[_T]], stations: Sequence[int]) -> list[_T]:
        finished: SimpleQueue[Future[Any]] = SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        counts, done, total = dict(zip(futures, stations, strict=True)), 0, sum(stations)
        while done < total:
            with suppress(Empty):
                (future := finished.get(timeout=0.1)).result()
                done += counts[future]
            self.report(done, total)
        return [future.result() for future in futures]

    def _usable(self, results: Sequence[_T | Skipped]) -> list[_T]:
        failures = [result for result in results if isinstance(result, Skipped)]
        if len(failures) == len(results):
            reasons = "; ".join(f"{failure.station}: {failure.reason}" for failure in failures[:3])
            raise InvalidInput(f"series: no station could be used. {reasons}" + "; and more" * (len(failures) > 3))
        known = {one.station for one in self.skipped}
        self.skipped.extend(one for one in failures if one.station not in known)
        return [result for result in results if not isinstance(result, Skipped)]


def _as_it_is(value: _T) -> _T:
    return value


def _attempt_all(
    stations: Sequence[str], work: Callable[..., _T], batch: Part[list[Part[Frame]]]
) -> list[_T | Skipped]:
    return [_attempt(station, work, part) for station, part in zip(stations, batch(), strict=True)]


def _attempt(station: str, work: Callable[..., _T], *parts: Part[Any]) -> _T | Skipped:
    try:
        return work(*(load() for load in parts))
    except Unavailable:
        raise
    except InvalidInput as error:
        return Skipped(station, error.detail)
    except Exception as error:
        _log.exception("station %r failed", station)
        return Skipped(station, f"the analysis failed ({type(error).__name__}); the worker's log has more")


@dataclass(frozen=True)
class Filter:
    id: str
    title: str
    description: str
    inputs: type[Inputs]
    result: type[ma.Schema] | None  # of its JSON, if it has that format
    gives: Kind | None  # what it can be nested for
    run: Callable[[Mapping[str, Any], Context], Outcome]  # gets the inputs with references resolved to sources
    example: Mapping[str, Any]
    formats: tuple[str, ...] = ("json",)  # the first is the default
    role: str = "compute"
    labels: bool = False  # it gives states, so `plot` can take it for series and model at once
    draws: bool = False  # it gives a figure, for `plot`
    keeps_values: bool = False  # its series is no derived one
    moves_origin: bool = False
    version: str = "1.0.0"

    def role_for(self, inputs: Mapping[str, Any]) -> str:
        return "write" if inputs.get("save") else self.role


def settings_of(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The inputs that are no data."""
    return {name: value for name, value in inputs.items() if name not in ("series", "model", "query")}


SERIES_FORMATS = ("json", *SERIES_WRITERS)
EXAMPLE_SERIES = {"network": "demo", "stations": ["SIM1", "SIM2"]}
