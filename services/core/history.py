"""A station's history: the changes that its series shows, and the state that it was in between them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from services.core.arrays import Floats, Integers
from services.core.terms import FittedTerm

ChangeKind = Literal["step", "transient", "excursion", "rate", "noise"]


@dataclass(frozen=True, eq=False)
class Change:
    """One thing that happened to a station."""

    kind: ChangeKind
    time: int
    displacement: Floats  # (D,); of an excursion, the furthest that it went
    sigma: Floats
    end: int | None = None  # of a transient or an excursion
    decays: tuple[FittedTerm, ...] = ()  # that follow a step
    rate_change: Floats | None = None  # (D,): per year
    noise_factor: Floats | None = None  # (D,): the later noise over the earlier
    is_forced: bool = False  # by a user


@dataclass(frozen=True, eq=False)
class History:
    """What a model knows of the period that it was trained on."""

    changes: tuple[Change, ...]
    starts: Integers  # (P,): the first epoch of each period between changes
    states: Integers  # (P,): the state of each period
    largest_misfit: float  # of the training data from those states; data that lie much further have another history
    decided: tuple[int, ...] = ()  # the times and the ends of the decisions that users had made

    def states_at(self, time: Integers) -> Integers:
        """Return the state at each of some times. A time before the first period has that period's state."""
        periods = np.searchsorted(self.starts, time, side="right") - 1
        return self.states[np.maximum(periods, 0)]
