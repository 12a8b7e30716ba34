"""What a detector has gone through in a stored network. It tells "nothing happened" from "nobody has looked"."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from services.core.records import Document, Time


@dataclass(frozen=True)
class Period:
    """A stretch of time that includes both its ends."""

    start: Time
    end: Time


@dataclass(frozen=True, kw_only=True)
class Scan:
    """The runs of one detector that took every station of a network, and stored their events."""

    process: Annotated[str, "`network-changes` or `detect-earthquakes`."]
    periods: Annotated[Sequence[Period], "What the runs have covered, in order of time."]
    epochs: Annotated[int, "How many the whole network had when the last run began."]
    lone_steps: Annotated[Sequence[Document], "As in the result of `network-changes`, in order of time."] = ()
    site_effects: Annotated[Sequence[Document], "The same."] = ()
    is_cut_off: Annotated[bool, "True if only the latest lone steps or site effects are listed."] = False
    warnings: Annotated[Sequence[str], "Of the last run."] = ()


def joined(periods: Sequence[Period], interval: int) -> list[Period]:
    """Sort some periods, and join those that have no room between them for an epoch."""
    result: list[Period] = []
    for period in sorted(periods, key=lambda period: period.start):
        if result and period.start <= result[-1].end + interval:
            result[-1] = Period(result[-1].start, max(result[-1].end, period.end))
        else:
            result.append(period)
    return result
