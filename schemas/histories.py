"""A model's history and its bends, as inputs and as results."""

from typing import Any, get_args

import marshmallow as ma
import numpy as np

from schemas.base import Choice, Count, Instant, Number, Schema, Seconds, about
from schemas.encoding import optional_time
from services.analysis.hmm.em import MOST_STATES
from services.core.arrays import Floats
from services.core.history import Change, ChangeKind, History
from services.core.terms import Decay, FittedTerm, RateChange
from services.core.times import SECOND, format_instant, format_instants


class _Vector(ma.fields.List):  # type: ignore[type-arg]
    """A number for each channel, or null where it is unknown."""

    def __init__(self, description: str, **options: Any) -> None:
        super().__init__(ma.fields.Float(allow_none=True), metadata=about(description), **options)

    def _deserialize(self, value: Any, attr: Any, data: Any, **options: Any) -> Any:
        return np.array(super()._deserialize(value, attr, data, **options), float)


class BendSchema(Schema):
    """A decay or a change of rate, which is subtracted with the trend."""

    kind = Choice("log", "exp", "rate", "earlier-rate", required=True)
    time = Instant(required=True)
    relaxation = Seconds("Of a decay.", allow_none=True)
    size = _Vector("A decay's amplitude, or the later rate less the earlier, per year.", required=True)
    sigma = _Vector("The size's standard deviation.", required=True)

    @ma.post_load
    def _build(self, data: dict[str, Any], **_: Any) -> FittedTerm:
        kind = data["kind"]
        if kind not in ("log", "exp"):
            return FittedTerm(RateChange(data["time"], bends_past=kind != "rate"), data["size"], data["sigma"])
        if data.get("relaxation") is None:
            raise ma.ValidationError("a decay must have one", "relaxation")
        return FittedTerm(Decay(data["time"], round(data["relaxation"] * SECOND), kind), data["size"], data["sigma"])


class ChangeSchema(Schema):
    """A change in the training period. Its members are those of a segmentation's changes."""

    kind = Choice(*get_args(ChangeKind), required=True)
    time = Instant(required=True)
    end = Instant(allow_none=True)
    displacement = _Vector("After minus before.", required=True)
    sigma = _Vector("The displacement's standard deviation.", required=True)
    decays = ma.fields.List(ma.fields.Nested(BendSchema), load_default=list)
    rate_change = _Vector("Per year.", allow_none=True)
    noise_factor = _Vector("The later noise over the earlier.", allow_none=True)
    is_forced = ma.fields.Boolean(data_key="forced")

    @ma.post_load
    def _build(self, data: dict[str, Any], **_: Any) -> Change:
        if not all(isinstance(bend.term, Decay) for bend in data["decays"]):
            raise ma.ValidationError("must be of the kind log or exp", "decays")
        return Change(decays=tuple(data.pop("decays")), **data)


class HistorySchema(Schema):
    """The changes of the training period, and the states between them."""

    changes = ma.fields.List(ma.fields.Nested(ChangeSchema), required=True)
    starts = ma.fields.List(Instant(), required=True, metadata=about("The first epoch of each period."))
    states = ma.fields.List(Count(0, MOST_STATES), required=True, metadata=about("The state of each period."))
    largest_misfit = Number(0, required=True, metadata=about("Of the training data, in standard deviations."))
    decided = ma.fields.List(Instant(), load_default=list, metadata=about("The times of users' decisions."))

    @ma.post_load
    def _build(self, data: dict[str, Any], **_: Any) -> History:
        starts = np.array(data["starts"], np.int64)
        if not 0 < len(starts) == len(data["states"]) or (np.diff(starts) <= 0).any():
            raise ma.ValidationError("must rise, and be as many as the states", "starts")
        states = np.array(data["states"], np.int64)
        return History(tuple(data["changes"]), starts, states, data["largest_misfit"], tuple(data["decided"]))


def vectors_of(history: History | None, bends: tuple[FittedTerm, ...]) -> list[Floats]:
    """Return all that must have a number for each channel."""
    changes = history.changes if history else ()
    vectors = []
    for bend in [*bends, *(decay for change in changes for decay in change.decays)]:
        vectors += [bend.size, bend.sigma]
    for change in changes:
        members = (change.displacement, change.sigma, change.rate_change, change.noise_factor)
        vectors += [vector for vector in members if vector is not None]
    return vectors


def bend_document(bend: FittedTerm) -> dict[str, Any]:
    term = bend.term
    document = {"time": format_instant(term.time), "size": bend.size, "sigma": bend.sigma}
    if isinstance(term, Decay):
        return {"kind": term.law, "relaxation": term.relaxation / SECOND, **document}
    return {"kind": "earlier-rate" if isinstance(term, RateChange) and term.bends_past else "rate", **document}


def history_document(history: History) -> dict[str, Any]:
    return {
        "changes": [_change_document(change) for change in history.changes],
        "starts": format_instants(history.starts),
        "states": history.states,
        "largest_misfit": history.largest_misfit,
        "decided": [format_instant(time) for time in history.decided],
    }


def _change_document(change: Change) -> dict[str, Any]:
    return {
        "kind": change.kind,
        "time": format_instant(change.time),
        "end": optional_time(change.end),
        "displacement": change.displacement,
        "sigma": change.sigma,
        "decays": [bend_document(decay) for decay in change.decays],
        "rate_change": change.rate_change,
        "noise_factor": change.noise_factor,
        "forced": change.is_forced,
    }
