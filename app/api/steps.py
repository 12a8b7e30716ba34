"""The routes that list a network's steps, and that force a step, forbid one, or mask a span."""

from typing import Any

from flask import Response

from app.api.common.blueprint import Blueprint
from app.api.common.bodies import json_body
from app.api.common.context import service
from app.api.common.links import paged, url
from app.api.common.openapi import request_body
from app.api.common.responses import json_response, no_content
from app.api.features.collection import number_of
from app.auth import caller, require
from schemas.base import load
from schemas.ogc import JSON
from schemas.steps import (
    StepChangesSchema,
    StepDecisionSchema,
    StepListSchema,
    StepsQuery,
    StoredDecisionSchema,
    changed_decision,
    step_document,
)
from services.core.times import Span
from services.store import networks, step_decisions, step_listing
from services.store.database import Transaction
from services.store.step_decisions import StoredDecision
from services.store.step_listing import StepFilter

blueprint = Blueprint("steps", __name__, description="Logged steps, and the decisions that every analysis obeys")

_STEPS = "/networks/<network>/steps"
_ONE_DECISION = f"{_STEPS}/<id>"


@blueprint.operation("GET", _STEPS, role="read", query=StepsQuery, answer=StepListSchema)
def list_steps(query: dict[str, Any], network: str) -> Response:
    """A page of the imported log of steps and of users' decisions, by station and time"""
    skip = query.get("after", 0)
    limit = query["limit"]
    wanted = StepFilter(network, query.get("station"), query.get("datetime", Span()), query.get("action", ()))
    with service().database.read() as transaction:
        networks.get(transaction, network)
        entries = step_listing.page(transaction, wanted, skip=skip, limit=limit + 1)
    page, links = paged(entries, limit, lambda _: skip + limit)
    return json_response({"steps": [step_document(entry) for entry in page], "links": links})


@blueprint.operation(
    "POST",
    _STEPS,
    role="write",
    status=201,
    answer=StoredDecisionSchema,
    requestBody=request_body(StepDecisionSchema),
    responses={"200": {"description": "It was stored already", "content": {JSON: {"schema": StoredDecisionSchema}}}},
)
def post_step(query: dict[str, Any], network: str) -> Response:
    """Force a step, forbid one, or mask a span of a station's series"""
    decision = load(StepDecisionSchema(), json_body())
    with service().database.write() as transaction:
        stored, is_new = step_decisions.add(transaction, network, decision, caller().token)
    location = url("networks", network, "steps", str(stored.decision.id))
    return json_response(step_document(stored), 201 if is_new else 200, Location=location)


@blueprint.operation("GET", _ONE_DECISION, role="read", answer=StoredDecisionSchema)
def get_step(query: dict[str, Any], network: str, id: str) -> Response:
    """One decision"""
    with service().database.read() as transaction:
        stored = step_decisions.get(transaction, network, number_of("decision", id))
    return json_response(step_document(stored))


@blueprint.operation(
    "PATCH",
    _ONE_DECISION,
    role="write",
    answer=StoredDecisionSchema,
    requestBody=request_body(StepChangesSchema),
)
def patch_step(query: dict[str, Any], network: str, id: str) -> Response:
    """Change some fields of a decision; another token's needs admin"""
    changes = json_body()
    with service().database.write() as transaction:
        old = _decision_to_change(transaction, network, number_of("decision", id))
        stored = step_decisions.change(transaction, network, changed_decision(old, changes))
    return json_response(step_document(stored))


@blueprint.operation("DELETE", _ONE_DECISION, role="write", status=204)
def delete_step(query: dict[str, Any], network: str, id: str) -> Response:
    """Take a decision back; another token's needs admin"""
    decision_id = number_of("decision", id)
    with service().database.write() as transaction:
        _decision_to_change(transaction, network, decision_id)
        step_decisions.delete(transaction, network, decision_id)
    return no_content()


def _decision_to_change(transaction: Transaction, network: str, decision_id: int) -> StoredDecision:
    """Lock the network, and return one of its decisions if the caller may change it."""
    stored = step_decisions.get(transaction, network, decision_id, lock=True)
    if stored.author != caller().token:
        require("admin")
    return stored
