"""Searching 1,000 stations of ten years, three channels, for 60 days

The peer is MASS, as STUMPY has it.
"""

import multiprocessing
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import httpx
import numba
import numpy as np
import stumpy

from app.settings import Settings
from benchmarks.support.databases import both_databases
from benchmarks.support.released import RELEASE, released_seconds
from benchmarks.support.report import print_head, print_row, timed, verdict
from benchmarks.support.warm_up import warm_up
from services.analysis.hmm.fitting import PAPER_SETTINGS
from services.core.arrays import Floats
from services.core.frame import GNSS_CHANNELS, Frame
from services.core.network import Station
from services.core.times import DAY, format_instant
from services.ingest.destination import Destination
from services.ingest.from_frames import write_frame
from tests.support.networks import coloured
from tests.support.processes import serving
from tests.support.real import LENGTH, SHAPES, planted, ranked, snippet_at
from tests.support.series import SIGMA, START

_STATIONS = 1000
_DAYS = 3653
_REPEATS = 5
_STATIONS_IN_A_WRITE = 100

_inherited_frames: list[Frame] = []  # by the forked processes, which so need no copy


class _Speedups(NamedTuple):
    """How many times faster than MASS the default search is on one core. By station, MASS may take both."""

    end_to_end: float
    by_station: float


def _simulate_network() -> list[Frame]:
    """Simulate flicker noise on a trend, with 2% of the days missing."""
    random = np.random.default_rng(0)
    days = np.arange(_DAYS)
    frames = []
    for number in range(_STATIONS):
        noise = coloured(random, _DAYS, 1)[0]
        trend = np.outer(days, random.normal(0, 0.05, 3))
        values = (noise + trend) * SIGMA
        frame = Frame.of_station(f"S{number:03}", START + days * DAY, values, GNSS_CHANNELS, interval=DAY)
        frames.append(frame.rows(random.random(_DAYS) > 0.02))
    return frames


def _measure(title: str, search: Callable[[], Any]) -> tuple[float, Any]:
    """Warm a search up, time it and print its row. Return its median seconds and its last result."""
    search()
    times = []
    for _ in range(_REPEATS):
        seconds, result = timed(search)
        times.append(seconds)
    median = float(np.median(times))
    print_row(title, f"{median:.2f}")
    return median, result


def _mass(queries: Floats, targets: Floats) -> list[Floats]:
    """Return the distance profile of each channel. Both arrays have a row for each."""
    return [stumpy.mass(query, target) for query, target in zip(queries, targets, strict=True)]


def _search_half(snippet: Frame, half: int) -> int:
    return len(ranked(_inherited_frames[half::2], snippet))


def _measure_on_two_cores(frames: list[Frame], snippet: Frame) -> None:
    """Time a search that is spread over two processes, as a job's is."""
    _inherited_frames[:] = frames
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        _measure("Arrays, two cores: default", lambda: list(pool.map(partial(_search_half, snippet), range(2))))


def _compare_with_mass(frames: list[Frame], snippet: Frame) -> _Speedups:
    """Time the searches of arrays in memory."""
    queries = snippet.values.T.copy()
    end_to_end = np.concatenate([frame.values for frame in frames]).T.copy()

    def mass_by_station() -> list[list[Floats]]:
        return [_mass(queries, frame.values.T) for frame in frames]

    _measure_on_two_cores(frames, snippet)  # before MASS starts threads, which a fork would not survive
    our_seconds, _ = _measure("Arrays, one core: default", partial(ranked, frames, snippet))
    joined = Frame.join([replace(snippet, stations=("query",)), *frames])
    seconds_of_release = released_seconds("search", bounds=joined.bounds, time=joined.time, values=joined.values)
    print_row(f"The same: {RELEASE}", f"{seconds_of_release:.2f}")
    _measure("The same: `paper`", partial(ranked, frames, snippet, PAPER_SETTINGS, None))
    # MASS has a few loops that would use every core.
    numba.set_num_threads(1)
    end_to_end_seconds, _ = _measure("The same: MASS, end to end", partial(_mass, queries, end_to_end))
    by_station_seconds, _ = _measure("The same: MASS, by station", mass_by_station)
    numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)
    all_cores_seconds, _ = _measure("Arrays, two cores: MASS, by station", mass_by_station)
    return _Speedups(end_to_end_seconds / our_seconds, min(by_station_seconds, all_cores_seconds) / our_seconds)


def _store_network(settings: Settings, frames: list[Frame]) -> None:
    with closing(settings.open_database()) as database:
        for first in range(0, len(frames), _STATIONS_IN_A_WRITE):
            frame = Frame.join(frames[first : first + _STATIONS_IN_A_WRITE])
            frame = replace(frame, sigmas=np.broadcast_to(SIGMA, frame.values.shape))
            stations = [Station(code) for code in frame.stations]
            with database.write() as transaction:
                write_frame(transaction, frame, stations, Destination("big", publish=False))


def _seconds_through_http(database_name: str, settings: Settings, places: list[tuple[str, int]]) -> float:
    """Time a search of the stored network for the first copy of the shape. Each place is a station and a start."""
    station, start = places[0]
    period = f"{format_instant(start)}/{format_instant(start + (LENGTH - 1) * DAY)}"
    inputs = {
        "query": {"network": "big", "stations": [station], "datetime": period},
        "series": {"network": "big"},
        "limit": 11,
    }
    with tempfile.TemporaryDirectory() as folder:
        home = settings.home if database_name == "SQLite" else folder
        variables = {"GROUNDSTATE_HOME": str(home), "GROUNDSTATE_DATABASE_URL": settings.database_url}
        with serving(variables, Path(folder)) as server:
            post = partial(httpx.post, f"{server.url}/processes/search/execution", json={"inputs": inputs}, timeout=120)
            seconds, response = _measure(f"Through HTTP, from {database_name}, two cores: default", post)
    assert {match["station"] for match in response.json()["matches"]} == {code for code, _ in places}
    return seconds


def run() -> bool:
    warm_up()
    frames, places = planted(_simulate_network(), SHAPES["saw-tooth"], 8 * SIGMA, 0)
    print_head("Search", f"Seconds (median of {_REPEATS})")
    speedups = _compare_with_mass(frames, snippet_at(frames, *places[0]))
    times = []
    with both_databases() as databases:
        for database_name, settings in databases.items():
            _store_network(settings, frames)
            times.append(_seconds_through_http(database_name, settings, places))
    print(f"\nTimes MASS: {speedups.by_station:.1f} by station at its fastest, {speedups.end_to_end:.1f} end to end")
    is_met = max(times) < 2 and speedups.by_station >= 10 and speedups.end_to_end > 1
    return verdict("under 2 s from the store, ten times MASS by station, and faster than it end to end", is_met)
