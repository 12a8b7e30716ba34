"""The sheets of an xlsx workbook, as the CSV that they show."""

import csv
import datetime
import io
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from services.errors import InvalidInput
from services.formats.source import Source


def sheets(source: Source, check_size: Callable[[int], None]) -> Iterator[tuple[str, str]]:
    """Each visible sheet that holds anything: a suffix for its name, and its text. Raises ValueError on damage."""
    import openpyxl  # with defusedxml installed, it refuses entities

    try:
        with warnings.catch_warnings(action="ignore"):
            workbook = openpyxl.load_workbook(source.stream, read_only=True, data_only=True, keep_links=False)
            visible = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
            texts = {sheet.title: text for sheet in visible if (text := _text(sheet, check_size)).strip(',"\n')}
    except InvalidInput:
        raise
    except Exception as error:  # openpyxl lets its parsers' and its own lookups' errors through
        raise ValueError(f"the workbook is damaged ({type(error).__name__})") from None
    for title, text in texts.items():
        yield f"[{title}]" if len(texts) > 1 else "", text


def _text(sheet: Any, check_size: Callable[[int], None]) -> str:
    sheet.reset_dimensions()  # some writers state them wrongly
    text, width, lengths = io.StringIO(), 0, []
    writer = csv.writer(text, lineterminator="\n")
    for row in sheet.iter_rows():
        cells = [_shown(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        writer.writerow(cells)
        width = max(width, len(cells))
        lengths.append(max(len(cells), 1))
        check_size(text.tell() + width * len(lengths))
    # A sheet stores no empty cells at the end of a row.
    lines = text.getvalue().split("\n")
    whole = "".join(f"{line}{',' * (width - length)}\n" for line, length in zip(lines, lengths, strict=False))
    # A workbook has no dates, only midnights. When there is nothing else, days were meant.
    return whole if re.search(r"\dT(?!00:00:00\.000)\d\d:", whole) else whole.replace("T00:00:00.000", "")


def _shown(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat(timespec="milliseconds")
    if isinstance(value, int) and re.fullmatch(r"00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return re.sub(r"[\r\n]+", " ", str(value))
