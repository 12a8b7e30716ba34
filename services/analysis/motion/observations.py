"""A station's epochs as a trajectory is fitted to them: with no spikes, and each with the weight that it deserves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from services.analysis.motion import trend
from services.analysis.motion.least_squares import term_columns
from services.analysis.motion.noise import NoiseSampling
from services.analysis.motion.weights import noise_factors, outlier_factors, relative_variances
from services.analysis.network.cleaning import without_fill
from services.analysis.robust.medians import median_of
from services.analysis.robust.spikes import find_outliers, noise_level, without_epochs
from services.core.arrays import Flags, Floats, Integers
from services.core.frame import Frame
from services.core.model import SpikeRule, harmonics
from services.core.terms import Step, Term
from services.core.times import YEAR

_MOST_EPOCHS = 20_000  # longer series are fitted through the medians of blocks
_EPOCHS_PER_KNOWN_STEP = 4  # a series with fewer cannot spare the epoch of each step
_NEAR_ROWS = 4  # of an earthquake, in which a lone epoch may be a level of its own

# Metres. Monuments and antennas make smaller jumps all the time. Those are noise, which a rate's sigma allows for.
_LEAST_CHANGES = {"east": 0.0025, "north": 0.0025, "up": 0.010}


@dataclass(frozen=True, eq=False)
class Observations:
    """The epochs of one station that are fitted. Those of a long series are the medians of blocks."""

    time: Integers  # (T,)
    values: Floats  # (T, D), less `origin`; zero where missing
    origin: Floats  # (D,)
    white: Floats  # (T, D): factors on the variance of the white noise; infinite where a value is missing
    coloured: Floats  # (T, D): factors on the variance of the coloured noise
    noise: Floats  # (D,): the scatter from epoch to epoch; never zero
    least_change: Floats  # (D,): a lasting change of less than this must be beyond doubt
    interval: int
    harmonics: int  # of the year, that the epochs can tell apart

    @property
    def channels(self) -> int:
        return len(self.noise)

    @property
    def least_noise(self) -> Floats:
        """The floor (D,) under the noise that is fitted, so that an exact series still has some."""
        return 0.1 * self.noise

    @property
    def smooth_terms(self) -> int:
        """The number of columns that every design begins with: the position, the rate and the seasons."""
        return 2 + 2 * self.harmonics

    @property
    def is_present(self) -> Flags:
        return np.isfinite(self.white)

    @cached_property
    def samplings(self) -> list[NoiseSampling]:
        return self.samplings_of(slice(None))

    def samplings_of(self, rows: slice) -> list[NoiseSampling]:
        """Return each channel's sampling of some rows."""
        epochs = (self.time[rows] - self.time[0]) / self.interval
        return [
            NoiseSampling(epochs, self.white[rows, channel], self.coloured[rows, channel])
            for channel in range(self.channels)
        ]

    @cached_property
    def _smooth_design(self) -> Floats:
        years = (self.time - self.time[0]) / YEAR
        return np.column_stack([np.ones(len(years)), years, harmonics(years, self.harmonics)])

    def design(self, terms: Sequence[Term]) -> Floats:
        return np.hstack([self._smooth_design, term_columns(terms, self.time)])

    def row_of(self, time: int) -> int:
        """Return the first row at or after a time."""
        return int(self.time.searchsorted(time))


@dataclass(frozen=True, eq=False)
class CleanSeries:
    """One station's series with NaN for all that no trajectory should follow."""

    series: Frame
    is_ignored: Flags  # (T,): spikes, filled gaps, and the epochs in which a step fell
    is_own_level: Flags  # (T,): lone epochs beside an earthquake, which must not be judged by their neighbours

    def without(self, is_dropped: Flags) -> "CleanSeries":
        """Return the same with some more epochs (T,) left out."""
        values = np.where(is_dropped[:, None], np.nan, self.series.values)
        return replace(self, series=replace(self.series, values=values), is_ignored=self.is_ignored | is_dropped)


