"""Events."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from services.domain import Event
from services.errors import NotFound
from services.store.database import Transaction, clock, upsert
from services.store.features import FeatureFilter, matching
from services.store.tables import events

_IDENTITY = ("network", "kind", "key")


@dataclass(frozen=True)
class StoredEvent:
    id: int
    event: Event
    updated: int


def save(transaction: Transaction, new: Sequence[Event]) -> None:
    now = clock(transaction)
    for event in new:
        details = {
            "first_time": event.time,
            "last_time": event.time if event.end is None else event.end,
            "longitude": event.longitude,
            "latitude": event.latitude,
            "properties": dict(event.properties),
            "updated": now,
        }
        insert = upsert(transaction, events).values({name: getattr(event, name) for name in _IDENTITY} | details)
        transaction.execute(insert.on_conflict_do_update(index_elements=_IDENTITY, set_=details))


def get(transaction: Transaction, event_id: int) -> StoredEvent:
    row = transaction.execute(sa.select(events).where(events.c.id == event_id)).first()
    if row is None:
        raise NotFound(f"there is no event {event_id}")
    return _stored(row)


def page(transaction: Transaction, wanted: FeatureFilter, *, after: int, limit: int) -> list[StoredEvent]:
    query = matching(events, wanted).where(events.c.id > after).order_by(events.c.id).limit(limit)
    return [_stored(row) for row in transaction.execute(query)]


def _stored(row: sa.Row[*tuple[Any, ...]]) -> StoredEvent:
    end = None if row.last_time == row.first_time else row.last_time
    event = Event(row.network, row.kind, row.key, row.first_time, end, row.longitude, row.latitude, row.properties)
    return StoredEvent(row.id, event, row.updated)
