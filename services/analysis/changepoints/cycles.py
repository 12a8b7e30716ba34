"""The periodic part of a channel, as a sum of sine waves whose periods are found in the data."""

import math

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.ndimage import maximum_filter1d
from scipy.optimize import minimize_scalar

from services.analysis.robust.medians import running_median
from services.core.arrays import Floats, Integers

_FEWEST_ROWS = 24
_FEWEST_CYCLES = 2.8
_MOST_WAVES = 8
_OVERSAMPLING = 4
_BACKGROUND_BINS = 41  # the frequencies around a peak that say how much power is usual there
_PEAK_REACH = 2  # a peak is the highest within so many frequencies on each side
_BACKGROUND_FREEDOM = 15  # their median is as sure as the mean of so many
_PEAK_MARGIN = 3.5  # the highest of N peaks of noise has about log(N) times the usual power
_TAPERED_SHARE = 0.5
_CLIP_SIGMAS = 4.0
_STEADY_TERMS = 2
_GROWING_TERMS = 4
_PHASE_BINS = 24
_SHORTEST_SWITCHING_PERIOD = 15.5
_MOST_SWITCHES = 4  # in a period
_SWITCHING_SHARE = 0.7  # of the squared changes from phase to phase


def periodic_part(column: Floats, least_variance: float) -> Floats:
    """Return the periodic part (T,) of a channel, which is zero if it has none.

    The work is done on the differences between rows, where a trend is a constant and a step is a single value.
    """
    cycle = np.zeros(len(column))
    present = np.flatnonzero(~np.isnan(column))
    if len(present) < _FEWEST_ROWS:
        return cycle
    rows = np.arange(present[0], present[-1] + 1)
    for wave in range(_MOST_WAVES):
        # Gaps are bridged afresh, so that the waves found so far run through them.
        differences = np.diff(np.interp(rows, present, (column - cycle)[present]))
        differences -= differences.mean()
        frequency = _strongest_frequency(differences, least_variance)
        if frequency is None or (wave == 0 and _is_switching(differences, frequency)):
            break
        cycle += _fitted_wave(column - cycle, frequency)
    return cycle


def _taper(length: int) -> Floats:
    """Return a Tukey window. Importing scipy's would load all of scipy.stats into every process."""
    place = np.linspace(0, 1, length)
    rise = np.minimum(2 * np.minimum(place, 1 - place) / _TAPERED_SHARE, 1)
    return np.asarray(np.square(np.sin(np.pi / 2 * rise)))


def _strongest_frequency(differences: Floats, least_variance: float) -> float | None:
    """Return the frequency, in cycles a row, of the largest wave that stands out from the spectrum around it."""
    length = len(differences)
    taper = _taper(length)
    size = 2 * next_fast_len(length // 2 + 1, real=True) * _OVERSAMPLING
    frequencies = np.arange(1, size // 2 + 1) / size
    power = np.abs(rfft(differences * taper, size)[1:]) ** 2
    # Differencing multiplies the power by this gain.
    gain = 4 * np.sin(np.pi * frequencies) ** 2

    # The background is judged as white noise and as a random walk, so that a peak must stand out from both.
    background = np.maximum(_background(power), _background(power / gain) * gain)
    background = np.maximum(background, least_variance * gain * np.sum(taper**2))
    least_ratio = _BACKGROUND_FREEDOM * np.expm1((np.log(length) + _PEAK_MARGIN) / _BACKGROUND_FREEDOM)
    is_peak = power > least_ratio * background
    # A bend of the trend leaks into the low frequencies, but its power only falls with the frequency.
    is_peak &= power == maximum_filter1d(power, 2 * _PEAK_REACH * _OVERSAMPLING + 1)
    is_peak &= frequencies * length >= _FEWEST_CYCLES
    if not is_peak.any():
        return None
    return float(frequencies[np.argmax(is_peak * power / gain)])


def _background(power: Floats) -> Floats:
    """Return the mean power that noise has around each frequency of an oversampled spectrum."""
    independent = power[_OVERSAMPLING - 1 :: _OVERSAMPLING]
    medians = running_median(independent, min(_BACKGROUND_BINS, len(independent)))
    return np.repeat(medians / math.log(2), _OVERSAMPLING)


def _is_switching(differences: Floats, frequency: float) -> bool:
    """Tell whether a cycle is made of a few steps, as a square wave is. Those are changes, however regular."""
    if 1 / frequency < _SHORTEST_SWITCHING_PERIOD:
        return False
    bins = min(_PHASE_BINS, round(1 / frequency))
    phases = np.round(np.arange(len(differences)) * frequency * bins).astype(int) % bins
    means = np.bincount(phases, differences, bins) / np.maximum(np.bincount(phases, minlength=bins), 1)
    squares = np.sort(means**2)
    return bool(squares[-_MOST_SWITCHES:].sum() > _SWITCHING_SHARE * squares.sum())


def _fitted_wave(column: Floats, frequency: float) -> Floats:
    """Return the wave (T,), of about some frequency, that fits the differences of a channel best."""
    present = np.flatnonzero(~np.isnan(column))
    weights = np.sqrt(_taper(len(present) + 1)[1:-1])
    differences = np.diff(column[present]) * weights
    span = present[-1] - present[0]

    def fit(extra_cycles: float, terms: int) -> tuple[Floats, Floats]:
        waves = _waves(present, frequency + extra_cycles / span, len(column))[:terms]
        design = np.diff(np.vstack([waves, present])) * weights
        amplitudes = np.linalg.lstsq(design @ design.T, design @ differences, rcond=1e-9)[0]
        return amplitudes[:-1], differences - amplitudes @ design

    # A large step would pull the wave, so it is clipped.
    _, residuals = fit(0.0, _GROWING_TERMS)
    limit = _CLIP_SIGMAS * residuals.std()
    differences -= residuals - np.clip(residuals, -limit, limit)

    def misfit(extra_cycles: float) -> float:
        _, residuals = fit(extra_cycles, _STEADY_TERMS)
        return float(residuals @ residuals)

    extra_cycles = minimize_scalar(misfit, bounds=(-1 / _OVERSAMPLING, 1 / _OVERSAMPLING)).x
    _, residuals = fit(extra_cycles, _GROWING_TERMS)
    # This is the Bayesian information criterion, for two more parameters.
    grows = misfit(extra_cycles) > residuals @ residuals * len(present) ** (2 / len(present))
    terms = _GROWING_TERMS if grows else _STEADY_TERMS
    amplitudes, _ = fit(extra_cycles, terms)
    return amplitudes @ _waves(np.arange(len(column)), frequency + extra_cycles / span, len(column))[:terms]


def _waves(rows: Integers, frequency: float, length: int) -> Floats:
    """Return a cosine and a sine at some rows, and then both with an amplitude that grows along the series."""
    angles = 2 * np.pi * frequency * rows
    steady = np.stack([np.cos(angles), np.sin(angles)])
    return np.vstack([steady, steady * (rows / length - 0.5)])
