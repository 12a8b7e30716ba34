"""Choosing, among candidate terms, those that remove more chi-square than they cost."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from services.analysis.motion.regression import Weighting
from services.core.arrays import Flags, Floats
from services.core.terms import Decay, Step, Term

_MOST_DECAYS = 3  # after one step; only a great earthquake takes more than a fast one and a slow one
_LEAST_RELAXATION_RATIO = 6.0  # between any two of those
_LEAST_OWN_ENERGY = 1e-7  # of a candidate, outside what the fitted terms can make
_NEAR_INTERVALS = 45  # terms this close together are chosen again as a group
_EPOCHS_PER_TERM = 3


class _SweptEquations:
    """The normal equations of all candidates, in which any one can be fitted or dropped by a sweep.

    The last column is the data. A channel that cannot tell a term from the others leaves it out.
    """

    def __init__(self, products: Floats) -> None:
        self.products = products  # (D, columns, columns)
        self.is_swept: Flags = np.zeros(products.shape[:2], bool)
        self._least_energies = _LEAST_OWN_ENERGY * np.diagonal(products, axis1=1, axis2=2)

    def chi_square(self) -> float:
        return float(self.products[:, -1, -1].sum())

    def gains(self) -> Floats:
        """Return the chi-square that each column would remove or, if it is fitted, that it does remove."""
        energies = np.diagonal(self.products, axis1=1, axis2=2)
        is_usable = self.is_swept | (energies > self._least_energies)
        squares = np.square(self.products[:, -1])
        return np.asarray((squares / np.where(is_usable, np.abs(energies), np.inf)).sum(axis=0))

    def fit(self, column: int) -> None:
        for channel, matrix in enumerate(self.products):
            if matrix[column, column] > self._least_energies[channel, column]:
                self._sweep(channel, column)

    def drop(self, column: int) -> None:
        for channel in np.flatnonzero(self.is_swept[:, column]).tolist():
            self._sweep(channel, column)

    def _sweep(self, channel: int, column: int) -> None:
        matrix = self.products[channel]
        pivot = matrix[column, column]
        line = matrix[column].copy()
        matrix -= np.outer(line, line / pivot)
        matrix[column] = line / abs(pivot)
        matrix[:, column] = matrix[column]
        matrix[column, column] = -1 / pivot
        self.is_swept[channel, column] = not self.is_swept[channel, column]


class TermSelector:
    """A stepwise search for the terms with the least sum of chi-square and costs."""

    def __init__(self, weighting: Weighting, costs: Mapping[Term, float]) -> None:
        """Take the candidates, each with the chi-square that it costs. One that must be fitted costs minus infinity."""
        observations = weighting.observations
        self._terms = list(costs)
        self._costs = np.array(list(costs.values()))
        self._first = observations.smooth_terms  # the column of the first candidate
        self._most_terms = (len(observations.time) - self._first) // _EPOCHS_PER_TERM
        self._chosen: list[int] = []

        tables = weighting.whitened(observations.design(self._terms))
        self._equations = _SweptEquations(np.array([table.T @ table for table in tables]))
        for column in range(self._first):
            self._equations.fit(column)

        self._starts = np.array([term.time for term in self._terms], np.int64)
        self._ends = np.array([term.end for term in self._terms], np.int64)
        self._reach = _NEAR_INTERVALS * observations.interval
        self._first_time = int(observations.time[0])
        self._is_step = np.array([isinstance(term, Step) for term in self._terms], bool)
        self._relaxations = np.array([term.relaxation if isinstance(term, Decay) else 0 for term in self._terms])

    def select(self, start: Sequence[Term]) -> list[Term]:
        """Return the best terms in order of time. The search begins with some of the candidates fitted."""
        for index, term in enumerate(self._terms):
            if term in start or self._costs[index] == -np.inf:
                self._add(index)
        self._settle()
        for index in list(self._chosen):
            if index in self._chosen:
                self._choose_again([index])
        for group in self._groups():
            self._choose_again([index for index in group if index in self._chosen])
        self._try_joining_pairs()
        self._try_two_decays()
        order = sorted(self._chosen, key=lambda index: (self._starts[index], self._relaxations[index]))
        return [self._terms[index] for index in order]

    def _add(self, index: int) -> None:
        self._equations.fit(self._first + index)
        self._chosen.append(index)

    def _remove(self, index: int) -> None:
        self._equations.drop(self._first + index)
        self._chosen.remove(index)

    def _margins(self) -> Floats:
        return np.asarray(self._equations.gains()[self._first : -1] - self._costs)

    def _total(self) -> float:
        return self._equations.chi_square() + float(np.maximum(self._costs[self._chosen], 0).sum())

    def _settle(self) -> None:
        """Drop what does not pay, and add what does, until nothing changes."""
        for _ in range(3 * len(self._terms)):
            margins = self._margins()
            losses = np.where(self._may_leave(), margins, 0.0)
            profits = np.where(self._may_join(), margins, 0.0)
            if losses.min() < 0:
                self._remove(int(np.argmin(losses)))
            elif profits.max() > 0:
                self._add(int(np.argmax(profits)))
            else:
                break

    def _try_joining_pairs(self) -> None:
        """Replace each two terms in a row by a candidate that begins with the one and ends with the other."""
        in_order = sorted(self._chosen, key=lambda index: self._starts[index])
        for first, second in pairwise(in_order):
            spans_both = (self._starts == self._starts[first]) & (self._ends == self._ends[second])
            spans_both &= self._ends > self._starts
            spans_both[self._chosen] = False
            if spans_both.any() and first in self._chosen and second in self._chosen:
                self._choose_again([first, second], first=int(np.argmax(spans_both)))

    def _try_two_decays(self) -> None:
        """Replace each lone decay by a slower one and a faster one, which no single exchange would find."""
        decays = [index for index in self._chosen if self._relaxations[index]]
        for index in decays:
            is_sibling = (self._starts == self._starts[index]) & (self._relaxations > 0)
            if index in self._chosen and is_sibling[self._chosen].sum() == 1:
                slowest = int(np.argmax(np.where(is_sibling, self._relaxations, 0)))
                self._choose_again([index], first=slowest)

    def _choose_again(self, group: list[int], first: int | None = None) -> None:
        """Take some terms out, with their decays, and keep what the search puts in their place if that is better."""
        group = [index for index in group if self._costs[index] > -np.inf]
        if not group:
            return
        step_times = [self._starts[index] for index in group if self._is_step[index]]
        decays = [index for index in self._chosen if self._relaxations[index] and self._starts[index] in step_times]
        total = self._total()
        before = (list(self._chosen), self._equations.products.copy(), self._equations.is_swept.copy())
        for index in dict.fromkeys(group + decays):
            self._remove(index)
        if first is not None:
            self._add(first)
        self._settle()
        if self._total() >= total - 1e-6:
            self._chosen, self._equations.products, self._equations.is_swept = before

    def _groups(self) -> list[list[int]]:
        """Return the runs of two or more chosen terms that follow each other closely."""
        groups: list[list[int]] = []
        last_end = None
        for index in sorted(self._chosen, key=lambda index: self._starts[index]):
            if last_end is None or self._starts[index] > last_end + self._reach:
                groups.append([])
                last_end = self._ends[index]
            groups[-1].append(index)
            last_end = max(last_end, self._ends[index])
        return [group for group in groups if len(group) > 1]

    def _may_leave(self) -> Flags:
        """Mark the chosen terms, but for the steps that still have a decay."""
        may_leave = np.zeros(len(self._terms), bool)
        may_leave[self._chosen] = True
        for index in self._chosen:
            if self._relaxations[index]:
                may_leave &= ~(self._is_step & (self._starts == self._starts[index]))
        return may_leave

    def _may_join(self) -> Flags:
        """Mark the candidates that can be added. A decay needs its step, and must differ from that step's other one."""
        if len(self._chosen) >= self._most_terms:
            return np.zeros(len(self._terms), bool)
        is_decay = self._relaxations > 0
        may_join = ~is_decay | (self._starts <= self._first_time)
        decays = [index for index in self._chosen if is_decay[index]]
        if is_decay.any():
            for index in self._chosen:
                if self._is_step[index]:
                    may_join |= self._starts == self._starts[index]
        decay_times = self._starts[decays].tolist()
        for index in decays:
            ratios = self._relaxations / self._relaxations[index]
            is_alike = (ratios < _LEAST_RELAXATION_RATIO) & (ratios > 1 / _LEAST_RELAXATION_RATIO)
            is_full = decay_times.count(self._starts[index]) >= _MOST_DECAYS
            may_join &= ~(is_decay & (self._starts == self._starts[index]) & (is_alike | is_full))
        may_join[self._chosen] = False
        return np.asarray(may_join)
