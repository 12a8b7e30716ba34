"""Whether a station often moves as far by itself, as it does under the snow of each winter, or on soft ground."""

from collections.abc import Sequence

import numpy as np

from services.analysis.network.cleaning import CleanedPanel
from services.analysis.network.contrasts import Timescale, UsualSigmas, network_offsets
from services.analysis.network.motions import Motion
from services.analysis.robust.medians import median_of
from services.core.arrays import Flags, Floats

_LIKE_SHARE = 0.6  # of a displacement, that another must reach along the same line to be like it
_FEWEST_OCCASIONS = 2
_LONGEST_WAIT = 1000  # epochs with data, on average, between the occasions of a habit


class Habits:
    """What each station of a network has done at other times. Lasting motions of several stations do not count."""

    def __init__(self, cleaned: CleanedPanel, sigmas: UsualSigmas, motions: Sequence[Motion]) -> None:
        self._cleaned = cleaned
        self._sigmas = sigmas
        self._lasting = [motion for motion in motions if motion.persistence != "reverts"]
        self._contrasts: dict[Timescale, Floats] = {}

    def are_habitual(self, motion: Motion, is_asked: Flags) -> Flags:
        """Mark those of some stations (M,) of a motion that have gone as far, either way, on other occasions."""
        return np.array([asked and self._is_habitual(motion, row) for row, asked in enumerate(is_asked)])

    def _is_habitual(self, motion: Motion, row: int) -> bool:
        station = int(motion.stations[row])
        timescale = Timescale(self._sigmas.nearest_duration(motion.station_rises()[row].duration))
        contrasts = self._contrasts_at(timescale)[station]
        starts = np.arange(len(contrasts)) * timescale.stride
        is_usable = ~np.isnan(contrasts).all(axis=1)
        for other in (motion, *self._lasting):
            if station in other.stations:
                earliest = other.start - timescale.duration - timescale.window
                is_usable &= (starts < earliest) | (starts > other.end + timescale.window)

        direction = np.nan_to_num(motion.offsets[row] / np.square(motion.sigmas[row]))
        along = np.nansum(contrasts[is_usable] * direction, axis=1)
        least = _LIKE_SHARE * np.nansum(motion.offsets[row] * direction)
        like = starts[is_usable][np.abs(along - median_of(along)) > least]
        occasions = np.count_nonzero(np.diff(like, prepend=-np.inf) > timescale.separation)
        return bool(occasions >= max(_FEWEST_OCCASIONS, is_usable.sum() * timescale.stride / _LONGEST_WAIT))

    def _contrasts_at(self, timescale: Timescale) -> Floats:
        if timescale not in self._contrasts:
            values = np.concatenate([self._cleaned.relative, self._cleaned.common[None]])
            self._contrasts[timescale], _ = network_offsets(self._cleaned, values, timescale)
        return self._contrasts[timescale]
