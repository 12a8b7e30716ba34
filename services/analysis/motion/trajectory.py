"""Reading the trajectory of a station: its rate, its seasons, and every change that its series shows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from services.analysis.modes.grid import interval_of
from services.analysis.motion.dating import with_exact_dates
from services.analysis.motion.estimation import TrajectoryFit, estimate
from services.analysis.motion.interpretation import Interpretation, TermGroup, interpret
from services.analysis.motion.noise import NoiseModel
from services.analysis.motion.noise_fit import NoiseChoice
from services.analysis.motion.observations import CleanSeries, Observations, cleaned, observations_of
from services.analysis.motion.regression import Regression, Weighting
from services.analysis.motion.search import SearchOptions, TermSearch
from services.analysis.motion.shared_noise import Neighbour, quick_part, without_shared_noise
from services.analysis.motion.slow_slip import Episode, episodes_of, horizontal_size, with_slow_slip
from services.analysis.motion.trend import Inclusion
from services.core.errors import InvalidInput
from services.core.frame import Frame
from services.core.terms import Step, Term, Transient
from services.core.times import Span

FEWEST_EPOCHS = 5
MOST_KNOWN_STEPS = 200

_CONFIRMING_SHARE = 0.4  # of a change that was found less the common mode, that the series itself must show
_BLANK_INTERVALS = 5  # around a transient or an excursion, in which a station tells nothing of the common mode


@dataclass(frozen=True)
class TrajectoryOptions:
    """What a trajectory is to consist of."""

    seasons: Inclusion = "auto"
    search: SearchOptions = field(default_factory=SearchOptions)
    weighted: bool = True  # by the epochs' sigmas
    noise: NoiseChoice = "auto"


@dataclass(frozen=True)
class Evidence:
    """What is known of a station beside its own series."""

    known: Sequence[Term] = ()  # given by a user, or logged; the most important first
    forbidden: Sequence[Span] = ()  # in which no change may be detected
    decided: tuple[int, ...] = ()  # the times and the ends of users' decisions
    neighbours: Sequence[Neighbour] = ()

    def forbids(self, time: int, end: int | None = None) -> bool:
        """Tell whether a change that was detected at a time, or that lasts from then until `end`, is forbidden."""
        return any((span.start or 0) <= (end or time) and time <= (span.end or 0) for span in self.forbidden)


def fittable(series: Frame) -> Frame:
    """Return a series less the channels with too few values, or raise InvalidInput if that leaves none."""
    counts = (~np.isnan(series.values)).sum(axis=0)
    if counts.max() < FEWEST_EPOCHS:
        raise InvalidInput(f"{counts.max()} epochs are too few for a trajectory; it takes {FEWEST_EPOCHS}")
    channels = [name for name, count in zip(series.channels, counts, strict=True) if count >= FEWEST_EPOCHS]
    return series.with_channels(channels)


def fit_trajectory(series: Frame, evidence: Evidence, options: TrajectoryOptions) -> TrajectoryFit:
    """Fit one `fittable` station.

    The neighbours' common mode only helps to find and to date the changes. Every size comes from the series itself,
    since the common mode is a true error of a position in its reference frame.
    """
    findings = _search_and_interpret(series, evidence, options)
    groups = with_exact_dates(findings.found.groups, series, findings.observations)
    forbidden = [group for group in groups if _is_forbidden(group, evidence)]
    # A forbidden excursion is no change, but its epochs are still far off, and must not pass for noise.
    bursts = [term for group in forbidden if group.kind == "excursion" for term in group.terms]
    found = Interpretation([group for group in groups if group not in forbidden], [*findings.found.bursts, *bursts])
    fit = estimate(findings.clean, findings.observations, found, options.noise, options.search)
    # A change of noise is no term, and is found only in the residuals.
    allowed = [change for change in fit.changes if not (change.kind == "noise" and evidence.forbids(change.time))]
    return replace(fit, changes=allowed)


def read_as_neighbour(series: Frame, evidence: Evidence) -> Neighbour:
    """Read one `fittable` station by itself, for what it can tell the stations around it."""
    _, observations, found, noises = _search_and_interpret(series, evidence, TrajectoryOptions())
    # A slight change may be the common mode's own, so it stays in the residuals.
    regression = Regression(Weighting(observations, noises), found.terms)
    residuals = regression.residuals
    residuals[~observations.is_present] = np.nan
    margin = _BLANK_INTERVALS * observations.interval
    for group in found.groups:
        if group.kind in ("transient", "excursion"):
            residuals[Span(group.time - margin, group.end + margin).rows(observations.time)] = np.nan
    noise = Frame.of_station(series.station, observations.time, quick_part(residuals), series.channels)
    transients = [group for group in found.groups if group.kind == "transient"]
    episodes = [Episode(group.time, group.end, horizontal_size(regression, group.terms[0])) for group in transients]
    return Neighbour(noise, episodes)


class _Findings(NamedTuple):
    """What a search has found in one station. The observations are its own, with the common mode in them."""

    clean: CleanSeries
    observations: Observations
    found: Interpretation
    noises: Sequence[NoiseModel]  # that the search ended with


def _search_and_interpret(series: Frame, evidence: Evidence, options: TrajectoryOptions) -> _Findings:
    known = _most_important(evidence.known, series)
    interval = interval_of(series)
    clean = cleaned(series, known, interval)
    own, regression = _searched(clean, known, evidence, options)
    # Two steps with one epoch between them are one, which that epoch caught on its way.
    rows = _rows_between_steps(regression)
    if rows and own.interval == interval:
        clean = clean.without(np.isin(series.time, own.time[rows]))
        own, regression = _searched(clean, known, evidence, options)

    at_neighbours = [episode for neighbour in evidence.neighbours for episode in neighbour.episodes]
    regression = with_slow_slip(regression, at_neighbours)
    found = interpret(regression, episodes_of(regression))
    if regression.observations is not own:
        found = _confirmed(found, regression.weighting, own)
    return _Findings(clean, own, found, regression.weighting.noises)


def _searched(
    clean: CleanSeries, known: Sequence[Term], evidence: Evidence, options: TrajectoryOptions
) -> tuple[Observations, Regression]:
    """Return a station's own observations, and the result of a search in them less their common mode."""
    interval = interval_of(clean.series)
    observe = partial(observations_of, interval=interval, seasons=options.seasons, weighted=options.weighted)
    own = observe(clean)
    given = sum(term.origin == "given" and term.time > own.time[0] for term in known)
    if len(own.time) < own.smooth_terms + 2 + given:
        raise InvalidInput(f"{len(own.time)} epochs are too few for a trajectory with these steps")
    searched = own
    filtered = without_shared_noise(clean.series, evidence.neighbours, interval)
    if filtered is not None:
        searched = observe(replace(clean, series=filtered.series))
        is_unfiltered = filtered.is_unfiltered[np.searchsorted(clean.series.time, searched.time)]
        least = np.where(is_unfiltered, np.square(own.noise / searched.noise), 0.0)
        white = np.maximum(searched.white, least)
        # An excursion has to stand out from the station's whole noise.
        searched = replace(searched, white=white, coloured=np.maximum(searched.coloured, least), noise=own.noise)
    return own, TermSearch(searched, known, options.search).run()


