"""OGC API - Environmental Data Retrieval: a network's series, by station, radius, area or position."""

import hashlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any
from urllib.parse import quote

from flask import Response, request

from app.api.common.answer_cache import AnswerCache
from app.api.common.blueprint import Blueprint
from app.api.common.context import service
from app.api.common.file_names import file_name, series_file_name
from app.api.common.labellers import labellers
from app.api.common.links import paged, url
from app.api.common.openapi import answers_in
from app.api.common.pages import MOST_LISTED, document_or_page, link_to_page, wants_page
from app.api.common.parameters import negotiate, refuse_parameters
from app.api.common.responses import encoded_response, no_content
from app.api.series_page import can_show_plot, series_page
from schemas.edr import DATA_ENCODINGS, AreaQuery, DataQuery, LocationsQuery, PositionQuery, RadiusQuery
from schemas.ogc import MOST_ITEMS
from services.core.errors import TooLarge
from services.core.model import Model
from services.core.release import release
from services.core.selection import Selection
from services.filters.base.figures import check_drawable
from services.formats.exchange.encodings import MEDIA_TYPES, SERIES_WRITERS
from services.formats.exchange.json_series import location_feature
from services.formats.figures.canvas import SCREEN_DPI, Canvas
from services.queries import pictures
from services.queries.export import SelectedStations
from services.queries.position import interpolated
from services.store import stations
from services.store.results import models

blueprint = Blueprint("edr", __name__, description="OGC API - EDR: the series")

_MOST_PLOTTED_EPOCHS = 1_000_000  # anyone who may read can ask for a plot
_PICTURE_PARAMETERS = ("width", "height", "model")
_OTHER_COVERAGE_TYPE = "application/prs.coverage+json"
_pictures = AnswerCache()

_ANSWERS: dict[str, Any] = answers_in(*DATA_ENCODINGS) | {"204": {"description": "No epoch matches"}}
_ANSWERS["200"]["content"][_OTHER_COVERAGE_TYPE] = {"schema": {"type": "object"}}


def _operation(path: str, query: Any, **documentation: Any) -> Callable[[Any], Any]:
    """Declare one of a collection's data queries."""
    options = {
        "answer": {"type": "object"},
        "media_type": MEDIA_TYPES["covjson"],
        "responses": _ANSWERS,
        **documentation,
    }
    return blueprint.operation("GET", f"/collections/<collectionId>/{path}", role="read", query=query, **options)


@_operation("locations", LocationsQuery, description="With `f` other than geojson, the series of them all.")
def list_locations(query: dict[str, Any], collectionId: str) -> Response:
    """The stations that have data, as GeoJSON"""
    selection = LocationsQuery().selection(collectionId, query)
    encoding = negotiate(query, "geojson", *DATA_ENCODINGS)
    if encoding != "geojson":
        LocationsQuery().check_unpaged(query)
        return _data(selection, query, encoding)
    refuse_parameters(["max_points", *_PICTURE_PARAMETERS], "is for series; set `f` to get those of all the stations")
    selected = SelectedStations.of(service().database, selection)
    features = []
    for code, stored in selected.stations.items():
        channels = [name for name in stored.channels if name in selected.channels]
        if channels and selected.extent(stored) and code > query.get("after", ""):
            address = url("collections", collectionId, "locations", code)
            features.append(
                location_feature(stored.station, stored.first_time or 0, stored.last_time or 0, channels, address)
            )
    limit = min(query.get("limit", MOST_ITEMS), MOST_LISTED if wants_page() else MOST_ITEMS)
    page, links = paged(features, limit, lambda feature: feature["id"], MEDIA_TYPES["geojson"])
    document = {"type": "FeatureCollection", "numberReturned": len(page), "features": page, "links": links}
    return document_or_page(
        document, "features", MEDIA_TYPES["geojson"], title=f"Stations of {collectionId} that have data"
    )


@_operation("locations/<path:locationId>", DataQuery)
def get_location(query: dict[str, Any], collectionId: str, locationId: str) -> Response:
    """The series of a station, or of several with commas between them"""
    with service().database.read() as transaction:
        codes = [locationId] if stations.find(transaction, collectionId, [locationId]) else locationId.split(",")
        known = stations.find(transaction, collectionId, codes)
    # Features name a station network:code.
    codes = [code if code in known else code.removeprefix(f"{collectionId}:") for code in codes]
    return _data_or_page(DataQuery().selection(collectionId, query, codes), query)


@_operation("radius", RadiusQuery)
def get_radius(query: dict[str, Any], collectionId: str) -> Response:
    """The series of the stations within a distance of a point"""
    return _data_or_page(RadiusQuery().selection(collectionId, query), query)


@_operation("area", AreaQuery)
def get_area(query: dict[str, Any], collectionId: str) -> Response:
    """The series of the stations in a polygon"""
    return _data_or_page(AreaQuery().selection(collectionId, query), query)


