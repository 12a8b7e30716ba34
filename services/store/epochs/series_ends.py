"""Records where each station's series ends, by blocks of stations, so that a network's epoch updates only a few rows.

A live epoch that is later than the end of its series can only be new. So it is appended to the block's tail without
reading any stored epoch. The table is named `tips`.
"""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa
import zstandard
from numpy.typing import NDArray

from services.core.arrays import Floats, Integers
from services.store.database import Transaction, upsert
from services.store.schema import tables

BLOCK_SIZE = 256  # station ids; the SQL views have this number too

# The end of one station's series, as it is stored. If `epochs` is zero, nothing is known.
_SERIES_END = np.dtype(
    [
        ("latest", "<i8"),  # the time of the last epoch
        ("epochs", "<i8"),  # in chunks and in the tail together
        ("updated", "<i8"),  # when an epoch was last appended
        ("position", "<f4", 3),  # the last east, north and up, by which to tell a jump
    ]
)
SeriesEnds = NDArray[np.void]
_AS_BYTES = np.dtype((np.void, _SERIES_END.itemsize))  # bytes are copied much faster than records

# Positions are kept only this finely, so that they compress. They tell a jump of a metre well enough.
POSITION_STEP = 1 / 16

_COMPRESSION_LEVEL = 1
_LARGEST_POSITION = 1e30  # within the range of a 32-bit float


@dataclass(eq=False)
class Block:
    """A block has the series ends of 256 stations with consecutive ids, and the size and age of their shared tail."""

    number: int
    ends: SeriesEnds = field(default_factory=lambda: np.zeros(BLOCK_SIZE, _SERIES_END))
    version: int = 0  # a new random number at each change
    tail_epochs: int = 0  # that are in the tail and in no chunk
    tail_rows: int = 0
    tail_begun: int | None = None  # when the tail's first row was written
    updated: int | None = None  # when its last row was written


class NetworkBlock(NamedTuple):
    """This is a block, with the network that it belongs to."""

    network: str
    block: Block


def load(transaction: Transaction, network: str, ids: Sequence[int] | Integers | None = None) -> dict[int, Block]:
    """Return by number the blocks of the stations with these ids, or else all the blocks that have a tail."""
    query = sa.select(tables.tips).where(tables.tips.c.network == network)
    if ids is None:
        numbers = []
        query = query.where(tables.tips.c.pieces > 0)
    else:
        numbers = np.unique(np.asarray(ids, np.int64) // BLOCK_SIZE).tolist()
        query = query.where(tables.tips.c.block.in_(numbers))
    blocks = {number: Block(number) for number in numbers}
    for row in transaction.execute(query.execution_options(binary=True)):
        blocks[row.block] = _block(row, _unpack_ends(row.payload))
    return blocks


def load_block_of(transaction: Transaction, network: str, station_id: int) -> Block:
    return load(transaction, network, [station_id])[station_id // BLOCK_SIZE]


def with_tails(transaction: Transaction) -> list[NetworkBlock]:
    """Return every network's blocks that have a tail, the oldest tail first. Their series ends are left out."""
    columns = [column for column in tables.tips.c if column.name != "payload"]
    query = sa.select(*columns).where(tables.tips.c.pieces > 0).order_by(tables.tips.c.since)
    no_ends = np.zeros(0, _SERIES_END)
    return [NetworkBlock(row.network, _block(row, no_ends)) for row in transaction.execute(query)]


def of_stations(blocks: Mapping[int, Block], ids: Integers) -> SeriesEnds:
    """Return a copy of the series ends of the stations with these ids."""
    numbers = np.array(sorted(blocks))
    all_ends = np.concatenate([blocks[number].ends.view(_AS_BYTES) for number in numbers.tolist()])
    block_starts = np.searchsorted(numbers, ids // BLOCK_SIZE) * BLOCK_SIZE
    return np.asarray(all_ends[block_starts + ids % BLOCK_SIZE]).view(_SERIES_END)


def put(blocks: Sequence[Block], ids: Integers, ends: SeriesEnds) -> None:
    """Set the series ends of the stations with these ids, in their blocks, which are in order of number."""
    order = np.argsort(ids // BLOCK_SIZE, kind="stable")
    bounds = np.searchsorted(ids[order] // BLOCK_SIZE, [block.number for block in blocks[1:]])
    for block, members in zip(blocks, np.split(order, bounds), strict=True):
        block.ends.view(_AS_BYTES)[ids[members] % BLOCK_SIZE] = ends.view(_AS_BYTES)[members]


def storable_position(position: Floats) -> Floats:
    """Round and clip positions to what the field `position` holds."""
    steps = np.rint(position.clip(-_LARGEST_POSITION, _LARGEST_POSITION) / POSITION_STEP)
    return np.asarray(steps * POSITION_STEP + 0.0)  # adding zero turns -0 into 0


def save(transaction: Transaction, network: str, blocks: Iterable[Block]) -> None:
    """Store some blocks. The network must be locked."""
    rows = [_columns(network, block) for block in blocks]
    if not rows:
        return
    insert = upsert(transaction, tables.tips)
    changes = {column.name: insert.excluded[column.name] for column in tables.tips.c if not column.primary_key}
    transaction.execute(insert.on_conflict_do_update(index_elements=["network", "block"], set_=changes), rows)


def _columns(network: str, block: Block) -> dict[str, Any]:
    used_slots = np.flatnonzero(block.ends["epochs"])
    return {
        "network": network,
        "block": block.number,
        "version": secrets.randbits(63),
        "waiting": block.tail_epochs,
        "pieces": block.tail_rows,
        "since": block.tail_begun,
        "updated": block.updated,
        "last_time": int(block.ends["latest"][used_slots].max()) if len(used_slots) else None,
        "payload": zstandard.compress(block.ends.tobytes(), _COMPRESSION_LEVEL),
    }


def _unpack_ends(payload: bytes) -> SeriesEnds:
    return np.frombuffer(bytearray(zstandard.decompress(payload)), _SERIES_END)


def _block(row: sa.Row[*tuple[Any, ...]], ends: SeriesEnds) -> Block:
    return Block(
        row.block,
        ends,
        version=row.version,
        tail_epochs=row.waiting,
        tail_rows=row.pieces,
        tail_begun=row.since,
        updated=row.updated,
    )
