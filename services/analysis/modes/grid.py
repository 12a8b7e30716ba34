"""Laying a station's epochs on the regular grid that a Markov chain steps along."""

from dataclasses import dataclass

import numpy as np

from services.core.arrays import Floats, Integers
from services.core.frame import Frame
from services.core.labels import NO_STATE
from services.core.times import DAY

# A grid may have this many empty slots for each epoch, and this many in any case.
_EMPTY_SLOTS_PER_EPOCH = 4
_EMPTY_SLOTS_ALWAYS_ALLOWED = 20_000
_FEWEST_EPOCHS_FOR_INTERVAL = 10


def interval_of(series: Frame) -> int:
    """Return a station's own sampling interval, or its network's when it has too few epochs to tell."""
    measured = series.measured_interval()
    if series.interval and (measured is None or len(series) < _FEWEST_EPOCHS_FOR_INTERVAL):
        return series.interval
    return measured or DAY


@dataclass(frozen=True, eq=False)
class Grid:
    """The places of a series' epochs among evenly spaced slots."""

    slots: Integers  # (T,)

    @classmethod
    def of(cls, time: Integers, interval: int) -> "Grid":
        """Give each missing epoch a slot too. Only when gaps would dwarf the data are the longest ones cut short."""
        gaps = np.maximum(np.rint(np.diff(time) / interval).astype(np.int64) - 1, 0)
        allowed = max(_EMPTY_SLOTS_PER_EPOCH * len(time), _EMPTY_SLOTS_ALWAYS_ALLOWED)
        while gaps.sum() > allowed:
            gaps = np.minimum(gaps, gaps.max() // 2)
        return cls(np.concatenate([[0], np.cumsum(gaps + 1)]))

    @property
    def length(self) -> int:
        """The number of slots, empty ones included."""
        return int(self.slots[-1]) + 1

    def spread(self, values: Floats) -> Floats:
        """Return values (T, D) with a row for each slot, and NaN in the empty ones."""
        if self.length == len(values):
            return values
        spread = np.full((self.length, values.shape[1]), np.nan)
        spread[self.slots] = values
        return spread

    def spread_states(self, states: Integers) -> Integers:
        """Return states (T,) with one for each slot, and NO_STATE in the empty ones."""
        spread = np.full(self.length, NO_STATE, np.int64)
        spread[self.slots] = states
        return spread
