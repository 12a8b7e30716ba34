"""Where a filter's series and models come from. Each station's part is small, and can be sent to another process."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NoReturn, TypeVar

from schemas.series import Selection
from services.domain import Frame, Model, Network
from services.errors import InvalidInput
from services.filters.contract import Part, Provenance
from services.store import models, networks, series, stations
from services.store.database import Database
from services.store.stations import StoredStation
from services.times import Span, format_instant

_T = TypeVar("_T")


def _held(value: _T) -> _T:
    return value


def _absent(reason: str) -> NoReturn:
    raise InvalidInput(reason)


class StoredSeries:
    def __init__(self, database: Database, selection: Selection) -> None:
        self.provenance = Provenance(selection.network)
        self._database, self._selection = database, selection
        with database.read() as transaction:
            self._network = networks.get(transaction, selection.network)
            self._stations = stations.find(transaction, selection.network, selection.stations, selection.bbox)
        self.stations = list(dict.fromkeys(selection.stations or self._stations))
        if not self.stations:
            where = " with coordinates in this bbox" if selection.bbox else ""
            raise InvalidInput(f"series: network {selection.network} has no station{where}")

    def part(self, station: str) -> Part[Frame]:
        if station not in self._stations:
            where = " in this bbox" if self._selection.bbox else ""
            return partial(_absent, f"network {self._network.id} has no such station{where}")
        return partial(_read_series, self._database, self._network, self._stations[station], self._selection.datetime)


def _read_series(database: Database, network: Network, stored: StoredStation, span: Span) -> Frame:
    if stored.first_time is None or stored.last_time is None:
        raise InvalidInput("the station has no data")
    with database.read() as transaction:
        frame = series.read(transaction, network, stored, span)
    if not len(frame):
        extent = f"{format_instant(stored.first_time)[:10]} to {format_instant(stored.last_time)[:10]}"
        raise InvalidInput(f"no data in this period; the station has data from {extent}")
    return frame


@dataclass(frozen=True)
class HeldSeries:
    """Inline series, or the result of an inner step."""

    frames: Mapping[str, Frame]
    provenance: Provenance

    @property
    def stations(self) -> list[str]:
        return list(self.frames)

    def part(self, station: str) -> Part[Frame]:
        return partial(_held, self.frames[station])


@dataclass(frozen=True)
class ActiveModels:
    database: Database
    network: str | None

    def part(self, station: str) -> Part[Model]:
        return partial(self._read, station)

    def _read(self, station: str) -> Model:
        if self.network is None:
            raise InvalidInput("inline series have no active model; give `model`")
        with self.database.read() as transaction:
            model = models.active_of(transaction, self.network, station)
        if model is None:
            raise InvalidInput("the station has no active model; run train or segment first, or give `model`")
        return model


@dataclass(frozen=True)
class HeldModels:
    by_station: Mapping[str | None, Model]
    for_all: Model | None = None

    def part(self, station: str) -> Part[Model]:
        if model := self.by_station.get(station, self.for_all):
            return partial(_held, model)
        return partial(_absent, "the nested process gave no model for this station")
