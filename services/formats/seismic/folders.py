"""Every strong-motion record in some files, folders and archives."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from services.analysis.denoise.records import Record
from services.errors import InvalidInput
from services.formats.archives import Unreadable, is_hidden, unpack
from services.formats.contract import UnknownFormat
from services.formats.seismic.strong_motion import read_records
from services.formats.source import Source


def records_under(
    paths: Sequence[Path], units: str | None, most_unpacked: int, passed_over: Callable[[str], None]
) -> Iterator[Record]:
    """A file that is no record is an error only if it was named itself. One that is a damaged record always is."""
    for path in paths:
        inner = (file for file in path.rglob("*") if file.is_file() and not is_hidden(str(file.relative_to(path))))
        for file in sorted(inner) if path.is_dir() else [path]:
            with file.open("rb") as stream:
                for source in unpack(Source(str(file.absolute()), stream, file_name=file.name), most_unpacked):
                    if isinstance(source, Unreadable):
                        raise source.error
                    try:
                        yield from read_records(source, units)
                    except UnknownFormat as error:
                        if file == path and source.archive is None:
                            raise InvalidInput(error.detail) from None
                        passed_over(error.detail)
