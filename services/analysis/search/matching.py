"""Comparing every window of a series with a snippet's templates, each window at its own level and trend.

The comparison is at a few places in the window, which are called probes. A window's distance is the weighted share of
the probes at which it would have another state than the snippet. Sixteen neighbouring windows are compared at
once, in single precision.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from services.analysis.compiled import inlined_subroutine, kernel
from services.analysis.compiled.lanes import (
    SINGLE_LANES,
    LaneNumber,
    if_greater,
    maximum,
    minimum,
    read_lanes,
    splat_single,
    write_lanes,
)
from services.analysis.search.hits import Ranking
from services.core.arrays import SINGLE, Floats, Floats1D, Integers, Integers1D, Singles1D, Singles2D, Singles3D

GAP_COST = 0.6  # for all of the shape that gaps hide: they leave the level and the slope freer, and must not help
LEAST_COVER = 0.5  # the share of the shape that a window must show
MOST_MODELS = 5  # the kernel always compares with so many, since a loop of a fixed length is unrolled

_LARGEST_VALUE = 1e15  # the square of a larger one might overflow, so it counts as missing

# The rows of a template's table, which has a column for each probe.
_PLACE = 0  # in the window, about its middle
_EXPECTED = 1
_WEIGHT = 2
_UNIT_SHAPE = 3  # the expected values, scaled to a length of one


@dataclass(frozen=True, eq=False)
class Template:
    """A template of a snippet: its values along one axis, or their rise over a lag, at P probes and under K models."""

    axis: int
    lag: int  # zero for the values themselves
    terms: int  # of the polynomial that is fitted to each window and removed
    probes: Integers  # (P,): where the blocks start
    expected: Floats  # (P,): the snippet's values
    low: Floats  # (K, P): the lowest departure from those at which a value still has the snippet's state
    high: Floats  # (K, P): the highest
    weights: Floats  # (P,): those of all of a snippet's templates sum to one

    @cached_property
    def table(self) -> Floats:
        """What the kernel needs of each probe (4, P)."""
        places = (self.probes - self.probes.mean()) / max(np.ptp(self.probes), 1)
        unit_shape = self.expected / (np.linalg.norm(self.expected) + 1e-30)
        return np.array([places, self.expected, self.weights, unit_shape], SINGLE)

    @cached_property
    def bounds(self) -> Floats:
        """How far a value may lie below and above the expected one (P, 2, MOST_MODELS), for the kernel."""
        bounds = np.full((len(self.probes), 2, MOST_MODELS), np.inf, SINGLE)
        bounds[:, 0, : len(self.low)] = -self.low.T
        bounds[:, 1, : len(self.high)] = self.high.T
        return bounds


def rank_windows(blocks: Floats, windows: int, templates: Sequence[Template]) -> Ranking:
    """Rank the first `windows` windows of a series, given its block means (axes, blocks)."""
    windows = max(windows, 0)
    # The kernel takes whole vectors of windows, so every row has room for one more.
    distances, misfits = np.zeros((2, windows + SINGLE_LANES), SINGLE)
    values, presence = np.zeros((2, blocks.shape[1] + SINGLE_LANES), SINGLE)
    for template in templates:
        _to_single(rises(blocks[template.axis], template.lag), values, presence)
        _compare(
            values,
            presence,
            template.probes,
            template.table,
            template.bounds,
            len(template.low),
            template.terms,
            windows,
            distances,
            misfits,
        )
    return Ranking(distances[:windows], misfits[:windows])


def rises(values: Floats, lag: int) -> Floats:
    """Return the change of some values over a lag, or for a lag of zero the values themselves."""
    return values[lag:] - values[:-lag] if lag else values


@kernel
def _to_single(series: Floats1D, values: Singles1D, presence: Singles1D) -> None:
    """Copy a series to the start of `values`, with zero for what is missing. `presence` gets 1 for the rest."""
    for t in range(len(series)):
        is_present = abs(series[t]) < _LARGEST_VALUE
        values[t] = series[t] if is_present else 0.0
        presence[t] = is_present


@kernel
def _compare(
    values: Singles1D,
    presence: Singles1D,
    probes: Integers1D,
    table: Singles2D,
    bounds: Singles3D,
    models: int,
    terms: int,
    windows: int,
    distances: Singles1D,
    misfits: Singles1D,
) -> None:
    """Add one template's part to each window's distance and misfit."""
    total_weight = 0.0
    for probe in range(len(probes)):
        total_weight += table[_WEIGHT, probe]

    for first in range(0, windows, SINGLE_LANES):
        level, slope, cover = _align(values, presence, first, probes, table, terms)
        misfit = read_lanes(misfits, first)
        seen_weight = splat_single(0)
        differing_weight = splat_single(0)
        for probe in range(len(probes)):
            value = read_lanes(values, first + probes[probe])
            present = read_lanes(presence, first + probes[probe])
            residual = present * (value - table[_EXPECTED, probe] - level - slope * table[_PLACE, probe])
            misfit += residual * residual
            seen_weight += present * table[_WEIGHT, probe]
            departure = maximum(residual, 0 - residual)
            differing_models = splat_single(0)
            for model in range(MOST_MODELS):
                allowed = if_greater(residual, 0, bounds[probe, 1, model], bounds[probe, 0, model])
                differing_models = if_greater(departure, allowed, differing_models + 1, differing_models)
            differing_weight += differing_models * table[_WEIGHT, probe]

        seen_share = minimum(cover, seen_weight / total_weight)
        seen = if_greater(seen_share, 0.9999, 1, seen_share)  # rounding must not make a gap
        distance = minimum(differing_weight / (seen_weight * models) + (1 - seen) * GAP_COST, 1)
        weighted = if_greater(LEAST_COVER, seen, np.inf, total_weight * distance)
        write_lanes(distances, first, read_lanes(distances, first) + weighted)
        write_lanes(misfits, first, misfit)


@inlined_subroutine
def _align(
    values: Floats, presence: Floats, first: int, probes: Integers, table: Floats, terms: int
) -> tuple[LaneNumber, LaneNumber, LaneNumber]:
    """Return the level and the slope that bring the windows from `first` on closest to the template, by least squares.

    Also return their cover: the share of the template's shape that such a fit to their probes leaves to be seen.
    """
    count = splat_single(0)
    place_sum = splat_single(0)
    place_squares = splat_single(0)
    shape_sum = splat_single(0)
    shape_moment = splat_single(0)
    shape_squares = splat_single(0)
    difference_sum = splat_single(0)
    difference_moment = splat_single(0)
    for probe in range(len(probes)):
        present = read_lanes(presence, first + probes[probe])
        place = present * table[_PLACE, probe]
        shape = present * table[_UNIT_SHAPE, probe]
        difference = present * (read_lanes(values, first + probes[probe]) - table[_EXPECTED, probe])
        count += present
        place_sum += place
        place_squares += place * place
        shape_sum += shape
        shape_moment += shape * place
        shape_squares += shape * shape
        difference_sum += difference
        difference_moment += difference * place

    # A term that is not fitted gets a factor of zero.
    inverse_count = splat_single(terms > 0) / maximum(count, 1)
    mean_place = place_sum * inverse_count
    inverse_spread = splat_single(terms > 1) / maximum(place_squares - place_sum * mean_place, 1e-6)
    slope = (difference_moment - difference_sum * mean_place) * inverse_spread
    level = difference_sum * inverse_count - slope * mean_place
    shape_moment -= shape_sum * mean_place
    cover = shape_squares - shape_sum * shape_sum * inverse_count - shape_moment * shape_moment * inverse_spread
    return level, slope, cover
