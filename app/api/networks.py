"""The routes that list, create, change and delete networks."""

from dataclasses import replace
from typing import Any

from flask import Response

from app.api import findings, health
from app.api.common.blueprint import Blueprint
from app.api.common.bodies import json_body, read_body
from app.api.common.context import service
from app.api.common.links import link, url
from app.api.common.openapi import request_body
from app.api.common.responses import json_response, no_content
from app.auth import require
from schemas.base import load
from schemas.networks import (
    DeleteQuery,
    NetworkDryRunSchema,
    NetworkListSchema,
    NetworkSchema,
    NetworkSettingsSchema,
    network_document,
)
from schemas.ogc import GEOJSON
from services.core.network import check_network_id
from services.store import networks
from services.store.streams import flows

blueprint = Blueprint("networks", __name__, description="Named sets of stations, with one kind of series")
blueprint.operation("GET", "/networks/<network>/health", **health.DECLARATION)(health.get_network_health)
blueprint.operation("GET", "/networks/<network>/scans", **findings.SCANS)(findings.get_scans)
blueprint.operation("GET", "/networks/<network>/causes/<path:station>", **findings.CAUSE)(findings.get_cause)


def _document(holdings: networks.NetworkSummary) -> dict[str, Any]:
    network = holdings.network.id
    links = [
        link("self", url("networks", network)),
        link("items", url("collections", "stations", "items", network=network), GEOJSON, "Its stations"),
        link("data", url("collections", network), title="Its series"),
        link("related", url("networks", network, "steps"), title="Its log of steps"),
        link("related", url("models", network=network), title="Its models"),
    ]
    return network_document(holdings) | {"links": links}


@blueprint.operation("GET", "/networks", role="read", answer=NetworkListSchema)
def list_networks(query: dict[str, Any]) -> Response:
    """Every network"""
    with service().database.read() as transaction:
        documents = [_document(holdings) for holdings in networks.summarise(transaction)]
    return json_response({"networks": documents, "links": [link("self", url("networks"))]})


@blueprint.operation("GET", "/networks/<network>", role="read", answer=NetworkSchema)
def get_network(query: dict[str, Any], network: str) -> Response:
    """One network"""
    with service().database.read() as transaction:
        (holdings,) = networks.summarise(transaction, network)
    return json_response(_document(holdings))


@blueprint.operation(
    "PUT",
    "/networks/<network>",
    role="write",
    answer=NetworkSchema,
    requestBody=request_body(NetworkSettingsSchema) | {"required": False},
    responses={"201": {"description": "Created", "content": {"application/json": {"schema": NetworkSchema}}}},
)
def put_network(query: dict[str, Any], network: str) -> Response:
    """Create a network, or change the fields that are given"""
    check_network_id(network)
    body = json_body() if read_body() else {}
    if isinstance(body, dict):
        # What a GET gave can be edited and sent back.
        computed = NetworkSchema().fields.keys() - NetworkSettingsSchema().fields.keys()
        body = {name: value for name, value in body.items() if name not in computed}
    changes = load(NetworkSettingsSchema(), body)
    with service().database.write() as transaction:
        stored, is_new = networks.ensure(transaction, network)
        changed = replace(stored, **changes)
        if changed.keep_seconds != stored.keep_seconds:
            require("admin")  # as any other deletion of epochs does
        networks.update(transaction, changed)
        (holdings,) = networks.summarise(transaction, network)
    if is_new:
        return json_response(_document(holdings), 201, Location=url("networks", network))
    return json_response(_document(holdings))


@blueprint.operation(
    "DELETE",
    "/networks/<network>",
    role="admin",
    query=DeleteQuery,
    status=204,
    responses={"200": {"description": "A dry run", "content": {"application/json": {"schema": NetworkDryRunSchema}}}},
)
def delete_network(query: dict[str, Any], network: str) -> Response:
    """Delete a network, with its stations, series, models, events and topics, and all that is connected to those"""
    if query["dry_run"]:
        with service().database.read() as transaction:
            (holdings,) = networks.summarise(transaction, network)
            names = [str(flow) for flow in flows.of_network(transaction, network)]
        return json_response(
            {"deleted": holdings.epochs, "stations": holdings.stations, "flows": names, "dry_run": True}
        )
    with service().database.write() as transaction:
        networks.delete(transaction, network)
    return no_content()
