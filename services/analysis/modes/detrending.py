"""Subtracting a model's trend, in the same way in training and ever after."""

import numpy as np

from services.core.arrays import Floats, Integers
from services.core.model import Preprocessing
from services.core.times import YEAR


def detrended(preprocessing: Preprocessing, time: Integers, values: Floats) -> Floats:
    """Return values (T, D) less a trend and its bends.

    What is only the rounding error of the fit becomes zero, or a series with no noise would get states from it.
    """
    residuals = values - preprocessing.trend.at(time)
    if preprocessing.bends:
        residuals -= preprocessing.bends_at(time)
    residuals[np.abs(residuals) < rounding_error(preprocessing)] = 0.0
    return residuals


def rounding_error(preprocessing: Preprocessing) -> Floats:
    """Return a bound (D,) on what rounding leaves of a series that follows a trend exactly."""
    trend = preprocessing.trend
    years = (preprocessing.fitted_until - trend.reference_time) / YEAR
    motion = np.abs(trend.rate) * years + np.abs(trend.seasons).sum(axis=0)
    return np.asarray(1e-8 * motion + 1e-14 * np.abs(trend.offset))
