"""The definition of a chain, the fields that it shares with sources and sinks, and the status that all three show."""

import re
from collections.abc import Mapping
from typing import Any, get_args

import marshmallow as ma

from schemas.base import Choice, Instant, Number, Schema, Seconds, Text, about, checked
from schemas.brokers import matching
from schemas.ogc import LinkedSchema
from services.core.notices import NoticeKind
from services.store.streams.topics import check_name

USUAL_MAGNITUDE_STEP = 0.2

_MOST_INPUTS = 32
_FORMATS_OF_FIELD = {"sender": ("cap", "quakeml"), "sender_name": ("cap", "quakeml"), "scope": ("cap",)}


class TopicName(Text):
    """The name of a topic, or with `wildcards` a pattern of names."""

    def __init__(self, *, wildcards: bool = False, **options: Any) -> None:
        super().__init__(longest=520, **options)
        self.wildcards = wildcards

    def _deserialize(self, value: Any, attr: Any, data: Any, **options: Any) -> str:
        name = super()._deserialize(value, attr, data, **options)
        checked(check_name, name, wildcards=self.wildcards)
        return name


class Address(Text):
    """A URL. Its path may be a secret, so an error does not quote it."""

    def __init__(self, **options: Any) -> None:
        super().__init__(longest=2000, **options)

    def _deserialize(self, value: Any, attr: Any, data: Any, **options: Any) -> str:
        try:
            return super()._deserialize(value, attr, data, **options)
        except ma.ValidationError:
            raise ma.ValidationError(f"must be a text of 1 to {self.longest} characters, on one line") from None


class _Topics(ma.fields.List[str]):
    """One topic or a list of them, which is loaded as a list with no repeats."""

    def _deserialize(self, value: Any, attr: Any, data: Any, **options: Any) -> Any:
        names = [value] if isinstance(value, str) else value
        loaded = super()._deserialize(names, attr, data, **options)
        return list(dict.fromkeys(loaded))


class FlowSchema(Schema):
    """The field that the definition of every flow has: its id."""

    id = Text(metadata=about("It may have lower-case letters, digits, _ and -. By default the server makes one up."))

    @ma.validates("id")
    def _can_name_a_topic(self, flow_id: str, **_: Any) -> None:
        if not re.fullmatch(r"[a-z0-9_-]+", flow_id):
            raise ma.ValidationError("must be lower-case letters, digits, _ or -")


class _ReaderSchema(FlowSchema):
    """The fields of a flow that reads topics."""

    input = _Topics(
        TopicName(), required=True, validate=ma.validate.Length(1, _MOST_INPUTS), metadata=about("A topic, or several.")
    )
    start = Choice(
        "latest",
        "earliest",
        load_default="latest",
        data_key="from",
        metadata=about("`latest` reads only what comes from now on. `earliest` reads all that the topics still have."),
    )


class NotifySchema(Schema):
    """The rules for which updates of a detector's events a sink sends as notices."""

    on = ma.fields.List(
        Choice(*get_args(NoticeKind)),
        validate=ma.validate.Length(1, error="must name at least one kind of notice"),
        metadata=about("The kinds of notice to send. By default all are sent."),
    )
    magnitude_step = Number(
        0,
        10,
        metadata=about(
            f"A magnitude that differs by this much from the last one sent is a `change`. By default "
            f"{USUAL_MAGNITUDE_STEP}."
        ),
    )
    max_age = Seconds(
        "An older alert does not go out as one. By default 600, or ten epochs if that is longer; null for no limit.",
        allow_none=True,
    )

    @ma.validates("on")
    def _can_send_something(self, kinds: list[str], **_: Any) -> None:
        if set(kinds) == {"retracted"}:
            raise ma.ValidationError("only what was sent is retracted, so this would send nothing; add new")


class SinkSchema(_ReaderSchema):
    """The fields that the definition of every sink has."""

    format = Choice(
        "json",
        "cap",
        "quakeml",
        load_default="json",
        metadata=about("CAP 1.2 and QuakeML 1.2 are for the output of `detect-earthquakes`."),
    )
    notify = ma.fields.Nested(
        NotifySchema, metadata=about("Which notices go out: `on`, `magnitude_step` and `max_age`.")
    )
    sender = Text(
        validate=matching(r"[^\s,<&]+", "must have no space, comma, < or &"),
        metadata=about("For `cap` and `quakeml`: your id, such as duty@example.org. The default is groundstate."),
    )
    sender_name = Text(longest=128, metadata=about("For `cap` and `quakeml`: your name, for people to read."))
    scope = Choice(
        "restricted", "public", metadata=about("For `cap`: who may be given the messages. The default is `restricted`.")
    )

    def normalise(self, data: Any) -> Any:
        """Let a field that is only for notices imply `alerts_only`."""
        if isinstance(data, Mapping) and _fields_for_notices(data):
            return {"alerts_only": True, **data}
        return data

    @ma.validates_schema
    def _has_no_idle_field(self, fields: dict[str, Any], **_: Any) -> None:
        names = _fields_for_notices(fields)
        if names and not fields["alerts_only"]:
            raise ma.ValidationError(
                f"cannot be false with this `{names[0]}`, since every message then goes out whole, as JSON",
                "alerts_only",
            )
        for name, formats in _FORMATS_OF_FIELD.items():
            if name in fields and fields["format"] not in formats:
                raise ma.ValidationError(f"is only for the format {' or '.join(formats)}", name)


def _fields_for_notices(definition: Mapping[str, Any]) -> list[str]:
    """Name the fields of a sink's definition that have a meaning only if it sends notices."""
    names = [] if definition.get("format", "json") == "json" else ["format"]
    notify = definition.get("notify")
    if isinstance(notify, Mapping):
        names += [f"notify.{name}" for name in ("on", "magnitude_step") if name in notify]
    return names


