"""The epochs around one motion, from which its offsets, its dates and its persistence are measured."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from services.analysis.network.cleaning import CleanedPanel
from services.analysis.network.contrasts import (
    LONGEST_OUTAGE,
    STEP_WINDOW,
    Jump,
    Timescale,
    full_weight,
    outage_variance_factor,
)
from services.analysis.network.motions import HORIZON, Motion, Persistence
from services.analysis.network.timing import Rise, best_rise
from services.analysis.robust.medians import median_of, running_median
from services.core.arrays import Flags, Floats, Integers

_FEWEST_EPOCHS_TO_TELL = 20  # whether a motion lasts
_BACKGROUND_EPOCHS = 200  # on either side of the motion, from which the stations' rates are taken
_BACKGROUND_LAG = 15  # epochs
_RETURNED_SHARE = 1 / 3  # of the offset; with less than this left, the stations are back
_LASTING_SHARE = 0.75  # of the offset, that a motion of the common mode must keep
_CLEARLY_SHARED_SIGMAS = 2.5  # of the common mode
_DATING_ERROR = 3  # epochs by which a candidate may be off
_RAMP_PENALTY = 8.0


class Aftermath(NamedTuple):
    """What became of the stations of a motion, and where they came from."""

    persistence: Persistence
    returned: int | None = None  # when they were back at the old level
    departed: int | None = None  # when they left the new level, if this motion was itself a return to it


class _Level(NamedTuple):
    """The weighted mean of each station's nearest epochs on one side of a motion."""

    mean: Floats  # (S, D)
    coverage: Floats  # (S, D): the share of the weight that had data
    missing_epochs: Floats  # (S,): between the motion and the nearest data


