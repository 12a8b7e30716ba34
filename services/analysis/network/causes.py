"""What the catalogue and the stations' logs offer to explain a motion."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from services.analysis.geodesy import distances
from services.domain import Earthquake, Station, Step
from services.times import Span

LEAST_MAGNITUDE = 3.0

_LEADERS = 3  # the stations that moved most clearly


@dataclass(frozen=True)
class Cause:
    kind: Literal["earthquake", "equipment", "unexplained"]
    earthquake: Earthquake | Step | None = None  # from the catalogue, or else from a log
    distance: float | None = None  # to the nearest station that moved
    equipment: tuple[Step, ...] = ()  # whatever the kind


def reach_of(magnitude: float) -> float:
    """Metres within which an earthquake may shift a station: the rule of the Nevada Geodetic Laboratory's step list."""
    return float(1000 * 10 ** (magnitude / 2 - 0.8))


def likely_cause(
    stations: Sequence[Station], onset: Span, logged: Span, earthquakes: Sequence[Earthquake], steps: Sequence[Step]
) -> Cause:
    """`stations` are those that moved, the clearest first. An earthquake has to fall in `onset`, and an entry of a log,
    which is good to a day or two, in `logged`."""
    codes = [station.code for station in stations]
    entries = [step for step in steps if step.station in codes and _within(logged, step.time)]
    equipment = tuple(step for step in entries if step.kind != "earthquake")
    leaders = set(codes[:_LEADERS])
    serviced = {step.station for step in equipment}
    explains = 2 * len(serviced) >= len(codes) or (len(leaders - serviced) < min(2, len(codes)) and bool(serviced))
    # Crews do not go out on the day of an earthquake; if most of what moved was serviced, that was it.
    if not (explains and len(serviced) > 1):
        if found := _from_catalogue(stations, [quake for quake in earthquakes if _within(onset, quake.time)]):
            return Cause("earthquake", *found, equipment)
        if quakes := [step for step in entries if step.kind == "earthquake" and step.station in leaders]:
            largest = max(quakes, key=lambda step: (step.magnitude or 0, -(step.distance or 0)))
            return Cause("earthquake", largest, largest.distance, equipment)
    return Cause("equipment" if explains else "unexplained", equipment=equipment)


def _within(span: Span, time: int) -> bool:
    return (span.start is None or span.start <= time) and (span.end is None or time <= span.end)


def _from_catalogue(stations: Sequence[Station], earthquakes: Sequence[Earthquake]) -> tuple[Earthquake, float] | None:
    """The one whose reach most exceeds its distance from the leading stations."""
    places = np.array([(one.longitude, one.latitude) for one in stations if one.longitude is not None], float)
    best, found = 1.0, None
    for quake in earthquakes if len(places) else ():
        away = distances(quake.longitude, quake.latitude, places)
        slant = np.hypot(np.median(away[:_LEADERS]), 1000 * (quake.depth_km or 0))
        if (margin := reach_of(quake.magnitude or 0) / max(slant, 1000)) > best:
            best, found = margin, (quake, float(away.min()))
    return found
