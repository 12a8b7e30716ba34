"""The fields that check settings and requests, such as Count and Seconds, and `load`, whose errors name the field."""

import base64
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import marshmallow as ma
import numpy as np

from services.core.arrays import Floats
from services.core.errors import InvalidInput, hint_for
from services.core.network import check_network_id, check_text, wrap_longitude
from services.core.selection import Box
from services.core.times import NOON, Span, has_empty_end, parse_instant, parse_span
from services.formats.tables.cells import LARGEST

_T = TypeVar("_T")

_MOST_ERRORS = 5  # in one message
_NOT_IN_PROSE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\ud800-\udfff\ufffe\uffff]")
_JSON_KINDS = {list: "an array", str: "a string", type(None): "null", bool: "true or false"}


class Schema(ma.Schema):
    """The base of our schemas. It refuses unknown keys, and says which were perhaps meant."""

    def normalise(self, data: Any) -> Any:
        """Rewrite any other spelling of the JSON, before its keys are checked."""
        return data

    @ma.pre_load
    def _refuse_unknown(self, data: Any, **_: Any) -> Any:
        data = self.normalise(data)
        if not isinstance(data, Mapping):
            raise ma.ValidationError(f"must be a JSON object, not {_json_kind(data)}")
        known = [field.data_key or name for name, field in self.load_fields.items()]
        unknown = [key for key in data if key not in known]
        if unknown and self.unknown == ma.RAISE:
            hint = hint_for(unknown[0], known)
            raise ma.ValidationError({unknown[0][:100]: [f"is not known here; {hint}"]})
        return data


def load(schema: ma.Schema, data: Any, where: str = "") -> Any:
    """Check and convert JSON. An error names the field at fault, as a path that begins with `where`."""
    try:
        return schema.load(data)
    except ma.ValidationError as error:
        raise invalid(error, where) from None


def invalid(error: ma.ValidationError, where: str = "") -> InvalidInput:
    """Turn marshmallow's tree of messages into one error for the user."""
    messages = list(_flattened(error.messages, where))
    return InvalidInput("; ".join(messages[:_MOST_ERRORS]))


def checked(function: Callable[..., _T], *arguments: Any, **options: Any) -> _T:
    """Call a function that raises InvalidInput from inside a field, so that the error gets the field's name."""
    try:
        return function(*arguments, **options)
    except InvalidInput as error:
        raise ma.ValidationError(error.detail) from None


def about(description: str, **openapi: Any) -> dict[str, Any]:
    """Return the metadata that describes a field in OpenAPI."""
    return {"description": description, **openapi}


def _flattened(messages: Any, path: str) -> Iterator[str]:
    if isinstance(messages, Mapping):
        for key, inner in messages.items():
            inner_path = path if key == ma.exceptions.SCHEMA else f"{path}.{key}".lstrip(".")
            yield from _flattened(inner, inner_path)
    elif isinstance(messages, list):
        for inner in messages:
            yield from _flattened(inner, path)
    else:
        message = str(messages).rstrip(".")
        yield f"{path or 'the request body'}: {message[:1].lower()}{message[1:]}"


def _json_kind(value: Any) -> str:
    return _JSON_KINDS.get(type(value), "a number")


class Text(ma.fields.String):
    """A short text with no control characters, such as a station's code."""

    def __init__(self, *, longest: int = 64, **options: Any) -> None:
        super().__init__(**options)
        self.longest = longest

    def _deserialize(self, value: Any, attr: Any, data: Any, **_: Any) -> str:
        if not isinstance(value, str):
            raise ma.ValidationError(f"must be a string, in quotes, not {_json_kind(value)}")
        checked(check_text, "the text", value, longest=self.longest)
        return value


