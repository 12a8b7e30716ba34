"""Known events of the real networks, in windows placed all around them"""

import numpy as np

from benchmarks.common import DAYS, real_networks, row, table_head, verdict
from tests.support.real import QUIET, SLOW_SLIP

_EARTHQUAKES = (
    ("Ridgecrest", "ridgecrest", "2019-07-06"),
    ("Tohoku", "japan", "2011-03-11"),
    ("Kumamoto", "japan", "2016-04-16"),
)
_WINDOWS = 12


def _windows(first: str, last: str, days: int, count: int = _WINDOWS) -> list[str]:
    """From one that barely begins before the span to one that barely ends after it."""
    room = days - (np.datetime64(last) - np.datetime64(first)).astype(int)
    starts = np.datetime64(first) - np.linspace(0.1 * room, 0.9 * room, count).astype(int)
    return [f"{start}/{start + days - 1}" for start in starts]


def _is_at(event: dict, day: str) -> bool:
    return abs(np.datetime64(event["time"][:10]) - np.datetime64(day)).astype(int) <= 1


def _overlapping(events: list[dict], first: str, last: str) -> list[dict]:
    return [event for event in events if event["time"][:10] <= last and event["end"][:10] >= first]


def run() -> bool:
    met = True
    with real_networks("ridgecrest", "japan", "cascadia") as execute:

        def events(network: str, window: str | None, **inputs: object) -> list[dict]:
            series = {"network": network} | ({"datetime": window} if window else {})
            return execute("network-changes", series=series, **inputs)["events"]

        table_head("Earthquake", "Days", "Strongest, within a day", "Unexplained: mean, most", "`paper`: strongest")
        for name, network, day in _EARTHQUAKES:
            for days in (DAYS, 120):
                found = [events(network, window) for window in _windows(day, day, days)]
                paper = [events(network, window, preset="paper") for window in _windows(day, day, days, 4)]
                right, by_paper = (sum(bool(some) and _is_at(some[0], day) for some in runs) for runs in (found, paper))
                others = [sum(event["cause"] == "unexplained" for event in some) for some in found]
                row(
                    name,
                    days,
                    f"{right} of {len(found)}",
                    f"{np.mean(others):.1f}, {max(others)}",
                    f"{by_paper} of {len(paper)}",
                )
                met &= right == len(found) and max(others) <= 2

        print()
        table_head("Cascadia", "Score, on all 21 years", f"Windows of {DAYS} days with an event", "Of 120 days")
        whole = events("cascadia", None)
        for span in (*SLOW_SLIP, QUIET):
            score = max((event["score"] for event in _overlapping(whole, *span)), default=None)
            hits = [
                sum(bool(_overlapping(events("cascadia", one), *span)) for one in _windows(*span, days))
                for days in (DAYS, 120)
            ]
            row(
                " to ".join(span) + " (quiet)" * (span == QUIET),
                score or "no event",
                *(f"{count} of {_WINDOWS}" for count in hits),
            )
            met &= (score, hits[0]) == (None, 0) if span == QUIET else bool(score) and hits[0] == _WINDOWS
    return verdict("each earthquake strongest with at most two unexplained; five episodes, and none when quiet", met)
