"""Fitting levels and lines together with their noise, so that wander is not taken for changes, nor changes for wander.

The search for the pieces and the estimate of the noise take turns. They start once from white noise and once from the
noise of a series with no change. The result with the shorter description wins.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from services.analysis.changepoints.partition import best_bounds, summaries_of
from services.analysis.changepoints.piece_cost import COST, FREEDOM, LEVEL, MISFIT, SLOPE, Problem, whiten
from services.analysis.changepoints.variances import channel_redundancy, rough_variances
from services.core.arrays import Floats, Integers

SHORTEST_PIECE = 3
_MARGIN = 2.0  # added to the cost of a change, which keeps false changes to about one series in a hundred
_MOST_ROUNDS = 4
_SETTLED_SHARE = 0.02  # the rounds end when the number of changes moves by no more than this
_MOST_NOISE_ROWS = 20_000  # the noise is estimated from about so many rows
_NOISE_STRETCHES = 10  # into which those rows are divided
_RANDOM_WALK = 0.999  # the memory that stands for one


class NoiseShape(NamedTuple):
    """A mix of white noise and wander. Its differences from row to row are as large as those of unit white noise."""

    white: float
    wander: float
    memory: float
    parameters: int

    @classmethod
    def of(cls, memory: float, white_per_wander: float) -> "NoiseShape":
        """Return the shape with a given memory, and a given ratio of white noise to what a row adds to the wander."""
        wander = 1 / (white_per_wander + 1 / (1 + memory))
        parameters = 2 if white_per_wander else 1
        return cls(white_per_wander * wander, wander, memory, parameters)

    def cost(self, count: int) -> float:
        """Return what it costs to describe this shape, for a channel with some number of values."""
        return float(self.parameters * np.log(count))


_WHITE = NoiseShape(white=1.0, wander=0.0, memory=0.0, parameters=0)
_SHAPES = (
    _WHITE,
    *(NoiseShape.of(memory, 0) for memory in (0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 0.95, _RANDOM_WALK)),
    *(NoiseShape.of(memory, ratio) for memory in (0.8, 0.95) for ratio in (1, 4, 16)),
    *(NoiseShape.of(_RANDOM_WALK, ratio) for ratio in (0.3, 1, 3, 10, 30, 100, 300, 1000, 10_000)),
)


class Lines(NamedTuple):
    """A series divided into levels and lines."""

    problem: Problem  # with the noise that was found
    bounds: Integers
    cost: float  # the length of the whole description


def fit_channel(column: Floats, least_variance: float) -> Lines:
    """Divide one channel (T,), whose variance is about 1, into levels and lines."""
    variances = rough_variances(column, least_variance)
    white = Problem.in_white_noise(column[:, None], variances[:, None], np.array([least_variance]))
    unchanged = _with_noise(white, np.array([0, len(column)]), 1.0)
    results = [unchanged, _take_turns(white, white, 1.0)]
    if unchanged.problem.wander.any():
        results.append(_take_turns(white, unchanged.problem, 1.0))
    return min(results, key=lambda lines: lines.cost)


def fit_together(channels: list[Lines]) -> Lines:
    """Divide several channels at the same rows, starting from the noise that each has on its own.

    No change at all is not tried: every channel pays for a change, so wander in one would be cheaper than its step.
    """
    if len(channels) == 1:
        return channels[0]
    problems = [lines.problem for lines in channels]
    own = Problem(
        values=np.hstack([problem.values for problem in problems]),
        variances=np.hstack([problem.variances for problem in problems]),
        white=np.hstack([problem.white for problem in problems]),
        wander=np.hstack([problem.wander for problem in problems]),
        memory=np.hstack([problem.memory for problem in problems]),
        least_variance=np.hstack([problem.least_variance for problem in problems]),
    )
    white = own.without_wander()
    redundancy = channel_redundancy(np.hstack([innovations_of(lines) for lines in channels]))
    results = [_take_turns(white, own, redundancy)]
    if own.wander.any():
        results.append(_take_turns(white, white, redundancy))
    return min(results, key=lambda lines: lines.cost)


def _take_turns(white: Problem, problem: Problem, redundancy: float) -> Lines:
    """Search for the pieces and estimate their noise in turn, starting from the noise of `problem`.

    `redundancy` is the number of channels that share their noise, and so tell no more than one.
    """
    rows = _filled_rows(white.values)
    rounds: list[Lines] = []
    changes = 0
    for _ in range(_MOST_ROUNDS):
        # The more changes a series has, the less it takes to say where one more is.
        penalty = redundancy * (2 * np.log(rows / (changes + 1)) + _MARGIN)
        bounds = best_bounds(problem, penalty, SHORTEST_PIECE)
        rounds.append(_with_noise(white, bounds, redundancy))
        problem = rounds[-1].problem
        earlier_changes = changes
        changes = len(bounds) - 2
        if abs(changes - earlier_changes) <= _SETTLED_SHARE * changes:
            break
    return min(rounds, key=lambda lines: lines.cost)


def _filled_rows(values: Floats) -> int:
    """Count the rows that are not empty."""
    return int((~np.isnan(values)).any(axis=1).sum())


def _with_noise(white: Problem, bounds: Integers, redundancy: float) -> Lines:
    """Estimate the noise of each channel around the pieces between some bounds, and the cost of the whole."""
    shapes, scales = zip(*(_best_noise(white, bounds, channel) for channel in range(len(white.white))), strict=True)
    variances = np.maximum(white.variances * scales, white.least_variance)
    problem = _shaped(white._replace(variances=variances), shapes)

    rows = _filled_rows(white.values)
    changes = len(bounds) - 2
    cost_of_places = -2 * betaln(changes + 1, rows - changes) + _MARGIN * changes
    cost_of_shapes = sum(shape.cost(rows) for shape in shapes)
    cost = summaries_of(problem, bounds)[:, :, COST].sum() + redundancy * cost_of_places + cost_of_shapes
    return Lines(problem, bounds, float(cost))


def _shaped(problem: Problem, shapes: tuple[NoiseShape, ...]) -> Problem:
    """Return a problem with other shapes of noise, one for each channel."""
    # To pass for a random walk, wander must last as long as the series does.
    walk_memory = max(_RANDOM_WALK, 1 - 1 / len(problem.values))
    return problem._replace(
        white=np.array([shape.white for shape in shapes]),
        wander=np.array([shape.wander for shape in shapes]),
        memory=np.array([walk_memory if shape.memory == _RANDOM_WALK else shape.memory for shape in shapes]),
    )


def _best_noise(white: Problem, bounds: Integers, channel: int) -> tuple[NoiseShape, float]:
    """Return the likeliest shape of a channel's noise, and the factor by which its variances must be multiplied."""
    rows, sample_bounds = _sample(white.values[:, channel], bounds)
    sample = white._replace(values=white.values[rows, channel, None], variances=white.variances[rows, channel, None])
    least_scale = white.least_variance[channel] / sample.variances.max()
    count = _filled_rows(sample.values)
    costs = []
    scales = []
    for shape in _SHAPES:
        problem = _shaped(sample, (shape,))
        total = summaries_of(problem, sample_bounds).sum(axis=(0, 1))
        scale = max(total[MISFIT] / max(total[FREEDOM], 1), least_scale)
        scaled = problem._replace(variances=sample.variances * scale)
        costs.append(summaries_of(scaled, sample_bounds)[:, :, COST].sum() + shape.cost(count))
        scales.append(scale)
    best = int(np.argmin(costs))
    return _SHAPES[best], scales[best]


