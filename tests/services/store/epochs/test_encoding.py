"""Every stored number comes back exactly, in Python and in the SQL views, and short decimals take few bytes."""

import itertools
from contextlib import closing
from dataclasses import replace
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import psycopg
import pytest
import sqlalchemy as sa
from hypothesis import given
from hypothesis import strategies as st

from migrations.versions import v0016_no_arrays
from services.core.errors import Conflict
from services.core.frame import GNSS_CHANNELS, Frame
from services.core.times import DAY, SECOND
from services.formats.contract import Batch, Rows
from services.ingest.destination import Destination
from services.ingest.from_feeds import write_feed
from services.ingest.from_frames import write_frame
from services.store.backups import snapshots
from services.store.database import Database
from services.store.epochs import chunk_rows
from services.store.epochs.encoding import decode_integers, decode_table, encode_floats, encode_integers
from services.store.schema import migrate, tables
from tests.support import live, postgres
from tests.support.marks import on_sqlite
from tests.support.series import START, noise, put_all, stored
from tests.support.storage import copy_into_older_schema

TENTHS = np.rint(200 * noise(600, 1)[:, 0])
EXTREMES = [np.nan, -0.0, 0.0, 5e-324, -1.7976931348623157e308, np.inf, -np.inf, 1 / 3, 2.0**53, 1e-40]
# Each kind of column, and the most bytes that a value of it may take.
COLUMNS = {
    "tenths of a millimetre": (TENTHS / 1e4, 2.1),
    "far from zero": ((TENTHS + 48871033460) / 1e4, 2.1),
    "converted from millimetres": (np.rint(TENTHS / 5) / 10 * 0.001, 2.7),
    "with gaps": (np.where(TENTHS % 5 == 0, np.nan, TENTHS / 1e4), 2.1),
    "with extremes": (np.append(TENTHS / 1e4, EXTREMES), 2.2),
    "with an outlier": (np.append(TENTHS / 1e4, 99999.0), 4.1),
    "constant": (np.full(600, 0.03), 0.1),
    "missing": (np.full(600, np.nan), 1.1),
    "single precision": (np.append(noise(600, 1), [np.nan, 1e-40, -0.0]).astype(np.float32).astype(float), 4.1),
    "double precision": (np.append(noise(600, 1), EXTREMES), 8.1),
}


def decoded(column, count):
    table = np.empty((count, 1))
    decode_table(column, table, [0])
    return table[:, 0]


def bits(values):
    """All NaNs are one."""
    return np.where(np.isnan(values), np.nan, values).tobytes()


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_is_exact_and_small(name):
    values, most_bytes = COLUMNS[name]
    (column,) = encode_floats(values, np.array([0, len(values)]))
    assert bits(decoded(column, len(values))) == bits(values)
    assert len(column) <= most_bytes * len(values)


DECIMALS = st.integers(-70_000, 70_000).map(lambda number: number / 1e4)


@given(st.lists(st.lists(DECIMALS | DECIMALS | st.floats(), min_size=1, max_size=20), min_size=1, max_size=6))
def test_any_stretches_of_floats_come_back(stretches):
    bounds = np.cumsum([0, *map(len, stretches)])
    values = np.concatenate(stretches)
    for column, (start, stop) in zip(encode_floats(values, bounds), pairwise(bounds), strict=True):
        assert bits(decoded(column, stop - start)) == bits(values[start:stop])


@given(st.lists(st.lists(st.integers(-(2**61), 2**61) | st.integers(0, 300), min_size=1), min_size=1, max_size=6))
def test_any_stretches_of_integers_come_back(stretches):
    columns = encode_integers(np.concatenate(stretches), np.cumsum([0, *map(len, stretches)]))
    assert [decode_integers(column).tolist() for column in columns] == stretches


@pytest.mark.parametrize("settings", ["postgresql"], indirect=True)
def test_sql_decodes_the_same(settings, database):
    with psycopg.connect(settings.database_url) as connection:
        columns = [encode_floats(values, np.array([0, len(values)]))[0] for values, _ in COLUMNS.values()]
        for number, (values, _) in enumerate(COLUMNS.values(), 1):
            query = "SELECT groundstate_floats(%s, %s)"
            (found,) = connection.execute(query, [b"".join(columns), number], binary=True).fetchone()
            assert bits(np.array(found, float)) == bits(values)
        for numbers in ([7], [3, 200], [-(10**15), 5, 2 * 10**17 + 1], [0, 1, 2**31 + 5], [SECOND, 999 * SECOND, 0]):
            (column,) = encode_integers(np.array(numbers), np.array([0, len(numbers)]))
            assert connection.execute("SELECT groundstate_integers(%s)", [column]).fetchone() == (numbers,)


def chunk_sizes(database):
    """Give the epochs and the bytes of each chunk, by its first and last time."""
    with database.read() as transaction:
        rows = transaction.execute(sa.select(tables.chunks).order_by(tables.chunks.c.last_time))
        return {(row.first_time, row.last_time, row.readings): row.epochs for row in rows}


