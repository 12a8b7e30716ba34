"""A station's states and changes of state, as results tell of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from schemas.base import Numbers
from services.analysis.modes.changes import Changes, is_significant
from services.analysis.modes.evaluation import Segmentation
from services.core.arrays import Floats, Integers
from services.core.history import Change
from services.core.labels import NO_STATE
from services.core.records import OPTIONAL, Times
from services.core.station_changes import FittedDecay, StateChange, StationChange, StepDecay
from services.core.terms import Decay, FittedTerm
from services.core.times import SECOND

Explain = Callable[[StationChange], StationChange]  # gives a change its cause


@dataclass(frozen=True, kw_only=True)
class StationStates:
    """One station's epochs, each labelled with its state."""

    station: str
    model: Annotated[str | None, "The id of the model, if it is a stored one."]
    channels: Sequence[str]
    changes: Sequence[StateChange]
    departures: Annotated[
        Sequence[StateChange] | None, OPTIONAL, "By `filter` or `lag`: any moves away from every state."
    ]
    log_likelihood: float
    needs_retraining: bool
    warnings: Annotated[Sequence[str], "Why the model needs retraining."]
    ignored: Annotated[Times, "Spikes, which carry the label of their neighbours."]
    time: Times
    states: Integers
    probabilities: Annotated[Floats | None, Numbers(2), OPTIONAL, "A row for each epoch, with a number for each state."]


def fitted_decay(decay: FittedTerm) -> FittedDecay:
    term = decay.term
    assert isinstance(term, Decay)
    return FittedDecay(term.law, term.relaxation / SECOND, decay.size, decay.sigma)


def station_change(change: Change, time: int, previous_time: int, epochs: Integers) -> StationChange:
    """Make the record of a change that is first seen at `time`, in a series that has these `epochs`."""
    end = None
    if change.end is not None:
        end = int(epochs[min(int(np.searchsorted(epochs, change.end)), len(epochs) - 1)])
    return StationChange(
        time=time,
        previous_time=previous_time,
        kind=change.kind,
        end=end,
        displacement=change.displacement,
        sigma=change.sigma,
        significant=is_significant(change.displacement, change.sigma),
        decay=_step_decay(change.decays, epochs[-1:]) if change.decays else None,
        rate_change=change.rate_change,
        noise_factor=change.noise_factor,
        forced=change.is_forced,
    )


def _step_decay(decays: Sequence[FittedTerm], last_epoch: Integers) -> StepDecay:
    motions = np.concatenate([decay.at(last_epoch) for decay in decays])
    terms = [fitted_decay(decay) for decay in decays]
    return StepDecay(terms[int(np.argmax(np.linalg.norm(motions, axis=1)))], motions.sum(axis=0), terms)


def station_changes(changes: Changes, epochs: Integers) -> list[StationChange]:
    places = zip(changes.items, epochs[changes.rows].tolist(), epochs[changes.previous_rows].tolist(), strict=True)
    return [station_change(change, time, previous_time, epochs) for change, time, previous_time in places]


def with_states(change: StationChange, old: int, new: int) -> StateChange:
    return StateChange(**vars(change), from_state=old, to_state=None if new == NO_STATE else new)


def changes_of(segmentation: Segmentation, explain: Explain | None = None) -> list[StateChange]:
    changes = segmentation.changes
    return _records(segmentation, changes, segmentation.states[changes.rows], explain)


def station_states(
    segmentation: Segmentation, model_id: str | None, explain: Explain | None = None, *, probabilities: bool
) -> StationStates:
    departures = None
    if segmentation.departures and len(segmentation.departures.rows):
        no_states = np.full(len(segmentation.departures.rows), NO_STATE)
        departures = _records(segmentation, segmentation.departures, no_states, explain)
    return StationStates(
        station=segmentation.station,
        model=model_id,
        channels=segmentation.channels,
        changes=changes_of(segmentation, explain),
        departures=departures,
        log_likelihood=segmentation.log_likelihood,
        needs_retraining=bool(segmentation.retrain_because),
        warnings=segmentation.retrain_because,
        ignored=segmentation.ignored,
        time=segmentation.time,
        states=segmentation.states,
        # Rounded, most probabilities are a short 0.0 or 1.0.
        probabilities=segmentation.probabilities.round(12) if probabilities else None,
    )


def _records(
    segmentation: Segmentation, changes: Changes, new_states: Integers, explain: Explain | None
) -> list[StateChange]:
    records = station_changes(changes, segmentation.time)
    if explain:
        records = [explain(record) for record in records]
    old_states = segmentation.states[changes.rows - 1]
    return [with_states(*parts) for parts in zip(records, old_states.tolist(), new_states.tolist(), strict=True)]
