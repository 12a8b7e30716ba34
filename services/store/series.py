"""Series, kept as chunks of consecutive epochs of one station."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa

from services.domain import Frame, Network, ordered_channels
from services.store.database import Transaction, clock
from services.store.merging import Merge, OnConflict, merge
from services.store.stations import StoredStation
from services.store.tables import chunks, stations
from services.times import Span

CHUNK_EPOCHS = 4096


def read(transaction: Transaction, network: Network, station: StoredStation, span: Span) -> Frame:
    whole = _series(network, station, _chunks(transaction, station, span))
    return whole.rows(_within(whole, span))


def write(
    transaction: Transaction, network: Network, station: StoredStation, new: Frame, on_conflict: OnConflict
) -> Merge:
    """Add a one-station frame. The network must be locked."""
    span = Span(int(new.time[0]), int(new.time[-1]))
    rows = list(_chunks(transaction, station, span))
    if not rows and station.epochs:
        # Top up the chunk before, or a feed of single epochs would leave a chunk for each.
        earlier = sa.select(chunks).where(chunks.c.station_id == station.id, chunks.c.last_time < span.start)
        last = transaction.execute(earlier.order_by(chunks.c.last_time.desc()).limit(1))
        rows = [row for row in last if row.epochs < CHUNK_EPOCHS]
    merged = merge(_series(network, station, rows), new, on_conflict)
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


def _chunks(transaction: Transaction, station: StoredStation, span: Span) -> Sequence[sa.Row[*tuple[Any, ...]]]:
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
    return transaction.execute(query).all()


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
