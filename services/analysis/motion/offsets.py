"""Measuring how far a station moved between two times, from the medians of its positions."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from services.analysis.motion.midas import midas
from services.analysis.network.panel import TimeAxis
from services.analysis.robust.medians import median_of, robust_sigma, running_median
from services.analysis.robust.spikes import noise_level
from services.core.arrays import Floats, Integers
from services.core.errors import InvalidInput
from services.core.frame import Frame
from services.core.times import DAY, YEAR, Span, format_instant

_INDEPENDENT_SAMPLES = 6  # that a stretch of coloured noise is taken to have
_NOISE_EPOCHS = 1100  # on either side, from which the noise is taken
_RATE_REACH = 4 * YEAR  # on either side, from which the rate is taken
_FEWEST_RATE_EPOCHS = 5
_SHORTEST_RATE_SPAN = 20 * DAY


@dataclass(frozen=True, eq=False)
class Offset:
    """The change in one station's position from one span of time to another."""

    offset: Floats  # (D,); NaN where a channel lacks data on one side
    sigma: Floats  # (D,); NaN if there are too few data to tell
    rows: tuple[slice, slice]  # before and after
    lacks_rate: bool  # the steady motion was to be left out, and there are too few data to know it


class _Rate(NamedTuple):
    """A steady motion per year."""

    value: float
    sigma: float


def relative_to(series: Frame, reference: Frame) -> Frame:
    """Return one station less another, at the epochs and in the channels that both have."""
    channels = [name for name in series.channels if name in reference.channels]
    slots, reference_slots = TimeAxis.of([series, reference], most_cells=2**62).slots
    _, rows, reference_rows = np.intersect1d(slots, reference_slots, return_indices=True)
    if not channels or not len(rows):
        raise InvalidInput(f"it has no epochs in common with the reference station {reference.station}")
    common = series.with_channels(channels).rows(rows)
    differences = common.values - reference.with_channels(channels).values[reference_rows]
    return replace(common, values=differences, sigmas=None)


def has_data(series: Frame, span: Span) -> bool:
    return not np.isnan(series.values[span.rows(series.time)]).all()


def require_data(series: Frame, *windows: Span) -> None:
    for span in windows:
        if not has_data(series, span):
            ends = " to ".join(format_instant(round(end or 0, -6)) for end in (span.start, span.end))
            raise InvalidInput(f"no data from {ends}; widen `window`")


def measure_offset(series: Frame, before: Span, after: Span, *, detrend: bool, is_event: bool) -> Offset:
    """Return the median of one span less that of an earlier one, and with `detrend` less the steady motion between.

    `is_event` says that there may be a step between the two, which must then stay out of the steady motion.
    """
    require_data(series, before, after)
    offset = np.full(len(series.channels), np.nan)
    sigma = offset.copy()
    lacks_rate = False
    for channel, column in enumerate(series.values.T):
        time = series.time[~np.isnan(column)]
        values = column[~np.isnan(column)]
        first = before.rows(time)
        second = after.rows(time)
        if first.start == first.stop or second.start == second.stop:
            continue
        years = (time - time[first.start]) / YEAR
        years_between = float(median_of(years[second]) - median_of(years[first]))
        rate = _steady_rate(time, values, first, second, is_event)
        if rate is None:
            lacks_rate |= detrend and years_between * YEAR > _SHORTEST_RATE_SPAN
            rate = _Rate(0.0, 0.0)

        detrended = values - rate.value * years
        measured = detrended if detrend else values
        offset[channel] = median_of(measured[second]) - median_of(measured[first])
        sigma[channel] = _offset_scatter(time, detrended, first, second)
        if detrend:
            sigma[channel] = np.hypot(sigma[channel], rate.sigma * years_between)
    return Offset(offset, sigma, (before.rows(series.time), after.rows(series.time)), lacks_rate)


def _steady_rate(time: Integers, values: Floats, first: slice, second: slice, is_event: bool) -> _Rate | None:
    """Return the rate around two spans of rows. Afterslip follows an event, so the time before it is preferred."""
    near = Span(time[first.start] - _RATE_REACH, time[second.start] + _RATE_REACH).rows(time)
    earlier = slice(near.start, first.stop)
    no_steps = time[:0]
    velocity = None
    if is_event and np.ptp(time[earlier]) > 1.5 * YEAR:
        velocity = midas(time[earlier], values[earlier], no_steps)
    if velocity is None:
        steps = time[[first.stop - 1, second.start]] if is_event else no_steps
        velocity = midas(time[near], values[near], steps)
    if velocity:
        return _Rate(velocity.rate, velocity.sigma)

    # For campaigns, or under a year, fit a straight line with a step at the event.
    rows = np.r_[earlier, second.start : near.stop] if is_event else np.r_[near]
    if len(rows) < _FEWEST_RATE_EPOCHS or np.ptp(time[rows]) < _SHORTEST_RATE_SPAN:
        return None
    columns = [(time[rows] - time[first.start]) / YEAR, np.ones(len(rows))]
    if is_event:
        columns.append(rows >= second.start)
    return _fitted_rate(np.column_stack(columns), values[rows])


def _fitted_rate(design: Floats, values: Floats) -> _Rate:
    """Return the coefficient of a design's first column, or zero if it is within its sigma."""
    epochs, terms = design.shape
    inverse = np.linalg.pinv(design.T @ design)
    estimate = inverse @ design.T @ values
    variance = np.square(values - design @ estimate).sum() / (epochs - terms)
    # Coloured noise leaves few independent epochs.
    sigma = float(np.sqrt(variance * inverse[0, 0] * max(epochs / _INDEPENDENT_SAMPLES, 1)))
    return _Rate(float(estimate[0]) if abs(estimate[0]) > sigma else 0.0, sigma)


def _offset_scatter(time: Integers, values: Floats, first: slice, second: slice) -> float:
    """Return the scatter of the same comparison at other times, which has the coloured noise in it.

    It is at least that of white noise, and NaN for a series with no noise.
    """
    first_epochs = first.stop - first.start
    second_epochs = second.stop - second.start
    reach = max(_NOISE_EPOCHS, 20 * max(first_epochs, second_epochs))
    # No comparison may span the ends of the period that is measured.
    stretches = [
        values[max(first.stop - reach, 0) : first.stop],
        values[first.stop : second.start],
        values[second.start : second.start + reach],
    ]
    longest = max(stretches, key=len)
    (noise,) = noise_level(longest[:, None])
    if not noise:
        return np.nan
    white = noise * np.sqrt(np.pi / 2 * (1 / first_epochs + 1 / second_epochs))

    epochs_apart = int(np.ptp(time[[first.start, second.start]]) / np.median(np.diff(time)))
    lag = min(epochs_apart, len(longest) // _INDEPENDENT_SAMPLES)
    false_offsets = [
        running_median(stretch, second_epochs)[lag:] - running_median(stretch, first_epochs)[:-lag]
        for stretch in stretches
        if lag and len(stretch) > 2 * max(lag, first_epochs, second_epochs)
    ]
    if not false_offsets:
        return float(white)
    return float(max(white, robust_sigma(np.concatenate(false_offsets), centre=0.0)))
