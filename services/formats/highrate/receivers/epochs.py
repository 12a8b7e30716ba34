"""Joins a receiver's messages that share a time of week into one epoch."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np

from services.analysis.geodesy import SURFACE, LocalFrame, local_sigmas
from services.core.arrays import Integers
from services.core.frame import Quality
from services.core.times import GPS_START, WEEK, gps_to_utc
from services.formats.contract import Rows
from services.formats.highrate.quality import stated_or_nominal
from services.formats.highrate.receivers.protocol import NO_FIX, Message, Protocol
from services.formats.highrate.receivers.scanning import Unusable
from services.formats.positions import EARTH_CENTRED

_Value = TypeVar("_Value")
_SIGMA_DECIMALS = 7


class Epoch(NamedTuple):
    """An epoch has the best of what the messages of one time say."""

    gps_time: int
    position: Sequence[float]
    sigmas: Sequence[float]
    quality: Quality
    datum: str
    data: bytes  # of its position's message


@dataclass
class Epochs:
    """These are some of a receiver's epochs."""

    usable: list[Epoch]
    unusable: list[Unusable]
    latest_time: int  # GPS time, which tells the week of the messages that follow

    @property
    def datum(self) -> str:
        return self.usable[0].datum

    def by_datum(self) -> dict[str, "Epochs"]:
        """Return the usable epochs of each datum."""
        parts: dict[str, Epochs] = {}
        for epoch in self.usable:
            parts.setdefault(epoch.datum, Epochs([], [], self.latest_time)).usable.append(epoch)
        return parts

    def in_usual_datum(self) -> "Epochs":
        """Return them with only those usable that are in the datum of most."""
        datums = Counter(epoch.datum for epoch in self.usable)
        usual = max(datums, key=datums.__getitem__, default="")
        others = [
            Unusable(other_datum(epoch.datum, usual), epoch.data) for epoch in self.usable if epoch.datum != usual
        ]
        usable = [epoch for epoch in self.usable if epoch.datum == usual]
        return Epochs(usable, self.unusable + others, self.latest_time)

    @property
    def gps_time(self) -> Integers:
        return np.array([epoch.gps_time for epoch in self.usable], np.int64)

    def rows(self, code: str, gps_time: Integers) -> Rows:
        """Return earth-centred rows at these times, which are the epochs' own after any correction."""
        quality = np.array([epoch.quality for epoch in self.usable], np.uint8)
        sigmas = np.array([epoch.sigmas for epoch in self.usable]).round(_SIGMA_DECIMALS)
        positions = np.array([epoch.position for epoch in self.usable])
        rows = Rows.of_station(code, gps_to_utc(gps_time), positions, EARTH_CENTRED, stated_or_nominal(sigmas, quality))
        return replace(rows, quality=quality)


def other_datum(datum: str, usual: str) -> str:
    """Return the reason for which an epoch in another datum is left out."""
    return f"the position is in {datum}, and most are in {usual}"


def first_stated_time(messages: Iterable[Message]) -> int | None:
    """Return the time of the first message that tells its week."""
    return _first(message.near_time for message in messages)


def start_of_last_epoch(messages: Sequence[Message]) -> int:
    """Return the index from which on all messages have one time of week."""
    start = len(messages)
    while start and messages[start - 1].time_of_week == messages[-1].time_of_week:
        start -= 1
    return start


def assemble(messages: Sequence[Message], protocol: Protocol, near_time: int) -> Epochs:
    """Join messages into epochs. `near_time` tells the week until a message does."""
    epochs = []
    unusable = []
    for time_of_week, group in groupby(messages, lambda message: message.time_of_week):
        parts = sorted(group, key=lambda message: protocol.kinds.index(message.kind))
        near_time = first_stated_time(parts) or near_time
        # Move to the nearest instant that has this time of week.
        near_time += (GPS_START + time_of_week - near_time + WEEK // 2) % WEEK - WEEK // 2
        faulty = next((part for part in parts if part.fault), None)
        best = next((part for part in parts if part.position is not None), None)
        if faulty and faulty.fault:
            unusable.append(Unusable(faulty.fault, faulty.data))
        elif best and best.position and SURFACE[0] < math.hypot(*best.position) < SURFACE[1]:
            quality = _first(part.quality for part in parts) or Quality.UNKNOWN
            sigmas = _sigmas(parts, best.position)
            epochs.append(Epoch(near_time, best.position, sigmas, quality, best.datum or "WGS84", best.data))
        elif best:
            unusable.append(Unusable(NO_FIX, best.data))
    return Epochs(epochs, unusable, near_time)


def _sigmas(parts: Sequence[Message], position: Sequence[float]) -> Sequence[float]:
    for part in parts:
        if part.sigmas is not None:
            return part.sigmas
        if part.covariance is not None:
            axes = LocalFrame.at(position).axes
            rotated: list[float] = local_sigmas(axes[None], np.array([part.covariance]))[0].tolist()
            return rotated
    sigma_3d = _first(part.sigma_3d for part in parts)
    return [math.nan if sigma_3d is None else sigma_3d / math.sqrt(3)] * 3


def _first(values: Iterable[_Value | None]) -> _Value | None:
    return next((value for value in values if value is not None), None)
