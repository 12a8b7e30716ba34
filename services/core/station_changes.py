"""The changes of one station, as results report them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from services.core.arrays import Floats
from services.core.changes import EquipmentChange, NearbyEarthquake
from services.core.history import ChangeKind
from services.core.records import INLINE, OPTIONAL, Key, Time


@dataclass(frozen=True)
class FittedDecay:
    """One term of the slow motion that follows a step."""

    kind: Annotated[str, "`log`: amplitude x ln(1 + t / relaxation); `exp`: x (1 - exp(-t / relaxation))."]
    relaxation: Annotated[float, "Seconds."]
    amplitude: Annotated[Floats, "In the units of the data."]
    sigma: Annotated[Floats, "The amplitude's standard deviation."]


@dataclass(frozen=True)
class StepDecay:
    """The slow motion that follows a step. It has the fields of its largest term."""

    largest: Annotated[FittedDecay, INLINE]
    displacement: Annotated[Floats, "Of all its terms, by the end of the data."]
    terms: Annotated[Sequence[FittedDecay], "All of them, the quickest first."]


@dataclass(frozen=True, kw_only=True)
class StationChange:
    """One thing that happened to a station."""

    time: Annotated[Time, "The first epoch that shows it."]
    previous_time: Annotated[Time, "The last epoch before that: earlier than usual after a gap."]
    kind: ChangeKind
    end: Annotated[Time | None, "The first epoch after a transient or an excursion."] = None
    displacement: Annotated[Floats, "After minus before, in channel order; of an excursion, its furthest."]
    sigma: Annotated[Floats, "The displacement's standard deviation, allowing for coloured noise."]
    significant: Annotated[bool, "Whether the displacement is, at the level of 0.1%."]
    decay: StepDecay | None = None
    rate_change: Annotated[Floats | None, OPTIONAL, "The later rate less the earlier, per year."] = None
    noise_factor: Annotated[Floats | None, OPTIONAL, "The later noise over the earlier."] = None
    forced: Annotated[bool, "Whether a user has forced it."] = False
    cause: Annotated[Literal["earthquake", "equipment"] | None, "By the logs and the catalogue."] = None
    earthquake: NearbyEarthquake | None = None
    equipment: Annotated[Sequence[EquipmentChange], "What the station's log has at this time."] = ()


@dataclass(frozen=True, kw_only=True)
class StateChange(StationChange):
    """A change, with the states of the station's model before and after it."""

    from_state: Annotated[int, Key("from")]
    to_state: Annotated[int | None, Key("to"), "Null in a departure."]
