"""Stores the events that filters find. Each has an owner, and others who find it again leave it as it is."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import sqlalchemy as sa

from services.core.errors import NotFound
from services.core.events import Event, Excerpt, FoundEvents
from services.core.messages import decode_excerpt, encode_excerpt
from services.core.times import Span, parse_instant
from services.store.database import Transaction, acquire_lock, clock_value
from services.store.features import FeatureFilter, matching
from services.store.results import owners
from services.store.results.derivations import differing
from services.store.schema.tables import event_series, events
from services.store.search import paging, queryables

_LEAST_SUPPORT_TO_REPLACE = 0.95  # as a share of the data that the stored event rests on
_MOST_NEARBY_EVENTS = 10_000
_IS_RETRACTED = events.c.properties["retracted"].as_boolean()


@dataclass(frozen=True)
class StoredEvent:
    """This is an event with its id, its owner and its history."""

    id: int
    event: Event
    updated: int
    owner: str
    created: int
    settings: Mapping[str, Any]  # of the process that found it


@dataclass(frozen=True)
class Merged:
    """This tells what became of an event that a process found."""

    id: int
    fate: Literal["added", "updated", "unchanged", "kept"]
    refusal: str | None = None  # why the process may not revise the stored one


def save(transaction: Transaction, new: Sequence[Event], slack: int = 0, owner: str = owners.PROCESS) -> None:
    """Store events whose updates have the same key. One that another owner has stored already is left out.

    A retraction replaces only the event with its own key, since it may lie beside an earthquake that stands.
    """
    if new:
        acquire_lock(transaction, "events")
    for event in new:
        old = _by_key(transaction, event)
        if old is None:
            others = [stored for stored in _same_events(transaction, event, slack) if stored.owner != owner]
            others = [stored for stored in others if not stored.event.is_retracted]
            old = _nearest(others, event)
            if old and event.is_retracted:
                continue
        if old is None or owners.may_revise(transaction, owner, old.owner, old.created):
            _write(transaction, event, owner, {}, old)


def merge(transaction: Transaction, found: FoundEvents, owner: str) -> list[Merged]:
    """Store what a process has found, and tell what became of each event.

    With other data or settings an event comes out a little different. So one that overlaps a stored one, give or take
    the slack, and shares a station with it is that event; and any further stored ones that it covers are parts of it.
    The stored one is kept if it rests on more data: a moving window must not wear an event down as it leaves it.

    A retracted event may lie beside one that stands. So those two are the same only if they have the same first alert.
    """
    acquire_lock(transaction, "events")
    outcomes: list[Merged] = []
    covered_ids: set[int] = set()
    for event in found.events:
        used_ids = {outcome.id for outcome in outcomes if outcome.fate != "kept"}
        same = [old for old in _same_events(transaction, event, found.slack) if old.id not in used_ids]
        same = [old for old in same if _may_be_one(event, old.event)]
        revisable = [old for old in same if not _refusal(transaction, owner, found.settings, old)]
        old = _nearest(revisable or same, event) or _by_key(transaction, event)
        if old is None:
            event = replace(event, key=event.key or uuid.uuid4().hex)
            outcomes.append(Merged(_write(transaction, event, owner, found.settings, None), "added"))
            continue
        outcome = _revise(transaction, old, replace(event, key=old.event.key), owner, found.settings)
        outcomes.append(outcome)
        if outcome.fate != "kept":
            covered_ids.update(part.id for part in revisable)
    superseded_ids = covered_ids - {outcome.id for outcome in outcomes}
    transaction.execute(sa.delete(events).where(events.c.id.in_(superseded_ids)))
    return outcomes


def _revise(
    transaction: Transaction, old: StoredEvent, event: Event, owner: str, settings: Mapping[str, Any]
) -> Merged:
    """Put an event in place of the stored one, unless that is another's or rests on more data."""
    refusal = _refusal(transaction, owner, settings, old)
    if refusal or not _may_replace(event, old.event):
        return Merged(old.id, "kept", refusal)
    if event != old.event:
        return Merged(_write(transaction, event, owner, settings, old), "updated")
    if not old.settings:
        transaction.execute(sa.update(events).where(events.c.id == old.id).values(settings=settings))
    return Merged(old.id, "unchanged")


def _may_be_one(event: Event, old: Event) -> bool:
    """Tell whether two events that overlap can be the same. A revised event has its latest key in its properties."""
    return event.is_retracted == old.is_retracted or event.key == old.properties.get("key")


def _may_replace(event: Event, old: Event) -> bool:
    """Tell whether an event rests on enough data to take the place of a stored one."""
    if event.is_retracted:  # it ends early, and has lost the stations that were at fault
        return True
    if old.is_retracted:  # a run whose epochs end sooner has not seen what spoke against it
        return parse_instant(event.properties["as_of"]) >= parse_instant(old.properties["as_of"])
    return _support(event) >= _LEAST_SUPPORT_TO_REPLACE * _support(old)


