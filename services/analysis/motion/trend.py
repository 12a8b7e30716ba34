"""Fitting the trend and the seasons of a series that has steps in unknown places, and power-law noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.ndimage import uniform_filter1d

from services.analysis.motion.power_law import Whitener, difference_weights, likeliest_memory
from services.analysis.robust.spikes import local_noise, noise_level
from services.core.arrays import Flags, Floats, Integers
from services.core.model import Trend, harmonics
from services.core.times import YEAR, Span

Inclusion = bool | Literal["auto"]  # whether to fit a term; with "auto" it is kept only if the data show it

HARMONICS = 2  # of the year

_SHORTEST_SEASONAL_SPAN = 0.95 * YEAR
_MOST_EPOCHS = 12_000  # longer series are fitted through the medians of blocks
_MOST_STEPS = 80
_NOISY_SEASON_EPOCHS = 21
_FIRST_MEMORY = 0.45  # about that of flicker noise
_SIGNIFICANT_CHI_SQUARE = 9

# The coefficients are the offset, the rate, a cosine and a sine for each harmonic, and then the steps.
_OFFSET, _RATE, _FIRST_SEASON = range(3)
_SMOOTH_TERMS = _FIRST_SEASON + 2 * HARMONICS


@dataclass(frozen=True, eq=False)
class TrendFit:
    """The steady and seasonal motion of a series, and the steps that were found on the way."""

    trend: Trend
    steps: Integers  # the time of the first epoch after each step


def fit_trend(
    time: Integers,
    values: Floats,
    *,
    rate: Inclusion = "auto",
    seasons: Inclusion = "auto",
    forced: Sequence[int] = (),
    forbidden: Sequence[Span] = (),
) -> TrendFit:
    """Fit values (T, D), NaN where missing, with spikes already taken out.

    Steps are found and fitted along with the trend, so that they do not leak into it, but are no part of the result's
    `Trend`. Its offset is the level before the first step. There is a step at each of the times `forced`, and no other
    in the spans that are `forbidden`.
    """
    channels = values.shape[1]
    present = ~np.isnan(values)
    reference = int(time[present.any(axis=1)][0])
    # Channels that have the same epochs are fitted together, which makes a step common to them easier to find.
    groups: dict[bytes, list[int]] = {}
    for channel in np.flatnonzero(present.any(axis=0)):
        groups.setdefault(present[:, channel].tobytes(), []).append(int(channel))

    coefficients = np.zeros((_SMOOTH_TERMS, channels))
    rate_sigma = np.zeros(channels)
    step_times = [np.empty(0, np.int64)]
    for group in groups.values():
        rows = present[:, group[0]]
        group_time, group_values = thinned(time[rows], values[rows][:, group])
        fitter = _TrendFitter(group_time, group_values, reference, rate=rate, seasons=seasons)
        is_forbidden = np.zeros(len(group_time), bool)
        for span in forbidden:
            is_forbidden |= span.holds(group_time)
        forced_rows = {row for row in np.searchsorted(group_time, forced).tolist() if 0 < row < len(group_time)}
        coefficients[:, group], rate_sigma[group] = fitter.solve(forced_rows, is_forbidden)
        step_times.append(group_time[fitter.steps])

    amplitudes = coefficients[_FIRST_SEASON:]
    if not amplitudes.any():
        amplitudes = amplitudes[:0]
    trend = Trend(reference, coefficients[_OFFSET], coefficients[_RATE], rate_sigma, amplitudes)
    return TrendFit(trend, np.unique(np.concatenate(step_times)))


def unknown_step_penalty(epochs: int, channels: int) -> float:
    """Return the chi-square that a step must remove if it could be at any epoch."""
    return float(2 * np.log(epochs) + 3 * channels + 6)


def thinned(time: Integers, values: Floats) -> tuple[Integers, Floats]:
    """Return a long series (T, D) with no NaN as the medians of blocks of epochs, and a short one as it is."""
    block = -(-len(time) // _MOST_EPOCHS) | 1  # odd, so that a block has a middle epoch
    if block == 1:
        return time, values
    used = len(time) // block * block
    return time[block // 2 : used : block], np.median(values[:used].reshape(-1, block, values.shape[1]), axis=1)


def can_fit_seasons(time: Integers, cycles: Floats, wanted: Inclusion) -> bool:
    """Tell whether some epochs can tell apart the seasonal `cycles` (2 HARMONICS, T), if those are wanted."""
    if wanted is False or len(time) < 20:
        return False
    if wanted == "auto" and np.ptp(time) < _SHORTEST_SEASONAL_SPAN:
        return False
    # Campaigns held in one season say nothing of the others.
    least_variance = 0.02 if wanted == "auto" else 1e-9
    return bool(np.linalg.eigvalsh(np.cov(cycles))[0] > least_variance)


@dataclass(eq=False)
class _Solution:
    """The least-squares estimate of P coefficients, to which constraints can be added."""

    estimate: Floats  # (P, D)
    covariance: Floats  # (P, P), to be multiplied by each channel's variance
    variance: Floats  # (D,)

    def chi_square(self, combinations: Floats) -> Floats:
        """Return it (D,) for the hypothesis that `combinations @ estimate` is zero."""
        values = combinations @ self.estimate
        chi_square: Floats = (values * (self._precision(combinations) @ values)).sum(axis=0) / self.variance
        return chi_square

    def constrain_to_zero(self, combinations: Floats) -> None:
        gain = self.covariance @ combinations.T @ self._precision(combinations)
        self.estimate = self.estimate - gain @ combinations @ self.estimate
        self.covariance = self.covariance - gain @ combinations @ self.covariance

    def _precision(self, combinations: Floats) -> Floats:
        covariance = combinations @ self.covariance @ combinations.T + 1e-15 * np.eye(len(combinations))
        return np.asarray(np.linalg.inv(covariance), np.float64)


class _TrendFitter:
    """Generalised least squares for channels with no missing value.

    Its arrays have time as their last axis, and the data are in units of their noise level.
    """

    def __init__(self, time: Integers, values: Floats, reference: int, *, rate: Inclusion, seasons: Inclusion) -> None:
        self.steps: list[int] = []  # the row after each
        self._wants_rate = rate
        self._wants_seasons = seasons
        self._first_values = values[0]
        self._noise_level = np.maximum(noise_level(values), 1e-6 * np.ptp(values, axis=0)) + 1e-100
        self._data = np.ascontiguousarray(((values - self._first_values) / self._noise_level).T)
        self._channels, self._epochs = self._data.shape

        # A noisy season weighs less, and a step has to stand out from the noise of its own time.
        variance = np.mean([np.square(local_noise(row, 0.0)) for row in self._data], axis=0)
        variance = uniform_filter1d(variance, _NOISY_SEASON_EPOCHS, mode="mirror")
        self._weights: Floats = 1 / np.sqrt(np.where(variance > 2, variance, 1.0))

        years = (time - reference) / YEAR
        self._span_years = max(float(np.ptp(years)), 1e-15)
        has_rate = rate is not False and len(time) > 1
        ramp = years / self._span_years if has_rate else np.zeros(len(time))
        cycles = harmonics(years, HARMONICS).T
        if not can_fit_seasons(time, cycles, seasons):
            cycles = cycles[:0]
        self._smooth = np.vstack([np.ones(len(time)), ramp, cycles])
        self._whitener = Whitener(np.vstack([self._data, self._smooth]))

    def solve(self, forced_rows: set[int], is_forbidden: Flags) -> tuple[Floats, Floats]:
        """Return the offset, the rate and the seasonal amplitudes (_SMOOTH_TERMS, D), and the rate's sigma (D,)."""
        # The steps depend on the noise's memory, and the memory on the steps.
        memory = _FIRST_MEMORY
        for _ in range(3):
            self._find_steps(memory)
            self.steps = sorted(forced_rows | {row for row in self.steps if not is_forbidden[row]})
            solution = self._least_squares(memory)
            fitted_memory = likeliest_memory(self._residuals(solution), memory)
            if fitted_memory == memory:
                break
            memory = fitted_memory
        self._tie_recurring_levels(solution)
        rate_variance = max(solution.covariance[_RATE, _RATE], 0) * solution.variance
        rate_sigma = np.sqrt(rate_variance) * self._noise_level / self._span_years
        self._drop_unproven_terms(solution)

        coefficients = np.zeros((_SMOOTH_TERMS, self._channels))
        coefficients[: len(self._smooth)] = solution.estimate[: len(self._smooth)] * self._noise_level
        coefficients[_OFFSET] += self._first_values
        coefficients[_RATE] /= self._span_years
        return coefficients, rate_sigma

    def _residuals(self, solution: _Solution) -> Floats:
        """Return the data less the fit, neither weighted nor whitened, and with a mean of zero."""
        smooth_terms = len(self._smooth)
        jumps = np.zeros_like(self._data)
        jumps[:, self.steps] = solution.estimate[smooth_terms:].T
        residuals = self._data - solution.estimate[:smooth_terms].T @ self._smooth - jumps.cumsum(axis=1)
        return np.asarray(residuals - residuals.mean(axis=1, keepdims=True))

    def _whitened(self, memory: float) -> tuple[Floats, Floats]:
        """Return the data (D, T) and the design (P, T), whitened and weighted."""
        whitened = self._whitener.whiten(memory)
        unit_step = difference_weights(memory - 1, self._epochs)
        design = np.vstack([whitened[self._channels :], *(_delayed(unit_step, start) for start in self.steps)])
        return whitened[: self._channels] * self._weights, design * self._weights

    def _find_steps(self, memory: float) -> None:
        """Add the step that lowers the misfit most, for as long as that is more than chance would give.

        The design is kept as an orthonormal basis. For a step at every epoch it keeps the product with the residuals,
        and the energy that lies outside that basis.
        """
        self.steps = []
        data, design = self._whitened(memory)
        vectors, singular_values, _ = np.linalg.svd(design.T, full_matrices=False)
        basis = vectors.T[singular_values > 1e-9 * singular_values[0]]
        residuals = data - data @ basis.T @ basis

        unit_step = difference_weights(memory - 1, self._epochs)
        products = Whitener(np.vstack([residuals, basis]) * self._weights).correlate_with_steps(memory)
        with_residuals = products[: self._channels]
        energies = Whitener(np.square(self._weights)).correlate(np.square(unit_step))
        energies -= np.square(products[self._channels :]).sum(axis=0)

        penalty = unknown_step_penalty(self._epochs, self._channels)
        while len(self.steps) < min(_MOST_STEPS, (self._epochs - len(design)) // 4):
            # In these units white noise has variance 1, and no innovation can have more than a difference's 2.
            variance = np.clip(np.square(residuals).mean(axis=1, keepdims=True), 0.8, 2.0)
            gains = (np.square(with_residuals) / variance).sum(axis=0) / np.where(energies > 1e-6, energies, np.inf)
            if gains.max() < penalty:
                break
            start = int(np.argmax(gains))
            self.steps.append(start)

            new_vector = _delayed(unit_step, start) * self._weights
            new_vector -= basis @ new_vector @ basis
            new_vector /= np.linalg.norm(new_vector)
            sizes = residuals @ new_vector
            overlaps = Whitener(new_vector * self._weights).correlate_with_steps(memory)
            basis = np.vstack([basis, new_vector])
            residuals = residuals - np.outer(sizes, new_vector)
            with_residuals = with_residuals - np.outer(sizes, overlaps)
            energies = energies - np.square(overlaps)
        self.steps.sort()

    def _least_squares(self, memory: float) -> _Solution:
        """Solve for the smooth terms and the steps, with Huber's weights against outliers."""
        data, design = self._whitened(memory)
        huber_limit = np.sqrt(self._channels) + 1
        weights = np.ones(self._epochs)
        for _ in range(3):
            weighted = design * weights
            covariance = np.linalg.pinv(weighted @ design.T, 1e-13, hermitian=True).astype(np.float64)
            estimate = covariance @ weighted @ data.T
            squares = np.square(data - estimate.T @ design)
            variance = squares @ weights / max(weights.sum() - len(design), 1) + 1e-12
            distances = np.sqrt((squares / variance[:, None]).sum(axis=0))
            weights = huber_limit / np.maximum(distances, huber_limit)
        return _Solution(estimate, covariance, variance)

    def _tie_recurring_levels(self, solution: _Solution) -> None:
        """Let segments that return to one level share it. Otherwise each step would cost the trend some precision."""
        steps = len(self.steps)
        channels = self._channels
        # The level of a segment is the sum of the steps before it. Only segments that do not adjoin are compared.
        to_levels = np.hstack([np.zeros((steps + 1, len(self._smooth))), np.tri(steps + 1, steps, -1)])
        first, second = np.triu_indices(steps + 1, 2)
        for _ in range(steps - 1):
            levels = to_levels @ solution.estimate
            covariance = to_levels @ solution.covariance @ to_levels.T
            variances = covariance[first, first] + covariance[second, second] - 2 * covariance[first, second]
            variances = np.where(variances > 1e-9, variances, np.inf)  # those with none are tied already
            chi_squares = (np.square(levels[first] - levels[second]) / solution.variance).sum(axis=1) / variances
            may_be_equal = chi_squares < channels + 3 * np.sqrt(channels)
            # Prefer the pair that is both close and well determined, as a Bayes factor would.
            costs = np.where(may_be_equal, chi_squares + channels * np.log(variances), np.inf)
            best = int(np.argmin(costs))
            if np.isinf(costs[best]):
                break
            solution.constrain_to_zero((to_levels[first[best]] - to_levels[second[best]])[None])

    def _drop_unproven_terms(self, solution: _Solution) -> None:
        """Set to zero each "auto" term that no channel shows, from the highest harmonic down to the rate."""
        optional = []
        if self._wants_seasons == "auto":
            optional += [slice(cosine, cosine + 2) for cosine in reversed(range(_FIRST_SEASON, len(self._smooth), 2))]
        if self._wants_rate == "auto":
            optional.append(slice(_RATE, _RATE + 1))
        for terms in optional:
            selector = np.eye(len(solution.estimate))[terms]
            if solution.chi_square(selector).max() < _SIGNIFICANT_CHI_SQUARE:
                solution.constrain_to_zero(selector)
                solution.estimate[terms] = 0.0


def _delayed(pattern: Floats, start: int) -> Floats:
    return np.concatenate([np.zeros(start), pattern[: len(pattern) - start]])
