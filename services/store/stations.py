"""Stations, and the summary of each one's series."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import sqlalchemy as sa

from services.domain import Box, Station
from services.errors import NotFound
from services.store.database import Transaction, clock
from services.store.features import FeatureFilter, in_box, matching
from services.store.tables import stations

_CODES_PER_QUERY = 5000


@dataclass(frozen=True)
class StoredStation:
    id: int
    network: str
    station: Station
    channels: tuple[str, ...]
    epochs: int
    first_time: int | None
    last_time: int | None
    updated: int


def get(transaction: Transaction, network: str, code: str) -> StoredStation:
    for stored in find(transaction, network, [code]).values():
        return stored
    raise NotFound(f"network {network!r} has no station {code!r}")


def find(
    transaction: Transaction, network: str, codes: Sequence[str] | None = None, box: Box | None = None
) -> dict[str, StoredStation]:
    """By code. A station with no coordinates is in no box."""
    query = sa.select(stations).where(stations.c.network == network).order_by(stations.c.code)
    if box is not None:
        query = query.where(in_box(stations, box))
    queries = [query]
    if codes is not None:
        starts = range(0, len(codes), _CODES_PER_QUERY)
        queries = [query.where(stations.c.code.in_(codes[start : start + _CODES_PER_QUERY])) for start in starts]
    return {row.code: _stored(row) for part in queries for row in transaction.execute(part)}


def page(
    transaction: Transaction, wanted: FeatureFilter, *, after: tuple[str, str] | None, limit: int
) -> list[StoredStation]:
    query = matching(stations, wanted).order_by(stations.c.network, stations.c.code).limit(limit)
    if after is not None:
        query = query.where(sa.tuple_(stations.c.network, stations.c.code) > after)
    return [_stored(row) for row in transaction.execute(query)]


def save(transaction: Transaction, network: str, news: Sequence[Station]) -> dict[str, StoredStation]:
    """Create stations, or add to what is known of them. The network must be locked."""
    codes = list(dict.fromkeys(station.code for station in news))
    stored = find(transaction, network, codes)
    merged = {code: stored[code].station if code in stored else Station(code) for code in codes}
    for station in news:
        known: dict[str, Any] = {name: value for name, value in vars(station).items() if value is not None}
        known["breaks"] = tuple(sorted({*merged[station.code].breaks, *station.breaks}))
        merged[station.code] = replace(merged[station.code], **known)
    changed = [station for code, station in merged.items() if code not in stored or station != stored[code].station]
    if not changed:
        return stored

    now = clock(transaction)
    empty = {"network": network, "channels": [], "epochs": 0, "updated": now}
    if rows := [{**empty, **vars(station)} for station in changed if station.code not in stored]:
        transaction.execute(sa.insert(stations), rows)
    for station in changed:
        if station.code in stored:
            which = stations.c.id == stored[station.code].id
            transaction.execute(sa.update(stations).where(which).values(**vars(station), updated=now))
    return find(transaction, network, codes)


def _stored(row: sa.Row[*tuple[Any, ...]]) -> StoredStation:
    station = Station(**{column.name: getattr(row, column.name) for column in fields(Station)})
    return StoredStation(
        row.id,
        row.network,
        replace(station, breaks=tuple(row.breaks)),
        tuple(row.channels),
        row.epochs,
        row.first_time,
        row.last_time,
        row.updated,
    )