@_operation(
    "position",
    PositionQuery,
    responses=answers_in(*SERIES_WRITERS) | {"204": {"description": "No station near enough has a value"}},
    description="An instant as `datetime` need be no epoch. The other parameters are those of the process `field`.",
)
def get_position(query: dict[str, Any], collectionId: str) -> Response:
    """The network's value at any place, interpolated from the stations around it"""
    selected = SelectedStations.of(service().database, PositionQuery().selection(collectionId, query))
    encoding = negotiate(query, *SERIES_WRITERS)
    span = selected.selection.datetime
    if span.start is not None and span.start == span.end:
        refuse_parameters(["interval"], "is for a period, and `datetime` is one instant")
    listing = interpolated(selected, PositionQuery().points(query), query)
    if wants_page():
        return series_page(collectionId, listing, SERIES_WRITERS)
    if listing is None:
        return no_content(Vary="Accept")
    name = file_name(collectionId, "interpolated", encoding=encoding)
    response = encoded_response(SERIES_WRITERS[encoding](listing), MEDIA_TYPES[encoding], name)
    response.vary.add("Accept")
    return link_to_page(response)


def _data_or_page(selection: Selection, query: dict[str, Any]) -> Response:
    if not wants_page():
        return link_to_page(_data(selection, query, negotiate(query, *DATA_ENCODINGS)))
    selected = SelectedStations.of(service().database, selection)
    selected.check_known()
    refuse_parameters(_PICTURE_PARAMETERS, "is only for a plot; set `f` to png, svg or pdf")
    if "max_points" in query:  # thinning reads every epoch
        _check_size(selected)
    listing = selected.listing(most_epochs=query.get("max_points"))
    has_plot = can_show_plot(stations=len(selected.stations), epochs=selected.epochs())
    return series_page(selection.network, listing, DATA_ENCODINGS, has_plot=has_plot)


def _data(selection: Selection, query: dict[str, Any], encoding: str) -> Response:
    """Answer with the series of a selection, or with a picture of them."""
    selected = SelectedStations.of(service().database, selection)
    selected.check_known()
    is_picture = encoding not in SERIES_WRITERS
    if is_picture:
        refuse_parameters(["max_points"], "is not for a plot, which draws every epoch")
    else:
        refuse_parameters(_PICTURE_PARAMETERS, "is only for a plot; set `f` to png, svg or pdf")
    colouring = _models(selected, query.get("model")) if is_picture else {}
    media_type = _media_type(encoding)
    model_ids = [model.id if model else None for model in colouring.values()]
    depends_on = release(), url(), request.full_path, media_type, selected.version(), model_ids
    tag = hashlib.sha256(repr(depends_on).encode()).hexdigest()[:32]

    is_unchanged = request.if_none_match.contains_weak(tag)
    content: Iterable[bytes] | None
    if is_unchanged:
        content = ()
    elif is_picture:
        picture = _pictures.get(tag, partial(_picture, selected, colouring, query, encoding))
        content = None if picture is None else [picture]
    else:
        content = _series(selected, query, encoding)
    if content is None:
        return no_content(Vary="Accept")

    response = encoded_response(content, media_type, series_file_name(selection, encoding))
    response.status_code = 304 if is_unchanged else 200
    response.set_etag(tag)
    response.vary.add("Accept")
    return response


def _media_type(encoding: str) -> str:
    """Return an encoding's media type. CoverageJSON has a second one, which a client gets if it asks for it."""
    asks_for_other = any(kind == _OTHER_COVERAGE_TYPE and quality for kind, quality in request.accept_mimetypes)
    return _OTHER_COVERAGE_TYPE if encoding == "covjson" and asks_for_other else MEDIA_TYPES[encoding]


def _check_size(selected: SelectedStations) -> None:
    limit = service().settings.max_answer_epochs
    epochs = selected.epochs()
    if epochs > limit:
        raise TooLarge(
            f"about {epochs:,} epochs match, and one answer reads {limit:,} at most (GROUNDSTATE_MAX_ANSWER_EPOCHS); "
            "ask for fewer stations or a shorter `datetime`"
        )


def _series(selected: SelectedStations, query: dict[str, Any], encoding: str) -> Iterable[bytes] | None:
    _check_size(selected)
    root = url("collections", selected.network.id, "locations")
    listing = selected.listing(most_epochs=query.get("max_points"), url=lambda code: f"{root}/{quote(code, safe=':')}")
    return None if listing is None else SERIES_WRITERS[encoding](listing)


def _models(selected: SelectedStations, wanted: str | None) -> dict[str, Model | None]:
    """Return the model that colours each station that is to be drawn."""
    codes = [code for code, stored in selected.stations.items() if selected.extent(stored)]
    check_drawable(len(codes))
    if wanted == "none":
        return dict.fromkeys(codes)
    with service().database.read() as transaction:
        if wanted:
            return dict.fromkeys(codes, models.get(transaction, wanted))
        return {code: models.active_of(transaction, selected.network.id, code) for code in codes}


def _picture(
    selected: SelectedStations, colouring: dict[str, Model | None], query: dict[str, Any], encoding: str
) -> bytes | None:
    epochs = selected.epochs()
    if epochs > _MOST_PLOTTED_EPOCHS:
        raise TooLarge(
            f"about {epochs:,} epochs match, and this plots {_MOST_PLOTTED_EPOCHS:,} at most; ask for a shorter "
            "`datetime`, or run the process `plot`"
        )
    canvas = Canvas(encoding, query["width"], query["height"], SCREEN_DPI)
    draw = partial(pictures.draw_stations, colour=query.get("model") != "none", insist="model" in query)
    return labellers.run(draw, selected, colouring, canvas)
