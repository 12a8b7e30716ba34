"""The routes that describe the server: the landing page, conformance, the OpenAPI document and its viewer."""

from typing import Any

from flask import Response, current_app, render_template, send_from_directory
from swagger_ui_bundle import swagger_ui_path

from app.api.common.blueprint import Blueprint
from app.api.common.links import OGC_RELATION, link, url
from app.api.common.pages import document_or_page
from app.api.common.responses import json_response
from app.roles import ANYONE
from schemas.ogc import ConformanceSchema, Encoding, LandingSchema, NoQuery, Query, ResourceQuery
from services.core.release import release

blueprint = Blueprint("root", __name__, description="What this server is")

DESCRIPTION = "Tells what state the ground is in, from GNSS station positions. Metres and UTC throughout."
_OPENAPI = "application/vnd.oai.openapi+json;version=3.0"

_CONFORMANCE_CLASSES = {
    "ogcapi-common-1/1.0": ("core",),
    "ogcapi-common-2/1.0": ("collections",),
    "ogcapi-edr-1/1.1": ("core", "collections", "queries", "json", "geojson", "edr-geojson", "covjson", "oas30"),
    "ogcapi-features-1/1.0": ("core", "geojson", "html", "oas30"),
    "ogcapi-features-3/1.0": ("queryables", "filter", "features-filter"),
    "cql2/1.0": (
        "cql2-text",
        "basic-cql2",
        "advanced-comparison-operators",
        "basic-spatial-functions",
        "temporal-functions",
    ),
    "ogcapi-processes-1/1.0": ("core", "ogc-process-description", "json", "oas30", "job-list", "dismiss", "callback"),
    "ogcapi-processes-3/0.0": ("nested-processes", "collection-input"),
}
_VIEWER_POLICY = (
    "default-src 'self'; img-src 'self' data: blob:; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'"
)


class ViewerQuery(Query):
    """The query for the viewer, which is only ever HTML."""

    f = Encoding("html")


@blueprint.operation("GET", "/", role=ANYONE, query=ResourceQuery, answer=LandingSchema)
def landing_page(query: dict[str, Any]) -> Response:
    """Links to everything else"""
    links = [
        link("self", url(), title="This page"),
        link("related", url("ui", ""), "text/html", "The dashboard"),
        link("service-desc", url("api"), _OPENAPI, "The API, as OpenAPI"),
        link("service-doc", url("docs"), "text/html", "The API, to read and try"),
        link("conformance", url("conformance"), title="OGC conformance classes"),
        link(OGC_RELATION + "conformance", url("conformance"), title="OGC conformance classes"),
        link("data", url("collections"), title="Series, stations, events and earthquakes"),
        link(OGC_RELATION + "processes", url("processes"), title="Analyses"),
        link(OGC_RELATION + "job-list", url("jobs"), title="Jobs"),
        link("related", url("networks"), title="Networks"),
        link("related", url("models"), title="Stored models"),
        link("related", url("topics"), title="Topics"),
        link("related", url("filters"), title="Filters that can stream"),
        *(link("related", url(name), title=name.capitalize()) for name in ("sources", "chains", "sinks", "schedules")),
    ]
    document = {"title": "Groundstate", "description": DESCRIPTION, "version": release(), "links": links}
    return document_or_page(document, "landing")


@blueprint.operation("GET", "/conformance", role=ANYONE, query=ResourceQuery, answer=ConformanceSchema)
def conformance(query: dict[str, Any]) -> Response:
    """The OGC conformance classes that this server implements"""
    classes = []
    for standard, names in _CONFORMANCE_CLASSES.items():
        classes += [f"http://www.opengis.net/spec/{standard}/conf/{name}" for name in names]
    return document_or_page({"conformsTo": classes}, "conformance")


@blueprint.operation("GET", "/api", role=ANYONE, answer={"type": "object"}, media_type=_OPENAPI)
def openapi(query: dict[str, Any]) -> Response:
    """The OpenAPI document"""
    document = current_app.extensions["openapi"]()
    paths = {path: operations for path, operations in document["paths"].items() if not path.startswith("/docs/")}
    response = json_response(document | {"paths": paths, "servers": [{"url": url().rstrip("/")}]})
    response.content_type = _OPENAPI
    return response


@blueprint.operation("GET", "/docs", role=ANYONE, query=ViewerQuery, answer={"type": "string"}, media_type="text/html")
def documentation(query: dict[str, Any]) -> Response:
    """A viewer for the OpenAPI document, which needs no network"""
    return Response(render_template("docs.html", root=url()), headers={"Content-Security-Policy": _VIEWER_POLICY})


@blueprint.operation("GET", "/docs/<name>", role=ANYONE, query=NoQuery)
def viewer_file(query: dict[str, Any], name: str) -> Response:
    # A script or a style sheet of the viewer. With no docstring, the route stays out of the reference.
    return send_from_directory(swagger_ui_path, name, max_age=86_400)
