"""The rates of the two halves of each station's record, against their sigmas"""

import numpy as np

from benchmarks.support.databases import real_networks
from benchmarks.support.report import print_head, print_row, verdict
from services.core.times import YEAR, parse_instant

# Each is a network, with the year in which its first half begins. A half is six years from 1 July.
_PERIODS = (
    ("ridgecrest", 2007, "before the earthquakes"),
    ("ridgecrest", 2012, "the second half has the earthquakes"),
    ("cascadia", 2005, "with slow slip"),
    ("europe", 2000, ""),
    ("europe", 2012, ""),
)
_HALF_YEARS = 6
_LEAST_YEARS = 4  # of data in each half


def _by_station(result: dict) -> dict[str, dict]:
    return {
        station["station"]: station
        for station in result["stations"]
        if parse_instant(station["end"]) - parse_instant(station["start"]) > _LEAST_YEARS * YEAR
    }


def _compared(first: dict[str, dict], second: dict[str, dict]) -> tuple[list[float], list[float]]:
    """Return the differences of the rates in their sigmas, for every channel, and the horizontal sigmas."""
    scores = []
    sigmas = []
    for code in first.keys() & second.keys():
        rates = np.array([half[code]["velocity"] for half in (first, second)], float)
        of_halves = np.array([half[code]["sigma"] for half in (first, second)], float)
        differences = np.abs(rates[0] - rates[1]) / np.hypot(*of_halves)
        scores += differences[~np.isnan(differences)].tolist()
        sigmas += of_halves[:, :2].ravel().tolist()
    return scores, sigmas


def run() -> bool:
    print_head(
        "Network", "Years", "Rates", "Over two sigma", "Median horizontal sigma, mm/yr", "Over two sigma, by MIDAS"
    )
    all_scores = []
    all_sigmas = []
    with real_networks(*dict.fromkeys(network for network, _, _ in _PERIODS)) as execute:
        for network, start, remark in _PERIODS:
            years = (start, start + _HALF_YEARS)
            halves = [{"network": network, "datetime": f"{year}-07-01/{year + _HALF_YEARS}-06-30"} for year in years]
            scores, sigmas = _compared(*(_by_station(execute("velocities", series=half)) for half in halves))
            by_midas, _ = _compared(
                *(_by_station(execute("velocities", series=half, method="midas")) for half in halves)
            )
            title = f"{start} to {start + 2 * _HALF_YEARS}" + (f", {remark}" if remark else "")
            shares = [f"{np.mean(np.greater(values, 2)):.0%}" for values in (scores, by_midas)]
            print_row(f"`{network}`", title, len(scores), shares[0], f"{1000 * np.median(sigmas):.2f}", shares[1])
            all_scores += scores
            all_sigmas += sigmas
    share = np.mean(np.greater(all_scores, 2))
    median = 1000 * np.median(all_sigmas)
    is_honest = verdict(f"at most 10% over two sigma ({share:.0%})", share <= 0.1)
    return verdict(f"a median sigma of at most 0.35 mm/yr ({median:.2f})", median <= 0.35) and is_honest
