"""Steps planted in twelve real years of each station, and what else `segment` reports"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from benchmarks.support.databases import processes_on, temporary_database
from benchmarks.support.paths import DATA
from benchmarks.support.real_series import frames_of
from benchmarks.support.report import print_head, print_row, verdict
from services.core.frame import Frame
from services.core.times import parse_span
from tests.support.histories import SIZES, as_csv, log_times_by_station, score_of, with_planted_steps
from tests.support.series import put

# The log of steps ends in 2021.
_PERIODS = {
    "ridgecrest": "2008-01-01/2019-12-31",
    "europe": "2008-01-01/2019-12-31",
    "hector-mine": "2004-01-01/2015-12-31",
    "cascadia": "2005-01-01/2016-12-31",
    "japan": "2006-01-01/2017-12-31",
}
_SEED = 100
_FEWEST_EPOCHS = 1500
_EPOCHS_IN_TWELVE_YEARS = 4383
_FEWEST_TO_HOLD_OUT = 10  # of a network this large, every third station was kept out of the tuning
_KINDS = ("step", "transient", "excursion", "rate", "noise")


class _Total(NamedTuple):
    """The score of some stations."""

    found: Counter  # by size
    others: Counter  # by kind
    counts: Counter  # of stations and of epochs

    def share_found(self) -> float:
        return self.found.total() / len(SIZES) / self.counts["stations"]

    def in_twelve_years(self, *kinds: str) -> float:
        return sum(self.others[kind] for kind in kinds) * _EPOCHS_IN_TWELVE_YEARS / self.counts["epochs"]


def _places(codes: set[str]) -> str:
    lines = (DATA / "catalogs" / "DataHoldings.txt").read_text().splitlines(keepends=True)
    return lines[0] + "".join(line for line in lines if line.split()[0] in codes)


def _segmented(frames: list[Frame]) -> dict[str, list[dict]]:
    """Return each station's changes. The network has coordinates, but no log and no catalogue."""
    with temporary_database() as database, processes_on(database) as execute:
        for frame in frames:
            put(database, as_csv([frame]))
        put(database, _places({frame.station for frame in frames}), name="DataHoldings.txt")
        result = execute("segment", series={"network": "net"}, probabilities=False)
    return {segmentation["station"]: segmentation["changes"] for segmentation in result["segmentations"]}


def _totals(name: str, logs: dict) -> dict[str, _Total]:
    """Plant steps in a network, and score the stations that were tuned on apart from those that were not."""
    random = np.random.default_rng(_SEED)
    whole = frames_of(name)
    frames = []
    planted = {}
    for frame in whole:
        part = frame.rows(parse_span(_PERIODS[name]).rows(frame.time))
        if len(part) >= _FEWEST_EPOCHS:
            part, planted[frame.station] = with_planted_steps(part, logs.get(frame.station, ()), random)
            frames.append(part)
    changes = _segmented(frames)

    held_out = {frame.station for frame in whole[2::3]} if len(whole) >= _FEWEST_TO_HOLD_OUT else set()
    totals: dict[str, _Total] = {}
    for frame in frames:
        code = frame.station
        score = score_of(changes[code], planted[code], logs.get(code, ()))
        total = totals.setdefault(
            "held out" if code in held_out else "tuned on", _Total(Counter(), Counter(), Counter())
        )
        total.found.update(score.found)
        total.others.update(score.others)
        total.counts.update(stations=1, epochs=len(frame))
    return totals


def _print(title: str, total: _Total) -> None:
    others = [f"{total.in_twelve_years(kind):.1f}" for kind in _KINDS]
    found = [total.found[size] for size in SIZES]
    print_row(title, total.counts["stations"], *found, f"{total.share_found():.0%}", *others)


def run() -> bool:
    logs = log_times_by_station(DATA)
    sizes = [f"{1000 * size:.0f} mm" for size in SIZES]
    print_head("Network", "Stations", *sizes, "Found", "Other steps", "Transients", "Excursions", "Rates", "Noises")
    held_out = _Total(Counter(), Counter(), Counter())
    for name in _PERIODS:
        for part, total in _totals(name, logs).items():
            _print(f"`{name}`, {part}", total)
            if part == "held out":
                held_out = _Total(*(mine + theirs for mine, theirs in zip(held_out, total, strict=True)))
    _print("All that were held out", held_out)
    verdicts = [
        verdict("95% found, held out", held_out.share_found() >= 0.95),
        verdict("at most one unexplained step a station", held_out.in_twelve_years("step") <= 1),
        verdict("at most three other changes a station", held_out.in_twelve_years(*_KINDS[1:]) <= 3),
    ]
    return all(verdicts)
