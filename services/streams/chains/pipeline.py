"""A chain's steppers, in memory: passing a message through them, and saving their state."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from services.core.errors import InvalidInput, TooLarge
from services.core.frame import Frame
from services.core.limits import Limits
from services.core.messages import Content, Document, Series, Text, encode, series_in
from services.core.packing import nested, pack, unpack, within
from services.filters.base.context import Arrival, Context, Notes, OtherInputs
from services.filters.base.live import LiveStep, StepOutput
from services.filters.base.parallel import CallingThread, StationWork
from services.filters.base.sources import Provenance
from services.filters.base.stepper import Stepper
from services.jobs.commit import PendingWrites
from services.jobs.model_sources import ActiveModels
from services.jobs.stored import StoredRecords, StoredStations
from services.store.database import Database
from services.store.streams.flows import Flow
from services.store.streams.topics import Lineage, Topic
from services.streams.chains.author import ChainAuthor
from services.streams.chains.handover import unchanged_steps
from services.streams.chains.masks import ChainMasks
from services.streams.chains.plan import ChainStep, Plan
from services.streams.policy import Policy

_STATE_FORMAT = 1
_MEMORY_SHARE = 8  # a state may take one part in so many, since saving copies it and other flows need room meanwhile


@dataclass
class Uncommitted:
    """All that a chain's steps have done since its last commit."""

    outputs: list[tuple[bytes, int | None]] = field(default_factory=list)  # each with the arrival of its epochs
    writes: list[PendingWrites] = field(default_factory=list)
    notes: Notes = field(default_factory=Notes)
    must_save_state: bool = False  # running the same messages again would not bring the state back
    epochs: int = 0
    oldest: int | None = None  # when the first of the messages came


@runtime_checkable
class _HoldsInput(Protocol):
    """A stepper in which epochs may wait that even a flush does not give, as for a model that is yet to be trained."""

    def take_waiting(self) -> Frame | None: ...

    def keep_waiting(self, frame: Frame) -> None: ...


def live_context(database: Database, lineage: Lineage, limits: Limits) -> Context:
    """Return the context of a step whose input has this lineage."""
    provenance = Provenance(lineage.network, lineage.derived_by, derived_with=lineage.derived_with)
    return Context(
        records=StoredRecords(database),
        stations=StoredStations(database, lineage),
        lineage=lineage,
        inputs=OtherInputs(ActiveModels(database, provenance)),
        limits=limits,
        work=StationWork(CallingThread(), report=lambda done, total: None),
        arrival=Arrival(0),
    )


