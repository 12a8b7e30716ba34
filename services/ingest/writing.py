"""Writing stations and their epochs to a network."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from services.analysis.geodesy import distances
from services.domain import Frame, Integers, Network, Station, ordered_channels
from services.errors import Conflict
from services.ingest.continuity import Joint
from services.ingest.publishing import Publisher
from services.store import folding, networks, series, stations
from services.store.database import Transaction
from services.store.merging import OnConflict
from services.store.series_writer import SeriesWriter
from services.store.stations import StoredStation
from services.times import DAY, SECOND, Span, format_instant, sampling_interval

_STEPS_TO_TRUST = 9
_SAME_PLACE = 1000.0  # metres


@dataclass(frozen=True)
class Destination:
    network: str
    quantity: str | None = None
    on_conflict: OnConflict = "replace"
    publish: bool = True
    erase: bool = False  # a missing value replaces a stored one too


class Writer:
    """For one transaction. Creates the network if need be. Call `finish` last."""

    def __init__(
        self,
        transaction: Transaction,
        to: Destination,
        described: Iterable[Station],
        extents: Mapping[str, Span],
        warn: Callable[[str, str], None],
        publish: Callable[[Frame], None],
    ) -> None:
        """`extents` has the time span of each station whose epochs are to come. `warn` takes a code and a text."""
        self._transaction, self._to, self._warn = transaction, to, warn
        self._network = networks.ensure(transaction, to.network)[0]
        self._series = SeriesWriter(transaction)
        self._publish = publish
        self._written: set[str] = set()

        news = {code: Station(code) for code in extents}
        for station in described:
            news[station.code] = stations.combined(news[station.code], station) if station.code in news else station
        before = stations.find(transaction, to.network, list(news))
        if with_tails := {old.id for code, old in before.items() if old.tail and code in extents}:
            folding.fold_stations(transaction, to.network, with_tails)
            before = stations.find(transaction, to.network, list(news))
        self._joints = {
            code: Joint(old, news[code], extents[code], partial(warn, code))
            for code, old in before.items()
            if old.epochs and code in extents
        }
        for code, joint in self._joints.items():
            joint.check_reference()
            news[code] = replace(joint.new, origin=joint.stored.station.origin or joint.new.origin)
        self._warn_of_moves(before, news)
        self._stored = stations.save(transaction, to.network, list(news.values()), before)
        if hidden := [code for code in extents if not self._stored[code].listed]:
            stations.show(transaction, to.network, hidden)
        self._frames = {code: station.reference_frame for code, station in news.items() if station.reference_frame}

    def write(self, new: Frame, quantity: str | None = None) -> Counter[str]:
        """Counts what became of one station's epochs. `quantity` is what their file says that they are."""
        code, to, warn = new.station, self._to, partial(self._warn, new.station)
        network = self._learn(new, to.quantity or quantity)
        new = replace(new, quantity=network.quantity, interval=network.interval)
        check = None
        if joint := self._joints.get(code):
            new = joint.converted(new, partial(series.read, self._transaction, network, self._stored[code]))
            check = None if code in self._written else partial(joint.check_values, new, to.on_conflict)
        merged = self._series.write(network, self._stored[code], new, to.on_conflict, check, erase=to.erase)
        self._written.add(code)
        if network.interval is None:  # epochs that come one at a time tell the rate only together
            network = self._learn(merged.series, None)
        if merged.counts["added"] and (network.interval or 0) >= DAY and (day := _crowded_day(merged.series, new)):
            warn(f"station {code} now has several epochs on {day}, though the network is daily")
        self._publish(replace(merged.changed, interval=network.interval))
        return merged.counts

    def finish(self) -> None:
        self._series.flush()
        frames = networks.reference_frames(self._transaction, self._network.id) if self._frames else {}
        if len(frames) > 1:
            usual = max(frames, key=lambda name: (frames[name][0], name not in self._frames.values()))
            listing = ", ".join(f"{name} ({code if count == 1 else count})" for name, (count, code) in frames.items())
            for code in (code for code, frame in self._frames.items() if frame != usual):
                self._warn(code, f"the network mixes reference frames, so its trends cannot be compared: {listing}")

    def _learn(self, frame: Frame, quantity: str | None) -> Network:
        if (network := network_with(self._network, frame, frame.steps(), quantity)) != self._network:
            networks.update(self._transaction, network)
            self._network = network
        return network

    def _warn_of_moves(self, before: Mapping[str, StoredStation], news: Mapping[str, Station]) -> None:
        """Two sites may share a code."""
        for code, stored in before.items():
            old, new = stored.station, news[code]
            if old.longitude is None or old.latitude is None or new.longitude is None or new.latitude is None:
                continue
            if (stored.listed or new.placed_by != "list") and abs(old.longitude - new.longitude) + abs(
                old.latitude - new.latitude
            ) > 0.005:
                (apart,) = distances(old.longitude, old.latitude, np.array([[new.longitude, new.latitude]]))
                if apart > _SAME_PLACE:
                    taken = "these" if stations.combined(old, new).longitude == new.longitude else "the stored"
                    self._warn(
                        code, f"station {code} is {apart / 1000:,.0f} km from where it was; {taken} coordinates hold"
                    )


def store(
    transaction: Transaction,
    frame: Frame,
    described: Iterable[Station],
    to: Destination,
    warn: Callable[[str], None] = lambda warning: None,
) -> Counter[str]:
    """Write a frame that is held in memory."""
    parts = [part for part in frame.by_station() if len(part)]
    extents = {part.station: Span(int(part.time[0]), int(part.time[-1])) for part in parts}
    with Publisher(transaction, to.network, to.publish) as publisher:
        writer = Writer(transaction, to, described, extents, lambda code, text: warn(text), publisher.add)
        counts = sum(map(writer.write, parts), Counter[str]())
        writer.finish()
    return counts


def _crowded_day(merged: Frame, new: Frame) -> str | None:
    """Such as when one source stamps its days at midnight and another at noon."""
    days = merged.time // DAY
    crowded = days[1:][np.diff(days) == 0]
    crowded = crowded[np.isin(crowded, new.time // DAY)]
    return format_instant(crowded[0] * DAY)[:10] if len(crowded) else None


def network_with(network: Network, frame: Frame, steps: Integers, quantity: str | None) -> Network:
    """What a network is once it has these epochs, which are `steps` apart."""
    if quantity and quantity != network.quantity and network.channels:
        raise Conflict(f"network {network.id} holds {network.quantity}, not {quantity}; use another network")
    interval, measured = network.interval, sampling_interval(steps)
    # A few epochs say little of the rate: they may be the ends of a gap.
    if measured and len(steps) >= _STEPS_TO_TRUST:
        if interval and max(interval, measured) > 0.9 * DAY and min(interval, measured) < DAY / 20:
            raise Conflict(
                f"network {network.id} has an epoch every {interval / SECOND:g} s, and these come every "
                f"{measured / SECOND:g} s; daily and high-rate data go in separate networks"
            )
        interval = min(interval or measured, measured) if interval != DAY else DAY
    channels = ordered_channels(network.channels, frame.filled_channels())
    has_sigmas = network.has_sigmas or frame.has_sigmas()
    return replace(
        network, quantity=quantity or network.quantity, interval=interval, channels=channels, has_sigmas=has_sigmas
    )
