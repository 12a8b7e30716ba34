"""Events as they are stored: a catalogue's earthquakes, and what the analyses find in a network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from services.core.frame import Frame
from services.core.network import Station
from services.core.scans import Scan


@dataclass(frozen=True)
class Earthquake:
    """An entry of a catalogue. Entries that share any id are one earthquake."""

    id: str
    time: int
    longitude: float
    latitude: float
    depth_km: float | None = None
    magnitude: float | None = None
    aliases: tuple[str, ...] = ()
    revised: int | None = None
    properties: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_deleted(self) -> bool:
        """Whether the catalogue has withdrawn it. The news of that may come with no place, as NaN."""
        return self.properties.get("status") == "deleted"


@dataclass(frozen=True, eq=False)
class Excerpt:
    """A copy of some stations' series, which outlives the series themselves."""

    frame: Frame
    stations: tuple[Station, ...]


@dataclass(frozen=True, eq=False)
class Correlation:
    """What a network has of an earthquake in the catalogue."""

    earthquake: str
    network: str
    stations: Sequence[Mapping[str, Any]]
    excerpt: Excerpt


@dataclass(frozen=True)
class Event:
    """Something that happened to a network. Saving the same `key` again updates the event."""

    network: str
    kind: str
    key: str
    time: int
    end: int | None = None
    longitude: float | None = None
    latitude: float | None = None
    properties: Mapping[str, Any] = field(default_factory=dict)
    excerpt: Excerpt | None = field(default=None, compare=False)  # to be stored with it; None leaves the stored one

    @property
    def stations(self) -> set[str]:
        """The codes of the stations that took part."""
        return {entry["station"] for entry in self.properties.get("stations", ())}

    @property
    def magnitude(self) -> float | None:
        """The magnitude of a detected earthquake, if it has one."""
        return self.properties.get("magnitude")

    @property
    def is_retracted(self) -> bool:
        """Whether later epochs showed that it was no earthquake. It is kept, but counts for nothing."""
        return bool(self.properties.get("retracted"))


def is_exceedance(detection: Mapping[str, Any]) -> bool:
    """Tell whether a detector's event, as JSON, only says that one station passed the threshold."""
    return any("range" in station for station in detection["stations"][:1])


@dataclass(frozen=True)
class FoundEvents:
    """Events that an analysis has found, and wants stored."""

    events: Sequence[Event]
    slack: int  # by which the time of one event may differ from run to run
    settings: Mapping[str, Any] = field(default_factory=dict)  # of the process that found them
    scan: Scan | None = None  # what that process went through, if it took a whole network
