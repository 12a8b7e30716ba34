"""Making a hidden Markov model of a series whose changes are known, and finding those states again in later calls.

Each period between two changes is a state, and periods that are alike share one. Under coloured noise the Gaussians of
two states may overlap, although the step between them is certain. So within its training period the model's history
settles the labels, for as long as the data agree with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from services.analysis.modes.drift import state_variances
from services.analysis.modes.grid import Grid
from services.analysis.robust.medians import median_of, running_median
from services.core.arrays import Flags, Floats, Integers
from services.core.history import Change, History
from services.core.labels import NO_STATE
from services.core.model import Hmm, Model
from services.core.times import Span

_SAME_NOISE = 1.5  # the ratio of two periods' noise, below which they may share a state
_SAME_RATE = 0.2  # the share of the largest change of rate, within which two periods have the same rate
_SAME_LEVEL_SIGMAS = 0.7  # of one epoch, by which the means of two visits to a state may differ
_SAME_LEVEL_ERRORS = 3  # standard errors of the shorter visit's mean, which are allowed besides
_PRIOR_EPOCHS = 3  # what the scatter of the whole series is worth, in that of one state
_RARE_TRANSITION = 1e-8  # the probability of a change of state that the history has once, or not at all
_WANDER_SIGMAS = 6.0  # two levels that lie closer could be taken for each other
_DISTINCT_NOISE = 2.0  # a ratio
_MISFIT_EPOCHS = 9  # of which most must be far from their state, for the data to have another history
_MISFIT_MARGIN = 1.0  # standard deviations, beyond the largest misfit of the training data


@dataclass(frozen=True, eq=False)
class _Moments:
    """The sums of some epochs, in units of the series' scatter. A missing value counts for nothing."""

    epochs: Floats  # (D,): how many have a value
    sums: Floats  # (D,)
    products: Floats  # (D, D): about the mean of each period
    trait: int  # epochs of another rate or another noise have another trait, and never share a state

    @classmethod
    def of(cls, values: Floats, trait: int) -> "_Moments":
        epochs = np.sum(~np.isnan(values), axis=0, dtype=float)
        sums = np.nansum(values, axis=0)
        deviations = np.nan_to_num(values - sums / np.maximum(epochs, 1))
        return cls(epochs, sums, deviations.T @ deviations, trait)

    @property
    def mean(self) -> Floats:
        return self.sums / np.maximum(self.epochs, 1)

    @property
    def covariance(self) -> Floats:
        """The covariance, drawn toward that of the whole series so that a short period has one too."""
        scales = np.sqrt(self.epochs + _PRIOR_EPOCHS)
        return np.asarray((self.products + _PRIOR_EPOCHS * np.eye(len(scales))) / np.outer(scales, scales))

    def joined(self, other: "_Moments") -> "_Moments":
        weights = np.sqrt(self.epochs * other.epochs / np.maximum(self.epochs + other.epochs, 1))
        shift = (self.mean - other.mean) * weights
        products = self.products + other.products + np.outer(shift, shift)
        return _Moments(self.epochs + other.epochs, self.sums + other.sums, products, self.trait)

    def distance(self, other: "_Moments") -> float:
        """Return how far the mean lies from another's, where 1 is as far as two visits to one state may lie."""
        sigmas = np.sqrt(np.minimum(np.diag(self.covariance), np.diag(other.covariance)))
        epochs = np.minimum(self.epochs, other.epochs)
        allowed = sigmas * (_SAME_LEVEL_SIGMAS + _SAME_LEVEL_ERRORS / np.sqrt(np.maximum(epochs, 1)))
        return float(np.max(np.abs(self.mean - other.mean) / allowed, where=epochs > 0, initial=0.0))


