"""The filter `detect-earthquakes`: find, locate and size earthquakes in high-rate series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Annotated, Any, Literal

import numpy as np

from schemas.base import Count, NetworkId, Number, Seconds
from schemas.earthquakes import match_document
from schemas.encoding import as_plain_json
from schemas.settings import BATCH_ONLY, FILLED_IN, LIVE_ONLY, InvalidSetting
from services.analysis.faults.following import FaultFollower, FaultReport
from services.analysis.live.backlog import Backlog
from services.analysis.quakes.detection import EarthquakeDetector
from services.analysis.quakes.laws import LAWS, USUAL_LAW
from services.analysis.quakes.matching import DETECTION_KINDS
from services.analysis.quakes.reports import EarthquakeReport
from services.analysis.quakes.settings import DetectorSettings
from services.analysis.quakes.threshold import exceedances
from services.analysis.quakes.tracker import TRAIL_TICKS
from services.core import rearrange
from services.core.detections import EarthquakeDetection
from services.core.errors import InvalidInput
from services.core.events import Event, FoundEvents
from services.core.frame import Frame
from services.core.messages import Series
from services.core.records import INLINE, Document, document_of
from services.core.times import SECOND, Span, microseconds
from services.filters.base.batch import as_one_message
from services.filters.base.context import Context
from services.filters.base.contract import LAYER_FORMATS, Filter
from services.filters.base.derivations import comparable_settings
from services.filters.base.event_time import OrderedStepper, TimedSettings, network_of_event, target_of_events
from services.filters.base.layers import point_feature, without
from services.filters.base.outcome import NOTHING, Outcome, Writes
from services.filters.base.scans import begin_scan, with_warnings
from services.filters.base.sources import SeriesSource
from services.filters.base.stepper import Target
from services.filters.quakes.detection_reports import DetectionReporter, LawName, check_network, check_series
from services.filters.quakes.excerpts import ExcerptSettings, NearestStations
from services.formats.exchange.layers import Layer
from services.store.streams.topics import Lineage

_DEFAULTS_OF_METHOD: dict[str, dict[str, Any]] = {
    "waves": {"law": USUAL_LAW, "min_stations": 3, "false_alarm_rate": 1.0},
    "threshold": {"window": 5.0, "threshold": 0.1},
}
_KIND_OF_METHOD = dict(zip(("waves", "threshold"), DETECTION_KINDS, strict=True))
_SLACK_OF_METHOD = {"waves": 30 * SECOND, "threshold": 0}  # by which one event's time may differ from run to run
_WAVES_COLUMNS = ("key", "detected_at", "origin_time", "origin_time_sigma", "end")  # the first, in a table
_THRESHOLD_COLUMNS = ("key", "detected_at", "origin_time", "end", "as_of")
_SURPLUS = 1.2  # times the raw epochs that are needed, before the old ones are dropped


@dataclass(frozen=True, kw_only=True)
class DetectSettings(ExcerptSettings, TimedSettings):
    """Which method detects, how strict it is, and what is stored."""

    law: LawName
    preset: Annotated[Literal["default", "paper"], "`paper` chooses the method `threshold`."] = "default"
    method: Annotated[
        Literal["waves", "threshold"],
        FILLED_IN,
        "`waves` is the default. `threshold` makes an event whenever one station's range in a window passes the "
        "threshold.",
    ]
    min_stations: Annotated[int, Count(3, 100), FILLED_IN, "The fewest stations that must shake. The default is 3."]
    false_alarm_rate: Annotated[
        float,
        Number(1e-12, 1e6),
        FILLED_IN,
        "The most alerts a year from stations whose errors coincide by chance. The default is 1.",
    ]
    window: Annotated[
        float,
        Seconds(),
        FILLED_IN,
        "For `threshold`: the length of the windows, which do not overlap. The default is 5.",
    ]
    threshold: Annotated[
        float, Number(0), FILLED_IN, "For `threshold`: the 3-D range that makes an event. The default is 0.1 m."
    ]
    limit: Annotated[int, Count(1, 100_000), BATCH_ONLY, "The most events that are given. The earliest are kept."] = (
        10_000
    )
    save: Annotated[bool, "Store the events with their series. This needs the role `write`."] = False
    network: Annotated[
        str | None,
        NetworkId(),
        LIVE_ONLY,
        "The network that the events are stored in. The default is that of the first station that shook.",
    ] = None

    @classmethod
    def fill_in(cls, given: dict[str, Any]) -> dict[str, Any]:
        is_paper = given["preset"] == "paper" or any(name in given for name in _DEFAULTS_OF_METHOD["threshold"])
        method = given.get("method", "threshold" if is_paper else "waves")
        other = _other_method(method)
        for name in _DEFAULTS_OF_METHOD[other]:
            if name in given:
                raise InvalidSetting(name, f"is for the method `{other}`, and this is `{method}`")
        return {"method": method} | _DEFAULTS_OF_METHOD[method] | _DEFAULTS_OF_METHOD[other] | given

    def unused(self) -> set[str]:
        return set(_DEFAULTS_OF_METHOD[_other_method(self.method)])


@dataclass(frozen=True, kw_only=True)
class LiveDetectSettings(DetectSettings):
    """The same in a chain, which stores what it finds unless it is told not to."""

    save: Annotated[bool, "Store the events in /collections/events."] = True


def _other_method(method: str) -> str:
    return "threshold" if method == "waves" else "waves"


@dataclass(frozen=True)
class MatchedDetection:
    """A detection, with the catalogue's entry for it."""

    detection: Annotated[EarthquakeDetection, INLINE]
    earthquake: Annotated[Document | None, "The catalogue's entry, if it has one."]


