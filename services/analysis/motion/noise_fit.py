"""Choosing the noise model of a channel by restricted maximum likelihood.

The restriction allows for the slow noise that the trajectory takes for its own. Models are tried on a lattice, by
walking downhill. Every model that was tried is kept, since a few years cannot tell flicker noise from a small random
walk, and the uncertainty of a rate must allow for both.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from services.analysis.motion.least_squares import inverse_of
from services.analysis.motion.noise import NoiseModel, NoiseSampling
from services.core.arrays import Floats

NoiseKind = Literal["flicker", "power-law", "random-walk"]
NoiseChoice = Literal["auto", "flicker", "power-law", "random-walk"]

_RATIOS = (0.0, *(0.25 * 1.5**power for power in range(-10, 18)))
_USUAL_RATIO = _RATIOS.index(0.25)
_STEEPER_INDICES = (-1.15, -1.3, -1.45, -1.6, -1.75, -1.9)
_FLATTER_INDICES = (-0.85, -0.7, -0.55, -0.4, -0.2)
# From a walk that is hidden under flicker noise for years, to one that hides all other noise.
_WALKS = tuple(2.5e-4 * 3.0**power for power in range(14))
_QUICK_WALKS = (0.0, *_WALKS[2:])
_HOPELESS = 7.0  # a misfit this far above the best leaves a model 3% of its weight
_PARAMETER_COST = 4.0  # the misfit that a second parameter must remove: the 5% level


@dataclass(frozen=True, eq=False)
class NoiseTrial:
    """A noise model, with the least-squares solution under it."""

    model: NoiseModel
    misfit: float  # -2 log of the restricted likelihood
    estimates: Floats  # (P,)
    covariance: Floats  # (P, P)


@dataclass(frozen=True, eq=False)
class NoiseFit:
    """The chosen noise model of one channel, and the solution."""

    kind: NoiseKind
    chosen: NoiseTrial
    flicker: NoiseModel  # the best model of white and flicker noise alone
    covariance: Floats  # of the estimates; it allows for the other models that the data admit


class NoiseFitter:
    """Tries noise models on one channel's values (T,) and their design matrix (T, P), whose second column is time."""

    def __init__(self, sampling: NoiseSampling, design: Floats, values: Floats, least_noise: float) -> None:
        self._sampling = sampling
        self._table = np.column_stack([design, values])
        self._freedom = max(sampling.count - design.shape[1], 1)
        self._least_noise = least_noise
        self._trials: dict[NoiseModel, NoiseTrial] = {}
        self._ratio = _USUAL_RATIO  # the place in _RATIOS of the last best, from which the next search starts

    def fit(self, choice: NoiseChoice) -> NoiseFit:
        flicker = self._flicker()
        if choice == "flicker":
            return NoiseFit(choice, flicker, flicker.model, flicker.covariance)
        families: dict[NoiseKind, list[NoiseTrial]] = {}
        if choice != "random-walk":
            families["power-law"] = [flicker, *self._power_laws(flicker, is_chosen=choice == "power-law")]
        if choice != "power-law":
            families["random-walk"] = [flicker, *self._random_walks(flicker)]

        kind = min(families, key=lambda name: best_of(families[name]).misfit)
        chosen = best_of(families[kind])
        if choice == "auto" and chosen.misfit > flicker.misfit - _PARAMETER_COST:
            kind = "flicker"
            chosen = flicker
        # Of the chosen family and the random walks, the one that leaves the rate less certain counts.
        admitted = [family for name, family in families.items() if name in (kind, "random-walk")]
        covariances = [_averaged_covariance(family, chosen) for family in admitted]
        return NoiseFit(kind, chosen, flicker.model, max(covariances, key=lambda covariance: covariance[1, 1]))

    def _flicker(self) -> NoiseTrial:
        return self._with_best_ratio(NoiseModel())

    def quick(self, start: NoiseModel) -> NoiseTrial:
        """Return the best of flicker noise with a random walk, from few trials near a model. It serves a search."""
        self._ratio = int(np.argmin(np.abs(np.array(_RATIOS) - start.ratio)))
        trials: dict[int, NoiseTrial] = {}

        def misfit_at(place: int) -> float:
            if place not in trials:
                trials[place] = self._with_best_ratio(NoiseModel(walk=_QUICK_WALKS[place]))
            return trials[place].misfit

        first = _QUICK_WALKS.index(start.walk)
        misfit_at(first)
        return trials[_downhill(misfit_at, first, len(_QUICK_WALKS))]

    def _random_walks(self, flicker: NoiseTrial) -> list[NoiseTrial]:
        """Return ever larger random walks on top of flicker noise, until they are hopeless."""
        return self._along(flicker, (NoiseModel(walk=walk) for walk in _WALKS), margin=_HOPELESS)

    def _power_laws(self, flicker: NoiseTrial, *, is_chosen: bool) -> list[NoiseTrial]:
        """Return the power laws on either side of flicker noise. Unless they win, only the best of them matters."""
        sides = [[NoiseModel(index=index) for index in indices] for indices in (_STEEPER_INDICES, _FLATTER_INDICES)]
        trials = [trial for side in sides for trial in self._along(flicker, side, margin=0.0)]
        if is_chosen or best_of(trials).misfit < flicker.misfit - _PARAMETER_COST:
            trials = [trial for side in sides for trial in self._along(flicker, side, margin=_HOPELESS)]
        return trials

    def _along(self, flicker: NoiseTrial, models: Iterable[NoiseModel], margin: float) -> list[NoiseTrial]:
        """Try some models in turn, until the misfit of one lies `margin` above the lowest."""
        self._ratio = _RATIOS.index(flicker.model.ratio)
        trials = []
        lowest = flicker.misfit
        for model in models:
            trial = self._with_best_ratio(model)
            trials.append(trial)
            lowest = min(lowest, trial.misfit)
            if trial.misfit > lowest + margin:
                break
        return trials

    def _with_best_ratio(self, model: NoiseModel) -> NoiseTrial:
        def misfit_at(place: int) -> float:
            return self._trial(replace(model, ratio=_RATIOS[place])).misfit

        self._ratio = _downhill(misfit_at, self._ratio, len(_RATIOS))
        return self._trial(replace(model, ratio=_RATIOS[self._ratio]))

    def _trial(self, model: NoiseModel) -> NoiseTrial:
        if model not in self._trials:
            self._trials[model] = self._solve(model)
        return self._trials[model]

    def _solve(self, model: NoiseModel) -> NoiseTrial:
        """Solve under a model whose white noise is one, and scale the model to what is left."""
        whitener = self._sampling.whitener(model)
        whitened = whitener.whiten(self._table)
        products = whitened.T @ whitened
        covariance = inverse_of(products[:-1, :-1])
        estimates = covariance @ products[:-1, -1]
        residuals = whitened @ np.append(-estimates, 1.0)
        variance = max(float(residuals @ residuals) / self._freedom, self._least_noise**2)
        misfit = self._freedom * math.log(variance) + whitener.log_determinant() - np.linalg.slogdet(covariance)[1]
        return NoiseTrial(replace(model, white=math.sqrt(variance)), float(misfit), estimates, covariance * variance)


def best_of(trials: Iterable[NoiseTrial]) -> NoiseTrial:
    return min(trials, key=lambda trial: trial.misfit)


def _downhill(misfit_at: Callable[[int], float], start: int, count: int) -> int:
    """Return the place, among `count`, at which a walk downhill from `start` ends."""
    best = start
    for direction in (-1, 1):
        while 0 <= best + direction < count and misfit_at(best + direction) < misfit_at(best):
            best += direction
        if best != start:
            break
    return best


def _averaged_covariance(trials: list[NoiseTrial], chosen: NoiseTrial) -> Floats:
    """Return the covariance about the chosen estimates, averaged over models by their likelihood."""
    misfits = np.array([trial.misfit for trial in trials])
    weights = np.exp((misfits.min() - misfits) / 2)
    covariance = np.zeros_like(chosen.covariance)
    for trial, weight in zip(trials, weights / weights.sum(), strict=True):
        shift = trial.estimates - chosen.estimates
        covariance += weight * (trial.covariance + np.outer(shift, shift))
    return covariance
