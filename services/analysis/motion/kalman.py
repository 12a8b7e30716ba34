"""Whitening for least squares under coloured noise: exact for any gaps and any weights, and in linear time.

The coloured noise is a sum of Gauss-Markov processes, so a Kalman filter turns a series into independent deviates. The
filter run backward tests for a step at every epoch at once (de Jong and Penzer 1998).
"""

import math

import numpy as np

from services.analysis.compiled import kernel
from services.core.arrays import Floats


class KalmanWhitener:
    """The filter of one channel, whose gains are computed once for any number of columns."""

    def __init__(self, memories: Floats, shocks: Floats, white: Floats) -> None:
        """Set up the filter for K processes.

        `memories` (T, K) is the share of each process that is left from the epoch before, and `shocks` (T, K) is the
        variance that it gains. `white` (T,) is the variance of the white noise, and infinite at a missing value.
        """
        processes = memories.shape[1]
        self._memories = memories
        self._gains = np.empty_like(memories)
        self._weights = np.empty(len(white))  # one over the standard deviation of each innovation
        _compute_gains(memories, shocks, white, np.zeros((processes, processes)), self._gains, self._weights)

    def log_determinant(self) -> float:
        """Return the logarithm of the determinant of the noise's covariance matrix."""
        return float(-2 * np.log(self._weights[self._weights > 0]).sum())

    def whiten(self, columns: Floats) -> Floats:
        """Return columns (T, P) with no NaN as independent standard deviates. A missing epoch gives zero."""
        whitened = np.array(columns, float, order="C")
        states = np.zeros((self._gains.shape[1], columns.shape[1]))
        _whiten(self._memories, self._gains, self._weights, whitened, states)
        return whitened

    def step_products(self, whitened: Floats) -> Floats:
        """Return the product of whitened columns (T, P) with a whitened unit step, for a step at each epoch."""
        products = np.array(whitened, float, order="C")
        states = np.zeros((self._gains.shape[1] + 1, whitened.shape[1]))
        _step_products(self._memories, self._gains, self._weights, products, states)
        return products

    def step_energies(self) -> Floats:
        """Return the squared length of a whitened unit step, for a step at each epoch (T,)."""
        size = self._gains.shape[1] + 1
        energies = np.empty(len(self._weights))
        _step_energies(self._memories, self._gains, self._weights, np.zeros((size, size)), np.empty(size), energies)
        return energies


@kernel
def _compute_gains(
    memories: Floats, shocks: Floats, white: Floats, covariance: Floats, gains: Floats, weights: Floats
) -> None:
    """Fill in `gains` and `weights`. The `covariance` of the processes comes in as zeros; its lower half is used."""
    processes = len(covariance)
    for t in range(len(white)):
        gain = gains[t]
        for i in range(processes):
            for j in range(i):
                covariance[i, j] *= memories[t, i] * memories[t, j]
            covariance[i, i] = covariance[i, i] * memories[t, i] ** 2 + shocks[t, i]
            gain[i] = covariance[i, i]
            for j in range(i):
                gain[i] += covariance[i, j]
                gain[j] += covariance[i, j]

        variance = white[t]
        for i in range(processes):
            variance += gain[i]
        precision = 1 / variance
        for i in range(processes):
            for j in range(i + 1):
                covariance[i, j] -= gain[i] * gain[j] * precision
        for i in range(processes):
            gain[i] *= precision
        weights[t] = math.sqrt(precision)


@kernel
def _whiten(memories: Floats, gains: Floats, weights: Floats, columns: Floats, states: Floats) -> None:
    """Replace columns (T, P) by their standardised innovations. `states` (K, P) come in as zeros."""
    for t in range(len(columns)):
        row = columns[t]
        for i in range(len(states)):
            memory = memories[t, i]
            state = states[i]
            for column in range(len(row)):
                state[column] *= memory
                row[column] -= state[column]
        for i in range(len(states)):
            gain = gains[t, i]
            state = states[i]
            for column in range(len(row)):
                state[column] += gain * row[column]
        weight = weights[t]
        for column in range(len(row)):
            row[column] *= weight


@kernel
def _step_products(memories: Floats, gains: Floats, weights: Floats, columns: Floats, states: Floats) -> None:
    """Run the transpose of `_whiten` in place, and sum it from each epoch to the end.

    `states` (K + 1, P) come in as zeros. The last row is the running sum.
    """
    processes = len(states) - 1
    total = states[processes]
    for t in range(len(columns) - 1, -1, -1):
        row = columns[t]
        weight = weights[t]
        for column in range(len(row)):
            row[column] *= weight
        for i in range(processes):
            gain = gains[t, i]
            state = states[i]
            for column in range(len(row)):
                row[column] += gain * state[column]
        for i in range(processes):
            memory = memories[t, i]
            state = states[i]
            for column in range(len(row)):
                state[column] = (state[column] - row[column]) * memory
        for column in range(len(row)):
            total[column] += row[column]
            row[column] = total[column]


@kernel
def _step_energies(
    memories: Floats, gains: Floats, weights: Floats, form: Floats, product: Floats, energies: Floats
) -> None:
    """Fill in `energies`.

    The energy from an epoch on is a quadratic `form` in the filter's states, negated, and the height of the step, which
    comes last. It comes in as zeros, and `product` is scratch.
    """
    processes = len(form) - 1
    for t in range(len(energies) - 1, -1, -1):
        own_energy = weights[t] ** 2
        for i in range(processes + 1):
            product[i] = 0.0
            for j in range(processes):
                product[i] += form[i, j] * gains[t, j]
        for i in range(processes):
            own_energy += gains[t, i] * product[i]

        for i in range(processes + 1):
            for j in range(processes + 1):
                form[i, j] += own_energy - product[i] - product[j]
        energies[t] = form[processes, processes]

        for i in range(processes):
            for j in range(processes + 1):
                form[i, j] *= memories[t, i]
                form[j, i] *= memories[t, i]
