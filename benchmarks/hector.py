"""Rates, sigmas, offsets and time beside Hector, on four European stations since 1999"""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.support import hector_peer
from benchmarks.support.paths import DATA
from benchmarks.support.real_series import read_station
from benchmarks.support.report import print_head, print_row, verdict
from services.analysis.motion.estimation import TrajectoryFit
from services.analysis.motion.trajectory import Evidence, TrajectoryOptions, fit_trajectory
from services.core.arrays import Integers
from services.core.frame import GNSS_CHANNELS
from services.core.times import DAY, NOON
from services.formats.contract import ReadOptions
from services.jobs.warm_up import warm_up
from tests.support.histories import FOUND_WITHIN, log_times_by_station

_FIRST_DAY = 51179  # 1999-01-01, as a Modified Julian Date; Hector's example leaves out the noisy years before
_DAY_OF_1970 = 40587


def _time_of(day: float) -> int:
    return round((day - _DAY_OF_1970) * DAY) + NOON


def _own_fit(path: Path) -> tuple[float, TrajectoryFit]:
    """Read and fit a station with no log and no neighbours, as Hector has none. Return the seconds of CPU too."""
    start = time.process_time()
    frame = read_station(path, ReadOptions())
    fit = fit_trajectory(frame.rows(frame.time >= _time_of(_FIRST_DAY)), Evidence(), TrajectoryOptions())
    return time.process_time() - start, fit


def _counted(times: list[int], log_times: Integers) -> str:
    logged = sum(np.abs(log_times - step).min() <= FOUND_WITHIN for step in times)
    return f"{len(times)} ({logged})"


def run() -> bool:
    hector_peer.install()
    warm_up()
    logs = log_times_by_station(DATA)
    rate_rows = []
    agreeing = []
    speed_ups = []
    print_head("Station", "Steps (in the log)", "Hector's", "CPU, s", "Hector's search, s", "Hector's fit, s")
    for path in sorted((DATA / "daily" / "europe").glob("*.tenv")):
        code = path.stem
        seconds, own = _own_fit(path)
        with tempfile.TemporaryDirectory() as folder:
            peer = hector_peer.fit(path, _FIRST_DAY, Path(folder))
        own_steps = _counted([change.time for change in own.changes if change.kind == "step"], logs[code])
        peer_steps = _counted([_time_of(day) for day in peer.offset_days], logs[code])
        print_row(
            code, own_steps, peer_steps, f"{seconds:.1f}", f"{peer.search_seconds:.0f}", f"{peer.trend_seconds:.0f}"
        )
        speed_ups.append(peer.trend_seconds / seconds)
        for channel, name in enumerate(GNSS_CHANNELS):
            rate = 1000 * own.velocity.rate[channel]
            sigma = 1000 * own.velocity.sigma[channel]
            difference = abs(rate - peer.rates[channel]) / np.hypot(sigma, peer.sigmas[channel])
            agreeing.append(difference <= 1)
            of_peer = f"{peer.rates[channel]:.2f} ± {peer.sigmas[channel]:.2f}"
            rate_rows.append((f"{code} {name}", f"{rate:.2f} ± {sigma:.2f}", of_peer, f"{difference:.1f}"))

    print()
    print_head("Channel", "Rate, mm/yr", "Hector's", "Difference, in sigmas of the difference")
    for row in rate_rows:
        print_row(*row)
    is_same = verdict(f"the same rates within sigma ({sum(agreeing)} of {len(agreeing)})", all(agreeing))
    return verdict("ten times as fast as Hector's fit alone", min(speed_ups) >= 10) and is_same
