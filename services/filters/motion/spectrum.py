"""The filter `spectrum`: the power spectrum of each station's residuals, beside its noise model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import numpy as np

from schemas.base import Count
from services.analysis.motion.spectra import spectrum_of
from services.analysis.motion.trajectory import fit_trajectory, fittable
from services.core.arrays import Floats, Integers
from services.core.frame import Frame
from services.core.network import Channels, StationPlace
from services.filters.base.context import Context
from services.filters.base.contract import EXAMPLE_SERIES, Filter
from services.filters.base.outcome import Outcome
from services.filters.base.sources import SeriesSource
from services.filters.motion.neighbourhoods import Neighbourhood
from services.filters.motion.station_fits import StationNoise, TrajectoryFitSettings, noise_of

_Table = Sequence[Sequence[float | None]]


@dataclass(frozen=True, kw_only=True)
class SpectrumSettings(TrajectoryFitSettings):
    """The trajectory whose residuals are taken, and how finely their spectrum is given."""

    bands: Annotated[int, Count(1, 10_000), "The most frequency bands in each decade. Fewer are less noisy."] = 30


@dataclass(frozen=True)
class StationSpectrum(StationPlace):
    """One station's spectrum."""

    channels: Channels
    noise: StationNoise
    frequency: Annotated[Floats, "Cycles a year: the mean of each band."]
    power: Annotated[_Table, "The one-sided density in square metres for each cycle a year: a row for each band."]
    model: Annotated[_Table, "The same, of the noise model."]
    counts: Annotated[Integers, "The frequencies in each band. The power is uncertain by one over the root of this."]


@dataclass(frozen=True)
class SpectrumResult:
    """The spectra of all stations."""

    stations: Sequence[StationSpectrum]


def spectrum_of_station(
    settings: SpectrumSettings, frame: Frame, neighbourhood: Neighbourhood, given: Sequence[int]
) -> StationSpectrum:
    frame = fittable(frame)
    fit = fit_trajectory(frame, neighbourhood.evidence(frame, given), settings.options())
    spectrum = spectrum_of(frame, fit, settings.bands)
    station = neighbourhood.facts.station
    return StationSpectrum(
        station.code,
        station.longitude,
        station.latitude,
        channels=frame.channels,
        noise=noise_of(fit),
        frequency=np.ascontiguousarray(spectrum.frequency),
        power=spectrum.power.tolist(),
        model=spectrum.model.tolist(),
        counts=spectrum.counts,
    )


def run(series: SeriesSource, settings: SpectrumSettings, context: Context) -> Outcome[SpectrumResult]:
    context.check_fits(series)
    inputs = settings.station_inputs(series, context)
    spectra = context.each_station(partial(spectrum_of_station, settings), series, *inputs)
    return Outcome(result=SpectrumResult(spectra))


SPECTRUM = Filter(
    id="spectrum",
    title="Give noise spectra",
    description="The power spectrum of what a trajectory leaves, beside the noise model that was fitted to it.",
    example={"series": EXAMPLE_SERIES},
    settings=SpectrumSettings,
    run=run,
    result=SpectrumResult,
)
