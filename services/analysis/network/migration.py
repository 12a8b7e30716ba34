"""Following one slow motion from station to station: which took part, and when and how far each of them moved."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from services.analysis.network.contrasts import Timescale, scatter_of_contrasts
from services.analysis.network.event_window import EventWindow
from services.analysis.network.motions import Motion, are_alike, cosine
from services.analysis.network.ramps import RampFit, RampGrid, likeliest_rise
from services.analysis.network.scanned import ScannedNetwork
from services.analysis.network.timing import Rise, step_curves
from services.analysis.robust.medians import median_of
from services.core.arrays import Flags, Floats

LONGEST_PAUSE = 12  # epochs between the end of a motion at one station and its start at the next

_MOST_ROUNDS = 12  # in each, the motion may spread to the neighbours of its stations
_FEWEST_REFERENCE_STATIONS = 3
_SHARED_REFERENCE_VARIANCE = 0.1  # the share of the reference stations' noise that their mean does not lessen
_NEAR_EPOCHS = 30  # on either side of the motion, in which a reference station must have data
_LEVEL_EPOCHS = 3  # the fewest that make a level
_OUTLIER_SIGMAS = 2.0  # at which a reference station's residual is clipped
_JOINING_SIGMAS = 3.0  # in the direction of its neighbours, that a station must go to take part
_JOINING_COSINE = 0.5  # between its direction and theirs
_STAYING_SIGMAS = 1.5  # in its own direction, that a station which the scan found must go
_NEIGHBOUR_LAG = 5.0  # epochs by which neighbours usually differ
_LAG_FREEDOM = 4
_DURATION_SPREAD = 0.4  # the standard deviation of the logarithms of the stations' durations
_LONGEST_RATIO = 2.5  # of a station's duration to the typical one
_DATING_FACTOR = 1.15  # by which a sigma grows, because the dates come from the same data; found by simulation
_MOST_VOTERS = 20  # stations that decide whether a motion is a step
_MOST_VOTE = 6.0  # the log-likelihood that one of them may bring


class _Part(NamedTuple):
    """One station's part in a motion."""

    rise: Rise
    displacement: Floats  # (D,)
    sigma: Floats  # (D,)

    @property
    def scores(self) -> Floats:
        return np.nan_to_num(self.displacement / self.sigma)


