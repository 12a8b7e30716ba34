"""Label each epoch with its state under a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import marshmallow as ma

from schemas.base import Choice, about
from schemas.encoding import embedded, to_json
from schemas.inputs import Inputs, ModelInput, Result, SeriesInput
from schemas.segmentations import SegmentationSchema, segmentation_document
from services.analysis.hmm.decoding import Decoder
from services.analysis.modes.evaluation import evaluate
from services.domain import Frame, Model
from services.filters.contract import EXAMPLE_SERIES, Context, Filter, Outcome, Provenance, settings_of


class DecodingInputs(Inputs):
    decoder = Choice(
        *get_args(Decoder),
        load_default="posterior",
        metadata=about("Each epoch's likeliest state given all the data, the likeliest path, or given only the past."),
    )
    probabilities = ma.fields.Boolean(load_default=True, metadata=about("Give each state's probability at each epoch."))


class _EvaluateData(Inputs):
    series = SeriesInput()
    model = ModelInput(
        load_default=None,
        metadata=about("An id, a nested `train`, matched by station, or a model inline. By default the active ones."),
    )
    preset = Choice(
        "default", "paper", load_default="default", metadata=about("Both decode alike: any cleaning is in the model.")
    )


class EvaluateInputs(DecodingInputs, _EvaluateData):
    pass


class EvaluateResult(Result):
    segmentations = ma.fields.List(ma.fields.Nested(SegmentationSchema), required=True)


@dataclass(frozen=True)
class Evaluated:
    json: bytes
    warnings: list[str]


def evaluate_station(settings: Mapping[str, Any], provenance: Provenance, series: Frame, model: Model) -> Evaluated:
    if model.channels and not provenance.named_channels and len(model.channels) == len(series.channels):
        series = replace(series, channels=model.channels)
    result = evaluate(model, series, settings["decoder"])
    document = segmentation_document(result, model.id, probabilities=settings["probabilities"])
    warnings = list(result.retrain_because)
    if model.derived_by and model.derived_by != provenance.derived_by:
        warnings.append(f"the model was trained on the output of {', '.join(model.derived_by)}, and this series is not")
    return Evaluated(to_json(document), [f"{series.station}: {warning}" for warning in warnings])


def outcome_of(settings: Mapping[str, Any], results: Sequence[Evaluated]) -> Outcome:
    warnings = [warning for result in results for warning in result.warnings]
    return Outcome(settings, parts={"segmentations": [embedded(result.json) for result in results]}, warnings=warnings)


def _run(inputs: Mapping[str, Any], context: Context) -> Outcome:
    settings, source = settings_of(inputs), inputs["series"]
    work = partial(evaluate_station, settings, source.provenance)
    return outcome_of(settings, context.each_station(work, source, inputs["model"]))


EVALUATE = Filter(
    id="evaluate",
    title="Label series with a model",
    description="Gives each epoch its state, and each change of state its displacement. Says when to retrain.",
    inputs=EvaluateInputs,
    result=EvaluateResult,
    gives=None,
    run=_run,
    example={"series": EXAMPLE_SERIES, "decoder": "viterbi"},
)
