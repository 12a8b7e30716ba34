"""Reading fitted terms as what happened: which terms make one change, and which are too slight to be any."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from services.analysis.motion.least_squares import term_columns
from services.analysis.motion.proposals import LONGEST_EXCURSION
from services.analysis.motion.regression import Regression
from services.core.arrays import Floats
from services.core.history import ChangeKind
from services.core.terms import Decay, Excursion, RateChange, Step, Term, Transient
from services.core.times import YEAR

_ADJOINING_INTERVALS = 30  # between two parts of one excursion or one transient
_TOUCHING_INTERVALS = 5  # the same, if they go different ways
_RETURN_SHARE = 0.35  # of its furthest, within which a motion has come back
_RETURN_NOISE = 4.0  # noise levels; a large motion must come back to within this, and its misfit
_SAME_DIRECTION = 0.75  # the cosine of the angle between two motions
_CLEAR_STEP = 120.0  # chi-square; a step that removes more is no part of a transient beside it
_AFTERMATH_INTERVALS = 120  # in which a motion may be a part of a decay that its law does not describe
_AFTERSHOCK_INTERVALS = 10
_AFTERSHOCK_SHARE = 0.05  # of the offset
_MISFIT_SHARE = 0.15  # of a motion, that its shape may leave over; for a change of rate, of a decay's first year

# Sizes are in noise levels. Real noise has more small jumps and short bursts than normal noise has.
_LEAST_EXCURSION_SIZE = 4.0
_LEAST_EXCURSION_AREA = 25.0  # its size times the root of its epochs
_BEYOND_DOUBT = 150.0  # chi-square, from which a lasting change counts whatever its size and time
_SMALL_KNOWN_STEP = 20.0  # the same, of a step that a log has dated
_PROVING_EPOCHS = 10  # on either side of a change, that show it to last


@dataclass(frozen=True)
class TermGroup:
    """The terms of one change. The first is the one that it begins with."""

    kind: ChangeKind
    terms: tuple[Term, ...]

    @property
    def time(self) -> int:
        return self.terms[0].time

    @property
    def end(self) -> int:
        return max(term.end for term in self.terms)

    @property
    def lasting_terms(self) -> list[Term]:
        """The terms that leave the station in another place."""
        return [term for term in self.terms if isinstance(term, Step | Transient)]

    @property
    def is_detected(self) -> bool:
        """Whether neither a log nor a user has dated it."""
        return self.terms[0].origin == "detected"


@dataclass(frozen=True)
class Interpretation:
    """The terms of a regression, sorted out. Those that are in neither part are left to the noise."""

    groups: Sequence[TermGroup]  # in order of time
    bursts: Sequence[Term]  # slight excursions, which are fitted only to keep them out of the other terms

    @property
    def terms(self) -> list[Term]:
        return [term for group in self.groups for term in group.terms]


def interpret(regression: Regression, episodes: Sequence[Term]) -> Interpretation:
    """Sort out a regression's terms. Those that are `episodes` of slow slip are no part of an excursion."""
    groups = _single_groups(regression.terms)
    groups = _with_misfits_joined(regression, groups)
    groups = _with_returns_joined(regression, groups, episodes)
    groups = _with_adjoining_joined(regression, groups)
    kept = [group for group in groups if _is_worth_telling(regression, group)]
    bursts = [term for group in groups if group.kind == "excursion" and group not in kept for term in group.terms]
    return Interpretation(kept, bursts)


def in_noise_levels(regression: Regression, term: Term) -> Floats:
    """Return the size (D,) of a fitted term over each channel's noise."""
    return np.asarray(regression.size_of(term) / regression.observations.noise)


def cosine(first: Floats, second: Floats) -> float:
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300))


