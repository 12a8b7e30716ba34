"""Keeps the epochs that users have masked away from a chain's steps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from services.core import rearrange
from services.core.messages import Series
from services.core.times import Span
from services.filters.base.stored import locate
from services.store import step_decisions
from services.store.database import Database
from services.store.streams.topics import Lineage


class ChainMasks:
    """The masks of a chain's networks.

    They are saved with the chain's state, so that messages that run again after a crash lose the same epochs.
    """

    def __init__(self, database: Database, lineage: Lineage) -> None:
        self._database = database
        self._lineage = lineage
        self._spans: dict[str, dict[str, list[list[int]]]] = {}  # each start and end, by network and code

    def refresh(self) -> bool:
        """Read the masks from the store, and tell whether they have changed."""
        if not self._lineage.networks:
            return False
        spans: dict[str, dict[str, list[list[int]]]] = {}
        with self._database.read() as transaction:
            for network in self._lineage.networks:
                for mask in step_decisions.masks_of(transaction, network):
                    assert mask.end is not None
                    spans.setdefault(network, {}).setdefault(mask.station, []).append([mask.time, mask.end])
        has_changed = spans != self._spans
        self._spans = spans
        return has_changed

    def applied_to(self, message: Series) -> Series:
        """Return a message without its masked epochs. It is the same object if it has none."""
        if not self._spans:
            return message
        frame = message.frame
        is_masked = np.zeros(len(frame), bool)
        for number, name in enumerate(frame.stations):
            network, code = locate(self._lineage, name)
            for start, end in self._spans.get(network or "", {}).get(code, ()):
                rows = slice(frame.bounds[number], frame.bounds[number + 1])
                is_masked[rows] |= Span(start, end).holds(frame.time[rows])
        return replace(message, frame=rearrange.where(frame, ~is_masked)) if is_masked.any() else message

    def state(self) -> dict[str, Any]:
        return {"spans": self._spans}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._spans = state.get("spans", {})  # release 0.1.0 saved none
