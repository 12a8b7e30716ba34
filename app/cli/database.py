"""The commands under `db`, which show, migrate, back up, restore and move the database."""

from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from app.cli.console import warn
from app.cli.context import pass_settings
from app.settings import Settings
from services.core.errors import Conflict, InvalidInput

if TYPE_CHECKING:
    from services.store.database import Database


@click.group()
def db() -> None:
    """Look at the database, migrate it, back it up, or move it."""


@db.command()
@pass_settings
def upgrade(settings: Settings) -> None:
    """Bring the schema up to date. Every other command does this too."""
    from app.monitoring.logs import log_to_stderr

    log_to_stderr(settings)  # the log has the progress
    database = settings.open_database()
    click.echo(f"The {database} is up to date.")


@db.command()
@pass_settings
def status(settings: Settings) -> None:
    """Show where the database is, its schema and its networks, and change nothing."""
    from services.store import networks
    from services.store.schema import migrate

    database = settings.open_database(migrate=False)
    current, latest = migrate.revisions(database)
    click.echo(database)
    if current != latest:
        click.echo(f"schema {current or 'none'}, expected {latest}")
        return
    click.echo(f"schema {current}, up to date")
    with database.read() as transaction:
        for holdings in networks.summarise(transaction):
            click.echo(f"{holdings.network.id}: {holdings.stations:,} stations, {holdings.epochs:,} epochs")
    _warn_of_missing_key(database, settings)


@db.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@pass_settings
def backup(settings: Settings, file: Path) -> None:
    """Write all that the database holds at this moment to FILE. The service may be running."""
    from services.store.backups import snapshots
    from services.store.backups.backup_file import write_backup

    database = settings.open_database(migrate=False)
    with closing(database), snapshots.take(database) as snapshot:
        row_counts = write_backup(file, snapshot)
    megabytes = file.stat().st_size / 1e6
    click.echo(f"Backed up the {database} to {file}: {_summary(row_counts)}, {megabytes:,.1f} MB.")


@db.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@pass_settings
def restore(settings: Settings, file: Path) -> None:
    """Load a backup into a database that holds no data, whole or not at all."""
    from services.core.times import SECOND, format_instant
    from services.store.backups import snapshots
    from services.store.backups.backup_file import read_backup

    with read_backup(file) as snapshot:
        database = settings.open_database(migrate=False)
        row_counts = snapshots.load(database, snapshot, settings.keyring())
    _warn_of_missing_key(database, settings)
    database.close()
    taken = format_instant(snapshot.manifest.taken // SECOND * SECOND)
    click.echo(f"Restored the backup of {taken} to the {database}: {_summary(row_counts)}.")


@db.command()
@click.argument("url")
@pass_settings
def move(settings: Settings, url: str) -> None:
    """Copy the database into the empty one at URL, such as postgresql://user@host/groundstate.

    Stop the service first. The old database is left as it is.
    """
    from services.store.backups import snapshots
    from services.store.database import Database

    try:
        new = Database(url)
    except InvalidInput:
        raise InvalidInput("URL must be like postgresql://user@host/database or sqlite:////path/to/file") from None
    old = settings.open_database(migrate=False)
    if snapshots.is_in_use(old):
        raise Conflict(
            f"another program is connected to the {old}, and what it writes would be left behind; stop it, or take a "
            "copy with `db backup`"
        )
    with closing(old), closing(new), snapshots.take(old) as snapshot:
        row_counts = snapshots.load(new, snapshot, settings.keyring())
    click.echo(f"Copied the {old} to the {new}: {_summary(row_counts)}. Now set GROUNDSTATE_DATABASE_URL to that URL.")


def _warn_of_missing_key(database: "Database", settings: Settings) -> None:
    """Name each source and sink whose secrets this machine's key cannot decrypt."""
    from services.core.encryption import WrongKey
    from services.store.streams import flows
    from services.streams.credentials import whole_definition

    with database.read() as transaction:
        stored_flows = flows.list_all(transaction)
    for flow in stored_flows:
        try:
            whole_definition(flow, settings.keyring())
        except WrongKey as error:
            warn(f"{flow} cannot run here: {error}")


def _summary(row_counts: Counter[str]) -> str:
    return f"{row_counts.total():,} rows (networks: {row_counts['networks']:,}, stations: {row_counts['stations']:,})"
