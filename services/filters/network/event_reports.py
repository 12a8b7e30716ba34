"""A network's motions as users see them: dated, placed and explained."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from schemas.encoding import as_plain_json
from services.analysis.network.causes import (
    LEAST_MAGNITUDE,
    from_detections,
    likely_cause,
    nearby_earthquake,
    onset_of,
)
from services.analysis.network.contrasts import Jump
from services.analysis.network.footprint import Footprint, footprint_of
from services.analysis.network.motions import HORIZON, Motion
from services.analysis.network.sequential import EpisodeUpdate
from services.analysis.network.station_monitor import SCALES, STEP
from services.core.arrays import Flags, Floats, Integers
from services.core.changes import EquipmentChange, Explanation, LoneStep, MovedStation, NearbyEarthquake, NetworkEvent
from services.core.decisions import is_forbidden
from services.core.events import Event
from services.core.network import LoggedStep, Station, StepDecision, coordinates_of
from services.core.records import document_of
from services.core.times import DAY, Span, format_instant
from services.filters.base.layers import without
from services.filters.base.sources import (
    SeriesSource,
)
from services.filters.base.stored import EarthquakeRecords, Records
from services.formats.exchange.layers import Layer

_LOG_SLACK = 2 * DAY  # by which a log's date may be wrong
_COLOURS = {"earthquake": "#D55E00", "equipment": "#0072B2", "unexplained": "#E69F00"}
_COLUMNS = (
    "time",
    "settled",
    "end",
    "score",
    "false_alarm_rate",
    "motion",
    "persistence",
    "cause",
    "earthquake",
    "equipment",
    "reporting",
    "support",
    "radius",
    "stations",
    "channels",
)


@dataclass(frozen=True)
class Explainer:
    """Looks for the cause of a change in the stations' logs, the catalogue and our own detected earthquakes."""

    interval: int
    logs: Mapping[str, Sequence[LoggedStep]]
    records: EarthquakeRecords
    networks: Sequence[str] = ()  # of the data; if they are simulated or replayed, only their own detections count

    @classmethod
    def of_series(cls, series: SeriesSource, interval: int, records: Records) -> "Explainer":
        """Make the explainer for the changes of a process's input."""
        network = series.provenance.network
        return cls(interval, records.logged_steps(series), records, [network] if network else [])

    def explain(self, stations: Sequence[Station], *, clear: int, previous: int, settled: int) -> Explanation:
        """Explain a change of these stations, the first `clear` of which moved beyond doubt.

        `previous` is the last epoch at the old level, and `settled` the first at the new. Each stands for the interval
        around it.
        """
        half = self.interval // 2
        onset = onset_of(previous=previous, settled=settled, interval=self.interval)
        logged = Span(previous - _LOG_SLACK + half, settled + _LOG_SLACK)
        steps = [step for station in stations for step in self.logs.get(station.code, ())]
        earthquakes = list(self.records.earthquakes(onset, LEAST_MAGNITUDE))
        detections = self.records.detected_earthquakes(onset, self.networks)
        cause = likely_cause(stations, clear, onset, logged, earthquakes, steps, detections)
        equipment = [EquipmentChange(step.station, step.time, step.cause) for step in cause.equipment]
        return Explanation(cause.kind, nearby_earthquake(cause), equipment)

    def detection(self, stations: Sequence[Station], span: Span) -> NearbyEarthquake | None:
        """Return our own detection of an earthquake that reached these stations, whether or not a catalogue has it."""
        found = from_detections(stations, self.records.detected_earthquakes(span, self.networks))
        return None if found is None else nearby_earthquake(found)


def _placed(event: NetworkEvent, footprint: Footprint | None) -> NetworkEvent:
    if footprint is None:
        return event
    return replace(
        event,
        longitude=footprint.longitude,
        latitude=footprint.latitude,
        radius=footprint.radius,
        footprint=footprint.outline,
    )


class PanelReporter:
    """Reports what was found in a panel: the whole series of all stations, on one axis of time."""

    def __init__(
        self,
        stations: Sequence[Station],
        time: Integers,
        is_reporting: Flags,
        explainer: Explainer,
        is_counted: Flags | None = None,
    ) -> None:
        """Take the stations, the axis and the marks (S, T) of the data. Only counted stations (S,) support an event."""
        self.is_reporting = is_reporting
        self._stations = stations
        self._time = time
        self._explainer = explainer
        self._is_counted = np.ones(len(stations), bool) if is_counted is None else is_counted

    def event(self, motion: Motion, *, score: float, false_alarm_rate: float | None) -> NetworkEvent:
        time = self._time
        stations = [self._stations[number] for number in motion.stations]
        around = slice(max(motion.start - HORIZON, 0), motion.start + HORIZON)
        is_counted = self._is_counted.copy()
        is_counted[motion.stations] = True
        moved = []
        for row, rise in enumerate(motion.station_rises()):
            start = int(time[rise.start])
            end = int(time[rise.settled])
            moved.append(_moved(stations[row], start, end, motion.offsets[row], motion.sigmas[row]))
        event = NetworkEvent(
            time=int(time[motion.start]),
            settled=int(time[motion.settled]),
            end=int(time[motion.end]),
            score=round(score, 2),
            false_alarm_rate=false_alarm_rate,
            motion="step" if motion.abrupt else "slow",
            persistence=motion.persistence,
            explanation=self.explanation(motion),
            reporting=int(self.is_reporting[is_counted, motion.start].sum()),
            support=int(self.is_reporting[is_counted, around].sum()),
            stations=moved,
        )
        sizes = np.sqrt(np.nansum(np.square(motion.offsets), axis=1))
        return _placed(event, footprint_of(coordinates_of(stations), sizes))

    def explanation(self, motion: Motion) -> Explanation:
        time = self._time
        stations = [self._stations[number] for number in motion.stations]
        earlier_epochs = np.flatnonzero(self.is_reporting[motion.stations[:3], : motion.start].any(axis=0))
        previous = int(earlier_epochs[-1]) if len(earlier_epochs) else max(motion.start - 1, 0)
        # Only at its start can an earthquake have set off a slow motion.
        end_of_onset = motion.settled if motion.abrupt else min(_clear_start(motion) + 3, motion.settled)
        return self._explainer.explain(
            stations, clear=motion.clear_stations, previous=int(time[previous]), settled=int(time[end_of_onset])
        )

    def lone_step(self, jump: Jump) -> LoneStep:
        station = self._stations[jump.station]
        time = int(self._time[jump.epoch])
        previous = int(self._time[jump.previous])
        explanation = self._explainer.explain([station], clear=1, previous=previous, settled=time)
        return LoneStep(time, _moved(station, time, time, jump.offset, jump.sigma), explanation, jump.is_forced)


