"""Steps planted in whole real records, and the score of the changes that are found in them."""

from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from services.core.times import DAY, format_instants, from_datetime, parse_instant

SIZES = (0.004, 0.006, 0.010, 0.060)
FOUND_WITHIN = 3 * DAY


class Score(NamedTuple):
    """How many of each size were found, and how many changes of each kind were neither planted nor logged."""

    found: Counter
    others: Counter


def with_planted_steps(frame, log_times, random):
    """Add a step of each size in east or north, where there are data and no other step. Return them by time too."""
    values = frame.values.copy()
    planted = {}
    for size in SIZES:
        while True:
            row = random.integers(100, len(frame) - 100)
            time = int(frame.time[row])
            has_data = frame.time[row + 10] - frame.time[row - 10] < 30 * DAY
            is_apart = all(abs(time - other) > 250 * DAY for other in planted)
            if has_data and is_apart and all(abs(time - logged) > 20 * DAY for logged in log_times):
                break
        values[row:, random.integers(2)] += size * random.choice([-1, 1])
        planted[time] = size
    return replace(frame, values=values), planted


def score_of(changes, planted, log_times):
    """Score a station's changes, as JSON has them."""
    found = set()
    others = Counter()
    for change in changes:
        time = parse_instant(change["time"])
        hits = {other for other in planted if abs(other - time) <= FOUND_WITHIN}
        previous = parse_instant(change["previous_time"])
        is_logged = any(previous - FOUND_WITHIN <= logged <= time + FOUND_WITHIN for logged in log_times)
        if change["kind"] == "step" and hits:
            found |= hits
        elif change["kind"] != "step" or not is_logged:
            others[change["kind"]] += 1
    return Score(Counter(planted[time] for time in found), others)


def log_times_by_station(data):
    """Return the times of the entries in the Nevada Geodetic Laboratory's log of steps."""
    times = {}
    for line in (data / "catalogs" / "steps.txt").read_text().splitlines():
        code, date, *_ = line.split()
        day = datetime.strptime(date, "%y%b%d").replace(hour=12, tzinfo=UTC)
        times.setdefault(code, []).append(from_datetime(day))
    return {code: np.array(of_station) for code, of_station in times.items()}


def as_csv(frames):
    """Return one-station frames, which have the same channels, as a table to import."""
    lines = [",".join(["station", "time", *frames[0].channels])]
    for frame in frames:
        for time, row in zip(format_instants(frame.time), frame.values.round(6).tolist(), strict=True):
            lines.append(",".join([frame.station, time, *map(str, row)]))
    return "\n".join(lines) + "\n"
