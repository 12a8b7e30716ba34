"""The routes that tell what has been analysed in a network, and what caused a change. They need no job."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from flask import Response

from app.api.common.context import service
from app.api.common.responses import json_response
from schemas.base import TimeSpan
from schemas.encoding import from_json
from schemas.ogc import Query
from schemas.records import record_schema
from services.core.changes import Explanation
from services.core.errors import InvalidInput
from services.core.records import document_of
from services.core.times import DAY
from services.filters.network.event_reports import Explainer
from services.jobs.stored import StoredRecords
from services.store import jobs, networks, stations, steps
from services.store.database import Transaction
from services.store.results import scans

_UNFINISHED_SCANS = jobs.JobFilter(["network-changes", "detect-earthquakes"], ["accepted", "running"])
_MOST_JOBS = 100  # that are looked through


@dataclass(frozen=True)
class RunningScan:
    """A job that is going through every station of the network, and will store its events."""

    process: str
    status: Annotated[str, "`accepted` or `running`."]
    progress: Annotated[int, "From 0 to 100."]


@dataclass(frozen=True)
class NetworkScans:
    """What has been analysed in a network, and what is being analysed."""

    scans: Annotated[Sequence[scans.StoredScan], "One for each detector that has run."]
    running: Sequence[RunningScan]


class CauseQuery(Query):
    """The query for the cause of a change."""

    datetime = TimeSpan(required=True)


SCANS: dict[str, Any] = {"role": "read", "answer": record_schema(NetworkScans)}
CAUSE: dict[str, Any] = {
    "role": "read",
    "query": CauseQuery,
    "answer": record_schema(Explanation),
    "description": "`datetime` is the change's `previous_time/time`. A chain's labels come with no cause.",
}


def get_scans(query: dict[str, Any], network: str) -> Response:
    """Which periods have been searched for events, with the lone steps and site effects found there"""
    with service().database.read() as transaction:
        networks.get(transaction, network)
        unfinished = jobs.page(transaction, _UNFINISHED_SCANS, before=None, limit=_MOST_JOBS)
        running = [
            RunningScan(job.process, job.status, job.progress)
            for job in unfinished
            if _scans_network(transaction, job, network)
        ]
        return json_response(document_of(NetworkScans(scans.of_network(transaction, network), running)))


def _scans_network(transaction: Transaction, job: jobs.Job, network: str) -> bool:
    request = jobs.find_payload(transaction, job.id, "request")
    inputs = from_json(request.content) if request else {}
    series = inputs.get("series")
    if inputs.get("save") is not True or not isinstance(series, dict):
        return False
    return series.get("network") == network and series.keys() <= {"network", "datetime"}


def get_cause(query: dict[str, Any], network: str, station: str) -> Response:
    """The likely cause of a station's change, by the catalogue, the detected earthquakes and the station's log"""
    span = query["datetime"]
    if span.start is None or span.end is None:
        raise InvalidInput("datetime: give both ends, as the change's previous_time/time")
    database = service().database
    with database.read() as transaction:
        interval = networks.get(transaction, network).interval or DAY
        described = stations.get(transaction, network, station).station
        logs = {station: steps.of_stations(transaction, network, [station])}
    explainer = Explainer(interval, logs, StoredRecords(database), [network])
    return json_response(document_of(explainer.explain([described], clear=1, previous=span.start, settled=span.end)))
