"""Feeds of a row for each line, read by the readers of files under a header that is remembered or inferred."""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby

from services.errors import InvalidInput
from services.formats.contract import Batch
from services.formats.exchange.csv import OWN_CSV
from services.formats.feeds.contract import NAME, Decoded, Feed, sift, source_of, whole_lines
from services.formats.highrate import rtklib
from services.formats.tables.plain import TABLE

_USUAL_HEADERS = {5: "station,time,east,north,up", 8: "station,time,east,north,up,sigma_east,sigma_north,sigma_up"}


class RtklibFeed(Feed):
    """RTKLIB writes its header once, at its start, so a client that connects later never sees it."""

    needs_station = True

    def read(self, data: bytes, arrival: int, is_last: bool, into: Decoded) -> int:
        lines, end = whole_lines(data)
        for is_comment, run in groupby(lines, lambda line: line.lstrip().startswith(b"%")):
            if not is_comment:
                for _, alike in groupby(run, self._titles):
                    sift(list(alike), self._rows, into)
                continue
            for line in (line.strip().decode("latin-1")[:500] for line in run):
                for name, pattern in (("titles", rtklib.TITLES), ("base", r"% *ref pos"), ("datum", r"%.*/height=")):
                    if re.match(pattern, line):
                        self.memory[name] = line
        return end

    def _titles(self, row: bytes) -> str:
        if "titles" in self.memory:
            return str(self.memory["titles"])
        separator = "," if b"," in row else ";" if b";" in row else " "
        numbers = [word.lstrip(b"-").partition(b".") for word in row.replace(separator.encode(), b" ").split()[2:5]]
        _, point, decimals = numbers[0] if numbers else (b"", b"", b"")
        # Degrees have nine decimals and metres four. In degrees, minutes and seconds the first has none.
        layout = "latitude(d'" if not point else "latitude(deg" if len(decimals) > 6 else "e-baseline"
        if layout == "e-baseline" and any(len(whole) >= 7 for whole, _, _ in numbers):
            layout = "x-ecef"
        return f"% {'UTC' if self.options.time_scale == 'utc' else 'GPST'}{separator}{layout}"

    def _rows(self, rows: Sequence[bytes]) -> Iterator[Batch]:
        header = [*(self.memory[name] for name in ("base", "datum") if name in self.memory), self._titles(rows[0])]
        return rtklib.POS.read(source_of([*(line.encode("latin-1") for line in header), *rows]), self.options)


class CsvFeed(Feed):
    """A line with no digit at the start of any cell is a header. With none, the columns are ours, or `columns`."""

    def read(self, data: bytes, arrival: int, is_last: bool, into: Decoded) -> int:
        lines, end = whole_lines(data.removeprefix(b"\xef\xbb\xbf"))
        for is_header, run in groupby((line for line in lines if not line.startswith(b"#")), _is_header):
            if is_header:
                self.memory["header"] = list(run)[-1].decode("latin-1")
            else:
                sift(list(run), self._rows, into)
        return end + 3 * data.startswith(b"\xef\xbb\xbf")

    def _rows(self, rows: Sequence[bytes]) -> Iterator[Batch]:
        header = (
            "" if self.options.columns else self.memory.get("header") or _USUAL_HEADERS.get(rows[0].count(b",") + 1)
        )
        if header is None:
            raise InvalidInput(f"{NAME}: there has been no header, and this is not {_USUAL_HEADERS[5]}; set `columns`")
        source = source_of([header.encode("latin-1"), *rows] if header else rows)
        batches = list((OWN_CSV if header.endswith("quantity") else TABLE).read(source, self.options))
        if sum(len(batch.rows.time) for batch in batches if batch.rows) != len(rows):
            raise InvalidInput(f"{NAME}: this is no row of the table")
        return iter(batches)


def _is_header(line: bytes) -> bool:
    return bool(re.search(rb"(?i)time|date|epoch|mjd|week", line)) and not re.search(rb"(^|[,;\s])\"?[-+.]?\d", line)
