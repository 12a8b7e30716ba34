"""How far a station moved between two times."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from services.analysis.modes.grid import interval_of
from services.analysis.network.panel import Axis, median_of
from services.analysis.spikes import noise_level
from services.domain import Floats, Frame, Integers
from services.errors import InvalidInput
from services.times import YEAR, Span, format_instant

_ENOUGH_FOR_NOISE = 6  # independent comparisons
_NEARBY = 1100  # epochs on either side, from which the rate and the noise are taken


@dataclass(frozen=True, eq=False)
class Offset:
    offset: Floats  # (D,); NaN where a channel lacks data on one side
    sigma: Floats
    epochs: tuple[int, int]  # before and after
    rows: list[tuple[int, int]]  # the first and the last of each


def against(series: Frame, reference: Frame) -> Frame:
    """One station less another, at the epochs and in the channels that both have."""
    channels = [name for name in series.channels if name in reference.channels]
    slots = Axis.of([series, reference], 2**62).slots
    _, rows, others = np.intersect1d(slots[0], slots[1], return_indices=True)
    if not channels or not len(rows):
        raise InvalidInput(f"it has no epochs in common with the reference station {reference.station}")
    own = series.with_channels(channels).rows(rows)
    return replace(own, values=own.values - reference.with_channels(channels).values[others], sigmas=None)


def measure_offset(series: Frame, before: Span, after: Span, *, detrend: bool) -> Offset:
    """The median of one span less that of an earlier one. With `detrend`, less the steady motion between them."""
    cuts = [np.searchsorted(series.time, [span.start or 0, (span.end or 0) + 1]) for span in (before, after)]
    for span, (first, last) in zip((before, after), cuts, strict=True):
        if np.isnan(series.values[first:last]).all():
            raise InvalidInput(
                f"no data from {format_instant(span.start or 0)} to {format_instant(span.end or 0)}; widen `window`"
            )
    interval, window = interval_of(series), max(int(np.diff(cut)[0]) for cut in cuts)
    reach = max(_NEARBY, 20 * window)
    sides = (
        series.rows(slice(max(cuts[0][1] - reach, 0), cuts[0][1])),
        series.rows(slice(cuts[1][0], cuts[1][0] + reach)),
    )
    rate = _steady_rate(sides, interval)
    levels, counts, times = [], [], []
    for first, last in cuts:
        values, time = series.values[first:last], series.time[first:last] - series.time[cuts[0][0]]
        levels.append(median_of(values - np.outer(time, rate) * detrend))
        counts.append((~np.isnan(values)).sum(axis=0))
        times.append(np.median(time))
    lag, sigma = max(round((times[1] - times[0]) / interval), 1), np.empty(len(series.channels))
    for channel in range(len(sigma)):
        columns = [(side.values[:, channel] - rate[channel] * (side.time - side.time[0])) for side in sides]
        own = [max(int(count[channel]), 1) for count in counts]
        sigma[channel] = _scatter([column[~np.isnan(column)] for column in columns], own, lag)
    offset = levels[1] - levels[0]
    return Offset(
        offset,
        np.where(np.isnan(offset), np.nan, sigma),
        (int(counts[0].max()), int(counts[1].max())),
        [(int(first), int(last) - 1) for first, last in cuts],
    )


def _steady_rate(sides: tuple[Frame, Frame], interval: int) -> Floats:
    """Per microsecond: from before, if there is enough of that, since afterslip may follow."""
    slopes: list[Floats] = []
    for side in sides:
        lag = min(round(YEAR / interval), len(side) // 2)
        if lag >= 30 and sum(map(len, slopes)) < 180:
            spans: Integers = side.time[lag:] - side.time[:-lag]
            slopes.append((side.values[lag:] - side.values[:-lag]) / spans[:, None])
    return np.nan_to_num(median_of(np.concatenate([np.empty((0, len(sides[0].channels))), *slopes])))


def _scatter(columns: list[Floats], counts: list[int], lag: int) -> float:
    """Of the same comparison where nothing happened, so coloured noise is in it; at least that of white noise."""
    white = noise_level(np.concatenate(columns)[:, None])[0] * np.sqrt(np.pi / 2 * (1 / counts[0] + 1 / counts[1]))
    lag = min(lag, max(map(len, columns)) // _ENOUGH_FOR_NOISE)
    if lag < 1:
        return float(white)
    differences = [
        median_filter(column, counts[1], mode="mirror")[lag:] - median_filter(column, counts[0], mode="mirror")[:-lag]
        for column in columns
        if len(column) > max(lag, *counts)
    ]
    return float(max(white, 1.4826 * np.median(np.abs(np.concatenate(differences))) if differences else 0))
