"""Plain tables of epochs: station,time,east,north,up, or any other named channels."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import PurePath

import numpy as np

from services.analysis.spikes import noise_level
from services.domain import GNSS_CHANNELS, Floats
from services.errors import InvalidInput
from services.formats import dates
from services.formats.cells import SPACES, Cells, read_cells
from services.formats.contract import Batch, Format, ReadOptions, Rows
from services.formats.headers import UNITS, Column, Header, find_header, impose_header
from services.formats.source import Source

_TIME_ROLES = ("time", "mjd", "year")
_OTHER_TIME_SCALES = r"gps.*|tai|local.*|(?!gmt|ut)[a-z]{1,3}t|(utc|gmt) ?[-+].*"
_SUSPICIOUS_SCATTER = 0.2  # metres from epoch to epoch


@dataclass(frozen=True)
class _Layout:
    station: Column | None
    time: Column
    clock: Column | None
    channels: dict[str, Column]
    sigmas: dict[str, Column]
    unused: list[Column]


def find_table_header(source: Source, options: ReadOptions) -> Header | None:
    if options.columns:
        return impose_header(source, options.columns)
    return find_header(source, lambda header: bool(header.with_role(*_TIME_ROLES)))


def read_table(source: Source, options: ReadOptions) -> Iterator[Batch]:
    header = find_table_header(source, options)
    if header is None or not header.with_role(*_TIME_ROLES):
        raise InvalidInput(
            f"{source.name} has no time column; give it a header, or `columns` such as time,east,north,up"
        )
    layout, time_format = None, options.time_format
    for block in read_cells(source, header.delimiter, skip=header.lines):
        cells, warnings = checked_rows(block, header), []
        if not len(cells):
            continue
        is_first = layout is None
        layout = layout or _layout(header, cells, options)
        named_format = layout.time.role if layout.time.role != "time" else None
        time_format = time_format or named_format or dates.guess_format(cells, layout.time.index)
        time = dates.read_times(
            cells, layout.time.index, time_format, clock_column=layout.clock.index if layout.clock else None
        )
        if (leaps := time == dates.LEAP_SECOND).any():
            warnings.append(f"line {cells.lines[leaps][0]}: {leaps.sum()} epochs in a leap second were left out")
            cells, time = cells.keep(~leaps), time[~leaps]

        values, sigmas = _readings(cells, layout, options)
        if layout.station:
            codes, station = cells.labels(layout.station.index, "the station")
            if options.station and len(codes) > 1:
                raise InvalidInput(f"{source.name} holds several stations, so `station` cannot name it; leave that out")
            rows = Rows(
                (options.station,) if options.station else codes, station, time, values, (*layout.channels,), sigmas
            )
        else:
            rows = Rows.of_station(options.station or _station_of(source), time, values, (*layout.channels,), sigmas)
        units = [column.unit or options.units or "" for column in layout.channels.values()]
        if all(unit in UNITS and unit.endswith("/s") for unit in units):
            rows = replace(rows, quantity="velocity")
        yield Batch(rows, warnings=warnings + _doubts(layout, rows, options) if is_first else warnings)


def checked_rows(cells: Cells, header: Header) -> Cells:
    """Without repeats of the header. Refuses rows that do not line up with it."""
    named = [column for column in header.columns if column.name]
    repeats = np.ones(len(cells), bool)
    for column in named[:2]:
        repeats &= cells.text(column.index).str.to_lowercase().str.starts_with(column.name.lower()).to_numpy()
    cells, width = cells.keep(~repeats), len(header.columns)
    for extra in range(width, int(cells.widths.max(initial=0))):
        remedy = "quote cells that hold the delimiter" if header.delimiter != SPACES else "write times with a T"
        cells.refuse((cells.text(extra) != "").to_numpy(), f"there are more cells than the header's {width}; {remedy}")
    needed = named[-1].index + 1
    cells.refuse(cells.widths < needed, f"there are fewer cells than the header's {needed}; is the file cut short?")
    return cells


def _layout(header: Header, cells: Cells, options: ReadOptions) -> _Layout:
    name, named = cells.source.name, [column for column in header.columns if column.name]
    times = header.with_role(*_TIME_ROLES)
    clocks = [
        c
        for c in header.with_role("clock", "time")
        if re.fullmatch(r"\d\d?:\d\d.*|\d{6}(\.\d+)?", cells.text(c.index)[0])
    ]
    time = next((column for column in times if column not in clocks), times[0])
    clock = next((column for column in clocks if column != time), None)
    for column in filter(None, (time, clock)):
        if re.fullmatch(_OTHER_TIME_SCALES, column.unit or ""):
            raise InvalidInput(f"{name}: the times are in {column.unit!r}; give them in UTC, or with offsets as +09:00")
    stations = header.station_columns()

    gnss = header.with_role(*GNSS_CHANNELS)
    if (
        len({column.role for column in gnss}) == 1
        and len(gnss[0].name) <= 2
        and gnss[0].name != "up"
        and not options.columns
    ):
        gnss = []  # a lone "v", "n" or "ns" is more likely volts or a count
    places = header.with_role("longitude") and header.with_role("latitude")
    if gnss and (header.with_role("east", "north") or not places):
        gnss += [] if header.with_role("up") or header.with_role("latitude") else header.with_role("height")[:1]
        pairs = [("up" if column.role == "height" else column.key, column) for column in gnss]
    elif places:
        raise InvalidInput(
            f"{name} has longitude and latitude but no east and north; if they hold displacements, say which with "
            "`columns`, such as time,north,east,up, and `units`"
        )
    else:
        keys = {column.key for column in named}
        others = [c for c in named if c not in (*times, clock, *stations) and c.sigma_of not in keys]
        pairs = [(column.name, column) for column in others if _holds_numbers(cells, column)]
    channels = dict(pairs)
    if len(channels) < len(pairs):
        raise InvalidInput(
            f"{name} has two columns for one channel; choose with `columns`, with - for one to leave out"
        )
    if not channels:
        raise InvalidInput(f"{name} has no column of numbers beside the time")
    if time.role == "year" and any(column.key in ("month", "day", "doy") for column in named):
        years = cells.numbers(time.index, "year")
        cells.refuse(
            np.full(len(cells), (years == np.floor(years)).all()), "give the date in one column, as 1999-10-16"
        )
    sigmas = {key: c for key, channel in channels.items() for c in named if c.sigma_of in (key, channel.key)}
    used = (time, clock, *stations[:1], *channels.values(), *sigmas.values())
    return _Layout(next(iter(stations), None), time, clock, channels, sigmas, [c for c in named if c not in used])


def _holds_numbers(cells: Cells, column: Column) -> bool:
    text = cells.text(column.index)
    return bool(text.str.contains(r"^[-+\u2212]?[\d.,]*\d[\d.,eE+-]*$").any() or (text == "").all())


def _readings(cells: Cells, layout: _Layout, options: ReadOptions) -> tuple[Floats, Floats | None]:
    values, sigmas = np.full((2, len(cells), len(layout.channels)), np.nan)
    for position, (name, column) in enumerate(layout.channels.items()):
        exponent = _exponent(cells.source, name, column, layout, options)
        values[:, position] = cells.numbers(column.index, column.name, exponent=exponent)
        if sigma := layout.sigmas.get(name):
            exponent = _exponent(cells.source, name, sigma, layout, options) if sigma.unit else exponent
            sigmas[:, position] = cells.numbers(sigma.index, sigma.name, exponent=exponent)
            cells.refuse(sigmas[:, position] < 0, f"{{}} is negative ({sigma.name})", sigma.index)
    return values, sigmas if layout.sigmas else None


def _exponent(source: Source, channel: str, column: Column, layout: _Layout, options: ReadOptions) -> int:
    if channel not in GNSS_CHANNELS:
        return UNITS.get(column.unit or options.units or "", 0)
    stated = {other.unit for other in layout.channels.values() if other.unit}
    unit = column.unit if column.unit in UNITS else options.units or column.unit or (max(stated) if stated else "m")
    if unit not in UNITS or (not column.unit and not options.units and len(stated) > 1):
        raise InvalidInput(f"{source.name}: the unit of {column.name!r} is unknown; set `units` to m, cm or mm")
    if options.units and UNITS[options.units] != UNITS[unit]:
        raise InvalidInput(
            f"{source.name}: {column.name!r} is in {unit}, but `units` says {options.units}; leave it out"
        )
    return UNITS[unit]


def _station_of(source: Source) -> str:
    if not source.named:
        raise InvalidInput(f"{source.name} does not say which station it is of; add a station column, or set `station`")
    stem = PurePath(source.name).name.rsplit(".", 1)[0]
    # Anything looser than the archives' own patterns could give two stations' files the same code.
    match = re.fullmatch(r"(?:position\.)?([A-Z0-9]{4})(?:\.[A-Za-z][\w.]*|neu\d*)", stem)
    return match[1] if match else stem


def _doubts(layout: _Layout, rows: Rows, options: ReadOptions) -> list[str]:
    doubts = []
    if layout.unused:
        doubts.append(f"these columns were left out: {', '.join(column.name for column in layout.unused)}")
    unitless = not options.units and not any(column.unit for column in layout.channels.values())
    if unitless and rows.channels[0] in GNSS_CHANNELS and len(rows.time):
        own = np.flatnonzero(rows.station == rows.station[0])
        scatter = noise_level(rows.values[own[np.argsort(rows.time[own])]]).min()
        if len(own) >= 10 and scatter > _SUSPICIOUS_SCATTER:
            doubts.append(
                f"no unit is stated, so the values were read as metres, but their scatter of {scatter:.2g} looks like "
                "millimetres; if so, import again with `units` mm"
            )
    return doubts


TABLE = Format("csv", lambda source, options: find_table_header(source, options) is not None, read_table)
