"""The filter `network-changes`: find what happened to several stations at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal

from schemas.base import Count, NetworkId, Number
from schemas.encoding import as_plain_json
from schemas.settings import FILLED_IN, InvalidSetting, Settings
from services.analysis.hmm.em import MOST_STATES
from services.analysis.hmm.fitting import PAPER_SETTINGS
from services.analysis.network.live_detection import DetectorProgress, LiveNetworkDetector, slot_start
from services.analysis.network.sequential import EpisodeUpdate
from services.core.changes import LoneStep, NetworkEvent, ReportedSiteEffect
from services.core.errors import InvalidInput, first_few
from services.core.events import FoundEvents
from services.core.messages import Series
from services.core.records import INLINE, document_of
from services.core.scans import Scan
from services.core.times import DAY, Span, format_instant
from services.filters.base.context import Context
from services.filters.base.contract import FIGURE_FORMATS, Filter
from services.filters.base.derivations import comparable_settings
from services.filters.base.event_time import PlacedStepper, TimedSettings, network_of_event, target_of_events
from services.filters.base.figures import at_size
from services.filters.base.layers import without
from services.filters.base.outcome import NOTHING, Outcome, Writes
from services.filters.base.scans import begin_scan, with_warnings
from services.filters.base.sources import Provenance, SeriesSource
from services.filters.base.stepper import Target
from services.filters.network.change_methods import (
    USUAL_FALSE_ALARMS,
    ChangeCounts,
    FoundChanges,
    by_count,
    by_scan,
    by_sequence,
    counts_of,
)
from services.filters.network.event_reports import Explainer, layer_of, sequential_event, to_store, without_forbidden
from services.formats.exchange.encodings import PICTURE_ENCODINGS
from services.formats.figures.count_chart import CountChart, Mark
from services.store.streams.topics import Lineage

_KIND = "network-change"
_PAPER_KIND = "coincident-changes"
_SLACK_EPOCHS = 2  # by which one event's time may differ from run to run
_PICTURE_WIDTH = 1000
_PICTURE_HEIGHT = 480
_SLOW_FEED = DAY // 24  # at this interval or a longer one, a chain first learns the noise from stored epochs
_HISTORY_EPOCHS = 400

_SCAN_DEFAULTS: dict[str, Any] = {"false_alarm_rate": USUAL_FALSE_ALARMS}
_COUNT_DEFAULTS: dict[str, Any] = {"states": 6, "zero_fill": True, "tries": PAPER_SETTINGS.tries, "seed": 0}

_MinStations = Annotated[int, Count(2, 100_000), "The fewest stations that make an event."]


@dataclass(frozen=True, kw_only=True)
class NetworkChangesSettings(Settings):
    """Which method looks for events, and how strict it is."""

    preset: Annotated[
        Literal["default", "paper"], "`paper` counts the stations whose six-state models change state on the same day."
    ] = "default"
    method: Annotated[
        Literal["scan", "sequential", "count"],
        FILLED_IN,
        "`scan` is the default. `count` is the paper's method. `sequential` is the method that a chain uses.",
    ]
    false_alarm_rate: Annotated[
        float,
        Number(1e-12, 1e6),
        FILLED_IN,
        "The most events a year that noise alone may give, in each group of stations that lies far from the others. "
        "The default is 0.05. `count` does not take it.",
    ]
    min_stations: _MinStations = 2
    limit: Annotated[
        int, Count(1, 10_000), FILLED_IN, "The most events that are given. The default is 1,000, and 20 for `count`."
    ]
    states: Annotated[int, Count(2, MOST_STATES), FILLED_IN, "For `count`: the number of states. The default is 6."]
    zero_fill: Annotated[
        bool, FILLED_IN, "For `count`: take a missing position for zero, as the paper does. The default is true."
    ]
    tries: Annotated[int, Count(1, 1000), FILLED_IN, "For `count`: the random starts of each fit. The default is 10."]
    seed: Annotated[int, Count(0), FILLED_IN, "For `count`: the seed of the random starts."]
    save: Annotated[bool, "Store the events in /collections/events. This needs the role `write`."] = False

    @classmethod
    def fill_in(cls, given: dict[str, Any]) -> dict[str, Any]:
        method = given.get("method", "count" if given["preset"] == "paper" else "scan")
        is_count = method == "count"
        for name in _SCAN_DEFAULTS if is_count else _COUNT_DEFAULTS:
            if name in given:
                other = "scan" if is_count else "count"
                raise InvalidSetting(
                    name, f"is for the method `{other}`, and this is `{method}`; set `method` or `preset`"
                )
        return {"method": method, "limit": 20 if is_count else 1000} | _SCAN_DEFAULTS | _COUNT_DEFAULTS | given

    def unused(self) -> set[str]:
        return set(_SCAN_DEFAULTS if self.method == "count" else _COUNT_DEFAULTS)


@dataclass(frozen=True, kw_only=True)
class LiveNetworkChangesSettings(TimedSettings):
    """The settings in a chain, which has only the sequential method."""

    preset: Annotated[Literal["default"], "A chain has no preset `paper`, because that needs the whole series."] = (
        "default"
    )
    method: Annotated[
        Literal["sequential"], "A chain has only this method, because the others need the whole series."
    ] = "sequential"
    false_alarm_rate: Annotated[float, Number(1e-12, 1e6), "The most alerts a year that noise alone may give."] = (
        USUAL_FALSE_ALARMS
    )
    min_stations: _MinStations = 2
    save: Annotated[bool, "Store the events in /collections/events."] = True
    network: Annotated[
        str | None,
        NetworkId(),
        "The network that the events are stored in. The default is that of the station that leads the event.",
    ] = None


@dataclass(frozen=True)
class NetworkChangesResult:
    """A network's events, and the changes of its stations."""

    channels: Sequence[str]
    events: Annotated[Sequence[NetworkEvent], "The strongest first."]
    lone_steps: Annotated[Sequence[LoneStep], "Of one station alone, so no event."]
    site_effects: Annotated[Sequence[ReportedSiteEffect], "Snow, weather and the like at several stations. No events."]
    counts: Annotated[ChangeCounts, INLINE]


