"""The form in which annotations are sent, and the one in which they are returned."""

from collections.abc import Mapping
from typing import Any

import marshmallow as ma

from schemas.base import Instant, Prose, Schema, Text, TimeSpan, about
from services.core.errors import InvalidInput
from services.core.network import Annotation
from services.core.times import DAY, format_instant
from services.store.annotations import StoredAnnotation

_LONGEST_TEXT = 20_000
# The fields that the server adds to an annotation or to a match. They are ignored when it is sent back.
_READ_ONLY_FIELDS = ("id", "author", "created", "updated", "links", "longitude", "latitude", "distance", "annotations")


def _check_tag(tag: str) -> None:
    if "," in tag or tag != tag.strip():
        raise ma.ValidationError("must have no comma, and no space at either end")


class AnnotationSchema(Schema):
    """The fields of an annotation, which come alone or as the `properties` of a GeoJSON Feature."""

    network = Text(metadata=about("It is required, unless `station` is written as network:code."))
    station = Text(longest=129)
    start = Instant("RFC 3339; a date is its first instant.", time_of_day=0)
    end = Instant("RFC 3339; a date is its last instant. By default the end of `start`.", time_of_day=DAY - 1)
    datetime = TimeSpan()
    text = Prose(longest=_LONGEST_TEXT)
    tags = ma.fields.List(Text(validate=_check_tag), validate=ma.validate.Length(max=100))

    def normalise(self, data: Any) -> Any:
        """Unwrap a feature and drop read-only fields, so that an annotation or a search's match can be sent back."""
        if isinstance(data, Mapping) and isinstance(data.get("properties"), Mapping):
            data = data["properties"]
        if isinstance(data, Mapping):
            data = {name: value for name, value in data.items() if name not in _READ_ONLY_FIELDS}
        return data

    @ma.post_load(pass_original=True)
    def _settle_span(self, fields: dict[str, Any], original: Any, **_: Any) -> dict[str, Any]:
        """Turn `datetime` into `start` and `end`, or note where `start` ends, which is the default for `end`."""
        span = fields.pop("datetime", None)
        if span:
            if "start" in fields or "end" in fields or span.start is None or span.end is None:
                raise ma.ValidationError("needs both ends, and stands in place of start and end", "datetime")
            fields["start"] = span.start
            fields["end"] = span.end
        elif "start" in fields:
            start_text = (original.get("properties") or original)["start"]
            fields["end_of_start"] = self.fields["end"].deserialize(start_text)
        return fields


def annotation_from(fields: Mapping[str, Any], old: Annotation | None = None) -> Annotation:
    """Make an annotation of loaded fields. What they lack stays as it is in `old`."""
    defaults = {"end": fields.get("end_of_start")} if old is None else vars(old)
    values: dict[str, Any] = {**defaults, **fields}
    values.pop("end_of_start", None)
    if ":" in fields.get("station", "") and "network" not in fields:
        values["network"], values["station"] = fields["station"].split(":", 1)
    for name in ("station", "network", "start"):
        if name not in values:
            raise InvalidInput(f"{name}: missing; an annotation has a network, a station, a start and an end")
    values["tags"] = tuple(values.get("tags", ()))
    annotation = Annotation(**values)
    if annotation.end < annotation.start:
        raise InvalidInput(
            f"end: {format_instant(annotation.end)} is before the start, {format_instant(annotation.start)}"
        )
    if not annotation.text.strip() and not annotation.tags:
        raise InvalidInput("text: missing; an annotation has a text, or tags, or both")
    return annotation


def annotation_document(stored: StoredAnnotation) -> dict[str, Any]:
    """Return a stored annotation as the API shows it."""
    annotation = stored.annotation
    return vars(annotation) | {
        "start": format_instant(annotation.start),
        "end": format_instant(annotation.end),
        "author": stored.author,
        "created": format_instant(stored.created),
        "updated": format_instant(stored.updated),
    }
