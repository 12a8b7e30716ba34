"""From a candidate to an event: when it was, which stations moved and how far, and whether they stayed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.ndimage import median_filter

from services.analysis.network.cleaning import Cleaned
from services.analysis.network.contrasts import STEP_WINDOW, Jump, Stretch
from services.analysis.network.neighbours import Neighbours
from services.analysis.network.panel import median_of
from services.analysis.network.scan import Candidate
from services.analysis.network.significance import log_chance
from services.analysis.network.timing import LONGEST_STEP, best_rise
from services.domain import Flags, Floats, Integers

Persistence = Literal["lasts", "reverts", "unknown"]

HORIZON = 90  # epochs for which a motion is followed

_MEMBER_CHANCE = 3e-3
_FEWEST_TO_TELL = 20  # epochs
_BACKGROUND_REACH, _BACKGROUND_LAG = 200, 15
_BACK = 1 / 3  # of the offset, or less, is left
_LARGEST_WOBBLE = 4.5  # standard deviations of the common mode; more is motion
_SLACK = 3  # epochs by which a candidate may be off
_RAMP_PENALTY = 8.0
_SHARP = 15.0  # standard deviations, at two stations


@dataclass(frozen=True, eq=False)
class Motion:
    """Times are epochs of the panel."""

    start: int
    settled: int  # the new level is reached
    stations: Integers  # the most significant first
    offsets: Floats  # (stations, D)
    sigmas: Floats
    log_rate: float
    abrupt: bool
    as_one: bool  # the network moved with no station standing out
    persistence: Persistence = "unknown"
    returned: int | None = None

    @property
    def strength(self) -> float:
        return float(np.nansum(np.square(self.offsets / self.sigmas)))

    @property
    def is_sharp(self) -> bool:
        """Too large a step to be a stage of a slow motion."""
        scores = np.sqrt(np.nansum(np.square(self.offsets / self.sigmas), axis=1))
        return self.abrupt and bool(scores[min(1, len(scores) - 1)] > _SHARP)

    @property
    def end(self) -> int:
        return self.settled if self.returned is None else self.returned


def undoes(earlier: Motion, later: Motion) -> bool:
    both, first, second = np.intersect1d(earlier.stations, later.stations, return_indices=True)
    if 2 * len(both) < max(len(earlier.stations), len(later.stations)):
        return False
    out, back = earlier.offsets[first] / earlier.sigmas[first], later.offsets[second] / earlier.sigmas[first]
    return bool(np.nansum(np.square(out + back)) < 0.25 * np.nansum(np.square(out)))


class Describer:
    def __init__(
        self, cleaned: Cleaned, jumps: Sequence[Jump], sigmas: dict[int, Floats], neighbours: Neighbours, fewest: int
    ) -> None:
        """`sigmas` (S + 1, D) are those of the contrasts, by duration."""
        self._cleaned, self._sigmas, self._neighbours, self._fewest = cleaned, sigmas, neighbours, fewest
        self._jumps = [jump for jump in jumps if jump.station < len(cleaned.relative)]

    def describe(self, candidate: Candidate) -> Motion | None:
        """None if a closer look does not bear it out."""
        span = candidate.start, candidate.start + candidate.stretch.duration
        view = _View(self._cleaned, *span)
        if (motion := self._measure(view, candidate, *span)) is None:
            return None
        # The members tell the span, and the span the members.
        least = motion.strength / 2
        for _ in range(2):
            span = view.timing(motion, motion.start, motion.settled)
            if span == (motion.start, motion.settled):
                break
            if (closer := self._measure(view, candidate, *span)) is None or closer.strength < least:
                break
            motion = closer
        persistence, returned, departed = view.follow(motion)
        if returned is not None and returned <= motion.settled:
            return None
        if departed is not None and motion.as_one:
            persistence = "unknown"
        elif departed is not None:
            # This may be the way back, from a departure that was less clear.
            onset = self._measure(view, candidate, *view.timing(motion, departed, departed, sign=-1))
            if onset and onset.strength > least and undoes(onset, motion):
                motion, persistence, returned = onset, "reverts", motion.settled
        return replace(motion, persistence=persistence, returned=returned)

    def joined(self, first: Motion, second: Motion) -> Motion | None:
        """As one motion, from the start of either to the end of both."""
        span, stations = (first.start, max(first.settled, second.settled)), np.union1d(first.stations, second.stations)
        candidate = Candidate(span[0], Stretch(span[1] - span[0]), stations, min(first.log_rate, second.log_rate))
        view = _View(self._cleaned, *span)
        if (motion := self._measure(view, candidate, *span)) is None:
            return None
        persistence, returned, _ = view.follow(motion)
        return replace(motion, persistence=persistence, returned=returned)

    def _measure(self, view: "_View", candidate: Candidate, start: int, settled: int) -> Motion | None:
        abrupt = settled - start <= LONGEST_STEP
        durations = np.array(list(self._sigmas))
        sigmas = self._sigmas[int(durations[np.argmin(np.abs(durations - (settled - start)))])]
        offsets, doubts = view.offsets(start, settled, self._jumps)
        own, common = sigmas[:-1] * doubts, sigmas[-1]
        as_one = not len(candidate.stations)
        if not as_one:
            offsets = offsets - _standstill(offsets, own, common)
        moved = log_chance(offsets / own, 60.0) < np.log(_MEMBER_CHANCE)
        if as_one:
            members = np.flatnonzero(moved | _along(offsets / own, np.nan_to_num(median_of(offsets / own))))
            own = np.hypot(own, common)
        else:
            members = self._members(moved, offsets / own, candidate)
        if len(members) < self._fewest:
            return None
        members = members[np.argsort(-np.nansum(np.square(offsets / own)[members], axis=1), kind="stable")]
        return Motion(start, settled, members, offsets[members], own[members], candidate.log_rate, abrupt, as_one)

    def _members(self, moved: Flags, scores: Floats, candidate: Candidate) -> Integers:
        seeds = np.zeros(len(moved), bool)
        seeds[candidate.stations] = True
        if not candidate.exact and np.nansum(np.square(direction := median_of(scores[seeds]))) > 1.5**2:
            moved = moved | (seeds & _along(scores, np.nan_to_num(direction)))
        clusters = self._neighbours.clusters(moved)
        # If most stations moved, it was those that stayed which stood out.
        chosen = [cluster for cluster in clusters if seeds[cluster].any() or len(cluster) > len(moved) / 3]
        return np.concatenate([np.flatnonzero(moved & ~self._neighbours.placed), *chosen])


def _along(scores: Floats, direction: Floats) -> Flags:
    return np.asarray(np.nansum(scores * direction, axis=1) > 1.5 * np.linalg.norm(direction))


def _standstill(offsets: Floats, sigmas: Floats, common_sigma: Floats) -> Floats:
    """The common mode's part in offsets (S, D): the point near zero that many stations crowd around. A median would
    take an event that moves most of the network for common mode."""
    known = ~np.isnan(offsets)
    values, weights = np.nan_to_num(offsets), np.where(known, 1 / np.square(np.where(known, sigmas, 1)), 0)
    prior, middle = 1 / np.square(np.nan_to_num(common_sigma) + 1e-30), np.nan_to_num(median_of(offsets))
    found = [(-np.inf, 0 * middle)]
    for point in (0 * middle, middle, *np.diag(middle)):
        for _ in range(10):
            odds = np.exp(np.maximum(2 - (np.square(values - point) * weights).sum(axis=1, keepdims=True) / 2, -50))
            staying = weights * odds / (1 + odds)
            point = (staying * values).sum(axis=0) / (staying.sum(axis=0) + prior)
        if (np.square(point) * prior < _LARGEST_WOBBLE**2).all():
            found.append((float(np.log1p(odds).sum() - np.square(point) @ prior / 2), point))
    return np.asarray(max(found, key=lambda pair: pair[0])[1])


class _View:
    """The epochs around a candidate, with the common mode put back and each station's rate of the time taken out."""

    def __init__(self, cleaned: Cleaned, start: int, settled: int) -> None:
        reach = _BACKGROUND_REACH + settled - start
        self._first = max(start - reach, 0)
        around = slice(self._first, settled + reach)
        values = cleaned.relative[:, around] + cleaned.common[around]
        lag = min(_BACKGROUND_LAG, max(values.shape[1] // 8, 1))
        epochs = self._first + np.arange(values.shape[1] - lag)
        aside = (epochs + lag < start - _SLACK) | (epochs > settled + _SLACK)
        rates = np.nan_to_num(median_of((values[:, lag:] - values[:, :-lag])[:, aside].swapaxes(0, 1))) / lag
        self._values = values - rates[:, None] * np.arange(values.shape[1])[:, None]
        self._unrest, self._noise = cleaned.unrest[:, start], cleaned.noise

    def offsets(self, start: int, settled: int, jumps: Sequence[Jump]) -> tuple[Floats, Floats]:
        """(S, D), and by how much gaps and unrest have made them less certain. No level reaches past another jump."""
        window, epochs = Stretch(settled - start).window, self._first + np.arange(self._values.shape[1])
        earliest, latest = np.full(len(self._values), -1), np.full(len(self._values), epochs[-1] + 1)
        for jump in jumps:
            if jump.epoch < start - 2:
                earliest[jump.station] = max(earliest[jump.station], jump.epoch)
            elif jump.previous > settled + 1:
                latest[jump.station] = min(latest[jump.station], jump.previous)
        means, shares = [], []
        for distance in (start - 1 - epochs, epochs - settled):
            near = np.flatnonzero((distance >= 0) & (distance < window))
            allowed = (epochs[near] > earliest[:, None]) & (epochs[near] < latest[:, None])
            values = np.where(allowed[..., None], self._values[:, near], np.nan)
            weights = ~np.isnan(values) * (window - distance[near])[:, None]
            total = np.where((weights > 0).sum(axis=1) > 1, weights.sum(axis=1), np.nan)
            means.append(np.nansum(values * weights, axis=1) / total)
            shares.append(total / (window * (window + 1) / 2))
        # The rate that was taken out is uncertain too.
        variance = (1 / shares[0] + 1 / shares[1]) / 2 + 8 * (settled - start) / len(epochs)
        return means[1] - means[0], np.sqrt(variance) * self._unrest[:, None]

    def _progress(self, motion: Motion) -> tuple[Floats, Floats]:
        """How far each member (M, T) is along its offset, from 0 before to 1 after, and the weight of each."""
        start = motion.start - self._first
        values = self._values - median_of(self._values[:, max(start - STEP_WINDOW, 0) : start].swapaxes(0, 1))[:, None]
        others = np.delete(values, motion.stations, axis=0)
        moving = values[motion.stations]
        if not motion.as_one and len(others) >= 3:
            moving = moving - np.nan_to_num(median_of(others))
        direction = np.nan_to_num(motion.offsets / np.square(motion.sigmas))
        strength = np.nansum(direction * motion.offsets, axis=1)
        progress = np.nansum(moving * direction[:, None], axis=2) / np.maximum(strength, 1e-30)[:, None]
        return np.where(np.isnan(moving).all(axis=2), np.nan, progress), np.minimum(strength, 10 * np.median(strength))

    def timing(self, motion: Motion, start: int, settled: int, sign: int = 1) -> tuple[int, int]:
        """The span in which the members made their move, which is about the one given."""
        progress, weights = self._progress(motion)
        reach = 2 * STEP_WINDOW + (settled - start) // 2
        first = max(start - reach - self._first, 0)
        part = progress[:, first : (settled + reach if sign > 0 else motion.start) - self._first]
        say = weights @ ~np.isnan(part)
        if len(rows := np.flatnonzero(say > 0)) < 4:
            return start, settled
        profile, slack = sign * (weights @ np.nan_to_num(part))[rows] / say[rows], _SLACK if sign > 0 else STEP_WINDOW
        touching = start - slack, settled + slack
        return best_rise(rows + first + self._first, profile, say[rows], touching, _RAMP_PENALTY) or (start, settled)

    def follow(self, motion: Motion) -> tuple[Persistence, int | None, int | None]:
        """Whether the stations stayed, when they were back if not, and when they left if this is their return."""
        progress, _ = self._progress(motion)
        profile = median_of(progress[: max(len(progress) // 2, 3)])
        start, settled = motion.start - self._first, motion.settled - self._first
        horizon = HORIZON * (1 + motion.as_one)
        back, later = _way_back(profile[settled : settled + horizon])
        if back is not None:
            return "reverts", motion.settled + back, None
        left, earlier = _way_back(1 - profile[max(start - horizon, 0) : start][::-1])
        told = later >= _FEWEST_TO_TELL
        if motion.as_one:
            after, before = profile[settled : settled + HORIZON], profile[max(start - HORIZON, 0) : start]
            told &= earlier >= _FEWEST_TO_TELL and median_of(after) - median_of(before) > 0.75
        return "lasts" if told else "unknown", None, None if left is None else motion.start - left


def _way_back(profile: Floats) -> tuple[int | None, int]:
    """When a profile that starts at one is back at zero, if ever, and how many values it has."""
    rows = np.flatnonzero(~np.isnan(profile))
    if len(rows) >= 7:
        smooth = median_filter(profile[rows], 7, mode="mirror")
        for index in np.flatnonzero(smooth[:-3] < _BACK).tolist():
            if np.median(profile[rows[index : index + 30]]) < _BACK:
                return int(rows[index]), len(rows)
    return None, len(rows)
