"""Strict JSON: NaN and infinity are written as null, and refused when read."""

from typing import Any

import numpy as np
import orjson

from services.errors import InvalidInput
from services.limits import require_memory
from services.times import format_instant

_SHORT = 1 << 16
_OBJECT_BYTES = {"[": 104, "{": 216, ",": 56, ":": 56, '"': 32}  # about what each such character stands for
_PARSER_FACTOR = 12  # times the text, that orjson reserves


def to_json(document: Any, *, sort: bool = False) -> bytes:
    return orjson.dumps(document, default=_plain, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_SORT_KEYS * sort)


def from_json(text: bytes | str, what: str = "the request body") -> Any:
    """Raises MemoryError if there is no room for the document."""
    if len(text) > _SHORT:  # orjson crashes when it cannot allocate an object
        objects = sum(size * _count(text, mark) for mark, size in _OBJECT_BYTES.items())
        require_memory(objects + len(text) * (2 if text.isascii() else 5), reserved=_PARSER_FACTOR * len(text))
    try:
        return orjson.loads(text.removeprefix(b"\xef\xbb\xbf") if isinstance(text, bytes) else text)
    except orjson.JSONDecodeError as error:
        if error.msg.startswith("Not enough memory"):
            raise MemoryError from None
        raise InvalidInput(f"{what} is not valid JSON: {error}") from None


def frozen(document: Any) -> orjson.Fragment:
    """Serialised now, and embedded later as it is. Lists of times take ten times the memory of their text."""
    return embedded(to_json(document))


def embedded(text: bytes) -> orjson.Fragment:
    return orjson.Fragment(text)


def optional_time(instant: int | None) -> str | None:
    return None if instant is None else format_instant(instant)


def _count(text: bytes | str, mark: str) -> int:
    return text.count(mark.encode()) if isinstance(text, bytes) else text.count(mark)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist() if value.flags.c_contiguous else np.ascontiguousarray(value)
    raise TypeError(f"{type(value).__name__} has no JSON form")
