"""Keeps a file's earth-centred positions on disk until all of its stations are known, and then converts them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from services.core.arrays import Floats
from services.formats.contract import Batch, ReadOptions, Rows
from services.formats.limits import check_station_count
from services.formats.naming import codes_to_use
from services.formats.pieces import PieceFile
from services.formats.positions import LocalConverter
from services.formats.source import Source


class WaitingPositions:
    """This collects pieces of a file, each of which has only the codes of its own rows, as the file states them."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self._source = source
        self._options = options
        self._pieces = PieceFile[tuple[Rows, Floats | None]]()
        self._stated_codes: set[str] = set()

    @property
    def is_empty(self) -> bool:
        return not self._stated_codes

    def add(self, rows: Rows, covariance: Floats | None) -> None:
        self._pieces.add((rows, covariance))
        self._stated_codes.update(rows.codes)
        check_station_count(len(self._stated_codes), self._source.name)

    def batches(self, converter: LocalConverter, warnings: Sequence[str] = ()) -> Iterator[Batch]:
        """Return the positions as east, north and up, in batches that count as one."""
        index_of = {code: index for index, code in enumerate(sorted(self._stated_codes))}
        codes = codes_to_use(self._source, tuple(index_of), self._options)

        def with_all_codes() -> Iterator[tuple[Rows, Floats | None]]:
            for rows, covariance in self._pieces:
                indices = np.array([index_of[code] for code in rows.codes])
                yield replace(rows, codes=codes, station=indices[rows.station]), covariance

        return converter.batches(with_all_codes, warnings)

    def close(self) -> None:
        self._pieces.close()
