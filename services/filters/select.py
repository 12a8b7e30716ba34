"""Pick stations, channels and a period, and thin out what is left."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import marshmallow as ma

from schemas.base import Count, about
from schemas.edr import FEWEST_POINTS
from schemas.inputs import Inputs, SeriesInput, SeriesResult
from schemas.series import Narrowing
from services.analysis.decimation import decimate
from services.domain import Frame
from services.filters.context import Context
from services.filters.contract import EXAMPLE_SERIES, SERIES_FORMATS, Filter, Outcome


class _SelectData(Inputs):
    series = SeriesInput()
    max_points = Count(FEWEST_POINTS, metadata=about("Thin each station to this many epochs, keeping the extremes."))


class SelectInputs(_SelectData, Narrowing):
    @ma.post_load(pass_original=True)
    def _keep_as_given(self, data: dict[str, Any], given: Mapping[str, Any], **_: Any) -> dict[str, Any]:
        return data | {"as_given": {name: given.get(name) for name in self.fields if name != "series"}}


def _thinned(most: int | None, series: Frame) -> Frame:
    return series if most is None else decimate([series], int(series.time[0]), int(series.time[-1]), most)[0]


def _run(inputs: Mapping[str, Any], context: Context) -> Outcome:
    source = inputs["series"].narrowed(**{name: inputs[name] for name in Narrowing().fields if name in inputs})
    if "max_points" not in inputs or inputs["max_points"] * len(source.stations) > context.limits.epochs:
        context.check_fits(source)
    return Outcome(inputs["as_given"], series=context.each_station(partial(_thinned, inputs.get("max_points")), source))


SELECT = Filter(
    id="select",
    title="Select stations and channels",
    description="Keeps some stations, channels or a period of a series, and can thin it out for drawing.",
    inputs=SelectInputs,
    result=SeriesResult,
    gives="series",
    run=_run,
    example={"series": EXAMPLE_SERIES, "channels": ["east", "north"], "max_points": 200},
    formats=SERIES_FORMATS,
    keeps_values=True,
)
