"""Series as inputs and as results."""

from dataclasses import dataclass
from typing import Any

import marshmallow as ma
import numpy as np

from schemas.base import BoundingBox, Choice, Numbers, Schema, Text, TimeSpan, about, checked, number_array
from services.core.arrays import Floats, Integers
from services.core.frame import GNSS_CHANNELS, QUALITY_NAMES, QUANTITIES, Frame, Qualities
from services.core.selection import Selection
from services.core.times import DAY, SECOND, Span, format_instants, has_empty_end, parse_instant

UNDATED_START = parse_instant("2000-01-01")
_MOST_CHANNELS = 256
_LONGEST_UNDATED = 2_000_000 * DAY


@dataclass(frozen=True)
class Inline:
    """Series that a request gives as values."""

    frames: list[Frame]
    named_channels: bool  # false if we made up the names
    is_unknown_sensor: bool  # they came with a rate and with no names, so nothing says that they are positions


class Narrowing(Schema):
    """A choice of stations, period and channels."""

    stations = ma.fields.List(
        Text(),
        validate=ma.validate.Length(min=1),
        metadata=about("The codes of the stations. By default all are used."),
    )
    bbox = BoundingBox()
    datetime = TimeSpan()
    channels = ma.fields.List(Text(), validate=ma.validate.Length(min=1), metadata=about("By default all are used."))

    @ma.validates_schema(pass_original=True)
    def _has_no_blank_period(self, given: dict[str, Any], original: Any, **_: Any) -> None:
        """Refuse a period of two empty variables, since a selection may be saved or replayed over other data."""
        if given.get("datetime") == Span() and has_empty_end(original["datetime"]):
            raise ma.ValidationError("has neither a start nor an end; leave it out to select all times", "datetime")


class SelectionSchema(Narrowing):
    """A part of a stored network."""

    network = Text(required=True)

    @ma.post_load
    def _build(self, data: dict[str, Any], **_: Any) -> Selection:
        return Selection(**data)


class _Rows(Numbers):
    def __init__(self, description: str, **options: Any) -> None:
        super().__init__(2, description, **options)
        self.metadata["items"]["items"]["nullable"] = True

    def _deserialize(self, value: Any, attr: Any, data: Any, **_: Any) -> Floats:
        if not isinstance(value, list) or not value:
            raise ma.ValidationError("must be a list of at least one row")
        width = next((len(row) for row in value if isinstance(row, list)), 0)
        if width:
            value = [[None] * width if row is None else row for row in value]
        rows = number_array(value)
        if rows.ndim == 1:
            rows = rows[:, None]
        if rows.ndim != 2 or not 0 < rows.shape[1] <= _MOST_CHANNELS:
            raise ma.ValidationError(f"must be rows of 1 to {_MOST_CHANNELS} numbers, a row for each epoch")
        return rows


class TimeList(ma.fields.Field[Integers]):
    """A list of rising times, which is read as an array."""

    def __init__(self, description: str) -> None:
        super().__init__(metadata=about(description, type="array", items={"type": "string"}))

    def _deserialize(self, value: Any, attr: Any, data: Any, **_: Any) -> Integers:
        if not isinstance(value, list) or not value:
            raise ma.ValidationError("must be a list of times")
        time = np.array([checked(parse_instant, str(text)) for text in value], np.int64)
        backward = np.flatnonzero(np.diff(time) <= 0)
        if len(backward):
            raise ma.ValidationError(f"must rise, but {value[backward[0] + 1]} follows {value[backward[0]]}")
        return time


