"""The filter `save`: store series as a network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

from schemas.base import NetworkId
from schemas.settings import Settings
from services.core.errors import InvalidInput
from services.core.frame import Frame
from services.core.messages import Series
from services.core.network import Station
from services.core.records import OPTIONAL
from services.filters.base.context import Context
from services.filters.base.contract import EXAMPLE_SERIES, Filter
from services.filters.base.outcome import Outcome, SeriesToSave, Writes
from services.filters.base.sources import SeriesSource
from services.filters.base.stepper import SeriesStepper, Target
from services.store.epochs.merging import OnConflict
from services.store.streams.topics import Lineage


@dataclass(frozen=True, kw_only=True)
class SaveSettings(Settings):
    """Where the series go, and what becomes of values that are there already."""

    network: Annotated[str, NetworkId(), "The network to store the series in. It is created if it is new."]
    simulated: Annotated[bool | None, OPTIONAL, "True for made-up series that come from no simulated network."] = None
    on_conflict: Annotated[
        OnConflict | None,
        OPTIONAL,
        "What to do when an epoch is already stored with other values. The default is `replace` on a rerun, and "
        "otherwise `error`.",
    ] = None


@dataclass(frozen=True, kw_only=True)
class LiveSaveSettings(SaveSettings):
    """The same in a chain, which goes on after a conflict."""

    on_conflict: Annotated[
        OnConflict | None,
        OPTIONAL,
        "What to do when an epoch is already stored with other values. The default is `replace` if this chain "
        "wrote them, and otherwise `keep`.",
    ] = None


@dataclass(frozen=True)
class SavedStation:
    """How many epochs of one station were given."""

    station: str
    epochs: int


@dataclass(frozen=True)
class SaveResult:
    """What was given to be stored."""

    network: str
    stations: Sequence[SavedStation]


def _writes(settings: SaveSettings, frames: Sequence[Frame], stations: Sequence[Station]) -> Writes:
    described = []
    for station in stations:
        # In the new network the values are in metres already, and an archive's list may not move the station.
        placed_by = "data" if station.placed_by == "list" else station.placed_by
        described.append(replace(station, gains={}, placed_by=placed_by))
    to_save = SeriesToSave(settings.network, frames, described, settings.on_conflict, bool(settings.simulated))
    return Writes(series=to_save)


def run(series: SeriesSource, settings: SaveSettings, context: Context) -> Outcome[SaveResult]:
    if settings.network == series.provenance.network:
        raise InvalidInput("network: this is where the series came from, and it would be overwritten; name another")
    frames = context.load(series)
    stations = [series.described(frame.station) for frame in frames]
    result = SaveResult(settings.network, [SavedStation(frame.station, len(frame)) for frame in frames])
    return Outcome(series=frames, result=result, writes=_writes(settings, frames, stations))


class SaveStepper(SeriesStepper[LiveSaveSettings]):
    """Stores each message, and passes it on."""

    live_settings = LiveSaveSettings

    def step(self, message: Series) -> Outcome[None]:
        frames = [message.frame]
        stations = self.context.describe(message.frame.stations, message.described)
        return Outcome(series=frames, writes=_writes(self.settings, frames, list(stations.values())))

    @classmethod
    def target(cls, settings: LiveSaveSettings, lineage: Lineage) -> Target:
        return Target(settings.network, takes_input=True, is_simulated=bool(settings.simulated))


SAVE = Filter(
    id="save",
    title="Store series as a network",
    description="Stores a derived or inline series, with its stations' coordinates. Needs the role `write`.",
    example={"series": {"process": "/processes/detrend", "inputs": {"series": EXAMPLE_SERIES}}, "network": "detrended"},
    settings=SaveSettings,
    run=run,
    stepper=SaveStepper,
    result=SaveResult,
    gives="series",
    stores="series",
    copies_series=True,
    keeps_values=lambda settings: True,
)
