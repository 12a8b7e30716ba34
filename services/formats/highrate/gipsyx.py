"""Reads GipsyX's time-dependent parameters: rows of time, nominal value, estimate, sigma and the parameter's name."""

import re
from collections.abc import Iterator
from contextlib import closing

import numpy as np
import polars as pl

from services.core.arrays import Floats
from services.core.times import SECOND, gps_to_utc
from services.formats.contract import Batch, Format, ReadOptions, Rows, UnknownFormat
from services.formats.positions import EARTH_CENTRED, LocalConverter, covariances
from services.formats.source import Source
from services.formats.tables.cells import Cells
from services.formats.tables.dates import J2000
from services.formats.tables.splitting import SPACES, read_cells
from services.formats.waiting_positions import WaitingPositions

_ROW = re.compile(r"\s*(?:[-+]?\d[\d.]*(?:[eE][-+]?\d+)?\s+){4}(?:Source\.ID|\.[A-Z]\w*\.\w)")
_POSITION = r"^\.Station\.([^.]+)\.State\.Pos\.([XYZ])$"
_NAME_COLUMN = 4


def _read(source: Source, options: ReadOptions) -> Iterator[Batch]:
    with closing(WaitingPositions(source, options)) as positions:
        unpaired = None  # the coordinates of epochs that a later block may complete
        for block in read_cells(source, SPACES, skip=source.first_line(_ROW) or 0):
            coordinates = _coordinates(block)
            if coordinates is None:
                continue
            if unpaired is not None:
                coordinates = pl.concat([unpaired, coordinates])
            complete, unpaired = _split_off_unpaired(coordinates)
            options.check_whole("what lacks one of X, Y and Z so far", int(unpaired.estimated_size()))
            if len(complete):
                positions.add(*_earth_centred(complete))
        if unpaired is None:
            raise UnknownFormat(f"{source.name} holds no positions: no parameter is named .Station.CODE.State.Pos.X")
        if len(unpaired):
            raise source.error(unpaired["line"][0], f"this epoch of {unpaired['station'][0]} lacks one of X, Y and Z")
        yield from positions.batches(LocalConverter(source, options))


def _split_off_unpaired(coordinates: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the coordinates that make whole positions, and the others. Both are in order of station and time."""
    coordinates = coordinates.sort("station", "time", maintain_order=True)
    counts = [(pl.col("axis") == axis).sum().over("station", "time") for axis in "XYZ"]
    # An epoch may be there more than once.
    earlier_of_its_kind = pl.int_range(pl.len()).over("station", "time", "axis")
    is_paired = coordinates.select(earlier_of_its_kind < pl.min_horizontal(counts)).to_series()
    return coordinates.filter(is_paired), coordinates.filter(~is_paired)


def _earth_centred(coordinates: pl.DataFrame) -> tuple[Rows, Floats]:
    """Return the rows and the covariances of whole positions."""
    x, y, z = (coordinates.filter(pl.col("axis") == axis) for axis in "XYZ")
    codes = x["station"].unique().sort()
    station = x["station"].cast(pl.Enum(codes)).to_physical().to_numpy().astype(np.int64)
    values = np.column_stack([axis["value"].to_numpy() for axis in (x, y, z)])
    sigmas = np.column_stack([axis["sigma"].to_numpy() for axis in (x, y, z)])
    rows = Rows(tuple(codes), station, gps_to_utc(x["time"].to_numpy()), values, EARTH_CENTRED)
    # The file has no correlations. A parameter that was not estimated has a sigma of 0 or -1.
    zeros = np.zeros(len(values))
    return rows, covariances(np.where(sigmas > 0, sigmas, np.nan), zeros, zeros, zeros)


def _coordinates(block: Cells) -> pl.DataFrame | None:
    """Return a row for each coordinate of a station that a block has, or None if it has none."""
    names = block.text(_NAME_COLUMN)
    is_source = names.str.starts_with("Source.ID").to_numpy()
    is_whole = (block.widths == _NAME_COLUMN + 1) & names.str.contains(r"^\.?[A-Za-z]").to_numpy()
    block.refuse(~is_whole & ~is_source, "this is no whole row of a tdp file; is the file cut short?")
    cells = block.keep(names.str.contains(_POSITION).to_numpy())
    if not len(cells):
        return None
    seconds = cells.numbers(0, "the time", required=True)
    cells.refuse((seconds < -6.4e8) | (seconds > 6e9), "{} is no time in seconds past J2000", 0)
    words = cells.text(_NAME_COLUMN).str.split_exact(".", 5).struct.unnest()
    columns = {
        "station": words.to_series(2),
        "axis": words.to_series(5),
        "time": J2000 + np.rint(seconds * SECOND).astype(np.int64),  # in GPS time
        "value": cells.numbers(2, "the estimate", required=True),
        "sigma": cells.numbers(3, "the sigma"),
        "line": cells.lines,
    }
    return pl.DataFrame(columns)


def _recognises(source: Source, options: ReadOptions) -> bool:
    return not options.columns and source.first_line(_ROW) is not None


TDP = Format("gipsyx-tdp", _recognises, _read)
