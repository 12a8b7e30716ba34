"""Changes in the size of the noise, and a first estimate of that size which needs no model of the series."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from services.analysis.changepoints.partition import best_bounds
from services.analysis.changepoints.piece_cost import Problem
from services.analysis.robust.medians import DEVIATION_PER_SIGMA, running_median
from services.core.arrays import Floats, Integers

SHORTEST_NOISE_PIECE = 8
_MARGIN = 2.0  # added to the cost of a change, which keeps false changes to about one series in a hundred
_PLACE_ALLOWANCE = 12.0  # how much better, in chi-square, another row may fit than the true one by chance
_NEIGHBOURHOOD = 31  # rows that say what size is usual at a row
_CLIP_SIGMAS = 3.5
_SECOND_DIFFERENCE_VARIANCE = 6.0  # of white noise with variance 1
_SECOND_DIFFERENCE_REDUNDANCY = 2.0  # so many of their squares tell as much as one independent square


def noise_bounds(noise: Floats, least_variance: Floats, redundancy: float) -> Integers:
    """Return the bounds of the pieces within which uncorrelated noise (T, D) around zero keeps its variance.

    `redundancy` is the number of values that tell as much as one independent value.
    """
    problem = Problem.in_white_noise(noise, 1.0, least_variance)._replace(differs_in_noise=True)
    penalty = redundancy * (2 * np.log(len(noise)) + _MARGIN)
    bounds = best_bounds(problem, penalty, SHORTEST_NOISE_PIECE)
    if len(bounds) == 2:
        return bounds
    # The variance of noise with heavy tails is less sure, by the variance of its squares, which is 2 for normal noise.
    squares = noise**2 / np.maximum(piece_variances(noise, bounds), least_variance)
    heaviness = max(float(np.nanmean(squares**2) - 1) / 2, 1.0)
    return best_bounds(problem, penalty * heaviness**2, SHORTEST_NOISE_PIECE)


def piece_variances(noise: Floats, bounds: Integers) -> Floats:
    """Return at each row (T, D) the mean square of the noise in its piece, which is zero for a piece with no values."""
    sums = np.add.reduceat(np.nan_to_num(noise) ** 2, bounds[:-1])
    counts = np.add.reduceat(~np.isnan(noise), bounds[:-1], dtype=float)
    return np.repeat(sums / np.maximum(counts, 1), np.diff(bounds), axis=0)


def _roughness(column: Floats, least_variance: float) -> Floats:
    """Return the second differences of a channel (T,), scaled as white noise, with those of steps clipped."""
    rough = np.full(len(column), np.nan)
    rows = np.flatnonzero(~np.isnan(column))
    if len(rows) < 3:
        return rough
    # Dividing by the distance keeps a slope across a gap from looking like noise.
    second = np.diff(np.diff(column[rows]) / np.diff(rows)) / np.sqrt(_SECOND_DIFFERENCE_VARIANCE)
    usual = running_median(np.abs(second), min(_NEIGHBOURHOOD, len(second))) / DEVIATION_PER_SIGMA
    limit = _CLIP_SIGMAS * np.maximum(usual, np.sqrt(least_variance))
    rough[rows[1:-1]] = np.clip(second, -limit, limit)
    return rough


def rough_variances(column: Floats, least_variance: float) -> Floats:
    """Return the variance (T,) of the noise at each row of a channel, as its second differences show it."""
    noise = _roughness(column, least_variance)[:, None]
    bounds = noise_bounds(noise, np.array([least_variance]), _SECOND_DIFFERENCE_REDUNDANCY)
    variances = np.maximum(piece_variances(noise, bounds)[:, 0], least_variance)
    # A bound may be a few rows off, and a noisy row that is taken for a quiet one would look like a step.
    widened: Floats = maximum_filter1d(variances, 2 * SHORTEST_NOISE_PIECE + 1)
    return widened


def channel_redundancy(noise: Floats) -> float:
    """Return how many channels share their noise (T, D): 1 if none do, and D if all do."""
    filled = np.nan_to_num(noise)
    unit = filled / np.maximum(np.linalg.norm(filled, axis=0), np.finfo(float).tiny)
    return max(float(np.linalg.eigvalsh(unit.T @ unit)[-1]), 1.0)


def without_explained(noise: Floats, least_variance: Floats, bounds: Integers, known_rows: Integers) -> list[int]:
    """Return the changes of noise among some bounds that are not as well placed at the nearest of some known changes.

    The row of a change of noise is unsure, and the noise often changes with the level.
    """
    squares = np.cumsum(np.vstack([np.zeros_like(noise[0]), np.nan_to_num(noise) ** 2]), axis=0)
    counts = np.cumsum(np.vstack([np.zeros_like(noise[0]), ~np.isnan(noise)]), axis=0)

    def cost(rows: list[int]) -> float:
        sizes = np.diff(counts[rows], axis=0)
        return float(np.sum(sizes * np.log(np.diff(squares[rows], axis=0) / np.maximum(sizes, 1) + least_variance)))

    kept = []
    for first, row, stop in zip(bounds[:-2], bounds[1:-1].tolist(), bounds[2:], strict=True):
        place = np.searchsorted(known_rows, row)
        neighbours = [known for known in known_rows[max(place - 1, 0) : place + 1] if first < known < stop]
        limit = cost([first, row, stop]) + _PLACE_ALLOWANCE
        if all(cost([first, known, stop]) > limit for known in neighbours):
            kept.append(row)
    return kept
