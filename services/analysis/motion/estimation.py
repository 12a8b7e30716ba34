"""Estimating a trajectory whose terms are chosen: their sizes, the noise, and the uncertainties that follow from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from services.analysis.motion.interpretation import Interpretation, TermGroup
from services.analysis.motion.least_squares import inverse_of
from services.analysis.motion.noise_changes import find_noise_changes
from services.analysis.motion.noise_fit import NoiseChoice, NoiseFit, NoiseFitter
from services.analysis.motion.observations import CleanSeries, Observations
from services.analysis.motion.search import SearchOptions
from services.analysis.motion.velocity import Velocity, steady_velocity
from services.core.arrays import Flags, Floats, Integers
from services.core.history import Change
from services.core.model import Trend
from services.core.terms import Decay, FittedTerm, RateChange, Step, Term, Transient
from services.core.times import Span


@dataclass(frozen=True, eq=False)
class TrajectoryFit:
    """A fitted trajectory, with its uncertainties and the noise about it."""

    trend: Trend
    season_sigmas: Floats  # shaped like the trend's seasons
    velocity: Velocity
    groups: Sequence[TermGroup]
    terms: Mapping[Term, FittedTerm]  # those of the groups
    changes: Sequence[Change]  # in order of time: one for each group within the data, and those of the noise
    noises: Sequence[NoiseFit]  # by channel
    interval: int  # that the noise models count in
    ignored: Flags  # (T,): spikes, filled gaps, and epochs caught in mid-step

    def at(self, time: Integers) -> Floats:
        """Return the trajectory's values (T, D)."""
        return self.trend.at(time) + self.motion_of(list(self.terms), time)

    def motion_of(self, terms: Sequence[Term], time: Integers) -> Floats:
        """Return the part (T, D) of those values that is due to some terms."""
        motion = np.zeros((len(time), len(self.noises)))
        for term in terms:
            motion += self.terms[term].at(time)
        return motion


def estimate(
    clean: CleanSeries, observations: Observations, found: Interpretation, noise: NoiseChoice, options: SearchOptions
) -> TrajectoryFit:
    groups = _with_longest_rate(found.groups, observations)
    terms = [term for group in groups for term in group.terms]
    design = observations.design([*terms, *found.bursts])
    noises = []
    for channel, sampling in enumerate(observations.samplings):
        fitter = NoiseFitter(sampling, design, observations.values[:, channel], observations.least_noise[channel])
        noises.append(fitter.fit(noise))
    estimates = np.column_stack([fit.chosen.estimates for fit in noises])
    covariances = np.array([fit.covariance for fit in noises])
    if not options.relaxation:
        covariances += _relaxation_covariances(observations, design, terms, noises)
    sigmas = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2))).T

    smooth = observations.smooth_terms
    position = observations.origin + estimates[0]
    fitted = {}
    for column, term in enumerate(terms, smooth):
        is_unseen = _is_unseen(observations, design[:, column])
        # A channel that begins after a step cannot tell it from its position.
        position += np.where(is_unseen & _was_over(observations, term), estimates[column], 0.0)
        size = np.where(is_unseen, np.nan, estimates[column])
        fitted[term] = FittedTerm(term, size, np.where(is_unseen, np.nan, sigmas[column]))

    residuals = np.where(observations.is_present, observations.values - design @ estimates, np.nan)
    changes = [
        _change_of(group, fitted, observations.time) for group in groups if not isinstance(group.terms[0], Decay)
    ]
    if options.detect:
        changes += _noise_changes(observations, residuals, groups)
    trend = Trend(int(observations.time[0]), position, estimates[1], sigmas[1], estimates[2:smooth])
    return TrajectoryFit(
        trend=trend,
        season_sigmas=sigmas[2:smooth],
        velocity=steady_velocity(observations, trend, groups, fitted, covariances),
        groups=groups,
        terms=fitted,
        changes=sorted(changes, key=lambda change: change.time),
        noises=noises,
        interval=observations.interval,
        ignored=clean.is_ignored,
    )


