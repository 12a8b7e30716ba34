"""The search for the likeliest model of a given size: many short runs, of which only the promising ones go on."""

from itertools import cycle, islice

import numpy as np

from services.analysis.hmm.em import Engine, Labels, Tries
from services.analysis.hmm.lanes import LANES
from services.analysis.hmm.proposals import Proposer

TWINS = 0.02  # log-likelihoods this close belong to one solution
_CHILDREN = 4 * LANES
_PARENTS = 4
_MOST_ROUNDS = 20
# The search ends after as many rounds with no new best as there are states. With this many states or more, near-equal
# optima abound, and it is more patient.
_MANY_STATES = 6
_LONG_PATIENCE = 10
_PROGRESS = 0.3
_KINSHIP = 0.7  # two solutions are kin when every state shares this much of its epochs with one of the other's


def race(engine: Engine, labels: Labels, states: int) -> Tries:
    """Start a try from each labeling, and drop the hopeless ones early."""
    tries = engine.start(labels, states, 2, 0.05)
    if len(tries) > 2 * LANES:
        tries = engine.run(tries.best(2 * LANES, apart=TWINS), 3, 0.05)
    return engine.run(tries.best(LANES, apart=TWINS), 8, 0.01)


def refine(engine: Engine, proposer: Proposer, annealed: Tries) -> Tries:
    """Breed from the annealed tries and from data-driven starts until nothing better turns up. Returns the best."""
    states = annealed.states
    fresh = race(engine, proposer.fresh(states, _CHILDREN), states)
    pool = _unrelated(Tries.join([engine.run(annealed, 10, 0.01), fresh]), LANES)

    def grow_then_shrink() -> Labels:
        # Finding where a state is lacking and where one is spare, in turn, beats guessing both at once.
        grown = engine.start(proposer.grown(pool[:_PARENTS], 2 * LANES), states + 1, 4, 0.05)
        return proposer.shrunk(_unrelated(grown, max(_CHILDREN // states - 1, 2)), states)

    def split_and_merge() -> Labels:
        return proposer.rearranged(pool[:_PARENTS], _CHILDREN)

    def cross() -> Labels:
        return proposer.crossed(pool, _CHILDREN)

    idle = 0
    for move in islice(cycle([grow_then_shrink, split_and_merge, grow_then_shrink, cross]), _MOST_ROUNDS):
        record = pool.log_likelihood[0]
        pool = _unrelated(Tries.join([pool, race(engine, move(), states)]), LANES)
        if not pool.converged[0]:
            pool = _unrelated(engine.run(pool, 6, 0.01), LANES)
        idle = 0 if pool.log_likelihood[0] > record + _PROGRESS else idle + 1
        if idle == (states if states < _MANY_STATES else _LONG_PATIENCE):
            break
    return _settle(engine, proposer, pool)


def _settle(engine: Engine, proposer: Proposer, pool: Tries) -> Tries:
    """Choose among the near-equal optima that differ by a boundary, a short visit or a rare transition."""
    pool = engine.run(pool, 20, 0.003).best(LANES, apart=TWINS)
    for done in range(1, 4):
        record = pool.log_likelihood[0]
        adjusted = engine.start(proposer.adjusted(pool[:2], 3 * LANES), pool.states, 3, 0.01).best(LANES, apart=TWINS)
        rivals = [engine.run(tries, 25, 0.003) for tries in (adjusted, proposer.loosened(pool, LANES))]
        pool = Tries.join([pool, *rivals]).best(LANES, apart=TWINS)
        if pool.log_likelihood[0] < record + 0.05 and (done > 1 or pool.states < _MANY_STATES):
            break
    return pool


def _unrelated(tries: Tries, count: int) -> Tries:
    """The best tries that are not kin of a better one: a pool of clones would search one valley."""
    tries = tries.best(len(tries), apart=TWINS)
    labels = tries.labels[:, :: tries.labels.shape[1] // 2000 + 1]
    members = (labels[:, None, :] == np.arange(tries.states)[:, None]).reshape(-1, labels.shape[1]).astype(np.float32)
    shared = members @ members.T + 1e-3
    overlap = shared / (np.diag(shared) + np.diag(shared)[:, None] - shared)
    kin = overlap.reshape(len(tries), tries.states, len(tries), -1).max(axis=3).min(axis=1) >= _KINSHIP
    kept: list[int] = []
    for index in range(len(tries)):
        if not kin[index, kept].any():
            kept.append(index)
    return tries[np.array(kept[:count])]
