"""The form in which decisions about steps are sent, and the one in which they are listed beside the logged steps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

import marshmallow as ma
from webargs.fields import DelimitedList

from schemas.base import Choice, Instant, Prose, Schema, Text, TimeSpan, about, load
from schemas.ogc import LinkedSchema, PageQuery
from services.core.network import LoggedStep, StepAction, StepDecision
from services.core.times import DAY, format_instant, parse_instant
from services.store.step_decisions import StoredDecision

ACTIONS = get_args(StepAction)

_LONGEST_NOTE = 2000
# The fields that the server adds to a decision. They are ignored when it is sent back.
_READ_ONLY_FIELDS = ("id", "kind", "cause", "magnitude", "distance", "author", "created", "updated")


class StepDecisionSchema(Schema):
    """A decision that a station has a step, that it has none, or that some of its epochs are not to be used."""

    station = Text(required=True)
    action = Choice(*ACTIONS, required=True)
    time = Instant("RFC 3339. A date is its noon, as in a log, but for a mask its first instant.", required=True)
    end = Instant(
        "RFC 3339, and included. A date is its last instant. A mask needs one, and a forced step has none.",
        time_of_day=DAY - 1,
        allow_none=True,
    )
    note = Prose(longest=_LONGEST_NOTE, allow_none=True, metadata=about("Why it was decided."))

    def normalise(self, data: Any) -> Any:
        if isinstance(data, Mapping):
            return {name: value for name, value in data.items() if name not in _READ_ONLY_FIELDS}
        return data

    @ma.post_load(pass_original=True)
    def _as_decision(self, fields: dict[str, Any], original: Any, **_: Any) -> StepDecision:
        decision = StepDecision(**fields)
        if decision.action == "mask":
            decision = replace(decision, time=parse_instant(str(original["time"]), time_of_day=0))
        _check_end(decision)
        return decision


class StepChangesSchema(StepDecisionSchema):
    """The fields of a decision that are to change."""

    def __init__(self, **options: Any) -> None:
        super().__init__(partial=True, **options)


class StoredDecisionSchema(StepDecisionSchema):
    """A decision as it is stored. It has the fields of a logged step too."""

    id = ma.fields.Integer(required=True)
    kind = Choice("decision", required=True)
    cause = ma.fields.String(required=True, metadata=about("The note, or else the action."))
    magnitude = ma.fields.Float(allow_none=True)
    distance = ma.fields.Float(allow_none=True)
    author = ma.fields.String(required=True, allow_none=True, metadata=about("The name of the token that made it."))
    created = Instant("RFC 3339", required=True)
    updated = Instant("RFC 3339", required=True)


class StepsQuery(PageQuery):
    """The query for a page of a network's logged steps and decisions."""

    station = Text()
    datetime = TimeSpan()
    action = DelimitedList(Choice(*ACTIONS), metadata=about("Only the decisions with these actions."))


class StepListSchema(LinkedSchema):
    """The answer that holds a page of logged steps and decisions."""

    steps = ma.fields.List(ma.fields.Dict(), required=True)


def _check_end(decision: StepDecision) -> None:
    if decision.end is None:
        if decision.action == "mask":
            raise ma.ValidationError("a mask needs one; to mask one day, give its date as `time` and `end`", "end")
    elif decision.action == "force":
        raise ma.ValidationError("a forced step is at one `time`, and has no end", "end")
    elif decision.end < decision.time:
        end = format_instant(decision.end)
        raise ma.ValidationError(f"{end} is before `time`, {format_instant(decision.time)}", "end")


def changed_decision(old: StoredDecision, changes: Any) -> StepDecision:
    """Check the JSON of some changes, and return the decision as it is with them."""
    if isinstance(changes, Mapping):
        kept = step_document(old)
        if changes.get("action") == "force":
            del kept["end"]
        changes = {**kept, **changes}
    decision: StepDecision = load(StepDecisionSchema(), changes)
    return replace(decision, id=old.decision.id)


def step_document(entry: LoggedStep | StoredDecision) -> dict[str, Any]:
    """Return a logged step or a decision as the API shows it."""
    if isinstance(entry, LoggedStep):
        return vars(entry) | {"time": format_instant(entry.time)}
    decision = entry.decision
    return vars(decision) | {
        "time": format_instant(decision.time),
        "end": None if decision.end is None else format_instant(decision.end),
        "kind": "decision",
        "cause": decision.note or decision.action,
        "magnitude": None,
        "distance": None,
        "author": entry.author,
        "created": format_instant(entry.created),
        "updated": format_instant(entry.updated),
    }
