"""The routes of OGC API - Processes for jobs and their results."""

import itertools
from typing import Any
from urllib.parse import quote

from flask import Response, request

from app.api.common.blueprint import Blueprint
from app.api.common.context import service
from app.api.common.file_names import file_name
from app.api.common.links import OGC_RELATION, Link, link, link_header, own_links, paged, url
from app.api.common.openapi import answers_in
from app.api.common.pages import document_or_page, page, problem_response
from app.api.common.parameters import refuse_parameters
from app.api.common.responses import encoded_response, json_response, no_content
from app.auth import caller
from schemas.encoding import from_json
from schemas.ogc import JSON, JobListSchema, JobsQuery, ResourceQuery, ResultQuery, StatusSchema
from schemas.records import record_schema
from services.core.errors import Forbidden, NotFound, ResultNotReady
from services.core.provenance import ResultProvenance
from services.core.times import Span
from services.formats.exchange.encodings import BINARY_ENCODINGS, MEDIA_TYPES
from services.jobs.documents import dismissal_of, result_by_reference, result_by_value, status_of
from services.jobs.result_pages import page_of, stations_to_page
from services.store import callbacks, jobs
from services.store.job_results import StoredResult
from services.store.jobs import Job, JobFilter

blueprint = Blueprint("jobs", __name__, description="OGC API - Processes: jobs")

_LONGEST_WARNINGS = 1000  # characters, in a header
_MOST_SHOWN_BYTES = 100_000  # of a result, on its page
_STATIONS_IN_A_PAGE = 100

# Responses, for the OpenAPI document
_ANY_ENCODING = answers_in(*MEDIA_TYPES)
BY_REFERENCE = {"204": {"description": "The result is at the address in the Link header"}}


def read_job(job_id: str) -> Job:
    """Return a job as it is stored now, or raise NotFound."""
    with service().database.read() as transaction:
        return jobs.get(transaction, job_id)


def status_document(job: Job) -> dict[str, Any]:
    """Describe a job as the standard's `statusInfo`."""
    return status_of(job) | {"links": _links_of(job)}


def _links_of(job: Job) -> list[Link]:
    links = [*own_links(url("jobs", job.id)), link("related", url("processes", job.process), title="The process")]
    if job.status == "successful":
        media_type = JSON if job.delivery["response"] == "document" else MEDIA_TYPES[job.delivery["format"]]
        links.append(link(OGC_RELATION + "results", url("jobs", job.id, "results"), media_type))
    if job.status == "failed":
        links.append(link(OGC_RELATION + "exceptions", url("jobs", job.id, "results")))
    return links


def result_response(job: Job, *, bare: bool = False) -> Response:
    """Answer with a job's result or error.

    The job's request chose whether the result is wrapped in a document, and whether it comes as a link. With `bare`,
    neither is done.
    """
    _check_has_outcome(job)
    if job.error is not None:
        return json_response(job.error, job.error["status"])
    is_document = not bare and job.delivery["response"] == "document"
    if not bare and job.delivery["transmission"] == "reference":
        return _reference_response(job, is_document=is_document)

    result = StoredResult(service().database, job.id)
    encoding = job.delivery["format"]
    content = result_by_value(job, result.chunks()) if is_document else result.chunks()
    line_end = b"\n" if is_document or encoding == "json" else b""
    content = itertools.chain(content, [line_end])
    media_type = JSON if is_document else MEDIA_TYPES[encoding]
    name = file_name(job.process, job.id, encoding="json" if is_document else encoding)
    if result.is_one_part:
        return _with_headers_of(job, encoded_response(list(content), media_type, name))

    response = encoded_response(content, media_type, name)
    if not is_document:
        response.content_length = result.size + len(line_end)
    if request.method != "POST":
        response.set_etag(job.id)  # a result never changes
        if request.if_none_match.contains_weak(job.id):
            response.status_code = 304
    return _with_headers_of(job, response)


def _check_has_outcome(job: Job) -> None:
    """Refuse a job that has neither a result nor an error."""
    if not job.is_over:
        raise ResultNotReady(f"job {job.id} is {job.status}; ask again when its status is successful")
    if job.status == "dismissed":
        raise dismissal_of(job)


def _stations_response(job: Job, query: dict[str, Any]) -> Response:
    """Answer with the page of a job's result that has some of its stations, or with the job's error."""
    _check_has_outcome(job)
    if job.error is not None:
        return json_response(job.error, job.error["status"])
    result = StoredResult(service().database, job.id)
    matched = stations_to_page(result, query.get("stations"))
    rows = list(enumerate(matched, 1))[query.get("after", 0) :]
    listed, links = paged(rows, query.get("limit", _STATIONS_IN_A_PAGE), lambda row: row[0])
    members = {"numberMatched": len(matched), "numberReturned": len(listed), "links": links}
    content = page_of(result, {station for _, station in listed}, members)
    response = encoded_response(itertools.chain(content, [b"\n"]), JSON)
    response.headers["Link"] = ", ".join(map(link_header, links))
    return _with_headers_of(job, response)


def _with_headers_of(job: Job, response: Response) -> Response:
    """Add the provenance and the warnings of a job's result to its response."""
    with service().database.read() as transaction:
        provenance = jobs.find_payload(transaction, job.id, "provenance")
    if provenance:
        made_by = from_json(provenance.content)
        response.headers["Groundstate-Provenance"] = f'version="{made_by["version"]}", data="{made_by["data"]}"'
    if job.message:
        response.headers["Groundstate-Warnings"] = quote(job.message[:_LONGEST_WARNINGS], safe=" ,;:'`()")
    return response


