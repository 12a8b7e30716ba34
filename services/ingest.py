"""From a file to the store: all of it or none, and twice is the same as once."""

import pickle
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from services.domain import Frame, Network, Station, check_network_id, check_text, ordered_channels
from services.errors import Conflict, InvalidInput
from services.formats import registry
from services.formats.contract import Batch, ReadOptions, Rows
from services.formats.source import Source
from services.store import networks, series, stations, topics
from services.store.database import Database, Transaction
from services.store.merging import OnConflict
from services.times import DAY, SECOND, format_instant

_MOST_LISTED_CONFLICTS = 100
_SPOOL_IN_MEMORY = 32 << 20
_STEPS_TO_TRUST = 9


@dataclass(frozen=True)
class Destination:
    network: str
    quantity: str | None = None
    on_conflict: OnConflict = "replace"
    publish: bool = True


@dataclass
class Report:
    file: str
    format: str
    stations: set[str] = field(default_factory=set)
    counts: Counter[str] = field(default_factory=Counter)
    conflicts: list[tuple[str, int]] = field(default_factory=list)  # epochs that the file has twice, differently
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _Part:
    frame: Frame | None
    stations: list[Station]
    quantity: str | None


def ingest(database: Database, sources: Iterable[Source], options: ReadOptions, to: Destination) -> list[Report]:
    """Store files in one transaction."""
    check_network_id(to.network)
    reports: list[Report] = []
    # Parsing comes first, so that the write lock is held briefly, and is spooled, so that a file may exceed memory.
    with tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY) as spool:
        owners = []
        for source in sources:
            format_name, batches = registry.read(source, options)
            reports.append(report := Report(source.name, format_name))
            for batch in batches:
                with _naming(report):
                    pickle.dump(_prepared(batch, report, to.on_conflict), spool, pickle.HIGHEST_PROTOCOL)
                owners.append(report)
            if not report.stations:
                raise InvalidInput(f"{source.name} has a header but no rows")
        spool.seek(0)
        with database.write() as transaction:
            networks.ensure(transaction, to.network)
            for report in owners:
                part = pickle.load(spool)
                with _naming(report):
                    stated = replace(to, quantity=to.quantity or part.quantity)
                    report.counts += store(transaction, part.frame, part.stations, stated, report.warnings.append)
    return reports


def store(
    transaction: Transaction,
    frame: Frame | None,
    described: Iterable[Station],
    to: Destination,
    warn: Callable[[str], None] = lambda warning: None,
) -> Counter[str]:
    """Write stations and epochs to a network that exists, and count what became of the epochs."""
    network = networks.get(transaction, to.network, lock=True)
    described = list(described)
    if frame is not None:
        described += [Station(code) for code in frame.stations]
        _check_same_reference(transaction, network, described)
    stored = stations.save(transaction, network.id, described)
    counts: Counter[str] = Counter()
    if frame is None:
        return counts

    updated = _network_with(network, frame, to.quantity)
    if updated != network:
        networks.update(transaction, updated)
    changed = []
    for new in replace(frame, quantity=updated.quantity, interval=updated.interval).by_station():
        merged = series.write(transaction, updated, stored[new.station], new, to.on_conflict)
        counts += merged.counts
        if merged.counts["added"] and (updated.interval or 0) >= DAY and (new_day := _crowded_day(merged.series, new)):
            warn(f"station {new.station} now has several epochs on {new_day}, though the network is daily")
        if to.publish and len(merged.changed):
            changed.append(merged.changed)
    if changed:
        topics.publish(transaction, f"{network.id}.positions", Frame.join(changed), network=network.id)
    return counts


@contextmanager
def _naming(report: Report) -> Iterator[None]:
    try:
        yield
    except (InvalidInput, Conflict) as error:
        raise type(error)(f"{report.file}: {error}") from None


def _prepared(batch: Batch, report: Report, on_conflict: OnConflict) -> _Part:
    frame = _in_order(batch.rows, report, on_conflict) if batch.rows and len(batch.rows.time) else None
    codes = {*(station.code for station in batch.stations), *(batch.rows.codes if batch.rows else ())}
    for code in codes - report.stations:
        check_text("the station code", code, longest=64)
    for channel in frame.channels if frame else ():
        check_text("the channel name", channel, longest=64)
    for station in batch.stations:
        for text in filter(None, (station.name, station.reference_frame)):
            check_text(f"the description of {station.code}", text, longest=500)
    report.stations |= codes
    report.warnings += batch.warnings
    return _Part(frame, list(batch.stations), batch.rows.quantity if batch.rows else None)


