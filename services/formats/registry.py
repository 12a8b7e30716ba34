"""Every format that can be imported, and how one is chosen."""

from collections.abc import Iterator

from services.errors import InvalidInput
from services.formats import ngl, pbo, station_table, table
from services.formats.contract import Batch, Format, ReadOptions, UnknownFormat
from services.formats.source import Source

# The first that recognises a file reads it, so the general ones come last.
FORMATS: dict[str, Format] = {
    entry.name: entry for entry in (pbo.POS, pbo.CSV, ngl.TENV3, station_table.STATIONS, table.TABLE)
}


def read(source: Source, options: ReadOptions) -> tuple[str, Iterator[Batch]]:
    """The file's format, told by its content unless the options name it, and its batches."""
    if options.format is not None:
        if options.format not in FORMATS:
            raise InvalidInput(f"format: {options.format!r} is not one of {', '.join(FORMATS)}")
        return options.format, FORMATS[options.format].read(source, options)
    if not any(line.strip() for line in source.head):
        raise UnknownFormat(f"{source.name} is empty")
    for candidate in FORMATS.values():
        if candidate.recognises(source, options):
            return candidate.name, candidate.read(source, options)
    raise UnknownFormat(
        f"{source.name} is in no known format ({', '.join(FORMATS)}); a plain table needs a header such as "
        "station,time,east,north,up, or `columns`"
    )
