"""`network-changes` and `common-mode` through the API."""

import io

import geopandas
import numpy as np
import polars as pl
import pytest
from lxml import etree

from services.core.events import Event
from services.core.network import Network
from services.core.times import Span, parse_instant
from services.jobs.stored import StoredRecords
from services.store import networks, tokens
from services.store.results import events
from tests.support.marks import on_sqlite
from tests.support.networks import Net
from tests.support.real import QUIET, SLOW_SLIP, import_daily
from tests.support.series import put, put_all

NET = {"network": "net"}


@pytest.fixture
def group(database):
    """Four neighbours step on 2010-07-20, day 200."""
    network = Net.quiet(0, stations=12, days=400, gaps=False)
    moved = network.near(0, 4)
    network.move(moved, 200, [0.02, -0.01, 0])
    put_all(database, {"series.csv": network.csv(), "stations.csv": network.station_table()})
    return sorted(f"S{number:03}" for number in moved)


@pytest.mark.slow
@on_sqlite
def test_ridgecrest(database, data, execute):
    import_daily(database, data, "ridgecrest")
    for window in ("2018-01-01/2020-03-30", "2019-05-01/2019-08-31"):
        result = execute("network-changes", series={"network": "ridgecrest", "datetime": window})
        first, *others = result["events"]
        assert first["time"][:10] == "2019-07-06"
        assert first["earthquake"]["id"] == "ci38457511"
        assert first["persistence"] == "lasts"
        sizes = {entry["station"]: 1000 * np.hypot(*entry["offset"][:2]) for entry in first["stations"]}
        assert [sizes[code] for code in ("P570", "P573", "P092", "P567")] == pytest.approx([53, 33, 16, 13], abs=3.5)
        assert len(others) <= 2
    paper = execute(
        "network-changes", series={"network": "ridgecrest", "datetime": "2018-01-01/2020-03-30"}, preset="paper"
    )
    assert paper["time"][np.argmax(paper["changed"])] == paper["events"][0]["time"] == "2019-07-06T12:00:00Z"
    assert paper["events"][0]["score"] == max(paper["changed"]) == len(paper["events"][0]["stations"])
    assert (len(paper["time"]), paper["settings"]["states"], paper["settings"]["zero_fill"]) == (820, 6, True)


@pytest.mark.slow
@on_sqlite
def test_tohoku_and_kumamoto(database, data, execute):
    import_daily(database, data, "japan")
    for window, days, magnitude, station, size in (
        ("2010-01-01/2012-03-30", ["2011-03-11"], 9.1, "J188", 1.02),
        ("2015-01-01/2017-03-30", ["2016-04-15", "2016-04-16"], 7.0, "G073", 0.123),
    ):
        first, *others = execute("network-changes", series={"network": "japan", "datetime": window})["events"]
        assert first["time"][:10] in days and first["earthquake"]["magnitude"] == magnitude
        (offset,) = (entry["offset"] for entry in first["stations"] if entry["station"] == station)
        assert np.hypot(*offset[:2]) == pytest.approx(size, rel=0.05)
        assert sum(event["cause"] == "unexplained" for event in others) <= 2


@pytest.mark.slow
@on_sqlite
def test_cascadia_slow_slip(database, data, execute):
    import_daily(database, data, "cascadia")
    found = execute("network-changes", series={"network": "cascadia"})["events"]

    def during(first, last):
        return [event for event in found if event["time"][:10] <= last and event["end"][:10] >= first]

    for episode in SLOW_SLIP:
        assert np.median([entry["offset"][0] for entry in during(*episode)[0]["stations"]]) < -0.001, episode
    assert during(*QUIET) == []