@dataclass(frozen=True)
class ChangesMessage:
    """What a chain has found in the latest epochs."""

    channels: Sequence[str]
    events: Sequence[NetworkEvent]  # alerts
    revisions: Sequence[NetworkEvent]  # the final form of earlier alerts
    counts: Annotated[ChangeCounts, INLINE]


def _find(series: SeriesSource, settings: NetworkChangesSettings, context: Context) -> FoundChanges:
    if settings.method == "count":
        fit_settings = replace(PAPER_SETTINGS, states=settings.states, tries=settings.tries, seed=settings.seed)
        find = partial(by_count, fit_settings=fit_settings, zero_fill=settings.zero_fill)
    else:
        find = partial(
            by_scan if settings.method == "scan" else by_sequence, false_alarm_rate=settings.false_alarm_rate
        )
    return find(series, context, min_stations=settings.min_stations, limit=settings.limit)


def _chart_of(found: FoundChanges, network: str | None, method: str) -> CountChart:
    marks = []
    for event, first_row, last_row in found.events:
        label = format_instant(event.time)[:10]
        earthquake = event.explanation.earthquake
        if earthquake and earthquake.magnitude:
            label += f" M {earthquake.magnitude:g}"
        elif event.explanation.cause != "unexplained":
            label += f" {event.explanation.cause}"
        marks.append(Mark(first_row, last_row, label))
    subject = "coincident state changes" if method == "count" else "network changes"
    title = f"{network} \u00b7 {subject}" if network else subject
    return CountChart(title, found.counts.time, found.counts.changed, found.counts.reporting, marks)


def _with_findings(scan: Scan, found: FoundChanges) -> Scan:
    """Add what was found and is no event."""
    channels = {"channels": list(found.channels)}
    lone_steps = [document_of(step) | channels for step in found.lone_steps]
    site_effects = [without(document_of(effect), "footprint") | channels for effect in found.site_effects]
    return replace(scan, lone_steps=as_plain_json(lone_steps), site_effects=as_plain_json(site_effects))


def _events_to_store(
    found: FoundChanges, settings: NetworkChangesSettings, provenance: Provenance, scan: Scan | None
) -> FoundEvents:
    assert provenance.network is not None
    is_paper = settings.method == "count"
    kind = _PAPER_KIND if is_paper else _KIND
    events = [to_store(provenance.network, kind, ranked.event, found.channels) for ranked in found.events]
    found_with = comparable_settings(settings) | provenance.settings() | {"channels": list(found.channels)}
    return FoundEvents(events, 0 if is_paper else _SLACK_EPOCHS * found.interval, found_with, scan)


def run(series: SeriesSource, settings: NetworkChangesSettings, context: Context) -> Outcome[NetworkChangesResult]:
    network = series.provenance.network
    if settings.save and network is None:
        raise InvalidInput("save: inline series belong to no network; store them first")
    if len(series.stations) < settings.min_stations:
        raise InvalidInput(
            f"series: an event takes {settings.min_stations} stations, and there are {len(series.stations)}; "
            "`segment` finds the changes of one"
        )
    is_recorded = settings.save and settings.method != "count"
    scan = begin_scan(NETWORK_CHANGES.id, series, context) if is_recorded else None
    found = _find(series, settings, context)
    unplaced = [code for code in found.stations if series.described(code).longitude is None]
    if unplaced and settings.method != "count":
        context.warn(
            f"{len(unplaced)} of {len(found.stations)} stations have no coordinates ({first_few(unplaced, 5)}), "
            "so only what they show by themselves counts; import a station table"
        )
    if scan:
        scan = with_warnings(_with_findings(scan, found), context)
    events = [ranked.event for ranked in found.events]
    chart = _chart_of(found, network, settings.method)
    is_picture = context.format in PICTURE_ENCODINGS
    return Outcome(
        result=NetworkChangesResult(found.channels, events, found.lone_steps, found.site_effects, found.counts),
        layer=layer_of(events, found.channels),
        figure=at_size(chart.draw, _PICTURE_WIDTH, _PICTURE_HEIGHT) if is_picture else chart.draw,
        writes=Writes(events=_events_to_store(found, settings, series.provenance, scan) if settings.save else None),
    )


