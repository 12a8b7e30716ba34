"""Reads the .pos and .csv outputs of Natural Resources Canada's CSRS-PPP service, in GPS time."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from services.analysis.geodesy import to_earth_centred
from services.core.arrays import Floats, Integers
from services.core.errors import InvalidInput
from services.core.times import DAY, LEAP_SECOND, SECOND, gps_to_utc
from services.formats.contract import Batch, Format, ReadOptions, Rows
from services.formats.naming import station_of
from services.formats.pieces import PieceFile
from services.formats.positions import EARTH_CENTRED, LocalConverter, check_sigmas, checked_geodetic, read_sexagesimal
from services.formats.source import Source
from services.formats.tables.cells import Cells
from services.formats.tables.dates import from_parts, read_times
from services.formats.tables.splitting import SPACES, read_cells, split_line

_POS_TITLES = re.compile(r"\s*DIR\s+FRAME\s+STN\s+\S+\s+YEAR-MM-DD\s+HR:MN:SS", re.IGNORECASE)
_DIRECTION, _FRAME, _STATION, _DAY_OF_YEAR, _DATE, _CLOCK = range(6)
# Today's titles, and those of the service's first version.
_POSITION_TITLES = (
    ("LATDD", "LATMN", "LATSS", "LONDD", "LONMN", "LONSS", "HGT(M)"),
    ("LAT(D)", "LAT(M)", "LAT(S)", "LON(D)", "LON(M)", "LON(S)", "HGT(M)"),
)
# The titles of the uncertainties, and how many sigmas those are.
_SIGMAS_IN = {("SDLON(95%)", "SDLAT(95%)", "SDHGT(95%)"): 1.96, ("SLON(M)", "SLAT(M)", "SHGT(M)"): 1.0}
_FORWARD = "FWD"
_SMOOTHED = "BWD"
_STATIC_RESULT = "SCA"
_DIRECTIONS = (_FORWARD, _SMOOTHED, _STATIC_RESULT)

_CSV_PLACE = ("longitude_decimal_degree", "latitude_decimal_degree", "ellipsoidal_height_m")
_CSV_TIME = ("year", "day_of_year", "decimal_hour")
_USUAL_STEPS = (SECOND, SECOND // 2, SECOND // 5, SECOND // 10, SECOND // 20)


class _Solutions(NamedTuple):
    """These are some rows of a .pos file, as columns."""

    gps_time: Integers
    position: Floats
    sigmas: Floats

    def rows(self, code: str) -> Rows:
        return Rows.of_station(code, gps_to_utc(self.gps_time), self.position, EARTH_CENTRED, self.sigmas)


def _pos_titles_line(source: Source) -> int | None:
    return next((index for index, line in enumerate(source.head[:50]) if _POS_TITLES.match(line)), None)


def _read_pos(source: Source, options: ReadOptions) -> Iterator[Batch]:
    line = _pos_titles_line(source)
    if line is None:
        raise InvalidInput(f"{source.name} lacks the line of CSRS-PPP's column names, which begins with DIR FRAME STN")
    titles = source.head[line].upper().split()
    names = None
    with PieceFile[_Solutions]() as passes:
        for cells in read_cells(source, SPACES, skip=line + 1):
            is_known = cells.text(_DIRECTION).is_in(_DIRECTIONS).to_numpy()
            cells.refuse(~is_known, "{} is none of FWD, BWD and SCA; if files were joined, split them", _DIRECTION)
            solutions = _solutions(cells, titles, line)
            for direction in _DIRECTIONS:
                is_of_pass = (cells.text(_DIRECTION) == direction).to_numpy()
                if is_of_pass.any():
                    passes.add(_Solutions(*(column[is_of_pass] for column in solutions)), direction)
            names = names or {column: cells.text(column)[0] for column in (_FRAME, _STATION)}
            for column, name in names.items():
                cells.refuse((cells.text(column) != name).to_numpy(), f"{{}} follows {name}; split the file", column)
        if names is not None:
            converter = LocalConverter(source, options, names[_FRAME])
            yield from _best_pass(options.station or names[_STATION], passes, converter)


def _solutions(cells: Cells, titles: Sequence[str], titles_line: int) -> _Solutions:
    position_titles = next((names for names in _POSITION_TITLES if set(names) <= set(titles)), None)
    sigma_titles = next((names for names in _SIGMAS_IN if set(names) <= set(titles)), None)
    if position_titles is None or sigma_titles is None:
        needed = " ".join([*_POSITION_TITLES[0], *next(iter(_SIGMAS_IN))])
        raise cells.source.error(titles_line + 1, f"one of CSRS-PPP's columns is missing: {needed}")
    columns = [titles.index(title) for title in position_titles]
    # The columns after the height, for map projections, are not always filled.
    least_width = min(len(titles), max(columns) + 2)
    cells.refuse(cells.widths < least_width, "this is no whole row of a CSRS-PPP solution; is the file cut short?")

    time = read_times(cells, _DATE, "iso", clock_column=_CLOCK)
    cells.refuse(time == LEAP_SECOND, "{} is no time of day in GPS time", _CLOCK)
    new_year = time.astype("datetime64[us]").astype("datetime64[Y]").astype("datetime64[us]").astype(np.int64)
    stated_day = cells.numbers(_DAY_OF_YEAR, "the day of the year", required=True)
    disagrees = np.abs(stated_day - 1 - (time - new_year) / DAY) >= 1
    cells.refuse(disagrees, "the day of the year {} does not agree with the date", _DAY_OF_YEAR)

    sigmas = cells.number_table({title: titles.index(title) for title in sigma_titles})
    check_sigmas(cells, sigmas)
    position = to_earth_centred(read_sexagesimal(cells, columns))
    return _Solutions(time, position, (sigmas / _SIGMAS_IN[sigma_titles]).round(7))


def _best_pass(code: str, passes: PieceFile[_Solutions], converter: LocalConverter) -> Iterator[Batch]:
    """Yield the best pass that the file has. The keys of the pieces are their directions.

    The forward pass shows an estimate as it converges, which is no motion. It counts only if there is no other.
    """
    if _STATIC_RESULT in passes.keys:
        warning = "this is a static solution, so only its final position is stored, at the session's middle"
        yield converter.batch(_static_result(code, passes), warnings=[warning])
        return
    direction = _SMOOTHED if _SMOOTHED in passes.keys else _FORWARD
    warnings = []
    if direction == _FORWARD:
        warnings.append("the file has only the forward pass, whose first epochs show convergence and not motion")
    yield from converter.batches(lambda: ((piece.rows(code), None) for piece in passes.under(direction)), warnings)


def _static_result(code: str, passes: PieceFile[_Solutions]) -> Rows:
    """Return the last static result, dated to the middle of the session."""
    ends = []
    for direction in passes.keys:
        for piece in passes.under(direction):
            ends += [piece.gps_time.min(), piece.gps_time.max()]
    middle = (min(ends) + max(ends)) // 2 // SECOND * SECOND
    (last_piece,) = deque(passes.under(_STATIC_RESULT), maxlen=1)
    return replace(last_piece.rows(code).keep(np.array([-1])), time=np.array([middle]))


class _CsvHeader(NamedTuple):
    line: int  # counting from 0
    delimiter: str
    titles: list[str]


def _csv_header(source: Source) -> _CsvHeader | None:
    for index, line in enumerate(source.head[:20]):
        if _CSV_PLACE[0] in line.lower().replace(" ", "_"):
            delimiter = next((mark for mark in ",;\t|" if mark in line), SPACES)
            titles = [title.lstrip("# ").replace(" ", "_") for title in split_line(line.lower(), delimiter)]
            has_all_columns = {*_CSV_PLACE, *_CSV_TIME} <= set(titles)
            return _CsvHeader(index, delimiter, titles) if has_all_columns else None
    return None


def _read_csv(source: Source, options: ReadOptions) -> Iterator[Batch]:
    header = _csv_header(source)
    if header is None:
        raise InvalidInput(f"{source.name} lacks one of CSRS-PPP's columns: {', '.join(_CSV_PLACE + _CSV_TIME)}")
    line, delimiter, titles = header
    code = station_of(source, options)
    converter = LocalConverter(source, options)
    least_width = max(column for column, title in enumerate(titles) if title) + 1
    for cells in read_cells(source, delimiter, skip=line + 1):
        has_more = (cells.text(len(titles)) != "").to_numpy()
        cells.refuse((cells.widths < least_width) | has_more, f"this row does not have the {least_width} columns")
        geodetic = checked_geodetic(cells, cells.number_table({title: titles.index(title) for title in _CSV_PLACE}))
        year, day, hour = (titles.index(title) for title in _CSV_TIME)
        clock = from_parts(cells, {"year": year, "doy": day}) // DAY * DAY + _time_of_day(cells, hour)
        time = clock if options.time_scale == "utc" else gps_to_utc(clock)
        yield converter.batch(Rows.of_station(code, time, to_earth_centred(geodetic), EARTH_CENTRED))


def _time_of_day(cells: Cells, column: int) -> Integers:
    """Read decimal hours. Five decimals are 36 ms, so round them to the longest usual step that they all fit."""
    hours = cells.numbers(column, "decimal_hour", required=True)
    cells.refuse((hours < 0) | (hours > 24), "{} is no valid decimal_hour", column)
    decimals = next((count for count in (4, 5, 6) if np.allclose(hours, hours.round(count), rtol=0, atol=1e-9)), 7)
    resolution = 3600 * SECOND / 10**decimals
    exact = hours * 3600 * SECOND
    for step in _USUAL_STEPS:
        nearest: Integers = np.rint(exact / step).astype(np.int64) * step
        if np.abs(nearest - exact).max() <= resolution and len(np.unique(nearest)) == len(np.unique(exact)):
            return nearest
    return np.rint(exact / 1000).astype(np.int64) * 1000


POS = Format("csrs-pos", lambda source, options: _pos_titles_line(source) is not None, _read_pos)
CSV = Format("csrs-csv", lambda source, options: not options.columns and _csv_header(source) is not None, _read_csv)
