"""The Jet Propulsion Laboratory's `series` files, in metres."""

import re
from collections.abc import Iterator

from services.domain import GNSS_CHANNELS, Station
from services.formats.contract import Batch, Format, ReadOptions, Rows
from services.formats.naming import station_of
from services.formats.source import Source
from services.formats.tables.cells import read_rows
from services.formats.tables.dates import from_parts

_ROW = re.compile(r"\s*\d{4}[.,]\d+(\s+-?\d+[.,]\d+){10}\s+\d{4}(\s+\d\d?){5}\s*$")
_TIME = {"year": 11, "month": 12, "day": 13, "hour": 14, "minute": 15, "second": 16}


def _read(source: Source, options: ReadOptions) -> Iterator[Batch]:
    station = Station(station_of(source, options), origin="the zero of JPL's series file")
    for cells in read_rows(source, _ROW, (17,), "a series file"):
        values = cells.number_table({"E": 1, "N": 2, "U": 3})
        sigmas = cells.number_table({"sigma E": 4, "sigma N": 5, "sigma U": 6})
        yield Batch(Rows.of_station(station.code, from_parts(cells, _TIME), values, GNSS_CHANNELS, sigmas), [station])


SERIES = Format("jpl-series", lambda source, options: source.first_line(_ROW) is not None, _read)
