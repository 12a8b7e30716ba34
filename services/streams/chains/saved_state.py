"""Writes a chain's state to the store, and reads it back.

A state is a head and any number of parts. The parts have the large arrays, in slices. They count for nothing until the
head that lists them is written. So a chain can write one part at a time, and go on with its messages in between.
"""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from services.core.packing import pack, unpack
from services.store.database import Transaction
from services.store.streams import flows, state_parts
from services.store.streams.flows import Flow

_LARGEST_ARRAY_IN_HEAD = 1 << 20  # bytes
_PART_BYTES = 8 << 20  # before compression
_ARRAYS_IN_PARTS = "arrays_in_parts"  # in the head: the type, the shape and the parts' numbers of each


def read_state(transaction: Transaction, chain: Flow) -> dict[str, Any] | None:
    """Return the state that was saved last, if there is one."""
    head = flows.state(transaction, chain)
    if head is None:
        return None
    state = unpack(head)
    for name, (dtype, shape, numbers) in state.pop(_ARRAYS_IN_PARTS, {}).items():
        array = np.empty(shape, dtype)
        filled = 0
        for number in numbers:
            items = unpack(state_parts.get(transaction, chain, number))["items"]
            array.reshape(-1)[filled : filled + len(items)] = items
            filled += len(items)
        array.flags.writeable = False  # as those in the head are
        state[name] = array
    return state


class StateWriter:
    """This writes a state as it was when the writer was made, and then deletes the parts of earlier states."""

    def __init__(self, chain: Flow, state: Mapping[str, Any], old_parts: list[int]) -> None:
        self.written_bytes = 0
        self._chain = chain
        self._old_parts = deque(old_parts)
        self._slices: deque[tuple[int, np.ndarray]] = deque()  # each with the number of its part
        self._next_number = max(old_parts, default=0) + 1

        head: dict[str, Any] = {_ARRAYS_IN_PARTS: {}}
        for name, value in state.items():
            if isinstance(value, np.ndarray) and value.nbytes > _LARGEST_ARRAY_IN_HEAD:
                head[_ARRAYS_IN_PARTS][name] = (value.dtype.str, value.shape, self._copy_in_slices(value))
            else:
                head[name] = value
        self._head = pack(head)

    @property
    def has_parts_to_write(self) -> bool:
        return bool(self._slices)

    @property
    def has_parts_to_delete(self) -> bool:
        return bool(self._old_parts)

    def write_part(self, transaction: Transaction) -> None:
        number, items = self._slices.popleft()
        content = pack({"items": items})
        state_parts.add(transaction, self._chain, number, content)
        self.written_bytes += len(content)

    def write_head(self, transaction: Transaction) -> None:
        """Make this the chain's saved state. All its parts must have been written."""
        flows.save_state(transaction, self._chain, self._head)
        self.written_bytes += len(self._head)

    def delete_old_part(self, transaction: Transaction) -> None:
        state_parts.delete(transaction, self._chain, self._old_parts.popleft())

    def write_all(self, transaction: Transaction) -> None:
        while self.has_parts_to_write:
            self.write_part(transaction)
        self.write_head(transaction)
        while self.has_parts_to_delete:
            self.delete_old_part(transaction)

    def _copy_in_slices(self, array: np.ndarray) -> list[int]:
        """Keep a copy of an array, which the chain will go on changing. Return the numbers of its parts."""
        items = array.ravel()
        length = _PART_BYTES // array.itemsize
        numbers = []
        for start in range(0, len(items), length):
            self._slices.append((self._next_number, items[start : start + length].copy()))
            numbers.append(self._next_number)
            self._next_number += 1
        return numbers
