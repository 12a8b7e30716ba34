"""The power spectrum of a trajectory's residuals, beside that of its noise model."""

from dataclasses import dataclass

import numpy as np

from services.analysis.modes.grid import Grid, interval_of
from services.analysis.motion.estimation import TrajectoryFit
from services.core.arrays import Floats, Integers
from services.core.frame import Frame
from services.core.times import YEAR


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One-sided power spectral densities, in the square of the data's unit for each cycle a year."""

    frequency: Floats  # (F,): cycles a year
    power: Floats  # (F, D)
    model: Floats  # (F, D); NaN at frequencies above those that the model was fitted to
    counts: Integers  # (F,): of the periodogram's values that each band is the mean of


def spectrum_of(series: Frame, fit: TrajectoryFit, bands_per_decade: int) -> Spectrum:
    """Return the periodogram of the residuals, averaged in bands. A gap counts as zeros, and the power is scaled up."""
    interval = interval_of(series)
    residuals = series.values - fit.at(series.time)
    residuals[fit.ignored] = np.nan
    values = Grid.of(series.time, interval).spread(residuals)
    counts = np.maximum((~np.isnan(values)).sum(axis=0), 1)
    values = np.nan_to_num(values - np.nansum(values, axis=0) / counts)
    power = 2 * np.square(np.abs(np.fft.rfft(values, axis=0)[1:])) / counts * interval / YEAR
    frequency = np.fft.rfftfreq(len(values), interval / YEAR)[1:].astype(float)

    cycles = frequency * fit.interval / YEAR  # for each of the model's intervals
    cycles[cycles > 0.5 + 1e-9] = np.nan
    model = np.column_stack([noise.chosen.model.power(cycles) for noise in fit.noises]) * fit.interval / YEAR

    bands = np.floor(bands_per_decade * np.log10(frequency))
    _, starts, sizes = np.unique(bands, return_index=True, return_counts=True)

    def averaged(table: Floats) -> Floats:
        return np.asarray((np.add.reduceat(table, starts).T / sizes).T)

    return Spectrum(averaged(frequency), averaged(power), averaged(model), sizes)
