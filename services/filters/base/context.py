"""What a runner lends to a filter: the store to read, the limits to keep, and a place for warnings."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from services.core.errors import TooLarge
from services.core.frame import Frame
from services.core.labels import Decoder
from services.core.limits import Limits
from services.core.network import Station
from services.core.spool import ByteSpool
from services.filters.base.outcome import Figure
from services.filters.base.parallel import SkippedStation, StationWork
from services.filters.base.reads import ReadLog
from services.filters.base.sources import ModelSource, PerStation, SeriesSource
from services.filters.base.stored import InputStations, Records
from services.store.streams.topics import Lineage

_T = TypeVar("_T")
_Kept = TypeVar("_Kept")


@dataclass
class Notes:
    """What a filter has to say beside its outcome."""

    warnings: list[str] = field(default_factory=list)
    skipped: list[SkippedStation] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)  # a chain adds them to its figures
    # When each alert that a step raises would have arrived, had a feed not sent its epochs late and together.
    alert_arrivals: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Arrival:
    """When the message that a stepper is working on came, by the clock on the wall."""

    on_topic: int
    at_service: int | None = None  # of its epochs, which may have passed through other chains since
    is_history: bool = False  # it was on its topic well before the chain was made


@dataclass(frozen=True)
class OtherInputs:
    """The data that a process is given beside `series`."""

    models: ModelSource  # the input `model`, or else the stations' active models
    query: SeriesSource | None = None
    figure: Figure | None = None  # of the process that is nested as `series`, if it has one
    decoder: Decoder | None = None  # with which that process labelled the series, if it did


@dataclass(kw_only=True)
class Context:
    """A filter's one way to anything beyond its series and its settings, as a process and in a chain alike."""

    records: Records
    stations: InputStations
    lineage: Lineage  # whose stations the input has, and which filters it has passed through
    inputs: OtherInputs
    limits: Limits
    work: StationWork
    arrival: Arrival
    format: str = "json"  # the encoding that is wanted, one of the filter's
    is_nested: bool = False  # its output goes to another process, and not to the client
    spool: ByteSpool = field(default_factory=ByteSpool)  # for the stations' shares of a large result
    notes: Notes = field(default_factory=Notes)
    reads: ReadLog = field(default_factory=ReadLog)

    def __post_init__(self) -> None:
        self.records = self.reads.watch(self.records)
        self.stations = self.reads.watch(self.stations)

    def warn(self, *warnings: str) -> None:
        self.notes.warnings.extend(warnings)

    def skip(self, station: str, reason: str) -> None:
        """Tell the user that a station is not in the result, and why."""
        self.notes.skipped.append(SkippedStation(station, reason))

    def count(self, **counts: int) -> None:
        """Add to the running counts that a chain shows, such as `late=3`."""
        self.notes.counts.update(counts)

    def report(self, done: int, total: int) -> None:
        """Tell how far the work is. This is also where a dismissed job stops."""
        self.work.report(done, total)

    def stage(self, counted: str, share: float) -> AbstractContextManager[None]:
        """Let the progress within a block count something else than `stations`, and fill a share of what is left."""
        return self.work.stage(counted, share)

    def each_station(self, function: Callable[..., _T], series: SeriesSource, *others: PerStation) -> list[_T]:
        """Call a function with each station's frame, and then its share of each other source.

        The calls run in other processes, so the function must be a module's own, or a `partial` of one. Results are in
        the order of the stations. A station whose call raises is skipped; only when all do is that an error.
        """
        results, skipped = self.work.each_station(function, series, *others)
        self._note_skipped(skipped)
        return results

    def each_station_keeping(
        self, function: Callable[..., _T], keep: Callable[[_T], _Kept], series: SeriesSource, *others: PerStation
    ) -> list[_Kept]:
        """Do as `each_station`, for results that are too large to hold together.

        Each is passed to `keep` as it comes, in this process. That puts the bulk in a spool, and returns the rest. So
        the limit on epochs is for one station, and not for all.
        """
        self._check_mean_station_fits(series)
        checked = partial(_call_if_fits, function, self.limits.epochs)
        results, skipped = self.work.each_station_keeping(checked, keep, series, *others)
        self._note_skipped(skipped)
        return results

    def each_station_in_groups(self, function: Callable[[Frame], _T], series: SeriesSource) -> list[_T]:
        """Do as `each_station`, for work so quick that a query and a message for each station would take longer."""
        self._check_mean_station_fits(series)
        results, skipped = self.work.each_station_in_groups(function, series)
        self._note_skipped(skipped)
        return results

    def load(self, series: SeriesSource) -> list[Frame]:
        """Return a frame for each station that has data, or refuse a series that is too large to hold."""
        self.check_fits(series)
        return self.each_station(_unchanged, series)

    def check_fits(self, series: SeriesSource) -> None:
        """Refuse a series that is too large for a filter that keeps every station's epochs."""
        check_epochs(series.epochs(), self.limits.epochs)

    def check_room(self, epochs: int, setting: str) -> None:
        """Refuse a setting that would make more epochs than a filter can hold."""
        if epochs > self.limits.epochs:
            raise TooLarge(
                f"{setting}: this would make {epochs:,} epochs, and one step can hold {self.limits.epochs:,} "
                "(GROUNDSTATE_MAX_JOB_EPOCHS); ask for less"
            )

    def describe(self, names: Sequence[str], sent: dict[str, Station]) -> dict[str, Station]:
        """Return what is known of each of these stations: as the message has `sent` it, or else as it is stored."""
        missing = [name for name in names if name not in sent]
        stored = self.stations.described(missing) if missing else {}
        return {name: sent.get(name) or stored.get(name) or Station(name) for name in names}

    @contextmanager
    def for_output_only(self) -> Iterator[None]:
        """Mark reads of the store that leave a stepper's state as it is, such as the cause of an event.

        After any other read a chain saves its state at once, which may take a second in a large network. So this is
        only for speed, and leaving it out is never wrong.
        """
        with self.reads.paused():
            yield

    def _check_mean_station_fits(self, series: SeriesSource) -> None:
        if series.epochs() > self.limits.epochs * len(series.stations):
            self.check_fits(series)

    def _note_skipped(self, skipped: list[SkippedStation]) -> None:
        known = {entry.station for entry in self.notes.skipped}
        self.notes.skipped.extend(entry for entry in skipped if entry.station not in known)


def check_epochs(epochs: int, most_epochs: int) -> None:
    """Refuse more epochs than one step can hold."""
    if epochs > most_epochs:
        raise TooLarge(
            f"series: about {epochs:,} epochs are more than the {most_epochs:,} that one step can hold "
            "(GROUNDSTATE_MAX_JOB_EPOCHS); select fewer stations or a shorter period"
        )


def _call_if_fits(function: Callable[..., _T], most_epochs: int, frame: Frame, *others: Any) -> _T:
    check_epochs(len(frame), most_epochs)
    return function(frame, *others)


def _unchanged(frame: Frame) -> Frame:
    return frame
