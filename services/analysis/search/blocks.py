"""Running means of a series along some directions, with its spikes and gaps left out. A search compares these."""

import math

import numpy as np

from services.analysis.compiled import inlined_subroutine, kernel
from services.analysis.robust.spike_kernel import is_spike
from services.core.arrays import Floats, Floats1D, Floats2D


def block_means(values: Floats, spike_limits: Floats, directions: Floats, block: int, level: Floats | float) -> Floats:
    """Return the means (axes, T - block + 1) of values (T, D) less a level, along some directions (D, axes).

    A mean is of those of `block` epochs that have every channel and no spike. It is NaN if there are none.
    """
    means = np.empty((directions.shape[1], len(values)))
    levels = level + np.zeros(len(spike_limits))
    values = np.ascontiguousarray(values)
    directions = np.ascontiguousarray(directions)
    _block_means(values, spike_limits, directions, levels, block, np.empty(len(values)), means)
    return means[:, : len(values) - block + 1]


def despiked(values: Floats, spike_limits: Floats) -> Floats:
    """Return values (T, D) with NaN at the epochs where any channel has a spike or a gap."""
    return block_means(values, spike_limits, np.eye(len(spike_limits)), block=1, level=0.0).T


@kernel
def _block_means(
    values: Floats2D,
    limits: Floats1D,
    directions: Floats2D,
    levels: Floats1D,
    block: int,
    projected: Floats1D,
    means: Floats2D,
) -> None:
    epochs, channels = values.shape
    for axis in range(directions.shape[1]):
        for t in range(epochs):
            projected[t] = 0.0
        for channel in range(channels):
            _add_channel(values, channel, limits[channel], levels[channel], directions[channel, axis], projected)

        total = 0.0
        count = 0
        for t in range(epochs - 1, -1, -1):
            # An unsigned index needs no test for counting from the end.
            entering = projected[np.uint64(t)]
            leaving = projected[np.uint64(t + block)] if t + block < epochs else np.nan
            if not math.isnan(entering):
                total += entering
                count += 1
            if not math.isnan(leaving):
                total -= leaving
                count -= 1
                # A running sum would carry the rounding of a huge value on for ever.
                if abs(leaving) > 1e6 * (abs(total) + 1):
                    total = 0.0
                    for value in projected[t : t + block]:
                        total += 0.0 if math.isnan(value) else value
            means[axis, np.uint64(t)] = total / count if count else np.nan


@inlined_subroutine
def _add_channel(values: Floats, channel: int, limit: float, level: float, factor: float, projected: Floats) -> None:
    """Add a multiple of one channel less its level, with NaN for its spikes."""
    column = values[:, channel]
    was_close = False
    for t in range(len(column)):
        value = column[t]
        # Nearly every value is close to both of its neighbours, which saves the full test.
        is_close = t + 1 < len(column) and abs(value - column[t + 1]) <= limit
        if not (was_close and is_close) and not math.isnan(value) and is_spike(values, t, channel, limit):
            value = np.nan
        projected[t] += (value - level) * factor
        was_close = is_close
