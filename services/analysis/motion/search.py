"""The search for the terms of a trajectory. Each round proposes terms, selects among them, and fits the noise again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from services.analysis.motion import proposals
from services.analysis.motion.bends import likely_bends
from services.analysis.motion.decays import main_shocks, relaxations_after
from services.analysis.motion.noise import NoiseModel
from services.analysis.motion.noise_fit import NoiseFitter, NoiseTrial
from services.analysis.motion.observations import Observations
from services.analysis.motion.regression import Regression, StepScan, Weighting
from services.analysis.motion.selection import TermSelector
from services.core.terms import Decay, DecayLaw, Excursion, Step, Term, Transient

_MOST_ROUNDS = 7
_PROPOSAL_SHARE = 0.6  # of its cost, that a term must seem to gain to be tried exactly
_FIRST_NOISE = NoiseModel(ratio=0.25)  # as at most stations
_LEAST_RATIO = 0.03  # residuals understate slow noise, and with none a false step would be backed by all the epochs

# A term must remove its cost in chi-square. That of a step at an unknown time also grows with the number of epochs.
_CHANNEL_COST = 3
_KNOWN_CHANNEL_COST = 2
_KNOWN_STEP_COST = 5
_KNOWN_DECAY_COST = 8
_DETECTED_DECAY_COST = 14
_EARLIER_DECAY_FACTOR = 3  # with no step to show for it, a decay is much like wander
# These are beyond the cost of a step.
_TRANSIENT_COST = 8
_EXCURSION_COST = 10
# A long excursion has many shapes to choose from, and would otherwise take a step and some wander for its own.
_USUAL_EXCURSION = 30  # intervals
_LENGTH_COST = 6  # for each factor of e by which it is longer

_BEND_GAIN = 20  # in -2 log likelihood, with the noise fitted anew
_MOST_BENDS = 4


@dataclass(frozen=True)
class SearchOptions:
    """Which terms are looked for."""

    detect: bool = True  # changes that are not known
    law: DecayLaw | None = "log"  # of the decays
    relaxation: int | None = None  # their time constant; by default the best of several


class TermSearch:
    """The search in one station's observations."""

    def __init__(self, observations: Observations, known: Sequence[Term], options: SearchOptions) -> None:
        """Take the terms that were given or logged. A step among them may be older than the data."""
        self._observations = observations
        self._options = options
        self._known = _distinct(observations, known)
        self._earlier = [term for term in known if isinstance(term, Step) and term.time <= observations.time[0]]
        self._known_rows = {observations.row_of(term.time) for term in self._known if isinstance(term, Step)}
        self._step_cost = 2 * math.log(len(observations.time)) + _CHANNEL_COST * (observations.channels + 1)
        self._tried: set[Term] = set()  # terms whose alternatives have been proposed
        self._weighting = Weighting(observations, [replace(_FIRST_NOISE, white=noise) for noise in observations.noise])

    def run(self) -> Regression:
        """Return the regression on the terms that are worth having."""
        regression = Regression(self._weighting, [term for term in self._known if term.origin == "given"])
        # Until the large steps and decays are in, the residuals say little about the noise.
        for _ in range(2):
            regression = self._selected(regression, only_steps=True)
        regression = self._with_new_noise(regression)
        for number in range(_MOST_ROUNDS):
            before = regression.terms
            regression = self._selected(regression, only_steps=False)
            if regression.terms == before and self._tried.issuperset(before):
                break
            if number in (0, 2) and regression.terms != before:
                regression = self._with_new_noise(regression)
        if self._options.detect:
            regression = self._with_bends(regression)
        return regression

    def _cost_of(self, term: Term) -> float:
        """Return the chi-square that a term must remove. One that a log has dated has less to show than one found."""
        channels = self._observations.channels
        if isinstance(term, Decay):
            cost = _DETECTED_DECAY_COST if term.origin == "detected" else _KNOWN_DECAY_COST
            is_earlier = term.origin == "earthquake" and term.time <= self._observations.time[0]
            return _CHANNEL_COST * channels + cost * (_EARLIER_DECAY_FACTOR if is_earlier else 1)
        if term.origin == "given":
            return -math.inf
        if term.origin != "detected":
            return _KNOWN_CHANNEL_COST * channels + _KNOWN_STEP_COST
        if isinstance(term, Transient):
            return self._step_cost + _TRANSIENT_COST
        if isinstance(term, Excursion):
            months = (term.end - term.time) / self._observations.interval / _USUAL_EXCURSION
            return self._step_cost + _EXCURSION_COST + _LENGTH_COST * math.log(max(months, 1))
        return self._step_cost

    def _selected(self, regression: Regression, *, only_steps: bool) -> Regression:
        """Propose terms, and select among those, the known ones and the fitted ones."""
        shocks = [*self._earlier, *main_shocks(regression)]
        first_time = int(self._observations.time[0])
        if any(isinstance(term, Decay) and term.time == first_time for term in regression.terms):
            shocks.append(Step(first_time))
        shock_times = {step.time for step in shocks}
        candidates = [term for term in regression.terms if not isinstance(term, Decay) or term.time in shock_times]
        candidates += self._known
        if self._options.detect:
            scan = regression.scan()
            candidates += self._proposed_steps(regression, scan)
            if not only_steps:
                candidates += self._proposed_shapes(regression, scan)
        candidates += self._proposed_decays(regression, shocks)
        if not only_steps:
            self._tried.update(regression.terms, self._earlier)
        if not candidates:
            return regression
        selector = TermSelector(self._weighting, {term: self._cost_of(term) for term in candidates})
        terms = selector.select(regression.terms)
        return regression if terms == regression.terms else Regression(self._weighting, terms)

    def _proposed_steps(self, regression: Regression, scan: StepScan) -> list[Term]:
        steps = proposals.new_steps(self._observations, scan, _PROPOSAL_SHARE * self._step_cost)
        for term in regression.terms:
            if isinstance(term, Step) and term.origin != "given":
                steps.append(proposals.redated(regression, scan, term))
        return [step for step in steps if self._is_new_step(step)]

    def _is_new_step(self, step: Term) -> bool:
        row = self._observations.row_of(step.time)
        return row > 0 and row not in self._known_rows

    def _proposed_shapes(self, regression: Regression, scan: StepScan) -> list[Term]:
        observations = self._observations
        shapes = proposals.new_shapes(regression, scan, _PROPOSAL_SHARE * self._step_cost)
        found = [term for term in regression.terms if term.origin == "detected" and not isinstance(term, Decay)]
        untried = [term for term in found if term not in self._tried]
        for term in untried:
            if isinstance(term, Step):
                shapes += proposals.rivals_of(regression, term)
            elif isinstance(term, Transient | Excursion):
                better = proposals.refined(regression, term)
                self._tried.add(better)
                shapes.append(better)
        if untried:
            shapes += proposals.joined(observations, found)
        return shapes

    def _proposed_decays(self, regression: Regression, shocks: Sequence[Step]) -> list[Term]:
        options = self._options
        decays: list[Term] = []
        for step in shocks:
            fitted = [term for term in regression.terms if isinstance(term, Decay) and term.time == step.time]
            if options.law and not self._tried.issuperset([step, *fitted]):
                relaxations = (
                    [options.relaxation] if options.relaxation else relaxations_after(regression, step, fitted)
                )
                decays += [Decay(step.time, time, options.law, step.origin, step.cause) for time in relaxations]
        return decays

    def _with_new_noise(self, regression: Regression) -> Regression:
        models = [trial.model for trial in self._noise_trials(regression)]
        models = [replace(model, ratio=max(model.ratio, _LEAST_RATIO)) for model in models]
        self._weighting = Weighting(self._observations, models)
        return Regression(self._weighting, regression.terms)

    def _noise_trials(self, regression: Regression) -> list[NoiseTrial]:
        """Fit flicker noise and a random walk to each channel's residuals."""
        observations = self._observations
        line = regression.design[:, :2]
        trials = []
        for channel, sampling in enumerate(observations.samplings):
            fitter = NoiseFitter(sampling, line, regression.residuals[:, channel], observations.least_noise[channel])
            trials.append(fitter.quick(regression.weighting.noises[channel]))
        return trials

    def _with_bends(self, regression: Regression) -> Regression:
        """Add each bend of the trend that explains the data better than a random walk can."""
        for _ in range(_MOST_BENDS):
            bends = likely_bends(regression, self._options.law, least_gain=_BEND_GAIN / 2)
            if not bends:
                break
            flicker = Weighting(self._observations, [replace(noise, walk=0.0) for noise in self._weighting.noises])
            rivals = [Regression(flicker, [*regression.terms, bend]) for bend in bends]
            straight, *bent = (self._misfit(rival) for rival in (regression, *rivals))
            if straight - min(bent) < _BEND_GAIN:
                break
            best = rivals[bent.index(min(bent))]
            # A change of rate may stand for a slow decay, so the decays compete with it once more.
            self._tried -= {term for term in best.terms if isinstance(term, Decay)}
            regression = self._selected(self._with_new_noise(best), only_steps=False)
        return regression

    def _misfit(self, regression: Regression) -> float:
        return sum(trial.misfit for trial in self._noise_trials(regression))


def _distinct(observations: Observations, known: Sequence[Term]) -> list[Term]:
    """Keep the first of the steps that fall between the same two epochs, and none that lacks epochs on one side."""
    steps: dict[int, Term] = {}
    others = []
    for term in known:
        row = observations.row_of(term.time)
        if not isinstance(term, Step):
            others.append(term)
        elif 0 < row < len(observations.time):
            steps.setdefault(row, term)
    return [*steps.values(), *others]
