"""The result of `network-changes`."""

import marshmallow as ma

from schemas.base import Choice, Schema, about, vector
from schemas.inputs import Result, StationRowSchema

CAUSES = ("earthquake", "equipment", "unexplained")


class MovedStationSchema(StationRowSchema):
    offset = vector("After minus before, less the common mode, in the order of `channels`.")
    sigma = vector("The offset's standard deviation; null from the paper's method.")


class Explained(Schema):
    cause = Choice(*CAUSES, required=True)
    earthquake = ma.fields.Dict(
        allow_none=True, metadata=about("Its id, time, magnitude, place, and distance in metres.")
    )
    equipment = ma.fields.List(ma.fields.Dict(), metadata=about("What the log has for these stations at this time."))


class NetworkEventSchema(Explained):
    time = ma.fields.String(required=True, metadata=about("The first epoch that moved."))
    settled = ma.fields.String(metadata=about("The first at the new level."))
    end = ma.fields.String(required=True, metadata=about("The same; or, if it reverts, the first back at the old."))
    score = ma.fields.Float(required=True, metadata=about("-log10 of the false-alarm rate. For the paper, the count."))
    false_alarm_rate = ma.fields.Float(
        allow_none=True, metadata=about("How often a year, at most, noise would do as much.")
    )
    detected_at = ma.fields.String(metadata=about("By `sequential`: the last epoch that the alert needed."))
    key = ma.fields.String(metadata=about("By `sequential`: the same in an alert and in its revision."))
    final = ma.fields.Boolean(metadata=about("By `sequential`: false in an alert."))
    motion = Choice("step", "slow")
    persistence = Choice("lasts", "reverts", "unknown")
    reporting = ma.fields.Integer(metadata=about("Stations with data at the time."))
    support = ma.fields.Integer(
        metadata=about("Epochs of all stations within 90 of the time: how much was seen of it.")
    )
    longitude = ma.fields.Float(allow_none=True)
    latitude = ma.fields.Float(allow_none=True)
    radius = ma.fields.Float(
        allow_none=True, metadata=about("Metres from that centre to the furthest station that moved.")
    )
    footprint = ma.fields.Dict(allow_none=True, metadata=about("A GeoJSON geometry: the hull of those stations."))
    stations = ma.fields.List(
        ma.fields.Nested(MovedStationSchema), required=True, metadata=about("The clearest first.")
    )


class LoneStepSchema(MovedStationSchema, Explained):
    time = ma.fields.String(required=True)


class StationChangesSchema(Schema):
    station = ma.fields.String(required=True)
    time = ma.fields.List(ma.fields.String(), required=True)


class NetworkChangesResult(Result):
    channels = ma.fields.List(ma.fields.String(), required=True)
    events = ma.fields.List(ma.fields.Nested(NetworkEventSchema), required=True, metadata=about("The strongest first."))
    lone_steps = ma.fields.List(ma.fields.Nested(LoneStepSchema), metadata=about("Of one station alone, so no event."))
    saved = ma.fields.List(ma.fields.Dict(), metadata=about("With `save`: each event's `id`, and what it `was`."))
    changes = ma.fields.List(ma.fields.Nested(StationChangesSchema), metadata=about("What `changed` counts."))
    time = ma.fields.List(ma.fields.String(), required=True)
    changed = ma.fields.List(ma.fields.Integer(), required=True, metadata=about("Stations that changed at each time."))
    reporting = ma.fields.List(ma.fields.Integer(), required=True, metadata=about("Stations with data at each time."))
