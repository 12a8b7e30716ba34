"""`network-changes` and `common-mode` through the API."""

import io

import geopandas
import numpy as np
import polars as pl
import pytest
from lxml import etree

from services.core.events import Event
from services.core.network import Network, StepDecision
from services.core.times import Span, parse_instant
from services.jobs.stored import StoredRecords
from services.store import networks, step_decisions, tokens
from services.store.results import events
from tests.support.marks import on_sqlite, slow
from tests.support.networks import Net
from tests.support.real import ALBH_EPISODES, QUIET, SITE_EFFECTS, SLOW_SLIP, import_daily
from tests.support.series import put, put_all

NET = {"network": "net"}


def decide(database, station, action, date):
    with database.write() as transaction:
        decision = StepDecision(station, parse_instant(f"{date}T00:00:00Z"), action)
        step_decisions.add(transaction, "net", decision, None)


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
    result = execute("network-changes", series={"network": "cascadia"})

    def during(first, last, among="events"):
        return [event for event in result[among] if event["time"][:10] <= last and event["end"][:10] >= first]

    def stations_on(date):
        (event,) = during(date, date)
        return {entry["station"]: entry for entry in event["stations"]}

    for episode in SLOW_SLIP:
        (event,) = during(*episode)
        assert np.median([entry["displacement"][0] for entry in event["stations"]]) < -0.001, episode
    assert during(*QUIET) == []
    for date in ALBH_EPISODES:
        assert -0.007 < stations_on(date)["ALBH"]["displacement"][0] < -0.001, date
    for date in SITE_EFFECTS:
        assert (len(during(date, date)), len(during(date, date, "site_effects"))) == (0, 1), date
    # Alone, the stations that slipped first seem to come back when the rest follow.
    early = execute("network-changes", series={"network": "cascadia", "datetime": "2005-01-01/2007-04-01"})["events"]
    assert [event["persistence"] for event in early if event["time"].startswith("2007-01")] == ["lasts"]
    assert "P064" not in stations_on("2008-05-13")  # its snow melted in those days

    # PNSN's tremor went north from Puget Sound in 2007, 2010 and 2013. In 2012 the series show the opposite.
    for date, sign in (("2007-01-29", 1), ("2010-08-24", 1), ("2013-10-01", 1), ("2012-09-16", -1)):
        stations = stations_on(date).values()
        middles = [parse_instant(entry["start"]) + parse_instant(entry["end"]) for entry in stations]
        assert sign * np.corrcoef(middles, [entry["latitude"] for entry in stations])[0, 1] > 0.3, date


@pytest.mark.slow
@on_sqlite
def test_whole_records_have_their_earthquakes_and_no_other_event(database, data, execute):
    import_daily(database, data, "hector-mine")
    (event,) = execute("network-changes", series={"network": "hector-mine"})["events"]
    assert (event["time"][:10], event["motion"]) == ("1999-10-16", "step")
    import_daily(database, data, "japan")
    found = execute("network-changes", series={"network": "japan"})["events"]
    assert [(event["time"][:7], event["motion"]) for event in found] == [("2011-03", "step"), ("2016-04", "step")]


@on_sqlite
def test_a_site_effect_is_listed_apart_and_not_stored_unless_an_earthquake_explains_it(database, execute):
    network = Net.quiet(0, stations=12, days=400, gaps=False)
    network.places[1] = network.places[0] + 1e-4
    network.move([0, 1], 200, [0.03, 0, 0])
    put_all(database, {"series.csv": network.csv(), "stations.csv": network.station_table()})
    result = execute("network-changes", series=NET, save=True)
    (effect,) = result["site_effects"]
    assert (result["events"], result["saved"]) == ([], [])
    assert (effect["reason"], effect["time"][:10], len(effect["stations"])) == ("one-site", "2010-07-20", 2)
    assert {step["station"] for step in result["lone_steps"]} == {"S000", "S001"}

    longitude, latitude = network.places[0]
    put(database, f"time,latitude,longitude,depth,mag,id\n2010-07-20T03:00:00Z,{latitude},{longitude},5,5.5,near\n")
    result = execute("network-changes", series=NET)
    assert (len(result["events"]), result["site_effects"], result["lone_steps"]) == (1, [], [])


@on_sqlite
@pytest.mark.parametrize("method", ["scan", "sequential", slow("count")])
def test_each_station_of_a_step_has_its_dates_and_none_has_a_forbidden_step(database, group, execute, method):
    def members():
        found = execute("network-changes", series=NET, method=method)["events"]
        on_the_day = [event for event in found if event["time"][:10] == "2010-07-20"]
        return {entry["station"]: entry for event in on_the_day for entry in event["stations"]}

    entry = members()[group[0]]
    assert entry["start"] == entry["end"] == "2010-07-20T12:00:00Z"
    assert entry["displacement"] == entry["offset"]
    assert entry["displacement"][:2] == pytest.approx([0.02, -0.01], abs=0.006)
    decide(database, group[0], "forbid", "2010-07-21")
    assert members().keys() & set(group) == set(group[1:])


@on_sqlite
def test_lone_steps_obey_decisions(database, group, execute):
    def found():
        result = execute("network-changes", series=NET)
        steps = [(step["station"], step["time"][:10], step["forced"]) for step in result["lone_steps"]]
        return len(result["events"]), steps

    decide(database, group[0], "force", "2010-07-20")
    decide(database, group[0], "force", "2005-01-01")
    assert found() == (1, [])
    for code in group[1:3]:
        decide(database, code, "forbid", "2010-07-20")
    assert found() == (1, [])
    decide(database, group[3], "forbid", "2010-07-20")
    decide(database, group[3], "force", "2010-04-01")
    assert found() == (0, [(group[3], "2010-04-01", True), (group[0], "2010-07-20", True)])
    nothing, step = execute("network-changes", series=NET)["lone_steps"]
    assert np.all(np.abs(nothing["displacement"]) < 3 * np.array(nothing["sigma"]))
    assert step["displacement"][:2] == pytest.approx([0.02, -0.01], abs=0.004)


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