class Prose(ma.fields.String):
    """A text that may have several lines, such as a note."""

    def __init__(self, *, longest: int, **options: Any) -> None:
        super().__init__(**options)
        self.longest = longest

    def _deserialize(self, value: Any, attr: Any, data: Any, **options: Any) -> str:
        text = super()._deserialize(value, attr, data, **options)
        if len(text) > self.longest or _NOT_IN_PROSE.search(text):
            raise ma.ValidationError(
                f"must be up to {self.longest:,} characters, with no control character but tabs and line ends"
            )
        return text


class NetworkId(Text):
    """A text that may be the id of a new network."""

    def _deserialize(self, value: Any, attr: Any, data: Any, **options: Any) -> str:
        try:
            check_network_id(super()._deserialize(value, attr, data, **options))
        except InvalidInput as error:
            raise ma.ValidationError(error.detail.removeprefix("network: ")) from None
        return str(value)


class Base64(ma.fields.Field[bytes]):
    """Bytes, written in base64."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.metadata = {**self.metadata, "type": "string", "format": "byte"}

    def _deserialize(self, value: Any, attr: Any, data: Any, **_: Any) -> bytes:
        try:
            return base64.b64decode("".join(value.split()), validate=True)
        except (ValueError, AttributeError):
            raise ma.ValidationError("must be a string in base64") from None


class Count(ma.fields.Integer):
    """A whole number within limits. It refuses 2.5 and true."""

    def __init__(self, lowest: int, highest: int = 2**63 - 1, **options: Any) -> None:
        super().__init__(validate=ma.validate.Range(lowest, highest), **options)

    def _deserialize(self, value: Any, attr: Any, data: Any, **options: Any) -> int:
        if isinstance(value, float) and not value.is_integer():
            raise ma.ValidationError("must be a whole number")
        return super()._deserialize(value, attr, data, **options)


class Number(ma.fields.Float):
    """A finite number within limits."""

    def __init__(self, lowest: float, highest: float | None = None, **options: Any) -> None:
        super().__init__(validate=ma.validate.Range(lowest, highest), **options)


class Choice(ma.fields.String):
    """One of a few words."""

    def __init__(self, *choices: str, **options: Any) -> None:
        super().__init__(validate=ma.validate.OneOf(choices), **options)


class WordOr(ma.fields.Field[Any]):
    """One special word, such as "auto", or else a value of another field."""

    def __init__(self, word: str, other: ma.fields.Field[Any], **options: Any) -> None:
        super().__init__(**options)
        self.word = word
        self.other = other

    def _deserialize(self, value: Any, attr: Any, data: Any, **_: Any) -> Any:
        if value == self.word:
            return value
        try:
            return self.other.deserialize(value)
        except ma.ValidationError as error:
            reason = next(iter(error.messages)).rstrip(".")
            raise ma.ValidationError(f'{reason}, nor "{self.word}"') from None


class Instant(ma.fields.Field[int]):
    """A time, which is read as microseconds since 1970. A bare date means `time_of_day` on that date."""

    def __init__(self, description: str = "RFC 3339, or a date", *, time_of_day: int = NOON, **options: Any) -> None:
        super().__init__(metadata=about(description, type="string"), **options)
        self.time_of_day = time_of_day

    def _deserialize(self, value: Any, attr: Any, data: Any, **_: Any) -> int:
        return checked(parse_instant, str(value), time_of_day=self.time_of_day)


class Seconds(Number):
    """A duration in seconds."""

    def __init__(self, description: str = "", *, lowest: float = 1e-6, **options: Any) -> None:
        super().__init__(lowest, 1e10, metadata=about(f"Seconds. {description}".strip()), **options)


class Kilometres(ma.fields.Float):
    """A distance on the Earth, above zero."""

    def __init__(self) -> None:
        super().__init__(validate=ma.validate.Range(0, 20_100, min_inclusive=False), metadata=about("Kilometres."))


class Longitude(Number):
    """Degrees east, from -360 to 360. It is read into the range from -180 to 180."""

    def __init__(self, **options: Any) -> None:
        super().__init__(-360, 360, **options)

    def _deserialize(self, value: Any, attr: Any, data: Any, **options: Any) -> float:
        degrees = super()._deserialize(value, attr, data, **options)
        return wrap_longitude(degrees) if abs(degrees) <= 360 else degrees


class Latitude(Number):
    """Degrees north."""

    def __init__(self, **options: Any) -> None:
        super().__init__(-90, 90, **options)


class TimeSpan(ma.fields.Field[Span]):
    """An instant or a period, as OGC's `datetime` writes it."""

    description = (
        "An instant or `start/end`, with `..` for an open end. A date means its whole day. `P30D/now` is the last 30 "
        "days."
    )

    def __init__(self, **options: Any) -> None:
        super().__init__(metadata=about(self.description, type="string"), **options)

    def _deserialize(self, value: Any, attr: Any, data: Any, **_: Any) -> Span:
        return checked(parse_span, str(value))


