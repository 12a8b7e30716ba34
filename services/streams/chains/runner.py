"""Running a chain: exactly once, since its outputs and its offsets are committed together under its lease.

The state of 10,000 stations is too large to write each second. It is saved now and then, and each commit adds the
messages since then to a journal. A new holder runs those again, and throws away what they give.
"""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from services.core.errors import Gone, Unavailable
from services.core.times import SECOND, now
from services.filters.base.context import Arrival, Notes
from services.jobs.commit import commit
from services.store.database import Transaction
from services.store.streams import flows, topics
from services.store.streams.flows import LeaseLost
from services.store.streams.topics import Message, Topic
from services.streams.chains.pipeline import Pipeline, Uncommitted
from services.streams.chains.plan import plan
from services.streams.figures import updated_figures
from services.streams.flow_run import FlowRun
from services.streams.topic_reader import TopicReader

# In seconds.
_POLL = 1.0
_EAGER_POLL = 0.3  # after a step has acted, since it may have more to do
_WORK_IN_A_COMMIT = 0.1
_SAVE_EVERY = 15.0  # at the least
_LONGEST_UNSAVED = 300.0
_PAUSE_BEFORE_SAVING = 0.15  # at the most

_SAVING_SHARE = 0.005  # of the time, that saving the state may take
_LONGEST_JOURNAL = 200  # entries
_WARNINGS_SHOWN = 3
_HISTORY = 600 * SECOND  # a message that came this long before the chain was made is no news


def run_chain(flow_run: FlowRun) -> None:
    """Run a chain until it is told to stop, or until it fails."""
    # After a failure it goes again from the last commit, so that all before the message that is to blame gets through.
    for one_by_one in (False, True):
        runner = _Runner(flow_run, one_by_one=one_by_one)
        try:
            runner.run()
            return
        except (LeaseLost, Unavailable):
            raise
        except Exception:
            if one_by_one:
                flow_run.record(progress=flow_run.flow.progress | {"stuck": runner.uncommitted_message})
                raise
        del runner  # or its state would be in memory twice


