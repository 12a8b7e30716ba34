"""From a candidate to a motion: when it was, which stations moved and how far, and whether they stayed."""

from dataclasses import replace

import numpy as np

from services.analysis.network.candidates import Candidate
from services.analysis.network.contrasts import Jump, Timescale
from services.analysis.network.event_window import EventWindow
from services.analysis.network.motions import WIDE_SHARE, Motion, is_undone
from services.analysis.network.scanned import ScannedNetwork
from services.analysis.network.significance import log_p_value
from services.analysis.network.timing import LONGEST_STEP, Rise
from services.analysis.robust.medians import median_of
from services.core.arrays import Flags, Floats, Integers

_MEMBER_P_VALUE = 3e-3  # below this a station has taken part in a motion that is already found
_MEMBER_FREEDOM = 60.0
_ALONG_SIGMAS = 1.5  # or it has gone this far in the direction of the others
_LARGEST_COMMON_MODE_SIGMAS = 4.5  # more is motion


class MotionEstimator:
    """The second stage of detection, which looks closely at each candidate in one network."""

    def __init__(self, network: ScannedNetwork, fewest_stations: int) -> None:
        self._sigmas = network.sigmas
        self._neighbours = network.neighbours
        self._fewest_stations = fewest_stations
        self._remainder = replace(network.cleaned, relative=network.cleaned.relative.copy())
        self._jumps = network.jumps

    def subtract(self, step: Motion) -> None:
        """Take a sharp step out of the data, so that a slower motion around it can be seen."""
        self._remainder.relative[step.stations, step.start : step.settled + 1] = np.nan
        self._remainder.relative[step.stations, step.settled :] -= np.nan_to_num(step.offsets)[:, None]
        self._jumps = [jump for jump in self._jumps if jump.previous > step.settled + 1 or jump.epoch < step.start - 2]

    def estimate(self, candidate: Candidate) -> Motion | None:
        """Return the motion behind a candidate, or None if a closer look does not bear it out."""
        rise = Rise(candidate.start, candidate.start + candidate.timescale.duration)
        window = EventWindow(self._remainder, rise)
        motion = self._measure(window, candidate, rise)
        if motion is None:
            return None
        least_chi_square = motion.chi_square / 2
        motion = self._dated_closely(window, candidate, motion, least_chi_square)

        aftermath = window.aftermath(motion)
        if aftermath.returned is not None and aftermath.returned <= motion.settled:
            return None
        common_sigma = self._sigmas_for(motion.settled - motion.start)[-1]
        motion = replace(
            motion,
            is_like_common_mode=window.is_like_common_mode(motion, self._jumps, common_sigma),
            persistence=aftermath.persistence,
            returned=aftermath.returned,
        )
        if aftermath.departed is None:
            return motion
        if motion.is_of_common_mode or motion.is_like_common_mode:
            return replace(motion, persistence="reverts")

        # This may be the way back, from a departure that was less clear.
        departure = self._measure(window, candidate, window.departure_before(motion, aftermath.departed))
        if departure and departure.chi_square > least_chi_square and is_undone(departure, motion):
            return replace(departure, persistence="reverts", returned=motion.settled)
        return motion

    def joined(self, first: Motion, second: Motion) -> Motion | None:
        """Measure two motions as one, from the start of the first to the end of both."""
        rise = Rise(first.start, max(first.settled, second.settled))
        candidate = Candidate(
            rise.start,
            Timescale(rise.settled - rise.start),
            stations=np.union1d(first.stations, second.stations),
            log_rate=min(first.log_rate, second.log_rate),
        )
        window = EventWindow(self._remainder, rise)
        motion = self._measure(window, candidate, rise)
        if motion is None:
            return None
        aftermath = window.aftermath(motion)
        return replace(
            motion,
            is_like_common_mode=first.is_like_common_mode and second.is_like_common_mode,
            persistence=aftermath.persistence,
            returned=aftermath.returned,
        )

    def _dated_closely(
        self, window: EventWindow, candidate: Candidate, motion: Motion, least_chi_square: float
    ) -> Motion:
        """Let the stations tell the dates, and the dates the stations, in turn."""
        for _ in range(2):
            rise = window.rise_of(motion)
            if rise == Rise(motion.start, motion.settled):
                break
            closer = self._measure(window, candidate, rise)
            if closer is None or closer.chi_square < least_chi_square:
                break
            motion = closer
        return motion

    def _sigmas_for(self, duration: int) -> Floats:
        return self._sigmas.by_duration[self._sigmas.nearest_duration(duration)]

    def _measure(self, window: EventWindow, candidate: Candidate, rise: Rise) -> Motion | None:
        """Return the stations that moved in a rise, with their offsets, or None if they are too few."""
        duration = rise.settled - rise.start
        usual_sigmas = self._sigmas_for(duration)
        common_sigma = usual_sigmas[-1]
        offsets, sigma_factors = window.offsets(rise, self._jumps)
        sigmas = usual_sigmas[:-1] * sigma_factors

        is_of_common_mode = not len(candidate.stations)
        if is_of_common_mode:
            if not has_moved(median_of(offsets) / common_sigma):
                return None
            scores = offsets / sigmas
            members = np.flatnonzero(has_moved(scores) | _is_along(scores, np.nan_to_num(median_of(scores))))
            sigmas = np.hypot(sigmas, common_sigma)
        else:
            offsets = offsets - _common_mode_offset(offsets, sigmas, common_sigma)
            members = self._members(offsets / sigmas, candidate)
        if len(members) < self._fewest_stations:
            return None

        chi_squares = np.nansum(np.square(offsets / sigmas)[members], axis=1)
        members = members[np.argsort(-chi_squares, kind="stable")]
        return Motion(
            start=rise.start,
            settled=rise.settled,
            stations=members,
            offsets=offsets[members],
            sigmas=sigmas[members],
            log_rate=candidate.log_rate,
            abrupt=duration <= LONGEST_STEP,
            is_of_common_mode=is_of_common_mode,
        )

    def _members(self, scores: Floats, candidate: Candidate) -> Integers:
        """Return the stations that moved, and that adjoin those of the candidate or have no place."""
        is_moved = has_moved(scores)
        is_seed = np.zeros(len(scores), bool)
        is_seed[candidate.stations] = True
        if not candidate.is_dated_exactly:
            direction = median_of(scores[is_seed])
            if np.nansum(np.square(direction)) > _ALONG_SIGMAS**2:
                is_moved |= is_seed & _is_along(scores, np.nan_to_num(direction))

        clusters = self._neighbours.clusters(is_moved)
        chosen = [cluster for cluster in clusters if is_seed[cluster].any()]
        are_too_few = sum(len(cluster) for cluster in chosen) < self._fewest_stations
        if are_too_few or is_moved[is_seed].mean() <= 0.5:
            # If many stations moved, it may be those that stayed which stood out.
            wide_clusters = [cluster for cluster in clusters if len(cluster) > WIDE_SHARE * len(scores)]
            chosen = wide_clusters or chosen
        return np.concatenate([np.flatnonzero(is_moved & ~self._neighbours.placed), *chosen])


