"""Single channels in counts, as waveform files hold them, joined into a station's positions.

A trace is Rows with one channel, named network.location.channel as in SEED.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from services.domain import GNSS_CHANNELS, Floats, Integers
from services.errors import first_few
from services.formats.contract import ReadOptions, Rows
from services.formats.tables.cells import LARGEST
from services.formats.tables.columns import UNITS
from services.times import SECOND

_NO_VALUE = -(2**31)
_POSITION, _SIGMA = "ENZ", "123"
_STEPS_IN_METRES = (1e-5, 0.2)  # the least and the most that a GNSS position moves by from epoch to epoch


@dataclass
class Notes:
    """The stations that something is to be said of."""

    no_gain: list[str] = field(default_factory=list)
    no_positions: list[str] = field(default_factory=list)
    in_metres: list[str] = field(default_factory=list)
    overlapping: list[str] = field(default_factory=list)
    several_streams: list[str] = field(default_factory=list)

    def warnings(self) -> list[str]:
        sentences = {
            "left out for want of a gain; import their channel table first, or set `gain` or `units`": self.no_gain,
            "left out for having sigmas but no positions": self.no_positions,
            "read with no gain, since their samples are fractions that can only be metres": self.in_metres,
            "with samples that are there twice with different values, of which the last was taken": self.overlapping,
            "with several streams, such as velocities too, of which only the longest was read": self.several_streams,
        }
        return [
            f"{len(codes)} station{'s' * (len(codes) > 1)} ({first_few(codes, 8)}) {text}"
            for text, codes in sentences.items()
            if codes
        ]


def is_wanted(channel: str) -> bool:
    """Positions and their sigmas, in any band. Other codes are quality flags, latencies or seismometers."""
    return bool(re.fullmatch(f"[A-Z][XY][{_POSITION}{_SIGMA}]", channel))


def sample_times(start: int, rate: float, count: int) -> Integers:
    """To the millisecond, since the channels of one epoch may be stamped some microseconds apart."""
    times: Integers = start + np.rint(np.arange(count) * (SECOND / rate)).astype(np.int64)
    return (times + 500) // 1000 * 1000 if rate <= 200 else times


def trace(station: str, stream: str, time: Integers, samples: NDArray[Any], quantity: str | None = None) -> Rows:
    values = as_written(samples) if samples.dtype.itemsize == 4 and samples.dtype.kind == "f" else samples.astype(float)
    values = np.where((samples == _NO_VALUE) | ~(np.abs(values) <= LARGEST), np.nan, values)
    return Rows.of_station(station, time, values[:, None], [stream], quantity=quantity)


def as_written(numbers: NDArray[Any]) -> Floats:
    """Single precision by way of its shortest decimal, so that 0.2 stays 0.2."""
    exact: Floats = pl.Series(numbers.astype(np.float32)).cast(pl.String).cast(pl.Float64).to_numpy()
    return exact


def join(code: str, traces: Sequence[Rows], options: ReadOptions, notes: Notes) -> Rows | None:
    """None, with a note, if there are no positions to be had."""
    lengths: Counter[str] = Counter()
    for one in traces:
        if one.channels[0][-1] in _POSITION:
            lengths[one.channels[0][:-1]] += len(one.time)
    if not lengths:
        notes.no_positions.append(code)
        return None
    stream = max(sorted(lengths), key=lengths.__getitem__)
    if len(lengths) > 1:
        notes.several_streams.append(code)
    chosen = [one for one in traces if one.channels[0][:-1] == stream]
    time = np.unique(np.concatenate([one.time for one in chosen if one.channels[0][-1] in _POSITION]))
    table, known = np.full((len(time), 6), np.nan), options.known(code)
    gains = known.gains if known else {}
    for one in chosen:
        channel = one.channels[0][-3:]
        column = (_POSITION + _SIGMA).index(channel[-1])
        gain = gains.get(channel) or gains.get(channel[:2] + _POSITION[column % 3]) or options.gain
        gain = gain or (10.0 ** -UNITS[options.units] if options.units else None)
        if gain != 1 and _is_in_metres(one.values[:, 0], gain):
            gain = 1.0
            notes.in_metres += [code] * (code not in notes.in_metres[-1:])
        if gain is None and column < 3 and not np.isnan(one.values).all():
            notes.no_gain.append(code)
            notes.in_metres = [other for other in notes.in_metres if other != code]
            return None
        rows = np.minimum(np.searchsorted(time, one.time), len(time) - 1)
        given = (time[rows] == one.time) & ~np.isnan(one.values[:, 0])
        rows, samples = rows[given], one.values[given, 0] / (gain or np.nan)
        before, table[rows, column] = table[rows, column], samples
        if (np.abs(before - samples) > 0).any() or (np.abs(table[rows, column] - samples) > 0).any():
            notes.overlapping += [code] * (code not in notes.overlapping[-1:])
    values, sigmas = table[:, :3], table[:, 3:]
    sigmas[np.isnan(values) | ~(sigmas >= 0)] = np.nan
    is_velocity = (options.units or "").endswith("/s")
    quantity = "velocity" if is_velocity else chosen[0].quantity
    return Rows.of_station(code, time, values, GNSS_CHANNELS, None if np.isnan(sigmas).all() else sigmas, quantity)


def _is_in_metres(samples: Floats, gain: float | None) -> bool:
    """Archives mix traces in metres with traces in counts, under one table that gives both a gain of a million."""
    samples = samples[~np.isnan(samples)]
    if (samples == np.rint(samples)).all():
        return False
    steps = np.abs(np.diff(samples))
    step = np.median(steps[steps > 0]) if steps.any() else abs(samples[0])
    least, most = _STEPS_IN_METRES
    return bool(least < step < most and (gain is None or step / gain < least))
