"""Proposing the steps, transients and excursions that may explain a trajectory's residuals.

Every such shape is a sum of steps, so one scan for steps tells roughly what each would gain. The selection then judges
the proposals exactly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from services.analysis.motion.least_squares import term_columns
from services.analysis.motion.observations import Observations
from services.analysis.motion.regression import Regression, StepScan
from services.analysis.robust.medians import robust_sigma
from services.core.arrays import Floats, Integers
from services.core.terms import Excursion, Step, Term, Transient

# These are in sampling intervals.
SHORTEST_TRANSIENT = 6
LONGEST_TRANSIENT = 400
SHORTEST_EXCURSION = 3
LONGEST_EXCURSION = 240

_STEP_SEPARATION = 4  # rows between two proposed steps
_SHAPE_SEPARATION = 30
_REDATING_ROWS = 30  # on either side of a step
_EPOCHS_PER_PROPOSAL = 150  # of each kind, in one round
_FEWEST_PROPOSALS = 8
_RIVAL_HALF_WIDTHS = (4, 8, 16)
_RIVAL_RETURNS = (12, 35, 100)
_RIVAL_SHARE = 0.8  # of a step's gain, that a rival must have in the epochs around it
_REFINING_MARGIN = 60  # rows on either side
_REFINING_SHIFTS = (-27, -9, -3, -1, 1, 3, 9, 27)
_MOST_REFINEMENTS = 8


class _Shape(NamedTuple):
    """The rows that a motion takes to go, stays and takes to come back. A transient never comes back."""

    rise: int
    stay: int | None = None
    fall: int = 0

    @property
    def length(self) -> int:
        return self.rise + (self.stay or 0) + self.fall


_SHAPES = (
    *(_Shape(rise) for rise in (10, 20, 40, 90, 200)),
    *(_Shape(0, stay) for stay in (5, 12, 30, 70)),
    *(_Shape(side, 0, side) for side in (12, 40)),
)


def peaks(gains: Floats, least: float, separation: int) -> Integers:
    """Return the rows of the highest local maxima of some gains, if they are above `least`."""
    is_peak = (gains == maximum_filter1d(gains, 2 * separation + 1)) & (gains > least)
    rows = np.flatnonzero(is_peak)
    most = _FEWEST_PROPOSALS + len(gains) // _EPOCHS_PER_PROPOSAL
    return rows[np.argsort(-gains[rows])[:most]]


def new_steps(observations: Observations, scan: StepScan, least_gain: float) -> list[Term]:
    rows = peaks(scan.gains(), least_gain, _STEP_SEPARATION)
    return [Step(time) for time in observations.time[rows].tolist()]


def redated(regression: Regression, scan: StepScan, step: Step) -> Step:
    """Return the best step that could stand in for a fitted one."""
    observations = regression.observations
    row = observations.row_of(step.time)
    rows = slice(max(row - _REDATING_ROWS, 0), row + _REDATING_ROWS)
    gains = regression.scan_without(step, scan, rows).gains()
    return Step(int(observations.time[rows][np.argmax(gains)]))


def rivals_of(regression: Regression, step: Step) -> list[Term]:
    """Return the best of each motion that looks like a step but is none: a quick transient, and a jump that fades."""
    observations = regression.observations
    time = step.time
    interval = observations.interval
    transients = [Transient(time - half * interval, time + half * interval) for half in _RIVAL_HALF_WIDTHS]
    excursions = []
    for length in _RIVAL_RETURNS:
        excursions.append(Excursion(time, time, time, time + length * interval))
        excursions.append(Excursion(time - length * interval, time, time, time))
    rivals: list[Term] = [*transients, *excursions]
    rivals = [rival for rival in rivals if is_possible(observations, rival)]
    own_gain, *gains = _LocalWindow(regression, step, 2 * max(_RIVAL_RETURNS)).gains([step, *rivals]).tolist()
    best: dict[type, Term] = {}
    for gain, rival in sorted(zip(gains, rivals, strict=True), key=lambda pair: pair[0]):
        if gain > _RIVAL_SHARE * own_gain:
            best[type(rival)] = rival
    return list(best.values())


def joined(observations: Observations, terms: Sequence[Term]) -> list[Term]:
    """Return the transients and the excursions that could each stand in for a run of terms."""
    longest = LONGEST_EXCURSION * observations.interval
    found: list[Term] = []
    for place, first in enumerate(terms):
        followers = [term for term in terms[place + 1 :] if term.time - first.time < longest]
        nearest_and_furthest = [followers[0], followers[-1]] if len(followers) > 2 else followers
        for last in nearest_and_furthest:
            found.append(Transient(first.time - observations.interval, last.end))
            found.append(Excursion(first.time, min(first.end, last.time), last.time, last.end))
    return [term for term in found if is_possible(observations, term)]


def is_possible(observations: Observations, term: Term) -> bool:
    """Tell whether a transient or an excursion has a credible length, and epochs before it and within it."""
    length = (term.end - term.time) / observations.interval
    first = observations.row_of(term.time)
    last = observations.row_of(term.end)
    if isinstance(term, Transient):
        return SHORTEST_TRANSIENT <= length <= LONGEST_TRANSIENT and first > 0 and last - first >= SHORTEST_EXCURSION
    has_both_sides = first > 0 and last < len(observations.time)
    return length <= LONGEST_EXCURSION and last - first >= SHORTEST_EXCURSION and has_both_sides


def new_shapes(regression: Regression, scan: StepScan, least_gain: float) -> list[Term]:
    """Return the transients and the excursions that the residuals seem to hold."""
    observations = regression.observations
    epochs = len(observations.time)
    shapes = [shape for shape in _SHAPES if 3 * shape.length < epochs]
    if not shapes:
        return []
    sums = np.cumsum(np.pad(scan.products.T, ((0, 0), (1, 0))), axis=1)
    energy_sums = np.cumsum(np.pad(regression.weighting.step_energies.T, ((0, 0), (1, 0))), axis=1)
    gains = np.zeros((len(shapes), epochs))  # by the middle row
    for row, shape in zip(gains, shapes, strict=True):
        by_start = _shape_gains(sums, energy_sums, shape)
        first_middle = shape.length // 2
        row[first_middle : first_middle + len(by_start)] = by_start

    found = []
    for middle in peaks(gains.max(axis=0), least_gain, _SHAPE_SEPARATION).tolist():
        shape = shapes[int(np.argmax(gains[:, middle]))]
        found.append(_term_of(observations.time[middle - shape.length // 2 :], shape))
    return [term for term in found if is_possible(observations, term)]


def _shape_gains(sums: Floats, energy_sums: Floats, shape: _Shape) -> Floats:
    """Estimate the chi-square that a shape would remove, for each row at which it could start.

    `sums` and `energy_sums` (D, T + 1) are the running sums of a scan's products and of the steps' energies.
    """
    starts = sums.shape[1] - 1 - shape.length

    def mean_over(table: Floats, offset: int, rows: int) -> Floats:
        return (table[:, offset + rows + 1 :][:, :starts] - table[:, offset:][:, :starts]) / (rows + 1)

    products = mean_over(sums, 0, shape.rise)
    if shape.stay is not None:
        products -= mean_over(sums, shape.rise + shape.stay, shape.fall)
    scores = products / np.sqrt(np.abs(mean_over(energy_sums, 0, shape.length)) + 1e-300)
    # The shape's own energy is not known, but most of the scores are noise, and so show it.
    spreads = np.maximum(robust_sigma(scores[:, :: 1 + shape.length // 8], 0.0, axis=1), 0.1)
    return np.asarray(np.square(scores / spreads[:, None]).sum(axis=0))


def _term_of(time: Integers, shape: _Shape) -> Term:
    """Return a shape as a term that starts at the first of some times."""
    if shape.stay is None:
        return Transient(int(time[0]), int(time[shape.rise]))
    return Excursion(*time[[0, shape.rise, shape.rise + shape.stay, shape.length]].tolist())


class _LocalWindow:
    """The epochs around one fitted term, less all other terms. Its alternatives are compared on these alone."""

    def __init__(self, regression: Regression, term: Term, margin: int = _REFINING_MARGIN) -> None:
        observations = regression.observations
        first = max(observations.row_of(term.time) - margin, 0)
        rows = slice(first, observations.row_of(term.end) + margin)
        self._time = observations.time[rows]
        self._values = regression.residuals[rows] + np.outer(term.at(self._time), regression.size_of(term))
        pairs = zip(observations.samplings_of(rows), regression.weighting.noises, strict=True)
        self._whiteners = [sampling.whitener(noise) for sampling, noise in pairs]

    def gains(self, alternatives: Sequence[Term]) -> Floats:
        epochs = len(self._time)
        table = np.column_stack([term_columns(alternatives, self._time), np.ones(epochs), np.empty(epochs)])
        gains = np.zeros(len(alternatives))
        for whitener, column in zip(self._whiteners, self._values.T, strict=True):
            table[:, -1] = column
            gains += _gains_beside_level(whitener.whiten(table))
        return gains


def local_gains(regression: Regression, term: Term, alternatives: Sequence[Term]) -> Floats:
    """Return the chi-square that each of some terms would remove in the place of a fitted one."""
    return _LocalWindow(regression, term).gains(alternatives)


def refined(regression: Regression, term: Transient | Excursion) -> Term:
    """Move the times of a fitted term for as long as it then fits the epochs around it better."""
    observations = regression.observations
    window = _LocalWindow(regression, term)
    for _ in range(_MOST_REFINEMENTS):
        shifted = dict.fromkeys(_shifted(term, observations.interval))
        variants = [term, *(variant for variant in shifted if is_possible(observations, variant))]
        gains = window.gains(variants)
        if gains.max() < gains[0] + 0.1:
            break
        term = variants[int(np.argmax(gains))]
    return term


def _gains_beside_level(whitened: Floats) -> Floats:
    """Return what each column would remove from the last one, if the last but one is fitted too."""
    level = whitened[:, -2] / (np.linalg.norm(whitened[:, -2]) + 1e-300)
    whitened = whitened - np.outer(level, level @ whitened)
    columns = whitened[:, :-2]
    return np.asarray(np.square(whitened[:, -1] @ columns) / (np.square(columns).sum(axis=0) + 1e-12))


def _shifted(term: Transient | Excursion, interval: int) -> Iterator[Transient | Excursion]:
    """Give a term with one of its times moved, or with both times of one of its ways."""
    for shift in _REFINING_SHIFTS:
        move = shift * interval
        if isinstance(term, Transient):
            yield replace(term, time=term.time + move)
            yield replace(term, end=term.end + move)
            yield Transient(term.time - move, term.end + move)
            continue
        times = (term.time, term.arrival, term.departure, term.end)
        for moved in ((0,), (1,), (2,), (3,), (0, 1), (1, 2), (2, 3)):
            start, arrival, departure, end = sorted(time + move * (place in moved) for place, time in enumerate(times))
            yield Excursion(start, arrival, departure, end)
