"""The command `demo`, which simulates networks, analyses them, and serves them."""

import json
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from app.cli.console import say
from app.cli.context import current_settings
from app.cli.running import run_process
from app.cli.serving import host_option, listen, port_option, run_service
from app.settings import Settings
from services.core.errors import Conflict

if TYPE_CHECKING:
    from services.core.events import Event
    from services.core.frame import Frame
    from services.core.network import Station
    from services.store.database import Database, Transaction

_DAILY_NETWORK = "demo"
_QUAKE_NETWORK = "demo-quake"
_LIVE_NETWORK = "demo-live"

# The one step of each chain on the live network, by the name of its output
_LIVE_STEPS = {
    "modes": {"filter": "evaluate", "inputs": {"train_epochs": 120, "retrain": True}},
    "alerts": {"filter": "network-changes"},
    "earthquakes": {"filter": "detect-earthquakes"},
    "clusters": {"filter": "cluster"},
}
# The history holds one earthquake, and the next comes 40 s after the start.
_SIMULATOR = {"type": "simulator", "earthquake_every": 180, "history": 320}
_LOGGED_MAGNITUDE = 7.0  # as its record at 1 Hz gives
_MATCH_DAYS = 3  # a change that is found is shown beside one that was planted within so many days


class _PlantedChange(NamedTuple):
    station: str
    time: int
    end: int  # later than `time` if the change is slow
    displacement: list[float]
    cause: str


@click.command()
@host_option
@port_option
def demo(host: str, port: int) -> None:
    """Simulate a daily network with planted events and a live one, analyse them, and serve them."""
    listener = listen(host, port)
    settings = current_settings()
    database = settings.open_database()
    planted = simulate_network(database)
    _log_steps(database, planted)
    say(f"Segmenting the SIMULATED network {_DAILY_NETWORK!r}. The first run also compiles, for a few seconds.")
    _analyse(settings, database, planted)
    _start_live_network(database, settings)
    say(
        f"The SIMULATED network {_LIVE_NETWORK!r} runs at 1 Hz. It begins with five minutes of history, and has an "
        "earthquake every three minutes."
    )
    run_service(settings, listener, on_start=_suggest_requests)


def simulate_network(database: "Database") -> list["Event"]:
    """Store the daily network, and five minutes at 1 Hz around its earthquake. Return the events that were planted."""
    import numpy as np

    from services.analysis.simulation.daily import simulate
    from services.analysis.simulation.live import LiveSimulation
    from services.core.times import SECOND
    from services.store.results import events

    daily = simulate(_DAILY_NETWORK)
    high_rate = LiveSimulation(24, SECOND, daily.events[0].time - 600 * SECOND, quake_every=600)
    around_earthquake = high_rate.frame(np.arange(480, 780))
    with database.write() as transaction:
        _store_simulated(transaction, _DAILY_NETWORK, "Simulated network", daily.frame, daily.stations)
        _store_simulated(transaction, _QUAKE_NETWORK, "Simulated earthquake", around_earthquake, high_rate.stations)
        events.save(transaction, daily.events)
    return daily.events


def _store_simulated(
    transaction: "Transaction", name: str, title: str, frame: "Frame", stations: list["Station"]
) -> None:
    from dataclasses import replace

    from services.core.network import Nature
    from services.ingest.destination import Destination
    from services.ingest.from_frames import write_frame
    from services.store import networks

    network, created = networks.ensure(transaction, name)
    if not created and not network.simulated:
        raise Conflict(f"a network {name!r} of real data exists; run the demo with another GROUNDSTATE_HOME")
    description = "Simulated, not observed. /collections/events lists what was planted, and what was found."
    networks.update(transaction, replace(network, title=title, description=description, simulated=True))
    write_frame(transaction, frame, stations, Destination(name, publish=False, nature=Nature(simulated=True)))


def _log_steps(database: "Database", planted: list["Event"]) -> None:
    """Put the earthquake and the new antenna in the stations' log. The catalogue is for real earthquakes only."""
    from services.core.network import LoggedStep
    from services.store import networks, steps

    logged = []
    for event in planted:
        for station in event.stations:
            if event.key == "earthquake":
                logged.append(LoggedStep(station, event.time, "earthquake", "simulated", _LOGGED_MAGNITUDE))
            elif event.key == "antenna change":
                logged.append(LoggedStep(station, event.time, "equipment", "Antenna changed"))
    with database.write() as transaction:
        networks.get(transaction, _DAILY_NETWORK, lock=True)
        steps.save(transaction, _DAILY_NETWORK, logged)


