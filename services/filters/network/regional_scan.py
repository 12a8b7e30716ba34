"""Scanning a network for motions, a region at a time. `network-changes` and `common-mode` share this.

Each region is a task that reads its own stations, so no process holds the epochs of more than one region.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from services.analysis.network.cleaning import level_station
from services.analysis.network.decisions import PanelDecisions
from services.analysis.network.detection import Findings, detect
from services.analysis.network.merging import Renumbering, merge_findings
from services.analysis.network.motions import Motion
from services.analysis.network.panel import Panel, TimeAxis
from services.analysis.network.regions import Region, regions_of
from services.core.arrays import Flags, Integers
from services.core.errors import TooLarge
from services.core.frame import Frame, ordered_channels
from services.core.network import Station, StepDecision, coordinates_of
from services.filters.base.context import Context, check_epochs
from services.filters.base.sources import Loader, SeriesSource
from services.filters.network.event_reports import Explainer, PanelReporter

_FLAGS_IN_AN_EPOCH = 24  # that take as much memory as its three values
_MOST_ASKED_OF_A_PART = 32  # stations of an event, in one of several regions; the others may have the rest

# The shares of the progress. Each is of what the stages before it have left.
_SHARE_OF_CHECKING = 0.1
_SHARE_OF_SCANNING = 0.9


@dataclass(frozen=True, eq=False)
class RegionScan:
    """What was found in one region. Its stations, epochs and channels are numbered within the region."""

    region: Region
    codes: Sequence[str]
    channels: Sequence[str]
    time: Integers  # (T,)
    interval: int
    is_reporting: Flags  # (S, T)
    findings: Findings


@dataclass(frozen=True, kw_only=True)
class _RegionTask:
    """All that the scan of one region needs. It travels to another process, and is called there."""

    region: Region
    stations: Sequence[Station]
    loaders: Sequence[Loader[Frame]]
    decisions: Mapping[str, Sequence[StepDecision]]
    explainer: Explainer
    regions_in_group: int  # among which the false alarms are divided
    false_alarm_rate: float
    min_stations: int
    most_epochs: int

    def __call__(self, report: Callable[[float], None]) -> RegionScan:
        panel = Panel.of([level_station(load()) for load in self.loaders], self.most_epochs)
        explainer = replace(self.explainer, interval=panel.axis.interval)
        reporter = PanelReporter(self.stations, panel.axis.time, panel.reporting(), explainer)
        findings = detect(
            panel,
            coordinates_of(self.stations),
            false_alarms=self.false_alarm_rate / self.regions_in_group,
            fewest_stations=self._fewest_stations,
            decisions=PanelDecisions.of(panel, self.decisions),
            is_earthquake=lambda motion: reporter.explanation(motion).cause == "earthquake",
            report=report,
        )
        report(1.0)
        findings = replace(
            findings,
            motions=[self._rated_for_group(motion) for motion in findings.motions],
            site_effects=[
                replace(effect, motion=self._rated_for_group(effect.motion)) for effect in findings.site_effects
            ],
        )
        axis = panel.axis
        return RegionScan(
            self.region, panel.stations, panel.channels, axis.time, axis.interval, reporter.is_reporting, findings
        )

    @property
    def _fewest_stations(self) -> int:
        return self.min_stations if self.regions_in_group == 1 else min(self.min_stations, _MOST_ASKED_OF_A_PART)

    def _rated_for_group(self, motion: Motion) -> Motion:
        return replace(motion, log_rate=motion.log_rate + math.log(self.regions_in_group))


def scan_regions(
    series: SeriesSource, context: Context, *, false_alarm_rate: float, min_stations: int
) -> tuple[list[Station], list[RegionScan]]:
    """Return the stations that can be used, by whose order the regions name them, and the scan of each region."""
    with context.stage("stations checked", _SHARE_OF_CHECKING):
        epochs = dict(context.each_station_keeping(_count_epochs, lambda counted: counted, series))
    stations = [series.described(code) for code in epochs]
    regions = regions_of(coordinates_of(stations))
    regions_by_group = Counter(region.group for region in regions)
    decisions = context.records.step_decisions(series)
    explainer = Explainer.of_series(series, series.interval(), context.records)

    def task_of(region: Region) -> _RegionTask:
        members = [stations[number] for number in region.stations.tolist()]
        codes = [station.code for station in members]
        check_epochs(sum(epochs[code] for code in codes), context.limits.epochs)
        return _RegionTask(
            region=region,
            stations=members,
            loaders=[series.loader(code) for code in codes],
            decisions={code: decisions[code] for code in codes},
            explainer=replace(explainer, logs={code: explainer.logs[code] for code in codes}),
            regions_in_group=regions_by_group[region.group],
            false_alarm_rate=false_alarm_rate,
            min_stations=min_stations,
            most_epochs=context.limits.epochs,
        )

    tasks = [task_of(region) for region in regions]
    with context.stage("stations", _SHARE_OF_SCANNING):
        return stations, context.work.each_call(tasks, [len(region.own) for region in regions])


def _count_epochs(frame: Frame) -> tuple[str, int]:
    """Return a station's code and the count of its epochs, or raise if a scan cannot use it."""
    return frame.station, len(level_station(frame))


