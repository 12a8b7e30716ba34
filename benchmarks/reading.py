"""A 1 Hz station-day with sigmas: from the store to arrays, and its size"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import psycopg

from benchmarks import rows
from benchmarks.common import databases, import_files, one_hertz, row, table_head, timed, verdict
from tests.support.series import stored

_STATIONS, _DAY = 10, 86_400


def _milliseconds(work: partial) -> float:
    return 1000 * float(np.median([timed(partial(work, f"S{number:03}"))[0] for number in range(_STATIONS)]))


def run() -> bool:
    met = True
    table_head("Database", "Read, ms", "A row an epoch, ms", "Bytes an epoch", "A row an epoch, bytes")
    with tempfile.TemporaryDirectory() as folder, databases() as everywhere:
        one_hertz(_STATIONS, _DAY).write_csv(path := Path(folder, "day.csv"))
        for name, settings in everywhere.items():
            database = settings.open_database()
            import_files(database, "net", [path])
            rows.load(settings, "rows", [path])
            series = stored(database, "S000")
            assert (np.hstack([series.values, series.sigmas]) == rows.read(settings, "rows", "S000")).all()
            ours, theirs = _milliseconds(partial(stored, database)), _milliseconds(partial(rows.read, settings, "rows"))
            database.close()
            if settings.database_url:
                with psycopg.connect(settings.database_url) as connection:
                    query = "SELECT pg_total_relation_size('chunks'), pg_total_relation_size('rows')"
                    sizes = np.array(connection.execute(query).fetchone()) / (_STATIONS * _DAY)
                met &= sizes[0] <= 64
            else:
                sizes = np.array([(settings.home / file).stat().st_size for file in ("groundstate.db", "rows")])
                sizes = sizes / (_STATIONS * _DAY)
            row(name, f"{ours:.0f}", f"{theirs:.0f}", f"{sizes[0]:.1f}", f"{sizes[1]:.0f}")
            met &= ours < 60
    return verdict("under 60 ms, and at most 64 bytes in PostgreSQL", met)
