"""A chain's steps, in memory."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from services.errors import InvalidInput
from services.filters.stages import Stage, Turn, series_in
from services.messages import Content
from services.packing import nested, pack, unpack, within
from services.store.database import Database
from services.store.topics import Topic
from services.streams.chains.plan import Plan
from services.streams.chains.surroundings import StoredSurroundings

_STATE_FORMAT = 1


class Pipeline:
    def __init__(self, database: Database, plan: Plan, state: bytes | None) -> None:
        self._plan = plan
        self._stages = [
            step.streaming.stage(step.inputs, StoredSurroundings(database, step.lineage)) for step in plan.steps
        ]
        if state is not None:
            if (parts := unpack(state))["format"] != _STATE_FORMAT:
                raise InvalidInput(f"its state has format {parts['format']}, from a newer Groundstate; upgrade")
            for number, stage in enumerate(self._stages):
                stage.restore(within(str(number), parts))

    def step(self, topic: Topic, content: Content, turn: Turn) -> Content | None:
        if len(self._plan.steps[0].lineage.networks) > 1 and (network := topic.lineage.network):
            series = series_in(content)
            names = tuple(f"{network}:{code}" for code in series.frame.stations)
            content = replace(series, frame=replace(series.frame, stations=names))
        return self._through(0, content, turn)

    def poll(self, turn: Turn) -> Iterator[Content]:
        return self._from_each(lambda stage: stage.poll(turn), turn)

    def flush(self, turn: Turn) -> Iterator[Content]:
        return self._from_each(lambda stage: stage.flush(turn), turn)

    def gauges(self) -> dict[str, Any]:
        return {name: value for stage in self._stages for name, value in stage.gauges().items()}

    def state(self) -> bytes:
        parts: dict[str, Any] = {"format": _STATE_FORMAT}
        for number, stage in enumerate(self._stages):
            parts |= nested(str(number), stage.state())
        return pack(parts)

    def _from_each(self, ask: Callable[[Stage], Content | None], turn: Turn) -> Iterator[Content]:
        for number, stage in enumerate(self._stages):
            if (content := self._through(number + 1, ask(stage), turn)) is not None:
                yield content

    def _through(self, first: int, content: Content | None, turn: Turn) -> Content | None:
        for stage in self._stages[first:]:
            content = None if content is None else stage.step(content, turn)
        return content
