"""The methods by which the process `network-changes` finds events: `scan`, `count` and `sequential`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from services.analysis.hmm.fitting import FitSettings
from services.analysis.live.timeline import typical_interval
from services.analysis.modes.grid import interval_of
from services.analysis.network.counting import coincidences, state_changes
from services.analysis.network.decisions import PanelDecisions
from services.analysis.network.live_detection import DetectorProgress, LiveNetworkDetector
from services.analysis.network.motions import Motion
from services.analysis.network.panel import Panel, TimeAxis
from services.core.arrays import Flags, Integers
from services.core.changes import LoneStep, NetworkEvent, ReportedSiteEffect
from services.core.errors import InvalidInput
from services.core.frame import Frame
from services.core.records import Times
from services.filters.base.context import Context
from services.filters.base.sources import (
    ByStation,
    SeriesSource,
    places_of,
)
from services.filters.modes.train import check_fit_size
from services.filters.network.event_reports import Explainer, PanelReporter, sequential_event, without_forbidden
from services.filters.network.regional_scan import NetworkScan, scan_regions

USUAL_FALSE_ALARMS = 0.05  # a year


@dataclass(frozen=True)
class StationChanges:
    """The times at which one station changed."""

    station: str
    time: Times


@dataclass(frozen=True)
class ChangeCounts:
    """How many stations changed at each time."""

    changes: Annotated[Sequence[StationChanges], "What `changed` counts."]
    time: Times
    changed: Annotated[Integers, "Stations that changed at each time."]
    reporting: Annotated[Integers, "Stations with data at each time."]


class RankedEvent(NamedTuple):
    """An event, with the rows of `ChangeCounts.time` that a chart marks for it."""

    event: NetworkEvent
    first_row: int
    last_row: int


@dataclass(frozen=True, kw_only=True)
class FoundChanges:
    """What a method has found."""

    stations: Sequence[str]
    channels: tuple[str, ...]
    interval: int
    counts: ChangeCounts
    events: list[RankedEvent]  # the strongest first
    lone_steps: Sequence[LoneStep] = ()
    site_effects: Sequence[ReportedSiteEffect] = ()


def by_scan(
    series: SeriesSource, context: Context, *, false_alarm_rate: float, min_stations: int, limit: int
) -> FoundChanges:
    """Find events with the whole series in view."""
    stations, scans = scan_regions(series, context, false_alarm_rate=false_alarm_rate, min_stations=min_stations)
    explainer = Explainer.of_series(series, series.interval(), context.records)
    scan = NetworkScan(stations, scans, explainer, context.limits.epochs)
    findings = scan.findings
    has_changed = np.zeros_like(scan.is_reporting)
    motions = [motion for motion in findings.motions if len(motion.stations) >= min_stations]
    effects = [effect for effect in findings.site_effects if len(effect.motion.stations) >= min_stations]
    for motion in motions:
        has_changed[motion.stations, [rise.start for rise in motion.station_rises()]] = True
        if motion.returned is not None:
            has_changed[motion.stations, motion.returned] = True
    for jump in findings.lone_jumps:
        has_changed[jump.station, jump.epoch] = True

    events = []
    for motion in motions[:limit]:
        events.append(RankedEvent(_scan_event(scan, motion), motion.start, motion.end))
    site_effects = []
    for effect in effects[:limit]:
        site_effects.append(ReportedSiteEffect(effect.reason, _scan_event(scan, effect.motion)))
    lone_steps = []
    with context.stage("lone steps explained", 1.0):
        for jump in findings.lone_jumps:
            lone_steps.append(scan.reporter_at(jump.station).lone_step(jump))
            context.report(len(lone_steps), len(findings.lone_jumps))
    codes = [station.code for station in stations]
    return FoundChanges(
        stations=codes,
        channels=scan.channels,
        interval=scan.axis.interval,
        counts=_counts_on(scan.axis, codes, has_changed, scan.is_reporting),
        events=events,
        lone_steps=lone_steps,
        site_effects=site_effects,
    )


def _scan_event(scan: NetworkScan, motion: Motion) -> NetworkEvent:
    reporter = scan.reporter_at(int(motion.stations[0]))
    rate = float(f"{math.exp(motion.log_rate):.2g}")
    return reporter.event(motion, score=-motion.log_rate / math.log(10), false_alarm_rate=rate)


def by_count(
    series: SeriesSource, context: Context, *, fit_settings: FitSettings, zero_fill: bool, min_stations: int, limit: int
) -> FoundChanges:
    """Find events as Granat et al. (2007) do: by counting the stations that change state on the same day."""
    panel = Panel.of(context.load(series), context.limits.epochs)
    epochs = len(panel.axis.time)
    check_fit_size(fit_settings, epochs, context.limits)
    slots = ByStation(dict(zip(panel.stations, panel.axis.slots, strict=True)))
    changes = dict(context.each_station(partial(_state_changes_of, fit_settings, zero_fill, epochs), series, slots))
    has_changed = np.zeros(panel.values.shape[:2], bool)
    for number, code in enumerate(panel.stations):
        has_changed[number, changes.get(code, [])] = True
    decisions = PanelDecisions.of(panel, context.records.step_decisions(series))
    for number, is_forbidden in decisions.forbidden.items():
        has_changed[number, is_forbidden] = False
    for number, epoch in decisions.forced:
        has_changed[number, epoch] = True

    stations = [series.described(code) for code in panel.stations]
    explainer = Explainer.of_series(series, panel.axis.interval, context.records)
    reporter = PanelReporter(stations, panel.axis.time, panel.reporting(), explainer)
    events = []
    for motion in coincidences(panel, has_changed, min_stations, limit):
        event = reporter.event(motion, score=len(motion.stations), false_alarm_rate=None)
        events.append(RankedEvent(event, motion.start, motion.start))
    counts = _counts_on(panel.axis, panel.stations, has_changed, reporter.is_reporting)
    return FoundChanges(
        stations=panel.stations, channels=panel.channels, interval=panel.axis.interval, counts=counts, events=events
    )


def by_sequence(
    series: SeriesSource, context: Context, *, false_alarm_rate: float, min_stations: int, limit: int
) -> FoundChanges:
    """Find events as a chain would have, from the epochs in order of time."""
    frames = context.load(series)
    whole = Frame.join(frames)
    interval = typical_interval([interval_of(frame) for frame in frames])
    places = places_of(series, whole.stations)
    live_detector = LiveNetworkDetector(false_alarm_rate, min_stations)
    live_detector.orderer.add(whole, np.arange(len(places)))
    progress = live_detector.advance(places, interval, None, partial(context.report, len(places), len(series.stations)))
    if not progress.time or live_detector.detector is None:
        raise InvalidInput("series: every value is missing")

    counts = counts_of(progress, whole.stations)
    explainer = Explainer.of_series(series, interval, context.records)
    updates = [update for update in (*progress.notices, *live_detector.detector.finish()) if update.episode.is_over]
    decisions = context.records.step_decisions(series)
    updates = [without_forbidden(update, whole.stations, decisions, interval) for update in updates]
    updates = [update for update in updates if len(update.episode.stations) >= min_stations]
    updates.sort(key=lambda update: update.episode.rate)
    events = []
    for update in updates[:limit]:
        row = min(int(np.searchsorted(counts.time, update.episode.onset)), len(counts.time) - 1)
        events.append(RankedEvent(sequential_event(update, whole.stations, places, explainer), row, row))
    return FoundChanges(
        stations=whole.stations, channels=live_detector.channels, interval=interval, counts=counts, events=events
    )


def counts_of(progress: DetectorProgress, names: Sequence[str]) -> ChangeCounts:
    """Return the counts of the epochs that the sequential detector has just passed."""
    times_by_number: dict[int, list[int]] = {}
    for time, moved in zip(progress.time, progress.moved, strict=True):
        for number in moved.tolist():
            times_by_number.setdefault(number, []).append(time)
    return ChangeCounts(
        changes=[StationChanges(names[number], np.array(times, np.int64)) for number, times in times_by_number.items()],
        time=np.array(progress.time, np.int64),
        changed=np.array([len(moved) for moved in progress.moved], np.int64),
        reporting=np.array(progress.reporting, np.int64),
    )


def _state_changes_of(
    fit_settings: FitSettings, zero_fill: bool, epochs: int, frame: Frame, slots: Integers
) -> tuple[str, Integers]:
    channels = frame.filled_channels()
    values = np.full((epochs, len(channels)), np.nan)
    values[slots] = frame.with_channels(channels).values
    return frame.station, state_changes(values, fit_settings, zero_fill=zero_fill)


def _counts_on(axis: TimeAxis, codes: Sequence[str], has_changed: Flags, is_reporting: Flags) -> ChangeCounts:
    return ChangeCounts(
        changes=[StationChanges(code, axis.time[row]) for code, row in zip(codes, has_changed, strict=True)],
        time=axis.time,
        changed=has_changed.sum(axis=0),
        reporting=is_reporting.sum(axis=0),
    )
