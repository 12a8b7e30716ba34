"""The store, as a filter may read it. These classes implement the protocols of `services.filters.base.stored`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from cachetools import TTLCache

from schemas.encoding import from_json
from services.analysis.quakes.matching import Match
from services.core import digests, rearrange
from services.core.decisions import unmasked_parts, without_forbidden, without_masked
from services.core.errors import InvalidInput, NoSuchJob, TooLarge
from services.core.events import Earthquake, Event
from services.core.frame import Frame
from services.core.model import Model
from services.core.network import LoggedStep, Station, StepDecision
from services.core.selection import Box, Selection
from services.core.times import Span
from services.filters.base.sources import SeriesSource
from services.filters.base.stored import FinishedTraining, locate
from services.jobs.sources import StoredSeries
from services.store import annotations, jobs, networks, station_index, stations, step_decisions, steps
from services.store.annotations import StoredAnnotation
from services.store.database import Database, in_portions
from services.store.epochs import series
from services.store.features import FeatureFilter
from services.store.job_results import StoredResult
from services.store.quakes import earthquakes, matches
from services.store.quakes.matches import Detection
from services.store.results import events, late_causes, models
from services.store.streams.topics import Lineage

_PAGE = 5000  # earthquakes in one query
_FRESH_SECONDS = 1.0  # for which a network's list of stations is believed


@dataclass(frozen=True)
class StoredRecords:
    """The earthquake catalogue, and the stored events, annotations and models. Each call is one transaction."""

    database: Database

    def earthquake(self, earthquake_id: str) -> Earthquake:
        with self.database.read() as transaction:
            earthquake = earthquakes.get(transaction, earthquake_id).earthquake
        _note_earthquakes([earthquake])
        return earthquake

    def earthquakes(self, span: Span, least_magnitude: float | None, box: Box | None = None) -> Iterator[Earthquake]:
        wanted = FeatureFilter(box=box, span=span, least_magnitude=least_magnitude)
        last_id = None
        while True:
            with self.database.read() as transaction:
                page = earthquakes.page(transaction, wanted, after=last_id, limit=_PAGE)
            _note_earthquakes(stored.earthquake for stored in page)
            yield from (stored.earthquake for stored in page)
            if len(page) < _PAGE:
                return
            last_id = page[-1].earthquake.id

    def earthquakes_named(self, ids: Sequence[str]) -> dict[str, Earthquake]:
        with self.database.read() as transaction:
            found = earthquakes.among(transaction, ids)
        _note_earthquakes(found.values())
        return found

    def match(self, event: Event) -> Match | None:
        with self.database.read() as transaction:
            return matches.of_event(transaction, event)

    def detections(self, network: str | None, catalogue: Sequence[Earthquake]) -> dict[str, list[Detection]]:
        if network is None:
            return {earthquake.id: [] for earthquake in catalogue}
        with self.database.read() as transaction:
            return matches.of_earthquakes(transaction, catalogue, network)

    def detected_earthquakes(self, span: Span, network_ids: Sequence[str]) -> dict[int, Event]:
        with self.database.read() as transaction:
            found = late_causes.detections(transaction, span, network_ids)
        _note_events(found.values())
        return found

    def event(self, event_id: int) -> Event:
        with self.database.read() as transaction:
            event = events.get(transaction, event_id).event
        _note_events([event])
        return event

    def annotations(self, network: str | None, stations: Sequence[str]) -> list[StoredAnnotation]:
        if not network:
            return []
        found = []
        with self.database.read() as transaction:
            for codes in in_portions(stations):
                found += annotations.page(transaction, FeatureFilter(network, stations=codes), after=0, limit=None)
        return found

    def logged_steps(self, series: SeriesSource) -> dict[str, list[LoggedStep]]:
        logs = {}
        for code in series.stations:
            breaks = series.described(code).breaks
            logs[code] = [LoggedStep(code, time, "offset", "a break in the series") for time in breaks]
        network = series.provenance.network
        if network:
            with self.database.read() as transaction:
                for step in steps.of_stations(transaction, network, series.stations):
                    logs[step.station].append(step)
                for code, decided in step_decisions.of_stations(transaction, network, series.stations).items():
                    logs[code] = without_forbidden(logs[code], decided)
        _note_steps(logs)
        return logs

    def step_decisions(self, series: SeriesSource) -> dict[str, list[StepDecision]]:
        decisions: dict[str, list[StepDecision]] = {code: [] for code in series.stations}
        network = series.provenance.network
        if network:
            with self.database.read() as transaction:
                decisions |= step_decisions.of_stations(transaction, network, series.stations)
        _note_decisions(decisions)
        return decisions

    def series_of(self, network: str) -> SeriesSource | None:
        try:
            return StoredSeries(self.database, Selection(network))
        except InvalidInput:
            return None

    def holdings(self, network: str) -> networks.NetworkSummary:
        with self.database.read() as transaction:
            (summary,) = networks.summarise(transaction, network)
        return summary

    def models(self, ids: Sequence[str], *, deleted_too: bool = False) -> dict[str, Model]:
        with self.database.read() as transaction:
            return models.among(transaction, ids, deleted_too=deleted_too)

    def finished_training(self, job_id: str) -> FinishedTraining | None:
        try:
            with self.database.read() as transaction:
                job = jobs.get(transaction, job_id)
                if job.status != "successful":
                    return FinishedTraining(failure=job.message) if job.is_over else None
            result = from_json(StoredResult(self.database, job_id).whole())
        except (NoSuchJob, TooLarge) as error:
            return FinishedTraining(failure=error.detail)
        return FinishedTraining(
            model_ids={model["station"]: model["id"] for model in result["models"]},
            inactive=frozenset(model["station"] for model in result["models"] if not model["active"]),
            skipped={entry["station"]: entry["reason"] for entry in result["skipped"]},
        )


class StoredStations:
    """What is stored of the stations in an input of this lineage, by the names that they have there."""

    def __init__(self, database: Database, lineage: Lineage) -> None:
        self._database = database
        self._lineage = lineage
        self._stations_of: TTLCache[str, Mapping[str, Station]] = TTLCache(len(lineage.networks), ttl=_FRESH_SECONDS)
        self._models_version: Any = None
        self._default_models: Mapping[str, str] = {}

    def described(self, names: Sequence[str]) -> dict[str, Station]:
        found = {}
        for network, name_of in self._by_network(names):
            stored = self._stations_of.get(network)
            if stored is None or not name_of.keys() <= stored.keys():
                with self._database.read() as transaction:
                    stored = station_index.of(transaction, network).described
                self._stations_of[network] = stored
            for code, name in name_of.items():
                if code in stored:
                    found[name] = stored[code] if code == name else replace(stored[code], code=name)
        return found

    def logged_steps(self, names: Sequence[str]) -> dict[str, list[LoggedStep]]:
        logs: dict[str, list[LoggedStep]] = {}
        with self._database.read() as transaction:
            for network, name_of in self._by_network(names):
                for step in steps.of_stations(transaction, network, list(name_of)):
                    name = name_of[step.station]
                    logs.setdefault(name, []).append(replace(step, station=name))
                for code, decided in step_decisions.of_stations(transaction, network, name_of).items():
                    name = name_of[code]
                    logs[name] = without_forbidden(logs.get(name, ()), decided)
        _note_steps(logs)
        return logs

    def step_decisions(self, names: Sequence[str]) -> dict[str, list[StepDecision]]:
        decisions: dict[str, list[StepDecision]] = {name: [] for name in names}
        with self._database.read() as transaction:
            for network, name_of in self._by_network(names):
                for code, decided in step_decisions.of_stations(transaction, network, name_of).items():
                    name = name_of[code]
                    decisions[name] = [replace(decision, station=name) for decision in decided]
        _note_decisions(decisions)
        return decisions

    def epochs_before(self, names: Sequence[str], time: int) -> dict[str, int]:
        epochs = {}
        with self._database.read() as transaction:
            for network, name_of in self._by_network(names):
                decisions = step_decisions.of_stations(transaction, network, name_of)
                for code, stored in stations.find(transaction, network, list(name_of)).items():
                    if stored.first_time is not None and stored.first_time < time:
                        spans = unmasked_parts(Span(stored.first_time, time - 1), decisions.get(code, ()))
                        estimates = [series.estimate_epochs(transaction, [stored], span) for span in spans]
                        epochs[name_of[code]] = sum(estimates)
        return epochs

    def series(self, names: Sequence[str], span: Span, *, sigmas: bool = False) -> Frame | None:
        frames = []
        with self._database.read() as transaction:
            for network, name_of in self._by_network(names):
                wanted = list(stations.find(transaction, network, list(name_of)).values())
                read = series.read_many(transaction, networks.get(transaction, network), wanted, span, sigmas=sigmas)
                decisions = step_decisions.of_stations(transaction, network, name_of)
                read = [without_masked(frame, decisions.get(frame.station, ())) for frame in read]
                frames += [replace(frame, stations=(name_of[frame.station],)) for frame in read if len(frame)]
        for frame in frames:
            digests.note_epochs(frame)
        return rearrange.merged(frames) if frames else None

    def default_models(self) -> Mapping[str, str]:
        lineage = self._lineage
        with self._database.read() as transaction:
            version = models.active_version(transaction, lineage.networks)
            if lineage.derived_by:
                version += models.kept_version(transaction, lineage.networks)
            if version == self._models_version:
                return self._default_models
            ids = {}
            for network in lineage.networks:
                by_code = models.default_ids(transaction, network, lineage.derived_by, lineage.derived_with)
                for code, model_id in by_code.items():
                    ids[code if lineage.network else f"{network}:{code}"] = model_id
        self._models_version = version
        self._default_models = ids
        return ids

    def _by_network(self, names: Sequence[str]) -> Iterator[tuple[str, dict[str, str]]]:
        """Give each network that has some of these stations, with their names by their codes there."""
        only_network = self._lineage.network
        if only_network and names:  # its names are its codes, and a step may ask for 10,000 with every message
            yield only_network, {name: name for name in names}
            return
        name_of: dict[str | None, dict[str, str]] = {}
        for name in names:
            network, code = locate(self._lineage, name)
            name_of.setdefault(network, {})[code] = name
        for network in self._lineage.networks:
            if network in name_of:
                yield network, name_of[network]


def _note_earthquakes(catalogue: Iterable[Earthquake]) -> None:
    origins = ((entry.time, entry.longitude, entry.latitude, entry.depth_km, entry.magnitude) for entry in catalogue)
    digests.note_facts("earthquake", origins)


def _note_events(found: Iterable[Event]) -> None:
    digests.note_facts(
        "event", ((event.kind, event.time, event.end, event.longitude, event.latitude) for event in found)
    )


def _note_steps(logs: Mapping[str, Sequence[LoggedStep]]) -> None:
    digests.note_facts("step", chain.from_iterable(logs.values()))


def _note_decisions(decisions: Mapping[str, Sequence[StepDecision]]) -> None:
    """Note what was decided, and not by whom or why."""
    all_decisions = chain.from_iterable(decisions.values())
    digests.note_facts("decision", ((entry.station, entry.action, entry.time, entry.end) for entry in all_decisions))
