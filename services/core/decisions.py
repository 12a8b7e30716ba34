"""What a user's decisions about a station do to its epochs and to its log of steps."""

from collections.abc import Sequence

import numpy as np

from services.core.arrays import Flags, Integers
from services.core.frame import Frame
from services.core.network import StepDecision
from services.core.times import DAY, Span, is_daily

# A step shows in daily positions on its own day or on the next, and logs are often a day out.
_DAILY_REACH = 2 * DAY
_REACH_INTERVALS = 2


def is_masked(time: Integers, decisions: Sequence[StepDecision]) -> Flags:
    """Tell which of a station's times lie in one of its masks."""
    masked = np.zeros(len(time), bool)
    for decision in decisions:
        if decision.action == "mask":
            masked |= Span(decision.time, decision.end).holds(time)
    return masked


def without_masked(frame: Frame, decisions: Sequence[StepDecision]) -> Frame:
    """Return a one-station frame without the epochs that the station's decisions mask."""
    if not decisions:
        return frame
    masked = is_masked(frame.time, decisions)
    return frame.rows(~masked) if masked.any() else frame


def forbidden_spans(decisions: Sequence[StepDecision], interval: int) -> list[Span]:
    """Return the spans in which a station, whose epochs are `interval` apart, may have no step but a forced one."""
    reach = _DAILY_REACH if is_daily(interval) else _REACH_INTERVALS * interval
    spans = []
    for decision in decisions:
        if decision.action == "forbid":
            end = decision.time if decision.end is None else decision.end
            spans.append(Span(decision.time - reach, end + reach))
    return spans


def is_forbidden(time: int, decisions: Sequence[StepDecision], interval: int) -> bool:
    """Tell whether a station's decisions forbid a step at this time."""
    return any(span.holds(np.array([time]))[0] for span in forbidden_spans(decisions, interval))
