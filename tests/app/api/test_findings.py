"""The record of what has been analysed, and the causes that come after an event or a change."""

import numpy as np
import pytest

from services.core.times import DAY, SECOND, format_instant
from tests.support.live import seconds, simulation
from tests.support.networks import Net
from tests.support.series import START, put

STEP_DAY = 150
LONE_DAY = 70


def day(number):
    return format_instant(START + number * DAY)


@pytest.fixture
def stepped(database):
    """Five of twelve stations step together, and S011 steps alone. Gives the place of the first."""
    net = Net.quiet(1, stations=12, days=300, gaps=False)
    net.move(net.near(0, 5), STEP_DAY, [0.03, 0.02, 0]).move([11], LONE_DAY, [0, 0.04, 0])
    put(database, net.station_table())
    put(database, net.csv())
    return net.places[0]


def catalogue(time, longitude, latitude):
    return f"id,time,longitude,latitude,mag\nbig,{format_instant(time)},{longitude},{latitude},7.0\n".encode()


def events_of(api, query=""):
    return [feature["properties"] for feature in api.get(f"/collections/events/items{query}")["features"]]


@pytest.mark.parametrize("settings", ["sqlite", "postgresql"], indirect=True)
def test_only_runs_that_store_a_whole_network_are_recorded(stepped, api, execute):
    execute("network-changes", series={"network": "net"})
    execute("network-changes", series={"network": "net", "stations": ["S000", "S011"]}, save=True)
    assert api.get("/networks/net/scans") == {"scans": [], "running": []}

    def scan(first, last):
        execute("network-changes", series={"network": "net", "datetime": f"{day(first)}/{day(last)}"}, save=True)
        (stored,) = api.get("/networks/net/scans")["scans"]
        lone_steps = [(step["station"], step["time"]) for step in stored["lone_steps"]]
        assert (stored["process"], stored["epochs"], lone_steps) == ("network-changes", 3600, [("S011", day(LONE_DAY))])
        return [(period["start"], period["end"]) for period in stored["periods"]]

    assert scan(-50, 130) == [(day(0), day(130))]
    assert scan(200, 400) == [(day(0), day(130)), (day(200), day(299))]
    assert scan(30, 199) == [(day(0), day(299))]

    api.call("PATCH", "/collections/stations/items/net:S011", json={"station": "NEW"})
    (stored,) = api.get("/networks/net/scans")["scans"]
    assert [step["station"] for step in stored["lone_steps"]] == ["NEW"]
    api.call("DELETE", "/networks/net", 204)
    api.call("GET", "/networks/net/scans", 404)
    api.call("PUT", "/networks/net", 201)
    assert api.get("/networks/net/scans")["scans"] == []


def test_a_scan_that_waits_is_told_of(stepped, api):
    for series, save in (
        ({"network": "net"}, False),
        ({"network": "net", "bbox": [-120, 34, -118, 37]}, True),
        ({"network": "net"}, True),
    ):
        options = {"json": {"inputs": {"series": series, "save": save}}, "headers": {"Prefer": "respond-async"}}
        api.call("POST", "/processes/network-changes/execution", 201, **options)
    assert api.get("/networks/net/scans")["running"] == [
        {"process": "network-changes", "status": "accepted", "progress": 0}
    ]


@pytest.mark.parametrize("settings", ["sqlite", "postgresql"], indirect=True)
def test_a_catalogue_that_comes_later_explains_events_and_changes(stepped, api, execute):
    execute("network-changes", series={"network": "net"}, save=True)
    change = f"/networks/net/causes/S000?datetime={day(STEP_DAY - 1)}/{day(STEP_DAY)}"
    assert api.get(change) == {"cause": "unexplained", "earthquake": None, "equipment": []}
    api.call("GET", f"/networks/net/causes/S000?datetime=../{day(STEP_DAY)}", 400)

    for time, cause in ((START + (STEP_DAY - 2) * DAY, "unexplained"), (START + STEP_DAY * DAY, "earthquake")):
        api.call(
            "POST", "/collections/earthquakes/items", body=catalogue(time, *stepped).replace(b"big", cause.encode())
        )
        (event,) = events_of(api, f"?filter=cause='{cause}'")
        assert event["cause"] == api.get(change)["cause"] == cause
    # It is now what a run that had the catalogue would have stored.
    assert [saved["was"] for saved in execute("network-changes", series={"network": "net"}, save=True)["saved"]] == [
        "unchanged"
    ]


def test_a_detection_that_comes_later_explains_a_chains_event(api, execute, streams):
    simulated = simulation(12, quake_every=100)
    api.place("live", simulated.stations)
    api.chain("alerts", "live.positions", "network-changes")
    api.post("live", seconds(simulated, 0, 180))
    api.drain("alerts", flush=True)
    origin = simulated.start + 100 * SECOND
    at_origin = f"?kind=network-change&datetime={format_instant(origin)}/{format_instant(origin + 15 * SECOND)}"
    assert {event["cause"] for event in events_of(api, at_origin)} == {"unexplained"}

    result = execute("detect-earthquakes", series={"network": "live"}, save=True)
    for event in events_of(api, at_origin):
        quake = event["earthquake"]
        assert (event["cause"], quake["source"], quake["id"]) == ("earthquake", "detection", result["saved"][0]["id"])
        np.testing.assert_allclose(quake["magnitude"], result["events"][0]["magnitude"])
    assert [scan["process"] for scan in api.get("/networks/live/scans")["scans"]] == ["detect-earthquakes"]
