"""The published fits: EM, DAEM and RDAEM from random starts (Granat et al. 2007)."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from services.analysis.hmm.em import Engine, Tries

Method = Literal["em", "daem", "rdaem"]

_COINCIDENT = 0.05  # in standard deviations of the whole series


@dataclass(frozen=True)
class Schedule:
    """How gamma, the inverse temperature, rises from `start` to 1: by adding or by multiplying with `rate`."""

    kind: Literal["step", "geometric"] = "geometric"
    start: float = 0.1
    rate: float = 1.1

    def gammas(self) -> list[float]:
        """Every gamma below 1."""
        gammas, gamma = [], self.start
        while gamma < 1 - 1e-9:
            gammas.append(gamma)
            gamma = gamma + self.rate if self.kind == "step" else gamma * self.rate
        return gammas


PAPER_SCHEDULES = {"geometric": Schedule("geometric", 0.1, 1.1), "step": Schedule("step", 0.0, 0.01)}


def random_starts(engine: Engine, states: int, generators: list[np.random.Generator]) -> Tries:
    """Random probabilities, means at random epochs, and the covariance of the whole series."""
    starts = []
    for generator in generators:
        chain = generator.uniform(0.05, 1, (states + 1, states))
        chain /= chain.sum(axis=1, keepdims=True)
        means = engine.values[generator.choice(engine.observed, states, replace=False)]
        covariances = np.tile(engine.covariance, (states, 1, 1))
        starts.append((chain[0], chain[1:], np.where(np.isnan(means), engine.mean, means), covariances))
    return Tries.unrun(*map(np.array, zip(*starts, strict=True)))


def anneal(
    engine: Engine,
    tries: Tries,
    generators: list[np.random.Generator],
    schedule: Schedule,
    omega: float,
    iterations: int,
    tolerance: float,
) -> Tries:
    """Take the tries through every temperature above the last, and leave them ready for gamma = 1."""
    for gamma in schedule.gammas():
        tries = engine.run(tries, iterations, tolerance, gamma=gamma, omega=omega)
        tries = _nudge_coincident_means(engine, tries, generators)
    return tries


def _nudge_coincident_means(engine: Engine, tries: Tries, generators: list[np.random.Generator]) -> Tries:
    """At high temperature the states collapse into one, and EM would never part them again."""
    spread = np.sqrt(np.diag(engine.covariance))
    distances = np.abs((tries.means[:, :, None] - tries.means[:, None]) / spread).max(axis=3)
    coincident = (distances < _COINCIDENT).sum(axis=2) > 1
    nudges = np.array([generator.standard_normal(tries.means.shape[1:]) for generator in generators])
    return replace(tries, means=tries.means + coincident[:, :, None] * nudges * spread * _COINCIDENT)