class NetworkScan:
    """The findings of all regions together, on one axis of time, with a reporter for each station."""

    def __init__(
        self, stations: Sequence[Station], scans: Sequence[RegionScan], explainer: Explainer, most_epochs: int
    ) -> None:
        self.channels = ordered_channels(*(scan.channels for scan in scans))
        self.axis = _common_axis(scans, len(stations), most_epochs)
        self.is_reporting = np.zeros((len(stations), len(self.axis.time)), bool)
        renumbered = []
        for scan, slots in zip(scans, self.axis.slots, strict=True):
            self.is_reporting[np.ix_(scan.region.stations, slots)] |= scan.is_reporting
            columns = [self.channels.index(name) for name in scan.channels]
            renumbering = Renumbering(scan.region.stations, slots, columns, len(self.channels))
            renumbered.append(renumbering.findings(scan.findings))
        self.findings = merge_findings([scan.region for scan in scans], renumbered, coordinates_of(stations))

        groups = np.zeros(len(stations), np.int64)
        for scan in scans:
            groups[scan.region.own] = scan.region.group
        self._reporters: dict[int, PanelReporter] = {}
        for scan, slots in zip(scans, self.axis.slots, strict=True):
            # Another group may stamp its days at another hour.
            time = self.axis.time.copy()
            time[slots] = scan.time
            own_explainer = replace(explainer, interval=scan.interval)
            reporter = PanelReporter(stations, time, self.is_reporting, own_explainer, groups == scan.region.group)
            self._reporters |= dict.fromkeys(scan.region.own.tolist(), reporter)

    def reporter_at(self, station: int) -> PanelReporter:
        """Return the reporter for what a station has done, or has led."""
        return self._reporters[station]


def _common_axis(scans: Sequence[RegionScan], stations: int, most_epochs: int) -> TimeAxis:
    """Return an axis for all regions, with the slots of each region's epochs."""
    if len(scans) == 1:
        return TimeAxis(scans[0].time, scans[0].interval, [np.arange(len(scans[0].time))])
    frames = [Frame.of_station("", scan.time, np.zeros((len(scan.time), 1)), ["none"]) for scan in scans]
    most_flags = _FLAGS_IN_AN_EPOCH * most_epochs
    axis = TimeAxis.of(frames, most_flags)
    if stations * len(axis.time) > most_flags:
        raise TooLarge(
            f"series: side by side, with their gaps, the stations have {stations * len(axis.time):,} epochs, and a "
            f"scan can take {_FLAGS_IN_AN_EPOCH} times GROUNDSTATE_MAX_JOB_EPOCHS; select fewer stations or a shorter "
            "period"
        )
    return axis