def _with_longest_rate(groups: Sequence[TermGroup], observations: Observations) -> list[TermGroup]:
    """Let the trajectory's own rate be that of the longest period between changes of rate."""
    edges = [observations.time[0], *(group.time for group in groups if group.kind == "rate"), observations.time[-1]]
    start = edges[int(np.argmax(np.diff(edges)))]
    return [
        replace(group, terms=(RateChange(group.time, bends_past=True),))
        if group.kind == "rate" and group.time <= start
        else group
        for group in groups
    ]


def _relaxation_covariances(
    observations: Observations, design: Floats, terms: Sequence[Term], noises: Sequence[NoiseFit]
) -> Floats:
    """Return what the uncertainty of the fitted relaxation times adds to each channel's covariance (D, P, P)."""
    size = design.shape[1]
    added = np.zeros((len(noises), size, size))
    sensitivities = [term.sensitivity(observations.time) for term in terms if isinstance(term, Decay)]
    if sensitivities:
        table = np.column_stack([design, *sensitivities])
        for channel, (sampling, noise) in enumerate(zip(observations.samplings, noises, strict=True)):
            whitened = sampling.whitener(noise.chosen.model).whiten(table)
            added[channel] = inverse_of(whitened.T @ whitened)[:size, :size] - noise.chosen.covariance
    return added


def _is_unseen(observations: Observations, column: Floats) -> Flags:
    """Mark the channels (D,) in whose epochs a term's column is constant."""
    return np.array([np.ptp(column[is_present]) == 0 for is_present in observations.is_present.T])


def _was_over(observations: Observations, term: Term) -> Flags:
    """Mark the channels (D,) that begin after a lasting change of position."""
    first_times = observations.time[np.argmax(observations.is_present, axis=0)]
    return np.asarray((term.end <= first_times) & isinstance(term, Step | Transient))


def _change_of(group: TermGroup, fitted: Mapping[Term, FittedTerm], epochs: Integers) -> Change:
    members = [fitted[term] for term in group.terms]
    first = members[0]
    is_forced = first.term.origin == "given"
    if group.kind == "step":
        decays = tuple(member for member in members if isinstance(member.term, Decay))
        return Change("step", group.time, first.size, first.sigma, decays=decays, is_forced=is_forced)
    if group.kind == "rate":
        still = np.zeros_like(first.size)
        return Change("rate", group.time, still, np.full_like(still, np.nan), rate_change=first.size)
    if group.kind == "transient":
        displacement = np.sum([fitted[term].size for term in group.lasting_terms], axis=0)
        sigma = np.linalg.norm([fitted[term].sigma for term in group.lasting_terms], axis=0)
        return Change("transient", group.time, displacement, sigma, group.end, is_forced=is_forced)

    # An excursion that lies within a gap is measured at the first epoch after it.
    first_epoch = epochs[epochs.searchsorted(group.time)]
    period = Span(group.time, max(group.end, first_epoch))
    time = epochs[period.rows(epochs)]
    motion = np.sum([member.at(time) for member in members], axis=0)
    furthest = motion[np.argmax(np.nansum(np.square(motion / first.sigma), axis=1))]
    return Change("excursion", group.time, np.where(np.isnan(first.size), np.nan, furthest), first.sigma, group.end)


def _noise_changes(observations: Observations, residuals: Floats, groups: Sequence[TermGroup]) -> list[Change]:
    """Find the changes of noise. The roughness of an excursion is a part of that excursion."""
    is_quiet = np.ones(len(residuals), bool)
    for group in groups:
        if group.kind == "excursion":
            is_quiet[Span(group.time, group.end).rows(observations.time)] = False
    still = np.zeros(observations.channels)
    return [
        Change("noise", change.time, still, np.full_like(still, np.nan), noise_factor=change.factor)
        for change in find_noise_changes(observations.time[is_quiet], residuals[is_quiet], observations.noise)
    ]
