"""NGL's steps.txt: equipment changes (code 1), and earthquakes near enough that they may have left a step (code 2)."""

import re
from collections.abc import Iterator

import numpy as np

from services.domain import Step
from services.formats.contract import Batch, Format, ReadOptions
from services.formats.source import Source
from services.formats.tables.cells import read_rows
from services.formats.tables.dates import read_times

_ROW = re.compile(r"\s*\w+\s+\d\d[A-Z]{3}\d\d\s+(1\s+[A-Za-z]|2(\s+[\d.]+){3}\s+\S+\s*$)")


def _read(source: Source, options: ReadOptions) -> Iterator[Batch]:
    for cells in read_rows(source, _ROW, range(3, 40), "a steps file"):
        cells.refuse((~cells.text(2).is_in(["1", "2"])).to_numpy(), "the code {} is neither 1 nor 2", 2)
        is_quake = (cells.text(2) == "2").to_numpy()
        time, changes, quakes = read_times(cells, 1, "named"), cells.keep(~is_quake), cells.keep(is_quake)
        quakes.refuse(quakes.widths != 7, "an earthquake's row has 7 fields; is the file cut short?")
        words = (changes.text(column) for column in range(3, int(changes.widths.max(initial=4))))
        steps = [
            Step(code, instant, "equipment", " ".join(cause).strip() or "Unknown")
            for code, instant, *cause in zip(changes.text(0), time[~is_quake].tolist(), *words, strict=True)
        ]
        sizes = np.column_stack(
            [quakes.numbers(5, "magnitude", required=True), quakes.numbers(4, "distance", exponent=3, required=True)]
        )
        rows = zip(quakes.text(0), time[is_quake].tolist(), quakes.text(6), sizes.tolist(), strict=True)
        yield Batch(
            steps=steps + [Step(code, instant, "earthquake", name, *size) for code, instant, name, size in rows]
        )


STEPS = Format("ngl-steps", lambda source, options: source.first_line(_ROW) is not None, _read, "steps")