def model_of_history(
    time: Integers, values: Floats, changes: Sequence[Change], *, interval: int, noise: Floats, most_states: int
) -> tuple[Hmm, History]:
    """Make the states of a series that has some changes.

    `values` (T, D) are less the trend and the spikes, and have the scatter `noise` (D,) from epoch to epoch.
    """
    edges = [change.time for change in changes]
    edges += [change.end for change in changes if change.kind == "excursion" and change.end is not None]
    rows = np.unique([0, *np.searchsorted(time, edges)]).astype(np.int64)
    rows = rows[rows < len(time)]
    centre = np.nan_to_num(median_of(values))
    scale = _scatter(values, rows)
    periods = np.split((values - centre) / scale, rows[1:])
    traits = _traits(time[rows], changes)
    moments = [_Moments.of(period, trait) for period, trait in zip(periods, traits, strict=True)]
    states, of_states = _shared_states(moments, _returns(time, rows, changes), most_states)

    means = centre + np.array([state.mean for state in of_states]) * scale
    covariances = np.array([state.covariance for state in of_states]) * np.outer(scale, scale)
    slots = Grid.of(time, interval).slots
    durations = np.diff(slots[rows], append=slots[-1] + 1)
    is_confusable = _confusable(means, np.diagonal(covariances, axis1=1, axis2=2), noise)
    hmm = Hmm(np.eye(len(means))[0], _transitions(states, durations, is_confusable), means, covariances)
    labels = states.repeat(np.diff(rows, append=len(time)))
    return hmm, History(tuple(changes), time[rows], states, _misfit(hmm, values, labels))


def _scatter(values: Floats, rows: Integers) -> Floats:
    """Return the scatter (D,) of the values about the means of their periods. It is never zero."""
    periods = [_Moments.of(period, 0) for period in np.split(values, rows[1:])]
    variances = np.array([np.diag(period.products) / np.maximum(period.epochs - 1, 1) for period in periods])
    lengths = np.diff(rows, append=len(values))
    typical = np.sqrt(median_of(variances.repeat(np.ceil(100 * lengths / len(values)).astype(int), axis=0)))
    magnitude = np.nan_to_num(np.abs(values)).max(axis=0)
    scatter = np.maximum(typical, 1e-6 * magnitude)
    # A constant channel has no scale of its own.
    return np.where(scatter > 0, scatter, 1e-6 * (scatter.max() or 1.0))


def _traits(starts: Integers, changes: Sequence[Change]) -> list[int]:
    """Number the periods by their rate and their noise. The same number comes back when both do."""
    seen: list[tuple[Floats, Floats]] = []
    shaping = [change for change in changes if change.rate_change is not None or change.noise_factor is not None]
    if not shaping:
        return [0] * len(starts)
    zeros = np.zeros_like(shaping[0].displacement)
    bends = np.nan_to_num([zeros if change.rate_change is None else change.rate_change for change in shaping])
    factors = np.array([zeros + 1 if change.noise_factor is None else change.noise_factor for change in shaping])
    rates = np.cumsum([zeros, *bends], axis=0)
    noises = np.cumsum([zeros, *np.nan_to_num(np.log(factors))], axis=0)
    rate_tolerance = _SAME_RATE * np.abs(bends).max(axis=0)

    numbers = []
    for rate, noise in zip(rates, noises, strict=True):
        is_same = [
            (np.abs(rate - old_rate) <= rate_tolerance).all()
            and (np.abs(noise - old_noise) < np.log(_SAME_NOISE)).all()
            for old_rate, old_noise in seen
        ]
        numbers.append(is_same.index(True) if any(is_same) else len(seen))
        if not any(is_same):
            seen.append((rate, noise))
    so_far = np.searchsorted([change.time for change in shaping], starts, side="right")
    return [numbers[count] for count in so_far.tolist()]


def _returns(time: Integers, rows: Integers, changes: Sequence[Change]) -> set[int]:
    """Return the periods that directly follow an excursion, and are thus the period before it continued."""
    begun = set(np.searchsorted(time, [change.time for change in changes]).tolist())
    returns = set()
    for change in changes:
        if change.kind == "excursion" and change.end is not None:
            first, stop = np.searchsorted(time, [change.time, change.end]).tolist()
            period = int(np.searchsorted(rows, stop))
            if period >= 2 and rows[period - 1] == first and stop not in begun:
                returns.add(period)
    return returns


