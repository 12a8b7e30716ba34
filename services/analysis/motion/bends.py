"""Proposing the bends of a trend that no step announces: a change of rate, and a decay that began before the data."""

from collections.abc import Sequence

import numpy as np

from services.analysis.motion.decays import relaxations_after
from services.analysis.motion.regression import Regression
from services.core.terms import Decay, DecayLaw, RateChange, Step, Term

_SHORTEST_RATE_SPAN = 365  # intervals on either side of a change of rate
_COARSE_TIMES = 40  # at most, at which a change of rate is first tried
_FINE_TIMES = 8  # on either side of the best of those


def likely_bends(regression: Regression, law: DecayLaw | None, least_gain: float) -> list[Term]:
    """Return the best bend of each kind, if it would remove some chi-square."""
    bends = _rate_changes(regression, least_gain)
    start = Step(int(regression.observations.time[0]))
    has_earlier_decay = any(isinstance(term, Decay) and term.time <= start.time for term in regression.terms)
    # A station is often set up after an earthquake. A decay has the same shape whenever that was.
    if law and not has_earlier_decay and _has_room(regression, 2):
        decays = [Decay(start.time, relaxation, law) for relaxation in relaxations_after(regression, start, [])]
        bends += _best(regression, decays, least_gain)
    return bends


def _has_room(regression: Regression, spans: int) -> bool:
    observations = regression.observations
    return bool(np.ptp(observations.time) >= spans * _SHORTEST_RATE_SPAN * observations.interval)


def _rate_changes(regression: Regression, least_gain: float) -> list[Term]:
    if not _has_room(regression, 3):
        return []
    time = regression.observations.time
    margin = _SHORTEST_RATE_SPAN * regression.observations.interval
    spacing = max(margin // 3, int(np.ptp(time)) // _COARSE_TIMES)
    coarse = np.arange(time[0] + margin, time[-1] - margin, spacing)
    found = _best(regression, [RateChange(instant) for instant in coarse.tolist()], least_gain)
    if not found:
        return []
    fine = found[0].time + np.arange(-_FINE_TIMES, _FINE_TIMES + 1) * spacing // _FINE_TIMES
    return _best(regression, [RateChange(instant) for instant in fine.tolist()], least_gain)


def _best(regression: Regression, candidates: Sequence[Term], least_gain: float) -> list[Term]:
    """Return the candidate that would gain most, or none if that is too little."""
    gains = regression.gains_of(candidates)
    return [candidates[int(np.argmax(gains))]] if gains.max() > least_gain else []
