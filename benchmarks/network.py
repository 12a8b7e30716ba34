"""127 stations of 820 days, segmented through HTTP with the default preset"""

import tempfile
from dataclasses import replace
from pathlib import Path

import httpx
import numpy as np

from benchmarks.support.real_series import WINDOW_DAYS, whole_series, window_of
from benchmarks.support.report import print_head, print_row, timed, verdict
from benchmarks.support.warm_up import warm_up
from services.core.frame import Frame
from services.core.times import DAY, format_instants, parse_instant
from tests.support.processes import serving

_STATIONS = 127
_START = parse_instant("1998-01-01")


def _stations() -> list[Frame]:
    """Take windows of the real three-component series from different years, and move them to the same dates."""
    three_component = [series for series in whole_series() if len(series.frame.channels) == 3]
    frames = []
    for shift in (0, -1, -2, 1, 2):
        for series in three_component:
            start = series.window_start + shift * WINDOW_DAYS * DAY
            window = window_of(series.frame, start)
            if window is not None:
                frames.append(replace(window, time=window.time - start + _START))
    assert len(frames) >= _STATIONS
    return frames[:_STATIONS]


def _network_csv() -> bytes:
    lines = ["station,time,east,north,up\n"]
    for number, frame in enumerate(_stations()):
        for time, (east, north, up) in zip(format_instants(frame.time), frame.values.tolist(), strict=True):
            lines.append(f"S{number:03},{time},{east},{north},{up}\n")
    return "".join(lines).encode()


def _measure(client: httpx.Client, settings: dict, repeats: int) -> float:
    """Segment the network, print a row, and return the median seconds."""
    body = {"inputs": {"series": {"network": "scign"}, **settings}}
    times = []
    for _ in range(repeats):
        seconds, response = timed(client.post, "/processes/segment/execution", json=body)
        times.append(seconds)
    segmentations = response.raise_for_status().json()["segmentations"]
    changes = sum(len(segmentation["changes"]) for segmentation in segmentations)
    median = float(np.median(times))
    title = f"`{settings}`" if settings else "none"
    print_row(title, f"{median:.1f}", f"{max(times):.1f}", len(segmentations), changes)
    return median


def run() -> bool:
    warm_up()
    with tempfile.TemporaryDirectory() as home, serving({"GROUNDSTATE_HOME": home}, Path(home)) as server:
        client = httpx.Client(base_url=server.url, timeout=600)
        client.post("/networks/scign/observations?publish=false", content=_network_csv()).raise_for_status()
        print_head("Inputs", "Seconds (default: median of 5)", "Slowest", "Stations", "Changes")
        default_seconds = _measure(client, {}, repeats=5)
        _measure(client, {"states": 6}, repeats=1)
        _measure(client, {"preset": "paper", "states": 6}, repeats=1)
    return verdict("under 10 s by default", default_seconds < 10)
