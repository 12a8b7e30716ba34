"""OGC API - Features: stations and events."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from flask import Response

from app.web import GEOJSON, Blueprint, json_response, link, paged, service, url
from schemas.base import Choice
from schemas.encoding import optional_time
from schemas.ogc import CollectionSchema, CollectionsSchema, FeatureCollectionSchema, FeatureSchema, ItemsQuery, Query
from services.errors import InvalidInput, NotFound
from services.store import events, stations
from services.store.database import Transaction
from services.store.features import FeatureFilter
from services.times import Span, format_instant, now

blueprint = Blueprint("features", __name__, description="OGC API - Features")

Feature = dict[str, Any]


@dataclass(frozen=True)
class Collection:
    title: str
    description: str
    page: Callable[[Transaction, FeatureFilter, str | None, int], list[Feature]]
    item: Callable[[Transaction, str], Feature]


def _feature(
    collection: str, feature_id: str, longitude: float | None, latitude: float | None, properties: dict[str, Any]
) -> Feature:
    return {
        "type": "Feature",
        "id": feature_id,
        "geometry": None if longitude is None else {"type": "Point", "coordinates": [longitude, latitude]},
        "properties": properties,
        "links": [
            link("self", url("collections", collection, "items", feature_id), GEOJSON),
            link("collection", url("collections", collection)),
        ],
    }


def _station_feature(stored: stations.StoredStation) -> Feature:
    station = stored.station
    properties = {
        "network": stored.network,
        "station": station.code,
        "name": station.name,
        "height": station.height,
        "channels": stored.channels,
        "epochs": stored.epochs,
        "start": optional_time(stored.first_time),
        "end": optional_time(stored.last_time),
        "reference_frame": station.reference_frame,
        "origin": station.origin,
        "breaks": [format_instant(instant) for instant in station.breaks],
        "updated": format_instant(stored.updated),
    }
    return _feature("stations", f"{stored.network}:{station.code}", station.longitude, station.latitude, properties)


def _station_page(transaction: Transaction, wanted: FeatureFilter, after: str | None, limit: int) -> list[Feature]:
    key = None if after is None else after.partition(":")[::2]
    return [_station_feature(stored) for stored in stations.page(transaction, wanted, after=key, limit=limit)]


def _station_item(transaction: Transaction, feature_id: str) -> Feature:
    if ":" not in feature_id:
        raise NotFound(f"there is no station {feature_id!r}; a station's id is network:code")
    return _station_feature(stations.get(transaction, *feature_id.split(":", 1)))


def _event_feature(stored: events.StoredEvent) -> Feature:
    event = stored.event
    properties = {
        "network": event.network,
        "kind": event.kind,
        "time": format_instant(event.time),
        "end": optional_time(event.end),
        **event.properties,
        "updated": format_instant(stored.updated),
    }
    return _feature("events", str(stored.id), event.longitude, event.latitude, properties)


def _is_event_id(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 19


def _event_page(transaction: Transaction, wanted: FeatureFilter, after: str | None, limit: int) -> list[Feature]:
    if after is not None and not _is_event_id(after):
        raise InvalidInput("query.after: must be an event's id")
    return [_event_feature(stored) for stored in events.page(transaction, wanted, after=int(after or 0), limit=limit)]


def _event_item(transaction: Transaction, feature_id: str) -> Feature:
    if not _is_event_id(feature_id):
        raise NotFound(f"there is no event {feature_id!r}")
    return _event_feature(events.get(transaction, int(feature_id)))


COLLECTIONS = {
    "stations": Collection("Stations", "The stations of every network.", _station_page, _station_item),
    "events": Collection("Events", "What has happened to the networks.", _event_page, _event_item),
}


class ItemQuery(Query):
    f = Choice("json", "geojson")


def _collection(collection_id: str) -> Collection:
    if collection_id not in COLLECTIONS:
        raise NotFound(f"there is no collection {collection_id!r}; the collections are {', '.join(COLLECTIONS)}")
    return COLLECTIONS[collection_id]


def _collection_document(collection_id: str) -> dict[str, Any]:
    collection = _collection(collection_id)
    return {
        "id": collection_id,
        "title": collection.title,
        "description": collection.description,
        "itemType": "feature",
        "crs": ["http://www.opengis.net/def/crs/OGC/1.3/CRS84"],
        "links": [
            link("self", url("collections", collection_id)),
            link("items", url("collections", collection_id, "items"), GEOJSON, collection.title),
        ],
    }


@blueprint.operation("GET", "/collections", role="read", answer=CollectionsSchema)
def list_collections(query: dict[str, Any]) -> Response:
    """The collections"""
    documents = [_collection_document(collection_id) for collection_id in COLLECTIONS]
    return json_response({"collections": documents, "links": [link("self", url("collections"))]})


@blueprint.operation("GET", "/collections/<collectionId>", role="read", answer=CollectionSchema)
def get_collection(query: dict[str, Any], collectionId: str) -> Response:
    """One collection"""
    return json_response(_collection_document(collectionId))


@blueprint.operation(
    "GET",
    "/collections/<collectionId>/items",
    role="read",
    query=ItemsQuery,
    answer=FeatureCollectionSchema,
    media_type=GEOJSON,
)
def list_features(query: dict[str, Any], collectionId: str) -> Response:
    """A page of stations or events"""
    wanted = FeatureFilter(
        query.get("network"), query.get("bbox"), query.get("datetime", Span()), query.get("updated_after")
    )
    with service().database.read() as transaction:
        rows = _collection(collectionId).page(transaction, wanted, query.get("after"), query["limit"] + 1)
    features, links = paged(rows, query["limit"], lambda feature: feature["id"], GEOJSON)
    document = {"type": "FeatureCollection", "timeStamp": format_instant(now()), "numberReturned": len(features)}
    if "after" not in query and len(features) == len(rows):
        document["numberMatched"] = len(features)
    return json_response(document | {"features": features, "links": links}, media_type=GEOJSON)


@blueprint.operation(
    "GET",
    "/collections/<collectionId>/items/<path:featureId>",
    role="read",
    query=ItemQuery,
    answer=FeatureSchema,
    media_type=GEOJSON,
)
def get_feature(query: dict[str, Any], collectionId: str, featureId: str) -> Response:
    """One station, as network:code, or one event"""
    with service().database.read() as transaction:
        return json_response(_collection(collectionId).item(transaction, featureId), media_type=GEOJSON)
