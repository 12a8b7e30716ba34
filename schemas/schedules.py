"""The definition of a schedule, and the answers that describe schedules and their runs."""

from typing import Any

import marshmallow as ma

from schemas.base import Choice, Schema, Text, about, checked
from schemas.flows import TopicName
from schemas.ogc import LinkedSchema, Query
from schemas.workflows import without
from services.core.cron import next_time
from services.core.times import now
from services.store.jobs import STATUSES

# A schedule's description has these too. They are ignored when it is sent back.
_DESCRIBING = ("next_run", "last_run", "runs", "created", "updated", "links")


def _cron_field() -> Text:
    description = about("When it runs, in UTC.", example="30 4 * * *")
    return Text(required=True, longest=200, validate=_has_a_next_time, metadata=description)


def _has_a_next_time(expression: str) -> None:
    checked(next_time, expression, now())


class ScheduleSchema(Schema):
    """The definition of a schedule."""

    id = Text(metadata=about("If given, it must be the one in the address."))
    cron = _cron_field()
    process = Text(required=True, longest=500, metadata=about("The id or the path of a process or a workflow."))
    inputs = ma.fields.Dict(load_default=dict)
    output = TopicName(metadata=about("The topic that gets the results. The default is {id}.results."))
    publish = Choice(
        "always",
        "new-events",
        load_default="always",
        metadata=about("`new-events` publishes a result only if its run saved an event that was not stored before."),
    )
    paused = ma.fields.Boolean(load_default=False, metadata=about("A paused schedule runs only when it is asked to."))

    def normalise(self, data: Any) -> Any:
        return without(data, _DESCRIBING)


class ScheduleTimesQuery(Query):
    """The query for the times at which a schedule would run."""

    cron = _cron_field()


class ScheduleTimesSchema(Schema):
    """The answer that lists the times at which a schedule would run."""

    times = ma.fields.List(ma.fields.String(), required=True, metadata=about("The next three, in UTC."))


class RunSchema(LinkedSchema):
    """The answer that describes one run of a schedule."""

    number = ma.fields.Integer(required=True, metadata=about("Counts the schedule's runs from 1."))
    job = ma.fields.String(data_key="jobID", required=True)
    status = Choice(*STATUSES, required=True)
    due = ma.fields.String(allow_none=True, metadata=about("The first time that it stands for; null if asked for."))
    created = ma.fields.String()
    started = ma.fields.String(allow_none=True)
    finished = ma.fields.String(allow_none=True)
    error = ma.fields.String(allow_none=True, metadata=about("Why it failed."))
    offset = ma.fields.Integer(allow_none=True, metadata=about("Of its message in the topic, if it has one."))


class RunListSchema(LinkedSchema):
    """The answer that lists a schedule's latest runs."""

    runs = ma.fields.List(ma.fields.Nested(RunSchema), required=True)


class ScheduleStateSchema(ScheduleSchema, LinkedSchema):
    """The answer that describes a schedule."""

    next_run = ma.fields.String(allow_none=True, metadata=about("In the past while it is overdue; null if paused."))
    last_run = ma.fields.Nested(RunSchema, allow_none=True)
    runs = ma.fields.List(ma.fields.Nested(RunSchema), metadata=about("The last ten. A list of schedules has none."))
    created = ma.fields.String()
    updated = ma.fields.String(metadata=about("When its definition last changed."))


class ScheduleListSchema(LinkedSchema):
    """The answer that lists the schedules."""

    schedules = ma.fields.List(ma.fields.Nested(ScheduleStateSchema), required=True)
