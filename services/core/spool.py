"""A temporary file for what a job has made and needs again later, so that it takes no memory meanwhile."""

import os
import tempfile
import weakref
from contextlib import suppress
from dataclasses import dataclass
from typing import IO

from services.core.errors import GroundstateError, TooLarge

_BYTES_IN_MEMORY = 8 << 20  # a smaller spool makes no file


def check_result_size(size: int, most_bytes: int) -> None:
    """Refuse a result that is over the operator's limit."""
    if size > most_bytes:
        raise TooLarge(
            f"the result is over {most_bytes >> 20} MB (GROUNDSTATE_MAX_RESULT_MB); select less, or `save` the series "
            "and read it from its collection"
        )


class ByteSpool:
    """Keeps pieces of bytes for one thread. Its file goes when nothing refers to the spool or to a piece any more."""

    def __init__(self, most_result_bytes: int | None = None) -> None:
        """Make an empty spool. One that holds a result refuses to grow beyond the limit on results."""
        self._most_result_bytes = most_result_bytes
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, _discard, self._file)

    def add(self, content: bytes) -> "Spooled":
        offset = self._file.seek(0, os.SEEK_END)
        if self._most_result_bytes is not None:
            check_result_size(offset + len(content), self._most_result_bytes)
        try:
            self._file.write(content)
            self._file.flush()
        except OSError as error:
            raise GroundstateError(
                f"the temporary folder {tempfile.gettempdir()} cannot take the job's data: {error.strerror}; make "
                "room there, or set TMPDIR"
            ) from None
        return Spooled(self, offset, len(content))

    def read(self, offset: int, size: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(size)


@dataclass(frozen=True)
class Spooled:
    """A piece of bytes that waits in a spool."""

    spool: ByteSpool
    offset: int
    size: int

    def __len__(self) -> int:
        return self.size

    def read(self) -> bytes:
        return self.spool.read(self.offset, self.size)


@dataclass(frozen=True)
class StationEntry:
    """One station's share of a list in a result, which is encoded already. In JSON it is one or more objects."""

    station: str
    content: Spooled


Piece = bytes | Spooled


def bytes_of(piece: Piece) -> bytes:
    return piece.read() if isinstance(piece, Spooled) else piece


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # closing tries again to write what a full disk has refused
        file.close()
