"""When one station moved: how well ramps of many dates and durations fit its positions, under coloured noise."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from services.analysis.network.timing import Rise, rising_curves
from services.core.arrays import Floats, Integers

# Flicker noise is nearly a sum of processes that forget in these numbers of epochs, each with the same variance.
_MEMORY_EPOCHS = (3, 12, 50, 200)
_COLOURED_VARIANCE = 0.3  # of each of them, as a share of the white noise's
_LEVEL_VARIANCE = 1e6  # leaves the station's level free
_LEVEL_EPOCHS = 20  # that are fitted before the earliest ramp, and after the latest
_FEWEST_EPOCHS = 12
_MIDDLES_EACH_WAY = 24
_DURATIONS = 12
_SHORTEST_DURATION = 2
_LEAST_LONGEST_DURATION = 40


@dataclass(frozen=True, eq=False)
class RampGrid:
    """The ramps that are tried: each of M middles with each of L durations. Both are in epochs."""

    middles: Integers
    durations: Integers

    @classmethod
    def around(cls, middle: float, rough_duration: int) -> "RampGrid":
        longest = max(_LEAST_LONGEST_DURATION, 2 * rough_duration)
        stride = round(longest / _LEAST_LONGEST_DURATION)
        middles = round(middle) + stride * np.arange(-_MIDDLES_EACH_WAY, _MIDDLES_EACH_WAY + 1)
        # Even durations have an epoch as their middle.
        halves = np.geomspace(_SHORTEST_DURATION / 2, longest / 2, _DURATIONS)
        return cls(middles, 2 * np.unique(halves.round().astype(np.int64)))

    def curves(self, epochs: Integers) -> Floats:
        """Return how far each ramp (M, L, T) has risen at some epochs."""
        starts = self.middles[:, None] - self.durations // 2
        return rising_curves(epochs - starts[..., None], self.durations[:, None])


class RampFit:
    """The fit of a grid of ramps to one station. It can be repeated with other values that have the same gaps."""

    def __init__(self, grid: RampGrid, epochs: Integers, values: Floats) -> None:
        """Take the station's values (T, D) at `epochs`, with NaN in the gaps."""
        self.grid = grid
        reach = grid.durations[-1] // 2 + _LEVEL_EPOCHS
        is_near = (epochs >= grid.middles[0] - reach) & (epochs <= grid.middles[-1] + reach)
        has_value = ~np.isnan(values) & is_near[:, None]
        counts = has_value.sum(axis=0)
        self._channels = np.flatnonzero(counts >= counts.max() / 2)
        self._rows = np.flatnonzero(has_value[:, self._channels].all(axis=1))
        self.epochs = epochs[self._rows]
        self.has_data = len(self._rows) >= _FEWEST_EPOCHS
        if self.has_data:
            self._whitener = _whitener(self.epochs)
            self._ramps = self._whitened(grid.curves(self.epochs))

    def of_ramps(self, values: Floats) -> Floats:
        """Return the log-likelihood of each ramp (M, L) over that of no motion."""
        return self._log_likelihoods(self._ramps, values).reshape(len(self.grid.middles), -1)

    def of_curves(self, curves: Floats, values: Floats) -> Floats:
        """Return the same for other curves (N, T), which are given at this fit's `epochs`."""
        return self._log_likelihoods(self._whitened(curves), values)

    def _whitened(self, curves: Floats) -> Floats:
        """Return curves (..., T) as whitened rows of unit length, or of zeros for one that the data cannot see."""
        whitened = curves.reshape(-1, len(self.epochs)) @ self._whitener.T
        lengths = np.linalg.norm(whitened, axis=1, keepdims=True)
        return np.asarray(whitened / np.where(lengths > 0.01, lengths, np.inf))

    def _log_likelihoods(self, curves: Floats, values: Floats) -> Floats:
        """Fit each channel with its own size of motion and of noise, so that a noisy spell counts for little."""
        known = values[np.ix_(self._rows, self._channels)]
        whitened = self._whitener @ (known - known.mean(axis=0))
        explained = np.square(curves @ whitened) / (np.square(whitened).sum(axis=0) + 1e-30)
        return np.asarray(-len(known) / 2 * np.log(np.maximum(1 - explained, 1e-9)).sum(axis=1))


def _whitener(epochs: Integers) -> Floats:
    """Return the matrix that turns white and flicker noise at some epochs into white noise."""
    lags = np.arange(epochs[-1] - epochs[0] + 1)
    by_lag = _LEVEL_VARIANCE + _COLOURED_VARIANCE * sum(np.exp(-lags / memory) for memory in _MEMORY_EPOCHS)
    identity = np.eye(len(epochs))
    covariance = np.asarray(by_lag)[np.abs(epochs[:, None] - epochs)] + identity
    return np.asarray(solve_triangular(np.linalg.cholesky(covariance), identity, lower=True, check_finite=False))


def likeliest_rise(grid: RampGrid, log_weights: Floats) -> Rise:
    """Return the rise with the median middle and the mean logarithm of the duration, under weights (M, L)."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    middle = grid.middles[np.searchsorted(np.cumsum(weights.sum(axis=1)), 0.5)]
    duration = round(float(np.exp(weights.sum(axis=0) @ np.log(grid.durations))))
    start = int(middle - duration // 2)
    return Rise(start, start + duration)
