"""Joins the traces of a station into its positions, a window of time after another."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from services.core.arrays import Flags, Floats, Integers
from services.core.errors import first_few
from services.core.frame import GNSS_CHANNELS
from services.core.network import Station
from services.core.times import SECOND
from services.formats.contract import ReadOptions, Rows
from services.formats.highrate.solutions import Solutions
from services.formats.highrate.trace_statistics import (
    OutOfStepCheck,
    distinct_stamps,
    epoch_times,
    interval_of,
    is_in_metres,
)
from services.formats.highrate.traces import POSITION_LETTERS, SIGMA_LETTERS, Trace
from services.formats.pieces import PieceFile
from services.formats.tables.columns import UNITS
from services.formats.time_windows import windows

_LETTERS = POSITION_LETTERS + SIGMA_LETTERS
_MOST_SKEW = 50_000  # microseconds between the channels of one epoch, and never over a quarter of the interval


@dataclass
class TraceNotes:
    """These are the codes of the stations that a warning must name, by its cause."""

    no_gain: list[str] = field(default_factory=list)
    no_positions: list[str] = field(default_factory=list)
    in_metres: list[str] = field(default_factory=list)
    overlapping: list[str] = field(default_factory=list)
    several_streams: list[str] = field(default_factory=list)
    several_solutions: list[str] = field(default_factory=list)
    out_of_step: list[str] = field(default_factory=list)
    claims: list[Station] = field(default_factory=list)  # each with the stream that has its plain code

    def warnings(self) -> list[str]:
        sentences = {
            "left out for want of a gain; import their channel table first, or set `gain` or `units`": self.no_gain,
            "left out for having sigmas but no positions": self.no_positions,
            "read with no gain, since their samples are fractions that can only be metres": self.in_metres,
            "with samples that are there twice with different values, of which the last was taken": self.overlapping,
            "with several streams, such as velocities too, of which only the longest was read": self.several_streams,
            "stored apart, as a further solution of a station": self.several_solutions,
            "left out, since their channels are not sampled at the same times": self.out_of_step,
        }
        warnings = []
        for text, codes in sentences.items():
            if codes:
                noun = "stations" if len(codes) > 1 else "station"
                warnings.append(f"{len(codes)} {noun} ({first_few(codes, 8)}) {text}")
        return warnings


@dataclass(frozen=True)
class _Stream:
    """A stream is the channels that share their network, location, band and instrument codes."""

    name: str  # such as PW.LY_.00
    solution: tuple[str, str]  # its network and location codes
    traces: list[Trace]
    positions: list[Trace]  # the traces that are no sigmas

    @cached_property
    def interval(self) -> int | None:
        return interval_of(max(self.positions, key=lambda trace: trace.length))


def join(code: str, traces: Sequence[Trace], options: ReadOptions, notes: TraceNotes) -> Iterator[Rows]:
    """Yield a station's positions in pieces, or make a note if there are none to be had.

    The longest stream keeps the station's code, and a further solution gets a code of its own.
    """
    streams = _streams(traces)
    if not streams:
        notes.no_positions.append(code)
        return
    longest = streams[0]
    chosen = {longest.solution: longest}
    for stream in streams[1:]:
        # A network has one quantity and one rate.
        if stream.traces[0].quantity == longest.traces[0].quantity and stream.interval == longest.interval:
            chosen.setdefault(stream.solution, stream)
    if len(chosen) < len(streams):
        notes.several_streams.append(code)

    stored = options.known(code)
    gains = stored.gains if stored else {}
    solutions = Solutions(options.known)
    for stream in chosen.values():
        stream_code = solutions.code_for(code, stream.name)
        for rows in _join_stream(stream_code, stream, gains, options, notes):
            if stream_code != code:
                _note(notes.several_solutions, stream_code)
            yield rows
    notes.claims += solutions.take_claims()


def _streams(traces: Sequence[Trace]) -> list[_Stream]:
    """Return the streams that have positions, the longest first."""
    by_prefix = defaultdict[str, list[Trace]](list)
    for trace in traces:
        by_prefix[trace.name[:-1]].append(trace)
    streams = []
    for prefix, members in sorted(by_prefix.items()):
        network, _, rest = prefix.partition(".")
        location, _, band = rest.rpartition(".")
        positions = [trace for trace in members if trace.is_position]
        if positions:
            name = f"{network}.{band}_.{location}".rstrip(".")
            streams.append(_Stream(name, (network, location), members, positions))
    return sorted(streams, key=lambda stream: -sum(trace.length for trace in stream.positions))


def _join_stream(
    code: str, stream: _Stream, gains: Mapping[str, float], options: ReadOptions, notes: TraceNotes
) -> Iterator[Rows]:
    """Yield a stream's positions and sigmas in metres, or make a note if it cannot be used."""
    trace_gains = _usable_gains(code, stream, gains, options, notes)
    interval = stream.interval or SECOND
    skew = min(interval // 4, _MOST_SKEW)
    quantity = "velocity" if (options.units or "").endswith("/s") else stream.traces[0].quantity
    in_step = OutOfStepCheck()
    with PieceFile[Rows]() as positions:
        for time, samples in _epochs_with_samples(stream, trace_gains, interval, skew):
            table, is_sampled, has_conflicts = _table(time, samples, skew)
            if has_conflicts:
                _note(notes.overlapping, code)
            in_step.add(is_sampled[:, :3])
            values, sigmas = np.hsplit(table, 2)
            sigmas[np.isnan(values) | ~(sigmas >= 0)] = np.nan
            stated_sigmas = None if np.isnan(sigmas).all() else sigmas
            positions.add(Rows.of_station(code, time, values, GNSS_CHANNELS, stated_sigmas, quantity))
        if len(trace_gains) < len(stream.traces):
            notes.no_gain.append(code)
            notes.in_metres = [other for other in notes.in_metres if other != code]
        elif in_step.has_failed:
            notes.out_of_step.append(code)
        else:
            yield from positions


def _usable_gains(
    code: str, stream: _Stream, gains: Mapping[str, float], options: ReadOptions, notes: TraceNotes
) -> list[float]:
    """Return each trace's counts per metre, up to the first of positions that has none. Sigmas with none get NaN."""
    usable = []
    for trace in stream.traces:
        gain = _gain_of(trace.channel, gains, options)
        if gain != 1 and is_in_metres(trace, gain):
            gain = 1.0
            _note(notes.in_metres, code)
        if gain is None and trace.is_position and _has_a_value(trace):
            break
        usable.append(gain or np.nan)
    return usable


def _has_a_value(trace: Trace) -> bool:
    return any(not np.isnan(rows.values).all() for rows in trace.pieces())


def _epochs_with_samples(
    stream: _Stream, gains: Sequence[float], interval: int, skew: int
) -> Iterator[tuple[Integers, list[Rows]]]:
    """Yield the times of a stream's epochs in pieces, each with the samples that are nearest to those, in metres."""
    with PieceFile[Integers]() as stamps, PieceFile[Integers]() as times:
        for piece in distinct_stamps(stream.positions):
            stamps.add(piece)
        spans = []
        for time in epoch_times(stamps, interval, skew):
            times.add(time)
            spans.append((time[0], time[-1]))
        ends = np.array([(last + first) // 2 for (_, last), (first, _) in pairwise(spans)], np.int64)
        in_metres = (
            replace(rows, values=rows.values / gain)
            for trace, gain in zip(stream.traces, gains, strict=False)
            for rows in trace.pieces()
        )
        yield from zip(times, windows(in_metres, ends), strict=True)


def _table(time: Integers, samples: Sequence[Rows], skew: int) -> tuple[Floats, Flags, bool]:
    """Return east, north, up and their sigmas at each epoch, which of them had a sample, and whether two differed."""
    table = np.full((len(time), len(_LETTERS)), np.nan)
    is_sampled = np.zeros(table.shape, bool)
    midpoints = (time[:-1] + time[1:]) // 2
    has_conflicts = False
    for piece in samples:
        column = _LETTERS.index(piece.channels[0][-1])
        nearest_epochs = np.searchsorted(midpoints, piece.time)
        is_near = np.abs(time[nearest_epochs] - piece.time) <= 2 * skew
        is_sampled[nearest_epochs[is_near], column] = True
        has_value = is_near & ~np.isnan(piece.values[:, 0])
        epochs = nearest_epochs[has_value]
        metres = piece.values[has_value, 0]
        differs_from_earlier_piece = (np.abs(table[epochs, column] - metres) > 0).any()
        table[epochs, column] = metres
        differs_from_itself = (np.abs(table[epochs, column] - metres) > 0).any()
        has_conflicts |= bool(differs_from_earlier_piece or differs_from_itself)
    return table, is_sampled, has_conflicts


def _gain_of(channel: str, gains: Mapping[str, float], options: ReadOptions) -> float | None:
    """Return a channel's counts per metre. One of sigmas has the gain of its positions, unless it has its own."""
    position_channel = channel[:2] + POSITION_LETTERS[_LETTERS.index(channel[-1]) % 3]
    gain = gains.get(channel) or gains.get(position_channel) or options.gain
    if gain:
        return gain
    return 10.0 ** -UNITS[options.units] if options.units else None


def _note(codes: list[str], code: str) -> None:
    if code not in codes[-1:]:
        codes.append(code)
