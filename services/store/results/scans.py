"""Stores what each detector has gone through in a network."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Annotated

import sqlalchemy as sa

from services.core.records import INLINE, Document, Time
from services.core.scans import Period, Scan, joined
from services.core.times import parse_instant
from services.store import networks
from services.store.database import Transaction, acquire_lock, clock_value
from services.store.schema.tables import scans

_MOST_LONE_STEPS = 1000
_MOST_SITE_EFFECTS = 200


@dataclass(frozen=True)
class StoredScan:
    """A scan, with the time of its last run."""

    scan: Annotated[Scan, INLINE]
    updated: Annotated[Time, "When the last run ended."]


def save(transaction: Transaction, network: str, new: Scan) -> None:
    """Add one run to what its detector has gone through."""
    acquire_lock(transaction, "events")
    key = {"network": network, "process": new.process}
    old = transaction.scalar(sa.select(scans.c.document).filter_by(**key))
    scan = new if old is None else _added(_scan_of(old), new, networks.longest_interval(transaction, [network]))
    columns = {"document": asdict(_shortened(scan)), "updated": clock_value(transaction)}
    if old is None:
        transaction.execute(sa.insert(scans).values(key | columns))
    else:
        transaction.execute(sa.update(scans).filter_by(**key).values(columns))


def of_network(transaction: Transaction, network: str) -> list[StoredScan]:
    query = sa.select(scans).filter_by(network=network).order_by(scans.c.process)
    return [StoredScan(_scan_of(row.document), row.updated) for row in transaction.execute(query)]


def _scan_of(document: Document) -> Scan:
    periods = [Period(**period) for period in document["periods"]]
    return replace(Scan(**document), periods=periods)


def _added(old: Scan, new: Scan, interval: int) -> Scan:
    """Join a new run to the earlier ones. Within its period, what it found takes the place of what they found."""
    (period,) = new.periods
    periods = joined([*old.periods, period], interval)
    covers_all = periods == [period]

    def outside(findings: Sequence[Document]) -> list[Document]:
        return [found for found in findings if not period.start <= _time_of(found) <= period.end]

    return replace(
        new,
        periods=periods,
        lone_steps=[*outside(old.lone_steps), *new.lone_steps],
        site_effects=[*outside(old.site_effects), *new.site_effects],
        is_cut_off=old.is_cut_off and not covers_all,
    )


def _shortened(scan: Scan) -> Scan:
    has_too_many = len(scan.lone_steps) > _MOST_LONE_STEPS or len(scan.site_effects) > _MOST_SITE_EFFECTS
    return replace(
        scan,
        lone_steps=sorted(scan.lone_steps, key=_time_of)[-_MOST_LONE_STEPS:],
        site_effects=sorted(scan.site_effects, key=_time_of)[-_MOST_SITE_EFFECTS:],
        is_cut_off=scan.is_cut_off or has_too_many,
    )


def _time_of(finding: Document) -> int:
    return parse_instant(finding["time"])
