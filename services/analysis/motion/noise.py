"""The noise of a position series: white noise, power-law noise such as flicker, and a random walk.

Power-law noise is a sum of Gauss-Markov processes whose time constants rise geometrically. With equal variances they
make flicker noise. Times are in sampling intervals, and variances are relative to that of the white noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from services.analysis.motion.kalman import PROCESSES, KalmanWhitener
from services.core.arrays import Floats

FLICKER_INDEX = -1.0
RANDOM_WALK_INDEX = -2.0

_TIME_CONSTANT_FACTOR = 5.0  # from one to the next
# The longest is 64 years of daily epochs. The filter's last process is the random walk.
TIME_CONSTANTS = 1.5 * _TIME_CONSTANT_FACTOR ** np.arange(PROCESSES - 1)
_PIVOT = 20.0  # the time constant at which a model's `ratio` holds, whatever its index


@dataclass(frozen=True)
class NoiseModel:
    """The spectrum of one channel's noise."""

    ratio: float = 0.25  # the variance of a Gauss-Markov process
    index: float = FLICKER_INDEX  # the power goes as the frequency to this power
    walk: float = 0.0  # the variance that a random walk gains in one interval
    white: float = 1.0  # the standard deviation of the white noise at a typical epoch, in the unit of the data

    def variances(self) -> Floats:
        """Return the variance of each Gauss-Markov process."""
        return np.asarray(self.ratio * (TIME_CONSTANTS / _PIVOT) ** (FLICKER_INDEX - self.index))

    def per_decade(self) -> float:
        """Return the standard deviation of flicker noise in each decade of frequency."""
        return self.white * math.sqrt(self.ratio / math.log10(_TIME_CONSTANT_FACTOR))

    def power_law_amplitude(self, interval_years: float) -> float:
        """Return the amplitude as geodesists give it, in the data's unit times years to the `index` / 4."""
        # This is the integral of the processes' spectra over their time constants.
        level = self.ratio * _PIVOT ** (self.index - FLICKER_INDEX) * math.pi / math.log(_TIME_CONSTANT_FACTOR)
        variance = level / math.sin(-math.pi * self.index / 2)
        return float(self.white * math.sqrt(variance) * interval_years ** (self.index / 4))

    def walk_amplitude(self, interval_years: float) -> float:
        """Return the standard deviation that the random walk reaches in a year."""
        return self.white * math.sqrt(self.walk / interval_years)

    def power(self, frequencies: Floats) -> Floats:
        """Return the one-sided spectrum at some cycles per interval."""
        memories = np.exp(-1 / TIME_CONSTANTS)
        cosines = np.cos(2 * np.pi * frequencies)
        of_processes = (1 - memories**2) / (1 - 2 * np.outer(cosines, memories) + memories**2)
        of_walk = self.walk / np.square(2 * np.sin(np.pi * frequencies))
        return np.asarray(2 * self.white**2 * (1 + of_processes @ self.variances() + of_walk))


class NoiseSampling:
    """One channel's epochs, each with the level of its noise. It gives the whitener of any model."""

    def __init__(self, epochs: Floats, white: Floats, coloured: Floats) -> None:
        """Take each epoch's time in intervals, and the factors (T,) on the variances of its two kinds of noise."""
        self._white = white
        elapsed = np.diff(epochs, prepend=epochs[0])
        memories = np.exp(-elapsed[:, None] / TIME_CONSTANTS)
        memories[0] = 0.0
        self._memories = np.column_stack([memories, np.ones(len(epochs))])
        self._unit_shocks = np.column_stack([1 - memories**2, elapsed]) * coloured[:, None]
        self.count = int(np.isfinite(white).sum())

    def whitener(self, model: NoiseModel) -> KalmanWhitener:
        variances = np.append(model.variances(), model.walk) * model.white**2
        return KalmanWhitener(self._memories, self._unit_shocks * variances, self._white * model.white**2)
