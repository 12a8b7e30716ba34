"""Running a chain: exactly once, since its outputs and its offsets are committed together under its lease.

The state of 10,000 stations is too large to write each second. It is saved now and then, and each commit adds the
messages since then to a journal. A new holder runs those again, and throws away what they give. A large state is saved
a part at a time, between the messages.

A changed chain begins as its former self. It reads the inputs that it has lost to their end, and then hands its state
over to the new steps in one commit.
"""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from services.core.errors import Gone, Unavailable
from services.core.messages import Content, Series, series_in
from services.core.times import SECOND, now
from services.filters.base.context import Arrival, Notes
from services.jobs.commit import commit
from services.store.database import Transaction
from services.store.streams import flows, topics
from services.store.streams.flows import LeaseLost
from services.store.streams.topics import Message, Topic
from services.streams.chains.handover import FormerChain
from services.streams.chains.history import History, next_window
from services.streams.chains.journal import Journal
from services.streams.chains.pipeline import Pipeline, Uncommitted
from services.streams.chains.plan import Plan, plan, steps_of
from services.streams.chains.saved_state import read_state
from services.streams.chains.saving import Saving
from services.streams.chains.saving_schedule import SavingSchedule
from services.streams.figures import updated_figures, without_gauges
from services.streams.flow_run import FlowRun
from services.streams.topic_reader import TopicReader

_log = logging.getLogger(__name__)

# In seconds.
_POLL = 1.0
_EAGER_POLL = 0.3  # after a step has acted, since it may have more to do
_WORK_IN_A_COMMIT = 0.1
_PAUSE_BEFORE_SAVING = 0.15  # at the most

_LONGEST_JOURNAL = 200  # entries
_WARNINGS_SHOWN = 3
_HISTORY = 600 * SECOND  # a message that came this long before the chain was made is no news


def run_chain(flow_run: FlowRun) -> None:
    """Run a chain until it is told to stop, or until it fails."""
    # After a failure it goes again from the last commit, so that all before the message that is to blame gets through.
    may_finish_former = True
    for one_by_one in (False, True):
        runner = _Runner(flow_run, one_by_one=one_by_one, may_finish_former=may_finish_former)
        try:
            with runner.open_pipelines:
                runner.run()
            return
        except (LeaseLost, Unavailable):
            raise
        except Exception:
            if one_by_one:
                flow_run.record(progress=flow_run.flow.progress | {"stuck": runner.uncommitted_message})
                raise
        may_finish_former = not runner.is_handing_over
        del runner  # or its state would be in memory twice