def _single_groups(terms: Sequence[Term]) -> list[TermGroup]:
    """Make a group of each term, but for the decays, which go with their steps."""
    kinds: dict[type, ChangeKind] = {Step: "step", Transient: "transient", Excursion: "excursion", RateChange: "rate"}
    decays: dict[int, list[Term]] = {}
    for term in terms:
        if isinstance(term, Decay):
            decays.setdefault(term.time, []).append(term)
    groups = []
    for term in terms:
        if not isinstance(term, Decay):
            following = decays.pop(term.time, []) if isinstance(term, Step) else []
            groups.append(TermGroup(kinds[type(term)], (term, *following)))
    # What is left follows an earthquake before the data.
    groups += [TermGroup("step", tuple(of_earthquake)) for of_earthquake in decays.values()]
    return sorted(groups, key=lambda group: group.time)


def _lasting_size(regression: Regression, group: TermGroup) -> Floats:
    """Return the motion (D,) that a group leaves behind, in noise levels and with no decay."""
    sizes = [in_noise_levels(regression, term) for term in group.lasting_terms]
    return np.asarray(sum(sizes, np.zeros(regression.observations.channels)))


def _has_decay(group: TermGroup) -> bool:
    return any(isinstance(term, Decay) for term in group.terms)


def _with_misfits_joined(regression: Regression, groups: Sequence[TermGroup]) -> list[TermGroup]:
    """Give to each decay, and to each large transient, the small motions that its simple shape does not describe."""
    joined = list(groups)
    for owner in groups:
        if owner not in joined or not (_has_decay(owner) or owner.kind == "transient"):
            continue
        is_part = _is_aftermath if _has_decay(owner) else _is_within_transient
        parts = [group for group in joined if is_part(regression, owner, group)]
        joined[joined.index(owner)] = _as_one(owner.kind, [owner, *parts])
        joined = [group for group in joined if group not in parts]
    return joined


def _is_within_transient(regression: Regression, transient: TermGroup, group: TermGroup) -> bool:
    overlaps = group.kind == "excursion" and group.time < transient.end and transient.time < group.end
    size = np.linalg.norm(in_noise_levels(regression, group.terms[0]))
    return bool(overlaps and size < _MISFIT_SHARE * np.linalg.norm(_lasting_size(regression, transient)))


def _is_aftermath(regression: Regression, earthquake: TermGroup, group: TermGroup) -> bool:
    if _has_decay(group) or group.end < earthquake.time:
        return False
    observations = regression.observations
    size = in_noise_levels(regression, group.terms[0])
    if not group.is_detected:
        # A log has aftershocks on most of the first days, and any of them would stand for the quickest afterslip.
        is_early = group.time < earthquake.time + _AFTERSHOCK_INTERVALS * observations.interval
        is_slight = np.linalg.norm(size) < _AFTERSHOCK_SHARE * np.linalg.norm(_lasting_size(regression, earthquake))
        return bool(group.terms[0].origin == "earthquake" and is_early and is_slight)
    if group.kind == "rate":
        decays = [term for term in earthquake.terms if isinstance(term, Decay)]
        in_a_year = term_columns(decays, np.array([earthquake.time + YEAR]))[0]
        motion = in_a_year @ np.array([in_noise_levels(regression, decay) for decay in decays])
    elif group.time < earthquake.time + _AFTERMATH_INTERVALS * observations.interval:
        motion = _lasting_size(regression, earthquake)
    else:
        return False
    is_small = np.linalg.norm(size) < _MISFIT_SHARE * np.linalg.norm(motion)
    return bool(is_small and abs(cosine(size, motion)) > _SAME_DIRECTION)


def _with_returns_joined(
    regression: Regression, groups: Sequence[TermGroup], episodes: Sequence[Term]
) -> list[TermGroup]:
    """Make an excursion of each run of unexplained steps and transients that ends where it began."""
    longest = LONGEST_EXCURSION * regression.observations.interval
    waiting = list(groups)
    joined = []
    while waiting:
        first = waiting[0]
        run = [group for group in waiting if group.end - first.time <= longest and _may_return(group)]
        run = [group for group in run if group.terms[0] not in episodes]
        count = _length_of_return([_lasting_size(regression, group) for group in run]) if first in run else 0
        members = run[:count] or [first]
        joined.append(_as_one("excursion", members) if count else first)
        waiting = [group for group in waiting if group not in members]
    return joined


