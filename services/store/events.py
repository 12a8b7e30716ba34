"""Events."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import sqlalchemy as sa

from services.domain import Event, Excerpt
from services.errors import NotFound
from services.messages import decode_excerpt, encode_excerpt
from services.store.database import Transaction, clock, take_turn, upsert
from services.store.features import FeatureFilter, matching
from services.store.tables import event_series, events
from services.times import Span

_NEARLY = 0.95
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
        insert = insert.on_conflict_do_update(index_elements=_IDENTITY, set_=details)
        event_id = transaction.execute(insert.returning(events.c.id)).scalar_one()
        if event.excerpt:
            transaction.execute(sa.delete(event_series).where(event_series.c.event == event_id))
            transaction.execute(sa.insert(event_series), {"event": event_id, "payload": encode_excerpt(event.excerpt)})


def merge(transaction: Transaction, found: Sequence[Event], slack: int) -> list[tuple[int, str]]:
    """Save what an analysis has found, and give each one's id and whether it was added, updated, unchanged or kept.

    With other data or settings an event comes out a little different. So one that overlaps a stored one, give or take
    `slack`, and shares a station with it is that event; and any further stored ones that it covers are parts of it.
    The stored one is kept if it rests on more data: a moving window must not wear an event down as it leaves it.
    """
    take_turn(transaction, "events")
    ids: list[tuple[int, str]] = []
    parts: set[int] = set()
    for event in found:
        span = Span(event.time - slack, (event.end or event.time) + slack)
        nearby = page(transaction, FeatureFilter(event.network, span=span, kind=event.kind), after=0, limit=10_000)
        taken = {event_id for event_id, fate in ids if fate != "kept"}
        same = [old for old in nearby if old.id not in taken and _codes(old.event) & _codes(event)]
        if same:
            old = min(same, key=lambda old: abs(old.event.time - event.time))
            event = replace(event, key=old.event.key)
            if _support(event) < _NEARLY * _support(old.event):
                ids.append((old.id, "kept"))
                continue
            fate = "unchanged" if event == old.event else "updated"
            parts |= {other.id for other in same}
        else:
            event, fate = replace(event, key=event.key or uuid.uuid4().hex), "added"
        if fate != "unchanged":
            save(transaction, [event])
        identity = (events.c[name] == getattr(event, name) for name in _IDENTITY)
        ids.append((transaction.execute(sa.select(events.c.id).where(*identity)).scalar_one(), fate))
    transaction.execute(sa.delete(events).where(events.c.id.in_(parts - dict(ids).keys())))
    return ids


def _support(event: Event) -> int:
    return int(event.properties.get("support", 0))


def _codes(event: Event) -> set[str]:
    return {entry["station"] for entry in event.properties.get("stations", ())}


def delete(transaction: Transaction, event_id: int) -> None:
    transaction.execute(sa.delete(events).where(events.c.id == get(transaction, event_id).id))


def get(transaction: Transaction, event_id: int) -> StoredEvent:
    row = transaction.execute(sa.select(events).where(events.c.id == event_id)).first()
    if row is None:
        raise NotFound(f"there is no event {event_id}")
    return _stored(row)


def excerpt(transaction: Transaction, event_id: int) -> Excerpt:
    query = sa.select(event_series.c.payload).where(event_series.c.event == get(transaction, event_id).id)
    if (payload := transaction.scalar(query)) is None:
        raise NotFound(f"event {event_id} keeps no series; only detected earthquakes do")
    return decode_excerpt(payload)


def page(transaction: Transaction, wanted: FeatureFilter, *, after: int, limit: int | None) -> list[StoredEvent]:
    query = matching(events, wanted).limit(limit)
    if wanted.newest_first:
        query = query.order_by(events.c.first_time.desc(), events.c.id.desc())
        if after:
            last = sa.literal(get(transaction, after).event.time, events.c.first_time.type)
            query = query.where(sa.tuple_(events.c.first_time, events.c.id) < sa.tuple_(last, sa.literal(after)))
    else:
        query = query.where(events.c.id > after).order_by(events.c.id)
    return [_stored(row) for row in transaction.execute(query)]


def _stored(row: sa.Row[*tuple[Any, ...]]) -> StoredEvent:
    end = None if row.last_time == row.first_time else row.last_time
    event = Event(row.network, row.kind, row.key, row.first_time, end, row.longitude, row.latitude, row.properties)
    return StoredEvent(row.id, event, row.updated)
