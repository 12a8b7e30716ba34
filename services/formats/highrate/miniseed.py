"""miniSEED, versions 2 and 3."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from services.errors import InvalidInput
from services.formats.contract import Batch, Format, ReadOptions, Rows, UnknownFormat
from services.formats.highrate.traces import is_wanted, sample_times, trace
from services.formats.source import Source
from services.times import SECOND

_VERSION_2 = re.compile(
    rb"[\d \0]{6}[DRQM][ \0][\x20-\x7e\0]{12}(?:[\x07\x08].[\0\x01].|.[\x07\x08].[\0\x01])", re.DOTALL
)
_FRACTION = slice(28, 30)  # of the start time, in ten-thousandths of a second


def _recognises(source: Source, options: ReadOptions) -> bool:
    return source.magic.startswith(b"MS\x03") or bool(_VERSION_2.match(source.magic))


class Piece(NamedTuple):
    """One of a file's records."""

    network: str
    station: str
    location: str
    channel: str
    start: int
    rate: float
    samples: NDArray[Any] | None  # None for text, and for what is no series


def records_in(source: Source) -> Iterator[Piece]:
    from pymseed import MiniSEEDError, MS3Record, sourceid2nslc

    data, offset = bytearray(source.content()), 0
    while offset < len(data):
        rest = memoryview(data)[offset:]
        try:
            late = _carry_whole_second(rest)
            record = MS3Record.parse(rest, unpack_data=True)
            network, station, location, channel = sourceid2nslc(record.sourceid)
        except (MiniSEEDError, ValueError) as error:
            if not bytes(rest).strip(b"\0 "):
                break
            raise InvalidInput(f"{source.name}: the record at byte {offset} is damaged or cut short: {error}") from None
        offset += record.reclen
        is_series = record.sampletype in ("i", "f", "d") and 1e-6 < record.samprate < 1e6
        samples = record.np_datasamples.copy() if is_series else None
        yield Piece(network, station, location, channel, record.starttime // 1000 + late, record.samprate, samples)


def _read(source: Source, options: ReadOptions) -> Iterator[Batch]:
    records: dict[tuple[str, str], list[Rows]] = {}
    others = set()
    for network, station, location, channel, start, rate, samples in records_in(source):
        if samples is None or not is_wanted(channel):
            others.add(channel)
            continue
        key = station, f"{network}.{location}.{channel}"
        records.setdefault(key, []).append(trace(*key, sample_times(start, rate, len(samples)), samples))
    if not records:
        raise UnknownFormat(f"{source.name} holds no positions, only channel {', '.join(sorted(others))}")
    for (station, stream), parts in records.items():
        time, values = np.concatenate([part.time for part in parts]), np.concatenate([part.values for part in parts])
        yield Batch(Rows.of_station(station, time, values, [stream]))


def _carry_whole_second(record: memoryview) -> int:
    """Some writers round the fraction up to 10000, which libmseed refuses. Clears it, and returns what is owed."""
    if not _VERSION_2.match(record[:32].tobytes()):
        return 0
    is_big_endian = record[20] in (7, 8) and record[22] in (0, 1)
    if int.from_bytes(record[_FRACTION], "big" if is_big_endian else "little") != 10_000:
        return 0
    record[_FRACTION] = b"\0\0"
    return SECOND


MINISEED = Format("miniseed", _recognises, _read, "traces")
