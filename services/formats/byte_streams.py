"""Views of a stream of bytes, to hand to a library that would read any amount of it."""

import io
import lzma
from collections.abc import Callable
from typing import IO, Any


class Metered:
    """Tells `check` how much has been read, before passing it on."""

    def __init__(self, stream: IO[bytes], check: Callable[[int], None]) -> None:
        self._stream, self._check = stream, check
        self.total = 0

    def read(self, size: int) -> bytes:
        self.total += len(block := self._stream.read(size))
        self._check(self.total)
        return block


def window(file: IO[bytes], start: int, size: int) -> IO[bytes]:
    """A stretch of a file, as a file."""
    return io.BufferedReader(_Window(file, start, size))


class _Window(io.RawIOBase):
    def __init__(self, file: IO[bytes], start: int, size: int) -> None:
        self._file, self._start, self._size, self._position = file, start, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max((0, self._position, self._size)[whence] + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._start + self._position)
        block = self._file.read(max(min(len(buffer), self._size - self._position), 0))
        buffer[: len(block)] = block
        self._position += len(block)
        return len(block)


class XzReader(io.RawIOBase):
    """As lzma.open, which has no limit on the memory that a file may ask for."""

    def __init__(self, packed: IO[bytes], most_bytes: int) -> None:
        self._packed, self._most_bytes = packed, most_bytes
        self._decompressor = lzma.LZMADecompressor(memlimit=most_bytes)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        block = b""
        while not block:
            data = b""
            if self._decompressor.eof:  # another stream may follow, after padding
                data = self._decompressor.unused_data
                while not (data := data.lstrip(b"\0")):
                    if not (data := self._packed.read(io.DEFAULT_BUFFER_SIZE)):
                        return 0
                self._decompressor = lzma.LZMADecompressor(memlimit=self._most_bytes)
            elif self._decompressor.needs_input and not (data := self._packed.read(io.DEFAULT_BUFFER_SIZE)):
                raise EOFError("it is cut short")
            try:
                block = self._decompressor.decompress(data, len(buffer))
            except lzma.LZMAError as error:
                if "limit" not in str(error):
                    raise
                raise lzma.LZMAError(f"its dictionary is beyond {self._most_bytes >> 20} MB, a fixed limit") from None
        buffer[: len(block)] = block
        return len(block)
