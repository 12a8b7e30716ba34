"""Reads RYO, the binary output of Geodetics' RTD server: a little-endian record for each station and epoch.

The trailer's checksum is not known, so a record counts when it has the sync bytes and plausible values, and no other
begins inside it. Nothing after a record is needed to accept it, so a feed has no delay.
"""

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from services.analysis.geodesy import SURFACE
from services.core.arrays import Floats
from services.core.errors import InvalidInput
from services.core.frame import Quality
from services.core.times import GPS_START, WEEK, gps_to_utc
from services.formats.contract import Batch, Format, ReadOptions, Rows
from services.formats.highrate.quality import stated_or_nominal
from services.formats.naming import codes_to_use
from services.formats.pieces import cut
from services.formats.positions import EARTH_CENTRED, LocalConverter
from services.formats.source import Source
from services.formats.waiting_positions import WaitingPositions

_BLOCK_BYTES = 1 << 20
_SYNC = b"\x9c\xa5"
_HEAD = struct.Struct("<2s3xhi2x4s")
_REST = struct.Struct("<2x3d8xBB")
_VARIANCE = struct.Struct("<7d")
# The bits that say which optional blocks follow.
_HAS_VARIANCE = 1
_HAS_TROPOSPHERE = 2
_HAS_SATELLITES = 4
_TROPOSPHERE_BYTES = 32
_TRAILER_BYTES = 2
_NO_COVARIANCE = [math.nan] * 9
# By bits 2 to 4 of the flags. A record does not say whether the ambiguities of a phase solution are fixed.
_QUALITIES = {2: Quality.SINGLE, 3: Quality.DIFFERENTIAL, 4: Quality.FLOAT}


class RyoRecord(NamedTuple):
    """This is one station's epoch, with where its record lies in the bytes."""

    station: str
    gps_time: int
    position: list[float]  # NaN where the server has no solution
    covariance: list[float]  # earth-centred, row by row; NaN if the record has none
    quality: Quality
    start: int
    end: int


# The next three functions raise struct.error when the bytes that would tell are still to come.


def _head_at(data: bytes, start: int) -> tuple[str, int] | None:
    """Return the station and the GPS time of the record at an offset, if they are plausible."""
    _, week, milliseconds, site = _HEAD.unpack_from(data, start)
    site = site.rstrip(b"\0 ")
    is_plausible = site.isalnum() and 0 < week < 8000 and 0 <= milliseconds < WEEK // 1000
    return (site.decode(), GPS_START + week * WEEK + milliseconds * 1000) if is_plausible else None


def _holds_another_record(data: bytes, start: int, end: int, is_last: bool) -> bool:
    """Tell whether another record begins inside this one, which must then have been cut short."""
    inner = data.find(_SYNC, start + 1, end)
    while inner >= 0:
        is_cut_by_end_of_data = is_last and inner + _HEAD.size > len(data)
        if not is_cut_by_end_of_data and _head_at(data, inner):
            return True
        inner = data.find(_SYNC, inner + 1, end)
    return False


def _record_at(data: bytes, start: int, is_last: bool) -> RyoRecord | None:
    head = _head_at(data, start)
    if head is None:
        return None
    *position, flags, blocks = _REST.unpack_from(data, start + _HEAD.size)
    if not any(position):
        position = [math.nan] * 3
    elif not SURFACE[0] < math.hypot(*position) < SURFACE[1]:
        return None
    variance_start = start + _HEAD.size + _REST.size
    end = variance_start
    if blocks & _HAS_VARIANCE:
        end += _VARIANCE.size
    if blocks & _HAS_TROPOSPHERE:
        end += _TROPOSPHERE_BYTES
    if blocks & _HAS_SATELLITES:
        (satellites,) = struct.unpack_from("B", data, end)
        end += 9 + 6 * satellites
    end += _TRAILER_BYTES
    if _holds_another_record(data, start, end, is_last):
        return None
    if end > len(data):
        raise struct.error("the record's end is still to come")
    covariance = _covariance_at(data, variance_start) if blocks & _HAS_VARIANCE else _NO_COVARIANCE
    quality = _QUALITIES.get((flags >> 2) & 7, Quality.UNKNOWN)
    return RyoRecord(*head, position, covariance, quality, start, end)


