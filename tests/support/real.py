"""The real daily networks, what is known to have happened to them, and shapes to plant in them."""

import numpy as np

from services.analysis.hmm.fitting import FitSettings
from services.analysis.search.finder import SnippetSearch
from services.core.frame import Frame
from services.core.times import DAY
from tests.support.series import put_all

SLOW_SLIP = (
    ("2010-08-08", "2010-09-10"),
    ("2012-09-01", "2012-10-05"),
    ("2013-09-07", "2013-10-13"),
    ("2014-11-18", "2014-12-14"),
    ("2015-12-26", "2016-01-21"),
)
# The middles of all ten episodes at ALBH since 2005, and of some snowfalls and storms. These are model-labelled.
ALBH_EPISODES = (
    "2005-09-12",
    "2007-01-29",
    "2008-05-13",
    "2009-05-14",
    "2010-08-24",
    "2011-08-24",
    "2012-09-16",
    "2013-10-01",
    "2014-12-10",
    "2015-12-31",
)
SITE_EFFECTS = ("2006-01-08", "2008-02-05", "2008-12-20", "2010-12-24", "2012-03-05", "2015-08-30")
QUIET = ("2015-06-01", "2015-07-10")

LENGTH = 60
_PHASE = np.arange(LENGTH) / LENGTH
SHAPES = {
    "dip": -(np.sin(np.pi * _PHASE) ** 2),
    "square dip": -1.0 * (np.abs(_PHASE - 0.5) < 0.25),
    "saw-tooth": 3 * _PHASE % 1 - 0.5,
}


def import_daily(database, data, name):
    """Import a real daily network, with its coordinates, the log of steps and the catalogues."""
    options = {"columns": ("time", "north", "east", "up"), "units": "mm"} if name == "japan" else {}
    files = [path for path in sorted((data / "daily" / name).iterdir()) if path.name != "LICENSE"]
    reports = put_all(database, files, name, **options)
    # The world's other stations would take longer than all the rest.
    wanted = {b"Sta"}
    for report in reports:
        wanted.update(code.encode() for code in report.stations)
    lists = {}
    if name == "japan":
        lists = {path.name: path.read_bytes() for path in sorted((data / "catalogs").glob("usgs*.csv"))}
    for file in ("DataHoldings.txt", "steps.txt"):
        lines = (data / "catalogs" / file).read_bytes().splitlines(keepends=True)
        wanted_lines = [line for line in lines if line.partition(b" ")[0] in wanted]
        if wanted_lines:
            lists[file] = b"".join(wanted_lines)
    reports += put_all(database, lists, name)
    assert not [report.error for report in reports if report.error]


def published_velocities(data):
    """Return east and north by station, from GAGE's velocity field."""
    rows = (line.split() for line in (data / "daily/ridgecrest/cwu.final_nam14.vel").read_text().splitlines())
    return {row[0]: np.array([float(row[20]), float(row[19])]) for row in rows if len(row) == 30 and row[2].isdigit()}


def planted(frames, shape, size, seed, copies=11):
    """Add a shape to copies of the frames, at random places that have data. Return them, and each (station, start)."""
    random = np.random.default_rng(seed)
    places = []
    frames = [
        Frame.of_station(frame.station, frame.time, frame.values.copy(), frame.channels, interval=DAY)
        for frame in frames
    ]
    while len(places) < copies:
        frame = frames[random.integers(len(frames))]
        start = int(frame.time[random.integers(len(frame))])
        rows = np.flatnonzero((frame.time >= start) & (frame.time < start + LENGTH * DAY))
        clear = all(code != frame.station or abs(other - start) > 2 * LENGTH * DAY for code, other in places)
        if clear and len(rows) >= 0.9 * LENGTH and frame.time[rows[-1]] == start + (LENGTH - 1) * DAY:
            frame.values[rows] += np.outer(shape[(frame.time[rows] - start) // DAY], size)
            places.append((frame.station, start))
    return frames, places


def snippet_at(frames, station, start):
    frame = next(frame for frame in frames if frame.station == station)
    return frame.rows((frame.time >= start) & (frame.time < start + LENGTH * DAY))


def ranked(frames, snippet, recipe=None, ignore="auto"):
    """Return the (distance, tie-break, station, start) of the best windows of every station."""
    finder = SnippetSearch(snippet, recipe or FitSettings(refine=False), ignore, 11, 1.0, by_name=True, any_rate=False)
    hits = []
    for windows in map(finder.find, frames):
        for distance, misfit, start in zip(windows.distances, windows.misfits, windows.starts, strict=True):
            hits.append((distance, misfit, windows.station, start))
    return hits


def share_right(hits, places):
    """Return the share of the top ten that lie within a quarter of the shape's length of a copy.

    The first place is the query, and is left out.
    """

    def near(hit, place, days):
        return hit[2] == place[0] and abs(hit[3] - place[1]) <= days * DAY

    top = [hit for hit in sorted(hits) if not near(hit, places[0], LENGTH - 1)][:10]
    return sum(any(near(hit, place, LENGTH // 4) for place in places) for hit in top) / 10
