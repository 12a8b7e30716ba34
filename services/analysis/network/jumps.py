"""The steps that each station shows by itself. They are taken out before weaker and slower motions are looked for."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from services.analysis.network.cleaning import Cleaned
from services.analysis.network.contrasts import STEP_WINDOW, Contrasts, Jump, Stretch, levels, measure
from services.analysis.network.significance import log_chance
from services.analysis.network.timing import LONGEST_STEP, best_rise
from services.domain import Floats

CHANCE = 5e-5  # at one epoch of one station

_ROUNDS = 3  # a large step hides those within a window of it, until it is removed
_RAMP_PENALTY = 2.0
_STEP = Stretch(0)


def remove_jumps(cleaned: Cleaned) -> tuple[Floats, list[Jump], Contrasts]:
    """The stations and the common mode (S + 1, T, D) less their jumps, the jumps, and what steps remain.

    At a jump's own epoch the contrast is left as it was, so that it can bear out its neighbours.
    """
    values, jumps, kept = np.concatenate([cleaned.relative, cleaned.common[None]]), list[Jump](), []
    contrasts = measure(cleaned, values, _STEP, jumps, None)
    # The common mode's own are noted for the afterslip that may follow them, and stay in it.
    jumps += _jumps_of(len(values) - 1, values, contrasts)
    for _ in range(_ROUNDS):
        found = [jump for station in range(len(values) - 1) for jump in _jumps_of(station, values, contrasts)]
        if not found:
            break
        for jump in found:
            kept.append((jump, contrasts.scores[jump.station, jump.epoch].copy()))
            _remove(values[jump.station], jump)
        jumps += found
        contrasts = measure(cleaned, values, _STEP, jumps, None)
    for jump, scores in kept:
        contrasts.scores[jump.station, jump.epoch] = scores
    return values, jumps, contrasts


def _jumps_of(station: int, values: Floats, contrasts: Contrasts) -> list[Jump]:
    series, scores, sigma = values[station], contrasts.scores[station], contrasts.sigmas[station]
    rows = np.flatnonzero(~np.isnan(series).all(axis=1))
    size = np.zeros(len(series))
    size[rows] = np.sqrt(np.nansum(np.square(scores[rows], dtype=np.float64), axis=1))
    peaks = np.flatnonzero((size > 4) & (size == maximum_filter1d(size, 2 * STEP_WINDOW + 1)))
    # Weather, which fattens the tails of a contrast, seldom passes the test of abruptness.
    chances, jumps = log_chance(scores[peaks], 2 * contrasts.freedom[station]), list[Jump]()
    for epoch, chance in zip(peaks.tolist(), chances.tolist(), strict=True):
        if chance > np.log(CHANCE) or (jumps and epoch - jumps[-1].epoch <= STEP_WINDOW):
            continue
        index = int(np.searchsorted(rows, epoch))
        offset = _offset_at(series, epoch)
        if _is_abrupt(series, epoch, np.nan_to_num(offset / sigma**2)):
            shared = np.sqrt(np.nansum(np.square(_offset_at(values[-1], epoch) / sigma)))
            whole = float(size[epoch] + (shared if shared > 6 and station < len(values) - 1 else 0))
            jumps.append(Jump(station, epoch, int(rows[index - 1]), offset, sigma, whole, chance))
    return jumps


def _is_abrupt(series: Floats, epoch: int, direction: Floats) -> bool:
    first = max(epoch - 2 * STEP_WINDOW, 0)
    profile = (series[first : epoch + 2 * STEP_WINDOW, direction != 0] * direction[direction != 0]).sum(axis=1)
    rows = np.flatnonzero(~np.isnan(profile))
    if len(rows) < 4:
        return False
    rise = best_rise(rows + first, profile[rows], np.ones(len(rows)), (epoch - 2, epoch + 2), _RAMP_PENALTY)
    return rise is not None and rise[1] - rise[0] <= LONGEST_STEP


def _offset_at(series: Floats, epoch: int) -> Floats:
    start = max(epoch - STEP_WINDOW, 0)
    before, _, after, _ = levels(series[start : epoch + STEP_WINDOW], STEP_WINDOW)
    return np.asarray(after[epoch - start] - before[epoch - start])


def _remove(series: Floats, jump: Jump) -> None:
    """The epochs on either side may have been caught in mid-step, and are dropped."""
    series[[jump.previous, jump.epoch]] = np.nan
    offset = _offset_at(series, jump.epoch)
    series[jump.epoch :] -= np.nan_to_num(np.where(np.isnan(offset), jump.offset, offset))
