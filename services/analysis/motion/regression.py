"""A trajectory under given noise models: its residuals, and what a further term would gain."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from services.analysis.motion.kalman import KalmanWhitener
from services.analysis.motion.least_squares import inverse_of, term_columns
from services.analysis.motion.noise import NoiseModel
from services.analysis.motion.observations import Observations
from services.core.arrays import Floats
from services.core.terms import Term

_LEAST_OWN_ENERGY = 1e-6  # a step with less of its energy outside the fitted terms is one of them


class Weighting:
    """A station's observations with a noise model for each channel."""

    def __init__(self, observations: Observations, noises: Sequence[NoiseModel]) -> None:
        self.observations = observations
        self.noises = noises
        self.whiteners: list[KalmanWhitener] = [
            sampling.whitener(noise) for sampling, noise in zip(observations.samplings, noises, strict=True)
        ]

    @cached_property
    def step_energies(self) -> Floats:
        """The inverse of the variance (T, D) that a step at each epoch would have, were it the only term."""
        return np.column_stack([whitener.step_energies() for whitener in self.whiteners])

    def whitened(self, design: Floats) -> list[Floats]:
        """Return for each channel a design (T, P) with its values as a last column, whitened."""
        table = np.column_stack([design, np.empty(len(design))])
        tables = []
        for whitener, values in zip(self.whiteners, self.observations.values.T, strict=True):
            table[:, -1] = values
            tables.append(whitener.whiten(table))
        return tables


@dataclass(frozen=True, eq=False)
class StepScan:
    """The evidence for a further step at each epoch."""

    products: Floats  # (T, D): of the whitened step and the whitened residuals
    energies: Floats  # (T, D): of the part of the whitened step that the fitted terms cannot make; may be infinite

    def gains(self) -> Floats:
        """Return the chi-square (T,) that each step would remove."""
        return np.asarray((np.square(self.products) / self.energies).sum(axis=1))


class Regression:
    """The least-squares solution for some terms."""

    def __init__(self, weighting: Weighting, terms: Sequence[Term]) -> None:
        self.weighting = weighting
        self.observations = weighting.observations
        self.terms = list(terms)
        self.design = self.observations.design(terms)
        self._tables = weighting.whitened(self.design)
        self._covariances = []
        estimates = []
        for table in self._tables:
            products = table.T @ table
            covariance = inverse_of(products[:-1, :-1])
            self._covariances.append(covariance)
            estimates.append(covariance @ products[:-1, -1])
        self.estimates: Floats = np.column_stack(estimates)  # (P, D)

    @cached_property
    def residuals(self) -> Floats:
        """The values less the trajectory (T, D), and zero where a value is missing."""
        observations = self.observations
        return np.where(observations.is_present, observations.values - self.design @ self.estimates, 0.0)

    def size_of(self, term: Term) -> Floats:
        return np.asarray(self.estimates[self._column_of(term)])

    def sigma_of(self, term: Term) -> Floats:
        column = self._column_of(term)
        return np.sqrt(np.abs([covariance[column, column] for covariance in self._covariances]))

    def gain_of(self, term: Term) -> float:
        """Return the chi-square that a fitted term removes."""
        return float(np.square(self.size_of(term) / self.sigma_of(term)).sum())

    def gains_of(self, candidates: Sequence[Term]) -> Floats:
        """Return the chi-square that each of some further terms would remove."""
        columns = term_columns(candidates, self.observations.time)
        gains = np.zeros(len(candidates))
        for channel, whitener in enumerate(self.weighting.whiteners):
            whitened = whitener.whiten(columns)
            crossed = whitened.T @ self._tables[channel]
            products = crossed @ np.append(-self.estimates[:, channel], 1.0)
            whole = np.einsum("tc,tc->c", whitened, whitened)
            energies = whole - np.vecdot(crossed[:, :-1] @ self._covariances[channel], crossed[:, :-1])
            gains += np.square(products) / np.where(energies > _LEAST_OWN_ENERGY * whole, energies, np.inf)
        return gains

    def scan(self) -> StepScan:
        """Test for a further step at every epoch."""
        products = []
        explained = []
        for channel, crossed in enumerate(self._step_products):
            products.append(crossed @ np.append(-self.estimates[:, channel], 1.0))
            explained.append(np.vecdot(crossed[:, :-1] @ self._covariances[channel], crossed[:, :-1]))
        whole = self.weighting.step_energies
        energies = whole - np.column_stack(explained)
        return StepScan(np.column_stack(products), np.where(energies > _LEAST_OWN_ENERGY * whole, energies, np.inf))

    def scan_without(self, term: Term, scan: StepScan, rows: slice) -> StepScan:
        """Return some rows of this regression's `scan` as they would be if one term were not fitted."""
        column = self._column_of(term)
        variances = np.square(self.sigma_of(term))
        overlaps = np.column_stack(
            [
                crossed[rows, :-1] @ covariance[column]
                for crossed, covariance in zip(self._step_products, self._covariances, strict=True)
            ]
        )
        products = scan.products[rows] + overlaps * self.size_of(term) / variances
        energies = np.nan_to_num(scan.energies[rows], posinf=0.0) + np.square(overlaps) / variances
        is_own = energies > _LEAST_OWN_ENERGY * self.weighting.step_energies[rows]
        return StepScan(products, np.where(is_own, energies, np.inf))

    @cached_property
    def _step_products(self) -> list[Floats]:
        whiteners = self.weighting.whiteners
        return [whitener.step_products(table) for whitener, table in zip(whiteners, self._tables, strict=True)]

    def _column_of(self, term: Term) -> int:
        return self.observations.smooth_terms + self.terms.index(term)
