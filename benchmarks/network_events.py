"""Known events of the real networks, in windows placed all around them, and planted slow slip"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.support.databases import real_networks
from benchmarks.support.real_series import WINDOW_DAYS
from benchmarks.support.report import print_head, print_row, verdict
from tests.support.networks import Net
from tests.support.real import ALBH_EPISODES, QUIET, SITE_EFFECTS, SLOW_SLIP

_WINDOWS = 12
_PAPER_WINDOWS = 4
_SHORT_WINDOW_DAYS = 120
_FEW_WINDOWS = 3

_SEEDS = range(2000, 2020)
_SLIP = np.array([-0.008, -0.006, 0])
_SLIP_STATIONS = 12
_SLIP_DAY = 400
_SLIP_DAYS = 10  # at each station
_SLIP_DELAY = 30  # days from the first station's start to the last one's

_Execute = Callable[..., dict]


class _Earthquake(NamedTuple):
    name: str
    network: str
    date: str


_EARTHQUAKES = (
    _Earthquake("Ridgecrest", "ridgecrest", "2019-07-06"),
    _Earthquake("Tohoku", "japan", "2011-03-11"),
    _Earthquake("Kumamoto", "japan", "2016-04-16"),
)


def _windows_around(first: str, last: str, days: int, count: int = _WINDOWS) -> list[str]:
    """Return windows that hold a period, from one that begins just before it to one that ends just after it."""
    spare_days = days - (np.datetime64(last) - np.datetime64(first)).astype(int)
    starts = np.datetime64(first) - np.linspace(0.1 * spare_days, 0.9 * spare_days, count).astype(int)
    return [f"{start}/{start + days - 1}" for start in starts]


def _events(execute: _Execute, network: str, window: str | None = None, **inputs: object) -> list[dict]:
    """Return the events of a network, the strongest first."""
    series = {"network": network}
    if window:
        series["datetime"] = window
    return execute("network-changes", series=series, **inputs)["events"]


def _is_strongest_on(date: str, events: list[dict]) -> bool:
    """Tell whether the strongest event is within a day of a date."""
    if not events:
        return False
    difference = np.datetime64(events[0]["time"][:10]) - np.datetime64(date)
    return abs(difference.astype(int)) <= 1


def _overlapping(events: list[dict], first: str, last: str) -> list[dict]:
    return [event for event in events if event["time"][:10] <= last and event["end"][:10] >= first]


def _judge_earthquake(execute: _Execute, earthquake: _Earthquake, days: int) -> bool:
    """Print the row of an earthquake in windows of one length, and tell whether it meets the target."""
    date = earthquake.date
    hits = 0
    unexplained = []
    for window in _windows_around(date, date, days):
        events = _events(execute, earthquake.network, window)
        hits += _is_strongest_on(date, events)
        unexplained.append(sum(event["cause"] == "unexplained" for event in events))
    paper_hits = 0
    for window in _windows_around(date, date, days, _PAPER_WINDOWS):
        paper_hits += _is_strongest_on(date, _events(execute, earthquake.network, window, preset="paper"))
    print_row(
        earthquake.name,
        days,
        f"{hits} of {_WINDOWS}",
        f"{np.mean(unexplained):.1f}, {max(unexplained)}",
        f"{paper_hits} of {_PAPER_WINDOWS}",
    )
    return hits == _WINDOWS and max(unexplained) <= 2


def _windows_with_an_event(execute: _Execute, first: str, last: str, days: int) -> int:
    """Count the windows of Cascadia that have an event in a period."""
    hits = 0
    for window in _windows_around(first, last, days):
        if _overlapping(_events(execute, "cascadia", window), first, last):
            hits += 1
    return hits


def _judge_period(execute: _Execute, all_events: list[dict], first: str, last: str, *, is_quiet: bool) -> bool:
    """Print the row of a period in Cascadia, and tell whether it meets the target."""
    score = max((event["score"] for event in _overlapping(all_events, first, last)), default=None)
    hits = _windows_with_an_event(execute, first, last, WINDOW_DAYS)
    short_hits = _windows_with_an_event(execute, first, last, _SHORT_WINDOW_DAYS)
    title = f"{first} to {last} (quiet)" if is_quiet else f"{first} to {last}"
    print_row(title, score or "no event", f"{hits} of {_WINDOWS}", f"{short_hits} of {_WINDOWS}")
    if is_quiet:
        return score is None and hits == 0
    return bool(score) and hits == _WINDOWS


def _judge_site_effects(execute: _Execute, all_events: list[dict]) -> bool:
    """Print how many of Cascadia's episodes and site effects are events, in the whole record and in windows."""
    print_head("Cascadia", "Dates", "An event, on all 21 years", f"In windows of {WINDOW_DAYS} days")
    found = []
    for title, dates in (("Episodes at ALBH", ALBH_EPISODES), ("Snow and storms", SITE_EFFECTS)):
        found.append(sum(bool(_overlapping(all_events, date, date)) for date in dates))
        hits = 0
        for date in dates:
            for window in _windows_around(date, date, WINDOW_DAYS, _FEW_WINDOWS):
                hits += bool(_overlapping(_events(execute, "cascadia", window), date, date))
        print_row(title, len(dates), found[-1], f"{hits} of {_FEW_WINDOWS * len(dates)}")
    return found == [len(ALBH_EPISODES), 0]


