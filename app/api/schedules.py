"""The routes that save schedules, list their runs, and start one."""

from typing import Any

from flask import Response

from app.api.common.blueprint import Blueprint
from app.api.common.bodies import json_body
from app.api.common.context import service
from app.api.common.links import OGC_RELATION, link, url
from app.api.common.openapi import request_body
from app.api.common.responses import json_response, no_content
from app.auth import caller
from app.monitoring.tracing import request_id
from schemas.encoding import optional_time
from schemas.ogc import JSON
from schemas.schedules import (
    RunListSchema,
    RunSchema,
    ScheduleListSchema,
    ScheduleSchema,
    ScheduleStateSchema,
    ScheduleTimesQuery,
    ScheduleTimesSchema,
)
from services.core.cron import next_time
from services.core.times import format_instant, now
from services.jobs import scheduled_runs, schedules
from services.store import schedules as stored
from services.store.database import Transaction
from services.store.schedules import Run, Schedule

blueprint = Blueprint("schedules", __name__, description="Processes that run at set times")

_RUNS_SHOWN = 10  # in a schedule's own document
_TIMES_SHOWN = 3


def _run_document(run: Run) -> dict[str, Any]:
    links = []
    if run.has_job:
        links.append(link("monitor", url("jobs", run.job), title="Its job"))
    if run.has_job and run.status == "successful":
        links.append(link(OGC_RELATION + "results", url("jobs", run.job, "results")))
    times = {"due": run.due, "created": run.created, "started": run.started, "finished": run.finished}
    return {
        "number": run.number,
        "jobID": run.job,
        "status": run.status,
        **{name: optional_time(instant) for name, instant in times.items()},
        "error": run.message if run.status == "failed" else None,
        "offset": run.offset,
        "links": links,
    }


def _summary(schedule: Schedule, last_run: Run | None) -> dict[str, Any]:
    times = {"next_run": schedule.next_run, "created": schedule.created, "updated": schedule.updated}
    return {
        "id": schedule.id,
        **schedule.definition,
        **{name: optional_time(instant) for name, instant in times.items()},
        "last_run": _run_document(last_run) if last_run else None,
        "links": [
            link("self", url("schedules", schedule.id)),
            link("items", url("schedules", schedule.id, "runs"), title="Its latest runs"),
            link("related", url("topics", schedule.definition["output"]), title="Its results"),
        ],
    }


def _document(transaction: Transaction, schedule_id: str) -> dict[str, Any]:
    schedule = stored.get(transaction, schedule_id)
    runs = stored.runs(transaction, schedule_id, _RUNS_SHOWN)
    return _summary(schedule, runs[0] if runs else None) | {"runs": [_run_document(run) for run in runs]}


@blueprint.operation("GET", "/schedules", role="read", answer=ScheduleListSchema)
def list_schedules(query: dict[str, Any]) -> Response:
    """Every schedule, with its last run"""
    with service().database.read() as transaction:
        schedule_list = stored.list_all(transaction)
        documents = [_summary(schedule, stored.last_run(transaction, schedule.id)) for schedule in schedule_list]
    return json_response({"schedules": documents, "links": [link("self", url("schedules"))]})


@blueprint.operation("GET", "/schedule-times", role="read", query=ScheduleTimesQuery, answer=ScheduleTimesSchema)
def list_schedule_times(query: dict[str, Any]) -> Response:
    """The next times of a cron expression, to check it before it is saved"""
    times = []
    time = now()
    for _ in range(_TIMES_SHOWN):
        time = next_time(query["cron"], time)
        times.append(format_instant(time))
    return json_response({"times": times})


@blueprint.operation("GET", "/schedules/<id>", role="read", answer=ScheduleStateSchema)
def get_schedule(query: dict[str, Any], id: str) -> Response:
    """A schedule, with its next time and its last runs"""
    with service().database.read() as transaction:
        return json_response(_document(transaction, id))


@blueprint.operation(
    "PUT",
    "/schedules/<id>",
    role="write",
    answer=ScheduleStateSchema,
    requestBody=request_body(ScheduleSchema),
    responses={"201": {"description": "Created", "content": {JSON: {"schema": ScheduleStateSchema}}}},
)
def put_schedule(query: dict[str, Any], id: str) -> Response:
    """Create or change a schedule"""
    body = json_body()
    limits = service().settings.job_limits()
    with service().database.write() as transaction:
        change = schedules.put(transaction, id, body, limits, own_url=url(), owner=caller().token)
        document = _document(transaction, id)
    if change == "created":
        return json_response(document, 201, Location=url("schedules", id))
    return json_response(document)


@blueprint.operation("DELETE", "/schedules/<id>", role="admin", status=204)
def delete_schedule(query: dict[str, Any], id: str) -> Response:
    """Delete a schedule, and stop its run; its topic stays"""
    with service().database.write() as transaction:
        schedules.delete(transaction, id)
    return no_content()


@blueprint.operation("GET", "/schedules/<id>/runs", role="read", answer=RunListSchema)
def list_runs(query: dict[str, Any], id: str) -> Response:
    """A schedule's last hundred runs with their errors, newest first"""
    with service().database.read() as transaction:
        runs = stored.runs(transaction, stored.get(transaction, id).id)
    links = [link("self", url("schedules", id, "runs"))]
    return json_response({"runs": [_run_document(run) for run in runs], "links": links})


@blueprint.operation("POST", "/schedules/<id>/runs", role="write", status=201, answer=RunSchema)
def start_run(query: dict[str, Any], id: str) -> Response:
    """Run a schedule now, unless it is running"""
    with service().database.write() as transaction:
        run = scheduled_runs.start_now(transaction, id, service().settings.job_limits(), request_id())
    return json_response(_run_document(run), 201, Location=url("jobs", run.job))
