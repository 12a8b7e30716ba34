"""What is done with each channel on its own: its unit, outliers and cycle are taken out, and lines are fitted."""

from typing import NamedTuple

import numpy as np

from services.analysis.changepoints.cycles import periodic_part
from services.analysis.changepoints.lines import Lines, fit_channel
from services.analysis.robust.medians import running_median
from services.analysis.robust.spikes import find_outliers, local_noise, noise_level
from services.core.arrays import Floats
from services.core.model import SpikeRule

_SPIKES = SpikeRule(window=5, threshold=4.5)
_CLIP_SIGMAS = 2.5
_FINEST_NOISE = 1e-6  # of a channel's standard deviation; anything finer is the rounding of floating point
_WAVE_PARAMETERS = 5  # an amplitude, a phase, and a frequency, which needs three times their precision
_MOST_OUTLIERS = 0.03  # a larger share of spikes may be the peaks of a cycle


class Channel(NamedTuple):
    """One channel, taken apart."""

    rest: Floats  # (T,): the values less the cycle, with NaN for outliers
    cycle: Floats  # (T,)
    lines: Lines | None  # of the rest, scaled to a variance of 1; None if it is constant


def analyse_channel(column: Floats) -> Channel:
    """Take a channel (T,) apart. It has a cycle only if that shortens its description."""
    cleaned = _without_outliers(column)
    if not _varies(cleaned):
        return Channel(cleaned, np.zeros(len(column)), None)
    spread = np.nanstd(cleaned)
    least_variance = _rounding_variance(cleaned)

    def fit(rest: Floats) -> Lines:
        return fit_channel(_clipped(rest - np.nanmean(rest)) / spread, least_variance / spread**2)

    cycle = np.zeros(len(column))
    if np.isnan(cleaned[~np.isnan(column)]).mean() > _MOST_OUTLIERS:
        cycle = periodic_part(column, least_variance)
    if not cycle.any():
        cycle = periodic_part(cleaned, least_variance)
    if cycle.any():
        rest = _without_outliers(column - cycle)
        lines = fit(rest)
        if lines.cost + _WAVE_PARAMETERS * np.log(len(column)) < fit(rest + cycle).cost:
            return Channel(rest, cycle, lines)
    return Channel(cleaned, np.zeros(len(column)), fit(cleaned))


def _varies(column: Floats) -> bool:
    """Tell whether a channel (T,) has values that differ by more than the rounding of floating point."""
    present = column[~np.isnan(column)]
    return len(present) > 1 and bool(np.ptp(present) > 16 * np.spacing(np.abs(present).max()))


def _without_outliers(column: Floats) -> Floats:
    """Return a channel (T,) with NaN for spikes of one or two rows, and for single values caught in mid-step."""
    values = column[:, None]
    noise = noise_level(values)
    forward = find_outliers(values, _SPIKES, noise)
    # The spike test spares the last rows, as they may begin a level. Here they are too few to be a piece.
    backward = find_outliers(values[::-1], _SPIKES, noise)
    return np.where(forward.spikes | forward.mid_step | backward.spikes[::-1], np.nan, values)[:, 0]


def _clipped(column: Floats) -> Floats:
    """Pull the values of a channel (T,) toward their neighbours if they lie far off, so that none makes a change."""
    rows = np.flatnonzero(~np.isnan(column))
    if len(rows) < _SPIKES.window:
        return column
    present = column[rows]
    medians = running_median(present, _SPIKES.window)
    limits = _CLIP_SIGMAS * local_noise(present, noise_level(present[:, None])[0])
    result = column.copy()
    result[rows] = np.clip(present, medians - limits, medians + limits)
    return result


def _rounding_variance(column: Floats) -> float:
    """Return the variance that rounding gives a channel (T,) that varies. No noise is taken to be less."""
    present = column[~np.isnan(column)]
    finest = _FINEST_NOISE * present.std()
    gaps = np.diff(np.sort(present))
    resolution = gaps[gaps > finest].min(initial=np.ptp(present))
    return float(max(resolution**2 / 12, finest**2))