def _in_order(rows: Rows, report: Report, on_conflict: OnConflict) -> Frame:
    order = np.lexsort((rows.time, rows.station))
    station, time, values = rows.station[order], rows.time[order], rows.values[order]
    sigmas = None if rows.sigmas is None else rows.sigmas[order]
    firsts = np.flatnonzero(np.append(True, (station[1:] != station[:-1]) | (time[1:] != time[:-1])))
    if len(firsts) < len(time):
        report.counts["repeated"] += len(time) - len(firsts)
        clashes = firsts[(np.fmax.reduceat(values, firsts) > np.fmin.reduceat(values, firsts)).any(axis=1)]
        _report_conflicts([(rows.codes[station[row]], int(time[row])) for row in clashes], report, on_conflict)
        # Channel by channel, `replace` takes the last row that has a value and `keep` the first.
        sign = 1 if on_conflict == "replace" else -1
        ranks = np.where(np.isnan(values), -len(time), sign * np.arange(len(time))[:, None])
        best = np.maximum.reduceat(ranks, firsts)
        chosen = np.where(best == -len(time), firsts[:, None], np.abs(best))
        station, time, values = station[firsts], time[firsts], np.take_along_axis(values, chosen, 0)
        sigmas = None if sigmas is None else np.take_along_axis(sigmas, chosen, 0)
    present, starts = np.unique(station, return_index=True)
    codes = tuple(rows.codes[index] for index in present)
    frame = Frame(codes, np.append(starts, len(time)), time, values, rows.channels, sigmas)
    return frame.with_channels(ordered_channels(frame.channels))


def _report_conflicts(conflicts: list[tuple[str, int]], report: Report, on_conflict: OnConflict) -> None:
    if not conflicts:
        return
    code, time = conflicts[0]
    what = f"{len(conflicts)} epochs are there twice with different values, first {code} at {format_instant(time)}"
    if on_conflict == "error":
        raise Conflict(f"{what}; remove one, or set on_conflict to replace or keep")
    report.warnings.append(f"conflict: {what}; the {'last' if on_conflict == 'replace' else 'first'} was taken")
    report.conflicts += conflicts[: _MOST_LISTED_CONFLICTS - len(report.conflicts)]


def _crowded_day(merged: Frame, new: Frame) -> str | None:
    """Such as when one source stamps its days at midnight and another at noon."""
    days = merged.time // DAY
    crowded = np.intersect1d(days[1:][np.diff(days) == 0], new.time // DAY)
    return format_instant(crowded[0] * DAY)[:10] if len(crowded) else None


def _check_same_reference(transaction: Transaction, network: Network, described: list[Station]) -> None:
    """Epochs from another reference frame or origin would join on as a step that never happened."""
    referenced = [station for station in described if station.reference_frame or station.origin]
    stored = stations.find(transaction, network.id, [station.code for station in referenced])
    for new in referenced:
        if (old := stored.get(new.code)) and old.epochs:
            for what in ("reference_frame", "origin"):
                before, now = getattr(old.station, what), getattr(new, what)
                if before and now and before != now:
                    raise Conflict(
                        f"station {new.code} is stored with the {what.replace('_', ' ')} {before}, but this file has "
                        f"{now}; import it into another network, or delete the station's observations first"
                    )


def _network_with(network: Network, frame: Frame, quantity: str | None) -> Network:
    if quantity and quantity != network.quantity and network.channels:
        raise Conflict(f"network {network.id} holds {network.quantity}, not {quantity}; use another network")
    interval, measured = network.interval, frame.measured_interval()
    # A few epochs say little of the rate: they may be the ends of a gap.
    if measured and len(frame.steps()) >= _STEPS_TO_TRUST:
        if interval and max(interval, measured) > 0.9 * DAY and min(interval, measured) < DAY / 20:
            raise Conflict(
                f"network {network.id} has an epoch every {interval / SECOND:g} s, and these come every "
                f"{measured / SECOND:g} s; daily and high-rate data go in separate networks"
            )
        interval = min(interval or measured, measured) if interval != DAY else DAY
    channels = ordered_channels(network.channels, frame.filled_channels())
    return replace(network, quantity=quantity or network.quantity, interval=interval, channels=channels)
