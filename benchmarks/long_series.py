"""Evaluating 1 Hz data: from the store to the result's JSON

No real record here is a day long, so the series is drawn from a six-state model of AZU1.
"""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from app.settings import Settings
from benchmarks.support.databases import SECONDS_IN_A_DAY
from benchmarks.support.hmmlearn_peer import peer_of
from benchmarks.support.real_series import azu1
from benchmarks.support.report import print_head, print_row, seconds_of, verdict
from benchmarks.support.warm_up import warm_up
from services.analysis.hmm.fitting import FitSettings, fit_hmm
from services.core.arrays import Floats
from services.core.frame import GNSS_CHANNELS, Frame
from services.core.model import Hmm
from services.core.times import SECOND, format_instant, parse_instant
from services.ingest.destination import Destination
from services.ingest.from_frames import write_frame
from services.jobs.execution import Execution
from services.jobs.plan import plan
from services.store import networks
from services.store.database import Database

_START = parse_instant("2020-01-01T00:00:00Z")
_LENGTHS_DAYS = (1, 3, 10)
_STATES = 6
_SWITCH_PROBABILITY = 1e-3  # at each epoch


class _Cost(NamedTuple):
    """What one evaluation takes."""

    seconds: float
    idle_megabytes: float  # resident, before it
    added_megabytes: float  # at the peak


def _megabytes(field: str) -> float:
    """Read one of this process's sizes in proc_pid_status(5)."""
    lines = Path("/proc/self/status").read_text().splitlines()
    line = next(line for line in lines if line.startswith(field))
    return int(line.split()[1]) * 1024 / 1e6


def _first_epochs(epochs: int) -> dict[str, str]:
    """Return a selection of the stored series."""
    last = _START + (epochs - 1) * SECOND
    return {"network": "fast", "datetime": f"{format_instant(_START)}/{format_instant(last)}"}


def _run_job(database: Database, process: str, **inputs: object) -> None:
    """Run a whole job in this one process, so that all its memory is counted."""
    results = Execution(database, ThreadPoolExecutor(1)).run(plan(process, inputs))
    with database.write() as transaction:
        results.commit(transaction)


def _measure_evaluation(home: Path, epochs: int) -> _Cost:
    """Evaluate three times: the first gives the memory, and the quickest the time. This needs a new process."""
    database = Settings(home=home).open_database()
    warm_up()
    _run_job(database, "evaluate", series={"network": "fast", "datetime": "2020-01-05T00:00:00Z"})
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    idle_megabytes = _megabytes("VmRSS")
    series = _first_epochs(epochs)
    times = [seconds_of(_run_job, database, "evaluate", series=series)]
    added_megabytes = _megabytes("VmHWM") - idle_megabytes
    for _ in range(2):
        times.append(seconds_of(_run_job, database, "evaluate", series=series))
    return _Cost(min(times), idle_megabytes, added_megabytes)


def _simulate() -> tuple[Hmm, Floats]:
    """Return a model whose states last for minutes, and one day drawn from it that repeats."""
    hmm, _ = fit_hmm(azu1(), FitSettings(states=_STATES))
    hmm.transitions[...] = _SWITCH_PROBABILITY / _STATES + np.eye(_STATES) * (1 - _SWITCH_PROBABILITY)
    day, _ = peer_of(hmm).sample(SECONDS_IN_A_DAY, random_state=0)
    return hmm, np.tile(day, (max(_LENGTHS_DAYS), 1))


def _store_and_train(home: Path, values: Floats) -> None:
    database = Settings(home=home).open_database()
    frame = Frame.of_station("FAST", _START + np.arange(len(values)) * SECOND, values, GNSS_CHANNELS)
    with database.write() as transaction:
        networks.ensure(transaction, "fast")
        write_frame(transaction, frame, [], Destination("fast", publish=False))
    _run_job(database, "train", series=_first_epochs(SECONDS_IN_A_DAY // 4), states=_STATES)


def _measure_length(home: Path, hmm: Hmm, values: Floats) -> _Cost:
    """Print the row of a series as long as these values, and return its cost."""
    epochs = len(values)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        cost = process.submit(_measure_evaluation, home, epochs).result()
    print_row(
        f"{epochs:,}",
        f"{cost.seconds:.2f}",
        f"{cost.seconds / epochs * 1e6:.1f}",
        f"{cost.added_megabytes:.0f}",
        f"{cost.idle_megabytes:.0f}",
    )
    return cost


def run() -> bool:
    hmm, values = _simulate()
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        _store_and_train(home, values)
        print_head(
            "Epochs",
            "Seconds",
            "µs an epoch",
            "Memory added, MB",
            "Idle process, MB",
        )
        costs = {days: _measure_length(home, hmm, values[: days * SECONDS_IN_A_DAY]) for days in _LENGTHS_DAYS}
    is_met = costs[1].added_megabytes < 100 and costs[10].seconds / 10 < 1.5 * costs[1].seconds
    is_lean = verdict("a day in under 100 MB, and the cost of an epoch within 1.5 times at ten days", is_met)

    # The processes that are measured import this module too, and the release's tools would add to their memory.
    from benchmarks.support.posteriors import compare_posteriors

    return compare_posteriors(hmm, [values[: days * SECONDS_IN_A_DAY] for days in _LENGTHS_DAYS]) and is_lean
