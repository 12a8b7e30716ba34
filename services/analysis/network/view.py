"""A close look at the epochs around a motion."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter

from services.analysis.network.cleaning import Cleaned
from services.analysis.network.contrasts import STEP_WINDOW, Jump, Stretch
from services.analysis.network.motions import HORIZON, Motion, Persistence
from services.analysis.network.panel import median_of
from services.analysis.network.timing import best_rise
from services.domain import Floats

_FEWEST_TO_TELL = 20  # epochs
_BACKGROUND_REACH, _BACKGROUND_LAG = 200, 15
_BACK = 1 / 3  # of the offset, or less, is left
_SLACK = 3  # epochs by which a candidate may be off
_RAMP_PENALTY = 8.0


class View:
    """The epochs around a candidate, with the common mode put back and each station's rate of the time taken out."""

    def __init__(self, cleaned: Cleaned, start: int, settled: int) -> None:
        reach = _BACKGROUND_REACH + settled - start
        self._first = max(start - reach, 0)
        around = slice(self._first, settled + reach)
        values = cleaned.relative[:, around] + cleaned.common[around]
        lag = min(_BACKGROUND_LAG, max(values.shape[1] // 8, 1))
        epochs = self._first + np.arange(values.shape[1] - lag)
        aside = (epochs + lag < start - _SLACK) | (epochs > settled + _SLACK)
        rates = np.nan_to_num(median_of((values[:, lag:] - values[:, :-lag])[:, aside].swapaxes(0, 1))) / lag
        self._values = values - rates[:, None] * np.arange(values.shape[1])[:, None]
        self._unrest, self._noise = cleaned.unrest[:, start], cleaned.noise

    def offsets(self, start: int, settled: int, jumps: Sequence[Jump]) -> tuple[Floats, Floats]:
        """(S, D), and by how much gaps and unrest have made them less certain. No level reaches past another jump."""
        window, epochs = Stretch(settled - start).window, self._first + np.arange(self._values.shape[1])
        earliest, latest = np.full(len(self._values), -1), np.full(len(self._values), epochs[-1] + 1)
        for jump in jumps:
            if jump.epoch < start - 2:
                earliest[jump.station] = max(earliest[jump.station], jump.epoch)
            elif jump.previous > settled + 1:
                latest[jump.station] = min(latest[jump.station], jump.previous)
        means, shares = [], []
        for distance in (start - 1 - epochs, epochs - settled):
            near = np.flatnonzero((distance >= 0) & (distance < window))
            allowed = (epochs[near] > earliest[:, None]) & (epochs[near] < latest[:, None])
            values = np.where(allowed[..., None], self._values[:, near], np.nan)
            weights = ~np.isnan(values) * (window - distance[near])[:, None]
            total = np.where((weights > 0).sum(axis=1) > 1, weights.sum(axis=1), np.nan)
            means.append(np.nansum(values * weights, axis=1) / total)
            shares.append(total / (window * (window + 1) / 2))
        # The rate that was taken out is uncertain too.
        variance = (1 / shares[0] + 1 / shares[1]) / 2 + 8 * (settled - start) / len(epochs)
        return means[1] - means[0], np.sqrt(variance) * self._unrest[:, None]

    def _progress(self, motion: Motion) -> tuple[Floats, Floats]:
        """How far each member (M, T) is along its offset, from 0 before to 1 after, and the weight of each."""
        start = motion.start - self._first
        values = self._values - median_of(self._values[:, max(start - STEP_WINDOW, 0) : start].swapaxes(0, 1))[:, None]
        others = np.delete(values, motion.stations, axis=0)
        moving = values[motion.stations]
        if not motion.as_one and len(others) >= 3:
            moving = moving - np.nan_to_num(median_of(others))
        direction = np.nan_to_num(motion.offsets / np.square(motion.sigmas))
        strength = np.nansum(direction * motion.offsets, axis=1)
        progress = np.nansum(moving * direction[:, None], axis=2) / np.maximum(strength, 1e-30)[:, None]
        return np.where(np.isnan(moving).all(axis=2), np.nan, progress), np.minimum(strength, 10 * np.median(strength))

    def timing(self, motion: Motion, start: int, settled: int, sign: int = 1) -> tuple[int, int]:
        """The span in which the members made their move, which is about the one given."""
        progress, weights = self._progress(motion)
        reach = 2 * STEP_WINDOW + (settled - start) // 2
        first = max(start - reach - self._first, 0)
        part = progress[:, first : (settled + reach if sign > 0 else motion.start) - self._first]
        say = weights @ ~np.isnan(part)
        if len(rows := np.flatnonzero(say > 0)) < 4:
            return start, settled
        profile, slack = sign * (weights @ np.nan_to_num(part))[rows] / say[rows], _SLACK if sign > 0 else STEP_WINDOW
        touching = start - slack, settled + slack
        return best_rise(rows + first + self._first, profile, say[rows], touching, _RAMP_PENALTY) or (start, settled)

    def follow(self, motion: Motion) -> tuple[Persistence, int | None, int | None]:
        """Whether the stations stayed, when they were back if not, and when they left if this is their return."""
        progress, _ = self._progress(motion)
        profile = median_of(progress[: max(len(progress) // 2, 3)])
        start, settled = motion.start - self._first, motion.settled - self._first
        horizon = HORIZON * (1 + motion.as_one)
        back, later = _way_back(profile[settled : settled + horizon])
        if back is not None:
            return "reverts", motion.settled + back, None
        left, earlier = _way_back(1 - profile[max(start - horizon, 0) : start][::-1])
        told = later >= _FEWEST_TO_TELL
        if motion.as_one:
            after, before = profile[settled : settled + HORIZON], profile[max(start - HORIZON, 0) : start]
            told &= earlier >= _FEWEST_TO_TELL and bool(median_of(after) - median_of(before) > 0.75)
        return "lasts" if told else "unknown", None, None if left is None else motion.start - left


def _way_back(profile: Floats) -> tuple[int | None, int]:
    """When a profile that starts at one is back at zero, if ever, and how many values it has."""
    rows = np.flatnonzero(~np.isnan(profile))
    if len(rows) >= 7:
        smooth = median_filter(profile[rows], 7, mode="mirror")
        for index in np.flatnonzero(smooth[:-3] < _BACK).tolist():
            if np.median(profile[rows[index : index + 30]]) < _BACK:
                return int(rows[index]), len(rows)
    return None, len(rows)
