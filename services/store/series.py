"""Series, kept as chunks of consecutive epochs of one station."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa

from services.domain import Frame, Network, ordered_channels
from services.store.database import Database, Transaction, clock, in_portions
from services.store.merging import Merge, OnConflict, merge
from services.store.stations import StoredStation
from services.store.tables import chunks, stations
from services.times import Span

CHUNK_EPOCHS = 4096
_CHUNKS_AT_A_TIME = 8


def read(transaction: Transaction, network: Network, station: StoredStation, span: Span) -> Frame:
    whole = _series(network, station, _chunks(transaction, station, span))
    return whole.rows(_within(whole, span))


def scan(database: Database, network: Network, station: StoredStation, span: Span) -> Iterator[Frame]:
    """The same as `read`, a piece at a time. No connection is held between pieces, so the reader may be slow."""
    while True:
        with database.read() as transaction:
            rows = _chunks(transaction, station, span, _CHUNKS_AT_A_TIME)
        whole = _series(network, station, rows)
        if len(piece := whole.rows(_within(whole, span))):
            yield piece
        if len(rows) < _CHUNKS_AT_A_TIME:
            return
        span = Span(rows[-1].last_time + 1, span.end)


def estimate_epochs(transaction: Transaction, wanted: Sequence[StoredStation], span: Span) -> int:
    """How many epochs lie in a span, taking those of a chunk to be evenly spread."""
    if span == Span():
        return sum(station.epochs for station in wanted)
    start, end, total = -(2**62) if span.start is None else span.start, 2**62 if span.end is None else span.end, 0.0
    query = sa.select(chunks.c.first_time, chunks.c.last_time, chunks.c.epochs)
    query = query if span.start is None else query.where(chunks.c.last_time >= start)
    query = query if span.end is None else query.where(chunks.c.first_time <= end)
    for ids in in_portions([station.id for station in wanted]):
        for first, last, epochs in transaction.execute(query.where(chunks.c.station_id.in_(ids))):
            total += epochs * (min(last, end) - max(first, start) + 1) / (last - first + 1)
    return round(total)


def any_sigmas(transaction: Transaction, wanted: Sequence[StoredStation]) -> bool:
    query = sa.select(chunks.c.station_id).where(chunks.c.sigmas.is_not(None)).limit(1)
    portions = in_portions([station.id for station in wanted])
    return any(transaction.execute(query.where(chunks.c.station_id.in_(ids))).first() for ids in portions)


def write(
    transaction: Transaction,
    network: Network,
    station: StoredStation,
    new: Frame,
    on_conflict: OnConflict,
    check: Callable[[Frame], None] | None = None,
) -> Merge:
    """Add a one-station frame. The network must be locked. `check` first sees the stored epochs next to the new."""
    span = Span(int(new.time[0]), int(new.time[-1]))
    rows = _chunks(transaction, station, span) if station.epochs else []
    nearby = stored = _series(network, station, rows)
    if station.epochs and not rows:
        own = sa.select(chunks).where(chunks.c.station_id == station.id).limit(1)
        earlier = own.where(chunks.c.last_time < span.start).order_by(chunks.c.last_time.desc())
        before = transaction.execute(earlier).all()
        nearby = _series(network, station, before or transaction.execute(own.order_by(chunks.c.last_time)).all())
        # Top up the chunk before, or a feed of single epochs would leave a chunk for each.
        if before and len(nearby) < CHUNK_EPOCHS:
            rows, stored = before, nearby
    if check and len(nearby):
        check(nearby)
    merged = merge(stored, new, on_conflict)
    if len(merged.changed):
        _replace_chunks(transaction, station, rows, merged.series)
    return merged


def delete(transaction: Transaction, network: Network, station: StoredStation, span: Span) -> int:
    """Remove the epochs in a span, and count them. The network must be locked."""
    own, removed = chunks.c.station_id == station.id, 0
    inside = own & (sa.true() if span.start is None else chunks.c.first_time >= span.start)
    inside &= sa.true() if span.end is None else chunks.c.last_time <= span.end
    removed += sum(transaction.scalars(sa.delete(chunks).where(inside).returning(chunks.c.epochs)))

    rows = _chunks(transaction, station, span)
    edges = _series(network, station, rows)
    keep = np.ones(len(edges), bool)
    keep[_within(edges, span)] = False
    if removed or not keep.all():
        _replace_chunks(transaction, station, rows, edges.rows(keep), already_removed=removed)
    return removed + int((~keep).sum())


def _chunks(
    transaction: Transaction, station: StoredStation, span: Span, limit: int | None = None
) -> Sequence[sa.Row[*tuple[Any, ...]]]:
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
    return transaction.execute(query.limit(limit)).all()


def _series(network: Network, station: StoredStation, rows: Sequence[sa.Row[*tuple[Any, ...]]]) -> Frame:
    channels = ordered_channels(station.channels, *(row.channels for row in rows))
    time = np.concatenate([np.empty(0, np.int64), *(row.times for row in rows)])
    values = np.full((len(time), len(channels)), np.nan)
    sigmas = np.full_like(values, np.nan) if any(row.sigmas is not None for row in rows) else None
    start = 0
    for row in rows:
        cells = slice(start, start + row.epochs), [channels.index(name) for name in row.channels]
        values[cells] = row.readings.reshape(-1, row.epochs).T
        if sigmas is not None and row.sigmas is not None:
            sigmas[cells] = row.sigmas.reshape(-1, row.epochs).T
        start += row.epochs
    code = station.station.code
    return Frame.of_station(code, time, values, channels, sigmas, quantity=network.quantity, interval=network.interval)


def _within(series: Frame, span: Span) -> slice:
    start = None if span.start is None else np.searchsorted(series.time, span.start)
    return slice(start, None if span.end is None else np.searchsorted(series.time, span.end, side="right"))


def _replace_chunks(
    transaction: Transaction,
    station: StoredStation,
    old: Sequence[sa.Row[*tuple[Any, ...]]],
    series: Frame,
    *,
    already_removed: int = 0,
) -> None:
    own = chunks.c.station_id == station.id
    if old:
        transaction.execute(
            sa.delete(chunks).where(own, chunks.c.last_time.between(old[0].last_time, old[-1].last_time))
        )
    if parts := [series.rows(slice(start, start + CHUNK_EPOCHS)) for start in range(0, len(series), CHUNK_EPOCHS)]:
        transaction.execute(sa.insert(chunks), [_columns(station, part) for part in parts])

    epochs = station.epochs + len(series) - sum(row.epochs for row in old) - already_removed
    firsts = sa.select(chunks.c.first_time).where(own).order_by(chunks.c.last_time).limit(1)
    summary: dict[str, Any] = {
        "channels": list(ordered_channels(station.channels, series.filled_channels())),
        "epochs": epochs,
        "first_time": firsts.scalar_subquery(),
        "last_time": sa.select(sa.func.max(chunks.c.last_time)).where(own).scalar_subquery(),
        "updated": clock(transaction),
    }
    if not epochs:
        summary |= {"channels": [], "reference_frame": None, "origin": None, "breaks": []}
    transaction.execute(sa.update(stations).where(stations.c.id == station.id).values(summary))


def _columns(station: StoredStation, part: Frame) -> dict[str, Any]:
    part = part.with_channels(part.filled_channels() or station.channels or part.channels)
    return {
        "station_id": station.id,
        "first_time": int(part.time[0]),
        "last_time": int(part.time[-1]),
        "epochs": len(part),
        "channels": list(part.channels),
        "times": part.time,
        "readings": part.values.T,
        "sigmas": None if part.sigmas is None or np.isnan(part.sigmas).all() else part.sigmas.T,
    }
