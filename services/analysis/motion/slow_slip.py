"""Telling slow slip from steps.

An episode of a few millimetres over a week looks much like a step. But episodes recur, and neighbours share them. So an
unexplained step is taken for slow slip if the like motions of its station are gradual on the whole, or if its
neighbours moved gradually then, unless its own epochs clearly show a jump.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from services.analysis.motion import proposals
from services.analysis.motion.interpretation import cosine
from services.analysis.motion.regression import Regression
from services.core.arrays import Floats
from services.core.terms import Decay, Excursion, Step, Term, Transient

FEWEST_EPISODES = 3  # that make a habit

_ALIKE_DIRECTION = 0.8  # the cosine of the angle between two motions
_ALIKE_SIZE = 2.5  # their ratio
_EPISODE_LENGTHS = (6, 10, 16)  # intervals, of the transients that a step is compared with
_EPISODE_SHIFTS = (-3, -1, 0, 1, 2, 4)
_CLEAR_JUMP = 8.0  # the chi-square by which a step must beat those to stay a step
# A few like steps can be chance, so they must look gradual. Many are slow slip even if they look a little sudden.
_EVEN_EPISODES = 5
_RECURRENCE_EVIDENCE = 3.0  # chi-square, for each like motion more or fewer than that
_FEWEST_NEIGHBOURS = 2
_NEIGHBOUR_INTERVALS = 15  # by which an episode may come earlier or later at a neighbour
_LONGEST_EPISODE = 45  # intervals, if it is one way of an excursion


@dataclass(frozen=True, eq=False)
class Episode:
    """A transient at a neighbouring station."""

    start: int
    end: int
    motion: Floats  # horizontal


def horizontal_size(regression: Regression, term: Term) -> Floats:
    """Return a term's size in the first two channels. The vertical of slow slip is lost in the noise."""
    return np.pad(regression.size_of(term), (0, 1))[:2]


def with_slow_slip(regression: Regression, at_neighbours: Sequence[Episode]) -> Regression:
    """Return a regression with a transient for each step, and each way of an excursion, that is slow slip."""
    regression = _refitted(regression, _with_excursions_split(regression))
    found = _lasting_terms(regression)
    alike = {term: _alike(regression, horizontal_size(regression, term), found) for term in found}
    is_shared = {term: _is_shared(regression, term, at_neighbours) for term in found}
    in_question = [term for term in found if is_shared[term] or len(alike[term]) >= FEWEST_EPISODES]
    compared = {other for term in in_question for other in [term, *alike[term]]}
    comparisons = {term: _compared(regression, term) for term in compared}

    replacements = {}
    for term in in_question:
        pooled = sum(min(comparisons[other].jump_evidence, _CLEAR_JUMP) for other in alike[term])
        is_habit = pooled < _RECURRENCE_EVIDENCE * (len(alike[term]) - _EVEN_EPISODES)
        if comparisons[term].jump_evidence < _CLEAR_JUMP and (is_shared[term] or is_habit):
            replacements[term] = comparisons[term].transient
    return _refitted(regression, [replacements.get(term, term) for term in regression.terms])


def episodes_of(regression: Regression) -> list[Term]:
    """Return the transients that have several others like them."""
    transients = [term for term in _lasting_terms(regression) if isinstance(term, Transient)]
    return [
        term
        for term in transients
        if len(_alike(regression, horizontal_size(regression, term), transients)) >= FEWEST_EPISODES
    ]


def _refitted(regression: Regression, terms: Sequence[Term]) -> Regression:
    if terms == regression.terms:
        return regression
    return Regression(regression.weighting, sorted(dict.fromkeys(terms), key=lambda term: term.time))


def _lasting_terms(regression: Regression) -> list[Term]:
    """Return the detected transients, and the detected steps that have no decay."""
    decaying = {term.time for term in regression.terms if isinstance(term, Decay)}
    lasting = [term for term in regression.terms if isinstance(term, Step | Transient)]
    return [term for term in lasting if term.origin == "detected" and term.time not in decaying]


def _alike(regression: Regression, size: Floats, terms: Sequence[Term]) -> list[Term]:
    """Return those of some fitted terms that have about the direction and the length of a horizontal motion."""
    return [term for term in terms if is_like_episode(horizontal_size(regression, term), size)]


def is_like_episode(motion: Floats, episode: Floats) -> bool:
    """Tell whether a horizontal motion has about the direction and the length of an episode."""
    ratio = np.linalg.norm(motion) / (np.linalg.norm(episode) + 1e-300)
    return bool(cosine(motion, episode) > _ALIKE_DIRECTION and 1 / _ALIKE_SIZE < ratio < _ALIKE_SIZE)


def _with_excursions_split(regression: Regression) -> list[Term]:
    """Part each long excursion of which one way is the station's usual slow slip. A step came before or after it."""
    episodes = episodes_of(regression)
    longest = _LONGEST_EPISODE * regression.observations.interval
    terms: list[Term] = []
    for term in regression.terms:
        if isinstance(term, Excursion) and term.end - term.time > longest:
            size = horizontal_size(regression, term)
            is_slip_out = term.arrival - term.time < longest and _alike(regression, size, episodes)
            is_slip_back = term.end - term.departure < longest and _alike(regression, -size, episodes)
            if is_slip_out or is_slip_back:
                terms += [_way(regression, term.time, term.arrival), _way(regression, term.departure, term.end)]
                continue
        terms.append(term)
    return terms


def _way(regression: Regression, start: int, end: int) -> Term:
    observations = regression.observations
    if end - start >= proposals.SHORTEST_TRANSIENT * observations.interval:
        return Transient(start, end)
    return Step(int(observations.time[observations.row_of((start + end) // 2)]))


def _is_shared(regression: Regression, term: Term, at_neighbours: Sequence[Episode]) -> bool:
    slack = _NEIGHBOUR_INTERVALS * regression.observations.interval
    size = horizontal_size(regression, term)
    at_the_time = [episode for episode in at_neighbours if episode.start - slack <= term.time <= episode.end + slack]
    return sum(cosine(size, episode.motion) > _ALIKE_DIRECTION for episode in at_the_time) >= _FEWEST_NEIGHBOURS


class _Comparison(NamedTuple):
    """The transient that best stands in for a term, and the chi-square by which a jump is better."""

    transient: Term
    jump_evidence: float


def _compared(regression: Regression, term: Term) -> _Comparison:
    if not isinstance(term, Step):
        return _Comparison(term, -_CLEAR_JUMP / 2)
    observations = regression.observations
    interval = observations.interval
    transients = []
    for length in _EPISODE_LENGTHS:
        for shift in _EPISODE_SHIFTS:
            start = term.time - (length // 2 + shift) * interval
            transients.append(Transient(start, start + length * interval))
    transients = [transient for transient in transients if proposals.is_possible(observations, transient)]
    if not transients:
        return _Comparison(term, 0.0)
    gains = proposals.local_gains(regression, term, [term, *transients])
    best = int(np.argmax(gains[1:]))
    return _Comparison(transients[best], float(gains[0] - gains[1 + best]))
