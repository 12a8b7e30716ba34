"""Network detection as epochs come, and alerts."""

import hashlib
import hmac
import json
from dataclasses import replace

import numpy as np
import pytest

from services.analysis.simulation.live import LiveSimulation
from services.core import rearrange
from services.core.network import StepDecision
from services.core.times import DAY, SECOND, parse_instant
from services.ingest import publishing
from services.store import step_decisions
from services.streams import flow_run
from tests.support import real
from tests.support.feeds import http_server
from tests.support.live import START, seconds, simulation
from tests.support.series import put_all

pytestmark = pytest.mark.parametrize("settings", ["sqlite"], indirect=True)

QUAKE = simulation(12, quake_every=100)


def alerts(api, topic="watch.out"):
    return [event for data in api.data(topic) for event in data["events"]]


@pytest.fixture
def watch(api, streams):
    api.place("net", QUAKE.stations)
    api.chain("watch", "net.positions", "network-changes")


@pytest.mark.slow
def test_the_real_daily_earthquakes_are_found_within_three_days(api, database, data, worker):
    for name in ("ridgecrest", "japan"):
        real.import_daily(database, data, name)
    for name, span, expected in [
        ("ridgecrest", "2018-01-01/2020-03-30", {"2019-07-06": "P570"}),
        ("japan", "2010-01-01/2012-06-30", {"2011-03-11": "J188"}),
        ("japan", "2015-01-01/2017-06-30", {"2016-04-15": "G073"}),
    ]:
        events = api.run("network-changes", series={"network": name, "datetime": span}, method="sequential")["events"]
        assert {event["time"][:10]: event["stations"][0]["station"] for event in events} == expected
        assert parse_instant(events[0]["detected_at"]) - parse_instant(events[0]["time"]) <= 3 * DAY
        assert events[0]["cause"] == "earthquake"


def test_a_replay_of_ridgecrest_raises_one_alert(api, database, data, streams):
    put_all(database, sorted(path for path in (data / "highrate/ridgecrest").rglob("*") if path.is_file()), "recorded")
    series = {"network": "recorded", "datetime": "2019-07-06T03:17:00Z/2019-07-06T03:25:00Z"}
    api.create("sources", id="replay", type="replay", series=series, network="net", speed="max")
    api.chain("watch", "net.positions", "network-changes")
    api.until("/sources/replay", status="finished")
    api.drain("watch")
    (alert,) = alerts(api)
    assert "2019-07-06T03:19:53Z" < alert["time"] < alert["detected_at"] < "2019-07-06T03:20:15Z"
    assert alert["backfill"] is False
    (stored,) = api.get("/collections/events/items?network=net")["features"]
    assert (stored["properties"]["key"], stored["properties"]["final"]) == (alert["key"], True)
    assert np.hypot(*np.subtract(stored["geometry"]["coordinates"], [-117.610, 35.773])) < 0.5
    assert stored["properties"]["stations"][0]["station"] in ("P595", "P594", "CCCC")


@pytest.mark.slow
def test_silent_and_wild_stations_neither_hold_up_nor_advance_time(api, watch):
    for second in range(0, 130, 2):
        frame = seconds(QUAKE, second, second + 2)
        frame = replace(frame, time=frame.time + (rearrange.owners(frame) == 11) * (second >= 40) * 400 * DAY)
        api.post("net", rearrange.of_stations(frame, (np.arange(12) < 8) | (np.arange(12) == 11) | (second < 60)))
    state = api.drain("watch")
    assert (state["watermark"], state["silent"], state["late"]) == ("2020-01-01T00:02:09Z", 3, 0)
    (alert,) = alerts(api)
    assert "2020-01-01T00:01:42Z" <= alert["time"] <= "2020-01-01T00:01:47Z"


@pytest.mark.slow
def test_epochs_out_of_order_count_until_the_network_has_passed_them(api, watch, worker):
    whole = seconds(QUAKE, 0, 140)
    half = np.arange(12) % 2 == 0
    api.post("net", rearrange.where(whole, whole.time < whole.time[20]))
    for second in range(20, 140, 4):  # half of the network trails by four seconds, and sends each pair backward
        api.post("net", rearrange.of_stations(seconds(QUAKE, second, second + 4), half))
        for start in (second + 2, second):
            api.post("net", rearrange.of_stations(seconds(QUAKE, start, start + 2), ~half & (np.arange(12) == 1)))
        api.post("net", rearrange.of_stations(seconds(QUAKE, second, second + 4), ~half))
    assert api.drain("watch", flush=True)["late"] == 0
    batch = api.run("network-changes", series={"network": "net"}, method="sequential")
    assert [alert["key"] for alert in alerts(api)] == [event["key"] for event in batch["events"]] != []


@pytest.mark.slow
def test_a_chain_dates_each_station_and_leaves_out_a_forbidden_step(api, database, watch):
    forbidden = QUAKE.stations[0].code
    with database.write() as transaction:
        step_decisions.add(transaction, "net", StepDecision(forbidden, START, "forbid", START + DAY), None)
    for second in range(0, 140, 10):
        api.post("net", seconds(QUAKE, second, second + 10))
    api.drain("watch", flush=True)
    (stored,) = api.get("/collections/events/items")["features"]
    starts = {entry["station"]: entry["start"] for entry in stored["properties"]["stations"]}
    assert len(starts) > 5 and forbidden not in starts
    assert "2020-01-01T00:01:40Z" <= min(starts.values()) < max(starts.values()) < "2020-01-01T00:02:20Z"


