"""Bringing a database up to this version's schema."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from services.errors import Conflict
from services.store.database import Database, Transaction, take_turn


def alembic_config(transaction: Transaction | None = None) -> Config:
    config = Config(attributes={"connection": transaction})
    config.set_main_option("script_location", str(Path(__file__).parents[2] / "migrations").replace("%", "%%"))
    return config


def revisions(database: Database) -> tuple[str | None, str | None]:
    """The database's revision, and this version's."""
    with database.read() as transaction:
        current = MigrationContext.configure(transaction).get_current_revision()
    return current, ScriptDirectory.from_config(alembic_config()).get_current_head()


def upgrade(database: Database) -> None:
    """Safe to call from many processes at once: one migrates, in one transaction, and the others wait."""
    current, latest = revisions(database)
    if current == latest:
        return
    known = {script.revision for script in ScriptDirectory.from_config(alembic_config()).walk_revisions()}
    if current is not None and current not in known:
        raise Conflict(f"the {database} has schema {current}, from a newer Groundstate or another program; upgrade")
    with database.write() as transaction:
        take_turn(transaction, "migration")
        command.upgrade(alembic_config(transaction), "head")