@on_sqlite
@pytest.mark.parametrize("days_sent_again", [0, 14, 999])
def test_a_new_day_rewrites_few_epochs_and_leaves_few_chunks(database, days_sent_again):
    values = (0.002 * noise(700, 3)).round(5)

    def send(first, last, rapid_days):
        sent = values[first:last].copy()
        sent[len(sent) - rapid_days :] += 0.001
        frame = Frame.of_station("A", START + DAY * np.arange(first, last), sent, GNSS_CHANNELS)
        with database.write() as transaction:
            write_frame(transaction, frame, [], Destination("net", publish=False))

    rapid_days = 13 if days_sent_again == 14 else 0
    send(0, 600, 0)
    written = 0
    for day in range(600, 700):
        before = chunk_sizes(database)
        send(max(day - days_sent_again, 0), day + 1, rapid_days)
        after = chunk_sizes(database)
        written += sum(epochs for chunk, epochs in after.items() if chunk not in before)
        assert len(after) <= 6
    assert written / 100 < 45
    values[700 - rapid_days :] += 0.001
    assert stored(database, "A").values.tolist() == values.tolist()


@on_sqlite
@pytest.mark.slow
def test_real_positions_with_sigmas_take_under_16_bytes(database, data):
    put_all(database, sorted((data / "highrate/kumamoto").glob("2016*")))
    with database.read() as transaction:
        rows = transaction.execute(sa.select(tables.chunks)).all()
    size = sum(len(part) for row in rows for part in (row.times, row.readings, row.sigmas, row.qualities) if part)
    assert size / sum(row.epochs for row in rows) < 16


@pytest.fixture
def before_upgrade(settings, tmp_path, monkeypatch):
    """Give a database of schema 0014 with 12 chunks and a tail, and the series that it holds."""
    monkeypatch.setattr(chunk_rows, "CHUNK_EPOCHS", 8)
    monkeypatch.setattr(v0016_no_arrays, "PIECE_ROWS", 3)
    simulation = live.simulation(3)
    source_settings = replace(settings, home=tmp_path / "source", database_url="")
    with closing(source_settings.open_database()) as source, closing(settings.open_database(migrate=False)) as old:
        with source.write() as transaction:
            for first, last in ((0, 30), (30, 31), (33, 36)):
                frame = live.seconds(simulation, first, last)
                rows = Rows.of_frame(replace(frame, quality=(frame.time // SECOND % 3).astype(np.uint8)))
                write_feed(transaction, Destination("net"), [Batch(rows)])
        copy_into_older_schema(source, old, "0014")
        yield old, [stored(source, code) for code in ("SIM1", "SIM2", "SIM3")]


def upgrade_half(database, keyring):
    encode_piece = v0016_no_arrays.encode_piece
    calls = itertools.count(1)

    def killed_in_the_third(transaction, table, after):
        last = encode_piece(transaction, table, after)
        if next(calls) == 3:
            raise KeyboardInterrupt
        return last

    with patch.object(v0016_no_arrays, "encode_piece", killed_in_the_third), pytest.raises(KeyboardInterrupt):
        migrate.upgrade(database, keyring)


def assert_holds(database, expected):
    for frame in expected:
        back = stored(database, frame.station)
        assert len(back) == 34
        assert back.time.tolist() == frame.time.tolist()
        assert back.quality.tolist() == (frame.time // SECOND % 3).tolist()
        assert (bits(back.values), bits(back.sigmas)) == (bits(frame.values), bits(frame.sigmas))


def test_an_upgrade_that_is_killed_goes_on_and_the_views_stay_whole(settings, before_upgrade, monkeypatch, caplog):
    old, expected = before_upgrade

    def in_views():
        if not settings.database_url:
            return None
        with old.read() as transaction:
            views = ("observations", "channel_observations")
            return [sorted(transaction.exec_driver_sql(f"SELECT * FROM {view}").all()) for view in views]

    views_before = in_views()
    upgrade_half(old, settings.keyring())
    with old.read() as transaction:
        counts = "SELECT count(*), count(NULLIF(length(readings), 0)) FROM chunks"
        assert tuple(transaction.exec_driver_sql(counts).one()) == (12, 6)
        assert transaction.exec_driver_sql("SELECT count(*) FROM tails").scalar() == 2
    assert in_views() == views_before

    monkeypatch.setattr(migrate, "_CHUNKS_IN_A_REPORT", 3)
    caplog.set_level("INFO", migrate.__name__)
    migrate.upgrade(old, settings.keyring())
    assert "must first encode 6 chunks" in caplog.text
    assert "has encoded 3 of 6 chunks" in caplog.text
    assert in_views() == views_before
    assert_holds(old, expected)


def test_a_half_upgraded_database_moves_to_the_other_kind(settings, before_upgrade, postgres_server, tmp_path):
    old, expected = before_upgrade
    upgrade_half(old, settings.keyring())
    with (
        postgres.database(postgres_server) as url,
        closing(Database(tmp_path / "other.db" if settings.database_url else url)) as other,
    ):
        with snapshots.take(old) as snapshot:
            snapshots.load(other, snapshot, settings.keyring())
        assert_holds(other, expected)


@pytest.mark.parametrize("settings", ["postgresql"], indirect=True)
def test_a_view_of_the_arrays_stops_the_upgrade_before_it_changes_anything(settings, before_upgrade):
    old, expected = before_upgrade
    with old.write() as transaction:
        transaction.exec_driver_sql("CREATE VIEW own_arrays AS SELECT readings FROM chunks")
        transaction.exec_driver_sql("CREATE VIEW own_counts AS SELECT epochs FROM chunks")
        transaction.exec_driver_sql("CREATE VIEW own_east AS SELECT east FROM observations")
    with pytest.raises(Conflict, match="these views read: own_arrays; drop them"):
        migrate.upgrade(old, settings.keyring())
    assert migrate.revisions(old).current == "0014"

    with old.write() as transaction:
        transaction.exec_driver_sql("DROP VIEW own_arrays")
    migrate.upgrade(old, settings.keyring())
    assert_holds(old, expected)
