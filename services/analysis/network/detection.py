"""Finding the motions of one region over a stored period.

The panel is cleaned, and each station's jumps are taken out. Three tests then scan several timescales for candidates.
Each candidate is looked at closely, and the motions that belong together are merged into episodes. Site effects are
then set apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from services.analysis.network.agreement import AgreementTest, whole_network_motions
from services.analysis.network.candidates import Candidate, FalseAlarmBudget
from services.analysis.network.cleaning import CleanedPanel, clean
from services.analysis.network.coincidence import coinciding_jumps, coinciding_ramps
from services.analysis.network.contrasts import STEP_WINDOW, Jump, Timescale, UsualSigmas, measure_contrasts
from services.analysis.network.decisions import PanelDecisions
from services.analysis.network.episodes import as_episodes
from services.analysis.network.estimation import MotionEstimator, forced_jump, has_moved
from services.analysis.network.jumps import remove_jumps
from services.analysis.network.motions import HORIZON, Motion, is_undone
from services.analysis.network.neighbours import Neighbours
from services.analysis.network.panel import Panel
from services.analysis.network.scanned import ScannedNetwork
from services.analysis.network.site_effects import SiteEffect, set_site_effects_apart
from services.core.arrays import Floats, Integers
from services.core.times import YEAR

# The durations of slow motions, each with the fewest epochs that the series must have for it. The longest would pass
# for a season, until there are enough epochs to show the next season.
_SLOW_DURATIONS = {8: 50, 16: 80, 32: 400, 64: 700}
_LONGEST_EXCURSION = 366  # epochs between a step and the step back
DATING_SLACK = 2  # epochs by which two dates of one step may differ

# The shares of the work that are done after each stage, as is usual.
_AFTER_CLEANING = 0.15
_AFTER_JUMPS = 0.35
_AFTER_TESTS = 0.75
_AFTER_ESTIMATES = 0.8


@dataclass(frozen=True, eq=False)
class Findings:
    """What the detector found in a network."""

    motions: list[Motion]  # the strongest first
    jumps: list[Jump]  # of single stations, in order of time
    lone_jumps: list[Jump]  # those that are beyond doubt, and part of no motion; and those that a user has forced
    site_effects: Sequence[SiteEffect] = ()  # the strongest first; they are not among the motions


def detect(
    panel: Panel,
    places: Floats,
    *,
    false_alarms: float,
    fewest_stations: int,
    decisions: PanelDecisions | None = None,
    is_earthquake: Callable[[Motion], bool] = lambda _: False,
    report: Callable[[float], None] = lambda share: None,
) -> Findings:
    """Find the motions in a panel of levelled stations, with at most `false_alarms` a year from noise.

    `places` (S, 2) has the stations' longitude and latitude, or NaN.
    A motion for which `is_earthquake` knows of an earthquake is never a site effect.
    `report` is told the share of the work that is done.
    """
    timescales = [Timescale(0)]
    timescales += [
        Timescale(duration) for duration, fewest in _SLOW_DURATIONS.items() if len(panel.axis.time) >= fewest
    ]
    budget = FalseAlarmBudget(false_alarms, YEAR / panel.axis.interval, len(timescales))
    cleaned = clean(panel)
    report(_AFTER_CLEANING)
    network, candidates = _scan(cleaned, Neighbours.of(places), timescales, budget, report)

    estimator = MotionEstimator(network, fewest_stations)
    motions = _distinct_motions(candidates, estimator)
    motions = _join_migrating(motions, estimator, network.neighbours)
    motions = _join_returns(motions)
    noise = [motion for motion in motions if motion.is_common_mode_noise]
    motions = [motion for motion in motions if motion not in noise]
    motions = as_episodes(motions, network, fewest_stations, _within(report, _AFTER_ESTIMATES, 1.0))

    decisions = decisions or PanelDecisions()
    allowed = [decisions.allowed_part(motion, fewest_stations) for motion in motions]
    motions = sorted(filter(None, allowed), key=lambda motion: motion.log_rate)
    events, site_effects = set_site_effects_apart(motions, network, places, fewest_stations, is_earthquake)

    jumps = [jump for jump in network.jumps if not decisions.forbids(jump.station, jump.previous, jump.epoch)]
    lone_jumps = _lone_jumps(jumps, events + noise, len(places), budget)
    for station, epoch in decisions.forced:
        lone_jumps = _with_forced(lone_jumps, forced_jump(network, station, epoch), events)
    return Findings(events, jumps, lone_jumps, site_effects)


def _within(report: Callable[[float], None], start: float, end: float) -> Callable[[float], None]:
    """Return what reports the shares of a stage, which takes the whole work from one share to another."""
    return lambda share: report(start + (end - start) * share)


def _scan(
    cleaned: CleanedPanel,
    neighbours: Neighbours,
    timescales: Sequence[Timescale],
    budget: FalseAlarmBudget,
    report: Callable[[float], None],
) -> tuple[ScannedNetwork, list[Candidate]]:
    """Run the three tests at each timescale. Return what they have learned of the network, and their candidates."""
    stations, _, channels = cleaned.relative.shape
    agreement = AgreementTest(neighbours, channels, budget)
    values, jumps, contrasts = remove_jumps(cleaned, _within(report, _AFTER_CLEANING, _AFTER_JUMPS))
    report_tests = _within(report, _AFTER_JUMPS, _AFTER_TESTS)
    candidates = list(coinciding_jumps(jumps, contrasts, neighbours, budget))
    sigmas_by_duration = {}
    for timescale in timescales:
        if timescale.duration:
            contrasts = measure_contrasts(cleaned, values, timescale, jumps, shorter=contrasts)
            candidates += coinciding_ramps(contrasts, neighbours, budget)
        candidates += agreement.scan(contrasts)
        candidates += whole_network_motions(contrasts, budget)
        sigmas_by_duration[timescale.duration] = contrasts.sigmas
        report_tests(len(sigmas_by_duration) / len(timescales))

    station_jumps = [jump for jump in jumps if jump.station < stations]
    station_jumps.sort(key=lambda jump: (jump.epoch, jump.station))
    return ScannedNetwork(cleaned, station_jumps, UsualSigmas(sigmas_by_duration), neighbours), candidates


def _lone_jumps(jumps: list[Jump], motions: list[Motion], stations: int, budget: FalseAlarmBudget) -> list[Jump]:
    log_trials = np.log(stations * budget.epochs_a_year)
    certain_jumps = [jump for jump in jumps if budget.allows(jump.log_p_value + log_trials)]
    return [jump for jump in certain_jumps if not any(_includes(motion, jump, stations) for motion in motions)]


def _includes(motion: Motion, jump: Jump, network_size: int) -> bool:
    return is_during(jump, motion) and (motion.is_wide(network_size) or jump.station in motion.stations)


def is_during(jump: Jump, motion: Motion) -> bool:
    return motion.start <= jump.epoch + DATING_SLACK and jump.previous - 1 <= motion.end


def _with_forced(lone_jumps: list[Jump], forced: Jump, events: list[Motion]) -> list[Jump]:
    """Add a forced step in place of any that was found at about its time, unless an event has it already."""
    for motion in events:
        is_then = motion.start - DATING_SLACK <= forced.epoch and forced.previous < motion.settled + DATING_SLACK
        if motion.abrupt and is_then and forced.station in motion.stations:
            return lone_jumps
    jumps = [forced]
    for jump in lone_jumps:
        is_same = jump.station == forced.station and abs(jump.epoch - forced.epoch) <= DATING_SLACK
        if jump.is_forced or not is_same:
            jumps.append(jump)
    return sorted(jumps, key=lambda jump: (jump.epoch, jump.station))


class _Extent(NamedTuple):
    """When and where a candidate or a new motion is, for comparison with the motions that are known."""

    start: int
    settled: int
    end: int
    margin: int  # epochs by which those may be off
    is_step: bool
    stations: Integers  # none for the whole network

    @classmethod
    def of_candidate(cls, candidate: Candidate) -> "_Extent":
        settled = candidate.start + candidate.timescale.duration
        margin = 2 if candidate.is_dated_exactly else candidate.timescale.window // 2
        return cls(candidate.start, settled, settled, margin, candidate.is_dated_exactly, candidate.stations)

    @classmethod
    def of_motion(cls, motion: Motion) -> "_Extent":
        return cls(motion.start, motion.settled, motion.end, 1, motion.is_sharp, motion.stations)


def _distinct_motions(candidates: list[Candidate], estimator: MotionEstimator) -> list[Motion]:
    """Estimate each motion once, though it gives many candidates. It gets the lowest rate of false alarms of those."""

    def priority(candidate: Candidate) -> tuple[bool, bool, float]:
        # Known steps go first, as they are dated best. The common mode goes last.
        return not candidate.is_dated_exactly, not len(candidate.stations), candidate.log_rate

    motions: list[Motion] = []
    for candidate in sorted(candidates, key=priority):
        known = _index_of_covering(motions, _Extent.of_candidate(candidate))
        if known is None:
            motion = estimator.estimate(candidate)
            if motion is None or _is_left_by_a_step(motion, candidate, motions):
                continue
            known = _index_of_covering(motions, _Extent.of_motion(motion))
            if known is None:
                motions.append(motion)
                if motion.is_sharp and motion.persistence != "reverts":
                    estimator.subtract(motion)
                continue
        motions[known] = replace(motions[known], log_rate=min(motions[known].log_rate, candidate.log_rate))
    return motions


def _is_left_by_a_step(motion: Motion, candidate: Candidate, known: Sequence[Motion]) -> bool:
    """Tell whether a slow candidate stood out only by a sharp step in its middle.

    The scan's test included that step at the stations where it is slight. The motion is measured without it.
    """
    settled = candidate.start + candidate.timescale.duration
    steps = (step for step in known if step.is_sharp and candidate.start < step.start < settled)
    if not any(np.isin(candidate.stations, step.stations).any() for step in steps):
        return False
    return not has_moved(motion.offsets / motion.sigmas).any()


def _index_of_covering(motions: Sequence[Motion], extent: _Extent) -> int | None:
    """Return which motion already accounts for an extent, if any does."""
    for index, motion in enumerate(motions):
        # A sharp step accounts for its afterslip, but not for a slow motion that it fell in the middle of.
        is_sharp = motion.is_sharp
        afterslip_epochs = 2 * STEP_WINDOW if is_sharp and not extent.is_step else 0
        is_in_the_middle = is_sharp and extent.start + STEP_WINDOW // 2 < motion.start < extent.settled
        begins_in_time = motion.start <= extent.end + extent.margin
        lasts_until_then = extent.start - extent.margin <= motion.end + afterslip_epochs
        if not (begins_in_time and lasts_until_then):
            continue
        if not len(extent.stations):
            return index
        if np.isin(extent.stations, motion.stations).any() and not is_in_the_middle:
            return index
    return None


def _join_migrating(motions: list[Motion], estimator: MotionEstimator, neighbours: Neighbours) -> list[Motion]:
    """Join the parts of a slow slip that travels, and is seen first here and then there. Sharp steps stay apart."""
    kept: list[Motion] = []
    for later in sorted(motions, key=lambda motion: motion.start):
        for index, earlier in enumerate(kept):
            follows = later.start - earlier.settled <= STEP_WINDOW and not (earlier.is_sharp or later.is_sharp)
            if not (follows and _are_alike(earlier, later, neighbours)):
                continue
            both = estimator.joined(earlier, later)
            if both:
                kept[index] = both
                break
        else:
            kept.append(later)
    return kept


def _are_alike(first: Motion, second: Motion, neighbours: Neighbours) -> bool:
    """Tell whether two motions are in adjoining places, and in much the same direction."""
    is_in_either = np.isin(np.arange(len(neighbours.placed)), [*first.stations, *second.stations])
    are_placed = neighbours.placed[is_in_either].all()
    groups = neighbours.clusters(is_in_either) if are_placed else [np.flatnonzero(is_in_either)]
    if not any(np.isin(first.stations, group).any() and np.isin(second.stations, group).any() for group in groups):
        return False
    first_direction = np.nansum(first.offsets / first.sigmas, axis=0)
    second_direction = np.nansum(second.offsets / second.sigmas, axis=0)
    least_product = 0.3 * np.linalg.norm(first_direction) * np.linalg.norm(second_direction)
    return bool(first_direction @ second_direction > least_product)


def _join_returns(motions: list[Motion]) -> list[Motion]:
    """Make each motion that undoes an earlier one the end of that one."""
    kept: list[Motion] = []
    for later in sorted(motions, key=lambda motion: motion.start):
        for index, earlier in enumerate(kept):
            if _is_return(earlier, later):
                log_rate = min(earlier.log_rate, later.log_rate)
                kept[index] = replace(earlier, persistence="reverts", returned=later.settled, log_rate=log_rate)
                break
        else:
            kept.append(later)
    return kept


def _is_return(earlier: Motion, later: Motion) -> bool:
    may_be_far_apart = (earlier.abrupt and later.abrupt) or later.is_of_common_mode
    longest_excursion = _LONGEST_EXCURSION if may_be_far_apart else HORIZON
    is_still_open = earlier.returned is None or later.start <= earlier.returned + HORIZON // 2
    return is_still_open and later.start - earlier.settled <= longest_excursion and is_undone(earlier, later)
