"""Events found in simulated networks that have none, and the smallest that are found when planted"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks.common import row, table_head, verdict
from tests.support.networks import Net

_RATES = (1.0, 0.05)
_FIRST_SEED = 1000
_NETWORKS = {
    "30 stations, flicker noise": ({}, 100),
    "30, random walk": ({"index": 2}, 100),
    "30, flicker, regional noise too": ({"regional": 1}, 100),
    "The same, 120 days": ({"regional": 1, "days": 120}, 600),
    "8, random walk, regional noise": ({"stations": 8, "index": 2, "regional": 1}, 200),
    "4, flicker": ({"stations": 4}, 200),
    "150, flicker, regional noise": ({"stations": 150, "regional": 1}, 30),
}
_PLANTED = {"A step at 2 stations": (2, 0), "A step at 6": (6, 0), "25 days at 6": (6, 25), "A step at all 30": (30, 0)}
_SIZES = (4, 6, 8, 12, 16)
_TRIALS = 20


def _alarms(options: dict, seed: int) -> list[int]:
    network = Net.quiet(seed, **options)
    return [len(network.findings(rate).motions) for rate in _RATES]


def _is_found(stations: int, duration: int, size: int, seed: int) -> bool:
    network = Net.quiet(seed)
    network.move(network.near(0, stations), 500, [size / 1000, 0, 0], duration)
    return any(motion.start <= 501 + duration and motion.settled >= 499 for motion in network.findings().motions)


def run() -> bool:
    met = True
    with ProcessPoolExecutor(2) as pool:
        table_head("Network", "Years", *(f"A year, when {rate:g} is allowed" for rate in _RATES))
        for name, (options, count) in _NETWORKS.items():
            years, seeds = count * options.get("days", 820) / 365.25, range(_FIRST_SEED, _FIRST_SEED + count)
            rates = np.sum(list(pool.map(partial(_alarms, options), seeds)), axis=0) / years
            row(name, round(years), *(f"{rate:.3f}" for rate in rates))
            met &= bool((rates <= _RATES).all())
        print()
        table_head(f"Found, of {_TRIALS}", *(f"{size} mm" for size in _SIZES))
        seeds = range(_FIRST_SEED, _FIRST_SEED + _TRIALS)
        for name, planted in _PLANTED.items():
            row(name, *(sum(pool.map(partial(_is_found, *planted, size), seeds)) for size in _SIZES))
    return verdict("no more false alarms than allowed", met)
