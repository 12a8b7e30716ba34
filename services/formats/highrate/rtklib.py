"""RTKLIB's solution files, in all their layouts of time and position."""

import re
from collections.abc import Iterator

import numpy as np

from services.analysis.geodesy import LocalFrame, is_near_the_surface, to_earth_centred
from services.domain import GNSS_CHANNELS, Floats, Integers, Station
from services.errors import InvalidInput
from services.formats.contract import Batch, Format, ReadOptions, Rows
from services.formats.naming import station_of
from services.formats.positions import EARTH_CENTRED, Localiser, covariances
from services.formats.source import Source
from services.formats.tables.cells import SPACES, Cells, read_cells
from services.formats.tables.dates import from_parts, read_times
from services.times import LEAP_SECOND, SECOND, gps_to_utc

TITLES = r"^%\s*(GPST|UTC|JST)[\s,;]+(latitude\(deg|latitude\(d'|x-ecef|e-baseline)"
_SEXAGESIMAL, _EARTH_CENTRED, _BASELINE = "latitude(d'", "x-ecef", "e-baseline"
_JAPAN = 9 * 3600 * SECOND


def _read(source: Source, options: ReadOptions) -> Iterator[Batch]:
    if (titles := source.search(TITLES)) is None:
        raise InvalidInput(f"{source.name} lacks the % line that names RTKLIB's columns; write it with its header")
    scale, layout, code = titles[1].upper(), titles[2].lower(), station_of(source, options)
    source.check_not_joined(r"^% *(ref pos|(?=GPST|UTC|JST))(.{0,60})")
    datum = source.search(r"lat/lon/height=(\w+)/(\w+)")
    if datum and datum[1] != "WGS84":
        raise InvalidInput(f"{source.name} is in the {datum[1]} datum; have RTKLIB write WGS84")
    reference_frame = "WGS84 with geoid heights" if datum and datum[2] == "geodetic" else "WGS84"
    localiser, base = Localiser(source, options, reference_frame), _base(source)
    quality = 9 if layout == _SEXAGESIMAL else 5  # the column after the position
    separators = "".join(mark for mark in ",;" if mark in titles[0])
    skip = next(index for index, line in enumerate(source.head) if re.match(TITLES, line, re.IGNORECASE))
    for cells in read_cells(source, SPACES, skip=skip, comments="%", also_between=separators):
        cells.refuse(cells.widths < quality + 8, "this is no whole row of an RTKLIB solution; is the file cut short?")
        time = _times(cells, scale)
        position = _sexagesimal(cells) if layout == _SEXAGESIMAL else cells.number_table({"1st": 2, "2nd": 3, "3rd": 4})
        position = np.where(cells.numbers(quality, "Q")[:, None] == 0, np.nan, position)
        sigmas = cells.number_table({f"sigma {n + 1}": quality + 2 + n for n in range(3)})
        if layout == _EARTH_CENTRED:
            # RTKLIB gives the signed square roots of the covariances.
            roots = cells.number_table({"sdxy": quality + 5, "sdzx": quality + 7, "sdyz": quality + 6})
            rows = Rows.of_station(code, time, position, EARTH_CENTRED)
            yield localiser.batch(rows, covariances(sigmas, *(roots * np.abs(roots)).T))
        elif layout != _BASELINE:
            centred = to_earth_centred(position[:, [1, 0, 2]])
            yield localiser.batch(Rows.of_station(code, time, centred, EARTH_CENTRED, sigmas[:, [1, 0, 2]]))
        elif base is not None:
            yield localiser.batch(Rows.of_station(code, time, base.from_local(position), EARTH_CENTRED, sigmas))
        else:
            rows = Rows.of_station(code, time, position, GNSS_CHANNELS, sigmas)
            warning = "there is no `ref pos` line, so the baselines are stored as they are"
            yield Batch(rows, [Station(code, origin="its base station")], [warning])


def _times(cells: Cells, scale: str) -> Integers:
    is_calendar = "/" in cells.text(0)[0]
    clock = read_times(cells, 0, "iso", clock_column=1) if is_calendar else from_parts(cells, {"week": 0, "sow": 1})
    if scale == "GPST":
        return gps_to_utc(clock)
    return np.where(clock == LEAP_SECOND, clock, clock - _JAPAN * (scale == "JST"))


def _sexagesimal(cells: Cells) -> Floats:
    parts = cells.number_table({f"field {column + 1}": column for column in range(2, 9)})
    return _from_sexagesimal(parts)


def _from_sexagesimal(parts: Floats) -> Floats:
    """Latitude, longitude and height from seven columns. The sign is on the degrees, even when they are -0."""
    angles = [np.copysign(np.abs(parts[:, n : n + 3]) @ [1, 1 / 60, 1 / 3600], parts[:, n]) for n in (0, 3)]
    return np.column_stack([*angles, parts[:, 6]])


def _base(source: Source) -> LocalFrame | None:
    line = source.search(r"^% *ref pos *:(.*)")
    numbers = np.array(re.findall(r"-?\d+(?:\.\d+)?", line[1]) if line else [], float).clip(-1e9, 1e9)
    numbers = _from_sexagesimal(numbers[None])[0] if len(numbers) == 7 else numbers
    if len(numbers) != 3 or not numbers.any():
        return None
    centre = numbers if is_near_the_surface(numbers) else to_earth_centred(numbers[[1, 0, 2]])
    return LocalFrame.at(centre) if is_near_the_surface(centre) else None


POS = Format("rtklib", lambda source, options: bool(source.search(TITLES)), _read)