class Pipeline:
    """The steppers of one chain, in order."""

    def __init__(
        self, database: Database, chain: Flow, plan: Plan, limits: Limits, saved: Mapping[str, Any] | None
    ) -> None:
        self._chain = chain
        self._plan = plan
        self._has_several_networks = len(plan.steps[0].lineage.networks) > 1
        steppers = [
            step.stepper_type(step.settings, live_context(database, step.lineage, limits)) for step in plan.steps
        ]
        self._masks = ChainMasks(database, plan.steps[0].lineage)
        if saved is not None:
            if saved["format"] != _STATE_FORMAT:
                raise InvalidInput(f"its state has format {saved['format']}, from a newer Groundstate; upgrade")
            for number, stepper in enumerate(steppers):
                stepper.resume(within(str(number), saved))
            self._masks.restore(within("masks", saved))
        self._steps = [LiveStep(stepper) for stepper in steppers]

    def refresh_masks(self, work: Uncommitted) -> None:
        """Take up the masks as they are now, for the messages to come."""
        if self._masks.refresh():
            work.must_save_state = True

    def step(self, topic: Topic, content: Content, arrival: Arrival, work: Uncommitted) -> None:
        """Pass a message through all steps."""
        taken = series_in(content)
        if self._has_several_networks and taken and topic.lineage.network:
            names = tuple(f"{topic.lineage.network}:{code}" for code in taken.frame.stations)
            content = replace(taken, frame=replace(taken.frame, stations=names))
        self._begin(arrival, work)
        output = self._pass_on(self._without_masked(content, work), first=0, work=work)
        counted = taken or series_in(output)
        if counted:
            work.epochs += len(counted.frame)

    def poll(self, arrival: Arrival, work: Uncommitted) -> None:
        self._ask_each(LiveStep.poll, arrival, work)

    def flush(self, arrival: Arrival, work: Uncommitted) -> None:
        self._ask_each(LiveStep.flush, arrival, work)

    def finish_for(self, new: "Pipeline", arrival: Arrival, work: Uncommitted) -> None:
        """Flush each step that a changed chain no longer has. What it held back passes through the old steps."""
        kept = unchanged_steps(self._plan.steps, new._plan.steps).values()
        self._begin(arrival, work)
        for number, step in enumerate(self._steps):
            if number not in kept:
                self._pass_on(self._take(step, step.flush(), None, work), first=number + 1, work=work)

    def take_over(self, old: "Pipeline", arrival: Arrival, work: Uncommitted) -> None:
        """Take up the state of the steps that are unchanged, and the epochs that still wait in the others."""
        self._begin(arrival, work)
        unchanged = unchanged_steps(old._plan.steps, self._plan.steps)
        for number, old_number in unchanged.items():
            stepper = self._steps[number].stepper
            _move_state(old._steps[old_number].stepper, stepper)
        for old_number, step in enumerate(old._steps):
            is_finished = old_number not in unchanged.values()
            waiting = step.stepper.take_waiting() if is_finished and isinstance(step.stepper, _HoldsInput) else None
            if waiting is None:
                continue
            successor = self._successor_of(old._plan.steps[old_number])
            if successor is None:
                work.notes.counts["unlabelled"] += len(waiting)
            else:
                self._pass_on(Series(waiting), first=successor, work=work)

    def close(self) -> None:
        for step in self._steps:
            step.stepper.close()

    def gauges(self) -> dict[str, Any]:
        gauges: dict[str, Any] = {}
        for step in self._steps:
            gauges |= step.stepper.gauges()
        return gauges

    def state(self, policy: Policy) -> dict[str, Any]:
        """Return what is to be saved. Its arrays are the steps' own, so the next message changes them."""
        parts: dict[str, Any] = {"format": _STATE_FORMAT, **nested("masks", self._masks.state())}
        for number, step in enumerate(self._steps):
            parts |= nested(str(number), step.stepper.save())
        _check_size(sum(part.nbytes for part in parts.values() if isinstance(part, np.ndarray)), policy)
        return parts

    def _successor_of(self, old: ChainStep) -> int | None:
        """Find the step that has the same filter as a former one, and takes the same stations."""
        for number, step in enumerate(self._plan.steps):
            if step.filter is old.filter and step.lineage.networks == old.lineage.networks:
                return number
        return None

    def _without_masked(self, content: Content, work: Uncommitted) -> Content | None:
        """Return a message without its masked epochs, or None if it has no others."""
        taken = series_in(content)
        if taken is None:
            return content
        kept = self._masks.applied_to(taken)
        if kept is taken:
            return content
        work.notes.counts["masked"] += len(taken.frame) - len(kept.frame)
        return kept if len(kept.frame) else None

    def _begin(self, arrival: Arrival, work: Uncommitted) -> None:
        work.notes.alert_arrivals.clear()
        for step in self._steps:
            step.stepper.context.arrival = arrival
            step.stepper.context.notes = work.notes

    def _ask_each(self, ask: Callable[[LiveStep], StepOutput], arrival: Arrival, work: Uncommitted) -> None:
        """Poll or flush each step, and pass what it gives through the steps after it."""
        self._begin(arrival, work)
        for number, step in enumerate(self._steps):
            content = self._take(step, ask(step), None, work)
            self._pass_on(content, first=number + 1, work=work)

    def _pass_on(self, content: Content | None, *, first: int, work: Uncommitted) -> Content | None:
        for step in self._steps[first:]:
            if content is None:
                break
            content = self._take(step, step.step(content), series_in(content), work)
        if content is not None:
            arrival = self._steps[0].stepper.context.arrival
            if arrival.is_history:
                content = _as_history(content)
            # The newest alert counts, so that an old one beside it cannot hold it back.
            arrived = max(work.notes.alert_arrivals, default=arrival.at_service)
            work.outputs.append((encode(content), arrived))
        return content

    def _take(self, step: LiveStep, output: StepOutput, message: Series | None, work: Uncommitted) -> Content | None:
        """Note what a step wants committed, and return what it gives."""
        context = step.stepper.context
        if output.writes:
            author = ChainAuthor(self._chain, context.lineage, message, context.arrival.at_service)
            work.writes.append(PendingWrites(output.writes, author))
        if output.must_save_state:
            work.must_save_state = True
        return output.content


def _move_state(old: Stepper[Any, Any], new: Stepper[Any, Any]) -> None:
    waiting = None
    # Epochs that a network holds wait there, and any others in the state.
    if isinstance(old, _HoldsInput) and old.context.lineage.is_stored != new.context.lineage.is_stored:
        waiting = old.take_waiting()
    new.resume(unpack(pack(old.save())))
    if waiting is not None and isinstance(new, _HoldsInput):
        new.keep_waiting(waiting)


def _as_history(content: Content) -> Content:
    """Mark a message as history, so that neither a sink nor a detector in a later chain takes it for news."""
    if isinstance(content, Text) and content.series:
        return replace(content, series=replace(content.series, is_history=True))
    return replace(content, is_history=True) if isinstance(content, Series | Document) else content


def _check_size(size: int, policy: Policy) -> None:
    if size > policy.most_memory // _MEMORY_SHARE:
        raise TooLarge(
            f"its state is {size >> 20:,} MB, but {policy.memory_limit}, and one chain's state 1/{_MEMORY_SHARE} "
            "of that; divide its stations among chains, or shorten its lag"
        )
