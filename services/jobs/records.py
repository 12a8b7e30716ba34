"""The logs, the catalogue, the events and the annotations, as a filter may read them."""

from collections.abc import Sequence
from dataclasses import dataclass

from services.domain import Earthquake, Event, Step
from services.filters.sources import SeriesSource
from services.store import annotations, earthquakes, events, steps
from services.store.annotations import StoredAnnotation
from services.store.database import Database, in_portions
from services.store.features import FeatureFilter
from services.times import Span

_MOST_EARTHQUAKES = 20_000  # around one event


@dataclass(frozen=True)
class StoredRecords:
    database: Database

    def steps(self, source: SeriesSource) -> dict[str, list[Step]]:
        found = {
            code: [Step(code, time, "offset", "a break in the series") for time in source.described(code).breaks]
            for code in source.stations
        }
        if network := source.provenance.network:
            with self.database.read() as transaction:
                for step in steps.of_stations(transaction, network, source.stations):
                    found[step.station].append(step)
        return found

    def earthquakes(self, span: Span, least_magnitude: float) -> list[Earthquake]:
        wanted = FeatureFilter(span=span, least_magnitude=least_magnitude)
        with self.database.read() as transaction:
            return [
                one.earthquake for one in earthquakes.page(transaction, wanted, after=None, limit=_MOST_EARTHQUAKES)
            ]

    def earthquake(self, earthquake_id: str) -> Earthquake:
        with self.database.read() as transaction:
            return earthquakes.get(transaction, earthquake_id).earthquake

    def event(self, event_id: int) -> Event:
        with self.database.read() as transaction:
            return events.get(transaction, event_id).event

    def annotations(self, network: str | None, stations: Sequence[str]) -> list[StoredAnnotation]:
        with self.database.read() as transaction:
            wanted = (FeatureFilter(network, stations=codes) for codes in in_portions(stations) if network)
            return [one for some in wanted for one in annotations.page(transaction, some, after=0, limit=None)]
