"""A motion of several stations, as the detector reports it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from services.analysis.network.timing import Rise
from services.core.arrays import Flags, Floats, Integers

Persistence = Literal["lasts", "reverts", "unknown"]

HORIZON = 90  # epochs for which a motion is followed, to see whether it lasts
WIDE_SHARE = 1 / 3  # of the network's stations

_ALIKE_COSINE = 0.7  # between the directions of displacements that are alike
_ALIKE_RATIO = 4.0  # of their sizes
_SHARP_SIGMAS = 15.0  # at two stations


@dataclass(frozen=True, eq=False)
class Motion:
    """A step or a slow motion of M stations. Its times are epochs of the panel, and its stations are rows."""

    start: int
    settled: int  # the new level is reached
    stations: Integers  # (M,): the most significant first
    offsets: Floats  # (M, D)
    sigmas: Floats  # (M, D)
    log_rate: float  # of false alarms a year that are as strong
    abrupt: bool
    is_of_common_mode: bool  # the network moved as one, with no station standing out
    is_like_common_mode: bool = False  # nearly every station went the same way
    persistence: Persistence = "unknown"
    returned: int | None = None  # the stations are back at their old level
    rises: Sequence[Rise] | None = None  # (M,): each station's own, if they did not all move at once

    @property
    def end(self) -> int:
        return self.settled if self.returned is None else self.returned

    @property
    def chi_square(self) -> float:
        """The sum of the squares of all the offsets, in sigmas."""
        return float(np.nansum(np.square(self.offsets / self.sigmas)))

    @property
    def sizes(self) -> Floats:
        """How many sigmas each station (M,) moved."""
        return np.sqrt(self._station_chi_squares())

    @property
    def second_size(self) -> float:
        """How many sigmas the second clearest station moved."""
        return _second(self.sizes)

    @property
    def is_sharp(self) -> bool:
        """Whether it is too large a step to be a stage of a slow motion."""
        return self.abrupt and self.second_size > _SHARP_SIGMAS

    @property
    def clear_stations(self) -> int:
        """How many stations moved about as clearly as the second clearest."""
        chi_squares = self._station_chi_squares()
        return int((chi_squares >= _second(chi_squares) / 9).sum())

    @property
    def is_common_mode_noise(self) -> bool:
        """Whether it is no event. A motion of the common mode is one only if it lasts, or is too sharp to wait for."""
        if self.persistence == "reverts":
            return self.is_of_common_mode or self.is_like_common_mode
        return self.is_of_common_mode and self.persistence == "unknown" and not self.is_sharp

    def is_wide(self, network_size: int) -> bool:
        """Tell whether so many stations moved that the rest seem to have moved against them."""
        return len(self.stations) > WIDE_SHARE * network_size

    def station_rises(self) -> Sequence[Rise]:
        """Return when each station moved."""
        return self.rises or [Rise(self.start, self.settled)] * len(self.stations)

    def of_stations(self, is_kept: Flags) -> "Motion":
        """Return the motion of some of its stations (M,), of which there must be one."""
        rises = [rise for rise, kept in zip(self.station_rises(), is_kept, strict=True) if kept]
        return replace(
            self,
            start=min(rise.start for rise in rises),
            settled=max(rise.settled for rise in rises),
            stations=self.stations[is_kept],
            offsets=self.offsets[is_kept],
            sigmas=self.sigmas[is_kept],
            rises=rises if self.rises else None,
        )

    def _station_chi_squares(self) -> Floats:
        return np.asarray(np.nansum(np.square(self.offsets / self.sigmas), axis=1))


def _second(values: Floats) -> float:
    """Return the second value, or the only one."""
    return float(values[min(1, len(values) - 1)])


def cosine(first: Floats, second: Floats) -> float:
    """Return the cosine of the angle between two arrays, where both have values. It is zero if either is zero."""
    is_known = ~np.isnan(first + second)
    lengths = np.linalg.norm(first[is_known]) * np.linalg.norm(second[is_known])
    return float(first[is_known] @ second[is_known] / lengths) if lengths else 0.0


def are_alike(first: Floats, second: Floats) -> bool:
    """Tell whether two displacements (D,), both in the same sigmas, have much the same direction and size."""
    shorter, longer = sorted(np.linalg.norm(np.nan_to_num([first, second]), axis=1))
    return cosine(first, second) > _ALIKE_COSINE and bool(longer < _ALIKE_RATIO * shorter)


def is_undone(earlier: Motion, later: Motion) -> bool:
    """Tell whether a later motion takes much the same stations most of the way back."""
    in_both, earlier_rows, later_rows = np.intersect1d(earlier.stations, later.stations, return_indices=True)
    if 2 * len(in_both) < max(len(earlier.stations), len(later.stations)):
        return False
    sigmas = earlier.sigmas[earlier_rows]
    outward = earlier.offsets[earlier_rows] / sigmas
    back = later.offsets[later_rows] / sigmas
    return bool(np.nansum(np.square(outward + back)) < 0.25 * np.nansum(np.square(outward)))
