"""Feeding the sequential detector: epochs wait until the network's time has passed them, and go in by turns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from services import frames
from services.analysis.backlog import Backlog
from services.analysis.network.panel import EARLY
from services.analysis.network.sequential import Detector, Notice
from services.analysis.network.watch import Watch
from services.domain import Flags, Floats, Frame, Integers
from services.packing import nested, within


@dataclass
class Swept:
    time: list[int] = field(default_factory=list)
    reporting: list[int] = field(default_factory=list)
    moved: list[Integers] = field(default_factory=list)  # stations, at each time
    notices: list[Notice] = field(default_factory=list)


class Sweep:
    """Stations are known by their place in `names`, which may only grow."""

    def __init__(self, false_alarms: float, fewest: int) -> None:
        self.channels: tuple[str, ...] = ()
        self.closed: int | None = None  # the first slot that is still open
        self.detector: Detector | None = None
        self._settings = false_alarms, fewest
        self._backlog = Backlog()

    def add(self, frame: Frame) -> int:
        """Returns how many epochs came too late."""
        if self.closed is None or self.detector is None:
            self._backlog.add(frame)
            return 0
        slots = slot_of(frame.time, self.detector.interval)
        self._backlog.add(frames.where(frame, slots >= self.closed))
        return int((slots < self.closed).sum())

    def advance(
        self,
        names: Sequence[str],
        places: Floats,
        interval: int,
        watermark: int | None,
        carry_on: Callable[[], None] = lambda: None,
    ) -> Swept:
        """Through the epochs before the watermark's, or with None through all."""
        swept, whole = Swept(), self._backlog.whole()
        if whole is None:
            return swept
        if self.detector is None or self.detector.interval != interval or not set(whole.channels) <= set(self.channels):
            swept.notices += self.detector.finish() if self.detector else []
            self.channels = tuple(dict.fromkeys([*self.channels, *whole.channels]))
            self.detector, self.closed = Detector(interval, len(self.channels), *self._settings), None
        if not np.array_equal(places, self.detector.places, equal_nan=True):
            self.detector.place(places)
        end = int(slot_of(whole.time.max(), interval)) + 1 if watermark is None else int(slot_of(watermark, interval))
        self.closed = max(end, self.closed or end)

        def is_due(frame: Frame) -> Flags:
            return slot_of(frame.time, interval) < end

        due = self._backlog.take(is_due)
        for slot, stations, times, values in self._turns(due, names, interval) if due else ():
            carry_on()
            moved, notices = self.detector.step(slot, stations, times, values)
            swept.time.append(int(times.min()))
            swept.reporting.append(len(stations))
            swept.moved.append(moved)
            swept.notices += notices
        return swept

    def trim(self) -> int:
        return self._backlog.trim()

    def learn(self, history: Frame, end: int, names: Sequence[str], places: Floats, interval: int) -> None:
        """Take the stations' noise and levels from the epochs before a slot. Nothing in those is reported."""
        self.channels = self.channels or history.channels
        self.detector = self.detector or Detector(interval, len(self.channels), *self._settings)
        self.detector.watch = Watch(len(self.channels))
        self.detector.place(places)
        for turn in self._turns(frames.where(history, slot_of(history.time, interval) < end), names, interval):
            self.detector.watch.step(*turn)

    def state(self) -> dict[str, Any]:
        own = {"channels": self.channels, "closed": self.closed, "interval": self.detector and self.detector.interval}
        own |= nested("detector", self.detector.state() if self.detector else {})
        return own | nested("backlog", self._backlog.state())

    def restore(self, state: Mapping[str, Any]) -> None:
        self.channels, self.closed = tuple(state["channels"]), state["closed"]
        self._backlog.restore(within("backlog", state))
        if state["interval"]:
            self.detector = Detector(state["interval"], len(self.channels), *self._settings)
            self.detector.restore(within("detector", state))

    def _turns(
        self, frame: Frame, names: Sequence[str], interval: int
    ) -> Iterator[tuple[int, Integers, Integers, Floats]]:
        """Of a station's epochs in one slot, the last counts."""
        numbers = {name: number for number, name in enumerate(names)}
        stations = np.array([numbers[name] for name in frame.stations])[frames.owners(frame)]
        values, slots = frame.with_channels(self.channels).values, slot_of(frame.time, interval)
        rows = np.flatnonzero(~np.isnan(values).all(axis=1))
        rows = rows[np.lexsort((stations[rows], slots[rows]))]
        rows = rows[np.append((np.diff(slots[rows]) != 0) | (np.diff(stations[rows]) != 0), True)[: len(rows)]]
        for own in np.split(rows, np.flatnonzero(np.diff(slots[rows])) + 1) if len(rows) else ():
            yield int(slots[own[0]]), stations[own], frame.time[own], values[own]


def slot_of(time: Any, interval: int) -> Integers:
    return np.asarray((time + int(EARLY * interval)) // interval)