def test_the_cause_comes_from_the_log_or_the_catalogue(database, group, execute):
    def event():
        (found,) = execute("network-changes", series=NET)["events"]
        return found

    first = event()
    assert (first["time"], first["cause"]) == ("2010-07-20T12:00:00Z", "unexplained")
    assert sorted(entry["station"] for entry in first["stations"]) == group
    header = "time,latitude,longitude,depth,mag,id\n"
    place = f"{first['latitude']},{first['longitude']}"
    put(database, f"{header}2010-07-20T03:00:00Z,-20,100,10,7.5,far\n2010-07-10T03:00:00Z,{place},10,7,early\n")
    assert event()["cause"] == "unexplained"
    put(database, f"{header}2010-07-20T03:00:00Z,{place},10,6.8,near\n2010-07-20T05:00:00Z,{place},10,6.3,after\n")
    assert (event()["cause"], event()["earthquake"]["id"]) == ("earthquake", "near")
    put(database, "".join(f"{code}  10JUL21  1  Receiver_Changed\n" for code in group[:2]), name="steps.txt")
    assert (event()["cause"], len(event()["equipment"])) == ("earthquake", 2)
    put(database, "".join(f"{code}  10JUL20  1  Antenna_Code_Changed\n" for code in group), name="steps.txt")
    assert (event()["cause"], len(event()["equipment"])) == ("equipment", 6)


def test_our_own_detection_is_the_cause_until_the_catalogue_has_one(api, database, group, execute):
    def event():
        (found,) = execute("network-changes", series=NET)["events"]
        return found

    def detect(network, magnitude, longitude, **nature):
        time = parse_instant("2010-07-20T03:00:00Z")
        properties = {"magnitude": magnitude, "kept": []}
        detection = Event(network, "earthquake", "key", time, None, longitude, latitude, properties)
        with database.write() as transaction:
            networks.ensure(transaction, network)
            networks.update(transaction, Network(network, **nature))
            events.save(transaction, [detection])

    first = event()
    longitude = first["longitude"]
    latitude = first["latitude"]
    detect("made-up", 7.5, longitude, simulated=True)
    detect("played-again", 7.4, longitude, replayed=True)
    detect("far", 7.3, longitude + 60)
    assert event()["cause"] == "unexplained"

    detect("high-rate", 6.8, longitude)
    found = event()
    assert (found["cause"], found["earthquake"]["source"]) == ("earthquake", "detection")
    assert api.get(f"/collections/events/items/{found['earthquake']['id']}")["properties"]["magnitude"] == 6.8

    put(database, f"time,latitude,longitude,depth,mag,id\n2010-07-20T03:00:00Z,{latitude},{longitude},10,6.7,near\n")
    assert event()["earthquake"]["id"] == "near"

    day = Span(parse_instant("2010-07-20T00:00:00Z"), parse_instant("2010-07-21T00:00:00Z"))
    for_simulated = StoredRecords(database).detected_earthquakes(day, ["made-up"])
    assert [detection.network for detection in for_simulated.values()] == ["made-up"]


def test_saving_again_makes_no_duplicate(client, group, execute):
    assert execute("network-changes", series=NET, save=True)["saved"] == [{"id": "1", "was": "added"}]
    assert execute("network-changes", series=NET, save=True)["saved"] == [{"id": "1", "was": "unchanged"}]
    for less in ({"datetime": "../2010-07-30"}, {"stations": group}):
        assert execute("network-changes", series=NET | less, save=True)["saved"] == [{"id": "1", "was": "kept"}]
    later = execute("network-changes", series=NET | {"datetime": "2010-03-01/.."}, save=True)
    assert later["saved"] == [{"id": "1", "was": "updated"}]
    (stored,) = client.get("/collections/events/items?kind=network-change").json["features"]
    assert stored["properties"]["stations"] == later["events"][0]["stations"]
    assert stored["geometry"]["coordinates"][0] == later["events"][0]["longitude"]
    offsets = {entry["station"]: entry["offset"] for entry in execute("offsets", series=NET, event="1")["stations"]}
    assert offsets[group[0]][:2] == pytest.approx([0.02, -0.01], abs=0.006)
    assert client.delete("/collections/events/items/1").status_code == 204
    assert client.get("/collections/events/items").json["features"] == []


