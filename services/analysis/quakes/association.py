"""When picks are an earthquake: neighbours shake beyond chance, each in its own way, and as a wave would have it."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import gammaln

from services.analysis.quakes.laws import S_SPEED
from services.analysis.quakes.picking import LAGS, NEVER, THRESHOLD
from services.analysis.quakes.sources import Geometry, Source
from services.analysis.quakes.tracker import Tracker
from services.domain import Flags, Floats, Integers
from services.times import SECOND, YEAR

NEIGHBOURS = 16

_PRIOR_SECONDS, _MEMORY = 2000.0, 3600.0  # a station picks once in so many, until its network shows how often
_SLOWEST_FRONT, _SLACK = 2.5, 5.0  # km/s, s
_TAIL, _MOST_CREDIT = 1.5, 30.0  # larger picks are rarer, but a broken station makes any size
_MOST_GROUPS = 12  # at one tick
_USELESS = 0.3  # a chance
_LEAST_EXTENT = 2.0  # km; less is one site
_FASTEST, _WITNESS_RANGE = 7.5, 1000.0
_AT_ONCE, _COMPARABLE = 2, 0.4  # ticks, and a share of the group's moves
_FRONT, _RESTLESS_SHARE = 100.0, 0.25  # km along a front that may arrive at once
_OWN_SHARE, _OWN_NOISES, _ONE_MOVE = 0.08, 1.5, 0.7


class Chance:
    """How often each station picks for no earthquake."""

    def __init__(self) -> None:
        self.picks, self.watched = np.empty((2, 0))  # the second in seconds
        self.counted = np.empty(0, np.int64)  # the onset of its last pick that has been judged

    def watch(self, watching: Flags, seconds: float) -> None:
        if (more := len(watching) - len(self.picks)) > 0:
            self.picks, self.watched = np.pad(self.picks, (0, more)), np.pad(self.watched, (0, more))
            self.counted = np.pad(self.counted, (0, more), constant_values=NEVER)
        self.picks *= 1 - seconds / _MEMORY
        self.watched += seconds * (watching - self.watched / _MEMORY)

    @property
    def usual(self) -> float:
        return (math.fsum(self.picks.tolist()) + 1) / (math.fsum(self.watched.tolist()) + _PRIOR_SECONDS)

    def rates(self) -> Floats:
        """A second."""
        return (self.picks + 1) / (self.watched + 1 / self.usual)

    def state(self) -> dict[str, Any]:
        return dict(vars(self))

    def restore(self, state: Mapping[str, Any]) -> None:
        vars(self).update({name: array.copy() for name, array in state.items()})


def coincidences(
    tracker: Tracker, geometry: Geometry, rates: Floats, is_free: Flags, fewest: int, false_alarms: float
) -> Iterator[tuple[Integers, float]]:
    """Groups of picks, with how often a year chance would give one as good; the best first.

    Around each pick, half of its nearest n must have picks too, for any n. That suits dense and sparse networks alike.
    """
    own, watching = tracker.stations, tracker.watching() & geometry.is_known
    seeds = np.flatnonzero(is_free & (own.loud == tracker.tick))
    near, apart = geometry.nearest(seeds, max(NEIGHBOURS, 2 * fewest), watching | is_free)
    rarity = rates * np.maximum((THRESHOLD / np.maximum(own.size, THRESHOLD)) ** _TAIL, 1 / _MOST_CREDIT)
    windows = apart / _SLOWEST_FRONT + _SLACK + tracker.seconds
    bursts = _bursts(own.onset, is_free, np.column_stack([seeds, near]), rates[watching] * tracker.seconds)
    chances = np.maximum(2 * windows * rarity[near], bursts[:, 1:])
    agrees = is_free[near] & (np.abs(own.onset[near] - own.onset[seeds, None]) * tracker.seconds <= windows)
    agrees &= chances < _USELESS
    found, asked = np.cumsum(agrees, axis=1), np.arange(1, near.shape[1] + 1)
    logs = np.cumsum(np.log(np.where(agrees, chances, 1)), axis=1)
    logs += gammaln(asked + 1) - gammaln(found + 1) - gammaln(asked - found + 1)
    logs += np.log(np.maximum(rarity[seeds], bursts[:, 0])[:, None] * max(watching.sum(), 1) * YEAR / SECOND)
    logs[(found < fewest - 1) | (2 * found < asked) | (apart < _LEAST_EXTENT) | ~agrees] = np.inf
    best = logs.min(axis=1)
    for row in np.lexsort((geometry.places[seeds, 0], best.round(6)))[:_MOST_GROUPS]:
        if best[row] > math.log(false_alarms):
            return
        count = logs[row].argmin() + 1
        yield np.append(seeds[row], near[row, :count][agrees[row, :count]]), math.exp(best[row])


def _bursts(onsets: Integers, is_free: Flags, groups: Integers, rates: Floats) -> Floats:
    """For each pick of each row: the share of the stations outside that row that began with it, beyond the usual."""
    ordered, own = np.sort(onsets[is_free]), onsets[groups]
    anywhere = np.searchsorted(ordered, own + 1, "right") - np.searchsorted(ordered, own - 1)
    within = ((np.abs(own[:, :, None] - own[:, None]) <= 1) & is_free[groups][:, None]).sum(axis=2)
    return np.asarray(np.maximum(anywhere - within - 1 - 6 * rates.sum(), 0) / max(len(rates) - groups.shape[1], 1))


def are_unlike(tracker: Tracker, geometry: Geometry, group: Integers) -> bool:
    """An error of orbits, clocks or a reference station moves all at the same instants; a wave reaches each in turn.

    And a jump that is too small to be told for a glitch is still one move, where a wave is several.
    """
    own, lag = tracker.stations, LAGS[1]
    first = int(own.onset[group].min()) - lag - 1
    positions, calm = tracker.positions(first, group)[..., :2], np.flatnonzero(geometry.is_known & (own.loud < first))
    if (shared := tracker.shared_motion(first, calm[np.lexsort(geometry.places[calm].T)])) is not None:
        positions -= shared[:, None, :2]
    for row in range(1, len(positions)):
        positions[row] = np.where(np.isnan(positions[row]), positions[row - 1], positions[row])
    motions = np.nan_to_num(positions[lag:] - positions[:-lag]).transpose(1, 0, 2).reshape(len(group), -1)
    energies = np.square(motions).sum(axis=1)
    shared = np.linalg.svd(motions / np.sqrt(energies + 1e-18)[:, None], full_matrices=False)[2][0]
    rest = energies - np.square(motions @ shared)
    is_own = rest > _OWN_SHARE * energies + _OWN_NOISES * motions.shape[1] * own.variances[group, 1]
    moves = np.nan_to_num(np.square(np.diff(positions, axis=0)).sum(axis=2))
    beyond_noise = moves.sum(axis=0) - 2 * len(moves) * own.variances[group, 0]
    return bool(2 * (is_own & (moves.max(axis=0) < _ONE_MOVE * beyond_noise)).sum() >= len(group))


def is_local(tracker: Tracker, geometry: Geometry, group: Integers) -> bool:
    """Whether it is quiet where no wave can have come yet. Wherever it began, its front is at the first station."""
    own = tracker.stations
    first = group[np.lexsort((geometry.places[group, 0], own.onset[group]))[0]]
    apart = geometry.epicentral(Source(0.0, geometry.places[first, 0], geometry.places[first, 1], 0.0))
    is_unreached = apart > _FRONT + _FASTEST * (tracker.tick - own.onset[first]) * tracker.seconds
    lately = np.linalg.norm(own.moves[:, : _AT_ONCE + 1, 3:], axis=2).max(axis=1)
    stirs = (own.disturbed >= tracker.tick - _AT_ONCE) & (lately > _COMPARABLE * np.median(lately[group]))
    for reach in (_WITNESS_RANGE, np.inf):
        witnesses = stirs[is_unreached & (apart < reach) & tracker.watching()]
        if witnesses.sum() > max(_RESTLESS_SHARE * len(witnesses), 2):
            return False
    return True


def is_a_wave(
    tracker: Tracker, geometry: Geometry, source: Source, group: Integers, is_free: Flags, rates: Floats, fewest: int
) -> bool:
    """Most of the group must be on time, and no more stations have begun too early for any wave than chance allows."""
    distances, onsets = geometry.hypocentral(source), tracker.onsets() - source.time
    late = onsets - distances / S_SPEED
    is_on_time = is_free & (np.abs(late) <= _SLACK + tracker.seconds + distances / 12)
    if (on_time := is_on_time[group].sum()) < fewest or 3 * on_time < 2 * len(group):
        return False
    if _scatter(late[group]) > _scatter(onsets[group]) + tracker.seconds / 2:  # one instant fits better
        return False
    first, now = onsets[group].min() - _SLACK, tracker.tick * tracker.seconds - source.time
    latest = np.minimum(distances / _FASTEST - _SLACK / 2, now)
    could = geometry.is_known & tracker.watching() & (distances < _WITNESS_RANGE) & (latest > first)
    too_early = (could & is_free & (onsets >= first) & (onsets <= latest)).sum()
    return bool(too_early <= 1 + is_on_time.sum() / 4 + 2 * (rates * (latest - first))[could].sum())


def _scatter(seconds: Floats) -> float:
    return float(np.abs(seconds - np.median(seconds)).mean())