def _sample(column: Floats, bounds: Integers) -> tuple[Integers, Integers]:
    """Return the rows from which a channel's noise is estimated, and the bounds of the pieces among them."""
    present = np.flatnonzero(~np.isnan(column))
    if len(present) <= _MOST_NOISE_ROWS:
        return np.arange(len(column)), bounds
    size = _MOST_NOISE_ROWS // _NOISE_STRETCHES
    firsts = np.linspace(0, len(present) - size, _NOISE_STRETCHES).astype(int).tolist()
    rows = np.concatenate([np.arange(present[first], present[first + size - 1] + 1) for first in firsts])
    is_start = (np.diff(rows) > 1) | np.isin(rows[1:], bounds)
    return rows, np.concatenate([[0], np.flatnonzero(is_start) + 1, [len(rows)]])


def residuals_of(problem: Problem, bounds: Integers) -> Floats:
    """Return the values (T, D) less the level or line of their piece."""
    summaries = summaries_of(problem, bounds)
    pieces = np.repeat(np.arange(len(summaries)), np.diff(bounds))
    ages = np.arange(len(pieces)) - bounds[pieces]
    residuals: Floats = problem.values - summaries[pieces, :, LEVEL] - summaries[pieces, :, SLOPE] * ages[:, None]
    return residuals


def innovations_of(lines: Lines) -> Floats:
    """Return the part of each value (T, D) that neither its piece nor the wander before it predicts."""
    problem = lines.problem
    innovations = np.zeros(problem.values.shape)
    whiten(problem._replace(values=residuals_of(problem, lines.bounds)), lines.bounds, innovations)
    return innovations