@on_sqlite
def test_saving_takes_the_role_write(client, database, group):
    with database.write() as transaction:
        headers = {
            "Authorization": f"Bearer {tokens.create(transaction, 'analyst', 'compute')}",
            "Prefer": "respond-async",
        }
    inner = {"process": "network-changes", "inputs": {"series": NET, "save": True}}
    for process, inputs, status in (("network-changes", {"series": NET}, 201), ("plot", {"series": inner}, 403)):
        response = client.post(f"/processes/{process}/execution", json={"inputs": inputs}, headers=headers)
        assert response.status_code == status


@on_sqlite
def test_events_as_layers_and_as_the_count_figure(client, worker, group, tmp_path):
    def get(process, encoding, **inputs):
        return client.post(f"/processes/{process}/execution?f={encoding}", json={"inputs": inputs}).data

    for encoding in ("geojson", "kml"):
        path = tmp_path / f"events.{encoding}"
        path.write_bytes(get("network-changes", encoding, series=NET))
        layer = geopandas.read_file(path)
        assert (list(layer.geom_type), list(layer.cause)) == (["Polygon"], ["unexplained"])
    assert pl.read_csv(io.BytesIO(get("network-changes", "csv", series=NET)))["motion"].to_list() == ["step"]
    assert get("network-changes", "csv", series=NET | {"datetime": "../2010-06-01"}).count(b"\n") == 1
    figure = get("plot", "svg", series={"process": "network-changes", "inputs": {"series": NET, "preset": "paper"}})
    assert {"stations that changed", "2010-07-20"} <= {text.strip() for text in etree.fromstring(figure).itertext()}


@on_sqlite
def test_refusals_name_their_cause(group, execute):
    assert "`segment`" in execute("network-changes", 400, series=NET | {"stations": ["S000"]})["detail"]
    assert "is for the method `count`" in execute("network-changes", 400, series=NET, states=4)["detail"]
    assert "no network" in execute("network-changes", 400, series={"values": [1, 2]}, save=True)["detail"]
    assert "takes 3 stations" in execute("common-mode", 400, series=NET | {"stations": ["S000", "S001"]})["detail"]


@on_sqlite
def test_common_mode_goes_and_an_earthquake_that_moves_every_station_stays(database, execute):
    network = Net.quiet(1, stations=10, days=400, gaps=False)
    days = np.arange(400)
    network.values[:, :, 0] += 0.004 * np.sin(days / 5) + 0.02 * (abs(days - 100) < 6)
    network.move(slice(6), 340, [0, 0.1, 0]).values[:6, 325:355] = np.nan
    network.move(slice(None), 250, np.outer(np.linspace(0.05, 0.1, 10), [1, 0, 0]))
    put_all(database, {"series.csv": network.csv(), "stations.csv": network.station_table()})
    result = execute("common-mode", series=NET)
    stayed = np.array([series["values"] for series in result["series"][6:]])
    assert np.median(stayed[:, 360:375, 1], axis=1) == pytest.approx(
        np.median(stayed[:, 305:320, 1], axis=1), abs=0.007
    )
    east = np.array([series["values"][:325] for series in result["series"]])[:, :, 0]
    assert np.median(east[:, 252:270], axis=1) - np.median(east[:, 230:248], axis=1) == pytest.approx(
        np.linspace(0.05, 0.1, 10), abs=0.007
    )
    assert abs(np.median(east[:, 96:105]) - np.median(east[:, 110:119])) < 0.005
    assert np.median([entry["scatter_after"][0] / entry["scatter_before"][0] for entry in result["stations"]]) < 0.4
    common = np.array(result["common_mode"]["values"], float)[:, 0]
    assert east == pytest.approx(network.values[:, :325, 0] - np.nan_to_num(common[:325]), abs=1e-5)
