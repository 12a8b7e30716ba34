"""Label each epoch with its state under a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import marshmallow as ma
import numpy as np
import polars as pl

from schemas.base import Choice, about
from schemas.encoding import embedded, to_json
from schemas.inputs import Inputs, ModelInput, Result, SeriesInput
from schemas.segmentations import SegmentationSchema, segmentation_document
from services.analysis.hmm.decoding import Decoder
from services.analysis.modes.evaluation import evaluate
from services.domain import Frame, Model
from services.filters.context import Context
from services.filters.contract import EXAMPLE_SERIES, Filter, Outcome, settings_of
from services.filters.sources import Provenance
from services.formats.exchange.csv import write_rows
from services.times import format_instants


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
    content: bytes
    warnings: list[str]


def with_model_channels(series: Frame, model: Model, provenance: Provenance) -> Frame:
    """Inline rows with no names are taken to be in the model's order."""
    if model.channels and not provenance.named_channels and len(model.channels) == len(series.channels):
        return replace(series, channels=model.channels)
    return series


def evaluate_station(
    settings: Mapping[str, Any], encoding: str, provenance: Provenance, series: Frame, model: Model
) -> Evaluated:
    result = evaluate(model, with_model_channels(series, model, provenance), settings["decoder"])
    if encoding == "csv":
        probability = result.probabilities[np.arange(len(result.states)), result.states].round(12)
        table = pl.DataFrame({"time": format_instants(result.time), "state": result.states, "p": probability})
        content = write_rows(series.station, table)
    else:
        content = to_json(segmentation_document(result, model.id, probabilities=settings["probabilities"]))
    warnings = list(result.retrain_because)
    if model.derived_by and model.derived_by != provenance.derived_by:
        warnings.append(f"the model was trained on the output of {', '.join(model.derived_by)}, and this series is not")
    return Evaluated(content, [f"{series.station}: {warning}" for warning in warnings])


def outcome_of(settings: Mapping[str, Any], encoding: str, results: Sequence[Evaluated]) -> Outcome:
    warnings, contents = [warning for result in results for warning in result.warnings], [r.content for r in results]
    if encoding == "csv":
        return Outcome(settings, content=[b"station,time,state,probability\n", *contents], warnings=warnings)
    return Outcome(settings, parts={"segmentations": [embedded(content) for content in contents]}, warnings=warnings)


def _run(inputs: Mapping[str, Any], context: Context) -> Outcome:
    settings, source = settings_of(inputs), inputs["series"]
    context.check_fits(source)
    work = partial(evaluate_station, settings, context.format, source.provenance)
    return outcome_of(settings, context.format, context.each_station(work, source, inputs["model"]))


EVALUATE = Filter(
    id="evaluate",
    title="Label series with a model",
    description="Gives each epoch its state, and each change of state its displacement. Says when to retrain.",
    inputs=EvaluateInputs,
    result=EvaluateResult,
    gives=None,
    run=_run,
    example={"series": EXAMPLE_SERIES, "decoder": "viterbi"},
    formats=("json", "csv"),
    labels=True,
)
