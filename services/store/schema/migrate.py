"""Brings a database up to this version's schema, and tells what the schema was at each revision."""

import logging
from functools import cache
from pathlib import Path
from typing import NamedTuple

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

import migrations
from migrations.versions import v0016_no_arrays
from services.core.encryption import Keyring
from services.core.errors import Conflict, Unavailable
from services.store.database import Database, Transaction, acquire_lock, is_postgresql
from services.store.streams import flows

_log = logging.getLogger(__name__)

_VERSION_TABLE = "alembic_version"
_REVISION_THAT_ENCRYPTS_SECRETS = "0009"
_REVISION_WITH_BOTH_ENCODINGS = "0015"
_CHUNKS_IN_A_REPORT = 2000  # which take a few seconds


class Revisions(NamedTuple):
    """These are the revision of a database's schema, and the latest that this version of Groundstate has."""

    current: str | None  # None if the database has no schema
    latest: str


def alembic_config(transaction: Transaction | None = None, keyring: Keyring | None = None) -> Config:
    config = Config(attributes={"connection": transaction, "keyring": keyring})
    folder = Path(migrations.__file__).parent
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    return config


@cache
def history() -> tuple[str, ...]:
    """Return the revisions that this version knows, oldest first."""
    newest_first = [script.revision for script in ScriptDirectory.from_config(alembic_config()).walk_revisions()]
    return tuple(reversed(newest_first))


def is_later(revision: str, other: str) -> bool:
    return history().index(revision) > history().index(other)


def check_known(revision: str, owner: str) -> None:
    """Refuse a revision that this version does not know. `owner` names what has it, for the message."""
    if revision not in history():
        raise Conflict(f"{owner} has schema {revision}, from a newer Groundstate or another program; upgrade")


def revision_of(transaction: Transaction) -> str | None:
    return MigrationContext.configure(transaction).get_current_revision()


def revisions(database: Database) -> Revisions:
    with database.read() as transaction:
        return Revisions(revision_of(transaction), history()[-1])


def upgrade(database: Database, keyring: Keyring) -> None:
    """Migrate to the latest schema. Many processes may call this at once, and any of them may be killed."""
    current, latest = revisions(database)
    if current == latest:
        return
    if current is not None:
        check_known(current, f"the {database}")
        if _advance_alone(database, _REVISION_WITH_BOTH_ENCODINGS, keyring):
            erase_clear_secrets(database, current)
        _encode_series(database)
    if _advance_alone(database, latest, keyring):
        _log.info("migrated the %s from schema %s to %s", database, current or "none", latest)


def _advance_alone(database: Database, revision: str, keyring: Keyring) -> bool:
    """Migrate to a revision in one transaction, and tell whether it was not there yet."""
    with database.write() as transaction:
        acquire_lock(transaction, "migration")
        current = revision_of(transaction)  # another process may have migrated meanwhile
        is_behind = current is None or is_later(revision, current)
        if is_behind:
            advance(transaction, revision, keyring)
    return is_behind


def _encode_series(database: Database) -> None:
    """Encode the chunks of an older schema, each few in a transaction of their own."""
    with database.write() as transaction:
        acquire_lock(transaction, "migration")
        if revision_of(transaction) != _REVISION_WITH_BOTH_ENCODINGS:
            return
        total = v0016_no_arrays.count_chunks_left(transaction)
    if total > _CHUNKS_IN_A_REPORT:
        # As a warning, since every command shows those, and any command may be the one that waits for this.
        _log.warning("the upgrade must first encode %d chunks of series; if it is stopped, it resumes later", total)

    last: v0016_no_arrays.Key | None = None
    for done in range(0, total, v0016_no_arrays.PIECE_ROWS):
        if done and done % _CHUNKS_IN_A_REPORT == 0:
            _log.info("the upgrade has encoded %d of %d chunks", done, total)
        with database.write() as transaction:
            acquire_lock(transaction, "migration")
            if revision_of(transaction) != _REVISION_WITH_BOTH_ENCODINGS:  # another process has finished
                return
            last = v0016_no_arrays.encode_piece(transaction, "chunks", last)
        if last is None:  # other processes have encoded the rest
            return


def advance(transaction: Transaction, revision: str, keyring: Keyring | None = None) -> None:
    """Run the migrations up to a revision. A schema that holds no data needs no `keyring`."""
    command.upgrade(alembic_config(transaction, keyring), revision)


def erase_clear_secrets(database: Database, old_revision: str) -> None:
    """Erase the old rows that held secrets in clear. After a migration they are still in the database's free space."""
    if not is_later(_REVISION_THAT_ENCRYPTS_SECRETS, old_revision):
        return
    with database.read() as transaction:
        has_secrets = any(flow.secrets for flow in flows.list_all(transaction))
    if has_secrets:
        try:
            database.vacuum("flows")
        except Unavailable as error:
            _log.warning(
                "secrets may be left in clear in the free space of the %s; run VACUUM on it: %s", database, error
            )


@cache
def tables_at(revision: str) -> tuple[sa.Table, ...]:
    """Return the tables of a revision, each after those that it refers to.

    They are read from a scratch database, since a real one may hold its users' tables too.
    """
    schema = sa.MetaData()
    with sa.create_engine("sqlite://", poolclass=sa.NullPool).begin() as scratch:
        advance(scratch, revision)
        schema.reflect(scratch)
    return tuple(table for table in schema.sorted_tables if table.name != _VERSION_TABLE)


def drop_schema(transaction: Transaction, revision: str) -> None:
    """Drop the tables of a revision, with any views that rest on them."""
    names = [table.name for table in reversed(tables_at(revision))]
    cascade = " CASCADE" if is_postgresql(transaction) else ""
    for name in [*names, _VERSION_TABLE]:
        quoted = transaction.dialect.identifier_preparer.quote(name)
        transaction.exec_driver_sql(f"DROP TABLE {quoted}{cascade}")
