"""Reading the trajectory of a station: its rate, its seasons, and every change that its series shows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from services.analysis.modes.grid import interval_of
from services.analysis.motion.dating import with_exact_dates
from services.analysis.motion.estimation import TrajectoryFit, estimate
from services.analysis.motion.interpretation import Interpretation, TermGroup, interpret
from services.analysis.motion.noise_fit import NoiseChoice
from services.analysis.motion.observations import CleanSeries, Observations, cleaned, observations_of
from services.analysis.motion.regression import Regression, Weighting
from services.analysis.motion.search import SearchOptions, TermSearch
from services.analysis.motion.shared_noise import NeighbourReading, quick_part, without_shared_noise
from services.analysis.motion.slow_slip import Episode, episodes_of, horizontal_size, with_slow_slip
from services.analysis.motion.trend import Inclusion
from services.core.arrays import Floats
from services.core.errors import InvalidInput
from services.core.frame import Frame
from services.core.terms import Step, Term, Transient
from services.core.times import Span

FEWEST_EPOCHS = 5
MOST_KNOWN_STEPS = 200

_CONFIRMING_SHARE = 0.6  # of a change that was found less the common mode, that the series itself must show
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
    decided: tuple[int, ...] = ()  # the times of the decisions that force or forbid a step
    neighbours: Sequence[NeighbourReading] = ()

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
    reader = _Reader(series, evidence, options)
    own = reader.search(reader.clean)
    filtered = None
    if options.search.detect:
        filtered = without_shared_noise(reader.clean.series, evidence.neighbours, reader.interval)
    if filtered is None:
        found = reader.interpret(own)
    else:
        sharper = reader.search(replace(reader.clean, series=filtered), start=own.terms)
        found = _confirmed(reader.interpret(sharper), sharper, own.weighting)

    groups = with_exact_dates(found.groups, series, own.observations)
    groups = [group for group in groups if not _is_forbidden(group, evidence)]
    return estimate(reader.clean, own.observations, replace(found, groups=groups), options.noise, options.search)


def read_as_neighbour(series: Frame, evidence: Evidence) -> NeighbourReading:
    """Read one `fittable` station by itself, for what it can tell the stations around it."""
    reader = _Reader(series, evidence, TrajectoryOptions())
    regression = reader.search(reader.clean)
    found = reader.interpret(regression)
    observations = regression.observations
    # A slight change may be the common mode's own, so it stays in the residuals.
    regression = Regression(regression.weighting, found.terms)
    residuals = regression.residuals
    residuals[~observations.is_present] = np.nan
    margin = _BLANK_INTERVALS * observations.interval
    for group in found.groups:
        if group.kind in ("transient", "excursion"):
            residuals[Span(group.time - margin, group.end + margin).rows(observations.time)] = np.nan
    noise = Frame.of_station(series.station, observations.time, quick_part(residuals), series.channels)
    transients = [group for group in found.groups if group.kind == "transient"]
    episodes = [Episode(group.time, group.end, horizontal_size(regression, group.terms[0])) for group in transients]
    return NeighbourReading(noise, episodes)


class _Reader:
    """The steps of reading one station, which are taken with and without its neighbours."""

    def __init__(self, series: Frame, evidence: Evidence, options: TrajectoryOptions) -> None:
        self._evidence = evidence
        self._options = options
        self._known = _most_important(evidence.known, series)
        self._noise: Floats | None = None
        self.interval = interval_of(series)
        self.clean = cleaned(series, self._known, self.interval)

    def search(self, clean: CleanSeries, start: Sequence[Term] = ()) -> Regression:
        observations = self._observations(clean)
        regression = TermSearch(observations, self._known, self._options.search).run(start)
        # Two steps with one epoch between them are one, which that epoch caught on its way.
        rows = _rows_between_steps(regression)
        if not rows or observations.interval != self.interval:
            return regression
        on_the_way = np.isin(clean.series.time, observations.time[rows])
        self.clean = self.clean.without(on_the_way)
        observations = self._observations(clean.without(on_the_way))
        return TermSearch(observations, self._known, self._options.search).run()

    def interpret(self, regression: Regression) -> Interpretation:
        at_neighbours = [episode for neighbour in self._evidence.neighbours for episode in neighbour.episodes]
        regression = with_slow_slip(regression, at_neighbours)
        return interpret(regression, episodes_of(regression))

    def _observations(self, clean: CleanSeries) -> Observations:
        options = self._options
        observations = observations_of(clean, self.interval, seasons=options.seasons, weighted=options.weighted)
        # A change has to matter beside the station's whole noise, also when the common mode has been removed.
        if self._noise is None:
            self._noise = observations.noise
        observations = replace(observations, noise=self._noise)
        given = sum(term.origin == "given" and term.time > observations.time[0] for term in self._known)
        if len(observations.time) < observations.smooth_terms + 2 + given:
            raise InvalidInput(f"{len(observations.time)} epochs are too few for a trajectory with these steps")
        return observations


def _rows_between_steps(regression: Regression) -> list[int]:
    """Return the rows that lie alone between two steps, if both were detected."""
    steps = [term for term in regression.terms if isinstance(term, Step) and term.origin == "detected"]
    rows = [regression.observations.row_of(step.time) for step in steps]
    return [row for row, next_row in pairwise(rows) if next_row == row + 1]


def _confirmed(found: Interpretation, sharper: Regression, own: Weighting) -> Interpretation:
    """Drop the changes that came in with the common mode: those of which the series itself shows little."""
    terms = [*found.terms, *found.bursts]
    filtered = Regression(sharper.weighting, terms)
    unfiltered = Regression(own, terms)

    def is_confirmed(group: TermGroup) -> bool:
        term = group.terms[0]
        if not group.is_detected or not isinstance(term, Step | Transient):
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
