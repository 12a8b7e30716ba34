"""Stacking the residuals of stations into their common mode."""

from typing import NamedTuple

import numpy as np

from services.analysis.robust.medians import median_of, robust_sigma
from services.core.arrays import Flags, Floats, Integers

FEWEST_STATIONS = 3

_HUBER_SIGMAS = 2.0  # beyond this a residual loses weight


class Stack(NamedTuple):
    """The common mode of a network, and how many stations it rests on."""

    common: Floats  # (T, D); NaN where too few stations report
    counts: Integers  # (T, D)


def stack(residuals: Floats, is_stacked: Flags) -> Stack:
    """Average the residuals (S, T, D) of the stations that are marked. Noisy stations and outliers weigh less."""
    values = residuals[is_stacked]
    counts = (~np.isnan(values)).sum(axis=0)
    common = median_of(values)
    sigmas = robust_sigma(values, centre=common, axis=1)
    # A station that is often the median itself must not take all the weight.
    sigmas = np.fmax(sigmas, 0.6 * median_of(sigmas))[:, None] + 1e-12
    for _ in range(3):
        huber_weights = 1 / np.maximum(np.abs(values - common) / sigmas / _HUBER_SIGMAS, 1)
        weights = np.nan_to_num(huber_weights / np.square(sigmas))
        common = (weights * np.nan_to_num(values)).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    return Stack(np.where(counts >= FEWEST_STATIONS, common, np.nan), counts)
