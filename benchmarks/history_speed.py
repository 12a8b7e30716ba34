"""100 stations of up to 20 years, segmented by default on two cores"""

from dataclasses import replace

import numpy as np

from benchmarks.support.databases import processes_on, temporary_database
from benchmarks.support.real_series import frames_of
from benchmarks.support.report import print_head, print_row, timed, verdict
from benchmarks.support.warm_up import warm_up
from services.core.frame import Frame
from services.core.times import YEAR, format_instant, parse_instant
from tests.support.histories import as_csv
from tests.support.series import put

_STATIONS = 100
_YEARS = (5, 10, 20)
_START = parse_instant("1997-03-25")
_OWN_NOISE = 0.0005  # metres, so that no copy is its neighbour's common mode exactly


def _stations() -> list[Frame]:
    """Copy the real three-component records that are long enough, each with a little noise of its own."""
    long_enough = [
        frame.rows((frame.time >= _START) & (frame.time < _START + max(_YEARS) * YEAR))
        for frame in (*frames_of("europe"), *frames_of("cascadia"))
        if frame.time[0] < _START + YEAR
    ]
    random = np.random.default_rng(0)
    frames = []
    for number in range(_STATIONS):
        frame = long_enough[number % len(long_enough)]
        values = frame.values + random.normal(0, _OWN_NOISE, frame.values.shape)
        frames.append(replace(frame, stations=(f"S{number:03}",), values=values))
    return frames


def run() -> bool:
    warm_up()
    seconds = {}
    with temporary_database() as database, processes_on(database) as execute:
        for frame in _stations():
            put(database, as_csv([frame]))
        places = [f"S{number:03},{number / 100},45\n" for number in range(_STATIONS)]
        put(database, "station,longitude,latitude\n" + "".join(places))
        execute("segment", series={"network": "net", "stations": ["S000", "S001"]})
        print_head("Years", "Seconds", "Changes a station")
        for years in _YEARS:
            end = _START + max(_YEARS) * YEAR
            series = {"network": "net", "datetime": f"{format_instant(end - years * YEAR)}/.."}
            seconds[years], result = timed(execute, "segment", series=series)
            changes = sum(len(segmentation["changes"]) for segmentation in result["segmentations"])
            print_row(years, f"{seconds[years]:.1f}", f"{changes / _STATIONS:.1f}")
    is_linear = verdict("four times the years in at most five times as long", seconds[20] <= 5 * seconds[5])
    return verdict("20 years in under a minute", seconds[20] < 60) and is_linear