class SeriesSchema(Schema):
    """One station's series. Results have this shape, and can be sent back as they are."""

    station = Text(load_default="inline")
    channels = ma.fields.List(Text(), metadata=about("By default east, north and up, for rows of two or three."))
    time = TimeList("By default regular, from 2000-01-01T12:00:00Z.")
    rate = ma.fields.Float(validate=ma.validate.Range(1e-8, 1e6), metadata=about("In Hz. Daily, with no rate or time."))
    quantity = Choice(*QUANTITIES, load_default="displacement")
    values = _Rows("A row for each epoch, in channel order; null where missing.", required=True)
    sigmas = _Rows("Standard deviations, shaped like the values.")
    quality = ma.fields.List(Choice(*QUALITY_NAMES), metadata=about("The kind of solution, for each epoch."))

    @ma.post_load
    def _build(self, data: dict[str, Any], **_: Any) -> Inline:
        values = data["values"]
        epochs, width = values.shape
        time, interval = _time_and_interval(data, epochs)
        unnamed = GNSS_CHANNELS[:width] if width in (2, 3) else [f"value_{index}" for index in range(width)]
        channels = data.get("channels", unnamed)
        if len(channels) != width or len(set(channels)) != width:
            raise ma.ValidationError(f"must be {width} different names, one for each column of values", "channels")

        sigmas = data.get("sigmas")
        if sigmas is not None and sigmas.shape != values.shape:
            raise ma.ValidationError("must have the shape of the values", "sigmas")
        if sigmas is not None and (sigmas < 0).any():
            raise ma.ValidationError("must not be negative", "sigmas")

        quality = None
        if "quality" in data:
            quality = np.array([QUALITY_NAMES.index(name) for name in data["quality"]], np.uint8)
            if len(quality) != epochs:
                raise ma.ValidationError(f"has {len(quality)} entries for {epochs} rows of values", "quality")

        frame = Frame.of_station(
            data["station"],
            time,
            values,
            channels,
            sigmas,
            quantity=data["quantity"],
            interval=interval,
            quality=quality,
        )
        return Inline(
            [frame], named_channels="channels" in data, is_unknown_sensor="rate" in data and "channels" not in data
        )


def _time_and_interval(data: dict[str, Any], epochs: int) -> tuple[Integers, int | None]:
    """Return an inline series' times, made up if it has none, and its interval if that is stated or implied."""
    interval = round(SECOND / data["rate"]) if "rate" in data else None
    if "time" in data:
        if len(data["time"]) != epochs:
            raise ma.ValidationError(f"has {len(data['time'])} times for {epochs} rows of values", "time")
        return data["time"], interval
    interval = interval or DAY
    if epochs * interval > _LONGEST_UNDATED:
        raise ma.ValidationError(f"{epochs} rows at this rate would span millennia; set `rate`", "values")
    return UNDATED_START + np.arange(epochs) * interval, interval


class SeriesListSchema(Schema):
    """Several stations, as a filter returns them."""

    class Meta:
        unknown = ma.EXCLUDE

    series = ma.fields.List(ma.fields.Nested(SeriesSchema), required=True, validate=ma.validate.Length(min=1))

    @ma.post_load
    def _build(self, data: dict[str, Any], **_: Any) -> Inline:
        frames = [part.frames[0] for part in data["series"]]
        if len({frame.station for frame in frames}) < len(frames):
            raise ma.ValidationError("each entry needs a `station` of its own", "series")
        if len({frame.quantity for frame in frames}) > 1:
            raise ma.ValidationError("all entries must have the same `quantity`", "series")
        parts = data["series"]
        return Inline(frames, all(part.named_channels for part in parts), all(part.is_unknown_sensor for part in parts))


def series_document(series: Frame) -> dict[str, Any]:
    document: dict[str, Any] = {
        "station": series.station,
        "channels": series.channels,
        "quantity": series.quantity,
        "time": format_instants(series.time),
        "values": series.values,
    }
    if series.has_sigmas():
        document["sigmas"] = series.sigmas
    if series.has_quality():
        document["quality"] = quality_names(series.quality_or_unknown())
    return document


def quality_names(quality: Qualities) -> list[str]:
    return [QUALITY_NAMES[number] for number in quality.tolist()]
