"""`network-changes` and `common-mode` on networks of several regions."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from services.analysis.geodesy import distances
from services.analysis.network import regions
from services.analysis.network.cleaning import level_station
from services.analysis.network.detection import detect
from services.analysis.network.panel import Panel
from services.core.frame import Frame
from services.core.limits import Limits
from services.core.network import Station
from services.core.times import DAY
from services.filters.base.parallel import CallingThread, StationWork
from services.filters.base.task_progress import ShareReporter
from services.filters.network import regional_scan
from services.ingest.destination import Destination
from services.ingest.from_frames import write_frame
from services.jobs.execution import Execution
from services.jobs.plan import plan
from tests.support.marks import on_sqlite
from tests.support.networks import Net

DAYS = 240
STEP_DAY = 120
STEP_DATE = "2010-05-01"


def store(database, network, letter="S", change=lambda frame: frame):
    """Add stations to the network `net`, with codes that begin with a letter."""
    frames = [change(replace(frame, stations=(letter + frame.station[1:],))) for frame in network.frames()]
    stations = [
        Station(frame.station, None, *place) for frame, place in zip(frames, network.places.tolist(), strict=True)
    ]
    with database.write() as transaction:
        write_frame(transaction, Frame.join(frames), stations, Destination("net", publish=False))


def run(database, process="network-changes", epochs=Limits.epochs, **inputs):
    execution = Execution(database, CallingThread(), limits=Limits(epochs=epochs))
    results = execution.run(plan(process, {"series": {"network": "net"}, **inputs}))
    with database.write() as transaction:
        return json.loads(results.commit(transaction).content)


def numbers_of(event):
    return sorted(int(entry["station"][1:]) for entry in event["stations"])


def moved_east(network, degrees):
    return replace(network, places=network.places + np.array([degrees, 0]))


@on_sqlite
def test_a_far_region_with_its_own_common_mode_and_earthquake_changes_nothing(database):
    near = Net.quiet(0, stations=8, days=DAYS, gaps=False)
    near.move(near.near(0, 4), STEP_DAY, [0.03, -0.01, 0])
    near.move(near.near(0, 8)[-1:], 60, [0, 0.03, 0])
    store(database, near)
    alone = run(database)
    corrected_alone = run(database, "common-mode")
    assert (len(alone["events"]), len(alone["lone_steps"])) == (1, 1)

    # It is about 1,000 km away, has more stations and a longer series, and stamps its days at another hour.
    far = moved_east(Net.quiet(1, stations=10, days=DAYS + 30, gaps=False), 15)
    far.values[:, :, 0] += 0.004 * np.sin(np.arange(DAYS + 30) / 2)
    far.move(slice(None), STEP_DAY, np.outer(np.linspace(0.05, 0.1, 10), [0, 1, 0]))
    store(database, far, "F", lambda frame: replace(frame, time=frame.time - DAY // 2))
    island = Net.quiet(2, stations=1, days=DAYS, gaps=False).move([0], STEP_DAY, [0.03, 0, 0])
    store(database, moved_east(island, 100), "I")
    together = run(database)
    (other,) = (event for event in together["events"] if event not in alone["events"])
    assert len(together["events"]) == 2
    assert (other["time"][:10], {entry["station"][0] for entry in other["stations"]}) == (STEP_DATE, {"F"})
    assert [step for step in together["lone_steps"] if step["station"][0] == "S"] == alone["lone_steps"]
    assert (max(together["changed"]), max(together["reporting"])) == (15, 19)
    assert [step["time"][:10] for step in together["lone_steps"] if step["station"] == "I000"] == [STEP_DATE]

    corrected = run(database, "common-mode")
    assert corrected["other_common_modes"] == [corrected_alone["common_mode"]]
    for name in ("series", "stations"):
        assert [entry for entry in corrected[name] if entry["station"][0] == "S"] == corrected_alone[name]
    of_far = [entry for entry in corrected["stations"] if entry["station"] in corrected["common_mode"]["stations"]]
    assert np.median([entry["scatter_after"][0] / entry["scatter_before"][0] for entry in of_far]) < 0.5
    assert "nothing was removed from I000" in corrected["warnings"][-1]


@on_sqlite
def test_motions_across_regions_are_one_event_each(database, monkeypatch):
    monkeypatch.setattr(regions, "_MOST_OWN_STATIONS", 20)
    monkeypatch.setattr(regions, "_MOST_STATIONS", 27)
    network = Net.quiet(3, stations=68, days=DAYS, gaps=False)
    # A strip of 1,300 km, and beyond a gap of 600 km an island.
    network.places[:, 0] = np.append(np.linspace(-120, -106, 60), np.linspace(-99, -98, 8))
    network.places[:, 1] = 35 + (network.places[:, 1] - 35) / 4
    assert [(len(region.own), region.group) for region in regions.regions_of(network.places)] == [(20, 0)] * 3 + [
        (8, 1)
    ]
    sizes = 4 / (1 + np.square(distances(-121, 35, network.places) / 150_000))
    network.move(slice(None), STEP_DAY, np.outer(sizes, [-1, 0, 0]))
    network.move(slice(17, 23), 40, [0, 0.015, 0])
    network.move(slice(36, 44), 185, [0, 0.015, 0], duration=15)
    store(database, network)

    result = run(database, epochs=27 * DAYS)
    great, *others = result["events"]
    assert (great["time"][:10], great["motion"], numbers_of(great)) == (STEP_DATE, "step", list(range(68)))
    offsets = [entry["offset"][0] for entry in sorted(great["stations"], key=lambda entry: entry["station"])]
    assert offsets == pytest.approx(-sizes, abs=0.008)
    assert sorted((event["motion"], numbers_of(event)) for event in others) == [
        ("slow", list(range(36, 44))),
        ("step", list(range(17, 23))),
    ]
    assert result["lone_steps"] == []

    # No region has so many stations.
    monkeypatch.setattr(regional_scan, "_MOST_ASKED_OF_A_PART", 4)
    (only,) = run(database, min_stations=40)["events"]
    assert numbers_of(only)[:60] == list(range(60))


@on_sqlite
def test_an_earthquake_between_two_clusters_is_one_event_and_another_of_that_day_stays_apart(database):
    network = Net.quiet(4, stations=50, days=DAYS, gaps=False)
    # The stations are 9 km apart, and the two clusters 73 km. The other 34 stations are from 180 km further east.
    longitudes = [np.linspace(-121.1, -120.4, 8), np.linspace(-119.6, -118.9, 8), np.linspace(-116.9, -113.6, 34)]
    network.places[:, 0] = np.concatenate(longitudes)
    network.places[:, 1] = 35
    sizes = 0.06 / (1 + np.square(distances(-120, 35, network.places[:16]) / 50_000))
    network.move(slice(16), STEP_DAY, np.outer(sizes * np.repeat([-1, 1], 8), [1, 0, 0]))
    network.move(slice(45, 50), STEP_DAY, [0, 0.02, 0])
    assert len(network.findings().motions) == 3
    store(database, network)
    assert sorted(map(numbers_of, run(database)["events"])) == [list(range(16)), list(range(45, 50))]


def test_a_remote_station_does_not_part_those_with_no_place_from_the_network():
    places = np.vstack([Net.quiet(0, stations=10, days=10, gaps=False).places, np.full((2, 2), np.nan), [[0, 0]]])
    assert [region.own.tolist() for region in regions.regions_of(places)] == [list(range(12)), [12]]


@pytest.mark.parametrize(
    "places",
    [
        pytest.param(np.random.default_rng(0).uniform([-180, 84], [180, 90], (800, 2)), id="around a pole"),
        pytest.param(np.tile([10.0, 50.0], (800, 1)), id="at one place"),
    ],
)
def test_stations_at_odd_places_are_one_group_of_equal_regions(places):
    found = regions.regions_of(places)
    assert sorted(np.concatenate([region.own for region in found])) == list(range(800))
    assert [(len(region.own), region.group) for region in found] == [(200, 0)] * 4


def test_the_scan_of_a_region_reports_its_progress_in_small_steps():
    network = Net.quiet(0, stations=8, days=DAYS, gaps=False).move(slice(3), STEP_DAY, [0.03, 0, 0])
    panel = Panel.of([level_station(frame) for frame in network.frames()], Limits.epochs)
    shares = [0.0]
    detect(panel, network.places, false_alarms=0.05, fewest_stations=2, report=shares.append)
    assert shares == sorted(shares)
    assert np.diff([*shares, 1]).max() < 0.25


def test_a_task_counts_in_the_progress_before_it_ends(tmp_path):
    reports = []
    is_seen = threading.Event()

    def note(done, total):
        reports.append((done, total))
        if done == 60:
            is_seen.set()

    def halfway(report):
        report(0.5)
        return is_seen.wait(30)

    def elsewhere(report):
        ShareReporter(tmp_path / "on another machine", 0)(0.5)
        return "done"

    with ThreadPoolExecutor(2) as executor:
        assert StationWork(executor, note).each_call([elsewhere, halfway], [20, 120]) == ["done", True]
    assert reports == sorted(reports)
    assert reports[-1] == (140, 140)


def test_every_station_has_one_region_of_limited_size():
    random = np.random.default_rng(0)
    across_antimeridian = random.uniform([170, -45], [190, -35], (900, 2))
    sparse = random.uniform([0, 45], [50, 50], (200, 2))
    places = np.vstack([across_antimeridian, sparse, np.full((400, 2), np.nan)])
    found = regions.regions_of(places)
    assert sorted(np.concatenate([region.own for region in found])) == list(range(1500))
    assert [(len(region.own), region.group) for region in found] == [(225, 0)] * 4 + [(100, 1)] * 2 + [(200, 2)] * 2
    for region in found[:6]:
        assert len(region.stations) <= 4 / 3 * len(region.own)
        for station in region.own:
            assert np.isin(np.argsort(distances(*places[station], places[:1100]))[:7], region.stations).all()
