"""The kinematic solutions of PRIDE PPP-AR: earth-centred, in GPS time."""

import re
from collections.abc import Iterator

import numpy as np

from services.errors import InvalidInput
from services.formats.contract import Batch, Format, ReadOptions, Rows
from services.formats.naming import station_of
from services.formats.positions import EARTH_CENTRED, Localiser
from services.formats.source import Source
from services.formats.tables.cells import SPACES, read_cells
from services.formats.tables.dates import from_parts
from services.times import gps_to_utc


def _header_lines(source: Source) -> int | None:
    for number, line in enumerate(source.head[:400], 1):
        if "END OF HEADER" in line:
            return number if re.match(r"\*\s*Mjd\s+Sod\s+X\s", "".join(source.head[number : number + 2])) else None
    return None


def _read(source: Source, options: ReadOptions) -> Iterator[Batch]:
    if (skip := _header_lines(source)) is None:
        raise InvalidInput(f"{source.name} lacks PRIDE's END OF HEADER and the line of column names after it")
    stated, frame = source.search(r"^(\S+) +STATION\s*$"), source.search(r"^(IG[SB]\d\d)\S* +TABLE ANTEX")
    code = options.station or (stated[1] if stated else station_of(source, options))
    localiser = Localiser(source, options, frame[1].upper() if frame else None)
    for block in read_cells(source, SPACES, skip=skip, comments="*"):
        # A star after the time marks an epoch with too few satellites.
        weak = (block.text(1).str.ends_with("*") | block.text(2).str.starts_with("*")).to_numpy()
        cells = block.keep(~weak)
        cells.refuse(cells.widths < 8, "this is no whole row of a PRIDE solution; is the file cut short?")
        time = gps_to_utc(from_parts(cells, {"mjd": 0, "sod": 1}))
        rows = Rows.of_station(code, time, cells.number_table({"X": 2, "Y": 3, "Z": 4}), EARTH_CENTRED)
        yield localiser.batch(rows, warnings=[f"{np.sum(weak)} epochs marked * were left out"] if weak.any() else [])


KIN = Format("pride-kin", lambda source, options: _header_lines(source) is not None, _read)
