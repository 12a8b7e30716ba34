"""The peer for the store: pandas, and a table with a row for each epoch."""

import io
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import psycopg

from app.settings import Settings

_NUMBERS = ("east", "north", "up", "sigma_east", "sigma_north", "sigma_up")


def parse(path: Path) -> pd.DataFrame:
    if path.suffix == ".csv":
        return pd.read_csv(path, dtype={"station": str})
    table = pd.read_csv(path, sep=r"\s+", header=None, skiprows=1)
    time = pd.to_datetime(table[3] - 40_586.5, unit="D").astype(str)
    numbers = [table[7] + table[8], table[9] + table[10], table[11] + table[12], table[14], table[15], table[16]]
    return pd.DataFrame(dict(zip(("station", "time", *_NUMBERS), (table[0], time, *numbers), strict=True)))


def load(settings: Settings, name: str, paths: list[Path]) -> None:
    """A transaction for each file, by COPY or executemany."""
    numbers = ", ".join(f"{column} float8" for column in _NUMBERS)
    create = f"CREATE TABLE {name} (station text, time timestamptz, {numbers}, PRIMARY KEY (station, time))"
    with closing(_connect(settings)) as connection:
        connection.execute(create)
        for table in map(parse, paths):
            if settings.database_url:
                with connection.cursor().copy(f"COPY {name} FROM STDIN (FORMAT csv)") as copy:
                    copy.write(table.to_csv(header=False, index=False))
            else:
                connection.executemany(f"INSERT INTO {name} VALUES (?,?,?,?,?,?,?,?)", table.itertuples(index=False))
            connection.commit()


def read(settings: Settings, name: str, station: str) -> np.ndarray:
    query = f"SELECT time, {', '.join(_NUMBERS)} FROM {name} WHERE station = '{station}' ORDER BY time"
    with closing(_connect(settings)) as connection:
        if not settings.database_url:
            return pd.read_sql(query, connection)[list(_NUMBERS)].to_numpy()
        with connection.cursor().copy(f"COPY ({query}) TO STDOUT (FORMAT csv)") as copy:
            return pd.read_csv(io.BytesIO(b"".join(copy)), header=None).iloc[:, 1:].to_numpy()


def _connect(settings: Settings) -> psycopg.Connection | sqlite3.Connection:
    return psycopg.connect(settings.database_url) if settings.database_url else sqlite3.connect(settings.home / "rows")
