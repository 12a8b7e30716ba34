"""The noise that a station shares with its neighbours. Without it, a smaller step stands out and is dated better."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from services.analysis.motion.slow_slip import Episode
from services.analysis.robust.medians import robust_sigma
from services.analysis.robust.stacking import FEWEST_STATIONS, stack
from services.core.arrays import Flags, Floats, Integers
from services.core.frame import Frame

FEWEST_EPOCHS = 180  # that a station and its common mode must share

_SLOW_EPOCHS = 181  # slower wander is mostly a station's own
_LARGEST_JUMP = 4.0  # standard deviations; more is left out of the regression
_LEAST_SHARE = 0.3  # of the common mode that a station must have in it, for any to be removed


@dataclass(frozen=True, eq=False)
class Neighbour:
    """What a station's own series tells its neighbours."""

    noise: Frame  # its quick residuals; NaN during its transients and excursions
    episodes: Sequence[Episode]


class FilteredSeries(NamedTuple):
    """A station's series less the common mode."""

    series: Frame
    is_unfiltered: Flags  # (T, D): where too few neighbours could tell the common mode


def quick_part(residuals: Floats) -> Floats:
    """Return residuals (T, D), NaN where missing, less their running mean."""
    has_value = (~np.isnan(residuals)).astype(float)
    sums = uniform_filter1d(np.nan_to_num(residuals), _SLOW_EPOCHS, axis=0, mode="constant")
    counts = uniform_filter1d(has_value, _SLOW_EPOCHS, axis=0, mode="constant")
    return np.asarray(residuals - sums / np.maximum(counts, 1e-9))


def without_shared_noise(series: Frame, neighbours: Sequence[Neighbour], interval: int) -> FilteredSeries | None:
    """Return one station's series less its share of its neighbours' common mode, or None if it has no share."""
    if len(neighbours) < FEWEST_STATIONS:
        return None
    aligned = np.array([_at_times(neighbour.noise, series, interval) for neighbour in neighbours])
    common = stack(aligned, np.ones(len(neighbours), bool)).common
    shares = np.array([_share(own, shared) for own, shared in zip(series.values.T, common.T, strict=True)])
    if not shares.any():
        return None
    return FilteredSeries(replace(series, values=series.values - shares * np.nan_to_num(common)), np.isnan(common))


def _at_times(neighbour: Frame, series: Frame, interval: int) -> Floats:
    """Return a neighbour's values at the epochs and in the channels of a series, NaN where it has none."""
    rows: Integers = np.minimum(np.searchsorted(neighbour.time, series.time - interval // 2), len(neighbour) - 1)
    is_same_epoch = np.abs(neighbour.time[rows] - series.time) < interval // 2
    return np.where(is_same_epoch[:, None], neighbour.with_channels(series.channels).values[rows], np.nan)


def _share(own: Floats, common: Floats) -> float:
    """Return how much of the common mode is in one channel, from the jumps between consecutive epochs."""
    jumps = np.diff([own, common], axis=1).T
    jumps = jumps[~np.isnan(jumps).any(axis=1)]
    if len(jumps) < FEWEST_EPOCHS:
        return 0.0
    own_jumps, common_jumps = jumps[(np.abs(jumps) < _LARGEST_JUMP * robust_sigma(jumps)).all(axis=1)].T
    share = float(own_jumps @ common_jumps / (common_jumps @ common_jumps + 1e-300))
    return min(share, 1.0) if share > _LEAST_SHARE else 0.0
