"""NMEA 0183 logs: positions from GGA, sigmas from GST, and the date from RMC or ZDA."""

import datetime
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from services.analysis.geodesy import to_earth_centred
from services.domain import Floats, Integers
from services.errors import InvalidInput
from services.formats.contract import Batch, Format, ReadOptions, Rows
from services.formats.naming import station_of
from services.formats.positions import EARTH_CENTRED, Localiser
from services.formats.source import Source
from services.times import DAY, LEAP_SECOND, SECOND, from_datetime

_SENTENCE = re.compile(r"\$[A-Z]{2}(?:GGA|GST|RMC|ZDA),[^$*\s]*(?:\*[0-9A-Fa-f]{2})?")
_ANY_SENTENCE = re.compile(r"[$!][A-Z][A-Z0-9]{2,},[ -~]*\*[0-9A-Fa-f]{2}")
_MEASURED = (1, 2, 3, 4, 5, 9)  # fix qualities; the others are no fix, dead reckoning, manual input and simulation
_SLACK = 600 * SECOND  # by which sentences may be out of order
_UNUSABLE = "sentences that are damaged or fail their checksum"


class Log:
    def __init__(self) -> None:
        self.fixes: list[tuple[int, int, float, float, float]] = []  # dates seen before it, time of day, place
        self.errors: list[tuple[int, int, float, float, float]] = []
        self.dates: list[int] = []
        self.separation = 0.0  # of the geoid; a sentence may leave it out
        self.left_out: Counter[str] = Counter()

    def add(self, sentence: str) -> bool:
        """False if it is damaged. One of a kind that we have no use for is passed over."""
        from pynmeagps import NMEAParseError, NMEAReader, NMEATypeError

        if not _SENTENCE.fullmatch(sentence):
            return bool(_ANY_SENTENCE.fullmatch(sentence))
        try:
            self._add(NMEAReader.parse(sentence.encode() + b"\r\n"))
        except (NMEAParseError, NMEATypeError, ValueError, TypeError, AttributeError, IndexError, OverflowError):
            self.left_out[_UNUSABLE] += 1
            return False
        return True

    def _add(self, message: Any) -> None:
        if not message.payload[0] or (message.msgID == "GGA" and message.quality not in _MEASURED):
            self.left_out["epochs with no fix"] += message.msgID == "GGA"
            return
        text = message.payload[0]
        clock = round((int(text[:2]) * 3600 + int(text[2:4]) * 60 + float(text[4:])) * SECOND)
        if not 0 <= clock < DAY + SECOND:
            raise ValueError(text)
        if message.msgID == "GGA":
            self.separation = self.separation if message.sep == "" else float(message.sep)
            height = float(message.alt) + self.separation
            self.fixes.append((len(self.dates), clock, float(message.lon), float(message.lat), height))
        elif message.msgID == "GST":
            sigmas = (np.nan if sigma == "" else sigma for sigma in (message.stdLong, message.stdLat, message.stdAlt))
            self.errors.append((len(self.dates), clock, *map(float, sigmas)))  # type: ignore[arg-type]
        elif message.msgID == "ZDA" and message.year:
            self._add_date(datetime.date(message.year, message.month, message.day), clock)
        elif message.msgID == "RMC" and message.status == "A" and message.date:
            self._add_date(message.date, clock)

    def _add_date(self, date: datetime.date, clock: int) -> None:
        self.dates.append(from_datetime(datetime.datetime.combine(date, datetime.time())) + clock)


def _read(source: Source, options: ReadOptions) -> Iterator[Batch]:
    station_of(source, options)  # before the long work, if it is not known
    log = Log()
    for _, block in source.blocks():
        for sentence in _SENTENCE.findall(block):
            log.add(sentence)
    if not log.fixes:
        raise InvalidInput(f"{source.name} has no GGA sentence with a fix and a right checksum")
    if not log.dates and options.date is None:
        raise InvalidInput(f"{source.name} has no RMC or ZDA sentence to tell the day; set `date` to its first")
    yield batch_of(log, source, options)


def batch_of(log: Log, source: Source, options: ReadOptions) -> Batch:
    fixes, errors = np.array(log.fixes), np.array(log.errors).reshape(-1, 5)
    time = _instants(fixes, log.dates, options.date)
    sigmas = None
    if len(errors):
        row_at = dict(zip(_instants(errors, log.dates, options.date).tolist(), range(len(errors)), strict=True))
        sigmas = np.vstack([errors[:, 2:], np.full(3, np.nan)])[[row_at.get(instant, -1) for instant in time.tolist()]]
    rows = Rows.of_station(station_of(source, options), time, to_earth_centred(fixes[:, 2:]), EARTH_CENTRED, sigmas)
    warnings = [f"{count} {what} were left out" for what, count in log.left_out.items() if count]
    return Localiser(source, options, "WGS84", may_lack_positions=True).batch(rows, warnings=warnings)


def _instants(table: Floats, dates: list[int], first_day: int | None) -> Integers:
    """Time runs on from the last date. But some receivers send an epoch's date after its position."""
    instants, used = [], 0
    latest = dates[0] - DAY + 2 * _SLACK if dates else (first_day or 0) // DAY * DAY + _SLACK
    for seen, clock in table[:, :2].astype(np.int64).tolist():
        if seen < len(dates) and dates[seen] % DAY == clock:
            latest, used = dates[seen], seen
        elif seen > used:
            latest, used = dates[seen - 1], seen
        latest += (clock - latest + _SLACK) % DAY - _SLACK
        instants.append(LEAP_SECOND if clock >= DAY else latest)
    return np.array(instants, np.int64)


def _recognises(source: Source, options: ReadOptions) -> bool:
    return any(
        match[0][3:6] == "GGA" for line in source.head[:300] if "$" in line for match in _SENTENCE.finditer(line)
    )


NMEA = Format("nmea", _recognises, _read, needs_whole_file=True)