def _rows_between_steps(regression: Regression) -> list[int]:
    """Return the rows that lie alone between two steps, if both were detected."""
    steps = [term for term in regression.terms if isinstance(term, Step) and term.origin == "detected"]
    rows = [regression.observations.row_of(step.time) for step in steps]
    return [row for row, next_row in pairwise(rows) if next_row == row + 1]


def _confirmed(found: Interpretation, weighting: Weighting, own: Observations) -> Interpretation:
    """Drop the changes that came in with the common mode: those of which the series itself shows little."""
    terms = [*found.terms, *found.bursts]
    filtered = Regression(weighting, terms)
    unfiltered = Regression(Weighting(own, weighting.noises), terms)

    def is_confirmed(group: TermGroup) -> bool:
        term = group.terms[0]
        if term.origin == "given" or not isinstance(term, Step | Transient):
            return True
        weights = filtered.size_of(term) / np.square(filtered.sigma_of(term))
        return bool(weights @ unfiltered.size_of(term) > _CONFIRMING_SHARE * weights @ filtered.size_of(term))

    return replace(found, groups=[group for group in found.groups if is_confirmed(group)])


def _is_forbidden(group: TermGroup, evidence: Evidence) -> bool:
    return group.is_detected and evidence.forbids(group.time, None if group.kind == "step" else group.end)


def _most_important(known: Sequence[Term], series: Frame) -> list[Term]:
    """Return the known terms that bear on a series. Of a very long log, the least important entries are left out."""
    earlier = [term for term in known if term.time <= series.time[0] and term.origin != "equipment"]
    given_earlier = sorted((term for term in earlier if term.origin == "given"), key=lambda term: -term.time)
    within = [term for term in known if series.time[0] < term.time <= series.time[-1]]
    given = sum(term.origin == "given" for term in within)
    if given > MOST_KNOWN_STEPS:
        raise InvalidInput(f"{given} steps are given, and {MOST_KNOWN_STEPS} can be fitted; select a shorter period")
    return [*within[:MOST_KNOWN_STEPS], *(given_earlier or earlier)[:1]]