def _shared_states(periods: Sequence[_Moments], returns: set[int], most_states: int) -> tuple[Integers, list[_Moments]]:
    """Give each period the nearest earlier state that is like it, or else a new one while any is left."""
    labels: list[int] = []
    states: list[_Moments] = []
    for number, period in enumerate(periods):
        others = [state for state in range(len(states)) if state != labels[-1]]
        distances = {state: period.distance(states[state]) for state in others}
        alike = [state for state in others if distances[state] < 1 and states[state].trait == period.trait]
        if number in returns:
            alike = [labels[-2]]
        if not alike and len(states) < most_states:
            labels.append(len(states))
            states.append(period)
            continue
        label = min(alike or others or [0], key=lambda state: distances.get(state, 0.0))
        labels.append(label)
        states[label] = states[label].joined(period)
    return np.array(labels, np.int64), states


def _confusable(means: Floats, variances: Floats, noise: Floats) -> Flags:
    """Mark the pairs of states (N, N) between which the noise alone could seem to carry a series."""
    smaller = np.minimum(variances[:, None], variances)
    ratios = np.maximum(variances[:, None], variances) / smaller
    wander = np.sqrt(np.maximum(smaller - noise**2, 0))
    is_near = np.abs(means[:, None] - means) < _WANDER_SIGMAS * wander + np.sqrt(smaller)
    return np.asarray((is_near & (ratios < _DISTINCT_NOISE**2)).all(axis=2))


def _transitions(states: Integers, durations: Integers, is_confusable: Flags) -> Floats:
    counts = np.zeros(is_confusable.shape)
    np.add.at(counts, (states, states), np.maximum(durations - 1, 1))
    np.add.at(counts, (states[:-1], states[1:]), 1)
    is_possible = (counts > 0) | ~is_confusable
    # What happened once, such as an earthquake, is not likely to happen again in just that way.
    counts[(counts == 1) & ~np.eye(len(counts), dtype=bool)] = 0
    probabilities = np.maximum(counts / counts.sum(axis=1, keepdims=True), _RARE_TRANSITION * is_possible)
    return np.asarray(probabilities / probabilities.sum(axis=1, keepdims=True))


def _misfit(hmm: Hmm, values: Floats, states: Integers) -> float:
    """Return the furthest that some epochs in a row lie from their states, in standard deviations."""
    deviations = np.abs(values - hmm.means[states]) / np.sqrt(state_variances(hmm)[states])
    deviations = np.nan_to_num(deviations[~np.isnan(deviations).all(axis=1)]).max(axis=1, initial=0.0)
    if len(deviations) < _MISFIT_EPOCHS:
        return float(median_of(deviations)) if len(deviations) else 0.0
    half = _MISFIT_EPOCHS // 2
    return float(running_median(deviations, _MISFIT_EPOCHS)[half:-half].max())


def known_states(model: Model, time: Integers, values: Floats) -> Integers | None:
    """Return the state (T,) that a model's history gives each epoch, and NO_STATE outside its training period.

    It is None if the model has no history of these epochs, or if their preprocessed `values` tell another.
    """
    history = model.history
    if history is None or model.span is None:
        return None
    is_inside = Span(*model.span).holds(time)
    if not is_inside.any():
        return None
    states = np.where(is_inside, history.states_at(time), NO_STATE)
    misfit = _misfit(model.hmm, values[is_inside], states[is_inside])
    return states if misfit <= history.largest_misfit + _MISFIT_MARGIN else None


def initial_elsewhere(model: Model) -> Floats:
    """Return the probabilities of the states at the first epoch of data that begin apart from the training data.

    A preprocessed model's own initial probabilities say where its training data began, and nothing of any other day.
    """
    hmm = model.hmm
    if model.preprocessing is None or model.span is None:
        return hmm.initial
    is_possible = np.ones(hmm.states, bool)
    if model.history is not None:
        # What the last state cannot lead to has been superseded by a state that looks like it.
        is_possible = hmm.transitions[model.history.states[-1]] > 0
    return np.asarray(is_possible / is_possible.sum())
