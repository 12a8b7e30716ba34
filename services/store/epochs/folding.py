"""Moves epochs from tails into short chunks (folding), and from those into full chunks (compacting).

Topping up a chunk at each fold would rewrite it thirty times. The network must be locked for all that writes here.
"""

from collections.abc import Collection, Sequence
from itertools import compress, pairwise, takewhile
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from services.core import rearrange
from services.core.network import Network
from services.core.times import FAR_FUTURE, LONG_AGO, SECOND, established_interval
from services.store import stations
from services.store.database import Transaction, insert_many
from services.store.epochs import chunk_rows, series_ends, tails
from services.store.epochs.chunk_rows import join_chunks
from services.store.epochs.series_ends import BLOCK_SIZE, Block
from services.store.schema import tables
from services.store.schema.tables import chunks
from services.store.stations import StoredStation

# A tail is due to be folded when it reaches any of these.
_LONGEST_WAIT = 120 * SECOND
_LONGEST_SILENCE = 10 * SECOND
_MOST_TAIL_EPOCHS = 65_536
_MOST_TAIL_ROWS = 1024

_OVERGROWN_FACTOR = 4
_MOST_SHORT_CHUNKS = 32
_OVERDUE_FACTOR = 1.5

_STATION = tables.stations.c
_SELECT_SUMMARY = sa.select(*_STATION["id", "last_time", "channels", "interval_us"])
_UPDATE_SUMMARY = (
    sa.update(tables.stations)
    .where(_STATION.id == sa.bindparam("station_id"))
    .values(epochs=_STATION.epochs + sa.bindparam("added"), loose=_STATION.loose + 1)
)


class DueStation(NamedTuple):
    """This is a station whose short chunks should be joined."""

    network: str
    code: str
    is_overdue: bool


def urgency(block: Block, now: int) -> float:
    """Return how urgent it is to fold a block's tail. From 1 on, the fold is due."""
    age = now - (block.tail_begun or now)
    silence = now - (block.updated or now)
    return max(
        age / _LONGEST_WAIT,
        silence / _LONGEST_SILENCE,
        block.tail_epochs / _MOST_TAIL_EPOCHS,
        block.tail_rows / _MOST_TAIL_ROWS,
    )


def is_overgrown(block: Block) -> bool:
    """Tell whether a tail is so long that no worker can be folding it, or none can keep up."""
    has_too_many_epochs = block.tail_epochs > _OVERGROWN_FACTOR * _MOST_TAIL_EPOCHS
    has_too_many_rows = block.tail_rows > _OVERGROWN_FACTOR * _MOST_TAIL_ROWS
    return has_too_many_epochs or has_too_many_rows


def fold_blocks(transaction: Transaction, network: str, numbers: Sequence[int] | None = None) -> None:
    """Fold the tails of the blocks with these numbers, or else all of the network's tails."""
    first_ids = None if numbers is None else [number * BLOCK_SIZE for number in numbers]
    blocks = series_ends.load(transaction, network, first_ids)
    for block in blocks.values():
        _fold(transaction, network, block, only=None)
        tails.clear(transaction, network, block)
    series_ends.save(transaction, network, blocks.values())


def fold_stations(transaction: Transaction, network: str, ids: Collection[int]) -> None:
    """Fold the epochs of some stations, and leave the others of their blocks in the tail."""
    blocks = series_ends.load(transaction, network, list(ids))
    for block in blocks.values():
        block.tail_epochs -= _fold(transaction, network, block, only=ids)
    series_ends.save(transaction, network, blocks.values())