def _measure_migration(title: str, make_network: Callable[[int], Net]) -> None:
    """Print the row of an episode that is planted in several networks, and that travels across 12 stations."""
    as_one = 0
    days = []
    sigmas = []
    for seed in _SEEDS:
        network = make_network(seed)
        group = network.near(seed % len(network.places), _SLIP_STATIONS)
        starts = network.migrate(group, _SLIP_DAY, _SLIP, duration=_SLIP_DAYS, delay=_SLIP_DELAY)
        start_of = dict(zip(group.tolist(), starts.tolist(), strict=True))
        last_day = _SLIP_DAY + _SLIP_DELAY + _SLIP_DAYS
        motions = [one for one in network.findings().motions if one.start <= last_day and one.settled >= _SLIP_DAY]
        as_one += len(motions) == 1
        for motion in motions:
            for row in np.flatnonzero(np.isin(motion.stations, group)):
                days.append(abs(motion.station_rises()[row].start - start_of[motion.stations[row]]))
                errors = (motion.offsets[row] - _SLIP) / motion.sigmas[row]
                sigmas.extend(np.abs(errors[~np.isnan(errors)]))
    print_row(
        title,
        f"{as_one} of {len(_SEEDS)}",
        f"{len(days) / len(_SEEDS) / _SLIP_STATIONS:.0%}",
        f"{np.median(days):.0f}, {np.quantile(days, 0.9):.0f}",
        f"{np.mean(np.greater(sigmas, 2)):.1%}",
    )


def run() -> bool:
    is_met = True
    with real_networks("ridgecrest", "japan", "cascadia") as execute:
        print_head("Earthquake", "Days", "Strongest, within a day", "Unexplained: mean, most", "`paper`: strongest")
        for earthquake in _EARTHQUAKES:
            for days in (WINDOW_DAYS, _SHORT_WINDOW_DAYS):
                is_met &= _judge_earthquake(execute, earthquake, days)

        print()
        print_head("Cascadia", "Score, on all 21 years", f"Windows of {WINDOW_DAYS} days with an event", "Of 120 days")
        all_events = _events(execute, "cascadia")
        for first, last in SLOW_SLIP:
            is_met &= _judge_period(execute, all_events, first, last, is_quiet=False)
        is_met &= _judge_period(execute, all_events, *QUIET, is_quiet=True)
        print()
        is_met &= _judge_site_effects(execute, all_events)

    print()
    print_head("Noise", "One event", "Stations found", "Days off: median, 90%", "Beyond two sigma")
    _measure_migration("Flicker", Net.quiet)
    _measure_migration("Flicker, and regional", partial(Net.quiet, regional=1))
    _measure_migration("Random walk, and regional", partial(Net.quiet, index=2, regional=1))
    return verdict("each earthquake strongest with at most two unexplained; every episode, and no site effect", is_met)
