"""Reading series, which are kept as chunks of consecutive epochs of one station."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa

from services.domain import Frame, Integers, Network, ordered_channels
from services.store.database import Database, Transaction, in_portions
from services.store.stations import StoredStation
from services.store.tables import chunks
from services.times import Span

Chunk = sa.Row[*tuple[Any, ...]]

_CHUNKS_AT_A_TIME = 8


def read(transaction: Transaction, network: Network, station: StoredStation, span: Span) -> Frame:
    whole = assembled(network, station, chunks_in(transaction, station, span))
    return whole.rows(span.rows(whole.time))


def read_values(transaction: Transaction, network: Network, wanted: Sequence[StoredStation], span: Span) -> list[Frame]:
    """The same as `read` for each of some stations, in one query and with no sigmas."""
    query = sa.select(*(column for column in chunks.c if column.name != "sigmas"), sa.null().label("sigmas"))
    query = query.where(*_overlapping(span))
    rows: dict[int, list[Chunk]] = {station.id: [] for station in wanted}
    for ids in in_portions(list(rows)):
        for row in transaction.execute(query.where(chunks.c.station_id.in_(ids)).execution_options(binary=True)):
            rows[row.station_id].append(row)
    wholes = (assembled(network, one, sorted(rows[one.id], key=lambda row: row.last_time)) for one in wanted)
    return [whole.rows(span.rows(whole.time)) for whole in wholes]


def scan(database: Database, network: Network, station: StoredStation, span: Span) -> Iterator[Frame]:
    """The same as `read`, a piece at a time. No connection is held between pieces, so the reader may be slow."""
    while True:
        with database.read() as transaction:
            rows = chunks_in(transaction, station, span, _CHUNKS_AT_A_TIME)
        whole = assembled(network, station, rows)
        if len(piece := whole.rows(span.rows(whole.time))):
            yield piece
        if len(rows) < _CHUNKS_AT_A_TIME:
            return
        span = Span(rows[-1].last_time + 1, span.end)


def estimate_epochs(transaction: Transaction, wanted: Sequence[StoredStation], span: Span) -> int:
    """How many epochs lie in a span, taking those of a chunk to be evenly spread."""
    if span == Span():
        return sum(station.epochs for station in wanted)
    start, end, total = -(2**62) if span.start is None else span.start, 2**62 if span.end is None else span.end, 0.0
    query = sa.select(chunks.c.first_time, chunks.c.last_time, chunks.c.epochs).where(*_overlapping(span))
    for ids in in_portions([station.id for station in wanted]):
        for first, last, epochs in transaction.execute(query.where(chunks.c.station_id.in_(ids))):
            total += epochs * (min(last, end) - max(first, start) + 1) / (last - first + 1)
    return round(total)


def _overlapping(span: Span) -> Iterator[sa.ColumnElement[bool]]:
    if span.start is not None:
        yield chunks.c.last_time >= span.start
    if span.end is not None:
        yield chunks.c.first_time <= span.end


def chunks_in(
    transaction: Transaction, station: StoredStation, span: Span, limit: int | None = None
) -> Sequence[Chunk]:
    query = sa.select(chunks).where(chunks.c.station_id == station.id).order_by(chunks.c.last_time)
    if span.start is not None:
        query = query.where(chunks.c.last_time >= span.start)
    if span.end is not None:
        # Bounding the key spares a walk through all the later chunks.
        later = chunks.alias()
        ends = sa.select(sa.func.min(later.c.last_time)).where(later.c.station_id == station.id)
        end = sa.literal(span.end, chunks.c.last_time.type)
        bound = sa.func.coalesce(ends.where(later.c.last_time >= end).scalar_subquery(), end)
        query = query.where(chunks.c.last_time <= bound, chunks.c.first_time <= end)
    return transaction.execute(query.limit(limit).execution_options(binary=True)).all()


def assembled(network: Network, station: StoredStation, rows: Sequence[Chunk]) -> Frame:
    channels = ordered_channels(station.channels, *(row.channels for row in rows))
    time = np.concatenate([np.empty(0, np.int64), *map(_times, rows)])
    values = np.full((len(time), len(channels)), np.nan)
    sigmas = np.full_like(values, np.nan) if any(row.sigmas is not None for row in rows) else None
    start = 0
    for row in rows:
        columns = slice(None) if tuple(row.channels) == channels else [channels.index(name) for name in row.channels]
        cells = slice(start, start + row.epochs), columns
        values[cells] = row.readings.reshape(-1, row.epochs).T
        if sigmas is not None and row.sigmas is not None:
            sigmas[cells] = row.sigmas.reshape(-1, row.epochs).T
        start += row.epochs
    code = station.station.code
    return Frame.of_station(code, time, values, channels, sigmas, quantity=network.quantity, interval=network.interval)


def _times(row: Chunk) -> Integers:
    if row.times is None:
        step = (row.last_time - row.first_time) // max(row.epochs - 1, 1)
        return np.asarray(row.first_time + step * np.arange(row.epochs))
    return np.asarray(row.times)
