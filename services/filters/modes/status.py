"""The filter `status`: whether each station has changed state, as of a date."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, Literal, NamedTuple

import numpy as np

from schemas.base import Instant, Seconds
from schemas.inputs import ModelInput, SeriesInput
from schemas.segmentations import station_changes
from schemas.settings import Settings
from services.analysis.hmm.fitting import FitSettings
from services.analysis.modes.evaluation import Segmentation, evaluate
from services.analysis.modes.grid import interval_of
from services.analysis.modes.training import train
from services.core.arrays import Floats
from services.core.errors import InvalidInput
from services.core.frame import Frame
from services.core.history import ChangeKind
from services.core.limits import Limits
from services.core.model import Model
from services.core.network import Channels, Station, StationPlace
from services.core.records import OPTIONAL, Time
from services.core.times import DAY, SECOND, format_instant, is_daily, sampling_interval
from services.filters.base.context import Context
from services.filters.base.contract import LAYER_FORMATS, Filter
from services.filters.base.layers import station_features
from services.filters.base.outcome import Outcome
from services.filters.base.parallel import SkippedStation
from services.filters.base.sources import ByStation, Loader, ModelLoaders, Provenance, SeriesSource, stations_of
from services.filters.modes.labelling import with_model_channels
from services.filters.modes.train import check_fit_size
from services.filters.motion.neighbourhoods import Neighbourhood, neighbourhoods_of
from services.filters.motion.station_facts import StationFacts, facts_of
from services.formats.exchange.layers import Layer

Status = Literal["no_change", "changed", "changed_recently", "no_data"]

_COLOURS = {"no_change": "#009E73", "changed": "#D55E00", "changed_recently": "#E69F00", "no_data": "#999999"}
_EPOCHS_BEFORE = 730  # the date, that are labelled
_EPOCHS_OF_HINDSIGHT = 30  # after a change, that help to tell it


@dataclass(frozen=True, kw_only=True)
class StatusSettings(Settings):
    """The day in question."""

    time: Annotated[
        Time | None, Instant("Any time of the UTC day in question. By default the last day with data."), OPTIONAL
    ] = None
    recent: Annotated[float, Seconds(), "For how long a change counts as recent."] = 30 * DAY / SECOND


@dataclass(frozen=True, kw_only=True)
class _UsedSettings(Settings):
    time: str  # the date
    recent: float


@dataclass(frozen=True, kw_only=True)
class StationStatus(StationPlace):
    """One station's status on the date."""

    status: Status = "no_data"
    channels: Channels = ()
    displacement: Annotated[Floats, "At the last change."] = field(default_factory=lambda: np.empty(0))
    kind: Annotated[ChangeKind | None, "Of the last change."] = None
    cause: Annotated[Literal["earthquake", "equipment"] | None, "Of the last change."] = None
    state: Annotated[int | None, "At the last epoch up to the end of the day."] = None
    last_epoch: Time | None = None
    last_change: Annotated[Time | None, "Within the 730 epochs before."] = None
    model: Annotated[str | None, "Null for a fit made for this answer."] = None


@dataclass(frozen=True)
class StatusResult:
    """The status of every station."""

    time: Annotated[str, "The date."]
    counts: Annotated[Mapping[str, int], "Of stations, by status."]
    stations: Sequence[StationStatus]


@dataclass(frozen=True, kw_only=True)
class _Question:
    """What each station's process needs to know."""

    day: int  # its first instant
    recent: int
    provenance: Provenance
    insists_on_model: bool
    limits: Limits


class _NeedsFit(NamedTuple):
    """A station that has no model which suits it."""

    station: str


_Answer = StationStatus | SkippedStation | _NeedsFit


def _under_model(question: _Question, frame: Frame, load_model: Loader[Model], facts: StationFacts) -> _Answer:
    """Answer by a station's model, if that suits."""
    status, window = _status_and_window(question, frame, facts.station)
    if len(window) < 2:
        return status
    try:
        model = load_model()
        window = with_model_channels(window, model, question.provenance)
        labels = evaluate(model, window, evidence=facts.evidence(frame) if question.provenance.network else None)
    except InvalidInput as error:
        return SkippedStation(status.station, error.detail) if question.insists_on_model else _NeedsFit(status.station)
    suits = model.derived_by == question.provenance.derived_by and not labels.retrain_because
    if not (suits or question.insists_on_model):
        return _NeedsFit(status.station)
    return _with_last_change(question, replace(status, model=model.id), labels, facts)


def _under_new_fit(question: _Question, frame: Frame, neighbourhood: Neighbourhood) -> _Answer:
    """Answer by a new fit. That of daily positions is to the whole series, as `segment` would make it."""
    status, window = _status_and_window(question, frame, neighbourhood.facts.station)
    fitted = frame if is_daily(interval_of(frame)) else window
    evidence = neighbourhood.evidence(fitted)
    try:
        check_fit_size(FitSettings(), len(fitted), question.limits)
        is_unknown = question.provenance.is_unknown_sensor
        model = train(fitted, FitSettings(), preprocess=True, evidence=evidence, is_unknown_sensor=is_unknown)
        labels = evaluate(model, window, evidence=evidence)
    except InvalidInput as error:
        return SkippedStation(status.station, error.detail)
    return _with_last_change(question, status, labels, neighbourhood.facts)


