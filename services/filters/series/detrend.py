"""The filter `detrend`: remove the steady and the seasonal motion, and leave the steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Literal

import marshmallow as ma

from schemas.base import WordOr
from schemas.models import TrendSchema, trend_document
from schemas.settings import Settings
from services.analysis.motion.trend import fit_trend
from services.analysis.robust.spikes import find_outliers, noise_level, without_epochs
from services.core.decisions import forbidden_spans, forced_times
from services.core.errors import InvalidInput
from services.core.frame import Frame
from services.core.model import SpikeRule
from services.core.network import StepDecision
from services.core.records import Document, Times
from services.filters.base.context import Context
from services.filters.base.contract import EXAMPLE_SERIES, SERIES_FORMATS, Filter
from services.filters.base.outcome import Outcome
from services.filters.base.sources import ByStation, SeriesSource


@dataclass(frozen=True, kw_only=True)
class DetrendSettings(Settings):
    """What is removed beside the offset and the rate."""

    seasons: Annotated[
        bool | Literal["auto"],
        WordOr("auto", ma.fields.Boolean()),
        "Remove annual and semi-annual cycles. `auto` removes those that show in a year or more of data.",
    ] = "auto"


@dataclass(frozen=True)
class StationTrend:
    """The trend that was removed from one station's series."""

    station: str
    trend: Annotated[Document, ma.fields.Nested(TrendSchema)]
    steps: Annotated[Times, "Found, and kept out of the trend. They stay in the series."]


@dataclass(frozen=True)
class DetrendResult:
    """What was removed from the series."""

    trends: Sequence[StationTrend]


def detrend_station(
    settings: DetrendSettings, frame: Frame, decisions: Sequence[StepDecision]
) -> tuple[Frame, StationTrend]:
    if not frame.filled_channels():
        raise InvalidInput("every value is missing")
    is_spike, is_mid_step = find_outliers(frame.values, SpikeRule(), noise_level(frame.values))
    cleaned = without_epochs(frame.values, is_spike | is_mid_step)
    forced = forced_times(decisions)
    forbidden = forbidden_spans(decisions, frame.nominal_interval())
    fit = fit_trend(frame.time, cleaned, rate=True, seasons=settings.seasons, forced=forced, forbidden=forbidden)
    detrended = replace(frame, values=frame.values - fit.trend.at(frame.time))
    return detrended, StationTrend(frame.station, trend_document(fit.trend), fit.steps)


def run(series: SeriesSource, settings: DetrendSettings, context: Context) -> Outcome[DetrendResult]:
    context.check_fits(series)
    decisions = ByStation(context.records.step_decisions(series))
    results = context.each_station(partial(detrend_station, settings), series, decisions)
    return Outcome(series=[frame for frame, _ in results], result=DetrendResult([trend for _, trend in results]))


DETREND = Filter(
    id="detrend",
    title="Remove trend and seasons",
    description="Subtracts offset, rate and seasonal cycles, fitted so that neither steps nor spikes bias them.",
    example={"series": EXAMPLE_SERIES},
    settings=DetrendSettings,
    run=run,
    result=DetrendResult,
    gives="series",
    formats=SERIES_FORMATS,
    moves_origin=True,
)