class NetworkChangesStepper(PlacedStepper[LiveNetworkChangesSettings]):
    """Runs the sequential method as epochs come. It alerts when an event begins, and revises it when it is over."""

    gives = "changes"
    live_settings = LiveNetworkChangesSettings

    def __init__(self, settings: LiveNetworkChangesSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._live_detector = LiveNetworkDetector(settings.false_alarm_rate, settings.min_stations)
        self.parts["sweep"] = self._live_detector

    def step(self, message: Series) -> Outcome[ChangesMessage]:
        timeline = self.timeline
        orderer = self._live_detector.orderer
        known = len(timeline.names)
        frame = self.admit(message).frame
        self.context.count(late=orderer.add(frame, timeline.numbers(frame.stations)))
        if len(timeline.names) > known:
            self._learn_history(timeline.names[known:], int(message.frame.time.min()))
        progress = DetectorProgress()
        if timeline.interval is not None and timeline.watermark is not None:
            progress = self._live_detector.advance(self.places, timeline.interval, timeline.watermark)
        self.context.count(dropped=orderer.trim())
        return self._outcome_of(progress, message)

    def flush(self) -> Outcome[ChangesMessage]:
        if self.timeline.interval is None:
            return NOTHING
        progress = self._live_detector.advance(self.places, self.timeline.interval, None)
        if self._live_detector.detector:
            progress.notices += self._live_detector.detector.finish()
        return self._outcome_of(progress, None)

    @classmethod
    def target(cls, settings: LiveNetworkChangesSettings, lineage: Lineage) -> Target | None:
        return target_of_events(settings.network, lineage) if settings.save else None

    def _learn_history(self, new_names: Sequence[str], first_time: int) -> None:
        """Learn the noise of new stations from their stored epochs, or a daily network would be blind for a month."""
        interval = self.timeline.interval or 0
        stations = self.context.stations
        if interval < _SLOW_FEED or not self.context.lineage.is_stored:
            return
        if not stations.epochs_before(new_names, first_time):
            return
        end = self._live_detector.orderer.passed or slot_start(first_time, interval)
        history = stations.series(self.timeline.names, Span(end - _HISTORY_EPOCHS * interval, end))
        if history is not None:
            self._live_detector.learn(history, self.timeline.numbers(history.stations), end, self.places, interval)

    def _outcome_of(self, progress: DetectorProgress, message: Series | None) -> Outcome[ChangesMessage]:
        if not progress.time and not progress.notices:
            return NOTHING
        names = self.timeline.names
        channels = self._live_detector.channels
        events = []
        stored = []
        for notice in progress.notices:
            update = self._allowed_part(notice)
            if len(update.episode.stations) < self.settings.min_stations:
                continue
            event = self._event_of(update, message)
            events.append(event)
            if self.settings.save:
                network = network_of_event(self.settings.network, self.context.lineage, names[update.episode.leader])
                stored.append(replace(to_store(network, _KIND, event, channels), key=event.key or ""))
        alerts = [event for event in events if not event.final]
        revisions = [event for event in events if event.final]
        raised = sum(not event.backfill for event in alerts)
        self.context.count(alerts=raised)
        slack = _SLACK_EPOCHS * (self.timeline.interval or DAY)
        return Outcome(
            result=ChangesMessage(channels, alerts, revisions, counts_of(progress, names)),
            is_alert=raised > 0,
            writes=Writes(events=FoundEvents(stored, slack) if stored else None),
        )

    def _allowed_part(self, update: EpisodeUpdate) -> EpisodeUpdate:
        names = self.timeline.names
        members = [names[number] for number in update.episode.stations.tolist()]
        with self.context.for_output_only():
            decisions = self.context.stations.step_decisions(members)
        return without_forbidden(update, names, decisions, self.timeline.interval or DAY)

    def _event_of(self, update: EpisodeUpdate, message: Series | None) -> NetworkEvent:
        episode = update.episode
        names = self.timeline.names
        with self.context.for_output_only():
            logs = self.context.stations.logged_steps([names[number] for number in episode.stations.tolist()])
            explainer = Explainer(
                self.timeline.interval or DAY, logs, self.context.records, self.context.lineage.networks
            )
            event = sequential_event(update, names, self.places, explainer)
        is_over = episode.is_over
        is_old = self.is_backfill(event.key or "", episode.detected, message, is_new=not is_over, is_final=is_over)
        return replace(event, backfill=is_old)


NETWORK_CHANGES = Filter(
    id="network-changes",
    title="Find events across a network",
    description="Steps and slow transients that neighbours share, with offsets, footprint and likely cause.",
    example={"series": {"network": "demo"}},
    settings=NetworkChangesSettings,
    run=run,
    stepper=NetworkChangesStepper,
    result=NetworkChangesResult,
    formats=FIGURE_FORMATS,
    stores="events",
    has_figure=True,
)
