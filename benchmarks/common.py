"""Real series, the peer's settings, and reporting."""

import os
import platform
import time
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
from hmmlearn.hmm import GaussianHMM

from services.analysis.hmm.decoding import smooth
from services.analysis.spikes import find_outliers, noise_level, without_epochs
from services.analysis.trajectory import fit_trajectory
from services.domain import Floats, Frame, Hmm, SpikeRule
from services.formats import registry
from services.formats.contract import ReadOptions
from services.formats.source import Source
from services.times import DAY, parse_instant

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("GROUNDSTATE_TEST_DATA", ROOT.parent / "shared")) / "data"
DAYS = 820

# Each window holds its network's best-known event.
_FOLDERS = {
    "hector-mine": ("*.pos", "1998-01-01", ReadOptions()),
    "cascadia": ("*.csv", "2014-01-01", ReadOptions()),
    "japan": ("*.csv", "2015-01-01", ReadOptions(columns=("time", "north", "east", "up"), units="mm")),
    "ridgecrest": ("*.csv", "2018-01-01", ReadOptions()),
}


@cache
def whole_series() -> list[tuple[Frame, int]]:
    """Every daily station, with the start of its network's window."""
    found = []
    for folder, (pattern, start, options) in _FOLDERS.items():
        for path in sorted((DATA / "daily" / folder).glob(pattern)):
            with path.open("rb") as stream:
                (batch,) = registry.read(Source(path.name, stream), options)[1]
            rows = batch.rows
            found.append((Frame.of_station(rows.codes[0], rows.time, rows.values, rows.channels), parse_instant(start)))
    if not found:
        raise SystemExit(f"no data in {DATA}; set GROUNDSTATE_TEST_DATA")
    return found


def window(series: Frame, start: int) -> Frame | None:
    """820 days, if at least 750 of them have data."""
    part = series.rows((series.time >= start - DAY // 2) & (series.time < start + DAYS * DAY - DAY // 2))
    return part if len(part) >= 750 else None


def windows() -> list[Frame]:
    return [part for series, start in whole_series() if (part := window(series, start))]


def azu1() -> Floats:
    return scaled(next(series for series in windows() if series.station == "AZU1").values)


def scaled(values: Floats) -> Floats:
    return (values - values.min(axis=0)) / np.ptp(values, axis=0)


def as_given(series: Frame) -> Floats:
    return scaled(series.values)


def preprocessed(series: Frame) -> Floats:
    """As the default preset leaves a series, with the gaps closed up, since hmmlearn has no notion of them."""
    spikes, midway = find_outliers(series.values, SpikeRule(), noise_level(series.values))
    values = without_epochs(series.values, spikes | midway)
    residuals = values - fit_trajectory(series.time, values).trend.at(series.time)
    return scaled(residuals[~np.isnan(residuals).any(axis=1)])


INPUTS = {"as given": as_given, "preprocessed": preprocessed}


def peer(states: int, channels: int, **options: object) -> GaussianHMM:
    """hmmlearn's faster implementation. Its default covariance prior, 0.01, would swamp data scaled to 0..1."""
    prior = np.tile(1e-6 * np.eye(channels), (states, 1, 1))
    return GaussianHMM(states, "full", implementation="scaling", covars_prior=prior, **options)


def peer_of(hmm: Hmm, **options: object) -> GaussianHMM:
    model = peer(*hmm.means.shape, init_params="", **options)
    model.startprob_, model.transmat_, model.means_, model.covars_ = vars(hmm).values()
    return model


def labeling(hmm: Hmm, values: Floats) -> bytes:
    """Our states are in canonical order, so equal labelings are equal bytes."""
    return smooth(hmm, values)[0].argmax(axis=1).tobytes()


def timed(work: Callable[[], object]) -> tuple[float, object]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def table_head(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def verdict(target: str, met: bool) -> bool:
    print(f"\nTarget, {target}: {'met' if met else 'MISSED'}", flush=True)
    return bool(met)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    cpu = names[0].split(":")[1].strip() if names else platform.machine()
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "hmmlearn"))
    return f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}"