def _refusal(transaction: Transaction, owner: str, settings: Mapping[str, Any], old: StoredEvent) -> str | None:
    """Say why a process with these settings may not revise an event, if it may not."""
    if not owners.may_revise(transaction, owner, old.owner):
        return f"belongs to {old.owner}"
    names = differing(old.settings, settings)
    if names:
        return f"was found with another {', '.join(names)}"
    return None


def _by_key(transaction: Transaction, event: Event) -> StoredEvent | None:
    query = sa.select(events).filter_by(network=event.network, kind=event.kind, key=event.key)
    row = transaction.execute(query).first()
    return None if row is None else _from_row(row)


def _same_events(transaction: Transaction, event: Event, slack: int) -> list[StoredEvent]:
    """Return the stored events of the same kind that overlap this one, give or take the slack, and share a station."""
    span = Span(event.time - slack, (event.end or event.time) + slack)
    wanted = FeatureFilter(event.network, span=span, kind=event.kind, with_retracted=True)
    nearby = page(transaction, wanted, after=0, limit=_MOST_NEARBY_EVENTS)
    return [old for old in nearby if old.event.stations & event.stations]


def _nearest(stored: Sequence[StoredEvent], event: Event) -> StoredEvent | None:
    return min(stored, key=lambda old: abs(old.event.time - event.time), default=None)


def _write(
    transaction: Transaction, event: Event, owner: str, settings: Mapping[str, Any], old: StoredEvent | None
) -> int:
    """Add an event, or put it in place of an old one, and return its id."""
    columns = {
        "network": event.network,
        "kind": event.kind,
        "key": event.key,
        "first_time": event.time,
        "last_time": event.time if event.end is None else event.end,
        "longitude": event.longitude,
        "latitude": event.latitude,
        "properties": dict(event.properties),
        "updated": clock_value(transaction),
        "owner": owner,
        "settings": dict(settings),
    }
    if old is None:
        columns["created"] = clock_value(transaction)
        event_id: int = transaction.execute(sa.insert(events).values(columns).returning(events.c.id)).scalar_one()
    else:
        event_id = old.id
        transaction.execute(sa.update(events).where(events.c.id == event_id).values(columns))
    if event.excerpt:
        transaction.execute(sa.delete(event_series).where(event_series.c.event == event_id))
        transaction.execute(sa.insert(event_series), {"event": event_id, "payload": encode_excerpt(event.excerpt)})
    return event_id


def _support(event: Event) -> int:
    """Return how much data an event rests on, as the filter that found it has counted."""
    return int(event.properties.get("support", 0))


def delete(transaction: Transaction, event_id: int) -> None:
    acquire_lock(transaction, "events")
    transaction.execute(sa.delete(events).where(events.c.id == get(transaction, event_id).id))


def get(transaction: Transaction, event_id: int) -> StoredEvent:
    row = transaction.execute(sa.select(events).where(events.c.id == event_id)).first()
    if row is None:
        raise NotFound(f"there is no event {event_id}")
    return _from_row(row)


def is_retracted(transaction: Transaction, event_id: int) -> bool:
    """Tell whether there is an event with this id that has been retracted."""
    return bool(transaction.scalar(sa.select(_IS_RETRACTED).where(events.c.id == event_id)))


def excerpt(transaction: Transaction, event_id: int) -> Excerpt:
    """Return the series that are kept with an event."""
    query = sa.select(event_series.c.payload).where(event_series.c.event == get(transaction, event_id).id)
    payload = transaction.scalar(query)
    if not payload:
        raise NotFound(f"event {event_id} keeps no series; read those of its network")
    return decode_excerpt(payload)


def page(transaction: Transaction, wanted: FeatureFilter, *, after: int, limit: int | None) -> list[StoredEvent]:
    """Return the events that match a filter, in order of id, beginning after the id `after`."""
    query = _matching(wanted).where(events.c.id > after).order_by(events.c.id).limit(limit)
    return [_from_row(row) for row in transaction.execute(query)]


def search(transaction: Transaction, wanted: FeatureFilter, asked: paging.Search) -> paging.Found[StoredEvent]:
    """Return a page of the events that match a filter and meet a condition."""
    found = paging.find(transaction, _matching(wanted), events, queryables.OF_EVENTS, asked, usual_order=[events.c.id])
    return paging.Found([_from_row(row) for row in found.items], found.next_position)


def _matching(wanted: FeatureFilter) -> sa.Select[Any]:
    query = matching(events, replace(wanted, least_magnitude=None))
    if wanted.least_magnitude is not None:
        query = query.where(events.c.properties["magnitude"].as_float() >= wanted.least_magnitude)
    if not wanted.with_retracted:
        query = query.where(_IS_RETRACTED.is_not(True))
    return query


def _from_row(row: sa.Row[*tuple[Any, ...]]) -> StoredEvent:
    end = None if row.last_time == row.first_time else row.last_time
    event = Event(row.network, row.kind, row.key, row.first_time, end, row.longitude, row.latitude, row.properties)
    return StoredEvent(row.id, event, row.updated, row.owner, row.created, row.settings)
