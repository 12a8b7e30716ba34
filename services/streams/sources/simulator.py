"""The source `simulator`, which makes up a live network with noise and earthquakes."""

from dataclasses import replace

import marshmallow as ma

from schemas.base import Count, Instant, Seconds, about
from services.analysis.simulation.live import LiveSimulation
from services.core.network import Nature
from services.core.times import SECOND, now
from services.store import networks
from services.store.database import Transaction
from services.streams import playback
from services.streams.flow_run import FlowRun
from services.streams.policy import Policy
from services.streams.sources.contract import Settings, SourceType, agreeing_in
from services.streams.sources.playing import PlayingSchema, play

_SIMULATED = Nature(simulated=True)


class SimulatorSchema(PlayingSchema):
    """The definition of a source that simulates a network."""

    stations = Count(1, 100_000, load_default=24)
    hertz = ma.fields.Float(load_default=1.0, validate=ma.validate.Range(1e-3, 100), metadata=about("Epochs a second."))
    start = Instant("The first epoch; by default now.")
    epochs = Count(
        1, load_default=None, metadata=about("The source finishes after this many epochs. By default it never does.")
    )
    earthquake_every = Seconds(
        "The time between earthquakes. With null there are none.", lowest=30, load_default=600.0, allow_none=True
    )
    history = Count(
        0,
        100_000,
        load_default=0,
        metadata=about("With no `start`, it begins this many epochs before now, and sends those at once."),
    )
    seed = Count(0, load_default=0)


def _run(run: FlowRun, settings: Settings) -> None:
    interval = _interval_of(settings)
    first_after_creation = (run.flow.created // interval + 1) * interval
    start = settings.get("start", first_after_creation - settings["history"] * interval)
    simulation = LiveSimulation(settings["stations"], interval, start, settings["earthquake_every"], settings["seed"])
    # In real time it is like any feed: what fell into an outage is gone.
    is_real_time = "start" not in settings and settings["speed"] == 1 and settings["epochs"] is None
    position = run.flow.progress.get("position", start - 1)
    if settings["history"] and "start" not in settings and position < first_after_creation - interval:
        position = _catch_up(run, simulation, position, settings["epochs"])
    elif is_real_time:
        position = now()
    windows = playback.simulated_windows(simulation, position, settings["epochs"])
    paced_rows = playback.paced(windows, position, interval, settings["speed"], run.ending)
    play(run, paced_rows, simulation.stations, _SIMULATED)


def _catch_up(run: FlowRun, simulation: LiveSimulation, position: int, most_epochs: int | None) -> int:
    """Send the epochs from the time `position` to the present at once, and return the time that has been reached."""
    present = now()
    epochs = (present - simulation.start) // simulation.interval + 1
    windows = playback.simulated_windows(simulation, position, min(epochs, most_epochs or epochs))
    play(
        run, playback.paced(windows, position, simulation.interval, "max", run.ending), simulation.stations, _SIMULATED
    )
    return present


def _prepare(transaction: Transaction, settings: Settings, policy: Policy) -> None:
    network = networks.get(transaction, settings["network"])
    networks.update(transaction, replace(network, interval=network.interval or _interval_of(settings)))


def _nature(transaction: Transaction, settings: Settings) -> Nature:
    return _SIMULATED


def _interval_of(settings: Settings) -> int:
    return round(SECOND / float(settings["hertz"]))


SIMULATOR = SourceType(
    "simulator",
    SimulatorSchema,
    _run,
    prepare=_prepare,
    kinds=(),
    nature=_nature,
    goes_on=agreeing_in("start", "history"),
)
