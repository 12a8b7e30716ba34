"""Telling a corner from a step, and a run of changes from a smooth curve, by ordinary least squares."""

import numpy as np
from numpy.polynomial import legendre

from services.analysis.changepoints.lines import SHORTEST_PIECE
from services.core.arrays import Floats, Integers

_HIGHEST_DEGREE = 7  # of a curve
_FEWEST_VALUES_PER_DEGREE = 5
_PARAMETERS_PER_CHANGE = 3  # its slope, and its row, which counts twice
_WANDER_MARGIN = 6.0  # in chi-square: a curve follows wander better than lines do, without being what is there
_FEWEST_INDEPENDENT = 4.0  # even the smoothest residuals are worth so many independent values


def corner_row(values: Floats, residuals: Floats, least_variance: Floats, allowance: float) -> int | None:
    """Return the row at which two joined lines meet, if they fit the values (T, D) of two pieces well enough.

    `residuals` are those of the pieces' own lines, which need not meet. The joined lines may fit worse by an
    `allowance`, in chi-square.
    """
    channels = _testable_channels(values)
    if not channels:
        return None
    misfits = np.array([_corner_misfits(values[:, channel]) for channel in channels])
    excess = np.zeros(len(values))
    for misfit, channel in zip(misfits, channels, strict=True):
        chi_squares, _ = _compare(misfit, residuals[:, channel], least_variance[channel])
        excess += chi_squares
    filled = np.flatnonzero(~np.isnan(values).all(axis=1))
    allowed = filled[SHORTEST_PIECE : len(filled) - SHORTEST_PIECE + 1]
    if not len(allowed):
        return None
    row = int(allowed[np.argmin(excess[allowed])])
    return row if excess[row] < allowance + 2 * (len(channels) - 1) else None


def is_smooth_curve(values: Floats, residuals: Floats, least_variance: Floats, changes: int) -> bool:
    """Tell whether a polynomial describes values (T, D) more briefly than lines with some changes and `residuals`.

    One corner is taken to cost as much as the bend of a parabola, so that between those two the fit alone decides.
    """
    channels = _testable_channels(values)
    if not channels:
        return False
    cost_per_parameter = np.log(len(values))
    cost_of_changes = _PARAMETERS_PER_CHANGE * (changes - 1) * cost_per_parameter / len(channels)
    excess = 0.0
    for channel in channels:
        chi_squares, share = _compare(
            _curve_misfits(values[:, channel]), residuals[:, channel], least_variance[channel]
        )
        cost_of_degrees = np.arange(len(chi_squares)) * cost_per_parameter
        excess += np.min(chi_squares + share * (cost_of_degrees - cost_of_changes)) + (1 - share) * _WANDER_MARGIN
    return bool(excess < 0)


def _testable_channels(values: Floats) -> list[int]:
    """Return the channels that have enough values for two pieces."""
    counts: Integers = np.count_nonzero(~np.isnan(values), axis=0)
    return [int(channel) for channel in np.flatnonzero(counts >= 2 * SHORTEST_PIECE)]


def _compare(misfits: Floats, residuals: Floats, least_variance: float) -> tuple[Floats, float]:
    """Return how much worse, in chi-square, some sums of squares are than that of the residuals.

    Correlated residuals count as fewer independent ones. The share that counts is returned too.
    """
    residuals = residuals[~np.isnan(residuals)]
    floor = least_variance * len(residuals)
    own_misfit = residuals @ residuals + floor
    correlation = max(float(residuals[1:] @ residuals[:-1] / own_misfit), 0.0)
    independent = max(len(residuals) * (1 - correlation) / (1 + correlation), _FEWEST_INDEPENDENT)
    chi_squares: Floats = independent * np.log((np.maximum(misfits, 0) + floor) / own_misfit)
    return chi_squares, independent / len(residuals)


def _curve_misfits(column: Floats) -> Floats:
    """Return the sum of squares that a polynomial of each degree from 2 on leaves of a channel (T,)."""
    rows = np.flatnonzero(~np.isnan(column))
    times = np.interp(rows, rows[[0, -1]], [-1, 1])
    highest = int(np.clip(len(rows) // _FEWEST_VALUES_PER_DEGREE, 2, _HIGHEST_DEGREE))
    basis, _ = np.linalg.qr(legendre.legvander(times, highest))
    weights = column[rows] @ basis
    fits = (basis[:, : degree + 1] @ weights[: degree + 1] for degree in range(2, highest + 1))
    return np.array([np.sum((column[rows] - fit) ** 2) for fit in fits])


def _corner_misfits(column: Floats) -> Floats:
    """Return for each row (T,) the sum of squares that two lines which meet there leave of a channel."""
    is_present = ~np.isnan(column)
    times = np.arange(len(column)) - np.flatnonzero(is_present).mean()
    present_times = times * is_present
    time_squares = present_times @ present_times
    centred = np.nan_to_num(column - np.nanmean(column))
    residuals = centred - present_times * (centred @ times) / time_squares

    # The corner adds the regressor max(time - time of the corner, 0), whose products with the others are these sums.
    with_one = _hinge_sums(is_present.astype(float))
    with_time = _hinge_sums(present_times)
    with_itself = with_time - times * with_one
    own_part = with_itself - with_one**2 / is_present.sum() - with_time**2 / time_squares
    is_usable = own_part > 1e-9 * with_itself
    gains = _hinge_sums(residuals) ** 2 / np.where(is_usable, own_part, np.inf)
    misfits: Floats = residuals @ residuals - gains
    return misfits


def _hinge_sums(terms: Floats) -> Floats:
    """Return for each row the sum of the later terms, each times its distance from that row."""
    from_here_on = np.cumsum(terms[::-1])
    return (np.cumsum(from_here_on) - from_here_on)[::-1]
