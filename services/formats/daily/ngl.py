"""The Nevada Geodetic Laboratory's tenv3 and tenv files.

In tenv3, east is measured from a reference meridian and north from the equator, each as a whole and a fractional
column. Their sums are kept as they are, so that a later download joins on with no common origin to agree on.
"""

import re
from collections.abc import Iterator

import numpy as np

from services.domain import GNSS_CHANNELS, Floats, Integers, Station, wrap_longitude
from services.formats.contract import Batch, Format, ReadOptions, Rows
from services.formats.naming import renamed
from services.formats.source import Source
from services.formats.tables.cells import SPACES, Cells, read_cells, read_rows
from services.formats.tables.dates import from_mjd, read_times
from services.times import format_instant

_ROW = re.compile(r"\s*\S+\s+\d\d[A-Za-z]{3}\d\d\s+\d{4}[.,]\d+\s+\d{5}(\s+\S+){16}")
_WIDTHS = (20, 23)
_COLUMNS = {"MJD": 3, "reflon": 6, "e0": 7, "n0": 9, "u0": 11, "east": 8, "north": 10, "up": 12}
_COLUMNS |= {"sig_e": 14, "sig_n": 15, "sig_u": 16}
_PLACE = {"latitude": 20, "longitude": 21, "height": 22}
_TENV_ROW = re.compile(r"\s*\S+\s+\d\d[A-Za-z]{3}\d\d\s+\d{4}[.,]\d+\s+\d{5}(\s+\S+){12,13}\s*$")


def _is_header(line: str) -> bool:
    return "reflon" in line and "_e0(m)" in line


def _first_line(source: Source) -> tuple[int, str] | None:
    """The index of the first row, and what a spreadsheet may have put between the fields."""
    for number, line in enumerate(source.head[:20]):
        for mark in ("", ";", ","):
            if _ROW.match(line.replace(mark, " ") if mark else line):
                return number, mark
    return next(((number + 1, "") for number, line in enumerate(source.head[:20]) if _is_header(line)), None)


def _read(source: Source, options: ReadOptions) -> Iterator[Batch]:
    skip, mark = _first_line(source) or (0, "")
    header = next((number + 1 for number, line in enumerate(source.head[:skip]) if _is_header(line)), skip)
    parts: dict[str, list[Floats]] = {}
    for block in read_cells(source, SPACES, skip=header, also_between=mark):
        # Files that were joined end to end repeat the header.
        cells = block.keep(~block.text(0).is_in(["site", "SITE", "Site"]).to_numpy())
        cells.refuse(~np.isin(cells.widths, _WIDTHS), "a tenv3 row has 20 or 23 fields; is the file cut short?")
        codes, indices = cells.labels(0, "the site")
        table = _table(cells)
        for index, code in enumerate(codes):
            parts.setdefault(code, []).append(table if len(codes) == 1 else table[indices == index])
    for code, tables in zip(renamed(source, tuple(parts), options), parts.values(), strict=False):
        yield _batch(code, np.concatenate(tables))


def _read_tenv(source: Source, options: ReadOptions) -> Iterator[Batch]:
    for cells in read_rows(source, _TENV_ROW, (16, 17), "a tenv file"):
        codes, station = cells.labels(0, "the site")
        codes, time = renamed(source, codes, options), read_times(cells, 3, "mjd")
        values = cells.number_table({"east": 6, "north": 7, "up": 8})
        sigmas = cells.number_table({"sig_e": 10, "sig_n": 11, "sig_u": 12})
        stations = [Station(code, origin="the zero of NGL's tenv file") for code in codes]
        yield Batch(Rows(codes, station, time, values, GNSS_CHANNELS, sigmas), stations)


def _table(cells: Cells) -> Floats:
    """MJD, reference meridian, three positions, three sigmas, latitude, longitude and height."""
    is_placed = bool((cells.widths == _WIDTHS[1]).any())
    numbers = cells.number_table(_COLUMNS | (_PLACE if is_placed else {}))
    mjd, meridian, whole, fraction, sigmas, place = np.hsplit(numbers, [1, 2, 5, 8, 11])
    cells.refuse(~((mjd > 40_000) & (mjd < 90_000)).ravel(), "MJD {} is out of range", 3)
    cells.refuse(np.isnan(meridian).ravel(), "reflon is missing")
    place = place if is_placed else np.full_like(sigmas, np.nan)
    cells.refuse(np.abs(place[:, 0]) > 90, "latitude {} is beyond 90", 20)
    return np.hstack([mjd, meridian, np.round(whole + fraction, 8), sigmas, place])


def _batch(code: str, table: Floats) -> Batch:
    table = table[np.argsort(table[:, 0], kind="stable")]
    time, meridians, values, sigmas = from_mjd(table[:, 0]), table[:, 1], table[:, 2:5], table[:, 5:8]
    breaks = _bridge_meridian_changes(values[:, 0], meridians)
    warnings = [
        f"{code}: the reference meridian changes from {meridians[row - 1]:g} to {meridians[row]:g} at "
        f"{format_instant(time[row])}; east was joined up there, so any true step on that day is lost"
        for row in breaks
    ]
    located = table[~np.isnan(table[:, 8:]).any(axis=1), 8:]
    latitude, longitude, height = located[-1].tolist() if len(located) else (None, None, None)
    station = Station(
        code,
        longitude=None if longitude is None else wrap_longitude(longitude),
        latitude=latitude,
        height=height,
        origin=f"the equator at meridian {meridians[0]:g}",
        breaks=tuple(time[breaks].tolist()),
    )
    return Batch(Rows.of_station(code, time, values, GNSS_CHANNELS, sigmas), [station], warnings)


def _bridge_meridian_changes(east: Floats, meridians: Floats) -> Integers:
    """Shift, in place, the east of each new meridian to go on from the day before. Returns the rows where that was."""
    shifts, breaks = {meridians[0]: 0.0}, []
    for row in np.flatnonzero(np.diff(meridians)) + 1:
        if meridians[row] not in shifts:
            shifts[meridians[row]] = east[row - 1] + shifts[meridians[row - 1]] - east[row]
            breaks.append(row)
    for meridian, shift in shifts.items():
        east[meridians == meridian] += shift
    return np.array(breaks, np.int64)


TENV3 = Format("tenv3", lambda source, options: _first_line(source) is not None, _read, needs_whole_file=True)
TENV = Format("tenv", lambda source, options: source.first_line(_TENV_ROW) is not None, _read_tenv)