def alerts_only(*, by_default: bool) -> ma.fields.Boolean:
    """Declare a sink's field `alerts_only`, whose default depends on the kind of sink."""
    description = "Of a detector's topic, send only notices, and not every message."
    if not by_default:
        description += " `notify.on`, `notify.magnitude_step` and a `format` other than `json` imply it."
    return ma.fields.Boolean(load_default=by_default, metadata=about(description))


class StepSchema(Schema):
    """One step of a chain: a filter and its inputs."""

    filter = Text(
        required=True, metadata=about("The id of one of the filters that /filters lists, or of a workflow of them.")
    )
    inputs = ma.fields.Dict(load_default=dict)


class _ChainStart(ma.fields.Field[str | int]):
    """Where a new chain starts: at either end of its topics, or at a time."""

    def __init__(self, **options: Any) -> None:
        description = (
            "`latest` reads only what comes from now on. `earliest` reads all that the topics still have. A time or "
            "a date reads the networks' stored epochs from then on, and then their topics."
        )
        super().__init__(metadata=about(description, type="string"), **options)

    def _deserialize(self, value: Any, attr: Any, data: Any, **_: Any) -> str | int:
        if value in ("latest", "earliest"):
            return str(value)
        try:
            return int(Instant(time_of_day=0).deserialize(value))
        except ma.ValidationError:
            raise ma.ValidationError("must be latest, earliest, or a time such as 2019-07-06T03:19:00Z") from None


class ChainSchema(_ReaderSchema):
    """The definition of a chain."""

    start = _ChainStart(load_default="latest", data_key="from")  # type: ignore[assignment]
    steps = ma.fields.List(ma.fields.Nested(StepSchema), required=True, validate=ma.validate.Length(1, 16))
    output = TopicName(metadata=about("The topic that it writes to. The default is {id}.output."))


class FlowChangeSchema(Schema):
    """The body that pauses a flow, or lets it run again."""

    status = Choice("running", "paused", metadata=about("`running` also restarts what has failed."))
    paused = ma.fields.Boolean(metadata=about("True pauses it and false resumes it, as `status` does."))

    @ma.post_load
    def _as_status(self, fields: dict[str, Any], **_: Any) -> dict[str, Any]:
        if "paused" in fields:
            fields.setdefault("status", "paused" if fields["paused"] else "running")
        if not fields:
            raise ma.ValidationError('give "status": "paused" or "running"; to change more, use PUT')
        return fields


class ChainChangeSchema(FlowChangeSchema):
    """The body that changes a chain, which can also be told to skip a message or to flush."""

    skip = ma.fields.Boolean(metadata=about("Pass over the message that the chain failed on."))
    flush = ma.fields.Boolean(
        metadata=about("Once the chain has caught up, give the results that are waiting for later epochs.")
    )


class FigureNamesSchema(Schema):
    """The field of a flow's status that tells its figures from its definition, when it is sent back."""

    class Meta:
        unknown = ma.EXCLUDE

    figures = ma.fields.List(ma.fields.String(), load_default=list)


class DeliverySchema(Schema):
    """One message or notice that a sink has sent, or has tried to send."""

    time = ma.fields.String(required=True, metadata=about("When its latest try ended."))
    topic = ma.fields.String(required=True)
    offset = ma.fields.Integer(required=True, metadata=about("Of the message, in its topic."))
    notice = ma.fields.String(allow_none=True, metadata=about("The kind of notice. Null for a whole message."))
    outcome = Choice("delivered", "failed", "given_up", required=True)
    error = ma.fields.String(allow_none=True, metadata=about("Why its latest try failed."))
    tries = ma.fields.Integer(required=True, metadata=about("How often it had been tried by then."))
    latency = ma.fields.Float(required=True, metadata=about("Seconds from the message's publication to `time`."))


class FlowStateSchema(LinkedSchema):
    """The status of a flow. It also has the fields that the flow was created with, and those of its kind."""

    class Meta:
        unknown = ma.INCLUDE

    id = ma.fields.String(required=True)
    status = Choice("running", "paused", "failed", "finished", required=True)
    worker = ma.fields.String(allow_none=True, metadata=about("Null while none holds it."))
    lag = ma.fields.Integer(metadata=about("Of a chain or a sink: messages not yet processed."))
    changing = ma.fields.Boolean(metadata=about("Of a chain: true until a worker has taken up a change."))
    history = ma.fields.String(
        allow_none=True,
        metadata=about("Of a chain that starts from a time: how far it has read. Null once it is live."),
    )
    rate = ma.fields.Float(metadata=about("Epochs a second, over the last ten or so; of a sink, messages."))
    latency = ma.fields.Float(allow_none=True, metadata=about("Seconds: the age of the latest input when it was done."))
    connected = ma.fields.Boolean(metadata=about("Of one that keeps a connection, to a TCP feed or a broker."))
    deliveries = ma.fields.List(
        ma.fields.Nested(DeliverySchema), metadata=about("Of a sink: its last 20, newest first.")
    )
    error = ma.fields.String(allow_none=True, metadata=about("The last, which may be long past."))
    error_time = ma.fields.String(allow_none=True)
    figures = ma.fields.List(ma.fields.String(), metadata=about("The names of the fields that are counts or gauges."))


def list_schema(name: str) -> type[ma.Schema]:
    """Make the schema of the answer that lists the "sources", the "chains" or the "sinks"."""
    flows = ma.fields.List(ma.fields.Nested(FlowStateSchema), required=True)
    return LinkedSchema.from_dict({name: flows}, name=f"{name.capitalize().removesuffix('s')}List")
