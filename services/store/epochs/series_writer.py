"""Adds epochs to the chunks of a series, and removes them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sqlalchemy as sa

from services.core import rearrange
from services.core.frame import GNSS_CHANNELS, Frame, ordered_channels
from services.core.network import Network
from services.core.times import DAY, Span, established_interval
from services.store.database import Transaction, clock_value, insert_many
from services.store.epochs import series_ends
from services.store.epochs.chunk_choice import chunks_around, plan_rewrite
from services.store.epochs.chunk_rows import Chunk, as_chunks, join_chunks
from services.store.epochs.merging import Merge, OnConflict, merge
from services.store.epochs.series import chunks_in
from services.store.epochs.series_ends import BLOCK_SIZE
from services.store.schema.tables import chunks, stations
from services.store.stations import StoredStation, mark_changed

EPOCHS_TO_SETTLE = 60  # with fewer, a station's rate may yet prove quicker
# In intervals. It is over a half, so that days stamped at midnight do not fit between days stamped at noon.
SHORTEST_STEP = 0.6

_MOST_PENDING_EPOCHS = 200_000
_MOST_PENDING_STATIONS = 2000  # a transaction that is long silent would be taken for that of a stalled process
_LONGEST_SHORT_PIECE = 64  # epochs


@dataclass
class _Pending:
    """This is what has been merged, and not yet sent to the database."""

    station_ids: set[int] = field(default_factory=set)
    chunks: list[dict[str, Any]] = field(default_factory=list)
    short_pieces: list[tuple[StoredStation, Frame]] = field(default_factory=list)  # that are not yet chunks
    epochs: int = 0
    last_epochs: dict[int, Frame] = field(default_factory=dict)  # by id, of the stations whose series has a new end
    outdates_index: bool = False  # whether the network's StationIndex must be read again


class SeriesWriter:
    """This writes series of one network, and sends the chunks of many stations to the database together.

    The network must be locked, and the stations' tails folded. Call `flush` last.
    """

    def __init__(self, transaction: Transaction, saved_by: str | None = None) -> None:
        """Begin writing. `saved_by` names the chain or the process that writes, if one does."""
        self._transaction = transaction
        self._saved_by = saved_by
        self._network = Network("")
        self._summaries: dict[int, StoredStation] = {}  # by id, as they are after all that has been written
        self._pending = _Pending()

    def write(
        self,
        network: Network,
        station: StoredStation,
        new: Frame,
        *,
        on_conflict: OnConflict,
        check: Callable[[Frame], None],
        erase: bool = False,
    ) -> Merge:
        """Add a one-station frame. `check` first sees the stored epochs next to the new ones, which may be none."""
        pending = self._pending
        is_full = pending.epochs > _MOST_PENDING_EPOCHS or len(pending.station_ids) >= _MOST_PENDING_STATIONS
        if is_full or station.id in pending.station_ids:
            self.flush()
        station = self._summaries.get(station.id, station)
        span = Span(int(new.time[0]), int(new.time[-1]))
        nearby = chunks_around(self._transaction, station, span, len(new)) if station.epochs else []
        stored = join_chunks(network, station, nearby)
        check(stored)
        merged = merge(stored, new, on_conflict, erase=erase)
        if len(merged.changed):
            rewrite = plan_rewrite(station, nearby, merged)
            _delete_chunks(self._transaction, station, rewrite.replaced)
            self._network = network
            self._queue(station, new, merged, rewrite.pieces)
        return merged

    def flush(self) -> None:
        pending = self._pending
        if not pending.station_ids:
            return
        insert_many(self._transaction, chunks, pending.chunks + _as_chunks_together(pending.short_pieces))
        update = sa.update(stations).where(stations.c.id == sa.bindparam("station_id"))
        summaries = [_summary_columns(self._summaries[station_id]) for station_id in pending.station_ids]
        self._transaction.execute(update.values(updated=clock_value(self._transaction)), summaries)
        if pending.outdates_index:
            mark_changed(self._transaction, self._network.id)
        if self._network.interval != DAY:  # daily epochs are never appended to a tail
            self._move_series_ends()
        self._pending = _Pending()

    def _queue(self, station: StoredStation, new: Frame, merged: Merge, pieces: Sequence[Frame]) -> None:
        times = [int(new.time[0]), int(new.time[-1])]
        times += [time for time in (station.first_time, station.last_time) if time is not None]
        is_only_writer = not station.epochs or station.saved_by == self._saved_by
        summary = replace(
            station,
            channels=ordered_channels(station.channels, new.filled_channels()),
            epochs=station.epochs + merged.counts["added"],
            first_time=min(times),
            last_time=max(times),
            interval=_interval_after(station, merged.series),
            saved_by=self._saved_by if is_only_writer else None,
        )
        self._summaries[station.id] = summary

        pending = self._pending
        pending.station_ids.add(station.id)
        for piece in pieces:
            if len(piece) <= _LONGEST_SHORT_PIECE:
                pending.short_pieces.append((station, piece))
            else:
                pending.chunks += as_chunks(piece, [station.id], [station.channels])
            pending.epochs += len(piece)
        pending.outdates_index |= _indexed_fields(summary) != _indexed_fields(station)
        if merged.series.time[-1] == summary.last_time:
            pending.last_epochs[station.id] = merged.series.rows(np.array([-1]))

    def _move_series_ends(self) -> None:
        blocks = series_ends.load(self._transaction, self._network.id, list(self._pending.station_ids))
        for station_id in self._pending.station_ids:
            end = blocks[station_id // BLOCK_SIZE].ends[station_id % BLOCK_SIZE]
            last_epoch = self._pending.last_epochs.get(station_id)
            if last_epoch is not None:
                end["position"] = series_ends.storable_position(last_epoch.with_channels(GNSS_CHANNELS).values[0])
            if last_epoch is not None or end["epochs"]:
                end["latest"] = self._summaries[station_id].last_time
                end["epochs"] = self._summaries[station_id].epochs
        series_ends.save(self._transaction, self._network.id, blocks.values())


def _as_chunks_together(pieces: Sequence[tuple[StoredStation, Frame]]) -> list[dict[str, Any]]:
    """Encode short pieces of many stations in one pass, which is several times as quick as one by one."""
    if not pieces:
        return []
    # A station may have several pieces, so each piece goes by its number.
    frame = rearrange.merged([replace(piece, stations=(str(number),)) for number, (_, piece) in enumerate(pieces)])
    owners = [pieces[int(number)][0] for number in frame.stations]
    return as_chunks(frame, [station.id for station in owners], [station.channels for station in owners])


def delete(transaction: Transaction, network: Network, station: StoredStation, span: Span) -> int:
    """Remove the epochs in a span, and count them. The network must be locked, and its tails folded."""
    removed = _delete_whole_chunks(transaction, station, span)
    removed += _trim_edge_chunks(transaction, network, station, span)
    if removed:
        mark_changed(transaction, network.id)
        _update_summary_after_deletion(transaction, station, removed)
        _forget_series_end(transaction, network, station)
    return removed


def expire(transaction: Transaction, network: Network, station: StoredStation, before: int) -> int:
    """Remove the epochs before a time, and count them. The network must be locked, and a later chunk must exist.

    Unlike `delete`, this keeps the station's interval and the end of its series, so that live appends go on unhindered.
    """
    span = Span(None, before - 1)
    removed = _delete_whole_chunks(transaction, station, span)
    removed += _trim_edge_chunks(transaction, network, station, span)
    update = sa.update(stations).where(stations.c.id == station.id)
    transaction.execute(update.values(epochs=stations.c.epochs - removed, first_time=_first_time_of(station)))
    block = series_ends.load_block_of(transaction, network.id, station.id)
    end = block.ends[station.id % BLOCK_SIZE]
    if end["epochs"]:
        end["epochs"] -= removed
        series_ends.save(transaction, network.id, [block])
    return removed


def _first_time_of(station: StoredStation) -> sa.ScalarSelect[int]:
    query = sa.select(chunks.c.first_time).where(chunks.c.station_id == station.id)
    return query.order_by(chunks.c.last_time).limit(1).scalar_subquery()


def _delete_whole_chunks(transaction: Transaction, station: StoredStation, span: Span) -> int:
    deletion = sa.delete(chunks).where(chunks.c.station_id == station.id)
    if span.start is not None:
        deletion = deletion.where(chunks.c.first_time >= span.start)
    if span.end is not None:
        deletion = deletion.where(chunks.c.last_time <= span.end)
    removed: int = sum(transaction.scalars(deletion.returning(chunks.c.epochs)))
    return removed


def _trim_edge_chunks(transaction: Transaction, network: Network, station: StoredStation, span: Span) -> int:
    edge_chunks = chunks_in(transaction, station, span)
    edges = join_chunks(network, station, edge_chunks)
    is_kept = np.ones(len(edges), bool)
    is_kept[span.rows(edges.time)] = False
    if is_kept.all():
        return 0
    _delete_chunks(transaction, station, edge_chunks)
    insert_many(transaction, chunks, as_chunks(edges.rows(is_kept), [station.id], [station.channels]))
    return int((~is_kept).sum())


def _update_summary_after_deletion(transaction: Transaction, station: StoredStation, removed: int) -> None:
    last_time = sa.select(sa.func.max(chunks.c.last_time)).where(chunks.c.station_id == station.id)
    update = sa.update(stations).where(stations.c.id == station.id)
    update = update.values(
        epochs=station.epochs - removed,
        first_time=_first_time_of(station),
        last_time=last_time.scalar_subquery(),
        updated=clock_value(transaction),
        interval_us=None,  # the deleted span may have been of a wrong rate
    )
    if removed == station.epochs:
        update = update.values(channels=[], reference_frame=None, origin=None, breaks=[], saved_by=None, stream=None)
    transaction.execute(update)


def _forget_series_end(transaction: Transaction, network: Network, station: StoredStation) -> None:
    block = series_ends.load_block_of(transaction, network.id, station.id)
    is_stored = block.version != 0
    if is_stored:
        block.ends["epochs"][station.id % BLOCK_SIZE] = 0
        series_ends.save(transaction, network.id, [block])


def _interval_after(station: StoredStation, series: Frame) -> int | None:
    """Return a station's interval once it has these epochs."""
    if station.interval is None:
        return established_interval(series.time)
    is_unsettled = station.epochs < EPOCHS_TO_SETTLE and station.interval != DAY
    if is_unsettled and (np.diff(series.time) < SHORTEST_STEP * station.interval).any():
        return established_interval(series.time)
    return station.interval


def _indexed_fields(station: StoredStation) -> tuple[Any, ...]:
    """Return those parts of a station's summary that a StationIndex holds."""
    return station.channels, station.interval, station.saved_by


def _summary_columns(station: StoredStation) -> dict[str, Any]:
    return {
        "station_id": station.id,
        "channels": list(station.channels),
        "epochs": station.epochs,
        "first_time": station.first_time,
        "last_time": station.last_time,
        "interval_us": station.interval,
        "saved_by": station.saved_by,
    }


def _delete_chunks(transaction: Transaction, station: StoredStation, consecutive: Sequence[Chunk]) -> None:
    if consecutive:
        is_among = chunks.c.last_time.between(consecutive[0].last_time, consecutive[-1].last_time)
        transaction.execute(sa.delete(chunks).where(chunks.c.station_id == station.id, is_among))
