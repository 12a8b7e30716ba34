"""The commands under `step`, which force and forbid steps, mask spans, and list or take back those decisions."""

from typing import Any

import click

from app.cli.context import pass_settings
from app.settings import Settings

_LISTED_FIELDS = ("id", "station", "action", "time", "end", "note")

_network_argument = click.argument("network")
_station_argument = click.argument("station")
_time_argument = click.argument("time")
_note_option = click.option("--note", help="Why it was decided.")


@click.group()
def step() -> None:
    """Force or forbid steps, and mask bad epochs. Every analysis obeys."""


@step.command()
@_network_argument
@_station_argument
@_time_argument
@_note_option
@pass_settings
def force(settings: Settings, network: str, **fields: Any) -> None:
    """Say that a station has a step at TIME, and print the decision's id."""
    _decide(settings, network, fields | {"action": "force"})


@step.command()
@_network_argument
@_station_argument
@_time_argument
@click.argument("end", required=False)
@_note_option
@pass_settings
def forbid(settings: Settings, network: str, **fields: Any) -> None:
    """Say that a station has no step at TIME, or from then to END, and print the decision's id."""
    _decide(settings, network, fields | {"action": "forbid"})


@step.command()
@_network_argument
@_station_argument
@_time_argument
@click.argument("end")
@_note_option
@pass_settings
def mask(settings: Settings, network: str, **fields: Any) -> None:
    """Hide a station's epochs from TIME to END, and print the decision's id. A date is its whole day."""
    _decide(settings, network, fields | {"action": "mask"})


def _decide(settings: Settings, network: str, fields: dict[str, Any]) -> None:
    from schemas.base import load
    from schemas.steps import StepDecisionSchema
    from services.store import step_decisions

    decision = load(StepDecisionSchema(), fields)
    with settings.open_database().write() as transaction:
        stored, _ = step_decisions.add(transaction, network, decision, author=None)
    click.echo(stored.decision.id)


@step.command("list")
@_network_argument
@click.argument("station", required=False)
@pass_settings
def list_decisions(settings: Settings, network: str, station: str | None) -> None:
    """List the decisions of a network or of one station: id, station, action, time, end and note."""
    from schemas.steps import ACTIONS, step_document
    from services.store import networks, step_listing

    with settings.open_database().read() as transaction:
        networks.get(transaction, network)
        entries = step_listing.page(transaction, step_listing.StepFilter(network, station, actions=ACTIONS))
    for document in map(step_document, entries):
        # A note may have tabs and line ends of its own.
        cells = [" ".join(str(document[name] or "-").split()) for name in _LISTED_FIELDS]
        click.echo("\t".join(cells))


@step.command()
@_network_argument
@click.argument("decision_id", metavar="ID", type=click.IntRange(0, 2**63 - 1))
@pass_settings
def delete(settings: Settings, network: str, decision_id: int) -> None:
    """Take a decision back. Epochs that it masked are analysed again."""
    from services.store import step_decisions

    with settings.open_database().write() as transaction:
        step_decisions.delete(transaction, network, decision_id)
