"""Makes stored events, scans and correlations follow a station that is renamed, moved or deleted.

What they have measured stays, such as an epicentre or a distance. So does an event's key, which is its identity.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sqlalchemy as sa

from services.core import rearrange
from services.core.events import Excerpt
from services.core.messages import decode_excerpt, encode_excerpt
from services.core.network import Station
from services.store.database import Transaction, acquire_lock, clock_value
from services.store.schema.columns import dump_json
from services.store.schema.tables import correlations, event_series, events, scans


@dataclass(frozen=True)
class _Edit:
    """What becomes of one station, in the results of one network."""

    new_names: Mapping[str, str | None]  # by each name that it has there; None if it is deleted
    longitude: float | None
    latitude: float | None

    def of_document(self, document: Any) -> Any:
        """Edit every JSON object whose `station` is this one, at any depth."""
        if isinstance(document, list):
            return [self.of_document(item) for item in document if not self._is_deleted(item)]
        if not isinstance(document, dict):
            return document
        edited = {key: self.of_document(value) for key, value in document.items()}
        new_name = self.new_names.get(_station_of(document))
        if new_name is not None:
            edited["station"] = new_name
            if "longitude" in edited:
                edited |= {"longitude": self.longitude, "latitude": self.latitude}
        return edited

    def of_payload(self, payload: bytes) -> bytes:
        """Edit a stored copy of some series. It is empty if no station is left."""
        excerpt = decode_excerpt(payload)
        names = [self.new_names.get(name, name) for name in excerpt.frame.stations]
        frame = rearrange.of_stations(excerpt.frame, np.array([name is not None for name in names]))
        if not len(frame):
            return b""
        frame = replace(frame, stations=tuple(self.new_names.get(name) or name for name in frame.stations))
        described = []
        for station in excerpt.stations:
            new_name = self.new_names.get(station.code)
            if new_name is not None:
                described.append(replace(station, code=new_name, longitude=self.longitude, latitude=self.latitude))
            elif station.code not in self.new_names:
                described.append(station)
        return encode_excerpt(Excerpt(frame, tuple(described)))

    def _is_deleted(self, item: Any) -> bool:
        name = _station_of(item)
        return name in self.new_names and self.new_names[name] is None


def _station_of(item: Any) -> str:
    name = item.get("station") if isinstance(item, dict) else None
    return name if isinstance(name, str) else ""


def follow(transaction: Transaction, network: str, code: str, new: Station | None) -> None:
    """Put a new description of a station into the results that name it, or with None take it out of them."""
    # A chain of several networks names a station with its network, and may store the event in any of them.
    long_name = {f"{network}:{code}": None if new is None else f"{network}:{new.code}"}
    elsewhere = _Edit(long_name, None, None) if new is None else _Edit(long_name, new.longitude, new.latitude)
    at_home = replace(elsewhere, new_names=long_name | {code: None if new is None else new.code})

    acquire_lock(transaction, "events")
    is_named = _names(events.c.properties, f"{network}:{code}")
    is_named |= (events.c.network == network) & _names(events.c.properties, code)
    for event_id in transaction.scalars(sa.select(events.c.id).where(is_named)).all():
        row = transaction.execute(sa.select(events).where(events.c.id == event_id)).one()
        _edit_event(transaction, row, at_home if row.network == network else elsewhere)
    for row in transaction.execute(sa.select(scans).filter_by(network=network)).all():
        update = sa.update(scans).filter_by(network=network, process=row.process)
        transaction.execute(update.values(document=at_home.of_document(row.document)))

    acquire_lock(transaction, "earthquakes")
    is_named = (correlations.c.network == network) & _names(correlations.c.stations, code)
    for number in transaction.scalars(sa.select(correlations.c.earthquake).where(is_named)).all():
        _edit_correlation(transaction, {"earthquake": number, "network": network}, at_home)


def _names(document: sa.Column[Any], name: str) -> sa.ColumnElement[bool]:
    """Choose the rows whose JSON may have a name, which spares reading all the others."""
    return sa.cast(document, sa.Text).contains(dump_json(name), autoescape=True)


def _edit_event(transaction: Transaction, row: sa.Row[*tuple[Any, ...]], edit: _Edit) -> None:
    properties = edit.of_document(row.properties)
    if properties == row.properties:
        return
    if row.properties.get("stations") and not properties["stations"]:
        transaction.execute(sa.delete(events).filter_by(id=row.id))
        return
    update = sa.update(events).filter_by(id=row.id)
    transaction.execute(update.values(properties=properties, updated=clock_value(transaction)))
    payload = transaction.scalar(sa.select(event_series.c.payload).filter_by(event=row.id))
    if payload:
        transaction.execute(sa.update(event_series).filter_by(event=row.id).values(payload=edit.of_payload(payload)))


def _edit_correlation(transaction: Transaction, key: Mapping[str, Any], edit: _Edit) -> None:
    row = transaction.execute(sa.select(correlations).filter_by(**key)).one()
    payload = edit.of_payload(row.payload)
    if not payload:
        transaction.execute(sa.delete(correlations).filter_by(**key))
        return
    content = {"stations": edit.of_document(row.stations), "payload": payload, "updated": clock_value(transaction)}
    transaction.execute(sa.update(correlations).filter_by(**key).values(content))
