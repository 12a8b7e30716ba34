"""Stores what the subscribers of jobs are to be told. A callback becomes due by its job's status alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import sqlalchemy as sa

from services.core.encryption import Keyring
from services.core.times import microseconds
from services.store.database import NOW, Transaction, clock, clock_value
from services.store.schema.tables import callbacks, jobs

Occasion = Literal["successUri", "failedUri", "inProgressUri"]
Status = Literal["waiting", "sent", "given up", "not needed"]

# The statuses of a job at which each is sent
OCCASIONS: dict[Occasion, tuple[str, ...]] = {
    "successUri": ("successful",),
    "failedUri": ("failed", "dismissed"),
    "inProgressUri": ("running",),
}


@dataclass(frozen=True)
class Callback:
    """A callback is one request to a job's subscriber, with all the tries at it."""

    job: str
    occasion: Occasion
    encrypted_uri: str | None  # None once it is dealt with
    job_url: str
    status: Status
    tries: int
    next_try: int | None
    error: str | None  # of the last try

    def uri(self, keyring: Keyring) -> str:
        """Return the address of a callback that is waiting. Raise WrongKey if it cannot be decrypted."""
        assert self.encrypted_uri is not None
        return keyring.decrypt(self.encrypted_uri)["uri"]


def add(transaction: Transaction, job_id: str, uris: Mapping[str, str], job_url: str, keyring: Keyring) -> None:
    """Store a new job's subscriber, which has an address for some of the occasions. An address may hold a secret."""
    for occasion, uri in uris.items():
        insert = sa.insert(callbacks).values(
            job=job_id,
            occasion=occasion,
            encrypted_uri=keyring.encrypt({"uri": uri}),
            job_url=job_url,
            status="waiting",
            tries=0,
            next_try=clock_value(transaction),
        )
        transaction.execute(insert)


def of_job(transaction: Transaction, job_id: str) -> list[Callback]:
    query = sa.select(callbacks).where(callbacks.c.job == job_id).order_by(callbacks.c.occasion)
    return [Callback(*row) for row in transaction.execute(query)]


def has_due(transaction: Transaction) -> bool:
    """Tell whether a claim could succeed. Idle workers ask this, since it takes no write lock."""
    return transaction.execute(_first_due(), {"now": clock(transaction)}).first() is not None


def claim(transaction: Transaction, lease_seconds: float) -> Callback | None:
    """Take the callback that has been due for longest. It is due again after the lease, in case this worker dies."""
    query = _first_due().with_for_update(skip_locked=True, of=callbacks)
    row = transaction.execute(query, {"now": clock(transaction)}).first()
    if row is None:
        return None
    update = sa.update(callbacks).where(_is_held(Callback(*row)))
    update = update.values(tries=row.tries + 1, next_try=clock(transaction) + microseconds(lease_seconds))
    return Callback(*transaction.execute(update.returning(*callbacks.c)).one())


def renew(transaction: Transaction, callback: Callback, lease_seconds: float) -> None:
    """Extend the lease of a callback that is still being sent."""
    next_try = clock(transaction) + microseconds(lease_seconds)
    transaction.execute(sa.update(callbacks).where(_is_held(callback)).values(next_try=next_try))


def postpone(transaction: Transaction, callback: Callback, seconds: float, error: str) -> None:
    """Record a failed try, and when the next is due."""
    next_try = clock(transaction) + microseconds(seconds)
    transaction.execute(sa.update(callbacks).where(_is_held(callback)).values(next_try=next_try, error=error))


def finish(transaction: Transaction, callback: Callback, status: Status, error: str | None = None) -> None:
    """Record that a callback is dealt with, and forget its address."""
    update = sa.update(callbacks).where(_is_held(callback))
    transaction.execute(update.values(status=status, error=error, encrypted_uri=None, next_try=None))


@cache
def _first_due() -> sa.Select[*tuple[Any, ...]]:
    """Select the first callback that is to be sent, or that never will be since its job has ended otherwise."""
    is_over = jobs.c.status.not_in(("accepted", "running"))
    tells_of_start = (callbacks.c.occasion == "inProgressUri") & (jobs.c.status == "running")
    query = sa.select(callbacks).join(jobs, jobs.c.id == callbacks.c.job)
    query = query.where(callbacks.c.next_try <= NOW, is_over | tells_of_start)
    return query.order_by(callbacks.c.next_try).limit(1)


def _is_held(callback: Callback) -> sa.ColumnElement[bool]:
    is_this = (callbacks.c.job == callback.job) & (callbacks.c.occasion == callback.occasion)
    return is_this & (callbacks.c.tries == callback.tries)