def _may_return(group: TermGroup) -> bool:
    return group.is_detected and group.kind in ("step", "transient")


def _length_of_return(moves: Sequence[Floats]) -> int:
    """Return how many of some moves it takes to come back for the first time, or 0 if they never do."""
    places = np.cumsum(moves, axis=0)
    distances = np.linalg.norm(places, axis=1)
    furthest = np.maximum.accumulate(distances)
    is_back = distances < np.minimum(_RETURN_SHARE * furthest, _RETURN_NOISE + _MISFIT_SHARE * furthest)
    # A small step before an excursion is not undone by its return.
    is_back &= distances <= np.linalg.norm(places - places[0], axis=1)
    return int(np.argmax(is_back)) + 1 if is_back.any() else 0


def _as_one(kind: ChangeKind, groups: Sequence[TermGroup]) -> TermGroup:
    return TermGroup(kind, tuple(term for group in groups for term in group.terms))


def _with_adjoining_joined(regression: Regression, groups: Sequence[TermGroup]) -> list[TermGroup]:
    """Join the parts of an irregular excursion, and those of an irregular transient."""
    reach = _ADJOINING_INTERVALS * regression.observations.interval
    joined: list[TermGroup] = []
    for group in groups:
        near = [place for place, earlier in enumerate(joined) if group.time <= earlier.end + reach]
        for place in near:
            kind = _joint_kind(regression, joined[place], group)
            if kind:
                joined[place] = _as_one(kind, [joined[place], group])
                break
        else:
            joined.append(group)
    return joined


def _joint_kind(regression: Regression, first: TermGroup, second: TermGroup) -> ChangeKind | None:
    """Return the kind of change that two adjoining groups make together, if they make one."""
    kinds = {first.kind, second.kind}
    if kinds == {"excursion"}:
        return "excursion"
    if not (_may_return(first) and _may_return(second) and "transient" in kinds):
        return None
    steps = [group.terms[0] for group in (first, second) if group.kind == "step"]
    if any(regression.gain_of(step) > _CLEAR_STEP for step in steps):
        return None
    is_alike = cosine(_lasting_size(regression, first), _lasting_size(regression, second)) > _SAME_DIRECTION
    is_during = second.time <= first.end + _TOUCHING_INTERVALS * regression.observations.interval
    return "transient" if is_alike or is_during else None


def _is_worth_telling(regression: Regression, group: TermGroup) -> bool:
    first = group.terms[0]
    if first.origin == "given" or group.kind == "rate" or isinstance(first, Decay):
        return True
    observations = regression.observations
    if group.kind == "excursion":
        time = observations.time[observations.row_of(group.time) : observations.row_of(group.end)]
        sizes = np.array([in_noise_levels(regression, term) for term in group.terms])
        squares = np.square(term_columns(group.terms, time) @ sizes).sum(axis=1)
        return bool(squares.max(initial=0) > _LEAST_EXCURSION_SIZE**2 and squares.sum() > _LEAST_EXCURSION_AREA**2)
    size = _lasting_size(regression, group) * observations.noise
    is_large = np.linalg.norm(size / observations.least_change) > 1
    if not group.is_detected:
        return bool(is_large or _has_decay(group) or regression.gain_of(first) > _SMALL_KNOWN_STEP)
    is_inside = _PROVING_EPOCHS <= observations.row_of(group.time) <= len(observations.time) - _PROVING_EPOCHS
    return bool((is_large and is_inside) or regression.gain_of(first) > _BEYOND_DOUBT)
