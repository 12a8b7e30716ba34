"""Changes in channels that wander in a way that no model of noise describes, as prices and populations do.

In such a channel every wiggle is significant, or none is. So a change is one that stands out in a plot of the whole
series: a step far larger than the usual moves, or a turn that a sketch in a few straight lines cannot do without.
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from services.analysis.changepoints.lines import SHORTEST_PIECE, Lines, innovations_of
from services.analysis.changepoints.means import means_of_runs
from services.analysis.changepoints.partition import best_bounds, moved_bounds, summaries_of
from services.analysis.changepoints.piece_cost import MISFIT, Problem
from services.core.arrays import Flags, Floats, Integers

SAME_CHANGE_ROWS = 5  # two findings that are so near each other are one change
_LONG_MEMORY = 0.9  # from here on, wander looks like levels and slopes
_CHECK_SIGMAS = 3.0  # how far a statistic of the innovations may be from that of normal white noise
_SIGMAS_PER_DRIFT = 3 / 1.82  # by chance, the drift of the squares passes 1.82 as seldom as a normal value passes 3
_UNSEEN_SHARE = 0.01  # of the variance of a channel; a sketch gains little from a misfit that is smaller
_LEAST_GAIN = 0.3  # each turn must lower the logarithm of the misfit by this, which is about a quarter of the misfit
_TRIED_SHARES = np.geomspace(0.003, 0.5, 12)  # of the variance that a turn must explain, for sketches of all details
_SKETCH_PENALTY = 60.0  # so large that the cost of a level or a slope is small beside it
_MOST_SKETCH_ROWS = 2000
_STEP_SIGMAS = 8.0
_LARGEST_MOVES = 0.02  # the share of the moves that are clipped, so that one huge step does not hide the others


def wanders(problem: Problem) -> Flags:
    """Tell for each channel (D,) whether its wander has a long memory."""
    return problem.memory >= _LONG_MEMORY


def is_irregular(lines: Lines) -> bool:
    """Tell whether one channel wanders, and its innovations are not normal white noise."""
    innovations = innovations_of(lines)
    return bool(wanders(lines.problem).all()) and not _is_normal_and_white(innovations[~np.isnan(innovations)])


def _is_normal_and_white(noise: Floats) -> bool:
    """Tell whether some values have neither heavy tails, nor a correlation, nor a drift in their size."""
    count = len(noise)
    if not noise.any():
        return True
    unit = noise / np.sqrt(np.mean(noise**2))
    kurtosis = (np.mean(unit**4) - 3) / np.sqrt(24 / count)
    correlation = np.sum(unit[1:] * unit[:-1]) / np.sqrt(count)
    # The cumulative sum of squares of Inclán and Tiao (1994).
    drift = _SIGMAS_PER_DRIFT * np.abs(np.cumsum(unit**2 - 1)).max() / np.sqrt(2 * count)
    # Past some length, the grid of noise shapes is too coarse for these tests.
    allowance = np.sqrt(max(count / _MOST_SKETCH_ROWS, 1))
    return bool(max(kurtosis, abs(correlation), drift) < _CHECK_SIGMAS * allowance)


def step_sizes(problem: Problem, channel: int, rows: Integers, *, among_steps: bool) -> Floats:
    """Return how many times larger than the usual move of a wandering channel its move at some rows is.

    With `among_steps`, the moves at those rows count as usual too, so that frequent steps do not stand out.
    """
    present = np.flatnonzero(~np.isnan(problem.values[:, channel]))
    column = problem.values[present, channel]
    # Over so many rows, the wander moves as far as the white noise does.
    width = max(round(np.sqrt(problem.white[channel] / problem.wander[channel])), 1)
    width = min(width, max(len(column) // 4, 1))
    distances = np.diff(present)
    drift = np.median(np.diff(column) / distances)
    differences = (np.diff(column) - drift * distances) / np.sqrt(distances)
    # Averaging the differences twice compares the mean of the rows after a move with that of the rows before it.
    moves = uniform_filter1d(uniform_filter1d(differences, width), width, origin=width % 2 - 1)
    moves = np.abs(moves - np.median(moves))

    is_step = np.zeros(len(moves), bool)
    places = np.clip(np.searchsorted(present, rows) - 1, 0, len(moves) - 1)
    is_step[places] = not among_steps
    is_far = ~maximum_filter1d(is_step, 2 * width - 1)
    usual = moves[is_far] if is_far.any() else moves
    clipped = np.minimum(usual, np.quantile(usual, 1 - _LARGEST_MOVES))
    sizes: Floats = moves[places] / np.sqrt(np.mean(clipped**2) + problem.least_variance[channel] / width**3)
    return sizes


def outstanding_steps(lines: Lines) -> Integers:
    """Return the rows of those changes at which an irregular channel steps much further than it otherwise moves."""
    rows = lines.bounds[1:-1]
    steps: Integers = rows[step_sizes(lines.problem, 0, rows, among_steps=True) > _STEP_SIGMAS]
    return steps


def sketch_problem(values: Floats, share: float = _UNSEEN_SHARE) -> Problem:
    """Return the problem in which a change is worth its penalty if it explains a share of the variance of 1."""
    variance = share * np.count_nonzero(~np.isnan(values)) / _SKETCH_PENALTY
    return Problem.in_white_noise(values, variance, np.zeros(values.shape[1]))


def turns(values: Floats, steps: Integers) -> Integers:
    """Return the rows at which the best sketch of some channels (T, D), each with a variance of 1, begins a new line.

    Every sketch has the known `steps`, and pays only for its other changes.
    """
    block = math.ceil(len(values) / _MOST_SKETCH_ROWS)
    coarse = means_of_runs(values, np.arange(0, len(values), block))
    sketches = [np.array([0, len(coarse)])]
    sketches += [best_bounds(sketch_problem(coarse, share), _SKETCH_PENALTY, SHORTEST_PIECE) for share in _TRIED_SHARES]
    judge = sketch_problem(coarse)
    coarse_steps = steps // block

    def cost(bounds: Integers) -> float:
        rows = bounds[1:-1]
        is_own = np.all(np.abs(rows[:, None] - coarse_steps) > SAME_CHANGE_ROWS, axis=1)
        with_steps = np.unique(np.concatenate([bounds[[0, -1]], rows[is_own], coarse_steps]))
        misfit = summaries_of(judge, with_steps)[:, :, MISFIT].sum() * _UNSEEN_SHARE / _SKETCH_PENALTY
        return float(np.log(misfit + _UNSEEN_SHARE) + _LEAST_GAIN * is_own.sum())

    bounds: Integers = np.minimum(min(sketches, key=cost) * block, len(values))
    if block > 1:
        bounds = moved_bounds(sketch_problem(values), bounds, 0.0, SHORTEST_PIECE)
    return bounds[1:-1]