def _status_and_window(question: _Question, frame: Frame, station: Station) -> tuple[StationStatus, Frame]:
    """Return what can be said of a station with no labels, and the epochs that are to be labelled."""
    day = question.day
    status = StationStatus(station.code, station.longitude, station.latitude)
    frame = frame.rows(np.atleast_1d(~np.isnan(frame.values).all(axis=1)))
    epochs_so_far = int(np.searchsorted(frame.time, day + DAY))
    if not epochs_so_far:
        return status, frame.rows(slice(0))
    last_epoch = int(frame.time[epochs_so_far - 1])
    status = replace(status, last_epoch=last_epoch, status="no_change" if last_epoch >= day else "no_data")

    first_recent = int(np.searchsorted(frame.time, day - question.recent))
    first = max(min(epochs_so_far - _EPOCHS_BEFORE, first_recent - _EPOCHS_OF_HINDSIGHT), 0)
    return status, frame.rows(slice(first, epochs_so_far + _EPOCHS_OF_HINDSIGHT))


def _with_last_change(
    question: _Question, status: StationStatus, labels: Segmentation, facts: StationFacts
) -> StationStatus:
    day = question.day
    status = replace(
        status,
        state=int(labels.states[np.searchsorted(labels.time, day + DAY) - 1]),
        channels=labels.channels,
        displacement=np.full(len(labels.channels), np.nan),
    )
    so_far = [change for change in station_changes(labels.changes, labels.time) if change.time < day + DAY]
    if not so_far:
        return status
    last = facts.explained(sampling_interval(np.diff(labels.time)) or DAY, so_far[-1])
    status = replace(status, last_change=last.time, displacement=last.displacement, kind=last.kind, cause=last.cause)
    if status.status != "no_data" and last.time >= day - question.recent:
        return replace(status, status="changed" if last.time >= day else "changed_recently")
    return status


def _answers(question: _Question, series: SeriesSource, context: Context) -> list[_Answer]:
    facts = ByStation(facts_of(series, context.records))
    answers = context.each_station(partial(_under_model, question), series, ModelLoaders(context.inputs.models), facts)
    codes = [answer.station for answer in answers if isinstance(answer, _NeedsFit)]
    if not codes:
        return answers
    unfitted = series.beside(codes)
    fitted = context.each_station(partial(_under_new_fit, question), unfitted, neighbourhoods_of(unfitted, context))
    return [answer for answer in answers if not isinstance(answer, _NeedsFit)] + fitted


def run(series: SeriesSource, settings: StatusSettings, context: Context) -> Outcome[StatusResult]:
    time = settings.time
    if time is None:
        time = max(filter(None, map(series.last_time, series.stations)), default=0)
    question = _Question(
        day=time // DAY * DAY,
        recent=round(settings.recent * SECOND),
        provenance=series.provenance,
        insists_on_model=context.inputs.models.is_given,
        limits=context.limits,
    )
    described = stations_of(series)
    answers = _answers(question, series, context)
    failures = [answer for answer in answers if isinstance(answer, SkippedStation)]
    if len(failures) == len(answers):
        first = min(failures, key=lambda failure: failure.station)
        raise InvalidInput(f"series: no station could be labelled. {first.station}: {first.reason}")
    context.notes.skipped.extend(failures)

    # A station that could not be loaded has no data; one that could not be labelled has no status.
    answer_of = {answer.station: answer for answer in answers}
    statuses = []
    for code, station in described.values.items():
        answer = answer_of.get(code) or StationStatus(code, station.longitude, station.latitude)
        if isinstance(answer, StationStatus):
            statuses.append(answer)

    date = format_instant(question.day)[:10]
    counts = {name: sum(entry.status == name for entry in statuses) for name in _COLOURS}
    return Outcome(
        result=StatusResult(date, counts, statuses),
        settings=_UsedSettings(time=date, recent=settings.recent),
        layer=Layer(f"Status on {date}", station_features(statuses), classed_by="status", colours=_COLOURS),
    )


STATUS = Filter(
    id="status",
    title="Give each station's status",
    description="On any date: no change, changed state that day, changed within 30 days, or no data.",
    example={"series": {"network": "demo"}, "time": "2023-08-10"},
    settings=StatusSettings,
    run=run,
    inputs={
        "series": SeriesInput(),
        "model": ModelInput(
            "A model, as for `evaluate`. By default the active model is used if it suits, and otherwise a new one is "
            "fitted."
        ),
    },
    result=StatusResult,
    formats=LAYER_FORMATS,
)
