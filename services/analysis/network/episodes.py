"""From the motions that the scan has found to episodes: one for each slow motion, however far it travelled."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from services.analysis.network.contrasts import STEP_WINDOW, Jump
from services.analysis.network.migration import LONGEST_PAUSE, MigrationFit
from services.analysis.network.motions import HORIZON, Motion, are_alike, cosine
from services.analysis.network.neighbours import LINKS
from services.analysis.network.scanned import ScannedNetwork

_SLOW_EVIDENCE = 6.0  # the log-likelihood by which ramps must beat a step
_PLAIN_EVIDENCE = 15.0  # either way, which needs no closer look
_GREAT_STEP_SIGMAS = 50.0  # at two stations; no slow motion passes for such a step
_LEAST_SIGMAS_BESIDE_EPISODE = 5.0  # at two stations, once a wide episode of that time is taken out
_FEWEST_FOLLOWERS = 2  # stations that moved later
_LASTING_WAITS = (6, 30)  # epochs after a seeming return, at which the stations must still have
_LASTING_SHARE = 2 / 3  # this much of their displacement
_LEAST_COSINE = 0.3  # between an episode and a motion that is a stage of it


def as_episodes(
    motions: Sequence[Motion], network: ScannedNetwork, fewest_stations: int, report: Callable[[float], None]
) -> list[Motion]:
    """Give the stations of each slow motion their own dates, and put the stages of one episode together.

    The scan may take the quickest stage of a slow motion for a step, so steps are looked at again too.
    `report` is told the share of the work that is done.
    """
    network = replace(network, cleaned=replace(network.cleaned, relative=network.cleaned.relative.copy()))
    steps = []
    slow = []
    undecided = []
    for number, motion in enumerate(sorted(motions, key=lambda motion: motion.log_rate)):
        report(number / len(motions) / 2)
        if _only_seems_to_revert(motion, network):
            slow.append(replace(motion, persistence="lasts", returned=None))
            continue
        evidence = _evidence_against_a_step(motion, network)
        if evidence > _SLOW_EVIDENCE:
            slow.append(motion)
        elif evidence < 0 and motion.is_sharp and motion.persistence != "reverts":
            steps.append(motion)
            network = _without(network, motion)
        else:
            undecided.append(motion)

    episodes: list[Motion] = []
    # What lasts goes first, since it can be taken out of the data.
    slow.sort(key=lambda motion: motion.persistence == "reverts")
    for number, motion in enumerate(slow):
        report((1 + number / len(slow)) / 2)
        if _merge_into(episodes, motion):
            continue
        episode = MigrationFit(network, motion).episode() if _has_time_at_new_level(motion) else None
        # While much of a network moves, the rest seem to move against it.
        is_in_doubt = any(_is_during(motion, other) and other.is_wide(len(network.cleaned.noise)) for other in episodes)
        if episode is None or len(episode.stations) < fewest_stations:
            if not is_in_doubt or motion.persistence == "reverts":
                undecided.append(motion)
        elif not is_in_doubt or episode.second_size > _LEAST_SIGMAS_BESIDE_EPISODE:
            _add_episode(episodes, episode, network)
            if episode.persistence != "reverts":
                network = _without(network, episode)
    steps += [motion for motion in undecided if not _merge_into(episodes, motion)]
    return steps + episodes


def _has_time_at_new_level(motion: Motion) -> bool:
    return motion.returned is None or motion.returned - motion.settled >= 2 * STEP_WINDOW


def _only_seems_to_revert(motion: Motion, network: ScannedNetwork) -> bool:
    """Tell whether a motion's stations stayed where they went, and it was the stations around them that caught up."""
    if motion.returned is None or motion.returned - motion.start > HORIZON or motion.second_size > _GREAT_STEP_SIGMAS:
        return False
    fit = MigrationFit(network, replace(motion, returned=None))
    episode = fit.episode()
    if episode is None or len(np.setdiff1d(episode.stations, motion.stations)) < _FEWEST_FOLLOWERS:
        return False
    return all(fit.share_left_at(motion.returned + wait) > _LASTING_SHARE for wait in _LASTING_WAITS)


