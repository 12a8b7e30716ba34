"""Taking the noise out of a snippet while keeping its sharp edges, by wavelet shrinkage with cycle spinning."""

import numpy as np
from scipy.special import chdtri

from services.core.arrays import Floats

_NOISE_KEPT = 0.0125  # the share of the wavelet coefficients of mere noise that pass the threshold
_DENSE_EXCESS = 1.2  # by which the median square of a scale must exceed that of noise


def denoised(values: Floats) -> Floats:
    """Shrink the Haar wavelets, at every shift, of values (T, D) that have no NaN and independent noise of size one.

    The channels shrink together, so the signal keeps its direction.
    """
    length = len(values)
    design = np.vander(np.arange(length), 2)
    line = design @ np.linalg.lstsq(design, values)[0]
    smooth = np.concatenate([values - line, (values - line)[::-1]])  # mirrored, so that its ends meet
    lags = [2**level for level in range((length // 4).bit_length())]
    details = {}
    for lag in lags:
        later = np.roll(smooth, -lag, axis=0)
        detail = (smooth - later) / 2
        deviation = 1 / np.sqrt(2 * lag)  # of the noise in it
        details[lag] = _shrunk(detail / deviation) * deviation
        smooth = (smooth + later) / 2
    for lag in reversed(lags):
        smooth = (smooth + details[lag] + np.roll(smooth - details[lag], lag, axis=0)) / 2
    return np.asarray(smooth[:length] + line)


def _shrunk(coefficients: Floats) -> Floats:
    """Shrink the coefficients (T, D) of one scale, whose noise is of size one.

    One is kept if it is large by itself, as at an edge, or if most of its scale are, as in an oscillation.
    """
    channels = coefficients.shape[1]
    squares = np.square(coefficients).sum(axis=1, keepdims=True)
    threshold = chdtri(channels, _NOISE_KEPT)
    by_itself = 1 - threshold / np.maximum(squares, threshold)
    typical_of_noise = _DENSE_EXCESS * chdtri(channels, 0.5)
    by_scale = 1 - typical_of_noise / max(float(np.median(squares)), typical_of_noise)
    return np.asarray(coefficients * np.maximum(by_itself, by_scale))
