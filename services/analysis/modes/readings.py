"""The ways to read a series before its states are made: by its trajectory, by its pieces, or by a straight trend."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from services.analysis.changepoints.pieces import Piece, find_pieces
from services.analysis.modes.grid import Grid, interval_of
from services.analysis.motion.noise_fit import NoiseChoice
from services.analysis.motion.trajectory import Evidence, TrajectoryOptions, fit_trajectory
from services.analysis.motion.trend import fit_trend
from services.analysis.robust.medians import median_of
from services.analysis.robust.spikes import noise_level
from services.core.arrays import Floats, Integers
from services.core.frame import GNSS_CHANNELS, Frame
from services.core.history import Change
from services.core.model import Trend
from services.core.terms import Decay, FittedTerm, RateChange
from services.core.times import DAY, YEAR, is_daily

# A trajectory takes this much.
_FEWEST_EPOCHS = 15
_SHORTEST_SPAN = 100 * DAY
_LARGEST_DAILY_NOISE = 0.05  # metres; a series with more is of something else
_WANDER_FACTOR = 3.0  # by which a slope is less certain than white noise would have it


@dataclass(frozen=True, eq=False)
class Reading:
    """The smooth motion of a series, and the changes that were found on the way."""

    trend: Trend
    bends: tuple[FittedTerm, ...] = ()
    changes: Sequence[Change] = ()
    step_times: Integers = field(default_factory=lambda: np.empty(0, np.int64))


def are_high_rate_positions(series: Frame) -> bool:
    """Tell whether a series is of GNSS positions or velocities that come more often than daily."""
    has_names = set(series.channels) <= set(GNSS_CHANNELS) and series.quantity != "other"
    return has_names and not is_daily(interval_of(series))


def are_daily_positions(series: Frame) -> bool:
    """Tell whether a series, with no empty channel, is of daily positions and long enough for a trajectory."""
    has_names = set(series.channels) <= set(GNSS_CHANNELS) and series.quantity == "displacement"
    if not has_names or not is_daily(interval_of(series)):
        return False
    epochs = (~np.isnan(series.values)).sum(axis=0).max()
    is_long = epochs >= _FEWEST_EPOCHS and np.ptp(series.time) >= _SHORTEST_SPAN
    return bool(is_long and noise_level(series.values).max() < _LARGEST_DAILY_NOISE)


def read_level(series: Frame) -> Reading:
    """Read a series as one that has no trend."""
    zeros = np.zeros(len(series.channels))
    return Reading(Trend(int(series.time[0]), median_of(series.values), zeros, zeros, np.empty((0, len(zeros)))))


def read_trend(time: Integers, values: Floats) -> Reading:
    """Read values (T, D) with no spikes as a straight trend with seasons. Its steps are only hints for a search."""
    fit = fit_trend(time, values)
    return Reading(fit.trend, step_times=fit.steps)


def read_trajectory(series: Frame, evidence: Evidence, noise: NoiseChoice = "auto") -> Reading:
    """Read daily positions as the process `trajectory` does."""
    fit = fit_trajectory(series, evidence, TrajectoryOptions(noise=noise))
    bends = tuple(fitted for term, fitted in fit.terms.items() if isinstance(term, Decay | RateChange))
    step_times = np.array([change.time for change in fit.changes if change.kind == "step"], np.int64)
    return Reading(fit.trend, bends, fit.changes, step_times)


def read_pieces(series: Frame) -> Reading:
    """Read the series of any sensor as straight pieces."""
    interval = interval_of(series)
    grid = Grid.of(series.time, interval)
    pieces = find_pieces(grid.spread(series.values))
    slots_a_year = YEAR / interval
    changes = []
    bends = []
    for earlier, later in pairwise(pieces):
        time = int(series.time[np.searchsorted(grid.slots, later.start)])
        change = _change_between(earlier, later, time, slots_a_year)
        changes.append(change)
        if change.rate_change is not None:
            bends.append(FittedTerm(RateChange(time), change.rate_change, np.full_like(change.sigma, np.nan)))

    first = pieces[0]
    last = pieces[-1]
    slope_sigma = _WANDER_FACTOR * np.nan_to_num(last.noise) * np.sqrt(12 / (last.stop - last.start) ** 3)
    trend = Trend(
        reference_time=int(series.time[0]),
        offset=np.nan_to_num(first.level),
        rate=first.slope * slots_a_year,
        rate_sigma=np.where(last.slope != 0, slope_sigma * slots_a_year, 0.0),
        seasons=np.empty((0, len(series.channels))),
    )
    return Reading(trend, tuple(bends), changes)


def _change_between(earlier: Piece, later: Piece, time: int, slots_a_year: float) -> Change:
    displacement = later.level - earlier.level - earlier.slope * (earlier.stop - earlier.start)
    sigma = np.sqrt(_end_variance(earlier) + _end_variance(later))
    bend = (later.slope - earlier.slope) * slots_a_year
    factor = None
    if later.kind == "noise":
        # The floor keeps the factor finite beside a piece with no noise.
        floor = 1e-6 * np.maximum(earlier.noise, later.noise) + 1e-300
        factor = np.maximum(later.noise, floor) / np.maximum(earlier.noise, floor)
    rate_change = bend if bend.any() else None
    return Change(later.kind or "step", time, displacement, sigma, rate_change=rate_change, noise_factor=factor)


def _end_variance(piece: Piece) -> Floats:
    """Return the variance (D,) of a piece's line at either end. A fitted slope makes it four times that of a mean."""
    return np.asarray(np.square(piece.noise) / (piece.stop - piece.start) * np.where(piece.slope != 0, 4, 1))
