"""Stores logs of the days on which stations may have jumped, as at an earthquake or a change of antenna."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import fields

import sqlalchemy as sa

from services.core.network import LoggedStep
from services.store.database import Transaction, in_portions
from services.store.schema.tables import steps

_FIELDS = [steps.c[column.name] for column in fields(LoggedStep)]
_KEY = steps.c["station", "time", "kind", "cause"]


def save(transaction: Transaction, network: str, new: Sequence[LoggedStep]) -> Counter[str]:
    """Store some steps, and count them as added or unchanged. The network must be locked."""
    unseen = {(step.station, step.time, step.kind, step.cause): step for step in new}
    for codes in in_portions(list({step.station for step in new})):
        for key in transaction.execute(sa.select(*_KEY).where(steps.c.network == network, steps.c.station.in_(codes))):
            unseen.pop(tuple(key), None)
    if unseen:
        transaction.execute(sa.insert(steps), [vars(step) | {"network": network} for step in unseen.values()])
    return Counter(added=len(unseen), unchanged=len(new) - len(unseen))


def of_stations(transaction: Transaction, network: str, codes: Sequence[str]) -> list[LoggedStep]:
    query = sa.select(*_FIELDS).where(steps.c.network == network).order_by(*_KEY)
    logged = []
    for portion in in_portions(codes):
        logged += [LoggedStep(*row) for row in transaction.execute(query.where(steps.c.station.in_(portion)))]
    return logged
