"""What the store knows that bears on a station's changes: its log, the earthquakes near it, and users' decisions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from services.analysis.geodesy import distances, on_ellipsoid
from services.analysis.motion.trajectory import Evidence
from services.analysis.network.causes import LEAST_MAGNITUDE, reach_of
from services.core.arrays import Floats
from services.core.changes import NearbyEarthquake
from services.core.decisions import forbidden_spans, forced_times, without_forbidden
from services.core.events import Earthquake, Event
from services.core.frame import Frame
from services.core.network import LoggedStep, Station, StepDecision, coordinates_of
from services.core.selection import Box
from services.core.station_changes import StationChange
from services.core.terms import Step
from services.core.times import DAY, YEAR, Span, is_daily
from services.filters.base.sources import SeriesSource, places_of
from services.filters.base.stored import Records
from services.filters.network.event_reports import Explainer

_LEAST_SHIFTING_MAGNITUDE = 5.0  # a smaller earthquake may explain a change, but is not tried as a step
_GREAT_MAGNITUDE = 7.0  # from here on, the whole world's earthquakes are read
_LONGEST_DECAY = 10 * YEAR  # of an earthquake before the data
_DECAYING_INFLUENCE = 4.0  # its reach over its distance, for its decay to be tried
_METRES_PER_DEGREE = 110_000
_NOISE_SLACK = 15  # intervals, by which a change of noise may be misdated


@dataclass(frozen=True)
class StationFacts:
    """All that is known of one station beside its series. It travels to the process that analyses the station."""

    station: Station
    log: Sequence[LoggedStep] = ()
    decisions: Sequence[StepDecision] = ()
    catalogue: Sequence[Earthquake] = ()  # those that reach it
    detections: Mapping[int, Event] = field(default_factory=dict)  # the same, of our own

    def evidence(self, series: Frame, given: Sequence[int] = ()) -> Evidence:
        """Return the steps that are known in a series of this station, with those at some `given` times."""
        forced = forced_times(self.decisions)
        known = [Step(time, "given") for time in (*given, *forced)]
        logged = [*without_forbidden(self._catalogue_steps(), self.decisions), *self.log]
        start = int(series.time[0])
        for step in sorted(logged, key=lambda step: -_influence(step)):
            may_decay = start - _LONGEST_DECAY < step.time and _influence(step) > _DECAYING_INFLUENCE
            if step.time > start or may_decay:
                known.append(Step(step.time, "earthquake" if step.kind == "earthquake" else "equipment", step.cause))
        return Evidence(
            known=known,
            forbidden=forbidden_spans(self.decisions, series.nominal_interval()),
            decided=tuple(time for decision in self.decisions for time in (decision.time, decision.end) if time),
        )

    def explained(self, interval: int, change: StationChange) -> StationChange:
        """Return a change of a series, whose epochs are `interval` apart, with its likely cause."""
        if not (self.log or self.catalogue or self.detections):
            return change
        explainer = Explainer(interval, {self.station.code: self.log}, self)
        slack = _NOISE_SLACK * interval if change.kind == "noise" else 0
        found = explainer.explain(
            [self.station], clear=1, previous=change.previous_time - slack, settled=change.time + slack
        )
        # Within the slack an earthquake is likely to be chance.
        if found.cause == "earthquake" and not (slack and is_daily(interval)):
            return replace(change, cause="earthquake", earthquake=found.earthquake, equipment=found.equipment)
        return replace(change, cause="equipment", equipment=found.equipment) if found.equipment else change

    def detection(self, interval: int, span: Span) -> NearbyEarthquake | None:
        """Return our own detection of an earthquake that reached the station in a span."""
        return Explainer(interval, {}, self).detection([self.station], span)

    def earthquakes(self, span: Span, least_magnitude: float | None) -> Iterator[Earthquake]:
        return (quake for quake in self.catalogue if (span.start or 0) <= quake.time <= (span.end or 0))

    def detected_earthquakes(self, span: Span, network_ids: Sequence[str]) -> dict[int, Event]:
        return {
            event_id: event
            for event_id, event in self.detections.items()
            if event.time <= (span.end or 0) and (span.start or 0) <= (event.end or event.time)
        }

    def _catalogue_steps(self) -> list[LoggedStep]:
        place = coordinates_of([self.station])
        steps = []
        for quake in self.catalogue:
            if (quake.magnitude or 0) >= _LEAST_SHIFTING_MAGNITUDE:
                distance = float(distances(quake.longitude, quake.latitude, place)[0])
                steps.append(
                    LoggedStep(self.station.code, quake.time, "earthquake", quake.id, quake.magnitude, distance)
                )
        return steps


def _influence(step: LoggedStep) -> float:
    """Rank a log's entry by how likely it is to have left a step. An earthquake at the edge of its reach has 1."""
    if step.kind != "earthquake":
        return 2.0
    return reach_of(step.magnitude or 0) / max(step.distance, 1000) if step.distance else 2.0


