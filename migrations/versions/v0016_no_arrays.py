"""Encodes the arrays that are left, drops their columns, and compresses the series ends.

`encode_piece` does the same work in short transactions, which `migrate.upgrade` runs before this revision. So a large
store needs no long transaction, and an upgrade that is killed goes on where it stopped.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa
import zstandard
from alembic import op

from migrations.versions.v0015_encoded_series import ARRAYS, REQUIRED, create_views, decoded
from services.store.epochs.encoding import encode_integers, encode_table
from services.store.schema import native_arrays

revision = "0016"
down_revision = "0015"

Key = Sequence[Any]

_KEYS = {"chunks": ("station_id", "last_time"), "tails": ("network", "block", "number")}
_ARRAY_TYPES = {
    "station_ids": native_arrays.INTEGERS,
    "times": native_arrays.INSTANTS,
    "readings": native_arrays.FLOATS,
    "sigmas": native_arrays.FLOATS,
    "qualities": native_arrays.INTEGERS,
}
PIECE_ROWS = 100
_SERIES_END_BYTES = 36
_BLOCK_SIZE = 256


def count_chunks_left(connection: sa.Connection) -> int:
    """Count the chunks that still have arrays."""
    return int(connection.exec_driver_sql("SELECT count(*) FROM chunks WHERE length(readings) = 0").scalar_one())


def encode_piece(connection: sa.Connection, name: str, after: Key | None) -> Key | None:
    """Encode the next few rows of a table that still have arrays. Return the key of the last, or None at the end."""
    is_postgresql = connection.dialect.name == "postgresql"
    arrays = [f"array_{column}" for column in ARRAYS[name]]
    table = sa.table(name, *map(sa.column, [*_KEYS[name], "channels", *ARRAYS[name], *arrays]))
    key = [table.c[column] for column in _KEYS[name]]
    contents = [sa.func.array_send(table.c[column]) if is_postgresql else table.c[column] for column in arrays]
    # The keys are chosen apart, or PostgreSQL might unpack all the arrays that are left in order to sort them.
    next_keys = sa.select(*key).where(sa.func.length(table.c.readings) == 0).order_by(*key).limit(PIECE_ROWS)
    if after is not None:
        next_keys = next_keys.where(sa.tuple_(*key) > tuple(after))
    query = sa.select(*key, table.c.channels, *contents).where(sa.tuple_(*key).in_(next_keys.correlate(None)))
    rows = connection.execute(query.order_by(*key).execution_options(binary=True)).all()
    if not rows:
        return None

    changes = []
    for row in rows:
        channels = row.channels if is_postgresql else json.loads(row.channels)
        change = {f"key_{column}": value for column, value in zip(_KEYS[name], row, strict=False)}
        for column, content in zip(ARRAYS[name], row[len(key) + 1 :], strict=True):
            if content is not None and is_postgresql:
                content = _ARRAY_TYPES[column].from_wire(content)
            change[column] = None if content is None else _encoded(column, content, len(channels))
        changes.append(change)
    empty: sa.ColumnElement[Any] = sa.literal_column("'{}'" if is_postgresql else "x''")
    emptied = {f"array_{column}": empty if column in REQUIRED[name] else sa.null() for column in ARRAYS[name]}
    update = sa.update(table).where(*(column == sa.bindparam(f"key_{column.name}") for column in key))
    connection.execute(update.values(emptied), changes)
    return rows[-1][: len(key)]


def _encoded(column: str, content: bytes, channels: int) -> bytes:
    numbers = np.frombuffer(content, _ARRAY_TYPES[column].dtype)
    if _ARRAY_TYPES[column] is not native_arrays.FLOATS:
        return encode_integers(numbers, np.array([0, len(numbers)]))[0]
    table = numbers.reshape(channels, -1).T
    return b"".join(next(encode_table(table, np.array([0, len(table)]))))


def _compress_series_ends(connection: sa.Connection) -> None:
    """Rewrite each payload. It had a byte for each used slot of its block, and then the series end of each."""
    tips = sa.table("tips", sa.column("network"), sa.column("block"), sa.column("payload"))
    for network, block, payload in connection.execute(sa.select(tips)).all():
        count = len(payload) // (1 + _SERIES_END_BYTES)
        ends = np.zeros((_BLOCK_SIZE, _SERIES_END_BYTES), np.uint8)
        used_slots = np.frombuffer(payload, np.uint8, count)
        ends[used_slots] = np.frombuffer(payload[count:], np.uint8).reshape(count, _SERIES_END_BYTES)
        update = sa.update(tips).where(tips.c.network == network, tips.c.block == block)
        connection.execute(update.values(payload=zstandard.compress(ends.tobytes())))


def upgrade() -> None:
    connection = op.get_bind()
    for table in ARRAYS:
        last = encode_piece(connection, table, None)
        while last is not None:
            last = encode_piece(connection, table, last)
    if connection.dialect.name == "postgresql":
        create_views(decoded)
        for table, names in REQUIRED.items():
            for name in names:
                op.alter_column(table, name, server_default=None)
    for table, names in ARRAYS.items():
        for name in names:
            op.execute(f"ALTER TABLE {table} DROP COLUMN array_{name}")
    _compress_series_ends(connection)
