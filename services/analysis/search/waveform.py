"""A snippet's waveform, and how much of each window of a series is left when that is subtracted.

What is left is measured against the window's own scatter, in up to three channels at once. So a copy at a noisy station
still stands out, above all if the noise has another direction, and a window that is merely restless does not.
"""

from dataclasses import dataclass

import numpy as np

from services.analysis.robust.medians import median_of
from services.analysis.search.blocks import despiked
from services.analysis.search.matched_filter import CHANNELS, MatchedFilter
from services.analysis.search.signal import TOO_GAPPY, Signal
from services.analysis.search.wavelets import denoised
from services.analysis.search.whitening import noise_covariance, retention_for, whitened, without_gaps
from services.core.arrays import Floats, Integers
from services.core.errors import InvalidInput

_FEWEST_EPOCHS = 3  # for a second difference
_OUTLIER_DEVIATIONS = 3.5
_LEAST_LIMIT_SHARE = 1 / 3  # of the signal's limit for spikes, so that the corners of a strong signal are kept
_TOLERANCE = 0.02  # of a share, within which a window is as good as the snippet


@dataclass(frozen=True, eq=False)
class Waveform:
    """The course of a snippet's strongest axis without its noise, and the size of that in each channel."""

    channels: Integers  # those that are compared, by their place in the snippet
    matched_filter: MatchedFilter
    own_share: float  # what is left of the snippet itself

    @classmethod
    def of(cls, values: Floats, signal: Signal) -> "Waveform":
        """Take the values (T, D) on a regular grid in which this signal was found."""
        strongest = np.argsort(-np.abs(signal.pattern), kind="stable")
        strongest = strongest[signal.noise[strongest] > 0][:CHANNELS]
        noise = signal.noise[strongest]
        outlier_limits = _outlier_limits(values, signal, strongest)
        standardised = despiked(values[:, strongest], outlier_limits) / noise
        if (~np.isnan(standardised[:, 0])).sum() < _FEWEST_EPOCHS:
            raise InvalidInput(TOO_GAPPY)
        pattern = signal.pattern[strongest]
        weights = np.linalg.solve(noise_covariance(standardised), pattern)
        course_noise = 1 / np.sqrt(weights @ pattern)
        course = without_gaps(standardised) @ weights * course_noise

        retention = retention_for(len(values))
        has_free_trend = signal.ignores == "trend"
        matched_filter = MatchedFilter.of(
            whitened(denoised(course[:, None])[:, 0], retention, trend=has_free_trend),
            pattern * course_noise,
            noise,
            outlier_limits,
            retention,
            has_free_trend=has_free_trend,
        )
        return cls(strongest, matched_filter, float(matched_filter.shares_left(values, strongest)[0]))

    def distances(self, values: Floats) -> Floats:
        """Return for each window of values (T, D) how much more of it is left than of the snippet, from 0 to 1."""
        shares = self.matched_filter.shares_left(values, self.channels)
        # A waveform that explains little of its own snippet says little of other windows.
        return np.clip(shares - (self.own_share + _TOLERANCE), 0, 1) * max(1 - self.own_share, 0)


def _outlier_limits(values: Floats, signal: Signal, channels: Integers) -> Floats:
    """Return the departures from its neighbours at which an epoch of some channels is left out.

    Sums of squares suffer from outliers that are too small to change a state. So these limits are below the signal's,
    unless single epochs are its shape.
    """
    spike_limits = signal.spike_limits[channels]
    if signal.block == 1:
        return spike_limits
    slopes = np.nan_to_num(median_of(np.diff(values[:, channels], axis=0)))
    # An epoch at an end differs from its neighbours by the trend too.
    limits = _OUTLIER_DEVIATIONS * signal.noise[channels] + 3 * np.abs(slopes)
    return np.asarray(np.clip(limits, _LEAST_LIMIT_SHARE * spike_limits, spike_limits))