def _clear_start(motion: Motion) -> int:
    """Return when the first of the clearest stations began to move. The dates of the others are less sure."""
    return min(rise.start for rise in motion.station_rises()[:3])


def _moved(station: Station, start: int, end: int, offset: Floats, sigma: Floats) -> MovedStation:
    sigma = np.where(np.isnan(offset), np.nan, sigma)
    return MovedStation(station.code, station.longitude, station.latitude, start, end, offset, offset, sigma)


def without_forbidden(
    update: EpisodeUpdate, names: Sequence[str], decisions: Mapping[str, Sequence[StepDecision]], interval: int
) -> EpisodeUpdate:
    """Return the sequential detector's news without the stations at which it would be a forbidden step."""
    episode = update.episode
    if SCALES[episode.scale] is not STEP:
        return update
    onsets = zip(episode.stations.tolist(), episode.station_onsets().tolist(), strict=True)
    is_allowed = [not is_forbidden(onset, decisions.get(names[number], ()), interval) for number, onset in onsets]
    return update.of_rows(np.flatnonzero(is_allowed))


def sequential_event(update: EpisodeUpdate, names: Sequence[str], places: Floats, explainer: Explainer) -> NetworkEvent:
    """Report what the sequential detector has noticed. `names` and `places` are by the stations' numbers."""
    episode = update.episode
    stations = []
    for number in episode.stations.tolist():
        longitude, latitude = places[number].tolist()
        is_placed = not math.isnan(longitude)
        stations.append(Station(names[number], None, longitude, latitude) if is_placed else Station(names[number]))
    chi_squares = np.nansum(np.square(update.offsets / (update.sigmas + 1e-12)), axis=1)
    clear = int((chi_squares >= chi_squares[1] / 9).sum())  # at least a third as many sigmas as the second station
    is_step = SCALES[episode.scale] is STEP
    moved = []
    for row, start in enumerate(episode.station_onsets().tolist()):
        end = start if is_step else max(start, episode.grown)
        moved.append(_moved(stations[row], start, end, update.offsets[row], update.sigmas[row]))
    event = NetworkEvent(
        key=f"{format_instant(episode.onset)} {names[episode.leader]}",
        time=episode.onset,
        end=episode.onset if is_step else episode.grown,
        detected_at=episode.detected,
        final=episode.is_over,
        score=round(-math.log10(episode.rate), 2),
        false_alarm_rate=float(f"{episode.rate:.2g}"),
        motion="step" if is_step else "slow",
        persistence="unknown",
        explanation=explainer.explain(
            stations, clear=clear, previous=episode.previous, settled=episode.onset + explainer.interval
        ),
        reporting=episode.reporting,
        stations=moved,
    )
    # The centre is toward the few that moved far. One or two may only have gone wild, so none outweighs the third.
    squares = np.nansum(np.square(update.offsets), axis=1)
    third_largest = np.sort(squares)[-min(3, len(squares))]
    return _placed(event, footprint_of(places[episode.stations], np.minimum(squares, third_largest)))


def layer_of(events: Sequence[NetworkEvent], channels: Sequence[str]) -> Layer:
    """Return a feature for each event, whose geometry is its footprint."""
    features = []
    for rank, event in enumerate(events, 1):
        when = format_instant(event.time).removesuffix("Z").removesuffix("T12:00:00")
        properties = without(document_of(event), "footprint") | {"channels": channels}
        features.append(
            {"type": "Feature", "id": f"{when} #{rank}", "geometry": event.footprint, "properties": properties}
        )
    return Layer("Network events", features, _COLUMNS, classed_by="cause", colours=_COLOURS)


def to_store(network: str, kind: str, event: NetworkEvent, channels: Sequence[str]) -> Event:
    """Return an event in the form that the store keeps."""
    properties = without(document_of(event), "time", "end", "longitude", "latitude") | {"channels": channels}
    end = None if event.end == event.time else int(event.end)
    return Event(network, kind, "", int(event.time), end, event.longitude, event.latitude, as_plain_json(properties))
