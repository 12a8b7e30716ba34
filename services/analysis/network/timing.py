"""Dating a motion: fitting steps and ramps to a profile that rises once."""

from typing import NamedTuple

import numpy as np

from services.core.arrays import Floats, Integers

LONGEST_STEP = 3  # epochs: a foreshock, a main shock, and positions caught between
AFTERSLIP_EPOCHS = 5  # the relaxation time of the logarithmic decay after a step


class Rise(NamedTuple):
    """The epochs between which a motion took place."""

    start: int  # the first that moved
    settled: int  # the first at the new level

    @property
    def duration(self) -> int:
        return self.settled - self.start

    @property
    def middle(self) -> float:
        return (self.start + self.settled) / 2

    def pause_to(self, other: "Rise") -> int:
        """Return the epochs from the end of the earlier of two rises to the start of the later; negative in overlap."""
        return max(self.start - other.settled, other.start - self.settled)

    def curve(self, epochs: Integers) -> Floats:
        """Return how far it has risen at some epochs, from 0 to 1."""
        return rising_curves(epochs - self.start, self.duration)


class _Shape(NamedTuple):
    """A way to rise."""

    duration: int  # epochs after the first
    afterslip: float = 0.0  # the share of the step that follows it in each e-fold of time


class _Fit(NamedTuple):
    """A shape at the start where it fits best."""

    gain: float  # by which it lowers the mean square of the profile
    start: int
    duration: int
    penalty: float  # in variances of the mean


_RAMP_DURATIONS = np.unique(np.geomspace(LONGEST_STEP + 1, 200, 28).astype(int)).tolist()
_SHAPES = [
    *(_Shape(duration) for duration in range(LONGEST_STEP + 1)),
    *(_Shape(duration) for duration in _RAMP_DURATIONS),
    _Shape(0, afterslip=0.15),
    _Shape(1, afterslip=0.15),
    _Shape(0, afterslip=0.4),
    _Shape(1, afterslip=0.4),
]


def rising_curves(since_start: Integers, duration: Integers | int, afterslip: float = 0.0) -> Floats:
    """Return how far a rise has come, at some numbers of epochs since its start."""
    curves: Floats = np.clip((since_start + 1) / (duration + 1), 0, 1)
    if afterslip:
        curves += afterslip * np.log1p(np.maximum(since_start, 0) / AFTERSLIP_EPOCHS)
    return curves


def step_curves(epochs: Integers, rough: Rise) -> Floats:
    """Return the curves (N, T) of the steps, with and without afterslip, that are within an epoch of a rise."""
    since_start = epochs - np.arange(rough.start - 1, rough.settled + 2)[:, None]
    shapes = [shape for shape in _SHAPES if shape.duration <= min(rough.duration + 1, LONGEST_STEP)]
    return np.concatenate([rising_curves(since_start, shape.duration, shape.afterslip) for shape in shapes])


def best_rise(
    epochs: Integers, profile: Floats, weights: Floats, *, earliest: int, latest: int, ramp_penalty: float
) -> Rise | None:
    """Return the rise that fits a profile best, of those that overlap the epochs from `earliest` to `latest`.

    The profile has a value and a weight at each of `epochs`. To be preferred to a step, a ramp has to lower the misfit
    by `ramp_penalty` variances.
    """
    weights = weights / weights.sum()
    centred = profile - profile @ weights
    fits = []
    for shape in _SHAPES:
        starts = epochs[2:]
        ends = starts + shape.duration
        starts = starts[(starts <= latest) & (ends >= earliest) & (ends < epochs[-1])]
        if len(starts):
            gains = _gains(shape, epochs - starts[:, None], centred, weights)
            penalty = _penalty(shape, ramp_penalty)
            fits.append(_Fit(float(gains.max()), int(starts[np.argmax(gains)]), shape.duration, penalty))
    if not fits:
        return None

    unexplained = weights @ np.square(centred) - max(fit.gain for fit in fits)
    variance = max(unexplained, 0) / len(epochs) + 1e-12
    best = max(fits, key=lambda fit: fit.gain - variance * fit.penalty)
    rise = Rise(best.start, best.start + best.duration)
    if best.duration > LONGEST_STEP:
        return rise
    return Rise(_date_of_step(epochs, profile, rise), rise.settled)


def _gains(shape: _Shape, since_start: Integers, centred: Floats, weights: Floats) -> Floats:
    """Return how much of the profile's mean square a shape explains, at each start of `since_start` (starts, T)."""
    curves = rising_curves(since_start, shape.duration, shape.afterslip)
    curves -= (curves @ weights)[:, None]
    covariances = np.maximum(curves @ (weights * centred), 0)
    gains: Floats = covariances**2 / (np.square(curves) @ weights + 1e-30)
    return gains


def _penalty(shape: _Shape, ramp_penalty: float) -> float:
    if shape.duration > LONGEST_STEP:
        return ramp_penalty
    penalty = 40 * shape.afterslip
    if shape.duration:
        penalty += 2.0
    return penalty


def _date_of_step(epochs: Integers, profile: Floats, rise: Rise) -> int:
    """Return the epoch of a step's largest part, or the epoch before it if that was caught well on the way."""
    inside = np.flatnonzero((epochs >= rise.start) & (epochs <= rise.settled))
    changes = np.diff(profile, prepend=np.nan)
    row = int(inside[np.argmax(changes[inside])])
    if row > inside[0] and changes[row - 1] > 0.5 * changes[row]:
        row -= 1
    return int(epochs[row])
