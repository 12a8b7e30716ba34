"""A station's hidden Markov model, with all that is needed to apply it to new epochs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from services.core.arrays import Floats, Integers
from services.core.errors import InvalidInput
from services.core.history import History
from services.core.terms import FittedTerm
from services.core.times import YEAR


@dataclass(frozen=True, eq=False)
class Hmm:
    """A hidden Markov model with N Gaussian states in D channels."""

    initial: Floats  # (N,)
    transitions: Floats  # (N, N): from row to column
    means: Floats  # (N, D)
    covariances: Floats  # (N, D, D)

    @property
    def states(self) -> int:
        return len(self.initial)

    def check(self) -> None:
        """Refuse parameters from outside that are no HMM."""
        states = self.states
        channels = self.means.shape[-1]
        shapes = {
            "transitions": (states, states),
            "means": (states, channels),
            "covariances": (states, channels, channels),
        }
        for name, shape in shapes.items():
            found = getattr(self, name).shape
            if found != shape:
                raise InvalidInput(f"{name} must have the shape {list(shape)} for {states} states, not {list(found)}")
        for name, rows in (("initial", self.initial[None]), ("each row of transitions", self.transitions)):
            if (rows < 0).any() or (np.abs(rows.sum(axis=1) - 1) > 1e-4).any():
                raise InvalidInput(f"{name} must be probabilities that sum to 1")
        for state, covariance in enumerate(self.covariances):
            try:
                scale = np.linalg.norm(np.linalg.cholesky(covariance), axis=1)
            except np.linalg.LinAlgError:
                raise InvalidInput(f"covariances: that of state {state} is not positive definite") from None
            if (np.abs(covariance - covariance.T) > 1e-6 * np.outer(scale, scale)).any():
                raise InvalidInput(f"covariances: that of state {state} is not symmetric")

    def reordered(self, order: Integers) -> Self:
        """Return the same model with its states in another order."""
        transitions = self.transitions[np.ix_(order, order)]
        return type(self)(self.initial[order], transitions, self.means[order], self.covariances[order])

    def transformed(self, matrix: Floats, shift: Floats | float = 0.0) -> Self:
        """Return the same model for data `matrix @ x + shift`."""
        covariances = matrix @ self.covariances @ matrix.T
        symmetric = (covariances + covariances.transpose(0, 2, 1)) / 2
        return replace(self, means=self.means @ matrix.T + shift, covariances=symmetric)


@dataclass(frozen=True, eq=False)
class Trend:
    """The steady and the seasonal motion of a series."""

    reference_time: int
    offset: Floats  # (D,): the value at the reference time, less the seasons
    rate: Floats  # (D,): per year
    rate_sigma: Floats  # (D,)
    seasons: Floats  # (2 H, D): cosine and sine amplitudes of H harmonics of the year, in phase with the reference

    def at(self, time: Integers) -> Floats:
        years = (time - self.reference_time) / YEAR
        return self.offset + np.outer(years, self.rate) + harmonics(years, len(self.seasons) // 2) @ self.seasons


def harmonics(years: Floats, count: int) -> Floats:
    """Return cos and sin of the annual cycle, then of the semi-annual one, and so on, (T, 2 count)."""
    angles = 2 * np.pi * np.outer(years, np.arange(1, count + 1))
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(years), 2 * count)


@dataclass(frozen=True)
class SpikeRule:
    """An epoch is a spike when it lies `threshold` noise deviations from the median of `window` epochs."""

    window: int = 7
    threshold: float = 5.0


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """What is done to a series before a model sees it, in training and ever after."""

    trend: Trend
    spikes: SpikeRule
    noise: Floats  # (D,): the scatter from epoch to epoch, which the spike rule refers to
    fitted_until: int  # after this the trend is an extrapolation
    valid_until: int  # after this the trend's error may exceed the noise
    bends: tuple[FittedTerm, ...] = ()  # the decays and the changes of rate, which are subtracted with the trend

    def bends_at(self, time: Integers) -> Floats:
        """Return the sum (T, D) of the bends."""
        motion = np.zeros((len(time), len(self.noise)))
        for bend in self.bends:
            motion += bend.at(time)
        return motion


@dataclass(frozen=True, eq=False)
class Training:
    """How a model came about."""

    epochs: int | None = None
    log_likelihood: float | None = None
    stop_reason: str = "imported"
    iterations: int | None = None
    unused_states: tuple[int, ...] = ()
    minimum: Floats | None = None  # (D,): the range that was scaled to 0..1 for the fit
    maximum: Floats | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Model:
    """An HMM with all that is needed to apply it to a station's data."""

    hmm: Hmm
    id: str | None = None
    network: str | None = None
    station: str | None = None
    channels: tuple[str, ...] | None = None  # None: those of the data, in their order
    span: tuple[int, int] | None = None
    interval: int | None = None
    preprocessing: Preprocessing | None = None
    history: History | None = None  # of a model whose states were read from the changes of its series
    training: Training = field(default_factory=Training)
    derived_by: tuple[str, ...] = ()  # the filters between the stored series and the training data
    derived_with: Mapping[str, Any] = field(default_factory=dict)  # their settings, as far as they are known
    active: bool = False
    created: int | None = None
