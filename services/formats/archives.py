"""Files within files: gzip, bzip2, xz, zip and tar.

Members are copied end to end into one nameless temporary file. Their names are only ever labels, so no archive can
write anywhere.
"""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any, Self

from services.errors import InvalidInput, TooLarge
from services.formats import workbooks
from services.formats.source import Source

MOST_MEMBERS = 200_000
MOST_DEPTH = 4

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
}
_UNREADABLE = {
    b"\x1f\x9d": "is packed with `compress`; unpack it with `gzip -d` first",
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Office file; save it as xlsx or CSV",
    b"7z\xbc\xaf": "is a 7z archive; unpack it, or pack it as zip or tar",
    b"Rar!\x1a": "is a RAR archive; unpack it, or pack it as zip or tar",
}
# zipfile raises RuntimeError for a password, and NotImplementedError for an unknown method.
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    tarfile.TarError,
    zipfile.BadZipFile,
)


@dataclass(frozen=True)
class Unreadable:
    name: str
    error: InvalidInput


def is_hidden(path: str) -> bool:
    """Such as the ._* files that macOS adds, and Excel's lock files."""
    return any(re.match(r"\.[^.]|\.\..|~\$|__MACOSX$", part) for part in re.split(r"[/\\]", path))


def unpack(source: Source, most_bytes: int) -> Iterator[Source | Unreadable]:
    """The file itself, or all that it holds. Each is valid until the next is asked for."""
    try:
        yield from _Unpacking(source.name, most_bytes).leaves(source, 0)
    except TooLarge as error:
        yield Unreadable(source.name, error)


class _Unpacking:
    def __init__(self, name: str, most_bytes: int) -> None:
        self._name, self._most_bytes = name, most_bytes
        self._bytes = self._members = 0

    def leaves(self, source: Source, depth: int) -> Iterator[Source | Unreadable]:
        for magic, remedy in _UNREADABLE.items():
            if source.magic.startswith(magic):
                yield Unreadable(source.name, InvalidInput(f"{source.name} {remedy}"))
                return
        if (contents := self._contents(source)) is None:
            yield source
            return
        if depth == MOST_DEPTH:
            raise TooLarge(f"{self._name} has archives within archives more than {MOST_DEPTH} deep")
        with tempfile.SpooledTemporaryFile(4 << 20) as spool:
            # All is unpacked first, so that nothing is stored of an archive that is damaged or too large.
            members = []
            try:
                for name, file_name, stream in contents:
                    members.append((name, file_name, spool.tell(), self._copy(stream, spool)))
            except _DAMAGE as error:
                yield Unreadable(source.name, InvalidInput(f"{source.name} cannot be unpacked: {error}"))
                return
            for name, file_name, start, size in members:
                inner = Source(name, io.BufferedReader(_Window(spool, start, size)), file_name=file_name)
                inner.archive = source.archive or (source.name if name != source.name else None)
                yield from self.leaves(inner, depth + 1)

    def _contents(self, source: Source) -> Iterator[tuple[str, str | None, IO[bytes]]] | None:
        source.stream.seek(0)
        for magic, decompressor in _DECOMPRESSORS.items():
            if source.magic.startswith(magic):
                return self._decompressed(source, decompressor(source.stream))
        if source.magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return self._zip_members(source)
        if source.magic[257:262] == b"ustar":
            return self._tar_members(source, source.stream)
        return None

    def _decompressed(self, source: Source, stream: Any) -> Iterator[tuple[str, str | None, IO[bytes]]]:
        is_tar = stream.read(262)[257:] == b"ustar"
        stream.seek(0)
        if is_tar:
            yield from self._tar_members(source, stream)
        else:
            yield source.name, source.file_name and re.sub(r"(?i)\.(gz|bz2|xz)$", "", source.file_name), stream

    def _tar_members(self, source: Source, stream: IO[bytes]) -> Iterator[tuple[str, str | None, IO[bytes]]]:
        metered: Any = _Metered(stream, self._check_size)
        with tarfile.open(fileobj=metered, mode="r|", tarinfo=_StrictHeader) as archive:
            for member in archive:
                self._count_member()
                if member.isfile() and not is_hidden(member.name) and (content := archive.extractfile(member)):
                    yield *_names(source, member.name), content
        while metered.read(1 << 20):  # a compressor's checksum is at the very end
            pass

    def _zip_members(self, source: Source) -> Iterator[tuple[str, str | None, IO[bytes]]]:
        with zipfile.ZipFile(source.stream) as archive:
            # zipfile never gives more of a member than the directory states.
            self._check_size(self._bytes + sum(member.file_size for member in archive.infolist()))
            if "xl/workbook.xml" in archive.namelist():
                for title, text in workbooks.sheets(source, self._check_size):
                    is_a_code = re.fullmatch(r"\[(?!(19|20)\d\d)(?=.*\d|(?!DATA|GNSS|INFO))[A-Z0-9]{4}\]", title)
                    yield (
                        f"{source.name}{title}",
                        f"{title[1:-1]}.xlsx" if is_a_code else source.file_name,
                        io.BytesIO(text.encode()),
                    )
                return
            for member in archive.infolist():
                self._count_member()
                if not member.is_dir() and not is_hidden(member.filename):
                    with archive.open(member) as content:
                        yield *_names(source, member.filename), content

    def _copy(self, stream: IO[bytes], spool: IO[bytes]) -> int:
        before = self._bytes
        while block := stream.read(1 << 20):
            self._bytes += len(block)
            self._check_size(self._bytes)
            spool.write(block)
        return self._bytes - before

    def _check_size(self, size: int) -> None:
        if size > self._most_bytes:
            raise TooLarge(
                f"{self._name} unpacks to more than {self._most_bytes >> 20} MB, the limit that "
                "GROUNDSTATE_MAX_UNPACKED_MB sets"
            )

    def _count_member(self) -> None:
        self._members += 1
        if self._members > MOST_MEMBERS:
            raise TooLarge(f"{self._name} holds more than {MOST_MEMBERS:,} files; split it")


def _names(archive: Source, path: str) -> tuple[str, str]:
    path = path.encode(errors="replace").decode().removeprefix("./")[-300:]
    return f"{archive.name}/{path}", re.split(r"[/\\]", path)[-1]


class _StrictHeader(tarfile.TarInfo):
    """Left to itself, tarfile takes a damaged header for the end of the archive."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if type(error).__name__ in ("InvalidHeaderError", "TruncatedHeaderError"):
                raise tarfile.ReadError(f"a header is damaged ({error})") from None
            raise


class _Metered:
    """Counts what tarfile reads, its headers and the members that it skips included."""

    def __init__(self, stream: IO[bytes], check: Callable[[int], None]) -> None:
        self._stream, self._check, self._total = stream, check, 0

    def read(self, size: int) -> bytes:
        self._total += len(block := self._stream.read(size))
        self._check(self._total)
        return block


class _Window(io.RawIOBase):
    """A stretch of a file, as a file."""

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
