"""How noisy each epoch is beside a typical one: by its stated sigma, by its time, and by how far it lies out."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from services.analysis.robust.medians import median_of, running_median
from services.core.arrays import Floats

# The noise of a season and of a storm is that of all channels, and each has a share by which it varies by chance.
_SEASON_EPOCHS = 61
_SEASON_CHANCE = 0.1
_STORM_EPOCHS = 15
_STORM_CHANCE = 0.45
_YEAR_EPOCHS = 365  # give what is left of a channel's own
_QUIETEST = 0.6  # times the typical noise
_LARGEST_JUMP = 4.0  # times the local jump from one epoch to the next; more is a step or an outlier
_NO_NOISE = 1e-3  # a typical jump of less than this, in noise levels, says that most values repeat

_OUTLIER_WINDOW = 9
_OUTLIER_SIGMAS = 2.5  # from the median of that window, beyond which an epoch loses weight


def relative_variances(values: Floats, sigmas: Floats) -> Floats:
    """Return each epoch's variance over that of its channel's median sigma, and 1 where it has no sigma."""
    stated = np.where(~np.isnan(values) & (sigmas > 0), sigmas, np.nan)
    return np.asarray(np.nan_to_num(np.square(stated / median_of(stated)), nan=1.0))


def noise_factors(standardised: Floats) -> Floats:
    """Return the noise around each epoch of values (T, D), as a multiple of its channel's typical noise."""
    jumps = np.abs(np.diff(standardised, axis=0, prepend=np.nan))
    shared = _shared_factors(jumps)
    own = np.column_stack([_own_factors(column / shared) for column in jumps.T])
    return np.asarray(np.maximum(own * shared[:, None], _QUIETEST))


def _shared_factors(jumps: Floats) -> Floats:
    """Return the noise (T,) of each epoch's season, or of its storm, from the jumps (T, D) between epochs."""
    rows = np.flatnonzero(~np.isnan(jumps).all(axis=1))
    sizes = np.sqrt(np.nanmean(np.square(jumps[rows]), axis=1))
    if len(rows) <= _STORM_EPOCHS or median_of(sizes) < _NO_NOISE:
        return np.ones(len(jumps))
    sizes /= median_of(sizes)
    season = np.ones(len(rows))
    if len(rows) > _SEASON_EPOCHS:
        season = running_median(sizes, _SEASON_EPOCHS)
        season = np.maximum(season - np.clip(season - 1, -_SEASON_CHANCE, _SEASON_CHANCE), _QUIETEST)
    storm = running_median(sizes, _STORM_EPOCHS) - _STORM_CHANCE * season
    return np.interp(np.arange(len(jumps)), rows, np.maximum(season, storm))


def _own_factors(jumps: Floats) -> Floats:
    """Return the noise (T,) of each epoch's year, from the jumps of one channel."""
    rows = np.flatnonzero(~np.isnan(jumps))
    if len(rows) <= _YEAR_EPOCHS or median_of(jumps[rows]) < _NO_NOISE:
        return np.ones(len(jumps))
    largest = _LARGEST_JUMP * running_median(jumps[rows], _YEAR_EPOCHS)
    local = uniform_filter1d(np.minimum(jumps[rows], largest), _YEAR_EPOCHS, mode="mirror")
    return np.interp(np.arange(len(jumps)), rows, local / median_of(local))


def outlier_factors(standardised: Floats, variances: Floats) -> Floats:
    """Return a factor (T, D) on each variance, which grows with the epoch's distance from its neighbours."""
    factors = np.ones_like(standardised)
    for channel, column in enumerate(standardised.T):
        rows = np.flatnonzero(~np.isnan(column))
        if len(rows) > _OUTLIER_WINDOW:
            # Held at its ends, the median follows a slope or a new level there.
            padded = np.pad(column[rows], _OUTLIER_WINDOW, mode="edge")
            medians = running_median(padded, _OUTLIER_WINDOW)[_OUTLIER_WINDOW:-_OUTLIER_WINDOW]
            squares = np.square(column[rows] - medians) / variances[rows, channel]
            factors[rows, channel] = np.maximum(squares / _OUTLIER_SIGMAS**2, 1.0) ** 2
    return factors
