"""What a user's decisions about a station do to its epochs and to its log of steps."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from services.core.arrays import Flags, Integers
from services.core.frame import Frame
from services.core.network import LoggedStep, StepDecision
from services.core.times import DAY, NOON, Span, is_daily

# A step shows in daily positions on its own day or on the next, and logs are often a day out.
_DAILY_REACH = 2 * DAY
_REACH_INTERVALS = 2
_NEXT_DAY_REACH = DAY + NOON  # from any time of a day to the noon of the next or of the last


def masked_spans(decisions: Sequence[StepDecision]) -> list[Span]:
    """Return the spans of a station's masks."""
    return [Span(decision.time, decision.end) for decision in decisions if decision.action == "mask"]


def is_masked(time: Integers, decisions: Sequence[StepDecision]) -> Flags:
    """Tell which of a station's times lie in one of its masks."""
    masked = np.zeros(len(time), bool)
    for span in masked_spans(decisions):
        masked |= span.holds(time)
    return masked


def without_masked(frame: Frame, decisions: Sequence[StepDecision]) -> Frame:
    """Return a one-station frame without the epochs that the station's decisions mask."""
    if not decisions:
        return frame
    masked = is_masked(frame.time, decisions)
    return frame.rows(~masked) if masked.any() else frame


def unmasked_parts(span: Span, decisions: Sequence[StepDecision]) -> list[Span]:
    """Return the parts of a span that no mask covers, in order. The span must have both its ends."""
    assert span.start is not None
    assert span.end is not None
    masks = sorted((mask.time, _end_of(mask)) for mask in decisions if mask.action == "mask")
    parts = []
    start = span.start
    for mask_start, mask_end in masks:
        end = min(mask_start - 1, span.end)
        if start <= end:
            parts.append(Span(start, end))
        start = max(start, mask_end + 1)
    if start <= span.end:
        parts.append(Span(start, span.end))
    return parts


def forced_times(decisions: Sequence[StepDecision]) -> list[int]:
    """Return the times of a station's forced steps."""
    return [decision.time for decision in decisions if decision.action == "force"]


def forbidden_spans(decisions: Sequence[StepDecision], interval: int) -> list[Span]:
    """Return the spans in which a station, whose epochs are `interval` apart, may have no step but a forced one."""
    reach = _DAILY_REACH if is_daily(interval) else _REACH_INTERVALS * interval
    return [_widened(decision, reach) for decision in decisions if decision.action == "forbid"]


def is_forbidden(time: int, decisions: Sequence[StepDecision], interval: int) -> bool:
    """Tell whether a station's decisions forbid a step at this time."""
    return any(span.holds(np.array([time]))[0] for span in forbidden_spans(decisions, interval))


def without_forbidden(log: Sequence[LoggedStep], decisions: Sequence[StepDecision]) -> list[LoggedStep]:
    """Return a station's log without the steps that its decisions forbid.

    A decision means the entries within a day of it, or if there are none, those within two. So of two earthquakes that
    are two days apart, one can be forbidden and the other kept.
    """
    times = np.array([step.time for step in log], np.int64)
    forbidden = np.zeros(len(log), bool)
    for decision in decisions:
        if decision.action != "forbid":
            continue
        is_meant = _widened(decision, _NEXT_DAY_REACH).holds(times)
        forbidden |= is_meant if is_meant.any() else _widened(decision, _DAILY_REACH).holds(times)
    return list(compress(log, ~forbidden))


def _widened(decision: StepDecision, reach: int) -> Span:
    return Span(decision.time - reach, _end_of(decision) + reach)


def _end_of(decision: StepDecision) -> int:
    return decision.time if decision.end is None else decision.end
