"""Stations, and the summary of each one's series."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, get_args

import sqlalchemy as sa

from services.domain import Box, Placing, Station
from services.errors import NotFound
from services.store.database import Transaction, in_portions, now
from services.store.features import FeatureFilter, in_box, matching
from services.store.tables import stations

_OF_NETWORK = sa.select(stations).where(stations.c.network == sa.bindparam("network")).order_by(stations.c.code)
_LISTED = _OF_NETWORK.where(stations.c.listed)
_BY_CODE = _OF_NETWORK.where(stations.c.code.in_(sa.bindparam("codes", expanding=True)))
_TRUST = get_args(Placing)
_DESCRIPTION = ("name", "longitude", "latitude", "height")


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
    listed: bool


def get(transaction: Transaction, network: str, code: str) -> StoredStation:
    for stored in find(transaction, network, [code]).values():
        return stored
    raise NotFound(f"network {network!r} has no station {code!r}")


def find(
    transaction: Transaction, network: str, codes: Sequence[str] | None = None, box: Box | None = None
) -> dict[str, StoredStation]:
    """By code. A station with no coordinates is in no box, and one that is not listed is found only by its code."""
    query = _LISTED if codes is None else _BY_CODE
    query = query if box is None else query.where(in_box(stations, box))
    parameters = [{"network": network, "codes": part} for part in ([()] if codes is None else in_portions(codes))]
    return {row.code: _stored(row) for given in parameters for row in transaction.execute(query, given)}


def page(
    transaction: Transaction, wanted: FeatureFilter, *, after: tuple[str, str] | None, limit: int
) -> list[StoredStation]:
    query = matching(stations, wanted).where(stations.c.listed).order_by(stations.c.network, stations.c.code)
    if after is not None:
        query = query.where(sa.tuple_(stations.c.network, stations.c.code) > after)
    return [_stored(row) for row in transaction.execute(query.limit(limit))]


def save(
    transaction: Transaction, network: str, news: Sequence[Station], stored: dict[str, StoredStation]
) -> dict[str, StoredStation]:
    """Create stations, or add to what is known of them. The network must be locked.

    `stored` is what `find` gives for their codes. Those known only from an archive's list stay out of sight until
    their data come, or `show` is called.
    """
    merged = {code: old.station for code, old in stored.items()}
    listed = {code for code, old in stored.items() if old.listed}
    for station in news:
        merged[station.code] = combined(merged[station.code], station) if station.code in merged else station
        if station.placed_by != "list":
            listed.add(station.code)

    added: list[dict[str, Any]] = []
    changed: list[dict[str, Any]] = []
    for code, station in merged.items():
        columns = vars(station) | {"listed": code in listed}
        if code not in stored:
            added.append(columns | {"network": network, "channels": [], "epochs": 0})
        elif (station, code in listed) != (stored[code].station, stored[code].listed):
            changed.append(columns | {"which": stored[code].id})
    saved = dict(stored)
    insert = sa.insert(stations).values(updated=now(transaction))
    if len(added) == 1:
        saved |= {row.code: _stored(row) for row in transaction.execute(insert.returning(stations), added)}
    elif added:
        transaction.execute(insert, added)  # with RETURNING, many rows take several times as long
        saved |= find(transaction, network, [row["code"] for row in added])
    if changed:
        update = sa.update(stations).where(stations.c.id == sa.bindparam("which")).values(updated=now(transaction))
        transaction.execute(update, changed)
        saved |= find(transaction, network, [row["code"] for row in changed])
    return saved


def show(transaction: Transaction, network: str, codes: Sequence[str]) -> None:
    hidden = sa.update(stations).where(stations.c.network == network, ~stations.c.listed)
    for portion in in_portions(codes):
        transaction.execute(hidden.where(stations.c.code.in_(portion)).values(listed=True, updated=now(transaction)))


def combined(old: Station, new: Station) -> Station:
    """What is known of a station after hearing of it again."""
    known: dict[str, Any] = {name: value for name, value in vars(new).items() if value is not None}
    known |= {"breaks": tuple(sorted({*old.breaks, *new.breaks})), "gains": {**old.gains, **new.gains}}
    outranked = old.longitude is not None and _TRUST.index(new.placed_by) < _TRUST.index(old.placed_by)
    if outranked or new.longitude is None:
        known["placed_by"] = old.placed_by
    if outranked:
        known |= {name: value for name in _DESCRIPTION if (value := getattr(old, name)) is not None}
    return replace(old, **known)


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
        row.listed,
    )
