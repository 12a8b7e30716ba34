"""What the scan learns of a network as a whole, which every closer look at a motion needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from services.analysis.network.cleaning import CleanedPanel
from services.analysis.network.contrasts import STEP_WINDOW, Jump, UsualSigmas
from services.analysis.network.motions import Motion
from services.analysis.network.neighbours import Neighbours
from services.core.arrays import Flags


@dataclass(frozen=True, eq=False)
class ScannedNetwork:
    """A network's cleaned values, with its stations' jumps, noise and neighbours."""

    cleaned: CleanedPanel
    jumps: Sequence[Jump]  # of the stations, in order of time
    sigmas: UsualSigmas
    neighbours: Neighbours

    def reporting_in(self, motion: Motion) -> Flags:
        """Mark the stations (S,) that have data both just before a motion and just after it."""
        relative = self.cleaned.relative
        before = relative[:, max(motion.start - STEP_WINDOW, 0) : motion.start]
        after = relative[:, motion.settled : motion.settled + STEP_WINDOW]
        is_reporting = np.asarray(~np.isnan(before).all(axis=(1, 2)) & ~np.isnan(after).all(axis=(1, 2)))
        is_reporting[motion.stations] = True
        return is_reporting

    def neighbours_in(self, motion: Motion) -> Neighbours:
        """Return the neighbours among the stations that could have shown a motion."""
        return self.neighbours.among(self.reporting_in(motion))
