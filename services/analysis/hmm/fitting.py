"""Fitting a hidden Markov model to a series of values, with a given number of states or the one that suits it."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from services.analysis.hmm.annealing import PAPER_SCHEDULES, AnnealingSchedule, Method, anneal, random_starts
from services.analysis.hmm.decoding import smooth
from services.analysis.hmm.em import EmSolver, HmmBatch
from services.analysis.hmm.maximization import Priors
from services.analysis.hmm.proposals import StartProposer
from services.analysis.hmm.refinement import refine
from services.analysis.hmm.selection import select_states
from services.analysis.robust.spikes import noise_level
from services.core.arrays import Floats, Integers
from services.core.errors import InvalidInput
from services.core.model import Hmm, Training

USUAL_MOST_STATES = 10

_PAPER_PRIOR = 1e-6  # the papers' covariance prior, for data scaled to 0..1
_ROUNDING_RIDGE = 1e-14  # keeps a variance above the rounding error of the moments
# A missing channel is estimated from the others, through the inverse of their covariance. Where channels are collinear,
# this keeps the rounding error of that inverse below the variance that is left.
_COLLINEAR_RIDGE = 1e-7
_ROWS_PER_STATE = 3  # when the number of states is chosen


@dataclass(frozen=True)
class FitSettings:
    """The settings of a fit."""

    states: int | Literal["auto"] = "auto"
    max_states: int | None = None  # for "auto"; by default USUAL_MOST_STATES in a search, and all for a history
    method: Method = "rdaem"
    tries: int = 8  # random starts
    omega: float | Literal["max"] = 1.0  # the weight of RDAEM's regulariser
    schedule: AnnealingSchedule = field(default_factory=lambda: AnnealingSchedule(rate=1.3))
    refine: bool = True  # search on from the best tries, which the papers do not
    seed: int = 0
    max_iterations: int = 1000
    tolerance: float = 1e-6  # of the change in the log-likelihood


PAPER_SETTINGS = FitSettings(states=5, tries=10, schedule=PAPER_SCHEDULES["geometric"], refine=False)


class FittedHmm(NamedTuple):
    """A model, and how it came about."""

    hmm: Hmm
    training: Training


def fit_hmm(values: Floats, settings: FitSettings, *, steps: Integers | None = None) -> FittedHmm:
    """Fit values (T, D) on a regular grid, NaN where missing. `steps` are epochs where a change is suspected.

    States are numbered in the order of their first appearance, so that more data or another seed leaves the numbers be.
    """
    has_value = ~np.isnan(values).all(axis=1)
    rows = int(has_value.sum())
    if settings.states != "auto" and rows < settings.states:
        raise InvalidInput(f"{rows} rows are too few for {settings.states} states; give more data or fewer `states`")
    if rows < 2:
        raise InvalidInput(f"{rows} rows are too few to fit a model; it takes at least 2")

    minimum = np.nanmin(values, axis=0)
    maximum = np.nanmax(values, axis=0)
    scale = np.where(maximum - minimum > 1e-100, maximum - minimum, 1.0)
    # Centring changes nothing but the rounding.
    centre = (minimum + maximum) / 2
    search = _Search((values - centre) / scale, settings, np.empty(0, np.int64) if steps is None else steps)
    best = search.with_refinement() if settings.refine else search.as_published()
    hmm = best.hmm(0).transformed(np.diag(scale), centre)

    posterior = smooth(hmm, values)
    used, first_seen = np.unique(posterior.probabilities.argmax(axis=1)[has_value], return_index=True)
    unused = np.setdiff1d(np.arange(hmm.states), used)
    order = np.concatenate([used[np.argsort(first_seen)], unused[np.argsort(hmm.means[unused, 0], kind="stable")]])
    training = Training(
        epochs=rows,
        log_likelihood=posterior.log_likelihood,
        stop_reason="converged" if best.converged[0] else "max_iterations",
        iterations=int(best.iterations[0]),
        unused_states=tuple(range(len(used), hmm.states)),
        minimum=minimum,
        maximum=maximum,
    )
    return FittedHmm(hmm.reordered(order), training)


class _Search:
    """The search for the best model of one series that is scaled to a range of one. Each result is a single try."""

    def __init__(self, scaled: Floats, settings: FitSettings, steps: Integers) -> None:
        self._settings = settings
        self._steps = steps
        self._noise = noise_level(scaled)
        # A prior of two epochs of ordinary noise keeps it off the countless states that fit three epochs exactly.
        scatter = np.maximum(2 * self._noise**2, _PAPER_PRIOR**2)
        is_missing = np.isnan(scaled)
        has_partial_rows = (is_missing.any(axis=1) & ~is_missing.all(axis=1)).any()
        priors = Priors(
            ridge=_ROUNDING_RIDGE,
            scatter=scatter,
            least_probability=1e-8,
            relative_ridge=_COLLINEAR_RIDGE if has_partial_rows else 0.0,
        )
        self._engine = EmSolver(scaled, priors)
        self._proposal_seed, *seeds = np.random.SeedSequence(settings.seed).spawn(1 + settings.tries)
        self._generators = [np.random.default_rng(seed) for seed in seeds]

    def with_refinement(self) -> HmmBatch:
        settings = self._settings
        engine = self._engine
        if settings.states == "auto":
            tries = self._with_chosen_states()
        else:
            tries = self._annealed(settings.states)
            if settings.states > 1:
                tries = refine(engine, self._proposer(), tries)
        # The polish has no regulariser and next to no prior: the result is a maximum of the likelihood itself.
        engine.priors = engine.priors._replace(scatter=np.minimum(engine.priors.scatter, _PAPER_PRIOR))
        return engine.run(tries[:1], settings.max_iterations, settings.tolerance)

    def as_published(self) -> HmmBatch:
        """Anneal the random starts, run each to its end, and keep the best."""
        settings = self._settings
        states = self._with_chosen_states().states if settings.states == "auto" else settings.states
        self._engine.priors = Priors(ridge=_PAPER_PRIOR, scatter=np.zeros(len(self._noise)), least_probability=1e-20)
        tries = self._annealed(
            states, iterations=min(settings.max_iterations, 30), tolerance=max(settings.tolerance, 0.01)
        )
        return self._engine.run(tries, settings.max_iterations, settings.tolerance, omega=self._omega()).best(1)

    def _with_chosen_states(self) -> HmmBatch:
        most_states = min(
            self._settings.max_states or USUAL_MOST_STATES, max(len(self._engine.observed) // _ROWS_PER_STATE, 1)
        )
        return select_states(
            self._engine,
            self._proposer(),
            self._annealed,
            most_states=most_states,
            steps=self._steps,
            noise=self._noise,
        )

    def _annealed(self, states: int, iterations: int = 2, tolerance: float = 0.01) -> HmmBatch:
        """Return random starts, annealed unless the method is plain EM. The limits are for each temperature."""
        starts = random_starts(self._engine, states, self._generators)
        if self._settings.method == "em":
            return starts
        return anneal(
            self._engine,
            starts,
            self._generators,
            self._settings.schedule,
            omega=self._omega(),
            iterations=iterations,
            tolerance=tolerance,
        )

    def _omega(self) -> float:
        if self._settings.method != "rdaem":
            return 0.0
        # The M-step lowers it to the most that it can bear.
        return np.inf if self._settings.omega == "max" else self._settings.omega

    def _proposer(self) -> StartProposer:
        return StartProposer(self._engine, np.random.default_rng(self._proposal_seed))
