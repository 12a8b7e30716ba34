"""Running a request's tree of processes. Inner ones hand their results on as arrays, never as JSON."""

import textwrap
import threading
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

from schemas.series import Inline
from services.core import digests
from services.core.errors import InvalidInput, NotFound
from services.core.labels import Decoder
from services.core.limits import Limits
from services.core.model import Model
from services.core.selection import Selection
from services.core.spool import ByteSpool
from services.core.times import now
from services.filters.base.batch import run_batch
from services.filters.base.context import Arrival, Context, OtherInputs
from services.filters.base.derivations import settings_of_last
from services.filters.base.outcome import Outcome
from services.filters.base.parallel import StationWork
from services.filters.base.sources import ModelSource, Provenance, SeriesSource
from services.jobs.links import JobResult
from services.jobs.model_sources import ActiveModels, HeldModels
from services.jobs.plan import ProcessCall
from services.jobs.progress import ProcessProgress, Progress
from services.jobs.provenance import provenance_of
from services.jobs.results import Results
from services.jobs.sources import HeldSeries, StoredSeries, derived_series, series_of_job
from services.jobs.stored import StoredRecords, StoredStations
from services.store.database import Database
from services.store.results import models
from services.store.streams.topics import Lineage

_LONGEST_LIST = 100  # characters, of the stations that a warning names


@dataclass(frozen=True)
class _Finished:
    """A process that has run, with the data that it was given."""

    call: ProcessCall
    series: SeriesSource
    models: ModelSource
    outcome: Outcome[Any]

    def output_series(self) -> SeriesSource:
        """Return the series that it gives, or else the one that it was given."""
        declared = self.call.filter
        frames = self.outcome.series or ()
        new_stations = self.outcome.new_stations
        if declared.gives != "series":
            return self.series
        provenance = self.series.provenance
        if self.outcome.period:
            provenance = replace(provenance, period=self.outcome.period)
        if new_stations:
            provenance = replace(provenance, network=None)
        if not declared.keeps_values(self.call.settings):
            derived_by = (*provenance.derived_by, declared.id)
            derived_with = {**provenance.derived_with, **settings_of_last(derived_by, self.call.settings, "batch")}
            provenance = replace(provenance, derived_by=derived_by, derived_with=derived_with)
        return derived_series(frames, provenance, new_stations.__getitem__ if new_stations else self.series.described)

    def output_models(self) -> ModelSource:
        """Return the models that it has trained, or else those that it was given."""
        if self.call.filter.gives != "models":
            return self.models
        return HeldModels({model.station: model for model in self.outcome.writes.models})


@dataclass
class Execution:
    """One run of a request."""

    database: Database
    executor: Executor
    progress: Progress = lambda share, message: None
    limits: Limits = field(default_factory=Limits)
    cancelled: threading.Event = field(default_factory=threading.Event)

    def run(self, root: ProcessCall, encoding: str | None = None) -> Results:
        """Do the work, and write nothing: that is for the `commit` of the results."""
        self._calls = list(root.walk())
        self._results = Results(root, self.limits)
        self._root = root
        self._stored_inputs: list[StoredSeries] = []
        encoding = encoding or root.filter.formats[0]
        with digests.collecting() as digests_of_data:
            finished = self._run(root, encoding)
        output = finished.output_series()
        if root.filter.copies_series:
            self._warn_of_masks(output)
        provenance = provenance_of(root, digests_of_data)
        self._results.encode(finished.outcome, output, encoding, provenance, finished.series.stations)
        return self._results

    def _warn_of_masks(self, output: SeriesSource) -> None:
        masked = {code for stored in self._stored_inputs for code in stored.masked_stations()}
        codes = [code for code in output.stations if code in masked]
        if codes:
            named = textwrap.shorten(", ".join(codes), _LONGEST_LIST, placeholder=" ...")
            self._results.notes.warnings.append(
                f"the masked epochs of {named} are left out; the network's collection and `export` give every epoch"
            )

    def _run(self, call: ProcessCall, encoding: str = "json") -> _Finished:
        series, inputs = self._inputs_of(call)
        provenance = series.provenance
        lineage = Lineage((provenance.network,) if provenance.network else (), provenance.derived_by)
        progress = self._progress_of(call)
        is_nested = call is not self._root
        context = Context(
            records=StoredRecords(self.database),
            stations=StoredStations(self.database, lineage),
            lineage=lineage,
            inputs=inputs,
            limits=self.limits,
            work=StationWork(self.executor, progress.report, progress.stage),
            arrival=Arrival(now()),
            format=encoding,
            is_nested=is_nested,
            spool=ByteSpool(None if is_nested else self.limits.result_bytes),
        )
        try:
            outcome = run_batch(call.filter, series, call.settings, context)
        except (InvalidInput, NotFound) as error:
            raise call.blamed(error) from None
        self._results.add(call, provenance, outcome, context.notes)
        return _Finished(call, series, inputs.models, outcome)

    def _progress_of(self, call: ProcessCall) -> ProcessProgress:
        share = 1 / len(self._calls)
        start = self._calls.index(call) * share
        return ProcessProgress(call.filter.id, start, start + share, self.progress, self.cancelled)

    def _inputs_of(self, call: ProcessCall) -> tuple[SeriesSource, OtherInputs]:
        """Run the processes that are nested in a call, and open the data that it names."""
        query = self._series_input(call, "query")[0] if "query" in call.data else None
        series: SeriesSource = HeldSeries({}, Provenance())
        nested = None
        if "series" in call.data:
            series, nested = self._series_input(call, "series")
        inputs = OtherInputs(self._model_input(call, series.provenance), query=query)

        if nested is None or not call.filter.inputs["series"].is_for_drawing:
            return series, inputs
        if nested.call.filter.has_figure:
            return series, replace(inputs, figure=nested.outcome.figure)
        if nested.call.filter.has_labels and call.data["model"] is None:
            decoder: Decoder = getattr(nested.call.settings, "decoder", "posterior")
            return series, replace(inputs, models=nested.output_models(), decoder=decoder)
        return series, inputs

    def _series_input(self, call: ProcessCall, name: str) -> tuple[SeriesSource, _Finished | None]:
        """Return an input's series, and the nested process that gave it, if one did."""
        given: ProcessCall | Selection | Inline | JobResult = call.data[name]
        if isinstance(given, ProcessCall):
            nested = self._run(given)
            return nested.output_series(), nested
        try:
            if isinstance(given, Selection):
                stored = StoredSeries(self.database, given)
                self._stored_inputs.append(stored)
                return stored, None
            if isinstance(given, Inline):
                return HeldSeries.inline(given), None
            held = series_of_job(self.database, given.job)
            return (held.narrowed(**given.narrowing) if given.narrowing else held), None
        except (InvalidInput, NotFound) as error:
            raise call.blamed(error, name) from None

    def _model_input(self, call: ProcessCall, provenance: Provenance) -> ModelSource:
        given: ProcessCall | Model | str | None = call.data.get("model")
        if given is None:
            return ActiveModels(self.database, provenance)
        if isinstance(given, ProcessCall):
            return self._run(given).output_models()
        if isinstance(given, Model):
            return HeldModels({}, for_all=given)
        try:
            with self.database.read() as transaction:
                return HeldModels({}, for_all=models.get(transaction, given))
        except NotFound as error:
            raise call.blamed(error, "model") from None
