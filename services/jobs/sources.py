"""Where a filter's series and models come from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from schemas.series import Selection
from services.domain import Frame, Model
from services.errors import InvalidInput
from services.filters.contract import ModelSource
from services.store import models, networks, series, stations
from services.store.database import Database
from services.times import format_instant


class StoredSeries:
    derived_by: tuple[str, ...] = ()
    named_channels = True

    def __init__(self, database: Database, selection: Selection) -> None:
        self.network = selection.network
        self._database, self._selection = database, selection
        with database.read() as transaction:
            self._network = networks.get(transaction, selection.network)
            self._stations = stations.find(transaction, selection.network, selection.stations, selection.bbox)
        self.stations = list(dict.fromkeys(selection.stations or self._stations))
        if not self.stations:
            where = " with coordinates in this bbox" if selection.bbox else ""
            raise InvalidInput(f"series: network {self.network} has no station{where}")

    def load(self, station: str) -> Frame:
        if station not in self._stations:
            where = " in this bbox" if self._selection.bbox else ""
            raise InvalidInput(f"network {self.network} has no such station{where}")
        stored = self._stations[station]
        with self._database.read() as transaction:
            frame = series.read(transaction, self._network, stored, self._selection.datetime)
        if stored.first_time is None or stored.last_time is None:
            raise InvalidInput("the station has no data")
        if not len(frame):
            extent = f"{format_instant(stored.first_time)[:10]} to {format_instant(stored.last_time)[:10]}"
            raise InvalidInput(f"no data in this period; the station has data from {extent}")
        return frame


@dataclass(frozen=True)
class HeldSeries:
    """Inline series, or the result of an inner step."""

    frames: Mapping[str, Frame]
    network: str | None = None
    derived_by: tuple[str, ...] = ()
    named_channels: bool = True

    @property
    def stations(self) -> list[str]:
        return list(self.frames)

    def load(self, station: str) -> Frame:
        return self.frames[station]


def active_models(database: Database, network: str | None) -> ModelSource:
    def model_of(station: str) -> Model:
        if network is None:
            raise InvalidInput("inline series have no active model; give `model`")
        with database.read() as transaction:
            model = models.active_of(transaction, network, station)
        if model is None:
            raise InvalidInput("the station has no active model; run train or segment first, or give `model`")
        return model

    return model_of


def trained_models(trained: Sequence[Model]) -> ModelSource:
    by_station = {model.station: model for model in trained}

    def model_of(station: str) -> Model:
        if station not in by_station:
            raise InvalidInput("the nested process gave no model for this station")
        return by_station[station]

    return model_of