class BoundedTimeSpan(TimeSpan):
    """A period to delete. An empty end is refused, since it may be a shell variable that is not set."""

    description = (
        "An instant or `start/end`. One end may be `..`, and neither may be empty. A date means its whole day."
    )

    def _deserialize(self, value: Any, attr: Any, data: Any, **options: Any) -> Span:
        span = super()._deserialize(value, attr, data, **options)
        if span == Span():
            raise ma.ValidationError(f"{value!r} has neither a start nor an end; give at least one")
        if has_empty_end(str(value)):
            raise ma.ValidationError(f"{value!r} has an empty end; write `..` if it is meant to be open")
        return span


class BoundingBox(ma.fields.Field[Box]):
    """OGC's `bbox`, as a list of numbers or as one text with commas. Heights are accepted, and not used."""

    def __init__(self, **options: Any) -> None:
        description = "West, south, east, north in degrees. West beyond east crosses the antimeridian."
        shape = {"type": "array", "items": {"type": "number"}, "minItems": 4, "maxItems": 6}
        super().__init__(metadata=about(description, **shape), **options)

    def _deserialize(self, value: Any, attr: Any, data: Any, **_: Any) -> Box:
        parts = value.split(",") if isinstance(value, str) else value
        try:
            numbers = [float(part) for part in parts]
        except (TypeError, ValueError):
            numbers = []
        if len(numbers) not in (4, 6) or not np.isfinite(numbers).all():
            raise ma.ValidationError("must be four numbers, west, south, east and north, or six with heights")
        second_corner = len(numbers) // 2
        west, south = numbers[:2]
        east, north = numbers[second_corner : second_corner + 2]
        if not -90 <= south <= north <= 90 or max(abs(west), abs(east)) > 360:
            raise ma.ValidationError("must be west, south, east, north, in degrees and with south below north")
        if east - west >= 360:
            return Box(-180, south, 180, north)
        return Box(wrap_longitude(west), south, wrap_longitude(east), north)


class Numbers(ma.fields.Field[Floats]):
    """Nested lists of numbers, which are read as an array."""

    def __init__(self, dimensions: int, description: str = "", **options: Any) -> None:
        shape: dict[str, Any] = {"type": "number"}
        for _ in range(dimensions):
            shape = {"type": "array", "items": shape}
        super().__init__(metadata=about(description, **shape), **options)
        self.dimensions = dimensions

    def _deserialize(self, value: Any, attr: Any, data: Any, **_: Any) -> Floats:
        array = number_array(value)
        if array.ndim != self.dimensions and array.size:
            raise ma.ValidationError(f"must be numbers in lists {self.dimensions} deep, not {array.ndim}")
        if np.isnan(array).any():
            raise ma.ValidationError("must not hold null")
        return array


def number_array(value: Any) -> Floats:
    """Read nested lists of numbers as an array, with NaN for null."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ma.ValidationError("must be lists of numbers, all rows of the same length") from None
    if (np.abs(array) > LARGEST).any():
        raise ma.ValidationError(f"holds a number beyond {LARGEST:g}; write null for no value")
    return array
