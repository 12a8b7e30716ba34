"""A log of what a stepper reads from the store.

After a crash a chain runs its latest messages again, on the state that it last saved. That gives the same state only if
the messages were all that the state took in. So the runner looks in this log, and saves the state when it was not.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar, cast

_T = TypeVar("_T")


class Read(NamedTuple):
    """One question to the store, with its answer."""

    method: str
    arguments: tuple[Any, ...]
    answer: Any


class ReadLog:
    """This notes that the store was read. It keeps the answers only when told to, since they may be large."""

    def __init__(self) -> None:
        self._has_read = False
        self._kept: list[Read] | None = None

    def watch(self, reader: _T) -> _T:
        """Return an object with the reader's methods, which notes each call here."""
        return cast(_T, _WatchedReader(reader, self))

    def note(self, read: Read) -> None:
        self._has_read = True
        if self._kept is not None:
            self._kept.append(read)

    def take_has_read(self) -> bool:
        """Tell whether anything was read since this was last asked."""
        has_read = self._has_read
        self._has_read = False
        return has_read

    @contextmanager
    def keeping(self) -> Iterator[list[Read]]:
        """Yield a list that gets the reads within the block."""
        self._kept = []
        try:
            yield self._kept
        finally:
            self._kept = None
            self._has_read = False

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave no trace of the reads within the block."""
        has_read = self._has_read
        kept = self._kept
        self._kept = None
        try:
            yield
        finally:
            self._has_read = has_read
            self._kept = kept


class _WatchedReader:
    def __init__(self, reader: object, log: ReadLog) -> None:
        self._reader = reader
        self._log = log

    def __reduce__(self) -> tuple[Any, ...]:
        """Go to a task's process with a new log. Only a process has such tasks, and it keeps no reads."""
        return _WatchedReader, (self._reader, ReadLog())

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._reader, name)

        def watched(*arguments: Any, **options: Any) -> Any:
            answer = method(*arguments, **options)
            self._log.note(Read(name, (*arguments, *options.items()), answer))
            return answer

        return watched
