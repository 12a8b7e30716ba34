"""Dividing the series of any sensor into pieces, each with its own level, slope and noise."""

from dataclasses import dataclass

import numpy as np

from services.analysis.changepoints import irregular
from services.analysis.changepoints.changes import Changes, Kind, bounds_of, find_changes
from services.analysis.changepoints.channels import analyse_channel
from services.analysis.changepoints.means import means_of_runs
from services.analysis.changepoints.partition import summaries_of
from services.analysis.changepoints.piece_cost import SLOPE, Problem
from services.analysis.robust.medians import median_of
from services.core.arrays import Flags, Floats
from services.core.errors import InvalidInput


@dataclass(frozen=True, eq=False)
class Piece:
    """A run of rows with no change. A channel that has no value in it has NaN as its level and its noise."""

    start: int
    stop: int  # exclusive
    level: Floats  # (D,): at the first row
    slope: Floats  # (D,): per row, and exactly 0 where the data show none
    noise: Floats  # (D,): the standard deviation around the line, wander included
    kind: Kind | None  # of the change at its start; None for the first piece


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A series as the sum of its pieces, its cycle and noise."""

    pieces: list[Piece]
    cycle: Floats  # (T, D): the periodic part, which is zero in a channel that has none
    is_outlier: Flags  # (T, D): the values that were left out


def find_pieces(values: Floats) -> list[Piece]:
    """Divide values (T, D) on a regular grid, with NaN where they are missing, into pieces that cover all rows."""
    return decompose(values).pieces


def decompose(values: Floats) -> Decomposition:
    """Return the pieces of values (T, D) on a regular grid, with the cycle and the outliers that they leave out."""
    if values.ndim != 2 or not values.size:
        raise InvalidInput(f"a series needs at least one row and one channel, but its shape is {values.shape}")
    # Sums of squares would overflow or vanish in extreme units. A power of two changes no digit.
    finite = np.where(np.isfinite(values), values, np.nan).astype(float)
    _, exponents = np.frexp(np.abs(np.nan_to_num(finite)).max(axis=0))
    units = np.ldexp(1.0, exponents - 1)
    channels = [analyse_channel(column) for column in (finite / units).T]
    rest = np.column_stack([channel.rest for channel in channels])
    cycle = np.column_stack([channel.cycle for channel in channels])

    fits = {index: channel.lines for index, channel in enumerate(channels) if channel.lines}
    is_irregular = np.array([irregular.is_irregular(lines) for lines in fits.values()], bool)
    changes = find_changes(list(fits.values()), is_irregular) if fits else {}
    has_slope = np.zeros((len(changes) + 1, len(channels)), bool)
    for (index, lines), is_sketched in zip(fits.items(), is_irregular, strict=True):
        problem = irregular.sketch_problem(lines.problem.values) if is_sketched else lines.problem
        has_slope[:, index] = _has_slope(problem, changes)
    pieces = _pieces(rest, units, changes, has_slope)
    return Decomposition(pieces, cycle * units, np.isnan(rest) & ~np.isnan(values))


def _has_slope(problem: Problem, changes: Changes) -> Flags:
    """Tell for each piece (K,) whether one channel shows a slope in it."""
    length = len(problem.values)
    # A change of noise does not end a line, and a part of the line may be too short to show its slope.
    line_bounds = bounds_of({row: kind for row, kind in changes.items() if kind != "noise"}, length)
    slopes = summaries_of(problem, line_bounds)[:, 0, SLOPE]
    starts = bounds_of(changes, length)[:-1]
    has_slope: Flags = slopes[np.searchsorted(line_bounds, starts, side="right") - 1] != 0
    return has_slope


def _pieces(values: Floats, units: Floats, changes: Changes, has_slope: Flags) -> list[Piece]:
    """Fit the pieces between some changes by ordinary least squares, and give them in the channels' own units."""
    bounds = bounds_of(changes, len(values))
    starts = bounds[:-1]
    is_present = ~np.isnan(values)
    index = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    centre = median_of(values)

    mean_values = means_of_runs(values - centre, starts)
    ages = np.where(is_present, (np.arange(len(values)) - bounds[index])[:, None], np.nan)
    mean_ages = means_of_runs(ages, starts)
    ages -= mean_ages[index]
    residuals = values - centre - mean_values[index]
    age_variances = means_of_runs(ages**2, starts)
    is_line = has_slope & (age_variances > 0)
    covariances = means_of_runs(ages * residuals, starts)
    slopes = np.divide(covariances, age_variances, out=np.zeros(is_line.shape), where=is_line)
    residuals -= slopes[index] * ages

    counts = np.add.reduceat(is_present, starts, dtype=float)
    noises = np.sqrt(means_of_runs(residuals**2, starts) * counts / np.maximum(counts - 1 - is_line, 1)) * units
    levels = (centre + mean_values - slopes * mean_ages) * units
    slopes *= units
    spans = zip(starts.tolist(), bounds[1:].tolist(), strict=True)
    return [
        Piece(start, stop, levels[piece], slopes[piece], noises[piece], changes.get(start))
        for piece, (start, stop) in enumerate(spans)
    ]
