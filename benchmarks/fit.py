"""The default fit at a given number of states, beside hmmlearn's best of ten"""

from contextlib import suppress

import numpy as np

from benchmarks.support.hmmlearn_peer import new_peer
from benchmarks.support.real_series import PREPARATIONS, windows
from benchmarks.support.report import print_head, print_row, timed, verdict
from benchmarks.support.warm_up import warm_up
from services.analysis.hmm.fitting import FitSettings, fit_hmm
from services.core.arrays import Floats

_TIE_NATS = 1e-3


def _peer_log_likelihood(values: Floats, states: int) -> float:
    """Return hmmlearn's best of ten restarts. Each runs to its own tolerance, 0.01, or for 200 iterations."""
    best = -np.inf
    for seed in range(10):
        with suppress(ValueError):  # a restart that degenerates is lost
            peer = new_peer(states, values.shape[1], n_iter=200, random_state=seed)
            best = max(best, peer.fit(values).score(values))
    return best


def _compare(preparation: str, inputs: list[Floats], states: int) -> bool:
    """Fit each input both ways, print a row, and tell whether it meets the target."""
    our_times = []
    peer_times = []
    leads = []
    for values in inputs:
        seconds, (_, training) = timed(fit_hmm, values, FitSettings(states=states))
        our_times.append(seconds)
        seconds, peer_log_likelihood = timed(_peer_log_likelihood, values, states)
        peer_times.append(seconds)
        assert training.log_likelihood is not None
        leads.append(training.log_likelihood - peer_log_likelihood)
    our_seconds = float(np.mean(our_times))
    peer_seconds = float(np.mean(peer_times))
    as_likely = sum(lead > -_TIE_NATS for lead in leads)
    print_row(
        preparation,
        states,
        f"{our_seconds:.2f}",
        f"{peer_seconds:.2f}",
        f"{peer_seconds / our_seconds:.1f}",
        f"{as_likely} of {len(inputs)}",
        f"{np.median(leads):.1f}",
    )
    return peer_seconds >= 4 * our_seconds and as_likely >= 0.9 * len(inputs)


def run() -> bool:
    warm_up()
    frames = windows()[::4]
    print_head("Input", "States", "Groundstate, s", "hmmlearn, s", "Ratio", "At least as likely", "Median lead, nats")
    is_met = True
    for preparation, prepare in PREPARATIONS.items():
        inputs = [prepare(frame) for frame in frames]
        for states in (4, 6, 8):
            is_met &= _compare(preparation, inputs, states)
    return verdict("4 times faster and at least as likely on 90%", is_met)