def test_a_backfill_raises_no_alert(api, watch):
    calm = simulation(12)
    frame = seconds(calm, 0, 60)
    api.post("net", replace(frame, time=frame.time + 1000 * SECOND))
    api.post("net", seconds(QUAKE, 0, 150))
    assert api.drain("watch").items() >= {"late": 1800, "alerts": 0}.items()
    assert api.get("/collections/events/items")["features"] == []

    # An outage's epochs that come all at once are in order, so what they show is kept. But it is no news.
    frame = seconds(simulation(12, quake_every=1000), 900, 1900)
    api.post("net", replace(frame, time=frame.time + 160 * SECOND))
    assert api.drain("watch")["alerts"] == 0
    assert [feature["properties"]["backfill"] for feature in api.get("/collections/events/items")["features"]] == [True]


@pytest.mark.slow
def test_two_feeds_share_a_detector(api, streams):
    for network, own in (("odd", 0), ("even", 1)):
        api.place(network, [replace(one, code=f"S{number}") for number, one in enumerate(QUAKE.stations[own::2])])
    api.chain("watch", ["odd.positions", "even.positions"], "network-changes")
    for second in range(0, 130, 5):
        for network, own in (("odd", 0), ("even", 1)):
            frame = rearrange.of_stations(seconds(QUAKE, second, second + 5), np.arange(12) % 2 == own)
            api.post(network, replace(frame, stations=tuple(f"S{number}" for number in range(6))))
    assert api.drain("watch", flush=True).items() >= {"stations": 12, "unplaced": 0, "alerts": 1}.items()
    (stored,) = api.get("/collections/events/items")["features"]
    assert {entry["station"] for entry in stored["properties"]["stations"]} >= {"odd:S0", "even:S0"}


def test_a_webhook_gets_the_alert_after_retries(api, watch, monkeypatch):
    monkeypatch.setattr(flow_run, "_FIRST_PAUSE", 0.01)
    calls = []
    faults = [(503, b""), None, (429, b"", ("Retry-After", 1))]

    def answer(request, body):
        calls.append((request.path, request.headers, body))
        if request.path == "/moved":
            return 307, b"", ("Location", "/hook")
        return faults.pop(0) if faults else (204, b"")

    with http_server(answer) as address:
        unlisted = address.replace("127.0.0.1", "localhost")
        assert "ALLOWED_HOSTS" in api.create("sinks", 403, input="watch.out", url=unlisted)["detail"]
        assert "url" in api.create("sinks", 400, input="watch.out", url="ftp://127.0.0.1/")["detail"]
        assert api.create("sinks", id="hook", input="watch.out", url=f"{address}/hook", secret="shh")["secret"] == "..."
        api.create("sinks", id="moved", input="watch.out", url=f"{address}/moved")
        for second in range(0, 130, 10):
            api.post("net", seconds(QUAKE, second, second + 10))
        api.drain("watch")
        assert api.until("/sinks/hook", lag=0).items() >= {"delivered": 1, "failures": 3}.items()
        assert "was given up: HTTP 307" in api.until("/sinks/moved", lag=0, given_up=1)["error"]
    hooked = [
        (headers["Idempotency-Key"], headers["Groundstate-Signature"], body)
        for path, headers, body in calls
        if path == "/hook"
    ]
    assert [key for key, _, _ in hooked] == [hooked[0][0]] * 4
    for _, signature, body in hooked:
        assert signature == "sha256=" + hmac.new(b"shh", body, hashlib.sha256).hexdigest()
        assert json.loads(body) | {"age": 0} == json.loads(hooked[0][2]) | {"age": 0}
    assert json.loads(body)["age"] > json.loads(hooked[0][2])["age"] + 1
    assert json.loads(body)["data"]["events"] == alerts(api)


@pytest.mark.slow
def test_stations_of_other_rates_blind_nobody(api, streams):
    for network in ("quick", "slow"):
        api.place(network, QUAKE.stations)
    stray = LiveSimulation(1, SECOND // 20, START).frame(np.arange(40))
    api.post("quick", replace(stray, stations=("FAST",)))
    api.chain("watch", ["quick.positions", "slow.positions"], "network-changes")
    for second in range(0, 130, 2):
        api.post("quick", seconds(QUAKE, second, second + 2))
        api.post("slow", seconds(QUAKE, second, second + 1))
    api.drain("watch", flush=True)
    (event,) = (event for data in api.data("watch.out") for event in data["revisions"])
    assert {entry["station"] for entry in event["stations"]} >= {"quick:SIM1", "slow:SIM1"}


@pytest.mark.slow
def test_a_huge_upload_keeps_its_events_and_stays_a_backfill_through_save(api, streams, monkeypatch):
    monkeypatch.setattr(publishing, "_MOST_HELD_EPOCHS", 3000)
    monkeypatch.setattr(publishing, "_MOST_MESSAGE_EPOCHS", 500)
    api.place("net", QUAKE.stations)
    api.chain("copy", "net.positions", ("save", {"network": "copy"}))
    api.chain("watch", "copy.positions", "network-changes")
    api.post("net", seconds(simulation(12, quake_every=1000), 900, 1900))
    assert api.drain("copy", "watch").items() >= {"late": 0, "alerts": 0}.items()
    assert [alert["backfill"] for alert in alerts(api)] == [True]
