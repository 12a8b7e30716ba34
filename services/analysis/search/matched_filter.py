"""Subtracting a waveform from every window of a series, and telling what share of the window's scatter is left.

The scatter is the determinant of the channels' sums of products, after whitening, and with the window's level and trend
fitted. So the share ranks windows as the likelihood ratio of "waveform and noise" to "noise alone" does, where the
noise may have any size and direction. Only the product with the waveform takes a pass over each window. The other sums
are carried from one window to the next.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from services.analysis.compiled import inlined_subroutine, kernel, subroutine
from services.analysis.compiled.lanes import LANES, read_lanes, splat, write_lanes
from services.analysis.robust.spike_kernel import is_spike
from services.analysis.search.whitening import free_terms
from services.core.arrays import SINGLE, Floats, Floats1D, Floats2D, Integers, Integers1D, Singles1D

CHANNELS = 3  # fewer are padded with zeros

_LONGEST_DIRECT = 512  # epochs; a longer waveform is quicker by FFT
# In deviations of the snippet's noise. A larger innovation is cut to this, or running sums would keep its rounding.
_LARGEST_INNOVATION = 1e5

# The sums over each window. The first three kinds have a row for each channel, and the products one for each pair.
_WITH_WAVEFORM = 0
_WITH_LEVEL = 3
_WITH_SLOPE = 6
_PRODUCTS = 9
_SUM_ROWS = 15


@dataclass(frozen=True, eq=False)
class MatchedFilter:
    """A whitened waveform, with all that is needed to whiten a series in the same way."""

    waveform: Floats  # (L,): of length one
    sizes: Floats  # (CHANNELS,): of the waveform in each channel, in units of `noise`
    noise: Floats  # (channels,)
    spike_limits: Floats  # (channels,)
    retention: float
    terms: Floats  # (2, L): what a window's level and trend add

    @classmethod
    def of(
        cls,
        waveform: Floats,
        sizes: Floats,
        noise: Floats,
        spike_limits: Floats,
        retention: float,
        *,
        has_free_trend: bool,
    ) -> "MatchedFilter":
        length = np.linalg.norm(waveform) + 1e-30
        padded_sizes = np.pad(sizes * length, (0, CHANNELS - len(sizes)))
        terms = free_terms(len(waveform), retention, trend=has_free_trend)
        return cls(waveform / length, padded_sizes, noise, spike_limits, retention, terms)

    def shares_left(self, values: Floats, channels: Integers) -> Floats:
        """Return the share that is left of each window of some channels of values (T, D). It may be above one."""
        length = len(self.waveform)
        innovations = np.zeros((CHANNELS, len(values)))
        values = np.ascontiguousarray(values)
        _whiten(values, channels, self.noise, self.spike_limits, self.retention, np.empty_like(channels), innovations)
        sums = np.empty((_SUM_ROWS, len(values) - length + 1))
        if length > _LONGEST_DIRECT:
            from scipy.signal import oaconvolve  # slow to import, and few queries are this long

            sums[:CHANNELS] = oaconvolve(innovations, self.waveform[None, ::-1], "valid", axes=1)
        else:
            _correlate(innovations, self.waveform, sums)
        shares = np.empty(sums.shape[1], SINGLE)
        _shares_left(innovations, self.terms, self.retention, self.sizes, sums, shares)
        return shares


@kernel
def _whiten(
    values: Floats2D,
    channels: Integers1D,
    noise: Floats1D,
    limits: Floats1D,
    retention: float,
    ends: Integers1D,
    innovations: Floats2D,
) -> None:
    """Write the innovations of some channels, in units of their noise, with lines across their gaps and spikes.

    `innovations` comes in as zeros, which stay before a channel's first value and after its last. `ends` is scratch.
    """
    is_any_large = False
    largest_usual_rise = _LARGEST_INNOVATION * (1 - retention) / 2  # no run of those adds up to the limit
    for row in range(len(channels)):
        channel = channels[row]
        limit = limits[row]
        scale = 1 / noise[row]
        rises = innovations[row]
        last_epoch = -1
        last_value = np.nan
        for epoch in range(len(values)):
            value = values[epoch, channel]
            # Nearly every value is close to the one before it, which saves the full test.
            is_ordinary = abs(value - last_value) <= limit
            if not is_ordinary and (math.isnan(value) or is_spike(values, epoch, channel, limit)):
                continue
            rise = (value - last_value) * scale
            is_any_large |= abs(rise) > largest_usual_rise
            if last_epoch >= 0 and last_epoch == epoch - 1:
                rises[epoch] = rise
            elif last_epoch >= 0:
                for filled in range(last_epoch + 1, epoch + 1):
                    rises[filled] = rise / (epoch - last_epoch)
            last_epoch = epoch
            last_value = value
        ends[row] = last_epoch + 1

    # Each innovation must wait for the one before it, so the three channels go side by side.
    innovation_0 = 0.0
    innovation_1 = 0.0
    innovation_2 = 0.0
    for epoch in range(len(values)):
        innovation_0 = retention * innovation_0 + innovations[0, epoch]
        innovation_1 = retention * innovation_1 + innovations[1, epoch]
        innovation_2 = retention * innovation_2 + innovations[2, epoch]
        if is_any_large:
            innovation_0 = _limited(innovation_0)
            innovation_1 = _limited(innovation_1)
            innovation_2 = _limited(innovation_2)
        innovations[0, epoch] = innovation_0
        innovations[1, epoch] = innovation_1
        innovations[2, epoch] = innovation_2
    for row in range(len(channels)):
        for epoch in range(ends[row], len(values)):
            innovations[row, epoch] = 0.0


@inlined_subroutine
def _limited(innovation: float) -> float:
    return min(max(innovation, -_LARGEST_INNOVATION), _LARGEST_INNOVATION)


@kernel
def _correlate(innovations: Floats2D, waveform: Floats1D, sums: Floats2D) -> None:
    """Write each window's product with the waveform. Four vectors of windows share each of the waveform's values."""
    windows = sums.shape[1]
    in_whole_blocks = windows - windows % (4 * LANES)
    for channel in range(CHANNELS):
        series = innovations[channel]
        totals = sums[_WITH_WAVEFORM + channel]
        for first in range(0, in_whole_blocks, 4 * LANES):
            total_0 = splat(0.0)
            total_1 = splat(0.0)
            total_2 = splat(0.0)
            total_3 = splat(0.0)
            for lag in range(len(waveform)):
                total_0 += waveform[lag] * read_lanes(series, first + lag)
                total_1 += waveform[lag] * read_lanes(series, first + lag + LANES)
                total_2 += waveform[lag] * read_lanes(series, first + lag + 2 * LANES)
                total_3 += waveform[lag] * read_lanes(series, first + lag + 3 * LANES)
            write_lanes(totals, first, total_0)
            write_lanes(totals, first + LANES, total_1)
            write_lanes(totals, first + 2 * LANES, total_2)
            write_lanes(totals, first + 3 * LANES, total_3)
        for window in range(in_whole_blocks, windows):
            total = 0.0
            for lag in range(len(waveform)):
                total += waveform[lag] * series[window + lag]
            totals[window] = total


@kernel
def _shares_left(
    innovations: Floats2D, terms: Floats2D, retention: float, sizes: Floats1D, sums: Floats2D, shares: Singles1D
) -> None:
    length = terms.shape[1]
    _project(innovations, terms, retention, sums)
    _sum_products(innovations, length, sums)

    # The snippet's own noise is added, since the waveform is known no better. It also keeps the matrix regular.
    floor = float(length)
    size_0 = sizes[0]
    size_1 = sizes[1]
    size_2 = sizes[2]
    for window in range(len(shares)):
        # The scatter matrix is factored as L D L', and both vectors are divided by L.
        inverse_0 = 1 / (_scatter(sums, 0, 0, window) + floor)
        scatter_10 = _scatter(sums, 1, 0, window)
        scatter_20 = _scatter(sums, 2, 0, window)
        lower_10 = scatter_10 * inverse_0
        lower_20 = scatter_20 * inverse_0
        inverse_1 = 1 / (_scatter(sums, 1, 1, window) + floor - lower_10 * scatter_10)
        scatter_21 = _scatter(sums, 2, 1, window) - lower_20 * scatter_10
        lower_21 = scatter_21 * inverse_1
        inverse_2 = 1 / (_scatter(sums, 2, 2, window) + floor - lower_20 * scatter_20 - lower_21 * scatter_21)

        found_0 = sums[_WITH_WAVEFORM, window]
        found_1 = sums[_WITH_WAVEFORM + 1, window] - lower_10 * found_0
        found_2 = sums[_WITH_WAVEFORM + 2, window] - lower_20 * found_0 - lower_21 * found_1
        wanted_1 = size_1 - lower_10 * size_0
        wanted_2 = size_2 - lower_20 * size_0 - lower_21 * wanted_1
        found = found_0 * found_0 * inverse_0 + found_1 * found_1 * inverse_1 + found_2 * found_2 * inverse_2
        shared = found_0 * size_0 * inverse_0 + found_1 * wanted_1 * inverse_1 + found_2 * wanted_2 * inverse_2
        wanted = size_0 * size_0 * inverse_0 + wanted_1 * wanted_1 * inverse_1 + wanted_2 * wanted_2 * inverse_2
        # This is the matrix determinant lemma, for the change of rank two that the subtraction makes.
        shares[window] = (1 - shared) * (1 - shared) + wanted * (1 - found)


@inlined_subroutine
def _pair_row(one: int, other: int) -> int:
    return _PRODUCTS + one * (one + 1) // 2 + other


@inlined_subroutine
def _scatter(sums: Floats, one: int, other: int, window: int) -> float:
    """Return a window's sum of the products of two channels, once its level and its trend are fitted."""
    of_level = sums[_WITH_LEVEL + one, window] * sums[_WITH_LEVEL + other, window]
    of_slope = sums[_WITH_SLOPE + one, window] * sums[_WITH_SLOPE + other, window]
    scatter: float = sums[_pair_row(one, other), window] - of_level - of_slope
    return scatter


