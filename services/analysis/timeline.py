"""Event time in a stream: which epochs are new, which come from a wild clock, and how far the network has got."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from services import frames
from services.domain import Flags, Frame, Integers
from services.times import SECOND, sampling_interval

_NEVER = -(2**61)
_LATENESS_EPOCHS, _LEAST_LATENESS = 10, 10 * SECOND
_LEAP = 3  # times the lateness
_LEAST_ABSENCE = 60 * SECOND
_STRAGGLERS = 0.1
_STEPS_TO_TRUST = 9

_LAST, _HEARD, _LEAPT_FROM, _LEAPT_TO = range(4)


@dataclass(frozen=True, eq=False)
class Admitted:
    frame: Frame  # less the wild epochs
    is_new: Flags  # (T,): later than all that its station had sent
    wild: int


class Timeline:
    def __init__(self, lateness: int | None) -> None:
        self.names: list[str] = []
        self.interval: int | None = None
        self.watermark: int | None = None  # all but stragglers have sent everything before this
        self.front: int | None = None  # half of the stations have reached it
        self._given_lateness = lateness
        self._numbers: dict[str, int] = {}
        self._stations = np.empty((0, 4), np.int64)
        self._steps: list[int] = []
        self._arrival, self._traffic = 0, 0

    @property
    def lateness(self) -> int:
        return self._given_lateness or max(_LATENESS_EPOCHS * (self.interval or 0), _LEAST_LATENESS)

    @property
    def last(self) -> Integers:
        return self._stations[:, _LAST]

    def numbers(self, names: tuple[str, ...] | list[str]) -> Integers:
        return np.array([self._numbers[name] for name in names], np.int64)

    def silent(self) -> int:
        return 0 if self.front is None else int((self.last < self.front - self.lateness).sum())

    def admit(self, frame: Frame, arrival: int) -> Admitted:
        """`arrival` is when it came, by the clock on the wall."""
        self._meet(frame.stations)
        self.interval = frame.interval or self.interval
        # A pause of the whole feed makes no station absent.
        absence = max(_LEAST_ABSENCE, 2 * self.lateness)
        self._traffic += min(max(arrival - self._arrival, 0), absence // 4)
        self._arrival, numbers, leap = arrival, self.numbers(frame.stations), _LEAP * self.lateness
        self._stations[numbers, _HEARD] = self._traffic
        present = self._stations[:, _HEARD] >= self._traffic - absence

        hoped = self.last.copy()
        hoped[numbers] = np.maximum(hoped[numbers], frame.time[frame.bounds[1:] - 1])
        front = _reached_by(hoped[present], 0.5) or self.front
        if front is not None:
            self._take_back_leaps(frame, numbers, front, leap)
        previous = np.maximum(
            frames.earlier(frame, frame.time, self.last[numbers]), self.last[numbers].repeat(np.diff(frame.bounds))
        )
        leaps = frame.time > np.maximum(previous, _NEVER if front is None else front) + leap
        wild = leaps & (frame.time > arrival + leap) & ((previous > _NEVER) | (front is not None))
        owner = frames.owners(frame)
        if wild.any():
            count = np.cumsum(wild)
            wild = count > np.append(0, count)[frame.bounds[:-1]][owner]
        is_new, leaps = (frame.time > previous) & ~wild, leaps & ~wild
        self._stations[numbers[owner[leaps]], _LEAPT_FROM:] = np.column_stack([previous[leaps], frame.time[leaps]])
        np.maximum.at(self.last, numbers[owner[is_new]], frame.time[is_new])
        if self.interval is None:
            self._measure((frame.time - previous)[is_new & (previous > _NEVER)])
        self._advance(self.last[present])
        return Admitted(frames.where(frame, ~wild), is_new[~wild], int(wild.sum()))

    def state(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_numbers", "_given_lateness")}

    def restore(self, state: Mapping[str, Any]) -> None:
        vars(self).update(state, _stations=state["_stations"].copy())
        self._numbers = {name: number for number, name in enumerate(self.names)}

    def _meet(self, names: tuple[str, ...]) -> None:
        if new := [name for name in names if name not in self._numbers]:
            self._numbers |= {name: number for number, name in enumerate(new, len(self.names))}
            self.names = [*self.names, *new]
            self._stations = np.vstack([self._stations, np.full((len(new), 4), _NEVER)])

    def _take_back_leaps(self, frame: Frame, numbers: Integers, front: int, leap: int) -> None:
        """A station that leapt ahead alone, and is now back with the rest, had a wild clock."""
        own, latest = self._stations[numbers], frame.time[frame.bounds[1:] - 1]
        is_back = (latest > own[:, _LEAPT_FROM]) & (latest >= front - leap)
        back = numbers[is_back & (own[:, _LEAPT_TO] > np.maximum(latest, front) + leap)]
        self._stations[back, _LAST], self._stations[back, _LEAPT_TO] = self._stations[back, _LEAPT_FROM], _NEVER

    def _measure(self, steps: Integers) -> None:
        self._steps = [*self._steps, *steps[:1000].tolist()]
        if len(self._steps) >= _STEPS_TO_TRUST:
            self.interval, self._steps = sampling_interval(np.array(self._steps)), []

    def _advance(self, last: Integers) -> None:
        if (front := _reached_by(last, 0.5)) is not None and self.interval is not None:
            self.front = max(front, self.front or front)
            if (reached := _reached_by(last[last >= front - self.lateness], _STRAGGLERS)) is not None:
                self.watermark = max(reached, self.watermark or reached)


def _reached_by(last: Integers, behind: float) -> int | None:
    """The time that all but a share of the stations have reached. One station alone tells nothing."""
    last = last[last > _NEVER]
    if len(last) < 2:
        return None
    rank = int(behind * (len(last) - 1))
    return int(np.partition(last, rank)[rank])
