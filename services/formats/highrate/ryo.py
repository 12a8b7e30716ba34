"""RYO, the binary output of Geodetics' RTD server: a little-endian record for each station and epoch.

The trailer's checksum is not known, so a record counts when it has the sync bytes and plausible values, and no other
begins inside it. Nothing after a record is needed to accept it, so a feed has no delay.
"""

import math
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from services.analysis.geodesy import SURFACE
from services.errors import InvalidInput
from services.formats.contract import Batch, Format, ReadOptions, Rows
from services.formats.naming import renamed
from services.formats.positions import EARTH_CENTRED, Localiser
from services.formats.source import Source
from services.times import GPS_START, WEEK, gps_to_utc

_SYNC = b"\x9c\xa5"
_HEAD, _REST = struct.Struct("<2s3xhi2x4s"), struct.Struct("<2x3d8xxB")
_VARIANCE_BYTES, _TROPOSPHERE_BYTES, _TRAILER_BYTES = 56, 32, 2


class Record(NamedTuple):
    station: str
    gps_time: int
    position: list[float]  # NaN where the server has no solution
    start: int
    end: int


def _head_at(data: bytes, start: int) -> tuple[str, int] | None:
    """Raises struct.error, as the next two do, when the bytes that would tell are still to come."""
    _, week, milliseconds, site = _HEAD.unpack_from(data, start)
    site = site.rstrip(b"\0 ")
    is_plausible = site.isalnum() and 0 < week < 8000 and 0 <= milliseconds < WEEK // 1000
    return (site.decode(), GPS_START + week * WEEK + milliseconds * 1000) if is_plausible else None


def _holds_another(data: bytes, start: int, end: int, is_last: bool) -> bool:
    while (start := data.find(_SYNC, start + 1, end)) >= 0:
        if not (is_last and start + _HEAD.size > len(data)) and _head_at(data, start):
            return True
    return False


def _record_at(data: bytes, start: int, is_last: bool) -> Record | None:
    if (head := _head_at(data, start)) is None:
        return None
    *position, blocks = _REST.unpack_from(data, start + _HEAD.size)
    if not any(position):
        position = [math.nan] * 3
    elif not SURFACE[0] < math.hypot(*position) < SURFACE[1]:
        return None
    end = start + _HEAD.size + _REST.size + _VARIANCE_BYTES * (blocks & 1) + _TROPOSPHERE_BYTES * (blocks >> 1 & 1)
    if blocks & 4:
        end += 9 + 6 * struct.unpack_from("B", data, end)[0]
    if _holds_another(data, start, end := end + _TRAILER_BYTES, is_last):
        return None
    struct.unpack_from("B", data, end - 1)
    return Record(*head, position, start, end)


def scan(data: bytes, *, is_last: bool) -> tuple[list[Record], int]:
    """The records, and where the bytes begin that may yet become one."""
    records, start = list[Record](), data.find(_SYNC)
    while start >= 0:
        try:
            record = _record_at(data, start, is_last)
        except struct.error:
            if not is_last:
                return records, start
            record = None
        records += [record] if record else []
        start = data.find(_SYNC, record.end if record else start + 1)
    may_be_sync = not is_last and data.endswith(_SYNC[:1]) and not (records and records[-1].end == len(data))
    return records, len(data) - may_be_sync


def batch_of(records: Sequence[Record], source: Source, options: ReadOptions, warnings: Sequence[str] = ()) -> Batch:
    codes, station = np.unique([record.station for record in records], return_inverse=True)
    time = gps_to_utc(np.array([record.gps_time for record in records]))
    values = np.array([record.position for record in records])
    rows = Rows(renamed(source, tuple(codes.tolist()), options), station, time, values, EARTH_CENTRED)
    return Localiser(source, options, may_lack_positions=True).batch(rows, warnings=warnings)


def _recognises(source: Source, options: ReadOptions) -> bool:
    return any(not math.isnan(record.position[0]) for record in scan(source.magic[:4096], is_last=True)[0])


def _read(source: Source, options: ReadOptions) -> Iterator[Batch]:
    if not (records := scan(data := source.content(), is_last=True)[0]):
        raise InvalidInput(f"{source.name} holds no RYO record")
    stray = len(data) - sum(record.end - record.start for record in records)
    yield batch_of(
        records, source, options, [f"{stray} bytes belong to no whole record, and were left out"] * bool(stray)
    )


RYO = Format("ryo", _recognises, _read, needs_whole_file=True)
