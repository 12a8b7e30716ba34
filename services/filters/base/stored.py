"""What a filter may read from the store, beside its input. `services.jobs.stored` has the implementations."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from services.analysis.quakes.matching import Match
from services.core.errors import InvalidInput, NotFound
from services.core.events import Earthquake, Event
from services.core.frame import Frame
from services.core.model import Model
from services.core.network import LoggedStep, Station, StepDecision
from services.core.selection import Box
from services.core.times import Span
from services.filters.base.sources import SeriesSource
from services.store.annotations import StoredAnnotation
from services.store.networks import NetworkSummary
from services.store.quakes.matches import Detection
from services.store.streams.topics import Lineage


class StoredName(NamedTuple):
    """The network that a station of a stepper's input is stored in, if any, and its code there."""

    network: str | None
    code: str


def locate(lineage: Lineage, name: str) -> StoredName:
    """Find a station by its name in an input. With several networks in one input, that name is `network:code`."""
    if len(lineage.networks) < 2:
        return StoredName(lineage.network, name)
    network, _, code = name.partition(":")
    return StoredName(network, code) if network in lineage.networks else StoredName(None, name)


@dataclass(frozen=True)
class FinishedTraining:
    """The end of a `train` job. Stations are known by their codes in the job."""

    model_ids: Mapping[str, str] = field(default_factory=dict)
    inactive: frozenset[str] = frozenset()  # the stations whose new model did not become their active one
    skipped: Mapping[str, str] = field(default_factory=dict)  # why a station got no model
    failure: str | None = None  # why the whole job failed


class EarthquakeRecords(Protocol):
    """The part of the records in which the cause of a change is looked up."""

    def earthquakes(self, span: Span, least_magnitude: float | None) -> Iterator[Earthquake]: ...

    def detected_earthquakes(self, span: Span, network_ids: Sequence[str]) -> dict[int, Event]: ...


class Records(Protocol):
    """The earthquake catalogue, and the stored events, annotations and models."""

    def earthquake(self, earthquake_id: str) -> Earthquake: ...

    def earthquakes(
        self, span: Span, least_magnitude: float | None, box: Box | None = None
    ) -> Iterator[Earthquake]: ...

    def earthquakes_named(self, ids: Sequence[str]) -> dict[str, Earthquake]:
        """Return those of these earthquakes that exist."""

    def match(self, event: Event) -> Match | None:
        """Return the catalogue's entry for a detection."""

    def detections(self, network: str | None, catalogue: Sequence[Earthquake]) -> dict[str, list[Detection]]:
        """Return the stored detections of a network, by the id of their earthquake."""

    def detected_earthquakes(self, span: Span, network_ids: Sequence[str]) -> dict[int, Event]:
        """Return, by id, the earthquakes that we detected in a span and that may bear on the data of some networks.

        Real data, and data of no network, get the detections of every real network. Others get only their own.
        """

    def event(self, event_id: int) -> Event: ...

    def annotations(self, network: str | None, stations: Sequence[str]) -> list[StoredAnnotation]: ...

    def logged_steps(self, series: SeriesSource) -> dict[str, list[LoggedStep]]:
        """Return the steps in each station's log, and the breaks in its series, but for those that are forbidden."""

    def step_decisions(self, series: SeriesSource) -> dict[str, list[StepDecision]]:
        """Return what users have decided about each station, in order of time. Every station has a key."""

    def series_of(self, network: str) -> SeriesSource | None:
        """Return a whole network's series, or None while it has no epochs."""

    def holdings(self, network: str) -> NetworkSummary:
        """Return how many epochs a network has, and their span. Masked ones count."""

    def models(self, ids: Sequence[str], *, deleted_too: bool = False) -> dict[str, Model]:
        """Return those of these models that exist."""

    def finished_training(self, job_id: str) -> FinishedTraining | None:
        """Return the end of a `train` job, or None while it is not over."""


def named_earthquake(records: Records, earthquake_id: str) -> Earthquake:
    """Return the earthquake that a setting `earthquake` names, or refuse that setting."""
    try:
        return records.earthquake(earthquake_id)
    except NotFound as error:
        raise InvalidInput(f"earthquake: {error}") from None


class InputStations(Protocol):
    """What is stored of the stations in a stepper's input, by the names that they have there."""

    def described(self, names: Sequence[str]) -> dict[str, Station]:
        """Return what is known of those of these stations that are stored."""

    def logged_steps(self, names: Sequence[str]) -> dict[str, list[LoggedStep]]: ...

    def step_decisions(self, names: Sequence[str]) -> dict[str, list[StepDecision]]:
        """Return what users have decided about each of these stations, in order of time. Every name has a key."""

    def epochs_before(self, names: Sequence[str], time: int) -> dict[str, int]:
        """Estimate how many unmasked epochs are stored from before a time. Stations with none are left out."""

    def series(self, names: Sequence[str], span: Span, *, sigmas: bool = False) -> Frame | None:
        """Return the stored epochs of a span that are not masked, or None if there are none."""

    def default_models(self) -> Mapping[str, str]:
        """Return the id of each station's model for this input. It is the same object while none of them changes."""
