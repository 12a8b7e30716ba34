"""Finding the events of a network."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from services.analysis.network.agreement import Agreement, whole_network
from services.analysis.network.candidates import Budget
from services.analysis.network.cleaning import clean
from services.analysis.network.coincidence import coinciding_jumps, coinciding_ramps
from services.analysis.network.contrasts import STEP_WINDOW, Jump, Stretch, measure
from services.analysis.network.description import Describer
from services.analysis.network.jumps import remove_jumps
from services.analysis.network.motions import HORIZON, Motion, undoes
from services.analysis.network.neighbours import Neighbours
from services.analysis.network.panel import Panel
from services.domain import Floats, Integers
from services.times import YEAR

_DURATIONS = (8, 16, 32, 64)
_LONGEST_EXCURSION = 366  # epochs between a step and the step back


@dataclass(frozen=True, eq=False)
class Findings:
    motions: list[Motion]  # the strongest first
    lone_jumps: list[Jump]  # that are part of none


def detect(
    panel: Panel,
    places: Floats,
    *,
    false_alarms: float,
    fewest_stations: int,
    carry_on: Callable[[], None] = lambda: None,
) -> Findings:
    """`panel` is of levelled stations, and `places` (S, 2) has their longitude and latitude, or NaN."""
    cleaned, neighbours = clean(panel), Neighbours.of(places)
    slow = [Stretch(duration) for duration in _DURATIONS if 3 * Stretch(duration).reach < len(panel.axis.time)]
    budget = Budget(false_alarms, YEAR / panel.axis.interval, 1 + len(slow))
    agreement = Agreement(neighbours, len(panel.channels), budget)

    values, jumps, contrasts = remove_jumps(cleaned)
    candidates = list(coinciding_jumps(jumps, contrasts, neighbours, budget))
    sigmas = {}
    for stretch in (contrasts.stretch, *slow):
        carry_on()
        if stretch.duration:
            contrasts = measure(cleaned, values, stretch, jumps, contrasts)
            candidates += coinciding_ramps(contrasts, neighbours, budget)
        candidates += [*agreement.scan(contrasts), *whole_network(contrasts, budget)]
        sigmas[stretch.duration] = contrasts.sigmas

    describer, motions = Describer(cleaned, jumps, sigmas, neighbours, fewest_stations), list[Motion]()
    # Known steps go first, as they are dated best; then the common mode, which is an event only if nothing else is.
    for candidate in sorted(candidates, key=lambda one: (not one.exact, not len(one.stations), one.log_rate)):
        margin = 2 if candidate.exact else candidate.stretch.window // 2
        span = candidate.start - margin, candidate.start + candidate.stretch.duration + margin
        same = _covering(motions, *span, candidate.stations, len(places))
        if same is None:
            carry_on()
            if (motion := describer.describe(candidate)) is None:
                continue
            if (same := _covering(motions, motion.start - 1, motion.end + 1, motion.stations, len(places))) is None:
                motions.append(motion)
                continue
        motions[same] = replace(motions[same], log_rate=min(motions[same].log_rate, candidate.log_rate))

    motions = sorted(_with_returns(_episodes(motions, describer, neighbours)), key=lambda motion: motion.log_rate)
    trials = np.log(len(places) * budget.epochs_a_year)
    lone = [
        jump
        for jump in jumps
        if jump.station < len(places)
        and budget.passes(jump.log_chance + trials)
        and _covering(motions, jump.previous - 1, jump.epoch + 2, np.array([jump.station]), len(places)) is None
    ]
    return Findings(motions, sorted(lone, key=lambda jump: (jump.epoch, jump.station)))


def _covering(motions: Sequence[Motion], start: int, end: int, stations: Integers, network: int) -> int | None:
    """Which motion already accounts for this. One that moves much of the network shifts the rest against it."""
    for index, motion in enumerate(motions):
        if (
            motion.start <= end
            and start <= motion.end
            and (not len(stations) or len(motion.stations) > network / 3 or np.isin(stations, motion.stations).any())
        ):
            return index
    return None


def _episodes(motions: list[Motion], describer: Describer, neighbours: Neighbours) -> list[Motion]:
    """Slow slip travels, and is seen first here and then there. Two sharp steps stay two events."""
    kept: list[Motion] = []
    for later in sorted(motions, key=lambda motion: motion.start):
        for index, earlier in enumerate(kept):
            follows = later.start - earlier.settled <= STEP_WINDOW and not (earlier.is_sharp or later.is_sharp)
            if follows and _alike(earlier, later, neighbours) and (both := describer.joined(earlier, later)):
                kept[index] = both
                break
        else:
            kept.append(later)
    return kept


def _alike(first: Motion, second: Motion, neighbours: Neighbours) -> bool:
    """In adjoining places, and in much the same direction."""
    chosen = np.isin(np.arange(len(neighbours.placed)), [*first.stations, *second.stations])
    groups = [*neighbours.clusters(chosen), *[np.flatnonzero(chosen)] * (not neighbours.placed[chosen].all())]
    one, other = (np.nansum(motion.offsets / motion.sigmas, axis=0) for motion in (first, second))
    adjoin = any(np.isin(first.stations, group).any() and np.isin(second.stations, group).any() for group in groups)
    return adjoin and bool(one @ other > 0.3 * np.linalg.norm(one) * np.linalg.norm(other))


def _with_returns(motions: list[Motion]) -> list[Motion]:
    """A later motion that undoes an earlier one is its end. The common mode is an event only if it is seen to last."""
    kept: list[Motion] = []
    for later in sorted(motions, key=lambda motion: motion.start):
        for index, earlier in enumerate(kept):
            longest = _LONGEST_EXCURSION if (earlier.abrupt and later.abrupt) or later.as_one else HORIZON
            open_ended = earlier.returned is None or later.start <= earlier.returned + HORIZON // 2
            if open_ended and later.start - earlier.settled <= longest and undoes(earlier, later):
                rate = min(earlier.log_rate, later.log_rate)
                kept[index] = replace(earlier, persistence="reverts", returned=later.settled, log_rate=rate)
                break
        else:
            kept.append(later)
    return [motion for motion in kept if not motion.as_one or motion.persistence == "lasts"]