class EventWindow:
    """The epochs around a rise, with the common mode put back and each station's rate of that time taken out."""

    def __init__(self, cleaned: CleanedPanel, rise: Rise) -> None:
        margin = _BACKGROUND_EPOCHS + rise.settled - rise.start
        self._first = max(rise.start - margin, 0)
        around = slice(self._first, rise.settled + margin)
        values = cleaned.relative[:, around] + cleaned.common[around]
        length = values.shape[1]
        self.epochs = self._first + np.arange(length)  # of the panel

        lag = min(_BACKGROUND_LAG, max(length // 6, 1))
        pair_starts = self.epochs[:-lag]
        is_background = (pair_starts + lag < rise.start - _DATING_ERROR) | (pair_starts > rise.settled + _DATING_ERROR)
        changes = (values[:, lag:] - values[:, :-lag])[:, is_background]
        rates = np.nan_to_num(median_of(changes, axis=1)) / lag
        self.values = values - rates[:, None] * np.arange(length)[:, None]
        # For white noise, per epoch squared, and as a multiple of the variance of a step.
        self._rate_variance = 15 / lag**2 / max(int(is_background.sum()), 1)

        self._has_value: Flags = np.asarray(~np.isnan(values).all(axis=2))
        self._noise_factor = cleaned.noise_factor[:, rise.start]

    def offsets(self, rise: Rise, jumps: Sequence[Jump]) -> tuple[Floats, Floats]:
        """Return the offsets (S, D), and the factors by which gaps, a noisy season and the rate raise their sigmas."""
        # No level reaches past another jump.
        is_usable = self._has_value.copy()
        for jump in jumps:
            if jump.epoch < rise.start - 2:
                is_usable[jump.station] &= self.epochs > jump.epoch
            elif jump.previous > rise.settled + 1:
                is_usable[jump.station] &= self.epochs < jump.previous
        offsets, factors = self._contrasts(self.values, rise, is_usable)
        return offsets, factors * self._noise_factor[:, None]

    def offset_of(self, station: int, values: Floats, rise: Rise) -> tuple[Floats, Floats]:
        """Return the same (D,) for one station, from values (T, D) that have no jumps."""
        is_usable = np.asarray(~np.isnan(values).all(axis=1))
        offsets, factors = self._contrasts(values[None], rise, is_usable[None])
        return offsets[0], factors[0] * self._noise_factor[station]

    def _contrasts(self, values: Floats, rise: Rise, is_usable: Flags) -> tuple[Floats, Floats]:
        timescale = Timescale(rise.duration)
        before = _level(values, rise.start - 1 - self.epochs, timescale.window, is_usable)
        after = _level(values, self.epochs - rise.settled, timescale.window, is_usable)

        missing_epochs = (before.missing_epochs + after.missing_epochs)[:, None]
        variance = (1 / before.coverage + 1 / after.coverage) / 2 * outage_variance_factor(missing_epochs)
        from_rate = self._rate_variance * np.square(timescale.separation + missing_epochs)
        variance += from_rate + 4 * timescale.duration / len(self.epochs)
        return after.mean - before.mean, np.sqrt(variance)

    def rise_of(self, motion: Motion) -> Rise:
        """Return the epochs in which the stations of a motion, taken together, moved along their offsets."""
        rough = Rise(motion.start, motion.settled)
        margin = 2 * STEP_WINDOW + (motion.settled - motion.start) // 2
        return self._fit_rise(
            motion, rough, sign=1, margins=(margin, margin), until=motion.settled, error=_DATING_ERROR
        )

    def departure_before(self, motion: Motion, departed: int) -> Rise:
        """Return the epochs, about `departed`, in which the stations of a motion moved against their offsets."""
        rough = Rise(departed, departed)
        return self._fit_rise(
            motion, rough, sign=-1, margins=(2 * STEP_WINDOW, 0), until=motion.start, error=STEP_WINDOW
        )

    def is_like_common_mode(self, motion: Motion, jumps: Sequence[Jump], common_sigma: Floats) -> bool:
        """Tell whether nearly every station of the network went the same way, if not quite as far."""
        offsets, _ = self.offsets(Rise(motion.start, motion.settled), jumps)
        scores = offsets[~np.isnan(offsets).all(axis=1)] / common_sigma
        typical = np.nan_to_num(median_of(scores))
        chi_square = float(typical @ typical)
        if chi_square < _CLEARLY_SHARED_SIGMAS**2:
            return False
        shares = np.nansum(scores * typical, axis=1) / chi_square
        return bool(np.mean((shares > 0.35) & (shares < 2)) > 0.85)

    def aftermath(self, motion: Motion) -> Aftermath:
        """Follow the clearer half of a motion's stations forward and backward in time."""
        progress, _ = self._progress(motion)
        profile = median_of(progress[: max(len(progress) // 2, 3)])
        start = motion.start - self._first
        settled = motion.settled - self._first
        horizon = 2 * HORIZON if motion.is_of_common_mode else HORIZON
        forward = profile[settled : settled + horizon]
        backward = 1 - profile[max(start - horizon, 0) : start][::-1]

        epochs_to_return = _epochs_until_zero(forward)
        if epochs_to_return is not None:
            return Aftermath("reverts", returned=motion.settled + epochs_to_return)

        can_tell = np.count_nonzero(~np.isnan(forward)) >= _FEWEST_EPOCHS_TO_TELL
        if motion.is_of_common_mode:
            can_tell = can_tell and np.count_nonzero(~np.isnan(backward)) >= _FEWEST_EPOCHS_TO_TELL
            level_before = median_of(profile[max(start - HORIZON, 0) : start])
            level_after = median_of(profile[settled : settled + HORIZON])
            if can_tell and level_after - level_before < _LASTING_SHARE:
                return Aftermath("reverts")

        epochs_since_departure = _epochs_until_zero(backward)
        departed = None if epochs_since_departure is None else motion.start - epochs_since_departure
        return Aftermath("lasts" if can_tell else "unknown", departed=departed)

    def _fit_rise(
        self, motion: Motion, rough: Rise, *, sign: int, margins: tuple[int, int], until: int, error: int
    ) -> Rise:
        """Date a move along the offsets, or with a negative `sign` against them, to within `error` epochs of `rough`.

        The fit takes the epochs from the rough start to `until`, and `margins` more with data before and after those.
        """
        progress, weights = self._progress(motion)
        total_weights = weights @ ~np.isnan(progress)
        rows = np.flatnonzero(total_weights > 0)
        first, last = np.searchsorted(self.epochs[rows], [rough.start, until])
        rows = rows[max(first - margins[0], 0) : last + margins[1]]
        if len(rows) < 4:
            return rough
        profile = sign * (weights @ np.nan_to_num(progress))[rows] / total_weights[rows]

        earliest = rough.start - error
        if motion.abrupt:
            # A step that the two clearest stations missed may be anywhere in their outage.
            seen_by_both = self.epochs[~np.isnan(progress[:2]).any(axis=0)]
            earliest = min(earliest, seen_by_both[seen_by_both < rough.start].max(initial=self._first))
        rise = best_rise(
            self.epochs[rows],
            profile,
            total_weights[rows],
            earliest=earliest,
            latest=rough.settled + error,
            ramp_penalty=_RAMP_PENALTY,
        )
        return rise or rough

    def _progress(self, motion: Motion) -> tuple[Floats, Floats]:
        """Return how far each station (M, T) is along its offset, from 0 before to 1 after, and its weight (M,)."""
        before = _level(self.values, motion.start - 1 - self.epochs, STEP_WINDOW, self._has_value)
        displacements = self.values - before.mean[:, None]
        others = np.delete(displacements, motion.stations, axis=0)
        moving = displacements[motion.stations]
        if not motion.is_of_common_mode and len(others) >= 3:
            moving = moving - np.nan_to_num(median_of(others))

        directions = np.nan_to_num(motion.offsets / np.square(motion.sigmas))
        chi_squares = np.nansum(directions * motion.offsets, axis=1)
        progress = np.nansum(moving * directions[:, None], axis=2) / np.maximum(chi_squares, 1e-30)[:, None]
        weights = np.minimum(chi_squares, 10 * median_of(chi_squares))
        return np.where(np.isnan(moving).all(axis=2), np.nan, progress), weights


def _level(values: Floats, distance: Integers, window: int, is_usable: Flags) -> _Level:
    """Return the level of values (S, T, D) on the side where the `distance` (T,) from the motion is not negative."""
    near = np.flatnonzero((distance >= 0) & (distance < LONGEST_OUTAGE + window))
    is_usable = is_usable[:, near]
    values = values[:, near]
    missing_epochs = np.where(is_usable, distance[near], np.inf).min(axis=1, initial=LONGEST_OUTAGE)
    epoch_weights = is_usable * np.maximum(window + missing_epochs[:, None] - distance[near], 0)
    weights = epoch_weights[..., None] * ~np.isnan(values)
    total = np.where((weights > 0).sum(axis=1) > 1, weights.sum(axis=1), np.nan)
    return _Level(np.nansum(values * weights, axis=1) / total, total / full_weight(window), missing_epochs)


def _epochs_until_zero(profile: Floats) -> int | None:
    """Return when a profile that starts at one is back near zero and stays there, or None if it never is."""
    rows = np.flatnonzero(~np.isnan(profile))
    if len(rows) < 7:
        return None
    smoothed = running_median(profile[rows], 7)
    for index in np.flatnonzero(smoothed[:-3] < _RETURNED_SHARE).tolist():
        if median_of(profile[rows[index : index + 30]]) < _RETURNED_SHARE:
            return int(rows[index])
    return None
