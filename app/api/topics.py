"""Reading the topic log."""

from typing import Any

import marshmallow as ma
from flask import Response

from app.web import Blueprint, json_response, link, service, url
from schemas.base import Count, about
from schemas.ogc import Linked, PageQuery
from schemas.series import series_document
from services.store import topics
from services.times import format_instant

blueprint = Blueprint("topics", __name__, description="Ordered logs of what is new, such as {network}.positions")


class MessagesQuery(PageQuery):
    after = Count(0, load_default=0, metadata=about("The last offset already seen. Offsets count from 1."))


class TopicListSchema(Linked):
    topics = ma.fields.List(ma.fields.Dict(), required=True)


class MessageListSchema(Linked):
    messages = ma.fields.List(ma.fields.Dict(), required=True)


@blueprint.operation("GET", "/topics", role="read", answer=TopicListSchema)
def list_topics(query: dict[str, Any]) -> Response:
    """Every topic"""
    with service().database.read() as transaction:
        found = topics.list_all(transaction)
    documents = [vars(topic) | {"links": [link("items", url("topics", topic.name, "messages"))]} for topic in found]
    return json_response({"topics": documents, "links": [link("self", url("topics"))]})


@blueprint.operation("GET", "/topics/<topic>/messages", role="read", query=MessagesQuery, answer=MessageListSchema)
def list_messages(query: dict[str, Any], topic: str) -> Response:
    """A topic's messages, in order"""
    with service().database.read() as transaction:
        found = topics.read(transaction, topic, after=query["after"], limit=query["limit"])
    messages = [
        {
            "offset": message.offset,
            "created": format_instant(message.created),
            "data": {"series": [series_document(series) for series in message.frame.by_station()]},
        }
        for message in found
    ]
    places = {"self": query["after"]} | ({"next": found[-1].offset} if found else {})
    links = [
        link(rel, url("topics", topic, "messages", after=after, limit=query["limit"])) for rel, after in places.items()
    ]
    return json_response({"messages": messages, "links": links})
