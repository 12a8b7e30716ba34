"""Made-up series of other sensors, with known changes or with none. The noise has a standard deviation of 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from services.analysis.changepoints.pieces import find_pieces
from services.core.arrays import Floats


class Planted(NamedTuple):
    """A series (T,) or (T, D), the kind of its change at each row, and how many rows off a finding may be."""

    values: Floats
    changes: dict[int, str]
    margin: int = 2


class Tally(NamedTuple):
    """What was found in a number of series."""

    planted: int
    found: int  # within the margin, and with the right kind
    others: int


def changes_in(values: Floats) -> dict[int, str]:
    """Return the kind of each change that is found in a series (T,) or (T, D), by its row."""
    pieces = find_pieces(values.reshape(len(values), -1))
    return {piece.start: piece.kind for piece in pieces if piece.kind}


def tally(make: Callable[[Generator], Planted], trials: int) -> Tally:
    """Make some series, and count the changes that are planted and found in them."""
    random = np.random.default_rng(0)
    planted = 0
    found = 0
    reported = 0
    for _ in range(trials):
        series = make(random)
        changes = changes_in(series.values)
        planted += len(series.changes)
        reported += len(changes)
        for row, kind in series.changes.items():
            found += any(changes.get(near) == kind for near in range(row - series.margin, row + series.margin + 1))
    return Tally(planted, found, reported - found)


def autoregressive(random: Generator, length: int, memory: float) -> Floats:
    """Return noise that keeps a share of its last value, and adds unit white noise to it."""
    return np.asarray(lfilter([1], [1, -memory], random.normal(size=length)))


def _with_spikes(random: Generator, length: int) -> Floats:
    values = random.normal(size=length)
    rows = random.choice(length, length // 50 + 1, replace=False)
    values[rows] += random.choice([-1, 1], len(rows)) * random.uniform(6, 60, len(rows))
    return values


def _ramp(length: int) -> Floats:
    return np.linspace(0, 1, length)


def _wave(length: int, period: float) -> Floats:
    return np.sin(2 * np.pi * np.arange(length) / period)


UNCHANGING: dict[str, Callable[[Generator, int], Floats]] = {
    "White noise": lambda random, length: random.normal(size=length),
    "Three channels that share their noise": lambda random, length: (
        random.normal(size=(length, 1)) + 0.3 * random.normal(size=(length, 3))
    ),
    "Spikes": _with_spikes,
    "Heavy tails (t with 3 degrees of freedom)": lambda random, length: random.standard_t(3, length),
    "Counts with a mean of 2": lambda random, length: random.poisson(2, length).astype(float),
    "Noise of a third of the rounding": lambda random, length: np.round(random.normal(0.2, 0.33, length)),
    "AR(1) with 0.5": lambda random, length: autoregressive(random, length, 0.5),
    "AR(1) with 0.9": lambda random, length: autoregressive(random, length, 0.9),
    "Random walk": lambda random, length: autoregressive(random, length, 1.0),
    "Random walk in white noise": lambda random, length: (
        0.3 * autoregressive(random, length, 1.0) + random.normal(size=length)
    ),
    "Steady trend": lambda random, length: 30 * _ramp(length) + random.normal(size=length),
    "Exponential growth": lambda random, length: 5 * np.exp(3 * _ramp(length)) + random.normal(size=length),
    "Sine wave of 12 rows": lambda random, length: 5 * _wave(length, 12) + random.normal(size=length),
    "Sine wave of five cycles": lambda random, length: 5 * _wave(length, length / 5.3) + random.normal(size=length),
}


def _step(noise: Floats, row: int, size: float, margin: int = 2) -> Planted:
    return Planted(noise + size * (np.arange(len(noise)) >= row), {row: "step"}, margin)


def _corner(random: Generator) -> Planted:
    return Planted(0.2 * np.maximum(np.arange(200) - 120, 0) + random.normal(size=200), {120: "rate"}, 5)


def _zigzag(random: Generator) -> Planted:
    line = np.interp(np.arange(400), [0, 90, 200, 290, 400], [0, 25, 5, 5, 40])
    return Planted(line + random.normal(size=400), {90: "rate", 200: "rate", 290: "rate"}, 5)


def _louder(noise: Floats) -> Planted:
    return Planted(noise * np.where(np.arange(300) < 170, 1, 3), {170: "noise"}, 10)


def _one_of_each(random: Generator) -> Planted:
    rows = np.arange(600)
    values = (
        5.0 * (rows >= 150) + 0.3 * np.maximum(rows - 450, 0) + random.normal(size=600) * np.where(rows < 300, 1, 3)
    )
    return Planted(values, {150: "step", 300: "noise", 450: "rate"}, 10)


def _in_one_channel_with_gaps(random: Generator) -> Planted:
    values = random.normal(size=(200, 3))
    values[80:, 1] += 4
    values[random.random(values.shape) < 0.2] = np.nan
    return Planted(values, {80: "step"}, 3)


def regimes(random: Generator, length: int = 2000) -> Planted:
    """Return a series that switches among three levels, 4 apart, every 10 to 30 rows."""
    dwells = random.integers(10, 31, length // 10)
    states = np.cumsum(random.integers(1, 3, len(dwells))) % 3
    starts = np.cumsum(dwells)
    values = 4.0 * np.repeat(states, dwells)[:length] + random.normal(size=length)
    return Planted(values, dict.fromkeys(starts[starts < length].tolist(), "step"))


def _square_wave(random: Generator) -> Planted:
    values = 5.0 * (np.arange(600) // 50 % 2) + random.normal(size=600)
    return Planted(values, dict.fromkeys(range(50, 600, 50), "step"))


CHANGING: dict[str, Callable[[Generator], Planted]] = {
    "Step of 6 in 15 rows": lambda random: _step(random.normal(size=15), 8, 6),
    "Step of 3 in 100 rows": lambda random: _step(random.normal(size=100), 40, 3),
    "Step of 1 in 500 rows": lambda random: _step(random.normal(size=500), 300, 1, 15),
    "Step of 4 among spikes": lambda random: _step(_with_spikes(random, 200), 120, 4),
    "Step of 5 on a steep trend": lambda random: _step(np.arange(200) + random.normal(size=200), 70, 5),
    "Step of 10 on exponential growth": lambda random: _step(UNCHANGING["Exponential growth"](random, 300), 130, 10),
    "Step of 4 on a sine wave": lambda random: _step(5 * _wave(300, 24) + random.normal(size=300), 130, 4),
    "Step of 5 in AR(1) with 0.6": lambda random: _step(autoregressive(random, 300, 0.6), 130, 5),
    "Step of 10 in a random walk": lambda random: _step(autoregressive(random, 300, 1.0), 130, 10),
    "Step in one of three channels, with gaps": _in_one_channel_with_gaps,
    "Counts from 3 to 10": lambda random: Planted(1.0 * random.poisson([3] * 90 + [10] * 110), {90: "step"}, 3),
    "Three levels, about 100 switches": regimes,
    "Square wave": _square_wave,
    "Corner": _corner,
    "Three corners": _zigzag,
    "Noise tripled": lambda random: _louder(random.normal(size=300)),
    "AR(1) with 0.6 tripled": lambda random: _louder(autoregressive(random, 300, 0.6)),
    "A step, more noise and a corner": _one_of_each,
}