def _evidence_against_a_step(motion: Motion, network: ScannedNetwork) -> float:
    if not motion.abrupt:
        return np.inf
    if motion.second_size > _GREAT_STEP_SIGMAS or not _has_time_at_new_level(motion):
        return -np.inf
    fit = MigrationFit(network, motion)
    evidence = fit.evidence_against_a_step()
    if abs(evidence) > _PLAIN_EVIDENCE:
        return evidence
    # If it is a stage of a slow motion, then other stations moved before it or after it.
    fit.episode()
    return fit.evidence_against_a_step()


def _without(network: ScannedNetwork, motion: Motion) -> ScannedNetwork:
    """Subtract a motion from the network's values, in place, and return the network without the motion's jumps."""
    relative = network.cleaned.relative
    epochs = np.arange(relative.shape[1])
    rises = dict(zip(motion.stations.tolist(), motion.station_rises(), strict=True))
    for (station, rise), offset in zip(rises.items(), motion.offsets, strict=True):
        relative[station] -= np.outer(rise.curve(epochs), np.nan_to_num(offset))
        if motion.abrupt:
            relative[station, rise.start : rise.settled + 1] = np.nan

    def is_part(jump: Jump) -> bool:
        rise = rises.get(jump.station)
        return rise is not None and rise.start - 2 <= jump.epoch and jump.previous <= rise.settled + 1

    return replace(network, jumps=[jump for jump in network.jumps if not is_part(jump)])


def _merge_into(episodes: list[Motion], motion: Motion) -> bool:
    """Credit a motion to the episode that it is a stage of, and tell whether there is one."""
    for index, episode in enumerate(episodes):
        if _is_stage_of(motion, episode):
            episodes[index] = replace(episode, log_rate=min(episode.log_rate, motion.log_rate))
            return True
    return False


def _add_episode(episodes: list[Motion], new: Motion, network: ScannedNetwork) -> None:
    """Add an episode to a list, as part of any that it carries on beyond a gap in the network."""
    for index, old in enumerate(episodes):
        if _carries_on(old, new, network):
            episodes[index] = _joined(old, new)
            return
    episodes.append(new)


def _carries_on(first: Motion, second: Motion, network: ScannedNetwork) -> bool:
    """Tell whether two lasting episodes of different stations have near stations that moved alike, and in turn."""
    if "reverts" in (first.persistence, second.persistence) or np.isin(first.stations, second.stations).any():
        return False
    first_rises = first.station_rises()
    for station, rise, offset in zip(second.stations.tolist(), second.station_rises(), second.offsets, strict=True):
        near = network.neighbours.adjoining(station, links=2 * LINKS)
        for row in np.flatnonzero(np.isin(first.stations, near)).tolist():
            sigma = first.sigmas[row]
            is_in_turn = rise.pause_to(first_rises[row]) <= LONGEST_PAUSE
            if is_in_turn and are_alike(offset / sigma, first.offsets[row] / sigma):
                return True
    return False


def _joined(first: Motion, second: Motion) -> Motion:
    order = np.argsort(-np.append(first.sizes, second.sizes), kind="stable")
    rises = [*first.station_rises(), *second.station_rises()]
    return replace(
        first,
        start=min(first.start, second.start),
        settled=max(first.settled, second.settled),
        stations=np.append(first.stations, second.stations)[order],
        offsets=np.vstack([first.offsets, second.offsets])[order],
        sigmas=np.vstack([first.sigmas, second.sigmas])[order],
        rises=[rises[row] for row in order],
        log_rate=min(first.log_rate, second.log_rate),
    )


def _is_during(motion: Motion, episode: Motion) -> bool:
    return motion.start <= episode.settled + STEP_WINDOW // 2 and episode.start - STEP_WINDOW // 2 <= motion.settled


def _is_stage_of(motion: Motion, episode: Motion) -> bool:
    """Tell whether an episode took at least half of a motion's stations the same way, at that time."""
    shared, rows, episode_rows = np.intersect1d(motion.stations, episode.stations, return_indices=True)
    if not _is_during(motion, episode) or 2 * len(shared) < len(motion.stations):
        return False
    sigmas = motion.sigmas[rows]
    return cosine(motion.offsets[rows] / sigmas, episode.offsets[episode_rows] / sigmas) > _LEAST_COSINE
