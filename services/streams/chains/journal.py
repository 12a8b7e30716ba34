"""The messages that a chain has processed since its state was saved. A new holder runs them again."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any


class Journal:
    """Each entry is a topic's name, and how many of its messages came in a row."""

    def __init__(self, entries: Iterable[Sequence[Any]] = ()) -> None:
        self._entries: list[tuple[str, int]] = [(name, count) for name, count in entries]

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[tuple[str, int]]:
        return iter(self._entries)

    def add(self, topic: str) -> None:
        """Note one more message."""
        count = 1
        if self._entries and self._entries[-1][0] == topic:
            count += self._entries.pop()[1]
        self._entries.append((topic, count))

    def document(self) -> list[list[Any]]:
        return [list(entry) for entry in self._entries]
