"""One saving of a chain's state, which may take several steps while the chain goes on."""

import time
from collections.abc import Callable, Mapping
from typing import Any, Self

from services.store.streams import flows, state_parts
from services.streams.chains.journal import Journal
from services.streams.chains.pipeline import Pipeline
from services.streams.chains.saved_state import StateWriter
from services.streams.flow_run import FlowRun


class Saving:
    """This has a copy of a pipeline's state, as it was after the messages up to `offsets`."""

    def __init__(self, flow_run: FlowRun, pipeline: Pipeline, offsets: Mapping[str, int]) -> None:
        started = time.monotonic()
        self._flow_run = flow_run
        self.offsets = dict(offsets)
        self.journal = Journal()  # of the messages since those
        self.has_head = False
        with flow_run.database.read() as transaction:
            old_parts = state_parts.numbers(transaction, flow_run.flow)
        self.writer = StateWriter(flow_run.flow, pipeline.state(flow_run.policy), old_parts)
        self.seconds = time.monotonic() - started  # that all its steps have taken

    @property
    def is_done(self) -> bool:
        return self.has_head and not self.writer.has_parts_to_delete

    def take_step(self, progress_with: Callable[[Self], Mapping[str, Any]]) -> None:
        """Write a part, write the head, or delete an old part.

        With the head, a new holder starts from this state. `progress_with` gives the chain's progress for that.
        """
        started = time.monotonic()
        flow_run = self._flow_run
        if self.writer.has_parts_to_write:
            with flow_run.commit() as transaction:
                self.writer.write_part(transaction)
        elif not self.has_head:
            with flow_run.commit(progress=progress_with(self)) as transaction:
                self.writer.write_head(transaction)
                flows.release_messages(transaction, flow_run.flow, self.offsets)
            self.has_head = True
        else:
            with flow_run.commit() as transaction:
                self.writer.delete_old_part(transaction)
        self.seconds += time.monotonic() - started
