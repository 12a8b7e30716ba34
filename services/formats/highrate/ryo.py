"""RYO, the binary output of Geodetics' RTD server: a little-endian record for each station and epoch.

The trailer's checksum is not known, so a record counts when it has the sync bytes, plausible values, and a length that
ends where the next one begins.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from services.analysis.geodesy import is_near_the_surface
from services.errors import InvalidInput
from services.formats.contract import Batch, Format, ReadOptions, Rows
from services.formats.naming import renamed
from services.formats.positions import EARTH_CENTRED, Localiser
from services.formats.source import Source
from services.times import GPS_START, WEEK, gps_to_utc

_SYNC = b"\x9c\xa5"
_FIXED = struct.Struct("<2s3xhi2x4s2x3d8xxB")
_VARIANCE_BYTES, _TROPOSPHERE_BYTES, _TRAILER_BYTES = 56, 32, 2


@dataclass(frozen=True)
class _Record:
    station: str
    gps_time: int
    position: list[float]
    end: int


def _record_at(data: bytes, start: int) -> _Record | None:
    if start + _FIXED.size > len(data):
        return None
    _, week, milliseconds, site, *position, blocks = _FIXED.unpack_from(data, start)
    end = start + _FIXED.size + _VARIANCE_BYTES * (blocks & 1) + _TROPOSPHERE_BYTES * (blocks >> 1 & 1)
    if blocks & 4:
        end += 9 + 6 * sum(data[end : end + 1])
    end += _TRAILER_BYTES
    site = site.rstrip(b"\0 ")
    is_plausible = site.isalnum() and 0 < week < 8000 and 0 <= milliseconds < WEEK // 1000
    is_plausible &= all(abs(coordinate) < 1e7 for coordinate in position)
    if not is_plausible or end > len(data) or not _SYNC.startswith(data[end : end + 2]):
        return None
    return _Record(site.decode(), GPS_START + week * WEEK + milliseconds * 1000, position, end)


def _records(data: bytes) -> Iterator[tuple[int, _Record]]:
    start = data.find(_SYNC)
    while start >= 0:
        if record := _record_at(data, start):
            yield start, record
        start = data.find(_SYNC, record.end if record else start + 1)


def _recognises(source: Source, options: ReadOptions) -> bool:
    return any(is_near_the_surface(np.array(record.position)) for _, record in _records(source.magic[:4096]))


def _read(source: Source, options: ReadOptions) -> Iterator[Batch]:
    found = list(_records(data := source.content()))
    if not found:
        raise InvalidInput(f"{source.name} holds no RYO record")
    codes, station = np.unique([record.station for _, record in found], return_inverse=True)
    time = gps_to_utc(np.array([record.gps_time for _, record in found]))
    values = np.array([record.position for _, record in found])
    stray = len(data) - sum(record.end - start for start, record in found)
    rows = Rows(renamed(source, tuple(codes.tolist()), options), station, time, values, EARTH_CENTRED)
    warnings = [f"{stray} bytes belong to no whole record, and were left out"] if stray else []
    yield Localiser(source, options).batch(rows, warnings=warnings)


RYO = Format("ryo", _recognises, _read)
