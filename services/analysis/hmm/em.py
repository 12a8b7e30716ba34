"""Expectation-maximisation for many tries on one series, eight at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from services.analysis.compiled import kernel
from services.analysis.hmm import layout
from services.analysis.hmm.expectation import expect, prepare_densities, sum_moments
from services.analysis.hmm.lanes import LANES, if_greater, lane_array, lanes, maximum, splat
from services.analysis.hmm.layout import Monomials, Parameters, Workspace
from services.analysis.hmm.maximization import Priors, maximize
from services.domain import Flags, Floats, Hmm, Integers

Labels = NDArray[np.int8]
UNLABELLED = -1
MOST_STATES = 64


@dataclass(frozen=True, eq=False)
class Tries:
    """C models with the same number of states. The try is the first axis of every array."""

    initial: Floats
    transitions: Floats
    means: Floats
    covariances: Floats
    log_likelihood: Floats  # (C,)
    iterations: Integers  # (C,): in all, since the try's start
    converged: Flags  # (C,): whether its last run ended within tolerance
    labels: Labels  # (C, T): each epoch's most probable state

    @classmethod
    def unrun(cls, initial: Floats, transitions: Floats, means: Floats, covariances: Floats) -> Self:
        count = len(initial)
        progress = np.full(count, -np.inf), np.zeros(count, np.int64), np.zeros(count, bool)
        return cls(initial, transitions, means, covariances, *progress, np.zeros((count, 0), np.int8))

    @classmethod
    def join(cls, groups: Sequence[Self]) -> Self:
        if len(groups) == 1:
            return groups[0]
        return cls(*(np.concatenate([getattr(group, name) for group in groups]) for name in vars(groups[0])))

    def __len__(self) -> int:
        return len(self.initial)

    def __getitem__(self, which: slice | Integers | Flags) -> Self:
        return type(self)(*(column[which] for column in vars(self).values()))

    @property
    def states(self) -> int:
        return int(self.initial.shape[1])

    def best(self, count: int, *, apart: float = 0.0) -> Self:
        """The likeliest tries, best first. Those within `apart` of a better one are dropped as its twins."""
        order = np.argsort(-self.log_likelihood, kind="stable")
        distinct = np.diff(self.log_likelihood[order], prepend=np.inf) <= -apart
        return self[order[distinct][:count]]

    def hmm(self, index: int) -> Hmm:
        return Hmm(self.initial[index], self.transitions[index], self.means[index], self.covariances[index])


@kernel
def _assume_labels(data: Monomials, model: Parameters, work: Workspace, priors: Priors, labels: Labels) -> None:
    """An M-step from hard labels (LANES, T)."""
    posterior, switches = work.posterior, work.switches
    states = len(switches)
    view, counts = lanes(posterior), lanes(switches)
    for t in range(len(posterior)):
        for j in range(states):
            view[t, j] = 0.0
    # EM cannot revive a transition that starts at zero.
    for i in range(states):
        for j in range(states):
            counts[i, j] = 1.0 if i == j else 0.1
    for lane in range(LANES):
        previous = UNLABELLED
        for t in range(labels.shape[1]):
            label = labels[lane, t]
            if label != UNLABELLED:
                posterior[t, label, lane] = 1.0
                if previous != UNLABELLED:
                    switches[previous, label, lane] += 1.0
                previous = label
    prepare_densities(data.observed, model, work, 1.0)
    sum_moments(data, work)
    for j in range(states):
        view[0, j] = 1.0 / states
    maximize(data.observed, model, work, priors, 0.0, splat(1.0))


@kernel
def _iterate(
    data: Monomials,
    model: Parameters,
    work: Workspace,
    priors: Priors,
    gamma: float,
    omega: float,
    most_iterations: int,
    tolerance: float,
    report: Floats,
) -> None:
    """Run each lane until it converges, then leave it be. Reports log-likelihood, iterations and who is active."""
    outcome = lanes(report)
    outcome[0], outcome[1], outcome[2] = -np.inf, 0.0, 1.0
    for iteration in range(most_iterations + 1):
        log_likelihood = expect(data, model, work, gamma)
        change = maximum(log_likelihood - outcome[0], outcome[0] - log_likelihood)
        outcome[0] = log_likelihood
        outcome[2] = if_greater(tolerance, change, 0.0, outcome[2])
        running = 0.0
        for lane in range(LANES):
            running += report[2, lane]
        if running == 0 or iteration == most_iterations:
            break
        outcome[1] += outcome[2]
        maximize(data.observed, model, work, priors, omega, outcome[2])


@kernel
def _read_labels(work: Workspace, labels: Labels) -> None:
    posterior, scratch = lanes(work.posterior), lanes(work.backward)
    for t in range(labels.shape[1]):
        highest, label = posterior[t, 0], splat(0.0)
        for j in range(1, work.posterior.shape[1]):
            label = if_greater(posterior[t, j], highest, j, label)
            highest = maximum(posterior[t, j], highest)
        scratch[0, 0] = label
        for lane in range(LANES):
            labels[lane, t] = work.backward[0, 0, lane]


class Engine:
    """EM on one series: values (T, D) of about unit range, NaN where missing. One thread may use it at a time.

    `checkpoint` is called between batches, and may raise to abandon the fit.
    """

    def __init__(self, values: Floats, priors: Priors, checkpoint: Callable[[], None] = lambda: None) -> None:
        self.values = values
        self.observed: Integers = np.flatnonzero(~np.isnan(values).all(axis=1))
        self.mean: Floats = np.nanmean(values, axis=0)
        centred = np.nan_to_num(values[self.observed] - self.mean)
        self.covariance: Floats = centred.T @ centred / len(centred) + np.diag(priors.ridge + priors.scatter)
        self.priors = priors
        self._checkpoint = checkpoint
        self._data = layout.monomials(values)
        self._buffers: dict[int, tuple[Parameters, Workspace]] = {}

    def run(self, tries: Tries, iterations: int, tolerance: float, *, gamma: float = 1.0, omega: float = 0.0) -> Tries:
        """Continue every try until its log-likelihood moves by less than `tolerance`, or the iterations run out."""
        model, _ = self._buffers_for(tries.states)
        results = []
        for batch in _batches(len(tries)):
            for target, name in zip(model, model._fields, strict=True):
                target.T[...] = getattr(tries, name)[batch].transpose(0, *range(target.ndim - 1, 0, -1))
            results.append(self._run_batch(tries.states, tries.iterations[batch], iterations, tolerance, gamma, omega))
        return Tries.join(results)[: len(tries)]

    def start(self, labels: Labels, states: int, iterations: int, tolerance: float) -> Tries:
        """Start a try from each row of labels (C, T), in which epochs may be UNLABELLED, and run it."""
        model, work = self._buffers_for(states)
        results = []
        for batch in _batches(len(labels)):
            model.means[...] = self.mean[:, None]
            model.covariances[...] = self.covariance[:, :, None]
            _assume_labels(self._data, model, work, self.priors, np.ascontiguousarray(labels[batch]))
            results.append(self._run_batch(states, np.zeros(LANES, np.int64), iterations, tolerance, 1.0, 0.0))
        return Tries.join(results)[: len(labels)]

    def _run_batch(
        self, states: int, done: Integers, iterations: int, tolerance: float, gamma: float, omega: float
    ) -> Tries:
        model, work = self._buffers[states]
        self._checkpoint()
        report = lane_array(3)
        _iterate(self._data, model, work, self.priors, float(gamma), float(omega), iterations, float(tolerance), report)
        labels = np.empty((LANES, len(self.values)), np.int8)
        _read_labels(work, labels)
        initial, transitions, means, covariances = (a.transpose(-1, *range(a.ndim - 1)).copy() for a in model)
        log_likelihood = np.where(np.isfinite(report[0]), report[0], -1e300)
        progress = log_likelihood, done + report[1].astype(np.int64), report[2] == 0
        return Tries(initial, transitions, means, covariances, *progress, labels)

    def _buffers_for(self, states: int) -> tuple[Parameters, Workspace]:
        if states not in self._buffers:
            # A search goes back and forth between neighbouring sizes; the others would only hold memory.
            self._buffers = {size: buffers for size, buffers in self._buffers.items() if abs(size - states) == 1}
            epochs, channels = self.values.shape
            self._buffers[states] = layout.parameters(states, channels), layout.workspace(self._data, epochs, states)
        return self._buffers[states]


def _batches(count: int) -> Integers:
    """Indices (batches, LANES). The last batch is filled with repeats, which finish when their original does."""
    return np.minimum(np.arange(count + -count % LANES), count - 1).reshape(-1, LANES)
