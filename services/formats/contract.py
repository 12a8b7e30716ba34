"""What a format is given, and what it gives back."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from services.domain import Floats, Integers, Station
from services.errors import InvalidInput
from services.formats.source import Source


class UnknownFormat(InvalidInput):
    """A file that is no data at all, as far as can be told: a folder import passes over it."""


@dataclass(frozen=True)
class ReadOptions:
    """What the user says of a file, for when the file does not say it."""

    format: str | None = None
    station: str | None = None
    columns: Sequence[str] | None = None
    units: str | None = None
    time_format: str | None = None

    @classmethod
    def among(cls, parameters: Mapping[str, Any]) -> "ReadOptions":
        return cls(**{option.name: parameters[option.name] for option in fields(cls) if option.name in parameters})


@dataclass(frozen=True, eq=False)
class Rows:
    """Epochs as a file has them: in any order, and perhaps repeated."""

    codes: tuple[str, ...]
    station: Integers  # (T,): indices into codes
    time: Integers
    values: Floats
    channels: tuple[str, ...]
    sigmas: Floats | None = None
    quantity: str | None = None  # if the file says

    @classmethod
    def of_station(
        cls, code: str, time: Integers, values: Floats, channels: Sequence[str], sigmas: Floats | None = None
    ) -> "Rows":
        return cls((code,), np.zeros(len(time), np.int64), time, values, tuple(channels), sigmas)


@dataclass(frozen=True, eq=False)
class Batch:
    """A part of a file that fits in memory."""

    rows: Rows | None = None
    stations: Sequence[Station] = ()
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Format:
    name: str
    recognises: Callable[[Source, ReadOptions], bool]
    read: Callable[[Source, ReadOptions], Iterator[Batch]]
