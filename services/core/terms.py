"""The terms that a trajectory has beside its rate and its seasons. Each gives its shape for a size of one."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from services.core.arrays import Floats, Integers
from services.core.times import YEAR

DecayLaw = Literal["log", "exp"]
Origin = Literal["given", "equipment", "earthquake", "detected"]  # by the user, by a log (two kinds), or found


def _ramp(time: Integers, start: int, end: int) -> Floats:
    """Return, at some rising times, 0 before `start` and 1 from `end` on, with a straight line between."""
    first, stop = time.searchsorted([start, end])
    values = np.zeros(len(time))
    values[first:stop] = (time[first:stop] - start) / max(end - start, 1)
    values[stop:] = 1.0
    return values


@dataclass(frozen=True)
class Step:
    """A sudden and lasting change of position."""

    time: int
    origin: Origin = "detected"
    cause: str | None = None

    @property
    def end(self) -> int:
        return self.time

    def at(self, time: Integers) -> Floats:
        return _ramp(time, self.time, self.time)


@dataclass(frozen=True)
class Transient:
    """A gradual and lasting change of position, such as slow slip."""

    time: int
    end: int
    origin: Origin = "detected"

    def at(self, time: Integers) -> Floats:
        return _ramp(time, self.time, self.end)


@dataclass(frozen=True)
class Excursion:
    """A motion that goes and comes back, as under snow. Either way may be sudden or gradual."""

    time: int
    arrival: int  # at its full size
    departure: int  # on the way back
    end: int
    origin: Origin = "detected"

    def at(self, time: Integers) -> Floats:
        return _ramp(time, self.time, self.arrival) - _ramp(time, self.departure, self.end)


@dataclass(frozen=True)
class Decay:
    """The slowing motion that follows an earthquake. The earthquake may be older than the data."""

    time: int
    relaxation: int
    law: DecayLaw = "log"
    origin: Origin = "detected"
    cause: str | None = None

    @property
    def end(self) -> int:
        return self.time

    def at(self, time: Integers) -> Floats:
        elapsed = self._elapsed(time)
        return np.log1p(elapsed) if self.law == "log" else -np.expm1(-elapsed)

    def sensitivity(self, time: Integers) -> Floats:
        """Return the derivative of its shape by its relaxation time, but for a constant factor."""
        elapsed = self._elapsed(time)
        return elapsed / (1 + elapsed) if self.law == "log" else elapsed * np.exp(-elapsed)

    def _elapsed(self, time: Integers) -> Floats:
        return np.asarray(np.maximum(time - self.time, 0) / self.relaxation)


@dataclass(frozen=True)
class RateChange:
    """A lasting change of rate. Its size is the later rate less the earlier one, per year."""

    time: int
    bends_past: bool = False  # the trajectory's own rate is the later one, so the term is zero after its time
    origin: Origin = "detected"

    @property
    def end(self) -> int:
        return self.time

    def at(self, time: Integers) -> Floats:
        elapsed = self.time - time if self.bends_past else time - self.time
        return np.asarray(np.maximum(elapsed, 0) / YEAR)


Term = Step | Transient | Excursion | Decay | RateChange


@dataclass(frozen=True, eq=False)
class FittedTerm:
    """A term with its size in each channel. The size is NaN where a channel has not seen the term."""

    term: Term
    size: Floats
    sigma: Floats

    def at(self, time: Integers) -> Floats:
        return np.outer(self.term.at(time), np.nan_to_num(self.size))