@subroutine
def _sum_products(innovations: Floats, length: int, sums: Floats) -> None:
    """Write each window's sum of the products of each pair of channels."""
    for one in range(CHANNELS):
        other = (one + 1) % CHANNELS
        series = innovations[one]
        other_series = innovations[other]
        square_sums = sums[_pair_row(one, one)]
        product_sums = sums[_pair_row(max(one, other), min(one, other))]
        squares = 0.0
        products = 0.0
        for epoch in range(length):
            squares += series[epoch] * series[epoch]
            products += series[epoch] * other_series[epoch]
        entering = series[length:]
        other_entering = other_series[length:]
        for window in range(len(entering)):
            square_sums[window] = squares
            product_sums[window] = products
            squares += entering[window] * entering[window] - series[window] * series[window]
            products += entering[window] * other_entering[window] - series[window] * other_series[window]
        square_sums[len(entering)] = squares
        product_sums[len(entering)] = products


@subroutine
def _project(innovations: Floats, terms: Floats, retention: float, sums: Floats) -> None:
    """Write each window's products with the two free terms. Both are sums of a constant and a fading exponential."""
    length = terms.shape[1]
    faded = retention**length
    slope_fading = (terms[1, 0] - terms[1, 1]) / (1 - retention)
    slope_constant = terms[1, 0] - slope_fading
    level_fading = terms[0, 0]
    windows = sums.shape[1]
    # Each sum must wait for the one before it, so the three channels go side by side, from the end to the start.
    running_0 = _sums_after(innovations[0], windows, retention)
    running_1 = _sums_after(innovations[1], windows, retention)
    running_2 = _sums_after(innovations[2], windows, retention)
    for window in range(windows - 1, -1, -1):
        # An unsigned index needs no test for counting from the end.
        start = np.uint64(window)
        end = np.uint64(window + length - 1)
        running_0 = _moved_back(running_0, innovations[0, start], innovations[0, end], retention, faded)
        running_1 = _moved_back(running_1, innovations[1, start], innovations[1, end], retention, faded)
        running_2 = _moved_back(running_2, innovations[2, start], innovations[2, end], retention, faded)
        for channel, running in ((0, running_0), (1, running_1), (2, running_2)):
            sums[_WITH_LEVEL + channel, start] = level_fading * running.fading
            sums[_WITH_SLOPE + channel, start] = slope_constant * running.plain + slope_fading * running.fading


class _RunningSums(NamedTuple):
    """These are the sums over one window of one channel."""

    plain: float
    fading: float
    last: float  # the innovation that leaves the window when that moves back


@subroutine
def _sums_after(series: Floats, windows: int, retention: float) -> _RunningSums:
    """Return the sums of the epochs after the start of the last window."""
    plain = 0.0
    fading = 0.0
    for epoch in range(len(series) - 1, windows - 1, -1):
        plain += series[epoch]
        fading = retention * fading + series[epoch]
    return _RunningSums(plain, fading, 0.0)


@inlined_subroutine
def _moved_back(sums: _RunningSums, first: float, last: float, retention: float, faded: float) -> _RunningSums:
    """Return the sums of the window before, which has these innovations at its ends."""
    return _RunningSums(sums.plain + (first - sums.last), retention * sums.fading + (first - faded * sums.last), last)
