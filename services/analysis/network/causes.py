"""The likely cause of a motion, from the catalogue of earthquakes, the stations' logs and our own detections."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from services.analysis.geodesy import distances
from services.core.changes import NearbyEarthquake
from services.core.events import Earthquake, Event
from services.core.network import LoggedStep, Station, coordinates_of
from services.core.times import SECOND, Span

LEAST_MAGNITUDE = 3.0  # of an earthquake that may be a cause

_LEADING_STATIONS = 3  # those that moved most clearly
_FURTHEST_SHAKEN = 1_000_000.0  # metres
_TRAVEL_TIME = 120 * SECOND  # at a high rate, an earthquake's waves take a while to arrive


class DetectedEarthquake(NamedTuple):
    """An earthquake that this service has detected, with its id among the stored events."""

    id: int
    event: Event


@dataclass(frozen=True)
class Cause:
    """What most likely explains a motion. It lists an earthquake and changes of equipment whatever its kind."""

    kind: Literal["earthquake", "equipment", "unexplained"]
    earthquake: Earthquake | LoggedStep | DetectedEarthquake | None = None  # in order of preference
    distance: float | None = None  # metres from the epicentre to the nearest station that moved
    equipment: tuple[LoggedStep, ...] = ()


class PossibleEarthquake(NamedTuple):
    """An earthquake that could have moved the stations, and its distance in metres."""

    earthquake: Earthquake | LoggedStep | DetectedEarthquake
    distance: float | None


def reach_of(magnitude: float) -> float:
    """Return the metres within which an earthquake may shift a station, by the Nevada Geodetic Laboratory's rule."""
    return float(1000 * 10 ** (magnitude / 2 - 0.8))


def onset_of(*, previous: int, settled: int, interval: int) -> Span:
    """Return when an earthquake must have been, to move a station between its epochs `previous` and `settled`."""
    half = interval // 2
    return Span(previous - max(half, _TRAVEL_TIME), settled + half)


def nearby_earthquake(cause: Cause | PossibleEarthquake) -> NearbyEarthquake | None:
    """Return a cause's earthquake as results report it."""
    quake = cause.earthquake
    if quake is None:
        return None
    distance = round(cause.distance) if cause.distance else cause.distance
    if isinstance(quake, DetectedEarthquake):
        event = quake.event
        return NearbyEarthquake(
            str(quake.id), event.time, event.magnitude, event.longitude, event.latitude, distance, "detection"
        )
    if isinstance(quake, Earthquake):
        return NearbyEarthquake(quake.id, quake.time, quake.magnitude, quake.longitude, quake.latitude, distance)
    return NearbyEarthquake(quake.cause, quake.time, quake.magnitude, None, None, distance, "log")


def likely_cause(
    stations: Sequence[Station],
    clear: int,
    onset: Span,
    logged: Span,
    earthquakes: Sequence[Earthquake],
    steps: Sequence[LoggedStep],
    detections: Mapping[int, Event] | None = None,
) -> Cause:
    """Explain why some stations moved, of which the first `clear` did so beyond doubt.

    An earthquake has to fall in `onset`. An entry of a log is good to a day or two, and has to fall in `logged`.
    `detections` are our own earthquakes, by id, that were going on in `onset`.
    """
    codes = [station.code for station in stations]
    entries = [step for step in steps if step.station in codes and _is_within(logged, step.time)]
    equipment = tuple(step for step in entries if step.kind != "earthquake")
    unserviced = set(codes[:clear]) - {step.station for step in equipment}
    # The stations that were not serviced would be no event by themselves.
    is_explained_by_service = bool(equipment) and len(unserviced) < min(2, clear)

    at_onset = [earthquake for earthquake in earthquakes if _is_within(onset, earthquake.time)]
    nearby = from_catalogue(stations, at_onset) or _from_logs(codes[:_LEADING_STATIONS], entries, onset)
    if nearby is None and detections:
        nearby = from_detections(stations, detections)
    if nearby is None:
        return Cause("equipment" if is_explained_by_service else "unexplained", equipment=equipment)

    # Repairs follow earthquakes, so only a visit to every one of several stations outweighs one.
    were_all_serviced = is_explained_by_service and not unserviced and clear > 1
    return Cause("equipment" if were_all_serviced else "earthquake", nearby.earthquake, nearby.distance, equipment)


def _is_within(span: Span, time: int) -> bool:
    return (span.start is None or span.start <= time) and (span.end is None or time <= span.end)


def from_catalogue(stations: Sequence[Station], earthquakes: Sequence[Earthquake]) -> PossibleEarthquake | None:
    """Return the earthquake whose reach most exceeds its distance from the leading stations."""
    placed = [station for station in stations if station.longitude is not None]
    if not placed:
        return None
    places = np.array([(station.longitude, station.latitude) for station in placed], float)
    best = None
    best_ratio = 1.0
    for earthquake in earthquakes:
        epicentral = distances(earthquake.longitude, earthquake.latitude, places)
        hypocentral = np.hypot(np.median(epicentral[:_LEADING_STATIONS]), 1000 * (earthquake.depth_km or 0))
        ratio = reach_of(earthquake.magnitude or 0) / max(hypocentral, 1000)
        if ratio > best_ratio:
            best = PossibleEarthquake(earthquake, float(epicentral.min()))
            best_ratio = ratio
    return best


def from_detections(stations: Sequence[Station], detections: Mapping[int, Event]) -> PossibleEarthquake | None:
    """Return the largest of our own detections that shook one of the leading stations, or that reaches them."""
    leading = {station.code for station in stations[:_LEADING_STATIONS]}
    places = coordinates_of(stations)
    places = places[~np.isnan(places).any(axis=1)]
    for event_id, event in sorted(detections.items(), key=lambda item: -(item[1].magnitude or 0)):
        detection = DetectedEarthquake(event_id, event)
        has_shaken = bool(leading & event.stations)
        if event.longitude is None or event.latitude is None or not len(places):
            if has_shaken:
                return PossibleEarthquake(detection, None)
            continue
        epicentral = distances(event.longitude, event.latitude, places)
        # Another network may have the same codes elsewhere, so having been shaken counts only near the earthquake.
        reach = max(reach_of(event.magnitude or 0), _FURTHEST_SHAKEN if has_shaken else 0)
        if np.median(epicentral[:_LEADING_STATIONS]) < reach:
            return PossibleEarthquake(detection, float(epicentral.min()))
    return None


def _from_logs(codes: Sequence[str], entries: Sequence[LoggedStep], onset: Span) -> PossibleEarthquake | None:
    """Return the largest earthquake in some stations' logs, and of equals the nearest. Those in `onset` go first."""
    earthquakes = [step for step in entries if step.kind == "earthquake" and step.station in codes]
    if not earthquakes:
        return None
    largest = max(
        earthquakes, key=lambda step: (_is_within(onset, step.time), step.magnitude or 0, -(step.distance or 0))
    )
    return PossibleEarthquake(largest, largest.distance)
