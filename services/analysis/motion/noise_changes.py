"""Finding when a station's noise changed, as it does with a better receiver or a failing antenna.

The noise is read from the jumps between consecutive epochs, which no slow motion disturbs. The series is cut into
short blocks, and neighbours are merged until every two that are left differ by more than the seasons make them.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import minimum_filter1d

from services.analysis.robust.medians import running_median
from services.core.arrays import Floats, Integers

_BLOCK_EPOCHS = 20
_SHORTEST_PERIOD = 60  # epochs; a shorter spell is weather
_LASTING_PERIOD = 365  # epochs
_LASTING_FACTOR = 1.7  # by which the noise of two lasting periods must differ
_PASSING_FACTOR = 3.5  # the same, if one of them is shorter
_LARGEST_JUMP = 4.0  # times the local one; more is an outlier
_LOCAL_EPOCHS = 15
_RIVAL_EDGES = 9


@dataclass(frozen=True, eq=False)
class NoiseChange:
    """A change of the noise, in any channel."""

    time: int  # the first epoch with the new noise
    factor: Floats  # (D,): the later noise over the earlier


def find_noise_changes(time: Integers, residuals: Floats, noise: Floats) -> list[NoiseChange]:
    """Search the residuals (T, D) of a trajectory, NaN where missing, whose typical noise is (D,)."""
    if len(time) < 2 * _SHORTEST_PERIOD:
        return []
    jumps = _Jumps(residuals / noise)
    edges = jumps.merged([*range(0, len(time) - _BLOCK_EPOCHS + 1, _BLOCK_EPOCHS), len(time)])
    for place in range(1, len(edges) - 1):
        edges[place] = jumps.best_cut(edges[place - 1], edges[place + 1])
    edges = jumps.merged(edges)
    levels = jumps.levels(np.array(edges[:-1]), np.array(edges[1:]))
    factors = [later / earlier for earlier, later in pairwise(levels)]
    return [NoiseChange(int(time[row]), factor) for row, factor in zip(edges[1:-1], factors, strict=True)]


class _Jumps:
    """The running sums of the sizes of the jumps, from which the noise of any period follows."""

    def __init__(self, standardised: Floats) -> None:
        sizes = np.abs(np.diff(standardised, axis=0, prepend=np.nan))
        for column in sizes.T:
            rows = np.flatnonzero(~np.isnan(column))
            if len(rows) > _LOCAL_EPOCHS:
                local = np.maximum(running_median(column[rows], _LOCAL_EPOCHS), 1.0)
                column[rows] = np.minimum(column[rows], _LARGEST_JUMP * local)
        self._sums = np.cumsum(np.pad(np.nan_to_num(sizes), ((1, 0), (0, 0))), axis=0)
        self._counts = np.cumsum(np.pad(~np.isnan(sizes), ((1, 0), (0, 0))), axis=0)

    def levels(self, starts: Integers, stops: Integers) -> Floats:
        """Return the mean jump (N, D) in each of some periods. One typical jump is added, for an empty channel."""
        return np.asarray(
            (self._sums[stops] - self._sums[starts] + 1) / (self._counts[stops] - self._counts[starts] + 1)
        )

    def merged(self, edges: list[int]) -> list[int]:
        """Remove the weakest of the edges that part no two distinct periods, until there is none."""
        cuts = np.array(edges)
        while len(cuts) > 2:
            lengths = np.diff(cuts)
            shorter = np.minimum(lengths[:-1], lengths[1:])
            contrasts = np.abs(np.diff(np.log(self.levels(cuts[:-1], cuts[1:])), axis=0)).max(axis=1)
            needed = np.log(np.where(shorter >= _LASTING_PERIOD, _LASTING_FACTOR, _PASSING_FACTOR))
            is_weak = (contrasts < needed) | (shorter < _SHORTEST_PERIOD)
            if not is_weak.any():
                break
            gains = np.where(is_weak, self._gains(cuts[:-2], cuts[1:-1], cuts[2:]), np.inf)
            # Edges that lie apart do not bear on each other, so the weakest of every few can go at once.
            ranks = np.argsort(np.argsort(gains, kind="stable"))
            is_weakest = is_weak & (ranks == minimum_filter1d(ranks, _RIVAL_EDGES))
            cuts = np.delete(cuts, 1 + np.flatnonzero(is_weakest))
        return [int(cut) for cut in cuts]

    def best_cut(self, start: int, stop: int) -> int:
        cuts = np.arange(start + 1, stop)
        return int(cuts[np.argmax(self._gains(np.full_like(cuts, start), cuts, np.full_like(cuts, stop)))])

    def _gains(self, starts: Integers, cuts: Integers, stops: Integers) -> Floats:
        """Return the log-likelihood that each of some periods gains from a cut."""
        return self._misfits(starts, stops) - self._misfits(starts, cuts) - self._misfits(cuts, stops)

    def _misfits(self, starts: Integers, stops: Integers) -> Floats:
        counts = self._counts[stops] - self._counts[starts]
        return np.asarray((counts * np.log(self.levels(starts, stops))).sum(axis=1))
