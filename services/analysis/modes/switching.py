"""Telling a series that keeps switching among a few modes. A search for states suits it better than a history does."""

from collections.abc import Sequence

import numpy as np

from services.analysis.hmm.decoding import decode
from services.analysis.modes.drift import state_variances
from services.analysis.robust.medians import median_of, running_median
from services.core.arrays import Floats
from services.core.history import Change
from services.core.model import Hmm

_FEWEST_EPOCHS = 100
_MOST_EPOCHS = 20_000  # for which every number of states is tried
_LEVEL_EPOCHS = 5
_JUMP_SIGMAS = 3.0  # of the noise, between the medians of that many epochs
_JUMPING_SHARE = 0.1  # of the epochs, that are beside such a jump
_SHORTEST_VISIT = 4  # epochs, on average; shorter ones are outliers
_LONGEST_VISIT = 100
_FEWEST_SWITCHES = 12
_MANY_STEPS = 20
_VISITS_PER_STATE = 4
_LARGEST_CORRELATION = 0.2  # of neighbouring residuals; with more, the states are slices of some wander


def may_switch(values: Floats, noise: Floats, *, needs_jumps: bool) -> bool:
    """Tell whether values (T, D) with no spikes are worth a search for modes. It may take many jumps to be so."""
    if (~np.isnan(values)).any(axis=1).sum() < _FEWEST_EPOCHS:
        return False
    if not needs_jumps:
        return True
    medians = np.column_stack([running_median(column, _LEVEL_EPOCHS) for column in _filled(values).T])
    has_moved = (np.abs(medians[_LEVEL_EPOCHS:] - medians[:-_LEVEL_EPOCHS]) > _JUMP_SIGMAS * noise).any(axis=1)
    return bool(has_moved.mean() > _JUMPING_SHARE)


def _filled(values: Floats) -> Floats:
    """Return the epochs that have any value, with a channel's median where it has none."""
    values = values[~np.isnan(values).all(axis=1)]
    return np.where(np.isnan(values), median_of(values), values)


def has_many_steps(changes: Sequence[Change], epochs: int) -> bool:
    """Tell whether a series has so many steps that they are likely to be switches among a few modes."""
    steps = sum(change.kind == "step" for change in changes)
    return epochs <= _MOST_EPOCHS and steps >= max(_MANY_STEPS, epochs / _LONGEST_VISIT)


def keeps_switching(hmm: Hmm, values: Floats) -> bool:
    """Tell whether values (T, D) visit a model's states again and again, with no more than white noise about them."""
    values = values[~np.isnan(values).all(axis=1)]
    states = decode(hmm, values, "posterior").states
    switches = np.count_nonzero(np.diff(states))
    if not max(_FEWEST_SWITCHES, _VISITS_PER_STATE * hmm.states) <= switches <= len(states) / _SHORTEST_VISIT:
        return False
    residuals = np.nan_to_num((values - hmm.means[states]) / np.sqrt(state_variances(hmm)[states]))
    return bool((residuals[1:] * residuals[:-1]).sum() < _LARGEST_CORRELATION * np.square(residuals).sum())
