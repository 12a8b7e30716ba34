"""Chains, sources and sinks, and the filters that chains are made of."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import marshmallow as ma
from flask import Response, request

from app.api.common.blueprint import Blueprint
from app.api.common.bodies import json_body, read_body
from app.api.common.context import service
from app.api.common.links import link, url
from app.api.common.openapi import request_body
from app.api.common.parameters import idempotency_key
from app.api.common.responses import json_response, no_content
from app.auth import caller
from schemas.base import about, load
from schemas.encoding import optional_time
from schemas.flows import (
    ChainChangeSchema,
    ChainSchema,
    FigureNamesSchema,
    FlowChangeSchema,
    FlowStateSchema,
    list_schema,
)
from schemas.ogc import LinkedSchema, Query
from schemas.openapi import standalone_schema
from services.core.encryption import WrongKey
from services.core.errors import Conflict, InvalidInput
from services.core.messages import Raw
from services.core.times import format_instant
from services.filters.base.descriptions import inputs_schema
from services.filters.registry import FILTERS
from services.store.database import Transaction, clock
from services.store.streams import flows, topics
from services.store.streams.flows import Flow, Role
from services.streams import changing
from services.streams.chains.history import History
from services.streams.credentials import whole_definition
from services.streams.figures import figure_names, status_figures
from services.streams.sinks import registry as sinks
from services.streams.sources import posted
from services.streams.sources import registry as sources

blueprint = Blueprint("flows", __name__, description="Live data: sources bring it, chains filter it, sinks send it on")


# What a flow's document has beside its definition and its figures
_STATUS_FIELDS = {
    *("status", "worker", "topics", "lag", "flushing", "changing", "history", "expanded_steps", "last_epoch"),
    *("rate", "latency", "last_activity", "deliveries", "error", "error_time", "created", "figures", "links"),
}


@dataclass(frozen=True, kw_only=True)
class _FlowKind:
    """How chains, sources and sinks differ in the API. Their six routes are otherwise the same."""

    role: Role
    needed_role: str  # of a caller who creates or changes one
    body: Any
    change: type[FlowChangeSchema]
    schema_of: Callable[[Any], type[ma.Schema]]  # a definition
    counts: Sequence[str]  # that it shows from the start

    @property
    def plural(self) -> str:
        return f"{self.role}s"


_KINDS = (
    _FlowKind(
        role="chain",
        needed_role="write",
        body=ChainSchema,
        change=ChainChangeSchema,
        schema_of=lambda body: ChainSchema,
        counts=("messages", "outputs"),
    ),
    _FlowKind(
        role="source",
        needed_role="admin",
        body={"anyOf": [entry.schema for entry in sources.SOURCES.values()]},
        change=FlowChangeSchema,
        schema_of=lambda body: sources.type_of(body).schema,
        counts=("epochs", "rejects"),
    ),
    _FlowKind(
        role="sink",
        needed_role="admin",
        body={"anyOf": [entry.schema for entry in sinks.SINKS.values()]},
        change=FlowChangeSchema,
        schema_of=lambda body: sinks.type_of(body).schema,
        counts=("delivered", "failures"),
    ),
)


class FilterListSchema(LinkedSchema):
    """The answer that lists the filters that can be steps of a chain."""

    filters = ma.fields.List(ma.fields.Dict(), required=True)
    batch_only = ma.fields.List(ma.fields.String(), metadata=about("The processes that need the whole series."))


class PostedQuery(Query):
    """The query of bytes that are sent to a source."""

    last = ma.fields.Boolean(load_default=False, metadata=about("The feed ends here: wait for the rest of no message."))


@cache
def _filters() -> list[dict[str, Any]]:
    entries = []
    for declared in FILTERS.values():
        if not declared.stepper:
            continue
        schema = standalone_schema(inputs_schema(declared, "live"))
        entries.append(
            {
                "id": declared.id,
                "title": declared.title,
                "description": declared.description,
                "input": declared.stepper.takes,
                "output": declared.stepper.gives,
                "parameters": schema.get("properties", {}),
                "required": schema.get("required", []),
            }
        )
    return entries


@blueprint.operation("GET", "/filters", role="read", answer=FilterListSchema)
def list_filters(query: dict[str, Any]) -> Response:
    """The filters that can stream, with the kinds of message that they take and give"""
    filters = [entry | {"links": [link("related", url("processes", entry["id"]))]} for entry in _filters()]
    batch_only = [declared.id for declared in FILTERS.values() if not declared.stepper]
    return json_response({"filters": filters, "batch_only": batch_only, "links": [link("self", url("filters"))]})


@blueprint.operation(
    "POST",
    "/sources/<id>/data",
    role="write",
    query=PostedQuery,
    answer={"type": "object"},
    requestBody=request_body({"type": "string", "format": "binary"}, "application/octet-stream"),
    description="Durable once answered. With an `Idempotency-Key`, a retry is safe.",
)
def post_to_source(query: dict[str, Any], id: str) -> Response:
    """Send the next bytes of its feed to a source of the type http"""
    if request.content_encoding not in (None, "identity"):
        raise InvalidInput("Content-Encoding: a feed's bytes must come as they are, not compressed")
    key = idempotency_key()
    return json_response(posted.post(service().database, id, Raw(read_body(), is_last=query["last"]), key))


def _documents(transaction: Transaction, kind: _FlowKind, listed: Sequence[Flow]) -> list[dict[str, Any]]:
    all_links = flows.links(transaction)
    now = clock(transaction)
    last_offsets = {topic.name: topic.last_offset for topic in topics.list_all(transaction)}
    documents = []
    for flow in listed:
        topic_links = [entry for entry in all_links if entry.flow == flow.number and entry.topic in last_offsets]
        worker = flow.worker if (flow.lease_expires or 0) > now else None
        document = {"id": flow.id, **_shown_definition(flow), "status": flow.status, "worker": worker}
        if flow.role == "source":
            document["topics"] = [entry.topic for entry in topic_links]
        else:
            document["lag"] = sum(
                max(last_offsets[entry.topic] - entry.done, 0) for entry in topic_links if entry.reads
            )
        if flow.role == "chain":
            document["flushing"] = flow.progress.get("flush", False)
            document["changing"] = bool(flow.progress.get("former"))
            history = History.in_progress(flow.progress)
            if history:
                document["history"] = None if history.is_read else format_instant(history.position)
                document["lag"] += not history.is_read
        figures = dict.fromkeys(kind.counts, 0) | status_figures(flow.figures)
        if flow.role == "sink":
            figures.setdefault("deliveries", [])
        document |= figures
        document["figures"] = list(figures)
        if worker is None and "connected" in document:
            document["connected"] = False
        document["error"] = flow.error
        document["error_time"] = optional_time(flow.error_time)
        document["created"] = format_instant(flow.created)
        document["links"] = [link("self", url(kind.plural, flow.id))]
        for entry in topic_links:
            document["links"].append(
                link("related", url("topics", entry.topic), title="Read" if entry.reads else "Written")
            )
        documents.append(document)
    return documents


def _shown_definition(flow: Flow) -> dict[str, Any]:
    """Return a definition as the caller may see it. An admin sees the whole address, but nobody sees a login."""
    shown = dict(flow.definition)
    if "url" in shown and caller().may("admin"):
        with suppress(WrongKey):
            shown["url"] = whole_definition(flow, service().policy.keyring)["url"]
    return shown


def _answer(transaction: Transaction, kind: _FlowKind, flow_id: str, status: int = 200, **headers: str) -> Response:
    (document,) = _documents(transaction, kind, [flows.get(transaction, kind.role, flow_id)])
    return json_response(document, status, **headers)


def _list(kind: _FlowKind) -> Response:
    with service().database.snapshot() as transaction:
        documents = _documents(transaction, kind, flows.list_all(transaction, kind.role))
    return json_response({kind.plural: documents, "links": [link("self", url(kind.plural))]})


def _create(kind: _FlowKind) -> Response:
    body = json_body()
    with service().database.write() as transaction:
        flow = changing.REGISTRIES[kind.role].create(transaction, body, service().policy)
        return _answer(transaction, kind, flow.id, 201, Location=url(kind.plural, flow.id))


def _put(kind: _FlowKind, id: str) -> Response:
    body = json_body()
    with service().database.write() as transaction:
        if isinstance(body, dict):
            body = _without_status(kind, body, changing.find(transaction, kind.role, id))
        if changing.put(transaction, kind.role, id, body, service().policy):
            return _answer(transaction, kind, id, 201, Location=url(kind.plural, id))
        return _answer(transaction, kind, id)


def _without_status(kind: _FlowKind, body: dict[str, Any], flow: Flow | None) -> dict[str, Any]:
    """Return the definition in a body, which may be what a GET gave."""
    defining = {field.data_key or name for name, field in kind.schema_of(body)().load_fields.items()}
    is_from_get = not _STATUS_FIELDS.isdisjoint(body)
    status_names = _STATUS_FIELDS | set(kind.counts)
    if flow:
        status_names |= figure_names(flow.figures)
    # A body from a flow that is gone, or from another server, may have figures that no flow here has.
    status_names |= set(load(FigureNamesSchema(), body)["figures"])
    definition = {name: value for name, value in body.items() if name in defining or name not in status_names}
    # A count hides a field of the same name, as with a simulator's `epochs`.
    for name in defining.intersection(kind.counts) if is_from_get else ():
        definition.pop(name, None)
        if flow and name in flow.definition:
            definition[name] = flow.definition[name]
    return definition


def _get(kind: _FlowKind, id: str) -> Response:
    # The lag and the counts are in different tables, and must be those of one commit.
    with service().database.snapshot() as transaction:
        return _answer(transaction, kind, id)


def _change(kind: _FlowKind, id: str) -> Response:
    change = load(kind.change(), json_body())
    with service().database.write() as transaction:
        _apply_change(transaction, flows.get(transaction, kind.role, id, lock=True), change)
        return _answer(transaction, kind, id)


def _apply_change(transaction: Transaction, flow: Flow, change: Mapping[str, Any]) -> None:
    if flow.status == "finished":
        raise Conflict(f"{flow} is finished; delete it, and post it again")
    progress = dict(flow.progress)
    status = change.get("status", flow.status)
    if change.get("skip"):
        if flow.status != "failed" or not progress.get("stuck"):
            raise Conflict(f"skip: {flow} has not failed on a message")
        progress["skip"] = progress["stuck"]
        status = change.get("status", "running")
    if change.get("flush"):
        progress["flush"] = True
    if status != flow.status or progress != flow.progress:
        flows.release(transaction, flow, status=status, progress=progress)


def _delete(kind: _FlowKind, id: str) -> Response:
    with service().database.write() as transaction:
        flows.delete(transaction, flows.get(transaction, kind.role, id))
    return no_content()


def _view(handler: Callable[..., Response], kind: _FlowKind, name: str, summary: str) -> Callable[..., Response]:
    """Make the view of one kind's route. Its name and its docstring go into the OpenAPI document."""

    def view(query: dict[str, Any], **path_parameters: str) -> Response:
        return handler(kind, **path_parameters)

    view.__name__ = name
    view.__doc__ = summary
    return view


