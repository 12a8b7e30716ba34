"""Tables of stations: station,longitude,latitude, and perhaps height and name."""

from collections.abc import Iterator

import numpy as np

from services.domain import GNSS_CHANNELS, Station, wrap_longitude
from services.errors import InvalidInput
from services.formats.cells import read_cells
from services.formats.contract import Batch, Format, ReadOptions
from services.formats.headers import UNITS, Header, find_header, impose_header
from services.formats.source import Source
from services.formats.table import checked_rows


def _has_places(header: Header) -> bool:
    return all(header.with_role(*roles) for roles in (("station", "name"), ("longitude",), ("latitude",)))


def _recognises(source: Source, options: ReadOptions) -> bool:
    header = None if options.columns else find_header(source, _has_places)
    return header is not None and not header.with_role("time", "mjd", "year", *GNSS_CHANNELS)


def _read(source: Source, options: ReadOptions) -> Iterator[Batch]:
    header = impose_header(source, options.columns) if options.columns else find_header(source, _has_places)
    if header is None or not _has_places(header):
        raise InvalidInput(f"{source.name} is no station table; it needs the header station,longitude,latitude,height")
    code, *others = header.station_columns()
    names = [column for column in others if column.is_a_name]
    east, north = (header.with_role(role)[0].index for role in ("longitude", "latitude"))
    for block in read_cells(source, header.delimiter, skip=header.lines):
        cells = checked_rows(block, header)
        longitudes, latitudes = cells.numbers(east, "longitude"), cells.numbers(north, "latitude")
        cells.refuse(np.abs(latitudes) > 90, "latitude {} is beyond 90; are longitude and latitude swapped?", north)
        cells.refuse(np.abs(longitudes) > 360, "longitude {} is beyond 360", east)
        cells.refuse(
            np.isnan(longitudes) != np.isnan(latitudes), "a station needs both longitude and latitude, or neither"
        )
        heights = np.full(len(cells), np.nan)
        for column in header.with_role("height")[:1]:
            if (column.unit or "m") not in UNITS:
                raise source.error(header.lines, f"height in {column.unit!r} cannot be read; give it in metres")
            heights = cells.numbers(column.index, "height", exponent=UNITS[column.unit or "m"])
        codes, indices = cells.labels(code.index, "the station")
        titles = cells.text(names[0].index).to_list() if names else [""] * len(cells)
        places = [(wrap_longitude(x), y, z) for x, y, z in np.column_stack([longitudes, latitudes, heights]).tolist()]
        stations = [
            Station(codes[index], title or None, *(None if np.isnan(number) else number for number in place))  # type: ignore[arg-type]
            for index, title, place in zip(indices, titles, places, strict=True)
        ]
        yield Batch(stations=stations)


STATIONS = Format("stations", _recognises, _read)
