"""The live runner: a filter as a step of a chain. It gives messages to a stepper, and makes messages of outcomes."""

from dataclasses import dataclass, replace
from typing import Any

from schemas.encoding import to_json
from services.analysis.compiled.finding import kernels_within_reach
from services.analysis.compiled.kernels import load
from services.core import rearrange
from services.core.labels import Labels
from services.core.messages import Content, Document, Series, Text, series_in
from services.core.records import document_of
from services.core.spool import bytes_of
from services.filters.base.outcome import Outcome, Writes, checked
from services.filters.base.reads import Read
from services.filters.base.stepper import Stepper


@dataclass(frozen=True)
class StepOutput:
    """What one call of a stepper has given."""

    content: Content | None  # for the next step, or for the chain's output
    writes: Writes
    must_save_state: bool  # running the same messages again would not bring the state back


class LiveStep:
    """One stepper in a running chain."""

    def __init__(self, stepper: Stepper[Any, Any]) -> None:
        # No message is to wait for the compiler, least of all the first one of an earthquake.
        load(kernels_within_reach(type(stepper).__module__))
        self.stepper = stepper
        self._reads = stepper.context.reads
        self._reads.take_has_read()  # what it read in starting is read again after a crash
        self._reads_of_last_poll: list[Read] = []

    def step(self, content: Content) -> StepOutput:
        series = series_in(content)
        outcome = checked(self.stepper.step(series or content), self.stepper.step)
        has_read_the_store = self._reads.take_has_read()
        output = self._content_of(outcome, series)
        return StepOutput(output, outcome.writes, has_read_the_store and self.stepper.has_state)

    def poll(self) -> StepOutput:
        """Poll the stepper. A poll is never run again, so the state is saved if it shows any sign of having acted."""
        gauges = self.stepper.gauges()
        with self._reads.keeping() as reads:
            outcome = checked(self.stepper.poll(), self.stepper.poll)
        has_news = any(read.answer and read not in self._reads_of_last_poll for read in reads)
        self._reads_of_last_poll = reads
        output = self._content_of(outcome, None)
        has_acted = has_news or output is not None or bool(outcome.writes) or gauges != self.stepper.gauges()
        return StepOutput(output, outcome.writes, has_acted)

    def flush(self) -> StepOutput:
        outcome = checked(self.stepper.flush(), self.stepper.flush)
        self._reads.take_has_read()
        return StepOutput(self._content_of(outcome, None), outcome.writes, must_save_state=True)

    def _content_of(self, outcome: Outcome[Any], taken: Series | None) -> Content | None:
        series = _series_of(outcome, taken)
        if outcome.encoded is not None:
            return Text(b"".join(map(bytes_of, outcome.encoded)), series)
        if self.stepper.gives == "series":
            return series
        if outcome.result is None or isinstance(outcome.result, Labels):
            return outcome.result
        return Document(to_json(document_of(outcome.result)), outcome.is_alert)


def _series_of(outcome: Outcome[Any], taken: Series | None) -> Series | None:
    """Return the outcome's epochs as a message. It keeps what the message that was taken says of them."""
    frames = [frame for frame in outcome.series or () if len(frame)]
    if not frames:
        return None
    frame = rearrange.merged(frames)
    if outcome.new_stations or taken is None:
        return Series(frame, dict(outcome.new_stations))
    described = {name: taken.described[name] for name in frame.stations if name in taken.described}
    return replace(taken, frame=frame, described=described)
