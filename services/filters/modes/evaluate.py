"""The filter `evaluate`: label each epoch with its state under a model.

In a chain, a station's model may come late or change. chain_models.py chooses the models, and chain_training.py has one
trained for each station that has none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, Any, Literal

import marshmallow as ma
import numpy as np

from schemas.base import Count
from schemas.inputs import ModelInput, NestedProcess, SeriesInput
from schemas.settings import InvalidSetting
from services.analysis.live.timeline import Timeline
from services.analysis.modes.evaluation import evaluate
from services.analysis.modes.online import MOST_LAG, FixedLagLabeller
from services.analysis.modes.windows import WindowLabeller, evaluate_windows
from services.core import rearrange
from services.core.frame import Frame
from services.core.labels import IGNORED, PROVISIONAL, Labels
from services.core.messages import Series
from services.core.model import Model
from services.core.packing import nested, within
from services.core.records import UNWRITTEN
from services.filters.base.context import Context
from services.filters.base.contract import EXAMPLE_SERIES, Filter
from services.filters.base.descriptions import inputs_schema
from services.filters.base.event_time import TimedSettings
from services.filters.base.outcome import NOTHING, Outcome, Writes
from services.filters.base.sources import ByStation, Provenance, SeriesSource
from services.filters.base.stepper import SeriesStepper
from services.filters.modes.chain_models import ChainModels
from services.filters.modes.chain_training import ChainTraining
from services.filters.modes.labelling import (
    DecodingSettings,
    EncodedLabels,
    LabelsResult,
    encode_labels,
    labels_outcome,
    with_model_channels,
)
from services.filters.modes.train import TRAIN
from services.filters.motion.station_facts import StationFacts, facts_of

_USUAL_LAG = 10
_PAPER_WINDOW = 600
_UNFIT_SHARE = 0.2  # of `train_epochs`: enough of a new level for a model to learn it


@dataclass(frozen=True, kw_only=True)
class EvaluateSettings(DecodingSettings):
    """How epochs are labelled."""

    preset: Annotated[Literal["default", "paper"], "In a chain, `paper` means a `window` of 600."] = "default"
    lag: Annotated[
        int | None,
        Count(0, MOST_LAG),
        "Label each epoch when this many later epochs have come. In a chain the default is 10.",
    ] = None
    window: Annotated[
        int | None, Count(2, 100_000), "Cut the series into windows of this many epochs, and evaluate each by itself."
    ] = None

    @classmethod
    def fill_in(cls, given: dict[str, Any]) -> dict[str, Any]:
        if given["lag"] is not None and (given["decoder"] != "posterior" or given["window"]):
            raise InvalidSetting("lag", "is for the decoder `posterior`, with no `window`")
        return given


@dataclass(frozen=True, kw_only=True)
class LiveEvaluateSettings(EvaluateSettings, TimedSettings):
    """The same in a chain, which also says where its models come from."""

    probabilities: Annotated[bool, "Give each state's probability at each epoch."] = False
    model: Annotated[
        Model | str | None,
        ModelInput(
            "A model's id, or a model inline, for all stations. By default each station's active model is used."
        ),
        UNWRITTEN,
    ] = None
    train: Annotated[bool, "Train a model for each station that has none."] = True
    train_epochs: Annotated[int, Count(10, 100_000), "How many epochs a station must have before it is trained."] = 300
    retrain: Annotated[bool, "When a stored station's model no longer fits, train and activate a new one."] = False
    training: Annotated[Mapping[str, Any], "The inputs of `train` for those trainings, except `series`."] = field(
        default_factory=dict
    )

    @classmethod
    def fill_in(cls, given: dict[str, Any]) -> dict[str, Any]:
        given = super().fill_in(given)
        if isinstance(given["model"], NestedProcess):
            raise InvalidSetting("model", "no process can be nested in a chain; give a model's id, or none")
        training = {"preset": given["preset"]} | given["training"]
        try:
            inputs_schema(TRAIN, "live")().load(training)
        except ma.ValidationError as error:
            raise ma.ValidationError({"training": error.messages}) from None

        lag = given["lag"]
        window = given["window"]
        if given["preset"] == "paper" and lag is None and given["decoder"] != "filter":
            window = window or _PAPER_WINDOW
        if given["decoder"] == "viterbi" and not window:
            raise InvalidSetting("decoder", "`viterbi` needs the whole series; set a `window`")
        if lag is None and not window:
            lag = 0 if given["decoder"] == "filter" else _USUAL_LAG
        return given | {"training": training, "lag": lag, "window": window}


def evaluate_station(
    settings: EvaluateSettings, encoding: str, provenance: Provenance, frame: Frame, model: Model, facts: StationFacts
) -> EncodedLabels:
    frame = with_model_channels(frame, model, provenance)
    # A series that is not stored cannot have decisions, so their absence must not count as a change of them.
    evidence = facts.evidence(frame) if provenance.network else None
    segmentations = []
    if settings.window:
        segmentations = list(evaluate_windows(model, frame, settings.decoder, settings.window, evidence))
    if not segmentations:
        segmentations = [evaluate(model, frame, settings.decoder, settings.lag, evidence)]
    return encode_labels(
        segmentations, model, provenance, facts, encoding=encoding, probabilities=settings.probabilities
    )


def run(series: SeriesSource, settings: EvaluateSettings, context: Context) -> Outcome[LabelsResult]:
    label = partial(evaluate_station, settings, context.format, series.provenance)
    facts = ByStation(facts_of(series, context.records))
    stations = context.each_station_keeping(
        label, lambda labels: labels.put_in(context.spool), series, context.inputs.models, facts
    )
    return labels_outcome(stations, context)


class EvaluateStepper(SeriesStepper[LiveEvaluateSettings]):
    """Labels each station's epochs as they come. The epochs of a station with no model wait until it has one."""

    gives = "labels"
    live_settings = LiveEvaluateSettings

    def __init__(self, settings: LiveEvaluateSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._timeline = Timeline(settings.lateness)
        self._labeller = (
            WindowLabeller(settings.decoder, settings.window)
            if settings.window
            else FixedLagLabeller(settings.lag or 0)
        )
        self._training = ChainTraining(
            context, self._timeline, is_on=settings.train, epochs=settings.train_epochs, inputs=settings.training
        )
        self._models = ChainModels(context, self._timeline, settings.model, self._training)
        self._unfit_runs = np.empty(0, np.int64)  # by station: its final labels in a row that asked for retraining

    def step(self, message: Series) -> Outcome[Labels]:
        timeline = self._timeline
        known = len(timeline.names)
        admitted = timeline.admit(message.frame, self.context.arrival.on_topic, is_partial=message.is_partial)
        self.context.count(wild=admitted.wild, late=int((~admitted.is_new).sum()))
        frame = rearrange.where(admitted.frame, admitted.is_new)

        new_names = timeline.names[known:]
        self._models.note_channels(new_names, frame.channels)
        for models in self._models.load_in_portions(new_names):
            self._labeller.assign(models)
        if len(self._labeller.models) < len(timeline.names):
            has_model = np.array([name in self._labeller.models for name in frame.stations], bool)
            self._training.hold(rearrange.of_stations(frame, ~has_model))
            frame = rearrange.of_stations(frame, has_model)
        return self._outcome_of([self._labeller.step(frame, timeline.interval, timeline.watermark)])

    def poll(self) -> Outcome[Labels]:
        """Take up finished trainings and newly active models, and ask for the next training."""
        if self.settings.model is not None:
            return NOTHING
        finished = self._training.collect()
        if finished is not None:
            self._models.look_again()
        changed = self._models.changed_stations(self._labeller.models)
        parts = self._change_models(changed) if changed else []
        if self.settings.retrain:
            is_due = self._unfit_runs > self.settings.train_epochs * _UNFIT_SHARE
            if is_due.any():
                self._training.retrain(np.flatnonzero(is_due))
                self._unfit_runs[is_due] = 1
        job = self._training.next_job()
        writes = Writes(activations=finished or (), jobs=[job] if job else ())
        return replace(self._outcome_of(parts), writes=writes)

    def flush(self) -> Outcome[Labels]:
        return self._outcome_of([self._labeller.finish()])

    def take_waiting(self) -> Frame | None:
        """Give up the epochs that wait for a model. A flush could not label them, so a changed chain moves them."""
        return self._training.release_all()

    def keep_waiting(self, frame: Frame) -> None:
        """Take back the epochs that `take_waiting` gave before this state was saved."""
        self._training.hold(frame)

    def gauges(self) -> dict[str, Any]:
        stations = len(self._timeline.names)
        return {
            "stations": stations,
            "without_model": stations - len(self._labeller.models),
            "needs_retraining": int(np.count_nonzero(self._unfit_runs)),
            "silent": self._timeline.silent(),
        }

    def state(self) -> dict[str, Any]:
        return {
            **self._models.state(self._labeller.models),
            "unfit": self._unfit_runs,
            **nested("timeline", self._timeline.state()),
            **nested("labeller", self._labeller.state()),
            **nested("apprentices", self._training.state()),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._timeline.restore(within("timeline", state))
        self._training.restore(within("apprentices", state))
        self._unfit_runs = state["unfit"].copy()
        self._models.restore(state)
        for models in self._models.in_use_at(state):
            self._labeller.assign(models)
        self._labeller.restore(within("labeller", state), state["names"])

    def _change_models(self, names: Sequence[str]) -> list[Labels]:
        """Finish these stations under their old models, and label any epochs that waited under the new ones."""
        leaving = [name for name in names if name in self._labeller.models]
        parts = [self._labeller.finish(leaving)]
        self._labeller.remove(leaving)
        models = self._models.load(names)
        self._labeller.assign(models)
        waiting = self._training.release(list(models))
        if waiting:
            parts.append(self._labeller.step(waiting, self._timeline.interval, self._timeline.watermark))
        return parts

    def _count_unfit(self, labels: Labels) -> None:
        """Add to each station's run of labels that ask for retraining. A last label that does not ask ends the run."""
        self._unfit_runs = np.pad(self._unfit_runs, (0, len(self._timeline.names) - len(self._unfit_runs)))
        is_final = labels.marks & (PROVISIONAL | IGNORED) == 0
        entry_of_row = np.arange(len(labels.sizes)).repeat(labels.sizes)
        numbers = self._timeline.numbers(labels.stations)[entry_of_row[is_final]]
        is_unfit = labels.marks[is_final] != 0
        np.add.at(self._unfit_runs, numbers, is_unfit)
        is_last = np.diff(numbers, append=-1) != 0
        self._unfit_runs[numbers[is_last & ~is_unfit]] = 0

    def _outcome_of(self, parts: Sequence[Labels]) -> Outcome[Labels]:
        labels = Labels.join(parts)
        self._count_unfit(labels)
        if not len(labels.time):
            return NOTHING
        if not self.settings.probabilities:
            labels = replace(labels, widths=np.zeros_like(labels.widths), probabilities=labels.probabilities[:0])
        return Outcome(result=labels)


EVALUATE = Filter(
    id="evaluate",
    title="Label series with a model",
    description="Gives each epoch its state, and each change of state its displacement. Says when to retrain.",
    example={"series": EXAMPLE_SERIES, "decoder": "viterbi"},
    settings=EvaluateSettings,
    run=run,
    stepper=EvaluateStepper,
    inputs={
        "series": SeriesInput(),
        "model": ModelInput(
            "A model's id, a model inline, or a nested `train`, whose models are matched by station. By default each "
            "station's active model is used."
        ),
    },
    result=LabelsResult,
    formats=("json", "csv"),
    has_labels=True,
)
