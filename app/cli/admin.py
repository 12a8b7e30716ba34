"""`token` and `db`."""

import click

from app.cli.console import say
from app.roles import ROLES
from app.settings import Settings


@click.group()
def token() -> None:
    """Make, list and revoke access tokens."""


@token.command()
@click.argument("name")
@click.option(
    "--role", type=click.Choice(ROLES), default="compute", show_default=True, help="Each includes those before."
)
def create(name: str, role: str) -> None:
    """Print a new token. Once one exists, all but reading needs one, on loopback too."""
    from services.domain import check_text
    from services.store import tokens

    check_text("the name", name, longest=64)
    with Settings.from_environment().open_database().write() as transaction:
        secret = tokens.create(transaction, name, role)
    say(f"Token {name!r} has the role {role}. Only its hash is stored, so keep it now.")
    click.echo(secret)


@token.command("list")
def list_tokens() -> None:
    """List the tokens' names and roles."""
    from services.store import tokens
    from services.times import format_instant

    with Settings.from_environment().open_database().read() as transaction:
        for found in tokens.list_all(transaction):
            click.echo(f"{found.name}\t{found.role}\t{format_instant(found.created)[:10]}")


@token.command()
@click.argument("name")
def revoke(name: str) -> None:
    """Stop a token from working, at once."""
    from services.store import tokens

    with Settings.from_environment().open_database().write() as transaction:
        tokens.revoke(transaction, name)
        if not tokens.any_exists(transaction):
            say("That was the last token: `serve` on loopback is open to this machine's users again.")


@click.group()
def db() -> None:
    """Look at the database, or migrate it."""


@db.command()
def upgrade() -> None:
    """Bring the schema up to date. Every other command does this too."""
    click.echo(f"The {Settings.from_environment().open_database()} is up to date.")


@db.command()
def status() -> None:
    """Show where the database is, its schema and its networks, and change nothing."""
    from services.store import migrate, networks

    database = Settings.from_environment().open_database(migrate=False)
    current, latest = migrate.revisions(database)
    click.echo(
        f"{database}\nschema {current or 'none'}, " + ("up to date" if current == latest else f"expected {latest}")
    )
    if current == latest:
        with database.read() as transaction:
            for held in networks.holdings(transaction):
                click.echo(f"{held.network.id}: {held.stations:,} stations, {held.epochs:,} epochs")
