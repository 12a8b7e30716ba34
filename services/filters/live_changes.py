"""`network-changes` by the sequential method: in a chain, and the same code over a stored selection."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from schemas.encoding import to_json
from services.analysis.network.footprint import footprint_of
from services.analysis.network.sequential import Notice
from services.analysis.network.sweep import Sweep, Swept, slot_of
from services.analysis.network.watch import SCALES, STEP
from services.analysis.timeline import Timeline
from services.domain import Floats, Station, Step
from services.filters.network_report import cause_of, footprint_fields, to_store
from services.filters.products import Row
from services.filters.sources import Records
from services.filters.stages import Stage, Surroundings, Turn, series_in
from services.messages import Content, Document, Series
from services.packing import nested, within
from services.store.topics import Lineage
from services.times import DAY, SECOND, Span, format_instant, format_instants

KIND = "network-change"

_STALE_EPOCHS, _LEAST_STALE = 30, 600 * SECOND
_SLOW_FEED = DAY // 24
_HISTORY = 400  # epochs


@dataclass(frozen=True)
class Announcer:
    names: Sequence[str]
    places: Floats
    interval: int
    logs: Callable[[Sequence[str]], Mapping[str, Sequence[Step]]]
    records: Records

    def event(self, notice: Notice) -> Row:
        episode, places = notice.episode, self.places[notice.episode.stations]
        codes = [self.names[number] for number in episode.stations.tolist()]
        stations = [
            Station(code) if math.isnan(longitude) else Station(code, None, longitude, latitude)
            for code, (longitude, latitude) in zip(codes, places.tolist(), strict=True)
        ]
        is_step, scores = (
            SCALES[episode.scale] is STEP,
            np.nansum(np.square(notice.offsets / (notice.sigmas + 1e-12)), 1),
        )
        # The centre is toward the few that moved far, of which one or two may only have gone wild.
        squares = np.nansum(np.square(notice.offsets), axis=1)
        clear = int((scores >= scores[1] / 9).sum())
        onset = episode.previous, episode.onset + self.interval
        return {
            "key": f"{format_instant(episode.onset)} {self.names[episode.leader]}",
            "time": format_instant(episode.onset),
            "end": format_instant(episode.onset if is_step else episode.grown),
            "detected_at": format_instant(episode.detected),
            "final": episode.is_over,
            "score": round(-math.log10(episode.rate), 2),
            "false_alarm_rate": float(f"{episode.rate:.2g}"),
            "motion": "step" if is_step else "slow",
            "persistence": "unknown",
            **cause_of(stations, clear, *onset, self.interval, self.logs(codes), self.records),
            "reporting": episode.reporting,
            **footprint_fields(footprint_of(places, np.minimum(squares, np.sort(squares)[-min(3, len(squares))]))),
            "stations": [
                {
                    "station": one.code,
                    "longitude": one.longitude,
                    "latitude": one.latitude,
                    "offset": offset,
                    "sigma": sigma,
                }
                for one, offset, sigma in zip(stations, notice.offsets, notice.sigmas, strict=True)
            ],
        }


def counts_of(swept: Swept, names: Sequence[str]) -> dict[str, Any]:
    time, changes = format_instants(np.array(swept.time, np.int64)), dict[int, list[str]]()
    for instant, moved in zip(time, swept.moved, strict=True):
        for number in moved.tolist():
            changes.setdefault(number, []).append(instant)
    return {
        "changes": [{"station": names[number], "time": times} for number, times in changes.items()],
        "time": time,
        "changed": [len(moved) for moved in swept.moved],
        "reporting": swept.reporting,
    }


def network_for_events(inputs: Mapping[str, Any], lineage: Lineage) -> str | None:
    return (inputs["network"] or next(iter(lineage.networks), "")) if inputs["save"] else None


class LiveChanges(Stage):
    def __init__(self, inputs: Mapping[str, Any], surroundings: Surroundings) -> None:
        super().__init__(inputs, surroundings)
        self._timeline = Timeline(inputs["lateness"])
        self._sweep = Sweep(inputs["false_alarm_rate"], inputs["min_stations"])
        self._places = np.empty((0, 2))
        self._backfills: list[str] = []  # keys of events that are not over

    def step(self, content: Content, turn: Turn) -> Document | None:
        series, timeline, known = series_in(content), self._timeline, len(self._timeline.names)
        admitted = timeline.admit(series.frame, turn.arrival, is_partial=series.is_partial)
        if new := timeline.names[known:]:
            turn.effects.looked_outside = True
            self._places = np.vstack([self._places, _places_of([self.describe(series, name) for name in new])])
            self._learn_history(new, series)
        turn.effects.counts.update(wild=admitted.wild, late=self._sweep.add(admitted.frame))
        swept = Swept()
        if timeline.interval is not None and timeline.watermark is not None:
            swept = self._sweep.advance(timeline.names, self._places, timeline.interval, timeline.watermark)
        turn.effects.counts.update(dropped=self._sweep.trim())
        return self._output(swept, max(series.until or 0, timeline.front or 0), turn)

    def poll(self, turn: Turn) -> None:
        """A station table may come after the stations' data."""
        unplaced = np.flatnonzero(np.isnan(self._places[:, 0])).tolist()
        found = {number: self.surroundings.described(self._timeline.names[number]) for number in unplaced}
        if placed := {number: one for number, one in found.items() if one and one.longitude is not None}:
            self._places, turn.effects.looked_outside = self._places.copy(), True
            self._places[list(placed)] = _places_of(list(placed.values()))

    def flush(self, turn: Turn) -> Document | None:
        if (interval := self._timeline.interval) is None:
            return None
        swept = self._sweep.advance(self._timeline.names, self._places, interval, None)
        swept.notices += self._sweep.detector.finish() if self._sweep.detector else []
        return self._output(swept, self._timeline.front or 0, turn)

    def gauges(self) -> dict[str, Any]:
        timeline = self._timeline
        own = {"stations": len(timeline.names), "unplaced": int(np.isnan(self._places[:, 0]).sum())}
        return own | {
            "silent": timeline.silent(),
            "watermark": timeline.watermark and format_instant(timeline.watermark),
        }

    def state(self) -> dict[str, Any]:
        own = {"places": self._places, "backfills": self._backfills}
        return own | nested("timeline", self._timeline.state()) | nested("sweep", self._sweep.state())

    def restore(self, state: Mapping[str, Any]) -> None:
        self._places, self._backfills = state["places"], state["backfills"]
        self._timeline.restore(within("timeline", state))
        self._sweep.restore(within("sweep", state))

    def _learn_history(self, new: Sequence[str], series: Series) -> None:
        """A daily network would otherwise be blind for its first month."""
        interval, timeline = self._timeline.interval or 0, self._timeline
        if interval < _SLOW_FEED or not self.surroundings.lineage.is_stored:
            return
        first = int(series.frame.time.min())
        if self.surroundings.epochs_before(new, first):
            end = int(slot_of(first, interval)) if self._sweep.closed is None else self._sweep.closed
            history = self.surroundings.series(timeline.names, Span((end - _HISTORY) * interval, end * interval))
            if history is not None:
                self._sweep.learn(history, end, timeline.names, self._places, interval)

    def _output(self, swept: Swept, latest: int, turn: Turn) -> Document | None:
        if not swept.time and not swept.notices:
            return None
        names, interval, around = self._timeline.names, self._timeline.interval or DAY, self.surroundings
        announcer = Announcer(names, self._places, interval, around.logs, around.records)
        alerts, revisions = list[Row](), list[Row]()
        for notice in swept.notices:
            event = announcer.event(notice)
            is_stale = latest - notice.episode.detected > max(_STALE_EPOCHS * interval, _LEAST_STALE)
            if not event["final"] and (is_stale or turn.is_history):
                self._backfills = [*self._backfills, event["key"]]
            event["backfill"] = event["key"] in self._backfills
            if event["final"]:
                self._backfills = [key for key in self._backfills if key != event["key"]]
            (revisions if event["final"] else alerts).append(event)
            if network := network_for_events(self.inputs, around.lineage):
                network = self.inputs["network"] or around.locate(names[notice.episode.leader])[0] or network
                turn.effects.events.append(
                    replace(to_store(network, KIND, event, self._sweep.channels), key=event["key"])
                )
        raised = sum(not event["backfill"] for event in alerts)
        turn.effects.counts.update(alerts=raised)
        document = {"channels": self._sweep.channels, "events": alerts, "revisions": revisions}
        return Document(to_json(document | counts_of(swept, names)), is_alert=bool(raised))


def _places_of(stations: Sequence[Station]) -> Floats:
    return np.array([(one.longitude, one.latitude) for one in stations], float)