def forced_jump(network: ScannedNetwork, station: int, epoch: int) -> Jump:
    """Measure a step that a user has forced. `epoch` is the first after it."""
    rise = Rise(epoch, epoch)
    window = EventWindow(network.cleaned, rise)
    offsets, sigma_factors = window.offsets(rise, network.jumps)
    usual_sigmas = network.sigmas.of(0)
    sigmas = usual_sigmas[:-1] * sigma_factors
    is_other = np.arange(len(offsets)) != station
    offset = offsets[station] - _common_mode_offset(offsets[is_other], sigmas[is_other], usual_sigmas[-1])
    earlier = np.flatnonzero(~np.isnan(network.cleaned.relative[station, :epoch]).all(axis=1))
    size = float(np.linalg.norm(np.nan_to_num(offset / sigmas[station])))
    return Jump(station, epoch, int(earlier.max(initial=0)), offset, sigmas[station], size, 0.0, is_forced=True)


def has_moved(scores: Floats) -> Flags:
    """Mark the stations whose offsets (S, D), in sigmas, show by themselves that they took part in a motion."""
    return np.asarray(log_p_value(scores, _MEMBER_FREEDOM) < np.log(_MEMBER_P_VALUE))


def _is_along(scores: Floats, direction: Floats) -> Flags:
    return np.asarray(np.nansum(scores * direction, axis=1) > _ALONG_SIGMAS * np.linalg.norm(direction))


def _common_mode_offset(offsets: Floats, sigmas: Floats, common_sigma: Floats) -> Floats:
    """Return the common mode's part (D,) in offsets (S, D): the point near zero that many stations crowd around.

    A median would take an event that moves most of the network for common mode. This fits a mixture of stations that
    stayed and stations that moved, by EM from several starts.
    """
    is_known = ~np.isnan(offsets)
    values = np.nan_to_num(offsets)
    precisions = np.where(is_known, 1 / np.square(np.where(is_known, sigmas, 1)), 0)
    prior_precision = 1 / np.square(np.nan_to_num(common_sigma) + 1e-30)
    median = np.nan_to_num(median_of(offsets))

    zero = np.zeros_like(median)
    best_point = zero
    best_log_likelihood = -np.inf
    for point in (zero, median, *np.diag(median)):
        for _ in range(10):
            chi_squares = (np.square(values - point) * precisions).sum(axis=1, keepdims=True)
            odds_of_staying = np.exp(np.maximum(2 - chi_squares / 2, -50))
            weights = precisions * odds_of_staying / (1 + odds_of_staying)
            point = (weights * values).sum(axis=0) / (weights.sum(axis=0) + prior_precision)
        is_plausible = (np.square(point) * prior_precision < _LARGEST_COMMON_MODE_SIGMAS**2).all()
        log_likelihood = float(np.log1p(odds_of_staying).sum() - np.square(point) @ prior_precision / 2)
        if is_plausible and log_likelihood > best_log_likelihood:
            best_point = point
            best_log_likelihood = log_likelihood
    return best_point
