"""The time of a live network, as its epochs tell it: which are new, which have a wrong clock, and how far it has got.

A leap is an epoch far ahead both of its station's last and of the network. If it is far ahead of the wall clock too,
it is wild, and is dropped. Otherwise it is accepted, and taken back if the station alone leapt and then returns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from services.core import rearrange
from services.core.arrays import Flags, Integers
from services.core.frame import Frame
from services.core.latest_codes import LatestCodes
from services.core.times import SECOND, sampling_interval

_NEVER = -(2**61)
_NO_STEP = 2**61
_LATENESS_EPOCHS = 10
_LEAST_LATENESS = 10 * SECOND
_LEAP_FACTOR = 3  # times the lateness
_LEAST_ABSENCE = 60 * SECOND
_STRAGGLER_SHARE = 0.1  # of the stations, that the watermark does not wait for
_STEPS_TO_TRUST = 9  # between epochs, from which the interval is first measured
# The interval changes when it is off by this factor in so many messages in a row.
_OTHER_RATE_FACTOR = 3
_MESSAGES_TO_CHANGE = 20

# The columns of the table of stations, which is saved.
_LAST = 0  # the time of its newest epoch
_HEARD = 1  # the traffic time of its last message
_STEP = 2  # the shortest time between two of its epochs, in the last message that had one
_LEAPT_FROM = 3  # the times before and after its latest leap
_LEAPT_TO = 4
_COLUMNS = 5


@dataclass(frozen=True, eq=False)
class Admitted:
    """What a timeline accepts of a frame."""

    frame: Frame  # less the wild epochs
    is_new: Flags  # (T,): later than all that its station had sent
    wild: int  # epochs that were dropped


class Timeline:
    """The clock of one stream. It numbers the stations as they appear, and follows the time of each."""

    def __init__(self, lateness: float | None) -> None:
        """Allow an epoch to be `lateness` seconds late, or by default ten intervals."""
        self.names: list[str] = []
        self.interval: int | None = None  # that of most stations, where a network's is that of its quickest
        self.watermark: int | None = None  # all but stragglers have sent everything before this
        self.front: int | None = None  # half of the stations have reached it
        self._given_lateness = round((lateness or 0) * SECOND)
        self._numbers: dict[str, int] = {}
        self._latest_codes = LatestCodes()
        self._stations = np.empty((0, _COLUMNS), np.int64)
        self._first_steps: list[int] = []  # until the interval is known
        self._last_arrival = 0
        self._traffic_time = 0  # the wall clock, with the pauses of the whole feed cut short
        self._messages_at_other_rate = 0

    @property
    def lateness(self) -> int:
        """How far a station may be behind the front before it is no longer waited for."""
        return self._given_lateness or max(_LATENESS_EPOCHS * (self.interval or 0), _LEAST_LATENESS)

    @property
    def last(self) -> Integers:
        """The time (S,) of each station's newest epoch."""
        return self._stations[:, _LAST]

    def numbers(self, names: Sequence[str]) -> Integers:
        """Return the numbers of some stations. Raise KeyError for one that has sent nothing."""
        return self._latest_codes.numbers(names, self._numbers.__getitem__)

    def silent(self) -> int:
        """Return how many stations are too far behind to be waited for."""
        return 0 if self.front is None else int((self.last < self.front - self.lateness).sum())

    def admit(self, frame: Frame, arrival: int, *, is_partial: bool = False) -> Admitted:
        """Take a frame that came at `arrival` by the wall clock. A partial one does not advance the network's time."""
        numbers = self._register(frame.stations)
        owners = rearrange.owners(frame)
        self._learn_interval(frame, numbers)
        is_present = self._note_arrival(numbers, arrival)
        leap = _LEAP_FACTOR * self.lateness
        front = self._front_with(frame, numbers, is_present)

        is_ahead = self._stations[numbers, _LEAPT_TO] > (front or arrival) + leap
        is_ahead &= ~self._take_back_leaps(frame, numbers, is_ahead, front or _NEVER, leap)

        previous = self._previous_times(frame, numbers)
        is_leap = frame.time > np.maximum(previous, front or _NEVER) + leap
        has_reference = (previous > _NEVER) | (front is not None)
        is_wild = is_leap & (frame.time > arrival + leap) & has_reference
        if is_wild.any():  # and so is all that follows at that station
            wild_so_far = np.cumsum(is_wild)
            is_wild = wild_so_far > np.append(0, wild_so_far)[frame.bounds[:-1]][owners]

        # Note the first leap of each station that was not ahead already.
        rows = np.flatnonzero(is_leap & ~is_wild & ~is_ahead[owners])
        leapers, firsts = np.unique(owners[rows], return_index=True)
        self._stations[numbers[leapers], _LEAPT_FROM] = previous[rows[firsts]]
        self._stations[numbers[leapers], _LEAPT_TO] = frame.time[rows[firsts]]

        is_new = (frame.time > previous) & ~is_wild
        np.maximum.at(self.last, numbers[owners[is_new]], frame.time[is_new])
        if not is_partial:
            self._advance(self.last[is_present])
        return Admitted(rearrange.where(frame, ~is_wild), is_new[~is_wild], int(is_wild.sum()))

    def state(self) -> dict[str, Any]:
        return {
            "names": self.names,
            "interval": self.interval,
            "watermark": self.watermark,
            "front": self.front,
            "_stations": self._stations,
            "_first_steps": self._first_steps,
            "_arrival": self._last_arrival,
            "_traffic": self._traffic_time,
            "_doubts": self._messages_at_other_rate,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.names = state["names"]
        self.interval = state["interval"]
        self.watermark = state["watermark"]
        self.front = state["front"]
        self._stations = state["_stations"].copy()
        self._first_steps = state["_first_steps"]
        self._last_arrival = state["_arrival"]
        self._traffic_time = state["_traffic"]
        self._messages_at_other_rate = state["_doubts"]
        self._numbers = {name: number for number, name in enumerate(self.names)}
        self._latest_codes = LatestCodes()

    def _register(self, names: Sequence[str]) -> Integers:
        """Return the numbers of some stations, of which any may be new."""
        try:
            numbers = self.numbers(names)
        except KeyError:
            new_names = [name for name in names if name not in self._numbers]
            self._numbers |= {name: number for number, name in enumerate(new_names, len(self.names))}
            self.names = [*self.names, *new_names]
            self._stations = np.vstack([self._stations, np.full((len(new_names), _COLUMNS), _NEVER)])
            numbers = self.numbers(names)
        return numbers

    def _previous_times(self, frame: Frame, numbers: Integers) -> Integers:
        """Return for each row (T,) the newest time that its station had sent before it."""
        last = self.last[numbers]
        return np.maximum(rearrange.earlier(frame, frame.time, last), last.repeat(np.diff(frame.bounds)))

    def _note_arrival(self, numbers: Integers, arrival: int) -> Flags:
        """Note a message of some stations, and mark all (S,) that have sent one lately.

        A pause of the whole feed makes no station absent.
        """
        absence = max(_LEAST_ABSENCE, 2 * self.lateness)
        self._traffic_time += min(max(arrival - self._last_arrival, 0), absence // 4)
        self._last_arrival = arrival
        self._stations[numbers, _HEARD] = self._traffic_time
        return self._stations[:, _HEARD] >= self._traffic_time - absence

    def _front_with(self, frame: Frame, numbers: Integers, is_present: Flags) -> int | None:
        """Return where the front would be if all of a frame were accepted."""
        last = self.last.copy()
        last[numbers] = np.maximum(last[numbers], frame.last_times())
        return _reached_by_all_but(last[is_present], 0.5) or self.front

    def _take_back_leaps(self, frame: Frame, numbers: Integers, is_ahead: Flags, front: int, leap: int) -> Flags:
        """Set back, and mark, the frame's stations that leapt ahead alone and are with the rest again."""
        latest = frame.last_times()
        is_with_the_rest = (latest > self._stations[numbers, _LEAPT_FROM]) & (latest >= front - leap)
        is_back: Flags = is_ahead & is_with_the_rest & (self._stations[numbers, _LEAPT_TO] > latest + leap)
        returned = numbers[is_back]
        self._stations[returned, _LAST] = self._stations[returned, _LEAPT_FROM]
        self._stations[returned, _LEAPT_TO] = _NEVER
        return is_back

    def _learn_interval(self, frame: Frame, numbers: Integers) -> None:
        """Measure the interval. It changes only for a large and lasting cause, since a detector then begins again."""
        previous = self._previous_times(frame, numbers)
        steps = frame.time - previous
        is_step = (steps > 0) & (previous > _NEVER)
        shortest = np.minimum.reduceat(np.where(is_step, steps, _NO_STEP), frame.bounds[:-1])
        has_step = shortest < _NO_STEP
        self._stations[numbers[has_step], _STEP] = shortest[has_step]
        station_steps = self._stations[self._stations[:, _STEP] > 0, _STEP]

        if self.interval is None:
            self._first_steps = [*self._first_steps, *steps[is_step][:1000].tolist()]
            if len(self._first_steps) >= _STEPS_TO_TRUST:
                self.interval = typical_interval(station_steps if len(station_steps) > 2 else self._first_steps)
                self._first_steps = []
            elif frame.interval:
                self.interval = frame.interval
                self._first_steps = []
        elif len(station_steps) and is_step.any():
            typical = typical_interval(station_steps)
            is_same_rate = self.interval / _OTHER_RATE_FACTOR < typical < self.interval * _OTHER_RATE_FACTOR
            self._messages_at_other_rate = 0 if is_same_rate else self._messages_at_other_rate + 1
            if self._messages_at_other_rate >= _MESSAGES_TO_CHANGE:
                self.interval = typical
                self._messages_at_other_rate = 0

    def _advance(self, last: Integers) -> None:
        """Move the front and the watermark on, given the newest times of the stations that are present."""
        front = _reached_by_all_but(last, 0.5)
        if front is None or self.interval is None:
            return
        self.front = max(front, self.front or front)
        watermark = _reached_by_all_but(last[last >= front - self.lateness], _STRAGGLER_SHARE)
        if watermark is not None:
            self.watermark = max(watermark, self.watermark or watermark)


def typical_interval(intervals: Integers | Sequence[int]) -> int:
    """Return the lower median of some times between epochs, rounded as a sampling interval is."""
    return sampling_interval(np.array([_lower_quantile(intervals, 0.5)])) or 1


def _reached_by_all_but(last: Integers, share: float) -> int | None:
    """Return the time that all but a share of the stations have reached. One station alone tells nothing."""
    last = last[last > _NEVER]
    return _lower_quantile(last, share) if len(last) >= 2 else None


def _lower_quantile(times: Integers | Sequence[int], share: float) -> int:
    rank = int(share * (len(times) - 1))
    return int(np.partition(times, rank)[rank])
