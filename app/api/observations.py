"""Sending stations and observations to a network, and taking bad spans out."""

import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from flask import Response, request

from app.web import Blueprint, json_response, request_body, service
from schemas.base import load
from schemas.networks import (
    EPOCH_FATES,
    DeletedSchema,
    DeleteObservationsQuery,
    ObservationsQuery,
    StationsQuery,
    UploadReportSchema,
)
from services.errors import InvalidInput
from services.formats.contract import ReadOptions
from services.formats.source import Source
from services.ingest import Destination, ingest
from services.store import networks, series, stations
from services.times import Span, format_instant

blueprint = Blueprint("observations", __name__, description="Getting data in and out of a network")

_FILE = {"type": "string", "format": "binary"}
_UPLOAD = request_body(_FILE, "text/csv", "application/octet-stream")
_UPLOAD["content"]["multipart/form-data"] = {"schema": {"type": "object", "properties": {"file": _FILE}}}


@blueprint.operation(
    "POST",
    "/networks/<network>/stations",
    role="write",
    query=StationsQuery,
    answer=UploadReportSchema,
    requestBody=_UPLOAD,
)
def post_stations(query: dict[str, Any], network: str) -> Response:
    """Add or update stations, from a table such as station,longitude,latitude,height"""
    return _ingest(network, query | {"format": "stations"})


@blueprint.operation(
    "POST",
    "/networks/<network>/observations",
    role="write",
    query=ObservationsQuery,
    answer=UploadReportSchema,
    requestBody=_UPLOAD,
    description="All or nothing, and durable once it is answered. The first upload creates the network.",
)
def post_observations(query: dict[str, Any], network: str) -> Response:
    """Add observations, from a file in any known format"""
    if request.mimetype == "multipart/form-data" and request.form:
        query = load(ObservationsQuery(), request.args.to_dict() | request.form.to_dict(), "form")
    return _ingest(network, query)


@blueprint.operation(
    "DELETE", "/networks/<network>/observations", role="admin", query=DeleteObservationsQuery, answer=DeletedSchema
)
def delete_observations(query: dict[str, Any], network: str) -> Response:
    """Remove a bad span, of one station or of all"""
    with service().database.write() as transaction:
        stored = networks.get(transaction, network, lock=True)
        code, span = query.get("station"), query.get("datetime", Span())
        chosen = [stations.get(transaction, network, code)] if code else stations.find(transaction, network).values()
        deleted = sum(series.delete(transaction, stored, station, span) for station in chosen)
    return json_response({"deleted": deleted})


@contextmanager
def _sources() -> Iterator[list[Source]]:
    if request.mimetype == "multipart/form-data":
        uploads = [upload for _, upload in request.files.items(multi=True)]
        if not uploads:
            raise InvalidInput("the form holds no file; send one as curl -F file=@PATH does")
        yield [
            Source(upload.filename or "the upload", upload.stream, named=bool(upload.filename)) for upload in uploads
        ]
        return
    with tempfile.SpooledTemporaryFile(16 << 20) as body:
        shutil.copyfileobj(request.stream, body, 1 << 20)
        yield [Source("the request body", body, named=False)]


def _ingest(network: str, query: dict[str, Any]) -> Response:
    to = Destination(network, query.get("quantity"), query.get("on_conflict", "replace"), query.get("publish", True))
    with _sources() as sources:
        reports = ingest(service().database, sources, ReadOptions.among(query), to)
    counts = sum((report.counts for report in reports), Counter[str]())
    conflicts = [conflict for report in reports for conflict in report.conflicts]
    return json_response(
        {
            "network": network,
            "stations": len({code for report in reports for code in report.stations}),
            "epochs": counts.total(),
            **{fate: counts[fate] for fate in EPOCH_FATES},
            "conflicts": [{"station": code, "time": format_instant(time)} for code, time in conflicts],
            "warnings": [f"{report.file}: {warning}" for report in reports for warning in report.warnings],
            "files": [
                {"file": report.file, "format": report.format, "epochs": report.counts.total()} for report in reports
            ],
        }
    )
