"""Temporary databases, and data to fill them with."""

import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import polars as pl

from app.settings import Settings
from benchmarks.support.paths import DATA
from services.core.frame import GNSS_CHANNELS
from services.core.reports import Report
from services.core.times import SECOND, format_instants, parse_instant
from services.formats.contract import ReadOptions
from services.ingest.destination import Destination
from services.ingest.from_files import Importer
from services.jobs.execution import Execution
from services.jobs.plan import plan
from services.jobs.pool import LocalPool
from services.store.database import Database
from tests.support import postgres, real

SECONDS_IN_A_DAY = 86_400


@contextmanager
def temporary_database() -> Iterator[Database]:
    """Open a new SQLite file."""
    with tempfile.TemporaryDirectory() as home, closing(Settings(home=Path(home)).open_database()) as database:
        yield database


@contextmanager
def both_databases() -> Iterator[dict[str, Settings]]:
    """Give the settings of a new SQLite file and a new PostgreSQL server, by name. Both sync to disk at each commit."""
    with tempfile.TemporaryDirectory() as home, postgres.server(postgres.find_programs(), durable=True) as url:
        yield {"SQLite": Settings(home=Path(home)), "PostgreSQL": Settings(database_url=f"{url}/postgres")}


def one_hertz_table(stations: int, seconds: int, first_second: int = 0) -> pl.DataFrame:
    """Simulate positions with sigmas, to a tenth of a millimetre, in order of time as a logger writes them."""
    random = np.random.default_rng(first_second)
    rows = stations * seconds
    time = parse_instant("2020-01-01T00:00:00Z") + (first_second + np.arange(seconds)) * SECOND
    columns = {
        "station": np.tile([f"S{number:03}" for number in range(stations)], seconds),
        "time": pl.Series(format_instants(time)).gather(np.repeat(np.arange(seconds), stations)),
    }
    for channel in GNSS_CHANNELS:
        columns[channel] = random.normal(0, 0.02, rows).round(4)
    for channel in GNSS_CHANNELS:
        columns[f"sigma_{channel}"] = random.uniform(0.01, 0.05, rows).round(4)
    return pl.DataFrame(columns)


def import_files(database: Database, network: str, paths: list[Path]) -> int:
    """Import files as `groundstate import` does, and return how many epochs were added."""
    reports: list[Report] = []
    with Importer(database, Destination(network, publish=False), most_unpacked=1 << 32) as importer:
        for path in paths:
            reports.extend(importer.read_path(path, ReadOptions()))
        reports.extend(importer.finish())
    assert all(report.status == "read" for report in reports), reports
    return sum(report.counts["added"] for report in reports)


@contextmanager
def processes_on(database: Database) -> Iterator[Callable[..., dict]]:
    """Give a function that runs a process on two cores, and returns its JSON."""
    with closing(LocalPool(2)) as pool, pool.executor() as executor:

        def execute(process: str, **inputs: object) -> dict:
            results = Execution(database, executor).run(plan(process, inputs))
            with database.write() as transaction:
                return json.loads(results.commit(transaction).content)

        yield execute


@contextmanager
def real_networks(*names: str) -> Iterator[Callable[..., dict]]:
    """Import some of the real daily networks, and give the function of `processes_on`."""
    with temporary_database() as database, processes_on(database) as execute:
        for name in names:
            real.import_daily(database, DATA, name)
        yield execute
