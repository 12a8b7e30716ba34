"""The routes that label stored stations with their active models. They need no job, and so only the role `read`."""

from functools import partial
from typing import Any

import marshmallow as ma
from flask import Response, request
from webargs.fields import DelimitedList

from app.api.common.answer_cache import AnswerCache
from app.api.common.blueprint import Blueprint
from app.api.common.context import service
from app.api.common.labellers import labellers
from schemas.base import BoundingBox, Schema, Text, TimeSpan, about
from schemas.ogc import JSON, Query
from schemas.records import record_schema
from services.core.errors import TooLarge
from services.core.selection import Selection
from services.core.times import Span
from services.queries import states
from services.queries.export import SelectedStations
from services.store.results import models

blueprint = Blueprint("states", __name__, description="Runs of states under the active models, with no job")

# Anyone who may read can ask for this, so there is a limit to it.
_MOST_EPOCHS = 5_000_000
_MOST_EPOCHS_OF_A_STATION = 1_000_000

_network_answers = AnswerCache()


class StationStatesQuery(Query):
    """The query for one station's states."""

    datetime = TimeSpan()


class StatesQuery(StationStatesQuery):
    """The query for the states of a network's stations."""

    stations = DelimitedList(Text(), metadata=about("By default all are used."))
    bbox = BoundingBox()


class StatesSchema(Schema):
    """The answer that holds the runs of a network's stations."""

    stations = ma.fields.List(ma.fields.Nested(record_schema(states.StationRuns)), required=True)


@blueprint.operation("GET", "/networks/<network>/states", role="read", query=StatesQuery, answer=StatesSchema)
def list_states(query: dict[str, Any], network: str) -> Response:
    """Each station's runs of one state"""
    selection = Selection(network, query.get("stations"), query.get("bbox"), query.get("datetime", Span()))
    selected = _select(selection, _MOST_EPOCHS)
    for code, stored in selected.stations.items():
        if stored.epochs > _MOST_EPOCHS_OF_A_STATION:  # in all; it is refused if too many of them are in the period
            _select(Selection(network, [code], datetime=selection.datetime), _MOST_EPOCHS_OF_A_STATION)
    with service().database.read() as transaction:
        versions = (selected.version(), models.active_version(transaction, [network]))
    tag = repr((request.full_path, selection.datetime, versions))  # in the path, a period may end `now`
    answer = _network_answers.get(tag, partial(labellers.run, states.network_as_json, selected))
    return Response(answer, mimetype=JSON)


@blueprint.operation(
    "GET",
    "/networks/<network>/states/<path:station>",
    role="read",
    query=StationStatesQuery,
    answer=record_schema(states.StationHistory),
)
def get_states(query: dict[str, Any], network: str, station: str) -> Response:
    """One station's runs, and its changes with their causes"""
    selection = Selection(network, [station], datetime=query.get("datetime", Span()))
    selected = _select(selection, _MOST_EPOCHS_OF_A_STATION)
    return Response(labellers.run(states.station_as_json, selected, station), mimetype=JSON)


def _select(selection: Selection, most_epochs: int) -> SelectedStations:
    """Find the stations of a selection, and refuse it if they have too many epochs."""
    selected = SelectedStations.of(service().database, selection)
    selected.check_known()
    epochs = selected.epochs()
    if epochs > most_epochs:
        raise TooLarge(
            f"about {epochs:,} epochs match, and this labels {most_epochs:,} at most; ask for a shorter `datetime`, "
            "or run the process `evaluate`"
        )
    return selected
