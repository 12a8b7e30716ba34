"""Access tokens. Only a digest is stored; a token is 256 random bits, so a fast hash is enough."""

import hashlib
import secrets
from dataclasses import dataclass

import sqlalchemy as sa

from services.errors import Conflict, NotFound
from services.store.database import Transaction, clock, upsert
from services.store.tables import tokens


@dataclass(frozen=True)
class Token:
    name: str
    role: str
    created: int


_TOKENS = sa.select(tokens.c.name, tokens.c.role, tokens.c.created)


def create(transaction: Transaction, name: str, role: str) -> str:
    """Returns the secret, which cannot be had again."""
    secret = "gs_" + secrets.token_urlsafe(32)
    insert = upsert(transaction, tokens).values(
        name=name, digest=_digest(secret), role=role, created=clock(transaction)
    )
    if transaction.execute(insert.on_conflict_do_nothing().returning(tokens.c.name)).first() is None:
        raise Conflict(f"there is a token named {name!r} already; revoke it or choose another name")
    return secret


def identify(transaction: Transaction, secret: str) -> Token | None:
    row = transaction.execute(_TOKENS.where(tokens.c.digest == _digest(secret))).first()
    return None if row is None else Token(*row)


def any_exists(transaction: Transaction) -> bool:
    return transaction.execute(_TOKENS.limit(1)).first() is not None


def list_all(transaction: Transaction) -> list[Token]:
    return [Token(*row) for row in transaction.execute(_TOKENS.order_by(tokens.c.name))]


def revoke(transaction: Transaction, name: str) -> None:
    if not transaction.execute(sa.delete(tokens).where(tokens.c.name == name)).rowcount:
        raise NotFound(f"there is no token named {name!r}")


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()