class MigrationFit:
    """The fit of a ramp to each station of a motion, against the stations that stayed.

    The two depend on each other, so they are found in turns. A station that shows little leans on its neighbours for
    its date, and on the whole motion for its duration.
    """

    def __init__(self, network: ScannedNetwork, motion: Motion) -> None:
        self._network = network
        self._motion = motion
        self._neighbours = network.neighbours_in(motion)
        self._rise = Rise(motion.start, motion.settled)
        self._window = EventWindow(network.cleaned, self._rise)
        self._epochs = self._window.epochs
        self._values = self._without_other_motions(self._window.values)
        rows = zip(motion.stations.tolist(), motion.offsets, motion.sigmas, strict=True)
        self._found = {station: _Part(self._rise, offset, sigma) for station, offset, sigma in rows}
        self._parts = dict(self._found)
        self._fits: dict[int, RampFit] = {}
        self._typical_duration: float | None = None
        self._set_reference()

    def evidence_against_a_step(self) -> float:
        """Return the log-likelihood by which ramps fit the stations so far better than one step at all of them."""
        grid = RampGrid.around(self._rise.middle, self._rise.duration)
        adjoining = self._candidates()
        at_own_times = []
        at_one_time = []
        for_steps = []
        for station in self._clearest_first()[:_MOST_VOTERS]:
            fit = self._fit_of(station, self._rise.middle)
            if not fit.has_data:
                continue
            values = self._values[station] - self._common
            middle = self._expected_middle(adjoining.get(station, []))
            log_prior = self._log_prior_of_middles(fit.grid, middle)[:, None] + self._log_prior_of_durations(fit.grid)
            at_own_times.append(logsumexp(fit.of_ramps(values) + log_prior) - logsumexp(log_prior))
            at_one_time.append(fit.of_curves(grid.curves(fit.epochs), values))
            for_steps.append(fit.of_curves(step_curves(fit.epochs, self._rise), values))
        if not for_steps:
            return 0.0
        of_step = _of_best_curve(np.array(for_steps))
        rivals = (np.array(at_own_times), _of_best_curve(np.array(at_one_time)))
        return max(float(np.minimum(rival - of_step, _MOST_VOTE).sum()) for rival in rivals)

    def episode(self) -> Motion | None:
        """Return the motion with each station's own part, or None if no station bears it out."""
        tried: list[set[int]] = []
        for _ in range(_MOST_ROUNDS):
            self._fit_parts()
            if not self._parts:
                return None
            self._set_reference()
            if set(self._parts) in tried[1:]:
                break
            tried.append(set(self._parts))

        stations = self._clearest_first()
        parts = [self._parts[station] for station in stations]
        return replace(
            self._motion,
            start=min(part.rise.start for part in parts),
            settled=max(part.rise.settled for part in parts),
            stations=np.array(stations),
            offsets=np.array([part.displacement for part in parts]),
            sigmas=_DATING_FACTOR * np.array([part.sigma for part in parts]),
            rises=[part.rise for part in parts],
            abrupt=False,
        )

    def share_left_at(self, epoch: int) -> float:
        """Return how much of the motion that the scan found is left at an epoch, against the reference so far."""
        shares = []
        for station, found in self._found.items():
            part = self._part_of(station, self._values[station] - self._common, Rise(self._rise.start, epoch))
            size = _along(part._replace(displacement=found.displacement), found.displacement)
            shares.append(_along(part, found.displacement) / max(size, 1e-9))
        return float(np.median(shares))

    def _clearest_first(self) -> list[int]:
        return sorted(self._parts, key=lambda station: -np.linalg.norm(self._parts[station].scores))

    def _expected_middle(self, adjoining: Sequence[int]) -> float:
        """Return the middle of the motion at some of its stations, or of the whole if none is given."""
        if not adjoining:
            return self._rise.middle
        parts = [self._parts[station] for station in adjoining]
        weights = [np.linalg.norm(part.scores) + 1e-9 for part in parts]
        return float(np.average([part.rise.middle for part in parts], weights=weights))

    def _without_other_motions(self, values: Floats) -> Floats:
        """Return the window's values less the jumps that cannot be part of the motion, and without any way back."""
        motion = self._motion
        values = values.copy()
        typical = median_of(motion.offsets)
        for jump in self._network.jumps:
            is_during = motion.start - 2 <= jump.epoch and jump.previous <= motion.settled + 1
            if is_during and jump.station in motion.stations:
                continue
            if not are_alike(jump.offset / jump.sigma, typical / jump.sigma):
                values[jump.station, self._epochs >= jump.epoch] -= np.nan_to_num(jump.offset)
        if motion.returned is not None:
            values[:, self._epochs > (motion.settled + motion.returned) // 2] = np.nan
        return values

    def _set_reference(self) -> None:
        """Estimate the common mode from the stations that stayed, or else from what the ramps leave of all."""
        residuals = self._values.copy()
        for station, part in self._parts.items():
            residuals[station] -= np.outer(part.rise.curve(self._epochs), np.nan_to_num(part.displacement))
        has_value = np.asarray(~np.isnan(residuals).all(axis=2))
        is_near = np.abs(self._epochs - self._rise.middle) < self._rise.duration / 2 + _NEAR_EPOCHS
        counts = has_value[:, is_near].sum(axis=1)
        is_reference = counts > counts.max() / 2
        is_reference[list(self._parts)] = False

        noise = self._network.cleaned.noise
        self._reference = np.flatnonzero(is_reference)
        self._common = _common_mode(residuals, noise, is_near)
        if len(self._reference) >= _FEWEST_REFERENCE_STATIONS:
            rest = _common_mode(residuals[is_reference] - self._common, noise[is_reference], is_near)
            self._common = self._common + rest

    def _fit_parts(self) -> None:
        """Fit the stations of the motion again, and their neighbours, and keep those that moved with it."""
        parts = {}
        by_duration = []
        for station, adjoining in self._candidates().items():
            others = [self._parts[other] for other in adjoining]
            middle = self._expected_middle(adjoining)
            fit = self._fit_of(station, self._rise.middle if station in self._found else middle)
            if not fit.has_data:
                continue
            values = self._values[station] - self._common
            log_weights = fit.of_ramps(values) + self._log_prior_of_middles(fit.grid, middle)[:, None]
            rise = likeliest_rise(fit.grid, log_weights + self._log_prior_of_durations(fit.grid))
            part = self._part_of(station, values, rise)
            if self._takes_part(station, part, others):
                parts[station] = part
                of_durations = logsumexp(log_weights, axis=0)
                by_duration.append(np.maximum(of_durations - of_durations.max(), -_MOST_VOTE))
        self._parts = parts
        if parts:
            durations = RampGrid.around(0, self._rise.duration).durations
            self._typical_duration = float(durations[np.argmax(np.sum(by_duration, axis=0))])

    def _candidates(self) -> dict[int, list[int]]:
        """Return the stations that may take part, each with those next to it that do."""
        candidates: dict[int, list[int]] = {station: [] for station in self._found}
        for station in self._parts:
            for neighbour in self._neighbours.adjoining(station).tolist():
                candidates.setdefault(neighbour, []).append(station)
        return candidates

    def _fit_of(self, station: int, middle: float) -> RampFit:
        if station not in self._fits:
            grid = RampGrid.around(middle, self._rise.duration)
            self._fits[station] = RampFit(grid, self._epochs, self._values[station])
        return self._fits[station]

    def _log_prior_of_middles(self, grid: RampGrid, expected: float) -> Floats:
        """Return Student's t about the expected middle. Its long tails let a clear station overrule its neighbours."""
        lag = max(_NEIGHBOUR_LAG, (self._typical_duration or 2 * self._rise.duration) / 4)
        squares = np.square((grid.middles - expected) / lag)
        return np.asarray(-(_LAG_FREEDOM + 1) / 2 * np.log1p(squares / _LAG_FREEDOM))

    def _log_prior_of_durations(self, grid: RampGrid) -> Floats:
        if self._typical_duration is None:
            return np.zeros(len(grid.durations))
        ratios = grid.durations / self._typical_duration
        # A much longer ramp would fit the station's seasons, and not this motion.
        return np.where(ratios > _LONGEST_RATIO, -np.inf, -np.square(np.log(ratios) / _DURATION_SPREAD) / 2)

    def _part_of(self, station: int, values: Floats, rise: Rise) -> _Part:
        """Measure a station's displacement. Its sigma includes that of the reference."""
        # A motion that is still under way at the end of the series is measured as far as it has come.
        rise = Rise(*np.clip(rise, self._epochs[_LEVEL_EPOCHS], self._epochs[-_LEVEL_EPOCHS]).tolist())
        displacement, factor = self._window.offset_of(station, values, rise)
        usual = self._network.sigmas.of(rise.duration)
        reference_variance = np.square(usual[-1])
        if len(self._reference) >= _FEWEST_REFERENCE_STATIONS:
            share = 1 / len(self._reference) + _SHARED_REFERENCE_VARIANCE
            reference_variance = share * np.square(np.nan_to_num(median_of(usual[self._reference])))
        sigma = factor * np.sqrt(np.square(usual[station]) + reference_variance)
        # The noise of these months, and against these reference stations, may be more than the usual.
        residuals = values - np.outer(rise.curve(self._epochs), np.nan_to_num(displacement))
        sigma = np.fmax(sigma, scatter_of_contrasts(residuals, Timescale(rise.duration)))
        return _Part(rise, displacement, sigma)

    def _takes_part(self, station: int, part: _Part, neighbours: Sequence[_Part]) -> bool:
        is_in_turn = any(part.rise.pause_to(other.rise) <= LONGEST_PAUSE for other in neighbours)
        found = self._found.get(station)
        if found and (is_in_turn or not neighbours) and _along(part, found.displacement) > _STAYING_SIGMAS:
            return True
        if not is_in_turn:
            return False
        expected = median_of(np.array([other.displacement for other in neighbours]))
        is_alike = cosine(part.scores, expected / part.sigma) > _JOINING_COSINE
        return is_alike and _along(part, expected) > _JOINING_SIGMAS


def _along(part: _Part, direction: Floats) -> float:
    """Return how many sigmas a station went in a direction (D,)."""
    return float(np.linalg.norm(part.scores)) * cosine(part.scores, direction / part.sigma)


def _of_best_curve(log_likelihoods: Floats) -> Floats:
    """Return each station's log-likelihood (S,) for the one of some curves (S, N) that fits them best together."""
    return log_likelihoods[:, np.argmax(log_likelihoods.sum(axis=0))]


def _common_mode(residuals: Floats, noise: Floats, is_near: Flags) -> Floats:
    """Return what stations (S, T, D) share (T, D), each about its own level in the epochs that are near the motion."""
    common = np.zeros(residuals.shape[1:])
    for _ in range(2):
        levelled = residuals - median_of((residuals - common)[:, is_near], axis=1)[:, None]
        common = np.nan_to_num(median_of(levelled))
    limits = _OUTLIER_SIGMAS * noise[:, None]
    weights = np.nan_to_num(~np.isnan(levelled) / np.square(noise[:, None]))
    deviations = np.nan_to_num(np.clip(levelled - common, -limits, limits))
    return np.asarray(common + (weights * deviations).sum(axis=0) / (weights.sum(axis=0) + 1e-30))
