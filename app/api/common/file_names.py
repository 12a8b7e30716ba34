"""Names the files that are downloaded, for what they hold."""

import re

from services.core.selection import Selection
from services.core.times import format_instant
from services.formats.exchange.encodings import suffix_of

_MOST_NAMED_STATIONS = 3
_NOT_FOR_A_NAME = re.compile(r"[^\w.+-]+")


def file_name(*parts: str, encoding: str) -> str:
    """Join some parts, such as a network and a station. No part can make a path of the name."""
    stem = "_".join(_NOT_FOR_A_NAME.sub("-", part) for part in parts if part)
    return f"{stem}.{suffix_of(encoding)}"


def series_file_name(selection: Selection, encoding: str) -> str:
    """Name a file of series for its network, for its stations if they are few, and for the days that were asked for."""
    codes = selection.stations or ()
    stations = "+".join(codes) if len(codes) <= _MOST_NAMED_STATIONS else f"{len(codes)}-stations"
    return file_name(selection.network, stations, _days_of(selection), encoding=encoding)


def _days_of(selection: Selection) -> str:
    span = selection.datetime
    first, last = (None if time is None else format_instant(time).partition("T")[0] for time in (span.start, span.end))
    if first and last:
        return first if first == last else f"{first}_{last}"
    if first:
        return f"from-{first}"
    return f"until-{last}" if last else ""