@dataclass(frozen=True)
class DetectionsResult:
    """The earthquakes that were found."""

    events: Annotated[Sequence[MatchedDetection], "In order of time."]


def _event_of(detection: EarthquakeDetection, method: str, network: str) -> Event:
    """Return a detection in the form that the store keeps."""
    origin = detection.origin
    properties = without(document_of(detection), "end", "longitude", "latitude")
    return Event(
        network,
        _KIND_OF_METHOD[method],
        detection.key,
        time=int(origin.time),
        end=int(detection.end) if detection.end > origin.time else None,
        longitude=origin.longitude,
        latitude=origin.latitude,
        properties=as_plain_json(properties),
    )


def _with_series(event: Event, detection: EarthquakeDetection, nearest: NearestStations, before: int) -> Event:
    """Add the series of the nearest stations to an event."""
    sizing = detection.sizing
    properties = {**event.properties, "kept": [], "support": len(sizing.picks) * len(sizing.history)}
    if event.longitude is None or event.latitude is None:
        return replace(event, properties=properties)
    kept, excerpt = nearest.excerpt(event.longitude, event.latitude, Span(event.time - before, sizing.as_of))
    properties["kept"] = [document_of(station) for station in kept]
    return replace(event, properties=properties, excerpt=excerpt)


class DetectStepper(OrderedStepper[DetectSettings, EarthquakeDetector | None]):
    """Alerts when an earthquake begins, and then updates it until it is over. The method `threshold` has no engine."""

    gives = "detections"
    live_settings = LiveDetectSettings

    def __init__(self, settings: DetectSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._raw = Backlog()  # the recent epochs of series that no network holds, to be kept with an event
        self.parts["raw"] = self._raw
        self._faults = FaultFollower()
        self.parts["faults"] = self._faults

    def make_engine(self, interval: int, quantity: str) -> EarthquakeDetector | None:
        settings = self.settings
        if settings.method != "waves":
            return None
        options = DetectorSettings(LAWS[settings.law], settings.min_stations, settings.false_alarm_rate)
        return EarthquakeDetector(options, self.orderer, interval, of_velocity=quantity == "velocity")

    def check(self, frame: Frame) -> None:
        if self.settings.method == "waves":
            check_series(frame, self.interval, "detection")

    def wanted(self, frame: Frame) -> Frame:
        if self.settings.save and not self.context.lineage.is_stored and len(frame):
            self._keep_raw(frame)
        return frame

    def advance(self, watermark: int | None, series: Series | None) -> Outcome[DetectionsResult]:
        matched = []
        stored = []
        alerts = 0
        for detection, is_first in self._updates(watermark):
            is_final = detection.sizing.final
            is_old = self.is_backfill(detection.key, detection.detected_at, series, is_new=is_first, is_final=is_final)
            if is_first and not is_old:
                alerts += 1
            detection = replace(detection, backfill=is_old)
            event = _event_of(detection, self.settings.method, network="")
            with self.context.for_output_only():
                if self.settings.save:
                    stored.append(self._to_store(event, detection))
                matched.append(MatchedDetection(detection, match_document(self.context.records.match(event))))
        self.context.count(alerts=alerts)
        if not matched:
            return NOTHING
        events = FoundEvents(stored, _SLACK_OF_METHOD[self.settings.method]) if stored else None
        return Outcome(result=DetectionsResult(matched), is_alert=alerts > 0, writes=Writes(events=events))

    def final_detections(self) -> Iterator[EarthquakeDetection]:
        """Go through all epochs that wait, and give each earthquake once, when it is over."""
        if self.engine is None:
            return self._exceedances(None)
        reporter = DetectionReporter(self.names, self.places)
        reports = self._with_faults(self.engine.advance(self.places, None, self.progress_reporter()))
        return (reporter.detection(report, fault) for report, fault in reports if report.is_final)

    @classmethod
    def target(cls, settings: DetectSettings, lineage: Lineage) -> Target | None:
        return target_of_events(settings.network, lineage) if settings.save else None

    def _updates(self, watermark: int | None) -> list[tuple[EarthquakeDetection, bool]]:
        """Return each earthquake's first alert and its latest update, each with whether it is the first."""
        if self.engine is None:
            return [(detection, True) for detection in self._exceedances(watermark)]
        reporter = DetectionReporter(self.names, self.places)
        reports = list(self._with_faults(self.engine.advance(self.places, watermark)))
        latest = {(report.detected, report.leader): report for report, _ in reports}
        return [
            (reporter.detection(report, fault), report.is_first)
            for report, fault in reports
            if report.is_first or report is latest[report.detected, report.leader]
        ]

    def _with_faults(self, reports: Iterator[EarthquakeReport]) -> Iterator[tuple[EarthquakeReport, FaultReport]]:
        """Add what is known of the slip to each report, before the detector goes on to the next tick."""
        for report in reports:
            yield report, self._faults.follow(report, self.places)

    def _exceedances(self, watermark: int | None) -> Iterator[EarthquakeDetection]:
        found = exceedances(self.orderer, microseconds(self.settings.window), self.settings.threshold, watermark)
        return map(DetectionReporter(self.names, self.places).exceedance, found)

    def _to_store(self, event: Event, detection: EarthquakeDetection) -> Event:
        network = network_of_event(self.settings.network, self.context.lineage, detection.first_station)
        nearest = NearestStations(self.names, self.places, self.settings, self._read_raw)
        return _with_series(
            replace(event, network=network), detection, nearest, self.settings.length_before(self.interval)
        )

    def _keep_raw(self, frame: Frame) -> None:
        self._raw.add(frame)
        length = TRAIL_TICKS * max(self.interval, SECOND) + self.settings.length_before(self.interval)
        needed = len(self.places) * length / (self.interval or SECOND)
        passed = self.orderer.passed
        if passed and self._raw.counts.total() > _SURPLUS * needed:
            self._raw.take(lambda whole: whole.time < passed - length)
        self._raw.trim()

    def _read_raw(self, names: Sequence[str], span: Span) -> list[Frame]:
        if self.context.lineage.is_stored:
            frame = self.context.stations.series(names, span, sigmas=True)
        else:
            frame = self._raw.whole()
            if frame is not None:
                frame = rearrange.of_stations(frame, np.isin(frame.stations, names))
                frame = rearrange.where(frame, span.holds(frame.time))
        return list(frame.by_station()) if frame else []


def _detect(series: SeriesSource, settings: DetectSettings, context: Context) -> list[EarthquakeDetection]:
    interval = series.interval()
    stepper = DetectStepper(settings, context)
    stepper.load(as_one_message(context.load(series), series), interval)
    if settings.method == "waves":
        check_network(stepper.names, stepper.places, interval, context)
        placed = int((~np.isnan(stepper.places[:, 0])).sum())
        if placed < settings.min_stations:
            raise InvalidInput(f"series: an earthquake takes {settings.min_stations} stations, and there are {placed}")
    elif microseconds(settings.window) <= interval:
        raise InvalidInput(f"window: must hold two epochs, and these come every {interval / SECOND:g} s")

    detections = list(islice(stepper.final_detections(), settings.limit + 1))
    detections.sort(key=lambda detection: (detection.detected_at, detection.key))
    if len(detections) > settings.limit:
        context.warn(f"there are more than {settings.limit} events; raise `limit`")
    return detections[: settings.limit]


def _feature(number: int, matched: MatchedDetection, encoding: str) -> Document:
    detection = matched.detection
    properties = without(document_of(matched), "longitude", "latitude")
    if encoding in ("csv", "kml"):  # a cell holds one plain value
        properties = without(properties, "history", "footprint", "mechanism")
        properties["stations"] = len(detection.sizing.picks)
        properties["earthquake"] = matched.earthquake["id"] if matched.earthquake else None
    feature_id = detection.key if encoding == "quakeml" else number
    first_columns = _WAVES_COLUMNS if detection.extent else _THRESHOLD_COLUMNS
    times = {name: properties[name] for name in first_columns}
    return point_feature(feature_id, detection.origin.longitude, detection.origin.latitude, times | properties)


def run(series: SeriesSource, settings: DetectSettings, context: Context) -> Outcome[DetectionsResult]:
    network = series.provenance.network or ""
    if settings.save and not network:
        raise InvalidInput("save: these series belong to no network; store them first")
    is_recorded = settings.save and settings.method == "waves"
    scan = begin_scan(DETECT_EARTHQUAKES.id, series, context) if is_recorded else None
    detections = _detect(series, settings, context)
    events = [_event_of(detection, settings.method, network) for detection in detections]
    before = settings.length_before(series.interval())

    writes = Writes()
    if settings.save:
        # The raw series are kept, whatever was selected or derived.
        nearest = NearestStations.of(context.records.series_of(network) or series, settings)
        stored = [_with_series(event, found, nearest, before) for event, found in zip(events, detections, strict=True)]
        found_with = comparable_settings(settings) | series.provenance.settings()
        if scan:
            scan = with_warnings(scan, context)
        writes = Writes(events=FoundEvents(stored, _SLACK_OF_METHOD[settings.method], found_with, scan))

    matched = [
        MatchedDetection(detection, match_document(context.records.match(event)))
        for detection, event in zip(detections, events, strict=True)
    ]
    features = [_feature(number, entry, context.format) for number, entry in enumerate(matched, 1)]
    return Outcome(
        result=DetectionsResult(matched),
        settings=replace(settings, before=before / SECOND),
        layer=Layer("Earthquakes", features),
        writes=writes,
    )


DETECT_EARTHQUAKES = Filter(
    id="detect-earthquakes",
    title="Detect earthquakes",
    description="In high-rate series: each one's first alert, hypocentre, magnitude, mechanism and static offsets.",
    example={"series": {"network": "demo-quake"}},
    settings=DetectSettings,
    run=run,
    stepper=DetectStepper,
    result=DetectionsResult,
    formats=(*LAYER_FORMATS, "quakeml"),
    stores="events",
)
