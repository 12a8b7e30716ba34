"""The earthquake catalogue, which all networks share."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import sqlalchemy as sa

from services.domain import Earthquake
from services.errors import NotFound
from services.store.database import Transaction, clock, in_portions, take_turn, upsert
from services.store.features import FeatureFilter, matching
from services.store.tables import earthquake_ids, earthquakes


@dataclass(frozen=True)
class StoredEarthquake:
    number: int
    earthquake: Earthquake
    updated: int


@dataclass(eq=False)
class _Entry:
    number: int | None
    earthquake: Earthquake


def save(transaction: Transaction, new: Sequence[Earthquake]) -> Counter[str]:
    """Counts them as added, replaced or unchanged. An older revision never replaces a newer one."""
    take_turn(transaction, "earthquakes")
    stored = _find(transaction, list({name for earthquake in new for name in _ids(earthquake)}))
    entries = [_Entry(one.number, one.earthquake) for one in stored]
    by_id = {name: entry for entry in entries for name in _ids(entry.earthquake)}
    counts: Counter[str] = Counter()
    for earthquake in new:
        known = {by_id[name] for name in _ids(earthquake) if name in by_id}
        # Two entries may turn out to be one earthquake. The one stored first lives on.
        same = sorted(known, key=lambda entry: entry.number or 2**63)
        merged = _merged([*(entry.earthquake for entry in same), earthquake])
        counts["added" if not same else "unchanged" if merged == same[0].earthquake else "replaced"] += 1
        entry = same[0] if same else _Entry(None, merged)
        entry.earthquake = merged
        by_id |= dict.fromkeys(_ids(merged), entry)
    _write(transaction, list(dict.fromkeys(by_id.values())), {one.number: one.earthquake for one in stored})
    return counts


def get(transaction: Transaction, earthquake_id: str) -> StoredEarthquake:
    """By any of its ids."""
    for stored in _find(transaction, [earthquake_id.lower()]):
        return stored
    raise NotFound(f"there is no earthquake {earthquake_id!r}")


def page(transaction: Transaction, wanted: FeatureFilter, *, after: str | None, limit: int) -> list[StoredEarthquake]:
    """Oldest first."""
    order = earthquakes.c.time, earthquakes.c.number
    query = matching(earthquakes, wanted).order_by(*order).limit(limit)
    if after is not None:
        last = get(transaction, after)
        time = sa.literal(last.earthquake.time, earthquakes.c.time.type)
        query = query.where(sa.tuple_(*order) > sa.tuple_(time, sa.literal(last.number)))
    return [_stored(row) for row in transaction.execute(query)]


def _ids(earthquake: Earthquake) -> tuple[str, ...]:
    return earthquake.id, *earthquake.aliases


def _merged(versions: list[Earthquake]) -> Earthquake:
    latest = max(reversed(versions), key=lambda version: -(2**63) if version.revised is None else version.revised)
    ids = {name for version in versions for name in _ids(version)}
    return replace(latest, aliases=tuple(sorted(ids - {latest.id})))


def _find(transaction: Transaction, ids: Sequence[str]) -> list[StoredEarthquake]:
    query = sa.select(earthquakes).join(earthquake_ids)
    rows = (row for part in in_portions(ids) for row in transaction.execute(query.where(earthquake_ids.c.id.in_(part))))
    return list({row.number: _stored(row) for row in rows}.values())


def _write(transaction: Transaction, entries: list[_Entry], before: dict[int, Earthquake]) -> None:
    now = clock(transaction)

    def columns(entry: _Entry) -> dict[str, Any]:
        return vars(entry.earthquake) | {"aliases": list(entry.earthquake.aliases), "updated": now}

    for numbers in in_portions(list(before.keys() - {entry.number for entry in entries})):
        transaction.execute(sa.delete(earthquakes).where(earthquakes.c.number.in_(numbers)))
    if changed := [entry for entry in entries if entry.number and entry.earthquake != before[entry.number]]:
        update = sa.update(earthquakes).where(earthquakes.c.number == sa.bindparam("which"))
        transaction.execute(update, [columns(entry) | {"which": entry.number} for entry in changed])
    if added := {entry.earthquake.id: entry for entry in entries if entry.number is None}:
        insert = sa.insert(earthquakes).returning(earthquakes.c.id, earthquakes.c.number)
        for name, number in transaction.execute(insert, [columns(entry) for entry in added.values()]):
            added[name].number = number
    written = [*changed, *added.values()]
    if names := [{"id": name, "earthquake": entry.number} for entry in written for name in _ids(entry.earthquake)]:
        transaction.execute(upsert(transaction, earthquake_ids).on_conflict_do_nothing(), names)


def _stored(row: sa.Row[*tuple[Any, ...]]) -> StoredEarthquake:
    earthquake = Earthquake(**{column.name: getattr(row, column.name) for column in fields(Earthquake)})
    return StoredEarthquake(row.number, replace(earthquake, aliases=tuple(row.aliases)), row.updated)
