"""Applying users' decisions about steps to labels whose model was trained without them."""

from dataclasses import replace

import numpy as np

from services.analysis.modes.changes import Changes, measure_changes
from services.analysis.modes.grid import interval_of
from services.analysis.motion.trajectory import Evidence
from services.core.arrays import Flags, Floats, Integers
from services.core.frame import Frame


def obey(
    evidence: Evidence, series: Frame, has_value: Flags, states: Integers, changes: Changes, model_variances: Floats
) -> tuple[Integers, Changes]:
    """Return the states and the changes of a preprocessed series, with no forbidden change and every forced step.

    After a forbidden change the old state goes on. A forced step that the model lacks leads to the same state.
    """
    interval = interval_of(series)
    known_times = np.array([term.time for term in evidence.known], np.int64)
    edges = np.append(np.flatnonzero(np.diff(states)) + 1, len(states))
    states = states.copy()
    kept = []
    for row, change in zip(changes.rows.tolist(), changes.items, strict=True):
        is_known = (np.abs(known_times - change.time) <= interval // 2).any()
        if is_known or not evidence.forbids(change.time, change.end):
            kept.append(change)
        else:
            states[row : edges[np.searchsorted(edges, row, side="right")]] = states[row - 1]

    with_value = series.time[has_value]
    for forced in (term.time for term in evidence.known if term.origin == "given"):
        place = int(np.searchsorted(with_value, forced))
        if not 0 < place < len(with_value):
            continue
        # The epoch in which a step falls may show it or not, so the next one may be the first that does.
        start = with_value[place - 1]
        stop = with_value[min(place + 1, len(with_value) - 1)]
        near = [change for change in kept if start < change.time <= stop and change.kind == "step"]
        if near:
            kept[kept.index(near[0])] = replace(near[0], is_forced=True)
        else:
            rows = np.searchsorted(series.time, with_value[place : place + 1])
            (measured,) = measure_changes(series, states, rows, model_variances)
            kept.append(replace(measured, kind="step", noise_factor=None, is_forced=True))
    return states, Changes.among(series.time, has_value, kept)
