"""Making noise white: from epoch to epoch, where it wanders, and across channels, where they share it."""

import math

import numpy as np
from scipy.linalg import solve_banded

from services.core.arrays import Floats

_MEMORIES_IN_A_SNIPPET = 10
_SHORTEST_MEMORY = 3.0  # epochs
_OUTLYING_SQUARE = 7 / 3  # of a difference, for each channel and in variances; larger ones count less
_REWEIGHTINGS = 5
_LEAST_VARIANCE = 1e-3  # keeps the covariance regular
_LEAST_SHRINKAGE = 0.1
_MOST_CORRECTION = 1.5  # the factor by which a channel's noise may turn out to differ from one


def retention_for(length: int) -> float:
    """Return the share of a running mean that is kept from one epoch to the next, for a snippet of some epochs."""
    return math.exp(-1 / max(length / _MEMORIES_IN_A_SNIPPET, _SHORTEST_MEMORY))


def innovations(values: Floats, retention: float) -> Floats:
    """Return how far each of some values (T, ...) with no NaN lies from a running mean of those before it.

    These are independent if the noise is white plus a random walk, which is close to the noise of most sensors.
    """
    # Each is the jump to its value, plus what is retained of the one before.
    jumps = np.diff(values, axis=0, prepend=values[:1]).reshape(len(values), -1)
    bands = np.repeat([[1.0], [-retention]], len(values), axis=1)
    return np.asarray(solve_banded((1, 0), bands, jumps, check_finite=False).reshape(values.shape))


def free_terms(length: int, retention: float, *, trend: bool) -> Floats:
    """Return orthonormal rows (2, T) for what a window's level and its trend add to its innovations.

    The level is that against the epochs before the window, and it fades. The second row is zero if no trend is free.
    """
    level = retention ** np.arange(length)
    level /= np.linalg.norm(level)
    slope = 1 - level * level.sum()
    return np.array([level, slope / np.linalg.norm(slope) if trend else np.zeros(length)])


def whitened(values: Floats, retention: float, *, trend: bool) -> Floats:
    """Return the innovations of a window (T, ...), less all that its level, and its trend if free, can explain."""
    terms = free_terms(len(values), retention, trend=trend)
    departures = innovations(values, retention)
    return np.asarray(departures - terms.T @ (terms @ departures))


def without_gaps(values: Floats) -> Floats:
    """Return values (T, D) with straight lines across their gaps."""
    rows = np.arange(len(values))
    columns = [np.interp(rows, rows[~np.isnan(column)], column[~np.isnan(column)]) for column in values.T]
    return np.column_stack(columns)


def noise_covariance(standardised: Floats) -> Floats:
    """Return the covariance (D, D) of the noise in values (T, D) whose noise is about one in each channel.

    It comes from their second differences, in which little of a signal is left but its edges. The largest count less.
    """
    channels = standardised.shape[1]
    differences = np.diff(standardised[~np.isnan(standardised).any(axis=1)], 2, axis=0) / np.sqrt(6)
    covariance = np.eye(channels)
    limit = _OUTLYING_SQUARE * channels
    for _ in range(_REWEIGHTINGS):
        squares = (differences * np.linalg.solve(covariance, differences.T).T).sum(axis=1)
        weights = np.square(limit / np.maximum(squares, limit))
        covariance = (differences.T * weights) @ differences / weights.sum() + _LEAST_VARIANCE * np.eye(channels)

    # The fewer epochs there are for each channel, the less their correlations are believed.
    deviations = np.sqrt(np.diag(covariance))
    shrinkage = min(_LEAST_SHRINKAGE + 2 * channels / len(differences), 1)
    correlations = (1 - shrinkage) * covariance / np.outer(deviations, deviations) + shrinkage * np.eye(channels)
    # Differences take a fast oscillation for noise.
    deviations = np.clip(deviations, 1 / _MOST_CORRECTION, _MOST_CORRECTION)
    return np.asarray(correlations * np.outer(deviations, deviations))
