"""Three tests for motion at several stations. Each says how often a year noise alone would look as convincing.

The rates are upper bounds: every place, size, duration and epoch that is tried counts as an independent chance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter1d

from services.analysis.compiled import kernel
from services.analysis.network.contrasts import MOST_FREEDOM, PRIOR_SAMPLES, Contrasts, Jump, Stretch, freedom_of, robust_scatter
from services.analysis.network.jumps import CHANCE
from services.analysis.network.neighbours import LINKS, Neighbours
from services.analysis.network.significance import log_chance, log_choices, log_gamma_tail
from services.domain import Flags, Floats, Integers

_GROUP_SIZES = (3, 5, 8, 13, 21, 34, 55)
_TESTS = 3
_YEARS_BETWEEN_JUMPS = 3.0  # at one station, until its network shows more


@dataclass(frozen=True, eq=False)
class Candidate:
    start: int
    stretch: Stretch
    stations: Integers  # none, if the network moved as one
    log_rate: float  # of false alarms a year
    exact: bool = False  # `start` is the very epoch


@dataclass(frozen=True)
class Budget:
    false_alarms: float  # a year
    epochs_a_year: float
    stretches: int

    def log_trials(self, stretch: Stretch, places: int) -> float:
        return float(np.log(_TESTS * self.stretches * places * self.epochs_a_year / stretch.stride))

    def passes(self, log_rate: float) -> bool:
        return bool(log_rate < np.log(self.false_alarms))


def _peaks(log_rates: Floats, stretch: Stretch, budget: Budget) -> list[int]:
    width = 2 * int(stretch.reach / stretch.stride) + 1
    lowest = (log_rates < np.log(budget.false_alarms)) & (log_rates == minimum_filter1d(log_rates, width))
    return [int(index) for index in np.flatnonzero(lowest)]


def whole_network(contrasts: Contrasts, budget: Budget) -> Iterator[Candidate]:
    """The common mode itself moves."""
    stretch = contrasts.stretch
    log_rates = log_chance(contrasts.scores[-1], contrasts.freedom[-1]) + budget.log_trials(stretch, 1)
    for peak in _peaks(log_rates, stretch, budget):
        yield Candidate(peak * stretch.stride, stretch, np.empty(0, np.int64), float(log_rates[peak]))


class Agreement:
    """A station and its nearest move the same way, though perhaps none of them enough to tell. Give it the durations
    in rising order: what it learns of each group's noise at one is its guess at the next."""

    def __init__(self, neighbours: Neighbours, channels: int, budget: Budget) -> None:
        self._nearest, self._budget = neighbours.nearest, budget
        placed = len(self._nearest)
        self._sizes = np.array([size for size in _GROUP_SIZES if size <= placed / 2], np.int64)
        self._variances = np.ones((placed, len(self._sizes), channels))

    def scan(self, contrasts: Contrasts) -> Iterator[Candidate]:
        if not len(self._sizes):
            return
        stretch, scores = contrasts.stretch, np.ascontiguousarray(contrasts.scores.transpose(2, 1, 0))
        channels, epochs, _ = scores.shape
        trials = self._budget.log_trials(stretch, self._variances[..., 0].size)
        sums = np.empty((epochs, len(self._sizes), channels))
        for nearest, variances in zip(self._nearest, self._variances, strict=True):
            _trimmed_sums(scores, nearest, self._sizes, sums)
            samples = (~np.isnan(sums)).sum(axis=0) * stretch.stride / stretch.reach
            own = np.nan_to_num(robust_scatter(sums.reshape(epochs, -1), stretch)).reshape(variances.shape)
            variances[:] = np.maximum((samples * own**2 + PRIOR_SAMPLES * variances) / (samples + PRIOR_SAMPLES), 1)
            standard, log_rates = sums / np.sqrt(variances), np.full(sums.shape[:2], np.inf)
            freedom = freedom_of(samples.max(axis=1))
            rows, groups = np.nonzero(np.nansum(np.square(standard), axis=2) > 9)
            # A short series says little of what neighbours' noise shares, but it cannot be much over half.
            at_worst = sums[rows, groups] / np.sqrt(np.maximum(variances, (self._sizes[:, None] + 1) / 2))[groups]
            chances = log_chance(standard[rows, groups], freedom[groups, None]), log_chance(at_worst, MOST_FREEDOM)
            log_rates[rows, groups] = np.minimum(*chances) + trials
            for peak in _peaks(log_rates.min(axis=1), stretch, self._budget):
                group = int(np.argmin(log_rates[peak]))
                reporting = nearest[~np.isnan(scores[:, peak, nearest]).all(axis=0)]
                members = reporting[: self._sizes[group]]
                yield Candidate(peak * stretch.stride, stretch, members, float(log_rates[peak, group]))