class _Runner:
    """This runs a chain from its last commit on."""

    def __init__(self, flow_run: FlowRun, *, one_by_one: bool, may_finish_former: bool) -> None:
        self.open_pipelines = ExitStack()  # closes them
        self.is_handing_over = False
        self.uncommitted_message: list[Any] | None = None  # the topic and the offset of the latest
        self._flow_run = flow_run
        self._one_by_one = one_by_one
        self._may_finish_former = may_finish_former
        chain = flow_run.flow
        with flow_run.database.read() as transaction:
            self._links = [link for link in flows.links(transaction, flow=chain) if link.reads]
            self._topics = {link.topic: topics.get(transaction, link.topic) for link in self._links}
        self._inbox = TopicReader(flow_run, {link.topic: link.done for link in self._links})
        self._journal = Journal(chain.progress.get("journal", ()))
        self._arrived: int | None = chain.progress.get("arrived")  # of the latest epochs that it has read
        self._history = History.in_progress(chain.progress)
        self._former = FormerChain.in_progress(chain.progress)
        self._output: str = chain.definition["output"]
        self._next_poll = 0.0
        self._schedule = SavingSchedule(is_due_at_once=bool(flow_run.tries))
        self._saving: Saving | None = None

    def run(self) -> None:
        if self._former:
            self._take_up_change(self._former)
        else:
            self._restore(steps_of(self._flow_run.flow.definition), self._topics)
        while not self._flow_run.ending.is_set():
            if self._history and not self._history.is_read:
                self._read_history(self._history)
                continue
            self._work_once()
            is_due = self._journal and (self._schedule.is_due() or len(self._journal) > _LONGEST_JOURNAL)
            if self._saving or is_due:
                # The state is saved apart from the outputs, and a large one only when the clients have had them.
                if self._inbox.is_empty():
                    self._flow_run.ending.wait(min(self._schedule.last_seconds, _PAUSE_BEFORE_SAVING))
                self._go_on_saving()
        if self._journal:
            self._save_state()

    def _work_once(self) -> None:
        """Take the messages that wait, poll and flush the steps if that is due, and commit what came of it."""
        waiting = self._inbox.take(self._next_poll - time.monotonic())
        work = Uncommitted()
        self._note_expired(work)
        if waiting:
            self._pipeline.refresh_masks(work)
        started = time.monotonic()
        self._process(waiting, work)
        self._schedule.note_work(work.epochs, time.monotonic() - started)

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

    def _read_history(self, history: History) -> None:
        """Pass the next window of stored epochs through the steps. The store may change, so the state is saved."""
        with self._flow_run.database.snapshot() as snapshot:
            window = next_window(snapshot, history, self._inbox.done)
        work = Uncommitted(must_save_state=True)
        self._pipeline.refresh_masks(work)
        position = ["", history.position]  # no topic has this name
        if self._flow_run.flow.progress.get("skip") == position:
            work.notes.counts["skipped"] = 1
        else:
            self.uncommitted_message = position
            for topic, message in window.messages():
                self._arrived = min(int(message.frame.time.max()), now())
                self._pipeline.step(topic, message, Arrival(now(), self._arrived, is_history=True), work)
        self._pipeline.poll(Arrival(now(), self._arrived, is_history=True), work)
        if window.history.is_read:  # so that what was held back for the history's end is committed with it
            self._pipeline.poll(Arrival(now(), self._arrived), work)
        self._history = window.history
        self._inbox.done |= window.expired
        self._commit(work, self._flow_run.flow.progress)

    def _take_up_change(self, former: FormerChain) -> None:
        """Finish as the former chain, and hand its state over to the new steps."""
        work = Uncommitted(must_save_state=True)
        old = self._restore_former(former, work)
        if old and not self._read_lost_inputs(former):
            return
        former_pipelines = self.open_pipelines.pop_all()
        self.open_pipelines.callback(former_pipelines.close)  # in case the handing over fails

        flow_run = self._flow_run
        definition = flow_run.flow.definition
        inputs = [topic for name, topic in self._topics.items() if name not in former.last_offsets]
        new_plan = plan(steps_of(definition), inputs, flow_run.policy.limits)
        new = self._open_pipeline(new_plan, None)
        new.refresh_masks(work)
        arrival = Arrival(now(), at_service=self._arrived)
        self.is_handing_over = True
        if old and not self._may_finish_former:
            work.notes.warnings.append("its former steps failed to finish, so what they held back is lost")
        elif old:
            old.finish_for(new, arrival, work)
        last_outputs = work.outputs
        work.outputs = []
        if old:
            new.take_over(old, arrival, work)
        former_pipelines.close()

        def leave_former_topics(transaction: Transaction) -> None:
            for payload, arrived in last_outputs:
                topics.publish(transaction, former.output, payload, arrived)
            flows.relink(
                transaction, flow_run.flow, reads=self._inbox.done, writes=new_plan.written_topics(self._output)
            )

        work.notes.counts["outputs"] += len(last_outputs)
        self._pipeline = new
        self._output = definition["output"]
        self._inbox = TopicReader(flow_run, {topic.name: self._inbox.done[topic.name] for topic in inputs})
        flow_run.flow = replace(flow_run.flow, figures=without_gauges(flow_run.flow.figures))
        self._commit(work, flow_run.flow.progress | {"former": None}, leave_former_topics)
        self.is_handing_over = False

    def _restore_former(self, former: FormerChain, work: Uncommitted) -> Pipeline | None:
        """Bring back the former steps, if they can still run. A change must be able to mend a chain that cannot."""
        self._output = former.output
        inputs = {name: replace(self._topics[name], lineage=lineage) for name, lineage in former.inputs.items()}
        try:
            self._restore(former.steps, inputs)
        except (LeaseLost, Unavailable, MemoryError):
            raise
        except Exception:
            _log.exception("its former steps cannot run")
            work.notes.warnings.append("its former steps cannot run any more, so all steps began afresh")
            return None
        return self._pipeline

    def _read_lost_inputs(self, former: FormerChain) -> bool:
        """Process what the inputs that were taken away had at the time of the change. Tell whether all is done."""
        if self._history and not self._history.is_read:
            return True
        for name, last_offset in former.last_offsets.items():
            while self._inbox.done[name] < last_offset:
                if self._flow_run.ending.is_set():
                    return False
                work = Uncommitted()
                self._process(self._inbox.take_from(name, through=last_offset), work)
                self._note_expired(work)
                self._commit(work, self._flow_run.flow.progress)
        return True

    def _restore(self, steps: Sequence[Mapping[str, Any]], inputs: Mapping[str, Topic]) -> None:
        """Make the pipeline of these steps, and bring it up to the last commit."""
        flow_run = self._flow_run
        planned = plan(steps, list(inputs.values()), flow_run.policy.limits)
        with flow_run.database.snapshot() as transaction:
            state = read_state(transaction, flow_run.flow)
        self._pipeline = self._open_pipeline(planned, state)
        del state
        try:
            self._run_journal_again()
        except Gone:
            self.open_pipelines.close()
            self._pipeline = self._open_pipeline(planned, None)
            self._save_state("the messages that its state rested on have expired, so it began afresh")

    def _open_pipeline(self, planned: Plan, state: Mapping[str, Any] | None) -> Pipeline:
        flow_run = self._flow_run
        pipeline = Pipeline(flow_run.database, flow_run.flow, planned, flow_run.policy.limits, state)
        self.open_pipelines.callback(pipeline.close)
        return pipeline

    def _run_journal_again(self) -> None:
        """Bring the saved state up to the last commit. What the messages give was committed then."""
        offsets = {link.topic: link.needed_after for link in self._links}
        for name, count in self._journal:
            topic = self._topics[name]
            end = offsets[name] + count
            while offsets[name] < end:
                with self._flow_run.database.read() as transaction:
                    messages = topics.read(transaction, topic, after=offsets[name], limit=end - offsets[name])
                for message in messages:
                    self._step(topic, message, Uncommitted())
                offsets[name] = messages[-1].offset

    def _step(self, topic: Topic, message: Message, work: Uncommitted) -> None:
        content: Content | None = message.content
        if self._history and isinstance(content, Series):
            content = self._history.unread_part(topic.name, message.offset, content)
        if content is not None:
            self._pipeline.step(topic, content, self._arrival_of(message), work)

    def _arrival_of(self, message: Message) -> Arrival:
        series = series_in(message.content)
        is_history = message.created < self._flow_run.flow.created - _HISTORY or bool(series and series.is_history)
        return Arrival(message.created, at_service=message.arrived, is_history=is_history)

    def _note_expired(self, work: Uncommitted) -> None:
        missed = self._inbox.pass_expired()
        if missed:
            work.notes.counts["missed"] = missed
            work.notes.warnings.append(f"{missed} messages expired before the chain could read them")
            work.must_save_state = True

    def _process(self, waiting: list[tuple[Topic, Message]], work: Uncommitted) -> None:
        deadline = time.monotonic() + (0 if self._one_by_one else _WORK_IN_A_COMMIT)
        for topic, message in waiting:
            position = [topic.name, message.offset]
            if self._flow_run.flow.progress.get("skip") == position:
                work.notes.counts["skipped"] = 1
                work.must_save_state = True
            else:
                self.uncommitted_message = position
                self._step(topic, message, work)
                if topic.kind != "earthquakes":
                    self._arrived = message.arrived
            self._inbox.mark_done(topic, message)
            self._journal.add(topic.name)
            if self._saving:
                self._saving.journal.add(topic.name)
            work.notes.counts["messages"] += 1
            work.oldest = work.oldest or message.created
            if time.monotonic() > deadline:
                break

    def _go_on_saving(self) -> None:
        """Take the next step of saving the state, or begin a saving."""
        if self._saving is None:
            self._saving = Saving(self._flow_run, self._pipeline, self._inbox.done)
            if self._saving.writer.has_parts_to_write:
                return  # copying a large state is a step of its own
        self._saving.take_step(self._adopt_saving)
        if self._saving.is_done:
            self._schedule.note_saved(self._saving.writer.written_bytes, self._saving.seconds)
            self._saving = None

    def _adopt_saving(self, saving: Saving) -> dict[str, Any]:
        """Start the journal from a saving's state, and return the progress that must be committed with its head."""
        self._start_journal_from(saving)
        return self._progress(self._flow_run.flow.progress)

    def _start_journal_from(self, saving: Saving) -> None:
        self._journal = Journal(saving.journal)
        if self._history:
            self._history = self._history.without_passed_windows(saving.offsets)

    def _progress(self, progress: Mapping[str, Any]) -> dict[str, Any]:
        """Bring a chain's progress up to date."""
        progress = {**progress, "journal": self._journal.document(), "stuck": None, "arrived": self._arrived}
        if self._history:
            progress["history"] = self._history.document()
        return progress

    def _save_state(self, *warnings: str) -> None:
        work = Uncommitted(notes=Notes(warnings=list(warnings)), must_save_state=True)
        self._commit(work, self._flow_run.flow.progress)

    def _commit(
        self,
        work: Uncommitted,
        progress: Mapping[str, Any],
        before_outputs: Callable[[Transaction], None] | None = None,
    ) -> None:
        flow_run = self._flow_run
        started = time.monotonic()
        saving = None
        if work.must_save_state:
            self._saving = None  # its state is outdated
            saving = Saving(flow_run, self._pipeline, self._inbox.done)
            self._start_journal_from(saving)

        with flow_run.commit(progress=self._progress(progress)) as transaction:
            commit(transaction, work.writes, work.notes)
            if before_outputs:
                before_outputs(transaction)
            for payload, arrived in work.outputs:
                topics.publish(transaction, self._output, payload, arrived)
            flows.advance(transaction, flow_run.flow, self._inbox.done, is_saved=saving is not None)
            if saving:
                saving.writer.write_all(transaction)
            # Only now, since storing adds to the counts and the warnings.
            figures = self._record_figures(transaction, work)
        flow_run.flow = replace(flow_run.flow, figures=figures)
        self.uncommitted_message = None

        if saving:
            self._schedule.note_saved(saving.writer.written_bytes, time.monotonic() - started)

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
