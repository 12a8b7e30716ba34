"""Train and evaluate in one."""

from collections.abc import Mapping
from typing import Any

from services.domain import Frame, Model
from services.filters.contract import EXAMPLE_SERIES, Context, Filter, Outcome
from services.filters.evaluate import DecodingInputs, Evaluated, EvaluateResult, evaluate_station
from services.filters.train import TrainInputs, TrainResult, settings_of, train_station, training_warnings


class SegmentInputs(DecodingInputs, TrainInputs):
    pass


class SegmentResult(TrainResult, EvaluateResult):
    pass


def _run(inputs: Mapping[str, Any], context: Context) -> Outcome:
    def segment(series: Frame) -> tuple[Model, Evaluated]:
        model = train_station(series, inputs, context)
        return model, evaluate_station(series, model, inputs)

    models, results = zip(*context.each_station(inputs["series"], segment), strict=True)
    return Outcome(
        settings_of(inputs),
        models=models,
        parts={"segmentations": [result.document for result in results]},
        warnings=training_warnings(models, inputs) + [warning for result in results for warning in result.warnings],
    )


SEGMENT = Filter(
    id="segment",
    title="Segment series into modes",
    description="Trains a model on each station's series and labels the same series with it: when did what change?",
    inputs=SegmentInputs,
    result=SegmentResult,
    gives="models",
    run=_run,
    example={"series": EXAMPLE_SERIES},
)
