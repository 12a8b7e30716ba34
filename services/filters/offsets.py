"""How far each station moved across an event, or between two dates."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import marshmallow as ma

from schemas.base import Count, Instant, Seconds, Text, about, vector
from schemas.encoding import optional_time
from schemas.inputs import ChannelsRowSchema, Inputs, Result, SeriesInput
from services.analysis.modes.grid import interval_of
from services.analysis.motion.offsets import against, measure_offset
from services.domain import Frame
from services.errors import InvalidInput, NotFound
from services.filters.contract import Context, Filter, Outcome, settings_of
from services.filters.products import LAYER_FORMATS, Row, placed, station_features
from services.formats.exchange.layers import Arrows, Layer
from services.times import DAY, SECOND, Span, format_instant, parse_instant

_SHAKING = 120 * SECOND


class OffsetsInputs(Inputs):
    series = SeriesInput()
    time = Instant("Of an event. Or give `earthquake`, or `event`, or `start` and `end`.")
    earthquake = Text(metadata=about("An id in /collections/earthquakes."))
    event = Count(1, metadata=about("An id in /collections/events."))
    start = Instant("The first of two dates.")
    end = Instant("The second.")
    window = Seconds(
        "Of the median on either side. By default 7 epochs of daily data, and 60 of faster.", load_default=None
    )
    settle = Seconds(
        "Left out after an event. By default 120 s of data faster than a minute.", lowest=0, load_default=None
    )
    detrend = ma.fields.Boolean(
        metadata=about("Leave out the steady motion: true across an event, false between dates.")
    )
    reference = Text(load_default=None, metadata=about("A station to hold still."))

    @ma.post_load
    def _check_when(self, given: dict[str, Any], **_: Any) -> dict[str, Any]:
        named = [name for name in ("time", "earthquake", "event", "start", "end") if name in given]
        if named != ["start", "end"] and (len(named) != 1 or named[0] in ("start", "end")):
            raise ma.ValidationError(
                "give one of time, earthquake and event, or both start and end", [*named, "time"][0]
            )
        if "start" in given and given["end"] <= given["start"]:
            raise ma.ValidationError("must be after start", "end")
        return {"detrend": "start" not in given} | given


class OffsetSchema(ChannelsRowSchema):
    offset = vector("After minus before.")
    sigma = vector("The offset's standard deviation, allowing for coloured noise.")
    before = ma.fields.String(metadata=about("The span that was compared, as start/end."))
    after = ma.fields.String()
    epochs_before = ma.fields.Integer()
    epochs_after = ma.fields.Integer()


class OffsetsResult(Result):
    stations = ma.fields.List(ma.fields.Nested(OffsetSchema), required=True)


@dataclass(frozen=True)
class _Comparison:
    start: int
    end: int
    is_event: bool
    window: float | None
    settle: float | None
    detrend: bool

    def spans(self, interval: int) -> tuple[Span, Span]:
        window = round(self.window * SECOND) if self.window else interval * (7 if interval >= DAY else 60)
        if not self.is_event:
            middle, half = (self.start + self.end) // 2, window // 2
            return Span(self.start - half, min(self.start + half, middle)), Span(
                max(self.end - half, middle + 1), self.end + half
            )
        # An epoch stands for the whole interval around it, and the one that holds the event is on neither side.
        settle = _SHAKING * (interval < 60 * SECOND) if self.settle is None else round(self.settle * SECOND)
        last, first = self.start - interval // 2 - 1, self.end + interval // 2 + settle
        return Span(last - window + 1, last), Span(first, first + window - 1)


def _offset(comparison: _Comparison, reference: Frame | None, series: Frame) -> Row:
    before, after = comparison.spans(interval_of(series))
    series = series if reference is None else against(series, reference)
    found = measure_offset(series, before, after, detrend=comparison.detrend)
    return {
        "station": series.station,
        "channels": series.channels,
        "offset": found.offset,
        "sigma": found.sigma,
        "before": "/".join(format_instant(series.time[row]) for row in found.rows[0]),
        "after": "/".join(format_instant(series.time[row]) for row in found.rows[1]),
        "epochs_before": found.epochs[0],
        "epochs_after": found.epochs[1],
    }


def _when(inputs: Mapping[str, Any], context: Context) -> tuple[int, int]:
    try:
        if "event" in inputs:
            event = context.records.event(inputs["event"])
            # One that went back is measured across its way out.
            return event.time, parse_instant(settled) if (settled := event.properties.get("settled")) else event.time
        time = context.records.earthquake(inputs["earthquake"]).time if "earthquake" in inputs else inputs.get("time")
    except NotFound as error:
        raise InvalidInput(f"{'event' if 'event' in inputs else 'earthquake'}: {error}") from None
    return (inputs["start"], inputs["end"]) if time is None else (time, time)


def _run(inputs: Mapping[str, Any], context: Context) -> Outcome:
    source, (start, end), reference = inputs["series"], _when(inputs, context), None
    comparison = _Comparison(start, end, "start" not in inputs, inputs["window"], inputs["settle"], inputs["detrend"])
    if inputs["reference"] is not None:
        try:
            reference = source.beside(inputs["reference"])()
            _offset(comparison, None, reference)
        except InvalidInput as error:
            raise InvalidInput(f"reference: {inputs['reference']}: {error}") from None
    rows = [placed(source, row) for row in context.each_station(partial(_offset, comparison, reference), source)]
    times = {"time": start} if comparison.is_event else {"start": start, "end": end}
    settings = settings_of(inputs) | {name: optional_time(time) for name, time in times.items()}
    return Outcome(
        settings, parts={"stations": rows}, layer=Layer("Offsets", station_features(rows), arrows=Arrows("offset", "m"))
    )


OFFSETS = Filter(
    id="offsets",
    title="Measure offsets",
    description="Displacements across an event or between two dates, optionally against a reference station.",
    inputs=OffsetsInputs,
    result=OffsetsResult,
    gives=None,
    run=_run,
    example={"series": {"network": "demo"}, "time": "2023-07-29"},
    formats=LAYER_FORMATS,
)
