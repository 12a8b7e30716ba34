"""Changes as results report them: of one station's state, or of several stations at once, with the likely cause."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from services.core.arrays import Floats
from services.core.network import StationPlace
from services.core.records import INLINE, OPTIONAL, Time

SiteReason = Literal["one-site", "scattered", "habit", "incoherent", "weather"]


@dataclass(frozen=True)
class NearbyEarthquake:
    """An earthquake that may have caused a change. One that only a station's log knows of has no place."""

    id: str
    time: Time
    magnitude: float | None
    longitude: float | None
    latitude: float | None
    distance: Annotated[float | None, "Metres to the nearest station that moved."]
    source: Annotated[
        Literal["catalogue", "log", "detection"], "For our own `detection`, `id` is that in /collections/events."
    ] = "catalogue"


@dataclass(frozen=True)
class EquipmentChange:
    """An entry of a station's log."""

    station: str
    time: Time
    change: str


@dataclass(frozen=True)
class Explanation:
    """The likely cause of a change. The earthquake and the log's entries are given whatever it is taken to be."""

    cause: Literal["earthquake", "equipment", "unexplained"]
    earthquake: NearbyEarthquake | None
    equipment: Annotated[Sequence[EquipmentChange], "What the log has for these stations at this time."]


@dataclass(frozen=True)
class MovedStation(StationPlace):
    """One station's part in a network's event."""

    start: Annotated[Time, "The first epoch at which this station had moved."]
    end: Annotated[Time, "Its first epoch at the new level."]
    displacement: Annotated[Floats, "After minus before, less the common mode, in the order of `channels`."]
    offset: Annotated[Floats, "The same as `displacement`."]
    sigma: Annotated[Floats, "The displacement's standard deviation; null from the paper's method."]


@dataclass(frozen=True)
class LoneStep:
    """A step at one station alone, which is therefore no event of the network."""

    time: Time
    station: Annotated[MovedStation, INLINE]
    explanation: Annotated[Explanation, INLINE]
    forced: Annotated[bool, "A user has decided that there is a step."] = False


@dataclass(frozen=True, kw_only=True)
class NetworkEvent:
    """A motion that neighbouring stations shared."""

    key: Annotated[str | None, OPTIONAL, "By `sequential`: the same in an alert and in its revision."] = None
    time: Annotated[Time, "The first epoch that moved."]
    settled: Annotated[Time | None, OPTIONAL, "The first at the new level."] = None
    end: Annotated[Time, "The same; or, if it reverts, the first back at the old."]
    detected_at: Annotated[Time | None, OPTIONAL, "By `sequential`: the last epoch that the alert needed."] = None
    final: Annotated[bool | None, OPTIONAL, "By `sequential`: false in an alert."] = None
    score: Annotated[float, "-log10 of the false-alarm rate. For the paper, the count."]
    false_alarm_rate: Annotated[float | None, "The most events a year of this strength that noise alone would give."]
    motion: Literal["step", "slow"]
    persistence: Literal["lasts", "reverts", "unknown"]
    explanation: Annotated[Explanation, INLINE]
    reporting: Annotated[int, "Stations with data at the time."]
    support: Annotated[
        int | None, OPTIONAL, "Epochs of all stations within 90 of the time: how much was seen of it."
    ] = None
    longitude: float | None = None
    latitude: float | None = None
    radius: Annotated[float | None, "Metres from that centre to the furthest station that moved."] = None
    footprint: Annotated[Mapping[str, Any] | None, "A GeoJSON geometry: the hull of those stations."] = None
    stations: Annotated[Sequence[MovedStation], "The clearest first."]
    backfill: Annotated[bool | None, OPTIONAL, "In a chain: it was old news when it was first detected."] = None


@dataclass(frozen=True)
class ReportedSiteEffect:
    """Several stations that moved at one time, but not with the ground. It has the fields of an event."""

    reason: Annotated[SiteReason, "The test that it failed."]
    event: Annotated[NetworkEvent, INLINE]
