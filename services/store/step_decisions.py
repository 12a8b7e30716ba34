"""Stores what users have decided about stations: steps that are forced or forbidden, and spans that are masked."""

from collections.abc import Collection

import sqlalchemy as sa

from services.core.network import StepDecision
from services.store.database import Transaction
from services.store.schema.tables import stations, step_decisions

_COLUMN = step_decisions.c
_FIELDS = (stations.c.code, *_COLUMN["time", "action", "end_time", "note", "id"])  # those of a StepDecision
_OF_NETWORK = (
    sa.select(*_FIELDS)
    .join_from(step_decisions, stations)
    .where(stations.c.network == sa.bindparam("network"))
    .order_by(_COLUMN.time, _COLUMN.id)
)
_MOST_CODES_IN_QUERY = 100  # for more, it is quicker to read the few decisions of the whole network


def of_stations(transaction: Transaction, network: str, codes: Collection[str]) -> dict[str, list[StepDecision]]:
    """Return each station's decisions in order of time, with one query. Stations that have none are left out."""
    query = _OF_NETWORK
    if len(codes) <= _MOST_CODES_IN_QUERY:
        query = query.where(stations.c.code.in_(list(codes)))
    decided: dict[str, list[StepDecision]] = {}
    for row in transaction.execute(query, {"network": network}):
        decided.setdefault(row.code, []).append(StepDecision(*row))
    return {code: decided[code] for code in codes if code in decided}