def _fold(transaction: Transaction, network: str, block: Block, only: Collection[int] | None) -> int:
    """Copy a tail's epochs into new chunks, and return how many they were."""
    tail = tails.Tail(transaction, network, block.number)
    ids = tail.station_ids
    chosen = [station_id for station_id in ids if only is None or station_id in only]
    summaries = {row.id: row for row in transaction.execute(_SELECT_SUMMARY.where(_STATION.id.in_(chosen)))}
    ends_of_chunks = np.array([_end_of_chunks(summaries.get(station_id)) for station_id in ids], np.int64)
    is_new = tail.frame.time > ends_of_chunks[rearrange.owners(tail.frame)]
    if not is_new.any():
        return 0
    frame = rearrange.where(tail.frame, is_new)
    has_new_epochs = tail.frame.last_times() > ends_of_chunks
    folded = [summaries[station_id] for station_id in compress(ids, has_new_epochs)]

    new_chunks = chunk_rows.as_chunks(frame, [row.id for row in folded], [row.channels for row in folded])
    insert_many(transaction, chunks, new_chunks)
    changes = []
    intervals: dict[int, int | None] = {}
    for station, (start, stop) in zip(folded, pairwise(frame.bounds.tolist()), strict=True):
        changes.append(
            {
                "station_id": station.id,
                "added": stop - start,
                "last_time": int(frame.time[stop - 1]),
                "updated": int(block.ends["updated"][station.id % BLOCK_SIZE]),
            }
        )
        if station.interval_us is None:
            intervals[station.id] = established_interval(frame.time[start:stop])
    transaction.execute(_UPDATE_SUMMARY, changes)
    stations.set_intervals(transaction, network, intervals)
    return len(frame)


def _end_of_chunks(summary: sa.Row[*tuple[Any, ...]] | None) -> int:
    """Return the time after which a station's epochs in the tail are to be folded."""
    if summary is None:
        return FAR_FUTURE
    return LONG_AGO if summary.last_time is None else int(summary.last_time)


def to_compact(transaction: Transaction, limit: int) -> list[DueStation]:
    """Return some of the stations that have so many short chunks that those should be joined."""
    query = sa.select(*_STATION["network", "code", "loose"]).where(_STATION.loose >= _MOST_SHORT_CHUNKS).limit(limit)
    rows = transaction.execute(query)
    return [DueStation(row.network, row.code, row.loose > _OVERDUE_FACTOR * _MOST_SHORT_CHUNKS) for row in rows]


def compact(transaction: Transaction, network: Network, codes: Sequence[str]) -> None:
    """Join the short chunks that folding has left at the end of some stations' series."""
    for station in stations.find(transaction, network.id, codes).values():
        short_chunk_ends = _short_chunk_ends(transaction, station)
        if len(short_chunk_ends) > 1:
            _rewrite_chunks(transaction, network, station, from_time=short_chunk_ends[-1])
        transaction.execute(sa.update(tables.stations).where(_STATION.id == station.id).values(loose=0))


def _short_chunk_ends(transaction: Transaction, station: StoredStation) -> list[int]:
    """Return the last time of each short chunk at the end of a series, the latest first."""
    folds = transaction.execute(sa.select(_STATION.loose).where(_STATION.id == station.id)).scalar_one()
    query = sa.select(chunks.c.last_time, chunks.c.epochs).where(chunks.c.station_id == station.id)
    latest = transaction.execute(query.order_by(chunks.c.last_time.desc()).limit(folds + 1)).all()
    short = takewhile(lambda chunk: chunk.epochs < chunk_rows.CHUNK_EPOCHS // 2, latest)
    return [chunk.last_time for chunk in short]


def _rewrite_chunks(transaction: Transaction, network: Network, station: StoredStation, from_time: int) -> None:
    is_chosen = (chunks.c.station_id == station.id) & (chunks.c.last_time >= from_time)
    query = sa.select(chunks).where(is_chosen).order_by(chunks.c.last_time).execution_options(binary=True)
    series = join_chunks(network, station, transaction.execute(query).all())
    transaction.execute(sa.delete(chunks).where(is_chosen))
    insert_many(transaction, chunks, chunk_rows.as_chunks(series, [station.id], [station.channels]))
    if station.interval is None:  # a slow station has too few epochs in any one fold
        stations.set_intervals(transaction, network.id, {station.id: established_interval(series.time)})
