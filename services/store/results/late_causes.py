"""Gives stored network events the earthquakes that became known after they were found.

A chain stores an event within seconds. Our own detection of its earthquake may come a moment later, and the catalogue's
entry takes minutes.
"""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import sqlalchemy as sa

from services.analysis.network.causes import (
    LEAST_MAGNITUDE,
    from_catalogue,
    from_detections,
    nearby_earthquake,
    onset_of,
)
from services.core.changes import NearbyEarthquake
from services.core.events import Event
from services.core.network import REAL, Station
from services.core.times import DAY, SECOND, Span, format_instant
from services.store import networks
from services.store.database import Transaction, clock_value
from services.store.features import FeatureFilter
from services.store.quakes import earthquakes
from services.store.results import events as stored_events
from services.store.schema.tables import events

_LONGEST_SHAKING = 600 * SECOND  # from an earthquake's origin to the last event that it may have caused
_CAUSE = events.c.properties["cause"].as_string()
# A detection's magnitude grows, and the catalogue's entry is better still.
_IS_OF_DETECTION = (_CAUSE == "earthquake") & (events.c.properties["earthquake", "source"].as_string() == "detection")
_IS_OPEN = (events.c.kind == "network-change") & ((_CAUSE == "unexplained") | _IS_OF_DETECTION)


def explain_again(transaction: Transaction, earthquake_times: Sequence[int]) -> None:
    """Look again for the causes of the events around the times of some earthquakes that have just been stored."""
    if not earthquake_times:
        return

    def is_near(interval: int) -> sa.ColumnElement[bool]:
        slack = 2 * interval + _LONGEST_SHAKING
        return events.c.first_time.between(min(earthquake_times) - slack, max(earthquake_times) + slack)

    for network in transaction.scalars(sa.select(events.c.network).where(is_near(DAY), _IS_OPEN).distinct()).all():
        interval = networks.longest_interval(transaction, [network]) or DAY
        query = sa.select(events).where(events.c.network == network, is_near(interval), _IS_OPEN)
        # An event that is locked is being written afresh. To wait for it could be a deadlock.
        for row in transaction.execute(query.with_for_update(skip_locked=True)).all():
            _explain(transaction, row, interval)


def _explain(transaction: Transaction, row: sa.Row[*tuple[Any, ...]], interval: int) -> None:
    moved = row.properties["stations"]
    stations = [Station(entry["station"], None, entry.get("longitude"), entry.get("latitude")) for entry in moved]
    onset = onset_of(previous=row.first_time - interval, settled=row.first_time, interval=interval)
    earthquake = _earthquake_of(transaction, row.network, stations, onset)
    if earthquake is None:
        return
    described = asdict(earthquake) | {"time": format_instant(earthquake.time)}
    properties = row.properties | {"cause": "earthquake", "earthquake": described}
    if properties != row.properties:
        update = sa.update(events).filter_by(id=row.id)
        transaction.execute(update.values(properties=properties, updated=clock_value(transaction)))


def _earthquake_of(
    transaction: Transaction, network: str, stations: Sequence[Station], onset: Span
) -> NearbyEarthquake | None:
    wanted = FeatureFilter(span=onset, least_magnitude=LEAST_MAGNITUDE)
    catalogue = [stored.earthquake for stored in earthquakes.page(transaction, wanted, after=None, limit=None)]
    found = from_catalogue(stations, catalogue) or from_detections(stations, detections(transaction, onset, [network]))
    return None if found is None else nearby_earthquake(found)


def detections(transaction: Transaction, span: Span, network_ids: Sequence[str]) -> dict[int, Event]:
    """Return, by id, our own earthquakes in a span that may bear on some networks: their own, or real ones."""
    found = {}
    for stored in stored_events.page(transaction, FeatureFilter(span=span, kind="earthquake"), after=0, limit=None):
        network = stored.event.network
        if network in network_ids or networks.nature_of(transaction, [network, *network_ids]) == REAL:
            found[stored.id] = stored.event
    return found
