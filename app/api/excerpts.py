"""The routes for the raw series that are kept with an earthquake, whether it was detected or is in the catalogue."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from flask import Response

from app.api.common.blueprint import Blueprint
from app.api.common.context import service
from app.api.common.file_names import file_name
from app.api.common.openapi import answers_in
from app.api.common.parameters import negotiate
from app.api.common.responses import encoded_response
from app.api.features.collection import number_of
from schemas.base import Text, about
from schemas.ogc import Encoding, Query
from services.core.errors import InvalidInput, NotFound
from services.core.events import Excerpt
from services.formats.exchange.encodings import MEDIA_TYPES, SERIES_WRITERS
from services.formats.exchange.listing import Listing
from services.store.quakes import correlations, earthquakes
from services.store.results import events

blueprint = Blueprint("excerpts", __name__, description="The raw series that are kept with earthquakes")


class ExcerptQuery(Query):
    """The query for the series of a detected earthquake."""

    f = Encoding(*SERIES_WRITERS, "json")


class CorrelatedQuery(ExcerptQuery):
    """The query for the series of an earthquake in the catalogue."""

    network = Text(metadata=about("It is required if the earthquake has been correlated with several networks."))


def _series_operation(collection: str, query: type[Query]) -> Callable[[Any], Any]:
    return blueprint.operation(
        "GET",
        f"/collections/{collection}/items/<featureId>/series",
        role="read",
        query=query,
        answer={"type": "object"},
        media_type=MEDIA_TYPES["covjson"],
        responses=answers_in(*SERIES_WRITERS),
    )


@_series_operation("events", ExcerptQuery)
def get_event_series(query: dict[str, Any], featureId: str) -> Response:
    """The raw series around a detected earthquake, the nearest station first"""
    with service().database.read() as transaction:
        stored = events.get(transaction, number_of("event", featureId))
        excerpt = events.excerpt(transaction, stored.id)
    return _answer(query, excerpt, stored.event.network, f"event-{stored.id}")


@_series_operation("earthquakes", CorrelatedQuery)
def get_earthquake_series(query: dict[str, Any], featureId: str) -> Response:
    """The raw series that `correlate` has kept with an earthquake of the catalogue"""
    with service().database.read() as transaction:
        number = earthquakes.get(transaction, featureId).number
        networks = list(correlations.of_earthquakes(transaction, [number])[number])
        if "network" in query:
            networks = [network for network in networks if network == query["network"]]
        if not networks:
            raise NotFound(f"earthquake {featureId!r} keeps no such series; run `correlate` with `save`")
        if len(networks) > 1:
            raise InvalidInput(f"query.network: it keeps series of {', '.join(networks)}; name one")
        excerpt = correlations.excerpt(transaction, number, networks[0])
    return _answer(query, excerpt, networks[0], f"earthquake-{featureId}")


def _answer(query: dict[str, Any], excerpt: Excerpt, network: str, subject: str) -> Response:
    stations = {station.code: station for station in excerpt.stations}
    listing = Listing.of(list(excerpt.frame.by_station()), lambda code: stations[code], network)
    listing = replace(listing, is_of_one_station=False)  # the layout must not depend on how many were near
    encoding = negotiate(query, *SERIES_WRITERS)
    name = file_name(network, subject, encoding=encoding)
    response = encoded_response(SERIES_WRITERS[encoding](listing), MEDIA_TYPES[encoding], name)
    response.vary.add("Accept")
    return response
