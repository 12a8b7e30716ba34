"""MIDAS (Blewitt et al. 2016): a velocity as the median of slopes over one year, in which the seasons cancel."""

from dataclasses import dataclass

import numpy as np

from services.analysis.robust.medians import median_of, robust_sigma
from services.core.arrays import Floats, Integers
from services.core.times import DAY, YEAR

FEWEST_PAIRS = 10

_TOLERANCE = int(0.001 * YEAR)
_TRIM_SIGMAS = 2


@dataclass(frozen=True)
class MidasVelocity:
    """The steady rate of one channel."""

    rate: float  # per year
    sigma: float
    pairs: int  # of epochs, that gave a slope
    trimmed: float  # the share of those that were left out as outliers


def midas(time: Integers, values: Floats, steps: Integers) -> MidasVelocity | None:
    """Return the velocity of one channel with no NaN, from pairs that span none of the `steps`; None if too few do."""
    if len(time) > 2 and np.median(np.diff(time)) < DAY / 2:
        time, values = _daily_medians(time, values)
    first, second = _pairs_both_ways(time)
    # A logged day may be on either side of its step.
    steps = np.sort(steps)
    steps_before_first = np.searchsorted(steps, time[first] - DAY // 2)
    steps_before_second = np.searchsorted(steps, time[second] + DAY // 2, "right")
    slopes = (values[second] - values[first]) / ((time[second] - time[first]) / YEAR)
    slopes = slopes[steps_before_first == steps_before_second]
    if len(slopes) < FEWEST_PAIRS:
        return None

    median = median_of(slopes)
    kept = slopes[np.abs(slopes - median) <= _TRIM_SIGMAS * robust_sigma(slopes, median)]
    rate = float(median_of(kept))
    # An epoch is in up to four pairs. The factor of three is the paper's, for coloured noise.
    sigma = 3 * np.sqrt(np.pi / 2) * robust_sigma(kept, rate) / np.sqrt(len(kept) / 4)
    return MidasVelocity(rate, float(sigma), pairs=len(slopes), trimmed=1 - len(kept) / len(slopes))


def _pairs_both_ways(time: Integers) -> tuple[Integers, Integers]:
    """Return the earlier and the later rows of the pairs that are found going forward in time, and going backward."""
    forward_first, forward_second = _pairs(time)
    backward_first, backward_second = _pairs(-time[::-1])
    last = len(time) - 1
    first = np.concatenate([forward_first, last - backward_second])
    second = np.concatenate([forward_second, last - backward_first])
    return first, second


def _pairs(time: Integers) -> tuple[Integers, Integers]:
    """Pair each epoch with the one a year on. Those whose partner falls in a gap take the epochs after it in turn."""
    partners = np.searchsorted(time, time + YEAR - _TOLERANCE)
    first = np.flatnonzero(partners < len(time))
    second = partners[first]
    next_spare = 0
    for index in np.flatnonzero(time[second] - time[first] > YEAR + _TOLERANCE).tolist():
        second[index] = max(next_spare, second[index])
        next_spare = (second[index] + 1) % len(time)
    return first, second


def _daily_medians(time: Integers, values: Floats) -> tuple[Integers, Floats]:
    days, starts = np.unique(time // DAY, return_index=True)
    return days * DAY + DAY // 2, np.array([median_of(day) for day in np.split(values, starts[1:])])
