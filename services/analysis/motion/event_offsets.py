"""The offset across an event that has other steps close by, or a decay after it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from services.analysis.modes.grid import interval_of
from services.analysis.motion.offsets import Offset, has_data, require_data
from services.analysis.motion.trajectory import Evidence, TrajectoryOptions, fit_trajectory, fittable
from services.core.errors import InvalidInput
from services.core.frame import Frame
from services.core.terms import Step, Transient
from services.core.times import WEEK, Span

_SUDDEN_EPOCHS = 2  # an event that takes longer is a transient


def without_other_steps(series: Frame, before: Span, after: Span, times: Sequence[int]) -> tuple[Span, Span]:
    """Shorten the windows on either side of an event to their epochs between it and the steps at some times.

    A step is passed over if that would leave a window empty, since the event cannot be told from it.
    """
    half_epoch = min(interval_of(series), WEEK) // 2
    for time in times:
        shorter = before.within(Span(time + half_epoch + 1, None))
        if has_data(series, shorter):
            before = shorter
        shorter = after.within(Span(None, time - half_epoch - 1))
        if has_data(series, shorter):
            after = shorter
    return before, after


def fit_offset(series: Frame, evidence: Evidence, start: int, end: int, before: Span, after: Span) -> Offset:
    """Return the size that an event has in a station's trajectory. It needs data in the windows on either side."""
    require_data(series, before, after)
    is_sudden = end - start <= _SUDDEN_EPOCHS * interval_of(series)
    event = Step(start, "given") if is_sudden else Transient(start, end, "given")
    fitted = fittable(series)
    fit = fit_trajectory(fitted, replace(evidence, known=[event, *evidence.known]), TrajectoryOptions())
    if event not in fit.terms:
        raise InvalidInput("it has nothing but spikes on one side of the event")

    estimates = np.full((2, len(series.channels)), np.nan)
    columns = [series.channels.index(name) for name in fitted.channels]
    estimates[:, columns] = (fit.terms[event].size, fit.terms[event].sigma)
    steps = [term.time for term in fit.terms if isinstance(term, Step)]
    before, after = without_other_steps(series, before, after, steps)
    return Offset(estimates[0], estimates[1], (before.rows(series.time), after.rows(series.time)), lacks_rate=False)
