"""The long-term rate of a fitted trajectory, and whether the station has a steady rate at all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from services.analysis.motion.interpretation import TermGroup
from services.analysis.motion.observations import Observations
from services.analysis.motion.slow_slip import FEWEST_EPISODES, is_like_episode
from services.core.arrays import Floats
from services.core.model import Trend
from services.core.terms import Decay, FittedTerm, Term
from services.core.times import YEAR, format_instant

_EPISODE_DOUBT = 0.3  # of one episode over the whole period: a record ends anywhere in the cycle
_QUIET_YEARS = 1.5  # before a decay, that pin the rate down
_SLIGHT_DECAY = 3.0  # sigmas of the rate; a decay whose mean rate is less hardly matters
# Over the whole period, the sigma of a steady rate adds up to at most so many noise levels, or so many least changes.
_WANDERING_NOISES = 12.0
_WANDERING_CHANGES = 5.0


@dataclass(frozen=True, eq=False)
class Velocity:
    """A station's rate over many years. Episodes of slow slip that recur are a part of it."""

    rate: Floats  # (D,): per year
    sigma: Floats
    has_episodes: bool
    unsteady_because: str | None


def steady_velocity(
    observations: Observations,
    trend: Trend,
    groups: Sequence[TermGroup],
    fitted: Mapping[Term, FittedTerm],
    covariances: Floats,
) -> Velocity:
    """Take the covariances (D, P, P) of the smooth terms and then of the `fitted` ones."""
    years = (observations.time - observations.time[0]) / YEAR
    episodes = _recurring_episodes(groups, fitted)
    rate = trend.rate.copy()
    weights = np.zeros(covariances.shape[1])  # by which each estimate enters the rate
    weights[1] = 1.0
    doubt = np.zeros_like(rate)
    for column, term in enumerate(fitted, observations.smooth_terms):
        if term in episodes and not np.isnan(fitted[term].size).any():
            weights[column] = np.polyfit(years, term.at(observations.time), 1)[0]
            rate += weights[column] * fitted[term].size
            doubt += _EPISODE_DOUBT * fitted[term].size / len(episodes) / years[-1]
    sigma = np.hypot(np.sqrt(np.abs(weights @ covariances @ weights)), doubt)
    return Velocity(rate, sigma, bool(episodes), _why_unsteady(observations, groups, fitted, sigma))


def _recurring_episodes(groups: Sequence[TermGroup], fitted: Mapping[Term, FittedTerm]) -> list[Term]:
    """Return the terms of the transients that go the same way, if there are several.

    An unexplained step of their direction and size is an episode too, which fell in a gap or was quick.
    """

    def size_of(group: TermGroup) -> Floats:
        return np.asarray(np.nansum([fitted[term].size[:2] for term in group.lasting_terms], axis=0))

    transients = [size_of(group) for group in groups if group.kind == "transient"]
    if not transients:
        return []
    usual = np.median(transients, axis=0)
    found = [group for group in groups if group.is_detected and group.lasting_terms and group.kind != "excursion"]
    alike = [group for group in found if is_like_episode(size_of(group), usual)]
    gradual = sum(group.kind == "transient" for group in alike)
    if len(alike) < FEWEST_EPISODES or 2 * gradual < len(alike):
        return []
    return [term for group in alike for term in group.lasting_terms]


def _why_unsteady(
    observations: Observations, groups: Sequence[TermGroup], fitted: Mapping[Term, FittedTerm], sigma: Floats
) -> str | None:
    dates = [format_instant(group.time)[:10] for group in groups if group.kind == "rate"]
    if dates:
        return f"its rate changes on {', '.join(dates)}; `rate` is that of the longest period"

    ends = observations.time[[0, -1]]
    years = float(ends[1] - ends[0]) / YEAR
    for term, fit in fitted.items():
        if isinstance(term, Decay) and term.time < ends[0] + _QUIET_YEARS * YEAR:
            mean_rate = np.abs(np.diff(fit.at(ends), axis=0)[0]) / years
            if (mean_rate > _SLIGHT_DECAY * sigma).any():
                return f"the decay since {format_instant(term.time)[:10]} fills its data, so its rate is extrapolated"
    is_well_observed = 2 * observations.is_present.sum(axis=0) > len(observations.time)
    most = np.maximum(_WANDERING_NOISES * observations.noise, _WANDERING_CHANGES * observations.least_change)
    if (sigma * years > most)[is_well_observed].any():
        return "it wanders, so its rate depends on the period"
    return None