def facts_of(series: SeriesSource, records: Records, *, use_log: bool = True) -> dict[str, StationFacts]:
    """Look up the facts of every station of a series. Without `use_log` they are users' decisions alone."""
    decisions = records.step_decisions(series)
    facts = {code: StationFacts(series.described(code), decisions=decisions[code]) for code in series.stations}
    if not use_log:
        return facts
    logs = records.logged_steps(series)
    catalogues, detections = _nearby_earthquakes(series, records)
    return {
        code: replace(facts[code], log=logs[code], catalogue=catalogues[number], detections=detections[number])
        for number, code in enumerate(series.stations)
    }


def _nearby_earthquakes(
    series: SeriesSource, records: Records
) -> tuple[list[list[Earthquake]], list[dict[int, Event]]]:
    """Return for each station the catalogue's earthquakes that reach it, and our own that reach it or shook it."""
    places = places_of(series, series.stations)
    catalogues: list[list[Earthquake]] = [[] for _ in places]
    detections: list[dict[int, Event]] = [{} for _ in places]
    network = series.provenance.network
    is_placed = ~np.isnan(places).any(axis=1)
    if not (network or is_placed.any()) or not any(map(series.last_time, series.stations)):
        return catalogues, detections

    span = series.span()
    start = (span.start or 0) - (_LONGEST_DECAY if is_daily(series.interval()) else DAY)
    span = Span(start, (span.end or 0) + DAY)
    reached = _Reach(places)
    if is_placed.any():
        for quake in _catalogue_around(places[is_placed], span, records):
            for number in reached.by(quake):
                catalogues[number].append(replace(quake, properties={}))

    numbers = {code: number for number, code in enumerate(series.stations)}
    for event_id, event in records.detected_earthquakes(span, [network] if network else []).items():
        shaken = event.stations
        for number in {*reached.by(event), *(numbers[code] for code in shaken & numbers.keys())}:
            own = [{"station": code} for code in shaken & {series.stations[number]}]
            detections[number][event_id] = replace(event, properties={"magnitude": event.magnitude, "stations": own})
    return catalogues, detections


class _Reach:
    """An index of places (S, 2), NaN where unknown, that tells which of them an earthquake reaches."""

    def __init__(self, places: Floats) -> None:
        self._numbers = np.flatnonzero(~np.isnan(places).any(axis=1))
        self._tree = KDTree(on_ellipsoid(places[self._numbers])) if len(self._numbers) else None

    def by(self, earthquake: Earthquake | Event) -> list[int]:
        if self._tree is None or earthquake.longitude is None or earthquake.latitude is None:
            return []
        epicentre = on_ellipsoid(np.array([[earthquake.longitude, earthquake.latitude]]))[0]
        rows = self._tree.query_ball_point(epicentre, reach_of(earthquake.magnitude or 0))
        numbers: list[int] = self._numbers[rows].tolist()
        return numbers


def _catalogue_around(places: Floats, span: Span, records: Records) -> list[Earthquake]:
    """Read the small earthquakes close to some places, the moderate ones further out, and the great ones anywhere."""
    found: dict[str, Earthquake] = {}
    for least, largest in ((LEAST_MAGNITUDE, _LEAST_SHIFTING_MAGNITUDE), (_LEAST_SHIFTING_MAGNITUDE, _GREAT_MAGNITUDE)):
        found |= {quake.id: quake for quake in records.earthquakes(span, least, _box_around(places, reach_of(largest)))}
    found |= {quake.id: quake for quake in records.earthquakes(span, _GREAT_MAGNITUDE)}
    return [quake for quake in found.values() if not quake.is_deleted]


def _box_around(places: Floats, margin: float) -> Box:
    """Return a box that holds some places with a margin in metres. Near the antimeridian it has every longitude."""
    degrees = margin / _METRES_PER_DEGREE
    south = max(places[:, 1].min() - degrees, -90)
    north = min(places[:, 1].max() + degrees, 90)
    degrees /= max(np.cos(np.radians(max(-south, north))), 1e-6)
    west = places[:, 0].min() - degrees
    east = places[:, 0].max() + degrees
    if west < -180 or east > 180:
        return Box(-180, float(south), 180, float(north))
    return Box(float(west), float(south), float(east), float(north))
