"""Proposing the decays that may follow a trajectory's earthquakes."""

from collections.abc import Sequence

import numpy as np

from services.analysis.motion.interpretation import in_noise_levels
from services.analysis.motion.proposals import LONGEST_EXCURSION
from services.analysis.motion.regression import Regression
from services.core.terms import Decay, Step, Transient

_LARGE_STEP = 5.0  # noise levels; a step that no log has may be an earthquake if it is this large
_UNDOING_SHARE = 0.5
_MOST_DECAYING_STEPS = 6
# The decays of a main shock and of its foreshocks and aftershocks cannot be told apart, so they are all its own.
_SEQUENCE_INTERVALS = 60
_AFTERSHOCK_INTERVALS = 1000
_AFTERSHOCK_SHARE = 0.1  # of the main shock's offset

_RELAXATION_INTERVALS = np.geomspace(2, 2000, 7)  # a quicker decay could not be told from its step
_RELAXATION_FACTORS = (1 / 1.8, 1 / 1.3, 1 / 1.1, 1.1, 1.3, 1.8)  # by which a fitted relaxation time is varied


def main_shocks(regression: Regression) -> list[Step]:
    """Return the largest of the fitted steps that may be earthquakes, less the foreshocks and the aftershocks."""
    observations = regression.observations
    sizes = {}
    for term in regression.terms:
        if isinstance(term, Step) and term.origin != "equipment":
            size = float(np.linalg.norm(in_noise_levels(regression, term)))
            if term.origin != "detected" or (size > _LARGE_STEP and not _is_undone(regression, term)):
                sizes[term] = size

    def belongs_to(step: Step, larger: Step) -> bool:
        delay = (step.time - larger.time) / observations.interval
        is_slight = sizes[step] < _AFTERSHOCK_SHARE * sizes[larger]
        return abs(delay) < _SEQUENCE_INTERVALS or (is_slight and 0 < delay < _AFTERSHOCK_INTERVALS)

    shocks: list[Step] = []
    for step in sorted(sizes, key=lambda step: -sizes[step]):
        if not any(belongs_to(step, larger) for larger in shocks):
            shocks.append(step)
    return shocks[:_MOST_DECAYING_STEPS]


def _is_undone(regression: Regression, step: Step) -> bool:
    """Tell whether the months before or after a step hold its opposite, as they do when it is snow."""
    reach = LONGEST_EXCURSION * regression.observations.interval
    size = regression.size_of(step)
    others = [term for term in regression.terms if isinstance(term, Step | Transient) and term != step]
    for start, end in ((step.time - reach, step.time), (step.time, step.time + reach)):
        motion = sum((regression.size_of(term) for term in others if start <= term.time <= end), 0 * size)
        if motion @ size < -_UNDOING_SHARE * size @ size:
            return True
    return False


def relaxations_after(regression: Regression, step: Step, fitted: Sequence[Decay]) -> list[int]:
    """Return a wide range of relaxation times, and some that are close to those of a step's `fitted` decays."""
    observations = regression.observations
    relaxations = (_RELAXATION_INTERVALS * observations.interval).tolist()
    shortest = relaxations[0]
    longest = observations.time[-1] - step.time
    relaxations += [decay.relaxation * factor for decay in fitted for factor in _RELAXATION_FACTORS]
    return [round(relaxation) for relaxation in relaxations if shortest <= relaxation < longest]
