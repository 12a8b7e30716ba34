"""New and changed epochs go to their network's topic in order of time, however they were written."""

from typing import Self

from services import frames
from services.domain import Frame
from services.messages import Series
from services.store import topics
from services.store.database import Transaction

_MOST_MESSAGE_EPOCHS = 100_000
_MOST_HELD_EPOCHS = 1_000_000  # of a larger upload, some stations are published before the others


class Publisher:
    """A context, within one transaction."""

    def __init__(self, transaction: Transaction, network: str, is_wanted: bool) -> None:
        self._transaction, self._network, self._is_wanted = transaction, network, is_wanted
        self.held: list[Frame] = []
        self._epochs = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure is None:
            self._publish()

    def add(self, frame: Frame) -> None:
        if self._is_wanted and len(frame):
            self.held.append(frame)
            self._epochs += len(frame)
            if self._epochs > _MOST_HELD_EPOCHS:
                self._publish()

    def _publish(self) -> None:
        if self.held:
            whole, topic = frames.merged(self.held), topics.ensure_positions(self._transaction, self._network)
            for piece in frames.cut_in_time(whole, _MOST_MESSAGE_EPOCHS):
                until = None if piece is whole else int(whole.time.max())
                topics.publish(self._transaction, topic.name, Series(piece, until=until))
        self.held, self._epochs = [], 0
