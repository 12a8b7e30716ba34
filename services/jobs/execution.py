"""Running a tree of steps, and committing what it made."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

from schemas.encoding import frozen, to_json
from schemas.inputs import Kind
from schemas.models import model_document
from schemas.series import Inline, Selection, series_document
from services.domain import Model
from services.errors import InvalidInput, NotFound
from services.filters.contract import Cancelled, Context, ModelSource, Outcome, Provenance, SeriesSource, Skipped
from services.jobs.plan import Step
from services.jobs.sources import ActiveModels, HeldModels, HeldSeries, StoredSeries
from services.store import models
from services.store.database import Database, Transaction
from services.store.jobs import Payload

Progress = Callable[[float, str], None]  # the share that is done, and what is going on


@dataclass
class Execution:
    """One run of a request. Inner steps hand their results on as arrays, never as JSON."""

    database: Database
    executor: Executor
    progress: Progress = lambda share, message: None
    cancelled: threading.Event = field(default_factory=threading.Event)
    _steps: list[Step] = field(default_factory=list)
    _models: list[Model] = field(default_factory=list)
    _skipped: list[Skipped] = field(default_factory=list)
    _nested: list[dict[str, Any]] = field(default_factory=list)
    _warnings: list[str] = field(default_factory=list)

    def run(self, root: Step) -> Callable[[Transaction], Payload]:
        """Do the work, writing nothing. The function returned stores what was made, and gives the result."""
        self._steps = list(root.walk())
        outcome, _ = self._run(root)
        document = {"settings": dict(outcome.settings), "skipped": self._skipped, "warnings": self._warnings}
        if outcome.series is not None:
            document["series"] = [frozen(series_document(series)) for series in outcome.series]
        if self._nested:
            document["nested"] = self._nested
        document |= outcome.parts

        def commit(transaction: Transaction) -> Payload:
            saved = {model.id: model for model in models.save(transaction, self._models)}
            if outcome.models is not None:
                document["models"] = [model_document(saved[model.id]) for model in outcome.models]
            return Payload("application/json", to_json(document))

        return commit

    def _run(self, step: Step) -> tuple[Outcome, SeriesSource]:
        """Also returns the series that the step was given."""
        inputs = dict(step.inputs)
        kinds: dict[str, Kind] = {name: reference.kind for name, reference in step.references().items()}
        position = next(index for index, other in enumerate(self._steps) if other is step)

        def report(done: int, total: int) -> None:
            if self.cancelled.is_set():
                raise Cancelled
            self.progress((position + done / total) / len(self._steps), f"{step.filter.id}: {done} of {total} stations")

        for name in (name for name, kind in kinds.items() if kind == "series"):
            inputs[name] = self._series(inputs[name])
        for name in (name for name, kind in kinds.items() if kind == "models"):
            inputs[name] = self._model_source(inputs[name], inputs["series"].provenance.network)
        try:
            outcome = step.filter.run(inputs, Context(self.executor, report, self._skipped))
        except (InvalidInput, NotFound) as error:
            raise InvalidInput(f"{step.filter.id}: {step.path}.{error}") from None
        if step is not self._steps[-1]:
            self._nested.append({"path": step.path, "process": step.filter.id, "settings": dict(outcome.settings)})
        self._models += outcome.models or ()
        self._warnings += outcome.warnings
        return outcome, inputs["series"]

    def _series(self, given: Selection | Inline | Step) -> SeriesSource:
        if isinstance(given, Selection):
            return StoredSeries(self.database, given)
        if isinstance(given, Inline):
            frames, provenance = given.frames, Provenance(named_channels=given.named_channels)
        else:
            outcome, source = self._run(given)
            frames = list(outcome.series or ())
            provenance = replace(source.provenance, derived_by=(*source.provenance.derived_by, given.filter.id))
        return HeldSeries({frame.station: frame for frame in frames}, provenance)

    def _model_source(self, given: Step | Model | str | None, network: str | None) -> ModelSource:
        if given is None:
            return ActiveModels(self.database, network)
        if isinstance(given, Step):
            return HeldModels({model.station: model for model in self._run(given)[0].models or ()})
        if isinstance(given, str):
            with self.database.read() as transaction:
                given = models.get(transaction, given)
        return HeldModels({}, given)
