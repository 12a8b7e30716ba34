"""Dating a detected step by every epoch. The search saw none in mid-step, and of a long series only blocks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from services.analysis.motion.interpretation import TermGroup
from services.analysis.motion.observations import Observations
from services.analysis.robust.medians import median_of
from services.core.frame import Frame
from services.core.terms import Decay, Step

_LEVEL_EPOCHS = 7  # on either side of a step
_SPIKE_SIGMAS = 4.0  # by which an epoch must lie further from the new level than the old level does
_ON_THE_WAY_SHARE = 0.2  # of a step; an epoch that has moved this far belongs to the new level


def with_exact_dates(groups: Sequence[TermGroup], series: Frame, observations: Observations) -> list[TermGroup]:
    """Move each detected step, with its decays, to the first epoch of the whole series that has moved."""
    dated = []
    for group in groups:
        terms = group.terms
        if group.is_detected and isinstance(terms[0], Step):
            time = _first_moved(series, observations, group.time)
            terms = tuple(
                replace(term, time=time) if isinstance(term, Step | Decay) and term.time == group.time else term
                for term in terms
            )
        dated.append(replace(group, terms=terms))
    return dated


def _first_moved(series: Frame, observations: Observations, rough_time: int) -> int:
    """Look among the epochs between the two fitted ones that a step falls between."""
    row = observations.row_of(rough_time)
    first, stop = np.searchsorted(series.time, observations.time[[row - 1, row]], side="right").tolist()
    if stop - first < 2:
        return rough_time

    values = series.values
    old_level = median_of(values[max(first - _LEVEL_EPOCHS, 0) : first])
    new_level = median_of(values[stop - 1 : stop - 1 + _LEVEL_EPOCHS])
    step = np.nan_to_num((new_level - old_level) / observations.noise)
    departures = np.nan_to_num((values[first:stop] - old_level) / observations.noise)
    is_spike = np.linalg.norm(departures - step, axis=1) > np.linalg.norm(step) + _SPIKE_SIGMAS
    has_moved = (departures @ step > _ON_THE_WAY_SHARE * step @ step) & ~is_spike
    # The best cut leaves the fewest epochs on the wrong side.
    misplaced = np.concatenate([[0], np.cumsum(np.where(has_moved, 1, -1))])[:-1]
    return int(series.time[first + np.argmin(misplaced)])