def _covariance_at(data: bytes, start: int) -> list[float]:
    scale, xx, yy, zz, yx, yz, zx = _VARIANCE.unpack_from(data, start)
    covariance = [scale * entry for entry in (xx, yx, zx, yx, yy, yz, zx, yz, zz)]
    is_plausible = min(scale, xx, yy, zz) > 0 and all(abs(entry) < 1e12 for entry in covariance)
    return covariance if is_plausible else _NO_COVARIANCE


def scan(data: bytes, *, is_last: bool) -> tuple[list[RyoRecord], int]:
    """Return the records in some bytes, and where the bytes begin that may yet become one."""
    records: list[RyoRecord] = []
    start = data.find(_SYNC)
    while start >= 0:
        try:
            record = _record_at(data, start, is_last)
        except struct.error:
            if not is_last:
                return records, start
            record = None
        if record:
            records.append(record)
        start = data.find(_SYNC, record.end if record else start + 1)
    ends_with_record = bool(records) and records[-1].end == len(data)
    may_begin_sync = not is_last and not ends_with_record and data.endswith(_SYNC[:1])
    return records, (len(data) - 1 if may_begin_sync else len(data))


def batch_of(records: Sequence[RyoRecord], source: Source, options: ReadOptions) -> Batch:
    """Turn records into east, north and up."""
    rows, covariance = _earth_centred(records)
    rows = replace(rows, codes=codes_to_use(source, rows.codes, options))
    return _with_nominal_sigmas(LocalConverter(source, options, may_lack_positions=True).batch(rows, covariance))


def _earth_centred(records: Sequence[RyoRecord]) -> tuple[Rows, Floats | None]:
    """Return the records as rows, with their covariances if any has one."""
    codes, station = np.unique([record.station for record in records], return_inverse=True)
    time = gps_to_utc(np.array([record.gps_time for record in records]))
    values = np.array([record.position for record in records])
    quality = np.array([record.quality for record in records], np.uint8)
    rows = Rows(tuple(codes.tolist()), station, time, values, EARTH_CENTRED, quality=quality)
    if all(record.covariance is _NO_COVARIANCE for record in records):
        return rows, None
    return rows, np.array([record.covariance for record in records]).reshape(-1, 3, 3)


def _with_nominal_sigmas(batch: Batch) -> Batch:
    assert batch.rows is not None and batch.rows.quality is not None
    return replace(batch, rows=replace(batch.rows, sigmas=stated_or_nominal(batch.rows.sigmas, batch.rows.quality)))


def _recognises(source: Source, options: ReadOptions) -> bool:
    records, _ = scan(source.magic[:4096], is_last=True)
    return any(not math.isnan(record.position[0]) for record in records)


def _records_in(source: Source) -> Iterator[RyoRecord]:
    unfinished = b""
    for offset in range(0, source.size, _BLOCK_BYTES):
        data = unfinished + source.bytes_at(offset, _BLOCK_BYTES)
        records, end = scan(data, is_last=offset + _BLOCK_BYTES >= source.size)
        unfinished = data[end:]
        yield from records


def _read(source: Source, options: ReadOptions) -> Iterator[Batch]:
    with closing(WaitingPositions(source, options)) as positions:
        stray = source.size
        for records in cut(_records_in(source)):
            positions.add(*_earth_centred(records))
            stray -= sum(record.end - record.start for record in records)
        if positions.is_empty:
            raise InvalidInput(f"{source.name} holds no RYO record")
        warnings = [f"{stray} bytes belong to no whole record, and were left out"] if stray else []
        converter = LocalConverter(source, options, may_lack_positions=True)
        yield from map(_with_nominal_sigmas, positions.batches(converter, warnings))


RYO = Format("ryo", _recognises, _read)
