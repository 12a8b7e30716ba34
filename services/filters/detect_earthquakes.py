"""Find earthquakes in high-rate series, as they would be found live."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import marshmallow as ma
import numpy as np

from schemas.base import Choice, Count, NetworkId, Seconds, about
from schemas.earthquakes import DetectionsResult, LawSchema, NearbySchema, match_document
from schemas.encoding import from_json, to_json
from schemas.fields import microseconds
from schemas.inputs import Inputs, SeriesInputs, TimedInputs
from services import frames
from services.analysis.backlog import Backlog
from services.analysis.quakes.detection import Detector, Settings
from services.analysis.quakes.laws import LAWS, USUAL_LAW
from services.analysis.quakes.matching import DETECTIONS
from services.analysis.quakes.rehearsal import rehearse
from services.analysis.quakes.threshold import exceedances
from services.analysis.quakes.tracker import TRAIL
from services.analysis.turnstile import Turnstile
from services.domain import Event, Frame
from services.errors import InvalidInput
from services.filters.context import Context
from services.filters.contract import Filter, Outcome, Sightings, settings_of
from services.filters.excerpts import Nearby, Neighbourhood, span_before
from services.filters.live_changes import network_for_events
from services.filters.products import LAYER_FORMATS, Row, places_of, point_of
from services.filters.quake_report import Teller, check_fit, warnings_of
from services.filters.stages import SERIES_KINDS, Streaming, Surroundings, Turn
from services.filters.timed_stage import TurnstileStage
from services.formats.exchange.layers import Layer
from services.messages import Document, Series
from services.times import SECOND, Span, parse_instant

_METHODS: dict[str, dict[str, Any]] = {
    "waves": {"law": USUAL_LAW, "min_stations": 3, "false_alarm_rate": 1.0},
    "threshold": {"window": 5.0, "threshold": 0.1},
}
_KINDS = dict(zip(_METHODS, DETECTIONS, strict=True))
_SLACK = {"waves": 30 * SECOND, "threshold": 0}  # by which one event may differ from run to run
_NEEDS = "detection needs"


class _Detection(NearbySchema, LawSchema, Inputs):
    preset = Choice("default", "paper", load_default="default", metadata=about("`paper` is the method `threshold`."))
    method = Choice(*_METHODS, metadata=about("`threshold` makes an event of each station and window that passes it."))
    min_stations = Count(3, 100, metadata=about("The fewest that must shake: 3."))
    false_alarm_rate = ma.fields.Float(
        validate=ma.validate.Range(1e-12, 1e6), metadata=about("Alerts a year from stations that err apart: 1.")
    )
    window = Seconds("For `threshold`: of the tumbling windows; 5.")
    threshold = ma.fields.Float(validate=ma.validate.Range(0), metadata=about("For `threshold`: the 3-D range; 0.1."))

    @ma.post_load
    def _apply_preset(self, given: dict[str, Any], **_: Any) -> dict[str, Any]:
        is_paper = given["preset"] == "paper" or given.keys() & _METHODS["threshold"].keys()
        method = given.get("method", "threshold" if is_paper else "waves")
        for other in _METHODS.keys() - {method}:
            for name in given.keys() & _METHODS[other].keys():
                raise ma.ValidationError(f"is for the method `{other}`, and this is `{method}`", name)
        return {"method": method} | _METHODS[method] | given


class DetectInputs(_Detection, SeriesInputs):
    limit = Count(1, 100_000, load_default=10_000, metadata=about("The most events; the earliest are given."))
    save = ma.fields.Boolean(load_default=False, metadata=about("Store the events with their series. Needs `write`."))


class LiveDetectInputs(_Detection, TimedInputs):
    save = ma.fields.Boolean(load_default=True, metadata=about("Store the events in /collections/events."))
    network = NetworkId(load_default=None, metadata=about("To store them in; by default the first station's."))


def _detector(inputs: Mapping[str, Any], turnstile: Turnstile, interval: int, quantity: str) -> Detector | None:
    if inputs["method"] != "waves":
        return None
    settings = Settings(LAWS[inputs["law"]], inputs["min_stations"], inputs["false_alarm_rate"])
    return Detector(settings, turnstile, interval, of_velocity=quantity == "velocity")


def _by_threshold(
    inputs: Mapping[str, Any], turnstile: Turnstile, teller: Teller, watermark: int | None
) -> Iterator[Row]:
    return map(
        teller.exceedance, exceedances(turnstile, microseconds(inputs["window"]), inputs["threshold"], watermark)
    )


def _as_event(inputs: Mapping[str, Any], network: str, row: Row) -> Event:
    properties = from_json(to_json(row))
    time, end = parse_instant(row["origin_time"]), parse_instant(properties.pop("end"))
    place = properties.pop("longitude"), properties.pop("latitude")
    return Event(network, _KINDS[inputs["method"]], row["key"], time, end if end > time else None, *place, properties)


def _with_series(event: Event, near: Neighbourhood, before: int) -> Event:
    span, kept, excerpt = Span(event.time - before, parse_instant(event.properties["as_of"])), list[Row](), None
    if event.longitude is not None and event.latitude is not None:
        kept, excerpt = near.excerpt(event.longitude, event.latitude, span)
    support = len(event.properties["stations"]) * len(event.properties["history"])
    return replace(event, properties={**event.properties, "kept": kept, "support": support}, excerpt=excerpt)


def _feature(number: int, row: Row, encoding: str) -> Row:
    own = {name: value for name, value in row.items() if name not in ("longitude", "latitude")}
    if encoding in ("csv", "kml"):
        own = {name: value for name, value in own.items() if name not in ("history", "footprint")}
        own |= {"stations": len(row["stations"]), "earthquake": row["earthquake"] and row["earthquake"]["id"]}
    return {
        "type": "Feature",
        "id": row["key"] if encoding == "quakeml" else number,
        "geometry": point_of(row),
        "properties": own,
    }


def _run(inputs: Mapping[str, Any], context: Context) -> Outcome:
    source, turnstile, warnings = inputs["series"], Turnstile(), []
    if inputs["save"] and source.provenance.network is None:
        raise InvalidInput("save: these series belong to no network; store them first")
    whole, interval = Frame.join(context.whole(source)), source.interval()
    teller = Teller(whole.stations, places_of(source, whole.stations))
    turnstile.add(whole, np.arange(len(whole.stations)))
    if detector := _detector(inputs, turnstile, interval, whole.quantity):
        check_fit(whole, interval, _NEEDS)
        warnings += warnings_of(teller.places, whole.stations)
        if (placed := int((~np.isnan(teller.places[:, 0])).sum())) < inputs["min_stations"]:
            raise InvalidInput(f"series: an earthquake takes {inputs['min_stations']} stations, and there are {placed}")
        reports = detector.advance(teller.places, None, context.pacer(whole))
        found: Iterator[Row] = (teller.event(report) for report in reports if report.is_final)
    elif microseconds(inputs["window"]) <= interval:
        raise InvalidInput(f"window: must hold two epochs, and these come every {interval / SECOND:g} s")
    else:
        found = _by_threshold(inputs, turnstile, teller, None)
    rows = sorted(islice(found, inputs["limit"] + 1), key=lambda row: (parse_instant(row["detected_at"]), row["key"]))
    warnings += [f"there are more than {inputs['limit']} events; raise `limit`"] * (len(rows) > inputs["limit"])
    rows, before = rows[: inputs["limit"]], span_before(inputs, interval)
    events, sightings = [_as_event(inputs, source.provenance.network or "", row) for row in rows], None
    if inputs["save"]:
        near = Nearby(
            context.records.series_of(source.provenance.network) or source,
            inputs["nearest"],
            1000 * inputs["radius_km"],
        )
        sightings = Sightings([_with_series(event, near, before) for event in events], _SLACK[inputs["method"]])
    rows = [
        row | {"earthquake": match_document(context.records.match(event))}
        for row, event in zip(rows, events, strict=True)
    ]
    return Outcome(
        settings_of(inputs) | {"before": before / SECOND},
        parts={"events": rows, "saved": []},
        warnings=warnings,
        layer=Layer("Earthquakes", [_feature(number, row, context.format) for number, row in enumerate(rows, 1)]),
        sightings=sightings,
    )


class _LiveDetect(TurnstileStage[Detector | None]):
    def __init__(self, inputs: Mapping[str, Any], surroundings: Surroundings) -> None:
        super().__init__(inputs, surroundings)
        self.parts["raw"] = self._raw = Backlog()  # of series that no network holds
        if inputs["method"] == "waves":
            rehearse()

    def engine_for(self, interval: int, quantity: str) -> Detector | None:
        return _detector(self.inputs, self.turnstile, interval, quantity)

    def take(self, frame: Frame) -> Frame:
        if self.inputs["save"] and not self.surroundings.lineage.is_stored and len(frame):
            self._raw.add(frame)
            length = TRAIL * max(self.interval, SECOND) + span_before(self.inputs, self.interval)
            if (front := self.timeline.front) and self._raw.counts.total() > 1.2 * len(self.places) * length / (
                self.interval or SECOND
            ):
                self._raw.take(lambda whole: whole.time < min(front, self.turnstile.passed or front) - length)
                self._raw.trim()
        return frame

    def check(self, frame: Frame) -> None:
        if self.inputs["method"] == "waves":
            check_fit(frame, self.interval, _NEEDS)

    def output(self, watermark: int | None, series: Series | None, turn: Turn) -> Document | None:
        teller = Teller(self.timeline.names, self.places)
        if self.engine:
            reports = list(self.engine.advance(self.places, watermark))
            latest = {(report.detected, report.leader): report for report in reports}.values()
            found = [(teller.event(one), one.is_first) for one in reports if one.is_first or one in latest]
        else:
            found = [(row, True) for row in _by_threshold(self.inputs, self.turnstile, teller, watermark)]
        alerts = 0
        for row, is_first in found:
            row["backfill"] = self.is_backfill(row, is_first, series, turn)
            alerts += is_first and not row["backfill"]
            event = _as_event(self.inputs, "", row)
            if network := network_for_events(self.inputs, self.surroundings.lineage):
                first = self.surroundings.locate(row["key"].partition(" ")[2])[0]
                near = Neighbourhood(
                    teller.names, self.places, self.inputs["nearest"], 1000 * self.inputs["radius_km"], self._read
                )
                event = replace(event, network=self.inputs["network"] or first or network)
                turn.effects.events.append(_with_series(event, near, span_before(self.inputs, self.interval)))
            row["earthquake"] = match_document(self.surroundings.records.match(event))
        turn.effects.counts.update(alerts=alerts)
        return Document(to_json({"events": [row for row, _ in found]}), is_alert=bool(alerts)) if found else None

    def _read(self, names: Sequence[str], span: Span) -> list[Frame]:
        if self.surroundings.lineage.is_stored:
            whole = self.surroundings.series(names, span, sigmas=True)
        elif (whole := self._raw.whole()) is not None:
            whole = frames.of_stations(whole, np.isin(whole.stations, names))
            whole = frames.where(whole, span.holds(whole.time))
        return list(whole.by_station()) if whole else []


DETECT_EARTHQUAKES = Filter(
    id="detect-earthquakes",
    title="Detect earthquakes",
    description="In high-rate series: each one's first alert, hypocentre, magnitude, extent and static offsets.",
    inputs=DetectInputs,
    result=DetectionsResult,
    gives=None,
    run=_run,
    example={"series": {"network": "demo-quake"}},
    formats=(*LAYER_FORMATS, "quakeml"),
    streaming=Streaming(LiveDetectInputs, SERIES_KINDS, "detections", _LiveDetect, stores_in=network_for_events),
)
