"""Rates, sigmas, offsets and time beside Hector, on four European stations since 1999"""

import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.support import hector_peer
from benchmarks.support.paths import DATA
from benchmarks.support.real_series import read_station
from benchmarks.support.report import print_head, print_row, verdict
from benchmarks.support.warm_up import warm_up
from services.analysis.motion.estimation import TrajectoryFit
from services.analysis.motion.trajectory import Evidence, TrajectoryOptions, fit_trajectory
from services.core.arrays import Floats, Integers
from services.core.frame import GNSS_CHANNELS
from services.core.times import DAY, NOON
from services.formats.contract import ReadOptions
from tests.support.histories import FOUND_WITHIN, log_times_by_station

_FIRST_DAY = 51179  # 1999-01-01, as a Modified Julian Date; Hector's example leaves out the noisy years before
_DAY_OF_1970 = 40587


def _time_of(day: float) -> int:
    return round((day - _DAY_OF_1970) * DAY) + NOON


def _day_of(time: Integers) -> Floats:
    return (time - NOON) / DAY + _DAY_OF_1970


class _Comparison(NamedTuple):
    """One station, as both programs see it."""

    code: str
    own: TrajectoryFit
    own_seconds: float  # of CPU
    alone: hector_peer.HectorSearch
    with_own_steps: hector_peer.HectorRates

    def own_steps(self) -> list[int]:
        return [change.time for change in self.own.changes if change.kind == "step"]


def _compare(path: Path) -> _Comparison:
    """Fit a station with no log and no neighbours, since Hector has none."""
    frame = read_station(path, ReadOptions())
    frame = frame.rows(frame.time >= _time_of(_FIRST_DAY))
    start = time.process_time()
    own = fit_trajectory(frame, Evidence(), TrajectoryOptions())
    seconds = time.process_time() - start
    steps = _day_of(np.array([change.time for change in own.changes if change.kind == "step"], np.int64))
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        given = hector_peer.fit(_day_of(frame.time), 1000 * frame.values, steps.tolist(), Path(first))
        alone = hector_peer.search(path, _FIRST_DAY, Path(second))
    return _Comparison(path.stem, own, seconds, alone, given)


def _counted(times: list[int], log_times: Integers) -> str:
    logged = sum(np.abs(log_times - step).min() <= FOUND_WITHIN for step in times)
    return f"{len(times)} ({logged})"


def _print_rates(comparison: _Comparison) -> list[tuple[bool, bool]]:
    """Print a station's rates. Tell for each channel whether Hector agrees, given our steps and with its own."""
    agreements = []
    for channel, name in enumerate(GNSS_CHANNELS):
        rate = 1000 * comparison.own.velocity.rate[channel]
        sigma = 1000 * comparison.own.velocity.sigma[channel]
        peers = [(fit.rates[channel], fit.sigmas[channel]) for fit in (comparison.with_own_steps, comparison.alone.fit)]
        print_row(
            f"{comparison.code} {name}", *(f"{value:.2f} ± {error:.2f}" for value, error in [(rate, sigma), *peers])
        )
        given, alone = (abs(rate - value) <= max(sigma, error) for value, error in peers)
        agreements.append((given, alone))
    return agreements


def run() -> bool:
    hector_peer.install()
    warm_up()
    logs = log_times_by_station(DATA)
    comparisons = []
    print_head("Station", "Steps (in the log)", "Hector's", "CPU, s", "Hector's search, s", "Hector's fit, s")
    for path in sorted((DATA / "daily" / "europe").glob("*.tenv")):
        comparison = _compare(path)
        comparisons.append(comparison)
        found = (comparison.own_steps(), [_time_of(day) for day in comparison.alone.offset_days])
        seconds = (comparison.own_seconds, comparison.alone.seconds, comparison.with_own_steps.seconds)
        print_row(
            path.stem, *(_counted(times, logs[path.stem]) for times in found), *(f"{part:.1f}" for part in seconds)
        )

    print()
    print_head("Rate, mm/yr", "Groundstate", "Hector, given our steps", "Hector, with its own offsets")
    given, alone = np.sum([pair for comparison in comparisons for pair in _print_rates(comparison)], axis=0)
    count = len(GNSS_CHANNELS) * len(comparisons)
    is_same = verdict(f"the same rates within sigma ({given} of {count}; {alone} with its own offsets)", given == count)
    is_quick = all(each.with_own_steps.seconds >= 10 * each.own_seconds for each in comparisons)
    return verdict("ten times as fast as Hector's fit alone", is_quick) and is_same
