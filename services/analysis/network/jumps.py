"""The steps that each station shows by itself. They are taken out before weaker and slower motions are looked for."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from services.analysis.network.cleaning import CleanedPanel
from services.analysis.network.contrasts import (
    LONGEST_GAP,
    STEP_WINDOW,
    Contrasts,
    Jump,
    Timescale,
    levels,
    measure_contrasts,
    outage_variance_factor,
)
from services.analysis.network.significance import log_p_value
from services.analysis.network.timing import LONGEST_STEP, best_rise
from services.analysis.robust.medians import median_of
from services.core.arrays import Floats

SIGNIFICANCE = 5e-5  # the p-value, at one epoch of one station, below which it has moved

_ROUNDS = 3  # a large step hides those within a window of it, until it is removed
_RAMP_PENALTY = 2.0
_FEW_STATIONS = 3
_STEP = Timescale(0)


class JumpRemoval(NamedTuple):
    """A network's jumps, and what is left without them."""

    values: Floats  # (S + 1, T, D): the stations less their jumps, and the common mode
    jumps: list[Jump]  # those of the common mode have the station number S
    contrasts: Contrasts  # of the steps that remain


def remove_jumps(cleaned: CleanedPanel, report: Callable[[float], None]) -> JumpRemoval:
    """Find each station's jumps and subtract them. `report` is told the share of the work that is done.

    At a jump's own epoch the score is left as it was, so that it can bear out its neighbours.
    """
    stations = len(cleaned.relative)
    values = np.concatenate([cleaned.relative, cleaned.common[None]])
    contrasts = measure_contrasts(cleaned, values, _STEP, [], None)
    # The common mode's own jumps are noted for the afterslip that may follow them, and stay in it.
    jumps = _find_jumps(stations, values, contrasts)

    for station in range(stations):
        for jump in list(_find_jumps_across_outages(station, values[station], contrasts)):
            values[station, jump.epoch :] -= np.nan_to_num(jump.offset)
            jumps.append(jump)
    if jumps:
        contrasts = measure_contrasts(cleaned, values, _STEP, jumps, None)

    scores_at_jumps: dict[Jump, Floats] = {}
    for rounds_done in range(_ROUNDS):
        report((rounds_done + 1) / (_ROUNDS + 1))
        new_jumps = []
        for station in range(stations):
            new_jumps += _find_jumps(station, values, contrasts)
        if not new_jumps:
            break
        for jump in new_jumps:
            scores_at_jumps[jump] = contrasts.scores[jump.station, jump.epoch].copy()
            _subtract(values[jump.station], jump)
        jumps += new_jumps
        contrasts = measure_contrasts(cleaned, values, _STEP, jumps, None)

    for jump, scores in scores_at_jumps.items():
        contrasts.scores[jump.station, jump.epoch] = scores
    return JumpRemoval(values, jumps, contrasts)


def _find_jumps(station: int, values: Floats, contrasts: Contrasts) -> list[Jump]:
    """Return the peaks of one row's scores that are both significant and abrupt."""
    stations = len(values) - 1
    series = values[station]
    scores = contrasts.scores[station]
    sigma = contrasts.sigmas[station]
    rows = np.flatnonzero(~np.isnan(series).all(axis=1))
    sizes = np.zeros(len(series))
    sizes[rows] = np.sqrt(np.nansum(np.square(scores[rows], dtype=np.float64), axis=1))
    peaks = np.flatnonzero((sizes > 4) & (sizes == maximum_filter1d(sizes, 2 * STEP_WINDOW + 1)))

    # Weather fattens the tails of a contrast, but seldom passes the test of abruptness. Being the median of a few
    # stations fattens them too, and does pass it.
    freedom = contrasts.freedom[station] * (2 if stations > _FEW_STATIONS else 0.6)
    log_p_values = log_p_value(scores[peaks], freedom)

    jumps: list[Jump] = []
    for epoch, log_p in zip(peaks.tolist(), log_p_values.tolist(), strict=True):
        is_part_of_last = bool(jumps) and epoch - jumps[-1].epoch <= STEP_WINDOW
        if log_p > np.log(SIGNIFICANCE) or is_part_of_last:
            continue
        offset = _offset_at(series, epoch)
        if not _is_abrupt(series, epoch, direction=np.nan_to_num(offset / sigma**2)):
            continue
        size = float(sizes[epoch])
        common_size = _length(_offset_at(values[-1], epoch) / sigma)
        if common_size > 6 and station < stations:
            size += common_size
        previous = int(rows[np.searchsorted(rows, epoch) - 1])
        jumps.append(Jump(station, epoch, previous, offset, sigma, size, log_p))
    return jumps


def _find_jumps_across_outages(station: int, series: Floats, contrasts: Contrasts) -> Iterator[Jump]:
    rows = np.flatnonzero(~np.isnan(series).all(axis=1))
    resumptions = np.flatnonzero(np.diff(rows) > LONGEST_GAP + 1) + 1
    for index in resumptions.tolist():
        before = rows[max(index - STEP_WINDOW // 2, 0) : index]
        after = rows[index : index + STEP_WINDOW // 2]
        if min(len(before), len(after)) < 3:
            continue
        offset = median_of(series[after]) - median_of(series[before])
        # The other stations may have been out too, and then the common mode is in the offset.
        sigma = np.hypot(contrasts.sigmas[station], contrasts.sigmas[-1])
        sigma *= np.sqrt(1 + outage_variance_factor(after[0] - before[-1]))
        log_p = float(log_p_value(offset / sigma, contrasts.freedom[station]))
        if log_p < np.log(SIGNIFICANCE):
            yield Jump(station, int(after[0]), int(before[-1]), offset, sigma, _length(offset / sigma), log_p)


def _length(scores: Floats) -> float:
    return float(np.sqrt(np.nansum(np.square(scores))))


def _is_abrupt(series: Floats, epoch: int, direction: Floats) -> bool:
    """Tell whether a step fits the motion along a direction (D,) better than a ramp does."""
    first = max(epoch - 2 * STEP_WINDOW, 0)
    channels = direction != 0
    profile = (series[first : epoch + 2 * STEP_WINDOW, channels] * direction[channels]).sum(axis=1)
    rows = np.flatnonzero(~np.isnan(profile))
    if len(rows) < 4:
        return False
    weights = np.ones(len(rows))
    rise = best_rise(
        rows + first, profile[rows], weights, earliest=epoch - 2, latest=epoch + 2, ramp_penalty=_RAMP_PENALTY
    )
    return rise is not None and rise.settled - rise.start <= LONGEST_STEP


def _offset_at(series: Floats, epoch: int) -> Floats:
    first = max(epoch - STEP_WINDOW, 0)
    before, after = levels(series[first : epoch + STEP_WINDOW], STEP_WINDOW)
    return np.asarray(after.mean[epoch - first] - before.mean[epoch - first])


def _subtract(series: Floats, jump: Jump) -> None:
    """Take a jump out in place. The epochs on either side may have been caught in mid-step, and are dropped."""
    series[[jump.previous, jump.epoch]] = np.nan
    offset = _offset_at(series, jump.epoch)
    series[jump.epoch :] -= np.nan_to_num(np.where(np.isnan(offset), jump.offset, offset))
