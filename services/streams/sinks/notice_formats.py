"""Puts a notice into its sink's format: JSON, QuakeML or CAP."""

from collections.abc import Mapping
from typing import Any

from services.core.network import REAL
from services.core.notices import Issuer, Notice
from services.filters.base.layers import point_feature
from services.formats.exchange.cap import write_cap
from services.formats.exchange.encodings import MEDIA_TYPES
from services.formats.exchange.quakeml import write_quakeml_notice
from services.streams.sinks.alerts import AlertStatus
from services.streams.sinks.envelope import Body, Envelope
from services.streams.sinks.exercises import marked
from services.streams.sinks.updates import EventUpdate

NOTICE_HEADER = "Groundstate-Notice"

_CAP_MEDIA_TYPE = "application/cap+xml"
_USUAL_ISSUER = Issuer("groundstate")


def envelope_of(update: EventUpdate, notice: Notice, status: AlertStatus, settings: Mapping[str, Any]) -> Envelope:
    """Return all that goes out with an update, by the `settings` of its sink."""
    references = [earlier.id for earlier in notice.references]
    fields = {"id": notice.id, "notice": notice.kind, "changed": notice.changed, "references": references}
    headers: dict[str, str] = {NOTICE_HEADER: notice.kind}
    if references:
        headers["Groundstate-First"] = references[0]
    return marked(Envelope(notice.id, fields, headers, status, _xml_of(update, notice, settings)), notice.nature)


def _xml_of(update: EventUpdate, notice: Notice, settings: Mapping[str, Any]) -> Body | None:
    if settings["format"] == "json":
        return None
    issuer = Issuer(settings.get("sender", _USUAL_ISSUER.id), settings.get("sender_name"))
    if settings["format"] == "cap":
        return Body(write_cap(update.events, notice, issuer, settings.get("scope", "restricted")), _CAP_MEDIA_TYPE)
    shared = {"network": update.topic.lineage.network, "exercise": notice.nature != REAL}
    features = [
        point_feature(event["key"], event["longitude"], event["latitude"], event | shared) for event in update.events
    ]
    return Body(write_quakeml_notice(features, notice, issuer), MEDIA_TYPES["quakeml"])