@kernel
def _trimmed_sums(scores: Floats, nearest: Integers, sizes: Integers, sums: Floats) -> None:
    """Of scores (D, T, S) at the nearest stations that report, with the highest and the lowest pulled in to the next,
    so that no one station decides. Scaled to a variance of about one for independent stations."""
    for channel in range(scores.shape[0]):
        for epoch in range(scores.shape[1]):
            sums[epoch, :, channel] = np.nan
            total, count, group = 0.0, 0, 0
            highest = second_highest = -np.inf
            lowest = second_lowest = np.inf
            for rank in range(len(nearest)):
                score = scores[channel, epoch, nearest[rank]]
                if score != score:
                    continue
                total, count = total + score, count + 1
                highest, second_highest = max(highest, score), max(second_highest, min(highest, score))
                lowest, second_lowest = min(lowest, score), min(second_lowest, max(lowest, score))
                if count == sizes[group]:
                    trimmed = total - highest - lowest + second_highest + second_lowest
                    sums[epoch, group, channel] = trimmed / np.sqrt(count + (1.0 if count == 3 else 0.6))
                    group += 1
                    if group == len(sizes):
                        break


def coinciding_jumps(jumps: Sequence[Jump], contrasts: Contrasts, neighbours: Neighbours, budget: Budget) -> Iterator[Candidate]:
    """Stations step together, in whatever directions."""
    reporting = ~np.isnan(contrasts.scores[:-1]).all(axis=2)
    jumps = [jump for jump in jumps if jump.station < len(reporting)]
    previous, epochs = (np.array([getattr(jump, name) for jump in jumps], np.int64) for name in ("previous", "epoch"))
    usual = 1 / (_YEARS_BETWEEN_JUMPS * budget.epochs_a_year)
    for epoch in np.unique(epochs).tolist():
        chances = np.zeros(len(reporting))
        for index in np.flatnonzero((previous <= epoch) & (epochs >= epoch - 1)):
            chances[jumps[index].station] = jumps[index].log_chance
        share = 3 * max((len(jumps) - np.count_nonzero(chances)) / max(int(reporting.sum()), 1), usual)
        count = int((reporting[:, epoch] | (chances < 0)).sum())
        for stations, log_rate in _coincidences(chances, count, share, contrasts.stretch, neighbours, budget):
            yield Candidate(epoch, contrasts.stretch, stations, log_rate, exact=True)


def coinciding_ramps(contrasts: Contrasts, neighbours: Neighbours, budget: Budget) -> Iterator[Candidate]:
    """The same for slow motions."""
    stretch = contrasts.stretch
    chances = np.array([log_chance(*row) for row in zip(contrasts.scores[:-1], contrasts.freedom[:-1], strict=True)])
    reporting, moving = ~np.isnan(contrasts.scores[:-1]).all(axis=2), chances < np.log(CHANCE)
    usual = stretch.reach / (_YEARS_BETWEEN_JUMPS * budget.epochs_a_year)
    alone = moving[:, moving.sum(axis=0) < 3].sum() / max(int(reporting.sum()), 1)
    for index in np.flatnonzero(moving.sum(axis=0) > 1).tolist():
        own, count = np.where(moving[:, index], chances[:, index], 0), int(reporting[:, index].sum())
        for stations, log_rate in _coincidences(own, count, max(alone, usual), stretch, neighbours, budget):
            yield Candidate(index * stretch.stride, stretch, stations, log_rate)


def _coincidences(
    chances: Floats, reporting: int, share: float, stretch: Stretch, neighbours: Neighbours, budget: Budget
) -> list[tuple[Integers, float]]:
    """`chances` (S,) are zero at stations that did not move; `share` of them are moving by themselves at any time."""

    def log_rate(stations: Integers, log_ways: float) -> float:
        ordered = np.sort(chances[stations])
        ordered[0] = ordered[1]
        # Either the noise did it, which neighbours may share, or each station did it for reasons of its own.
        by_noise = ordered[0] + budget.log_trials(stretch, reporting)
        # Such motions are the rarer the larger, but far less so than noise is.
        excess = np.log(ordered / np.log(CHANCE)).sum()
        apart = log_ways + len(stations) * np.log(share) + log_gamma_tail(len(stations), excess) - excess
        return float(np.logaddexp(by_noise, apart + budget.log_trials(stretch, 1)))

    moving: Flags = chances < 0
    found = []
    for cluster in (one for one in neighbours.clusters(moving) if len(one) > 1):
        adjoining = np.log(reporting / 2) + (len(cluster) - 1) * np.log(LINKS + 1)
        found.append((cluster, log_rate(cluster, min(adjoining, log_choices(reporting, len(cluster))))))
    found = [(cluster, rate) for cluster, rate in found if budget.passes(rate)]
    if len(everyone := np.flatnonzero(moving)) > 1 and (not found or not neighbours.placed[everyone].all()):
        rate = log_rate(everyone, log_choices(reporting, len(everyone)))
        found += [(everyone, rate)] if budget.passes(rate) else []
    return found
