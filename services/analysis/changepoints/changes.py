"""The changes of channels that are free of units, outliers and cycles: where they are, and of which kind."""

from itertools import compress, pairwise
from typing import Literal

import numpy as np

from services.analysis.changepoints import irregular
from services.analysis.changepoints.lines import Lines, fit_together, innovations_of, residuals_of
from services.analysis.changepoints.partition import summaries_of
from services.analysis.changepoints.piece_cost import SLOPE, Problem
from services.analysis.changepoints.shapes import corner_row, is_smooth_curve
from services.analysis.changepoints.variances import channel_redundancy, noise_bounds, without_explained
from services.core.arrays import Flags, Floats, Integers

Kind = Literal["step", "rate", "noise"]
Changes = dict[int, Kind]  # by row

_WANDER_STEP_SIGMAS = 4.0  # a smaller move of a wandering channel at a change does not make it a step
_CORNER_ALLOWANCE = 14.0  # how much better, in chi-square, two loose lines may fit a corner by chance
_SKETCH_CORNER_ALLOWANCE = 2.0  # less, as the misfit of a sketch is no noise that would excuse a worse fit
_UNSEEN_NOISE = 0.2  # of the standard deviation of an irregular channel; a plot hardly shows changes of less noise


def bounds_of(changes: Changes, length: int) -> Integers:
    """Return the bounds of the pieces between some changes."""
    return np.array([0, *sorted(changes), length])


def find_changes(channels: list[Lines], is_irregular: Flags) -> Changes:
    """Return the changes of a series, from the fit of each channel on its own."""
    changes: Changes = {}
    if not is_irregular.all():
        changes = _regular_changes(fit_together(list(compress(channels, ~is_irregular))))
    if is_irregular.any():
        changes = _joined(changes, _irregular_changes(list(compress(channels, is_irregular))))
    return _joined(changes, _noise_changes(channels, is_irregular, changes))


def _regular_changes(lines: Lines) -> Changes:
    """Give the changes of channels that the model of noise describes their kinds."""
    problem = lines.problem
    rows = lines.bounds[1:-1]
    is_sharp = np.zeros(len(rows), bool)
    for channel in np.flatnonzero(irregular.wanders(problem)):
        is_sharp |= irregular.step_sizes(problem, int(channel), rows, among_steps=False) > _WANDER_STEP_SIGMAS
    is_step = is_sharp | _is_between_levels(problem, lines.bounds)
    plain = problem.without_wander()
    changes = _with_kinds(plain, lines.bounds, is_step, _CORNER_ALLOWANCE)
    # Where noise hides the slope, a curve comes out as small steps. Elsewhere it runs from one step to the next.
    changes = _without_curves(plain, changes, rows[is_sharp].tolist())
    return _without_curves(plain, changes, [row for row, kind in changes.items() if kind == "step"])


def _irregular_changes(channels: list[Lines]) -> Changes:
    """Return the steps and turns that stand out in the irregular channels."""
    values = np.hstack([lines.problem.values for lines in channels])
    steps: Changes = {}
    for lines in channels:
        steps = _joined(steps, dict.fromkeys(irregular.outstanding_steps(lines).tolist(), "step"))
    turns: Changes = dict.fromkeys(irregular.turns(values, np.array(list(steps), int)).tolist(), "rate")
    bounds = bounds_of(_joined(steps, turns), len(values))

    sketch = irregular.sketch_problem(values)._replace(least_variance=_least_variances(channels))
    is_step = np.isin(bounds[1:-1], list(steps)) | _is_between_levels(sketch, bounds)
    changes = _with_kinds(sketch, bounds, is_step, _SKETCH_CORNER_ALLOWANCE)
    return _without_curves(sketch, changes, sorted(steps))


def _is_between_levels(problem: Problem, bounds: Integers) -> Flags:
    """Tell for each change whether no channel has a slope on either side of it."""
    is_level: Flags = np.count_nonzero(summaries_of(problem, bounds)[:, :, SLOPE], axis=1) == 0
    return is_level[:-1] & is_level[1:]


def _with_kinds(problem: Problem, bounds: Integers, is_step: Flags, allowance: float) -> Changes:
    """Call each change that is not known to be a step a change of rate if its lines can meet, and move it there."""
    residuals = residuals_of(problem, bounds)
    changes: Changes = {}
    first = 0
    for row, stop, is_known in zip(bounds[1:-1].tolist(), bounds[2:], is_step, strict=True):
        span = slice(first, stop)
        corner = None
        if not is_known:
            corner = corner_row(problem.values[span], residuals[span], problem.least_variance, allowance)
        first = row if corner is None else first + corner
        changes[first] = "step" if corner is None else "rate"
    return changes


def _without_curves(problem: Problem, changes: Changes, steps: list[int]) -> Changes:
    """Drop the changes that only follow a smooth curve from one of some steps to the next."""
    length = len(problem.values)
    bounds = bounds_of(changes, length)
    residuals = residuals_of(problem, bounds)
    dropped: set[int] = set()
    for first, stop in pairwise([0, *steps, length]):
        inner = bounds[np.searchsorted(bounds, first) + 1 : np.searchsorted(bounds, stop)]
        span = slice(first, stop)
        if len(inner) and is_smooth_curve(problem.values[span], residuals[span], problem.least_variance, len(inner)):
            dropped.update(inner.tolist())
    return {row: kind for row, kind in changes.items() if row not in dropped}


def _noise_changes(channels: list[Lines], is_irregular: Flags, known: Changes) -> Changes:
    """Return the changes in the size of the innovations that the known changes do not explain."""
    noise = np.hstack([innovations_of(lines) for lines in channels])
    least_variance = np.maximum(_least_variances(channels), is_irregular * _UNSEEN_NOISE**2)
    bounds = noise_bounds(noise, least_variance, channel_redundancy(noise))
    return dict.fromkeys(without_explained(noise, least_variance, bounds, np.array(sorted(known), int)), "noise")


def _least_variances(channels: list[Lines]) -> Floats:
    """Return the least variance (D,) that the noise of each channel is taken to have."""
    return np.hstack([lines.problem.least_variance for lines in channels])


def _joined(changes: Changes, others: Changes) -> Changes:
    """Return some changes with those of the others that are not beside one of them."""
    offsets = range(-irregular.SAME_CHANGE_ROWS, irregular.SAME_CHANGE_ROWS + 1)
    apart = {row: kind for row, kind in others.items() if not any(row + offset in changes for offset in offsets)}
    return changes | apart