def _declare_routes(kind: _FlowKind) -> None:
    role = kind.role
    all_path = f"/{kind.plural}"
    one_path = f"/{kind.plural}/<id>"

    declare = blueprint.operation("GET", all_path, role="read", answer=list_schema(kind.plural))
    declare(_view(_list, kind, f"list_{kind.plural}", f"Every {role}"))

    body = request_body(kind.body)
    declare = blueprint.operation(
        "POST", all_path, role=kind.needed_role, status=201, answer=FlowStateSchema, requestBody=body
    )
    declare(_view(_create, kind, f"create_{role}", f"Create a {role}, which runs until it is paused or deleted"))

    declare = blueprint.operation("GET", one_path, role="read", answer=FlowStateSchema)
    declare(_view(_get, kind, f"get_{role}", f"A {role}, and how it is doing"))

    created = {"description": "Created", "content": {"application/json": {"schema": FlowStateSchema}}}
    declare = blueprint.operation(
        "PUT",
        one_path,
        role=kind.needed_role,
        answer=FlowStateSchema,
        requestBody=request_body(kind.body),
        responses={"201": created},
        description="It also takes what GET gave. A hidden secret is kept, and the status is passed over.",
    )
    declare(_view(_put, kind, f"put_{role}", f"Create a {role}, or change it in place"))

    body = request_body(kind.change)
    declare = blueprint.operation("PATCH", one_path, role=kind.needed_role, answer=FlowStateSchema, requestBody=body)
    declare(_view(_change, kind, f"change_{role}", f"Pause or resume a {role}"))

    declare = blueprint.operation("DELETE", one_path, role="admin", status=204)
    declare(_view(_delete, kind, f"delete_{role}", f"Delete a {role}; its topics stay"))


for _kind in _KINDS:
    _declare_routes(_kind)