def cleaned(series: Frame, known: Sequence[Term], interval: int) -> CleanSeries:
    """Leave out the spikes, the filled gaps, and the epochs that are on neither side of a step."""
    values = without_fill(series).values
    outliers = find_outliers(values, SpikeRule(), noise_level(values))
    steps = [term for term in known if isinstance(term, Step)]
    shocks = sorted(step.time for step in steps if step.origin != "equipment")
    rows = np.searchsorted(series.time, shocks).tolist()

    # The day between two earthquakes looks like a spike, or like the middle of one step.
    is_own_level = np.zeros(len(series), bool)
    for row, next_row in pairwise(rows):
        if next_row - row <= _NEAR_ROWS:
            is_own_level[row:next_row] = True
    is_mid_step = np.atleast_1d(outliers.mid_step.any(axis=1))
    for row in rows:
        near = slice(max(row - _NEAR_ROWS, 0), row + _NEAR_ROWS)
        is_own_level[near] |= is_mid_step[near]
    is_outlier = (outliers.spikes | outliers.mid_step) & ~is_own_level[:, None]

    if len(series) > _EPOCHS_PER_KNOWN_STEP * (len(steps) + 5):
        is_outlier[_rows_of_steps(series.time, steps, interval)] = True
    values = without_epochs(values, is_outlier)
    is_ignored = np.atleast_1d((np.isnan(values) & ~np.isnan(series.values)).any(axis=1))
    return CleanSeries(replace(series, values=values), is_ignored, is_own_level)


def _rows_of_steps(time: Integers, steps: Sequence[Step], interval: int) -> list[int]:
    """Return the rows in which some steps fell. One that alone parts two more important steps is kept."""
    rows: set[int] = set()
    # A log knows the day better than a user who asks about one.
    for step in sorted(steps, key=lambda step: step.origin == "given"):
        row = int(np.searchsorted(time, step.time - interval // 2))
        is_within = 0 < row < len(time) - 1 and time[row] <= step.time + interval // 2
        if is_within and not rows.issuperset([row - 1, row + 1]):
            rows.add(row)
    return sorted(rows)


def observations_of(clean: CleanSeries, interval: int, *, seasons: trend.Inclusion, weighted: bool) -> Observations:
    """Weigh a station's epochs by their sigmas, by the noise of their time, and by how far they lie out."""
    series = clean.series
    has_value = np.atleast_1d(~np.isnan(series.values).all(axis=1))
    time = series.time[has_value]
    values = series.values[has_value]
    is_own_level = clean.is_own_level[has_value]
    stated = np.ones_like(values)
    if weighted and series.sigmas is not None:
        stated = relative_variances(values, series.sigmas[has_value])

    block = -(-len(time) // _MOST_EPOCHS) | 1  # odd, so that a block has a middle epoch
    if block > 1:
        used = len(time) // block * block
        time = time[block // 2 : used : block]
        values = median_of(values[:used].reshape(len(time), block, -1), axis=1)
        stated = median_of(stated[:used].reshape(len(time), block, -1), axis=1)
        is_own_level = np.zeros(len(time), bool)

    origin = np.nan_to_num(median_of(values))
    values = values - origin
    magnitude = np.nan_to_num(np.abs(values)).max(axis=0)
    noise = np.maximum(noise_level(values), 1e-6 * magnitude + 1e-12)
    coloured = np.square(noise_factors(values / noise))
    outlying = outlier_factors(values / noise, coloured)
    outlying[is_own_level] = 1.0
    white = np.where(np.isnan(values), np.inf, np.maximum(coloured, stated) * outlying)

    cycles = harmonics((time - time[0]) / YEAR, trend.HARMONICS).T
    count = trend.HARMONICS if trend.can_fit_seasons(time, cycles, seasons) else 0
    return Observations(
        time=time,
        values=np.nan_to_num(values),
        origin=origin,
        white=white,
        coloured=coloured,
        noise=noise,
        least_change=np.array([_LEAST_CHANGES.get(name, 1e-100) for name in series.channels]),
        interval=interval * block,
        harmonics=count,
    )