def _reference_response(job: Job, *, is_document: bool) -> Response:
    document = result_by_reference(job, url("jobs", job.id))
    if is_document:
        return json_response(document)
    result = document["result"]
    return no_content(Link=f'<{result["href"]}>; rel="{OGC_RELATION}results"; type="{result["type"]}"')


def _stored_result(job_id: str, *, bare: bool) -> Response:
    """Answer with a result in the encoding that it was stored in, which the parameter `f` cannot change."""
    response = result_response(read_job(job_id), bare=bare)
    if response.status_code == 200 and not response.is_json:
        refuse_parameters(["f"], f"the result is {response.mimetype}, as its request asked; run it again for JSON")
    return response


def _result_page(job: Job) -> Response:
    if job.status == "failed" and job.error is not None:
        return problem_response(job.error)
    _check_has_outcome(job)
    result = StoredResult(service().database, job.id)
    beginning = b"".join(result.chunks(0, _MOST_SHOWN_BYTES))
    encoding = job.delivery["format"]
    return page(
        "result",
        None,
        process=job.process,
        address=url("jobs", job.id, "results", "result"),
        media_type=MEDIA_TYPES[encoding],
        size=result.size,
        beginning=None if encoding in BINARY_ENCODINGS else beginning.decode(errors="ignore"),
        is_cut=result.size > _MOST_SHOWN_BYTES,
    )


@blueprint.operation("GET", "/jobs", role="read", query=JobsQuery, answer=JobListSchema)
def list_jobs(query: dict[str, Any]) -> Response:
    """A page of the caller's own jobs, newest first; for an admin, everyone's"""
    criteria = {name: query[name] for name in ("processes", "statuses", "shortest", "longest") if name in query}
    wanted = JobFilter(created=query.get("datetime", Span()), owners=caller().visible_owners, **criteria)
    with service().database.read() as transaction:
        rows = jobs.page(transaction, wanted, before=query.get("after"), limit=query["limit"] + 1)
    listed, links = paged(rows, query["limit"], lambda job: job.number)
    return document_or_page({"jobs": [status_document(job) for job in listed], "links": links}, "jobs")


@blueprint.operation("GET", "/jobs/<jobId>", role="read", query=ResourceQuery, answer=StatusSchema)
def get_job(query: dict[str, Any], jobId: str) -> Response:
    """A job's status and progress"""
    with service().database.read() as transaction:
        job = jobs.get(transaction, jobId)
        document = status_document(job)
        if "subscriber" in job.delivery:
            document["callbacks"] = {
                callback.occasion: {"status": callback.status, "error": callback.error}
                for callback in callbacks.of_job(transaction, jobId)
            }
    return document_or_page(document, "job")


@blueprint.operation("DELETE", "/jobs/<jobId>", role="compute", answer=StatusSchema)
def dismiss_job(query: dict[str, Any], jobId: str) -> Response:
    """Stop a job, or drop its result; another token's needs admin"""
    with service().database.write() as transaction:
        is_own = jobs.get(transaction, jobId).owner == caller().token
        if not is_own and not caller().may("admin"):
            raise Forbidden("the job was submitted with another token; dismissing it needs the role admin")
        return json_response(status_document(jobs.dismiss(transaction, jobId)))


@blueprint.operation(
    "GET",
    "/jobs/<jobId>/results",
    role="read",
    query=ResourceQuery,
    answer={"type": "object"},
    responses=BY_REFERENCE | _ANY_ENCODING,
)
def get_results(query: dict[str, Any], jobId: str) -> Response:
    """What the synchronous call would have answered"""
    # Only `f` gives the page. A browser that follows a link to a picture or a table wants the thing itself.
    if query.get("f") == "html":
        return _result_page(read_job(jobId))
    return _stored_result(jobId, bare=False)


@blueprint.operation(
    "GET",
    "/jobs/<jobId>/results/result",
    role="read",
    query=ResultQuery,
    answer={"type": "object"},
    responses=_ANY_ENCODING,
)
def get_result(query: dict[str, Any], jobId: str) -> Response:
    """The bare result, whole or a page of its stations"""
    if query.keys() & {"limit", "after", "stations"}:
        return _stations_response(read_job(jobId), query)
    return _stored_result(jobId, bare=True)


@blueprint.operation("GET", "/jobs/<jobId>/inputs", role="read", answer={"type": "object"})
def get_inputs(query: dict[str, Any], jobId: str) -> Response:
    """The inputs that it was given"""
    with service().database.read() as transaction:
        content = jobs.payload(transaction, jobId, "request").content
    return encoded_response([content, b"\n"], JSON)


@blueprint.operation("GET", "/jobs/<jobId>/provenance", role="read", answer=record_schema(ResultProvenance))
def get_provenance(query: dict[str, Any], jobId: str) -> Response:
    """The version, the request and the data that made its result"""
    with service().database.read() as transaction:
        job = jobs.get(transaction, jobId)
        provenance = jobs.find_payload(transaction, jobId, "provenance")
    if provenance is None:
        raise NotFound(f"job {jobId} is {job.status}, and has no provenance")
    return encoded_response([provenance.content, b"\n"], JSON)