def _analyse(settings: Settings, database: "Database", planted: list["Event"]) -> None:
    """Run five processes on the stored networks, and print what they find."""

    def run(process: str, network: str, **inputs: Any) -> Any:
        result = run_process(settings, database, process, {"series": {"network": network}, **inputs})
        return json.loads(result.content)

    _print_changes(run("segment", _DAILY_NETWORK)["segmentations"], planted)
    for event in run("network-changes", _DAILY_NETWORK, save=True)["events"]:
        date = event["time"][:10]
        click.echo(f"network event on {date}: a {event['motion']} motion at {len(event['stations'])} stations")
    for event in run("detect-earthquakes", _QUAKE_NETWORK, save=True)["events"]:
        click.echo(
            f"earthquake at 1 Hz: M {event['magnitude']:.1f} at {event['origin_time']}, alert at {event['detected_at']}"
        )
    run("train", _QUAKE_NETWORK)
    _print_clusters(run("cluster", _QUAKE_NETWORK)["steps"])


def _print_clusters(steps: list[dict[str, Any]]) -> None:
    """Print the time step at which the most stations are out of the cluster of rest."""
    moving = {step["time"]: [one["cluster"] for one in step["stations"] if one["cluster"]] for step in steps}
    time, clusters = max(moving.items(), key=lambda item: len(item[1]))
    click.echo(f"clusters at 1 Hz: {len(clusters)} stations move in {len(set(clusters))} clusters at {time}")


def _print_changes(segmentations: list[dict[str, Any]], planted_events: list["Event"]) -> None:
    """Print a table of the changes that were found, each beside the one that was planted there."""
    planted = _planted_changes(planted_events)
    click.echo(f"{'simulated':10}{'change':12}{'found: east, north, up mm':28}planted")
    for segmentation in segmentations:
        station = segmentation["station"]
        for change in segmentation["changes"]:
            displacement = _millimetres(change["displacement"])
            truth = _describe_planted(planted, station, change["time"])
            click.echo(f"{station:10}{change['time'][:10]:12}{displacement:24}{truth}")


def _planted_changes(events: list["Event"]) -> list[_PlantedChange]:
    """List each station's steps. An event that ends takes its stations back to where they were."""
    from services.core.times import parse_instant

    changes = []
    for event in events:
        cause = event.properties["cause"]
        for moved in event.properties["stations"]:
            start = parse_instant(moved["start"]) if "start" in moved else event.time
            end = parse_instant(moved["end"]) if "end" in moved else event.time
            changes.append(_PlantedChange(moved["station"], start, end, moved["displacement"], cause))
            if event.end is not None:
                way_back = [-value for value in moved["displacement"]]
                changes.append(_PlantedChange(moved["station"], event.end, event.end, way_back, cause))
    return changes


def _describe_planted(planted: list[_PlantedChange], station: str, time: str) -> str:
    from services.core.times import DAY, parse_instant

    for change in planted:
        is_near = change.time - _MATCH_DAYS * DAY <= parse_instant(time) <= change.end + _MATCH_DAYS * DAY
        if change.station == station and is_near:
            return f"{_millimetres(change.displacement)}  {change.cause}"
    return "    nothing"


def _millimetres(metres: list[float]) -> str:
    return "".join(f"{1000 * value:7.1f}" for value in metres)


def _start_live_network(database: "Database", settings: Settings) -> None:
    """Create the simulator and its chains, unless an earlier demo has."""
    from services.core.times import DAY, format_instant, now
    from services.store.streams import flows
    from services.streams.chains import registry as chains
    from services.streams.sources import registry

    with database.write() as transaction:
        existing = {(flow.role, flow.id) for flow in flows.list_all(transaction)}
        if ("source", _LIVE_NETWORK) not in existing:
            source = {"id": _LIVE_NETWORK, "network": _LIVE_NETWORK, **_SIMULATOR}
            registry.create(transaction, source, settings.stream_policy())
        for name, step in _LIVE_STEPS.items():
            chain = {
                "id": f"{_LIVE_NETWORK}-{name}",
                "steps": [step],
                "input": f"{_LIVE_NETWORK}.positions",
                "from": format_instant(now() - DAY),  # which tells the dashboard that it has seen the history too
                "output": f"{_LIVE_NETWORK}.{name}",
            }
            if ("chain", chain["id"]) not in existing:
                chains.create(transaction, chain, settings.stream_policy())


def _suggest_requests(address: str) -> None:
    body = json.dumps({"inputs": {"series": {"network": _DAILY_NETWORK, "stations": ["SIM1"]}, "probabilities": False}})
    say(f"  curl {address}/collections/stations/items")
    say(f"  curl {address}/processes/segment/execution -H 'Content-Type: application/json' -d '{body}'")
    say(f"  curl -N '{address}/stream?topics={_LIVE_NETWORK}.*&stations=SIM5'")
