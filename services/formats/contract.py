"""Defines what a format's reader is given, and what it gives back."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np

from services.core import rearrange
from services.core.arrays import Flags, Floats, Integers
from services.core.errors import InvalidInput
from services.core.events import Earthquake
from services.core.frame import Frame, Qualities
from services.core.network import LoggedStep, Station
from services.formats.source import Source


class UnknownFormat(InvalidInput):
    """A file holds nothing for us, as far as can be told. The import of a folder or an archive passes over it."""


@dataclass(frozen=True)
class ReadOptions:
    """These options are what the user says of a file, for when the file does not say it."""

    format: str | None = None
    station: str | None = None
    columns: Sequence[str] | None = None
    units: str | None = None
    time_format: str | None = None
    time_scale: str | None = None
    date: int | None = None
    gain: float | None = None
    reference_frame: str | None = None
    known: Callable[[str], Station | None] = lambda code: None  # looks up what the network has stored of a station
    check_unpacked: Callable[[int], None] = lambda size: (
        None
    )  # refuses a compressed format's bytes if they are too many
    check_whole: Callable[[str, int], None] = lambda what, size: None  # refuses a part that is too large to hold

    @classmethod
    def among(cls, parameters: Mapping[str, Any]) -> "ReadOptions":
        """Pick the options out of a request's or a source's parameters."""
        return cls(**{option.name: parameters[option.name] for option in fields(cls) if option.name in parameters})


@dataclass(frozen=True, eq=False)
class Rows:
    """These are epochs as a file has them: in any order, perhaps repeated, and perhaps at LEAP_SECOND."""

    codes: tuple[str, ...]
    station: Integers  # (T,): indices into codes
    time: Integers
    values: Floats
    channels: tuple[str, ...]
    sigmas: Floats | None = None
    quantity: str | None = None  # if the file says
    quality: Qualities | None = None  # (T,), if the file says

    @classmethod
    def of_station(
        cls,
        code: str,
        time: Integers,
        values: Floats,
        channels: Sequence[str],
        sigmas: Floats | None = None,
        quantity: str | None = None,
    ) -> "Rows":
        return cls((code,), np.zeros(len(time), np.int64), time, values, tuple(channels), sigmas, quantity)

    @classmethod
    def of_frame(cls, frame: Frame) -> "Rows":
        station = rearrange.owners(frame)
        return cls(
            frame.stations,
            station,
            frame.time,
            frame.values,
            frame.channels,
            frame.sigmas,
            frame.quantity,
            frame.quality,
        )

    def order_by_station(self) -> Integers:
        """Return the indices of the rows, station by station, with each station's in the order of the file."""
        # Numpy sorts the shortest integers by their digits, which is several times quicker.
        return np.argsort(self.station.astype(np.min_scalar_type(len(self.codes))), kind="stable")

    def keep(self, which: Flags | Integers) -> "Rows":
        """Return only some of the rows. `codes` stays as it is."""
        return replace(
            self,
            station=self.station[which],
            time=self.time[which],
            values=self.values[which],
            sigmas=None if self.sigmas is None else self.sigmas[which],
            quality=None if self.quality is None else self.quality[which],
        )


@dataclass(frozen=True, eq=False)
class Batch:
    """A batch is a part of a file that fits in memory."""

    rows: Rows | None = None
    stations: Sequence[Station] = ()
    warnings: Sequence[str] = ()
    steps: Sequence[LoggedStep] = ()
    earthquakes: Sequence[Earthquake] = ()
    # The next batch has more of these rows, with the same codes and channels. They are checked and counted as one.
    is_continued: bool = False


@dataclass(frozen=True)
class Format:
    """A format is a reader, with the test by which it recognises its files."""

    name: str
    recognises: Callable[[Source, ReadOptions], bool]
    read: Callable[[Source, ReadOptions], Iterator[Batch]]
    # Traces are single channels in counts, which `highrate.joining` makes positions of once all files are read.
    holds: Literal["positions", "traces", "stations", "steps", "earthquakes"] = "positions"

    @property
    def is_read_whole(self) -> bool:
        """Tell whether reading takes memory that grows with the file. Only series can be spooled to disk."""
        return self.holds not in ("positions", "traces")