class _Runner:
    def __init__(self, flow_run: FlowRun, *, one_by_one: bool) -> None:
        self.uncommitted_message: list[Any] | None = None  # the topic and the offset of the latest
        self._flow_run = flow_run
        self._one_by_one = one_by_one
        chain = flow_run.flow
        with flow_run.database.read() as transaction:
            links = [link for link in flows.links(transaction, flow=chain) if link.reads]
            self._inputs = {link.topic: topics.get(transaction, link.topic) for link in links}
            state = flows.state(transaction, chain)
        self._plan = plan(chain.definition["steps"], list(self._inputs.values()), flow_run.policy.limits)
        self._pipeline = self._new_pipeline(state)
        self._inbox = TopicReader(flow_run, {link.topic: link.done for link in links})
        # Each entry is a topic's name, and how many of its messages came in a row.
        self._journal: list[list[Any]] = [list(entry) for entry in chain.progress.get("journal", ())]
        self._arrived: int | None = chain.progress.get("arrived")  # of the latest epochs that it has read
        self._next_poll = 0.0
        self._next_save = time.monotonic() + (0 if flow_run.tries else _SAVE_EVERY)
        self._saving_seconds = _PAUSE_BEFORE_SAVING
        self._run_journal_again({link.topic: link.needed_after for link in links})

    def run(self) -> None:
        while not self._flow_run.ending.is_set():
            self._work_once()
            is_save_due = time.monotonic() > self._next_save or len(self._journal) > _LONGEST_JOURNAL
            if self._journal and is_save_due:
                # The state is saved apart from the outputs, and a large one only when the clients have had them.
                if self._inbox.is_empty():
                    self._flow_run.ending.wait(min(self._saving_seconds, _PAUSE_BEFORE_SAVING))
                self._save_state()
        if self._journal:
            self._save_state()

    def _work_once(self) -> None:
        """Take the messages that wait, poll and flush the steps if that is due, and commit what came of it."""
        waiting = self._inbox.take(self._next_poll - time.monotonic())
        work = Uncommitted()
        missed = self._inbox.pass_expired()
        if missed:
            work.notes.counts["missed"] = missed
            work.notes.warnings.append(f"{missed} messages expired before the chain could read them")
            work.must_save_state = True
        if waiting:
            self._pipeline.refresh_masks(work)
        self._process(waiting, work)

        # What the steps give now was held back from the epochs that they have had.
        arrival = Arrival(now(), at_service=self._arrived)
        progress = dict(self._flow_run.flow.progress)
        if time.monotonic() >= self._next_poll:
            self._pipeline.poll(arrival, work)
            self._next_poll = time.monotonic() + (_EAGER_POLL if work.must_save_state else _POLL)
        if self._inbox.is_empty() and progress.pop("flush", False):
            self._pipeline.flush(arrival, work)

        if waiting or work.must_save_state:
            # Saving takes the most memory, so a try has not succeeded without it.
            if self._flow_run.tries:
                work.must_save_state = True
            self._commit(work, progress)

    def _new_pipeline(self, state: bytes | None) -> Pipeline:
        flow_run = self._flow_run
        return Pipeline(flow_run.database, flow_run.flow, self._plan, flow_run.policy.limits, state)

    def _run_journal_again(self, offsets: dict[str, int]) -> None:
        """Bring the saved state up to the last commit. What the messages give was committed then."""
        try:
            for name, count in self._journal:
                topic = self._inputs[name]
                end = offsets[name] + count
                while offsets[name] < end:
                    with self._flow_run.database.read() as transaction:
                        messages = topics.read(transaction, topic, after=offsets[name], limit=end - offsets[name])
                    for message in messages:
                        self._pipeline.step(topic, message.content, self._arrival_of(message), Uncommitted())
                    offsets[name] = messages[-1].offset
        except Gone:
            self._pipeline = self._new_pipeline(None)
            self._save_state("the messages that its state rested on have expired, so it began afresh")

    def _arrival_of(self, message: Message) -> Arrival:
        is_history = message.created < self._flow_run.flow.created - _HISTORY
        return Arrival(message.created, at_service=message.arrived, is_history=is_history)

    def _process(self, waiting: list[tuple[Topic, Message]], work: Uncommitted) -> None:
        deadline = time.monotonic() + (0 if self._one_by_one else _WORK_IN_A_COMMIT)
        for topic, message in waiting:
            position = [topic.name, message.offset]
            if self._flow_run.flow.progress.get("skip") == position:
                work.notes.counts["skipped"] = 1
                work.must_save_state = True
            else:
                self.uncommitted_message = position
                self._pipeline.step(topic, message.content, self._arrival_of(message), work)
                if topic.kind != "earthquakes":
                    self._arrived = message.arrived
            self._inbox.mark_done(topic, message)
            self._add_to_journal(topic)
            work.notes.counts["messages"] += 1
            work.oldest = work.oldest or message.created
            if time.monotonic() > deadline:
                break

    def _add_to_journal(self, topic: Topic) -> None:
        if self._journal and self._journal[-1][0] == topic.name:
            self._journal[-1][1] += 1
        else:
            self._journal.append([topic.name, 1])

    def _save_state(self, *warnings: str) -> None:
        work = Uncommitted(notes=Notes(warnings=list(warnings)), must_save_state=True)
        self._commit(work, self._flow_run.flow.progress)

    def _commit(self, work: Uncommitted, progress: Mapping[str, Any]) -> None:
        flow_run = self._flow_run
        started = time.monotonic()
        state = None
        if work.must_save_state:
            state = self._pipeline.state(flow_run.policy)
            self._journal = []
        journal = [list(entry) for entry in self._journal]
        progress = {**progress, "journal": journal, "stuck": None, "arrived": self._arrived}

        with flow_run.commit(progress=progress) as transaction:
            commit(transaction, work.writes, work.notes)
            for payload, arrived in work.outputs:
                topics.publish(transaction, flow_run.flow.definition["output"], payload, arrived)
            flows.advance(transaction, flow_run.flow, self._inbox.done, is_saved=state is not None)
            if state is not None:
                flows.save_state(transaction, flow_run.flow, state)
            # Only now, since storing adds to the counts and the warnings.
            figures = self._record_figures(transaction, work)
        flow_run.flow = replace(flow_run.flow, figures=figures)
        self.uncommitted_message = None

        if state is not None:
            self._saving_seconds = time.monotonic() - started
            pause = min(max(_SAVE_EVERY, self._saving_seconds / _SAVING_SHARE), _LONGEST_UNSAVED)
            self._next_save = time.monotonic() + pause

    def _record_figures(self, transaction: Transaction, work: Uncommitted) -> dict[str, Any]:
        chain = self._flow_run.flow
        counts = work.notes.counts
        counts.update(epochs=work.epochs, outputs=len(work.outputs))
        figures = updated_figures(chain.figures, counts, work.epochs, work.oldest, **self._pipeline.gauges())
        columns: dict[str, Any] = {"figures": figures}
        if work.notes.warnings:
            columns["error"] = "; ".join(work.notes.warnings[:_WARNINGS_SHOWN])
        flows.record(transaction, chain, **columns)
        return figures
