"""Lists a network's logged steps and its users' decisions together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from services.core.network import LoggedStep
from services.core.times import WHOLE, Span
from services.store import step_decisions
from services.store.database import Transaction
from services.store.schema import tables
from services.store.step_decisions import StoredDecision

_LOG = tables.steps.c
_DECISION = tables.step_decisions.c
_STATION = tables.stations.c
_NO_ID = 0  # of a logged step; the databases do not agree on where null sorts


@dataclass(frozen=True)
class StepFilter:
    """Which of a network's entries are listed."""

    network: str
    station: str | None = None
    span: Span = WHOLE
    actions: Sequence[str] = ()  # if any are named, logged steps are left out


def page(
    transaction: Transaction, wanted: StepFilter, *, skip: int = 0, limit: int | None = None
) -> list[LoggedStep | StoredDecision]:
    """Return the entries that match, in order of station and time."""
    parts = [_decisions(wanted)] if wanted.actions else [_logged_steps(wanted), _decisions(wanted)]
    query = sa.union_all(*parts)
    query = query.order_by(*query.selected_columns["station", "time", "id", "kind", "cause"]).offset(skip).limit(limit)
    rows = transaction.execute(query).all()
    decisions = step_decisions.among(transaction, wanted.network, [row.id for row in rows if row.id != _NO_ID])
    entries: list[LoggedStep | StoredDecision] = []
    for row in rows:
        if row.id == _NO_ID:
            entries.append(LoggedStep(row.station, row.time, row.kind, row.cause, row.magnitude, row.distance))
        elif row.id in decisions:  # or it has just been deleted
            entries.append(decisions[row.id])
    return entries


def _logged_steps(wanted: StepFilter) -> sa.Select[*tuple[Any, ...]]:
    no_id = sa.literal(_NO_ID, sa.BigInteger).label("id")
    query = sa.select(*_LOG["station", "time", "kind", "cause", "magnitude", "distance"], no_id)
    return _matching(query.where(_LOG.network == wanted.network), wanted, _LOG.station, _LOG.time, _LOG.time)


def _decisions(wanted: StepFilter) -> sa.Select[*tuple[Any, ...]]:
    query = sa.select(
        _STATION.code.label("station"),
        _DECISION.time,
        _DECISION.action.label("kind"),
        *(sa.null().label(name) for name in ("cause", "magnitude", "distance")),
        _DECISION.id.label("id"),
    )
    query = query.join_from(tables.step_decisions, tables.stations).where(_STATION.network == wanted.network)
    if wanted.actions:
        query = query.where(_DECISION.action.in_(wanted.actions))
    end = sa.func.coalesce(_DECISION.end_time, _DECISION.time)
    return _matching(query, wanted, _STATION.code, _DECISION.time, end)


def _matching(
    query: sa.Select[*tuple[Any, ...]],
    wanted: StepFilter,
    station: sa.ColumnElement[str],
    start: sa.ColumnElement[int],
    end: sa.ColumnElement[int],
) -> sa.Select[*tuple[Any, ...]]:
    if wanted.station is not None:
        query = query.where(station == wanted.station)
    if wanted.span.start is not None:
        query = query.where(end >= wanted.span.start)
    if wanted.span.end is not None:
        query = query.where(start <= wanted.span.end)
    return query
