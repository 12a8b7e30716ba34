"""Sources, against local servers that split, stall and drop."""

import base64
import json
import time
from dataclasses import replace
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest

from services.core.times import SECOND, format_instant, now, parse_instant
from services.streams import flow_run
from tests.support import live
from tests.support.feeds import (
    DROP,
    LRRG,
    RESET,
    STALL,
    compact,
    http_server,
    ryo_record,
    splinters,
    tcp_server,
)
from tests.support.live import final_labels, seconds, series_in, simulation
from tests.support.marks import on_sqlite
from tests.support.processes import groundstate
from tests.support.protocols import FIRST, PROTOCOLS, UP


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(flow_run, "_FIRST_PAUSE", 0.02)


@on_sqlite
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_tcp_feed_that_splits_stalls_and_drops(api, streams, protocol):
    name, message = PROTOCOLS[protocol]

    def some(first, stop):
        return splinters(b"".join(map(message, range(first, stop))), first)

    scripts = [
        [*some(0, 5), message(5)[:-9], STALL],
        [DROP],
        [*some(6, 10), b"\x00\xffjunk\r\n", *some(10, 15), message(15)[:25], RESET],
        [*some(13, 20), STALL],
    ]
    with tcp_server(*scripts) as (port, greetings):
        station = {"station": "LRRG"} if name in ("nmea", "rtklib", "ubx", "sbf") else {}
        api.create(
            "sources",
            id="feed",
            type="tcp",
            host="127.0.0.1",
            port=port,
            format=name,
            network="net",
            timeout=1,
            send="hello\n",
            **station,
        )
        sent = b"".join(piece for script in scripts for piece in script if isinstance(piece, bytes))
        state = api.until("/sources/feed", lambda state: state["connections"] > 4, bytes=len(sent))
    rows = api.stored("net")["LRRG"]
    expected = [second for second in range(20) if second != 5]
    assert [row[0] for row in rows] == [format_instant(FIRST + second * SECOND) for second in expected]
    np.testing.assert_allclose([row[1:] for row in rows], [(0, 0, second / 100) for second in expected], atol=1e-5)
    assert series_in(api.data("net.positions")) == {"LRRG": rows}
    assert b"".join(map(base64.b64decode, api.data("feed.raw"))) == sent
    aside = b"".join(base64.b64decode(one["base64"]) for data in api.data("feed.rejects") for one in data["rejects"])
    assert (b"junk" in aside, state["rejects"] >= 3, greetings[0], state["send"]) == (True, True, b"hello\n", "...")
    assert (state["rate"] > 0, state["latency"] > 1e8, "nothing came for 1 s" in state["error"]) == (True, True, True)


def test_a_source_waits_for_its_server_and_outlasts_its_worker(api, settings, database):
    _, message = PROTOCOLS["compact"]
    with tcp_server() as (closed, _):
        pass
    body = {"type": "tcp", "format": "json-messages", "network": "net"}
    assert "ALLOWED_HOSTS" in api.create("sources", 403, **body, host="localhost", port=closed)["detail"]
    assert (
        "station: is needed"
        in api.create("sources", 400, **body | {"format": "nmea"}, host="127.0.0.1", port=closed)["detail"]
    )
    assert api.get("/networks")["networks"] == []
    api.create("sources", id="away", **body, host="127.0.0.1", port=closed)
    with tcp_server([message(0), STALL], [message(1), STALL]) as (port, _):
        api.create("sources", id="feed", **body, host="127.0.0.1", port=port)
        for epochs in (1, 2):
            with live.stream_worker(database, settings):
                api.until("/sources/feed", epochs=epochs, connected=True)
                api.until("/sources/away", lambda state: "refused" in str(state["error"]), status="running")
            assert api.get("/sources/feed").items() >= {"connected": False, "worker": None}.items()


@on_sqlite
def test_one_stations_trouble_does_not_stop_the_others(api):
    api.create("sources", id="feed", type="http", format="ryo", network="net")

    def send(second, far=0, **options):
        records = [ryo_record(code, second, LRRG + UP * far * (code == "B")) for code in "ABC"]
        return api.call("POST", "/sources/feed/data", body=b"".join(records), **options)

    for second in range(12):
        send(second)
    assert send(12, far=5000).items() >= {"epochs": 2, "rejects": 1}.items()
    assert "B would jump" in api.data("feed.rejects")[0]["rejects"][0]["reason"]
    assert [send(13, headers={"Idempotency-Key": "k"})["epochs"] for _ in range(2)] == [3, 0]
    send(14, status=409, headers={"Idempotency-Key": "k"})
    assert {code: len(rows) for code, rows in api.stored("net").items()} == {"A": 14, "B": 13, "C": 14}

    api.create("sources", id="json", type="http", format="json-messages", network="other")
    body = compact("A", 4_000_000_000_000, [0, 0, 0]) + b"".join(
        compact(code, FIRST // 1000, [0, 0, 0]) for code in ("B\a", "C")
    )
    body += compact("D", 315_964_800_000, [0, 0, 0])  # a clock that was never set
    assert api.call("POST", "/sources/json/data", body=body).items() >= {"epochs": 1, "rejects": 3}.items()
    api.call("PATCH", "/sources/json", json={"status": "paused"})
    api.call("POST", "/sources/json/data", 409, body=body)


@on_sqlite
def test_the_panga_poller(api, streams):
    first = now() // SECOND - 30
    faults = ["stall", "drop", "garble", "error", "busy", "split"]
    asked = []

    def answer(request, _):
        parts = urlsplit(request.path)
        stream = parts.path.rpartition("/")[2]
        last = int(parse_qs(parts.query)["l"][0])
        asked.append((parts.path, last))
        times = [second for second in range(first, first + 12) if second > last][:3]
        records = [{"t": second, "n": "2.5", "e": second - first, "v": None} for second in times]
        body = json.dumps({"recs": records, "last": max(times, default=last)}).encode()
        fault = None
        if stream == "ALBH_PPP" and faults and last >= first:
            fault = faults.pop(0)
        if fault in ("stall", "drop", "split"):
            request.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body[:20]))
            time.sleep({"stall": 1, "drop": 0, "split": 0.1}[fault])
            return request.wfile.write(body[20:] * (fault == "split")) and None
        return {"garble": (200, body[:-5]), "error": (200, b'{"error": "no such stream"}'), "busy": (503, b"")}.get(
            fault, (200, body)
        )

    with http_server(answer) as address:
        streams = {"ALBH_PPP": "ALBH", "SEAT_PPP": "SEAT"}
        api.create(
            "sources",
            id="panga",
            type="panga",
            url=address,
            streams=streams,
            network="net",
            every=0.05,
            timeout=0.5,
            units="cm",
        )
        state = api.until("/sources/panga", epochs=24, failing=0)
    expected = [(format_instant((first + second) * SECOND), pytest.approx(second / 100), 0.025) for second in range(12)]
    assert api.stored("net") == {"ALBH": expected, "SEAT": expected}
    assert (faults, state["rejects"], "HTTP 503" in state["error"]) == ([], 1, True)
    assert ("/realtime/data/api/records/SEAT_PPP", first + 5) in asked
    assert {message["stream"] for message in api.messages("panga.raw")} == set(streams)


def test_replay_and_the_simulator_go_on_where_they_stopped(api, settings, database):
    start = "2020-01-01T00:00:00Z"
    api.create("sources", id="sim", type="simulator", network="sim", stations=4, start=start, epochs=90, speed=60)
    for enough in (lambda state: state["epochs"] > 0, lambda state: state["status"] == "finished"):
        with live.stream_worker(database, settings):
            api.until("/sources/sim", enough)
    api.post("direct", seconds(simulation(4, 600), 0, 90))
    assert series_in(api.data("sim.positions")) == api.stored("direct")
    assert "real data" in api.create("sources", 409, type="simulator", network="direct")["detail"]

    stranger = {"network": "sim", "stations": ["SIM1", "NOPE"]}
    assert "no station 'NOPE'" in api.create("sources", 400, type="replay", series=stranger, network="copy")["detail"]
    timeless = {"type": "http", "network": "copy", "format": "csv", "columns": ["station", "east"]}
    assert "columns: must name the time" in api.create("sources", 400, **timeless)["detail"]
    api.create("sources", id="again", type="replay", series={"network": "sim"}, network="copy", speed=60)
    for enough in (lambda state: state["epochs"] > 0, lambda state: state["status"] == "finished"):
        with live.stream_worker(database, settings):
            api.until("/sources/again", enough)
    assert series_in(api.data("copy.positions")) == api.stored("direct")
    assert (api.get("/sources/again")["epochs"], api.get("/networks/copy")["simulated"]) == (360, True)


@on_sqlite
def test_a_simulator_sends_its_history_and_goes_on_in_real_time(api, streams):
    created = parse_instant(
        api.create("sources", id="sim", type="simulator", network="sim", stations=2, history=600)["created"]
    )
    api.until("/sources/sim", lambda state: state["epochs"] >= 2 * 602)
    times = [parse_instant(row[0]) for row in api.stored("sim")["SIM1"]]
    assert created - 600 * SECOND < times[0] <= created - 599 * SECOND
    assert (set(np.diff(times)), times[-1] <= now()) == ({SECOND}, True)


@on_sqlite
def test_the_replay_command(api, environment):
    api.post("old", seconds(simulation(3), 0, 30))
    began = now()
    result = groundstate(
        environment, "replay", "old", "--network", "new", "--speed", "max", "--stations", "SIM2", "--retime"
    )
    assert (result.returncode, result.stdout) == (0, "new: 30 epochs added\n"), result.stderr
    ((code, rows),) = series_in(api.data("new.positions")).items()
    assert [row[1:] for row in rows] == [row[1:] for row in api.stored("old")[code]]
    assert began - SECOND <= parse_instant(rows[0][0]) <= now()
    assert "name another" in groundstate(environment, "replay", "old", "--network", "old").stderr


@on_sqlite
def test_a_daily_network_stays_current_unattended(api, data, settings, database, worker):
    lines = (data / "formats/ngl/HUSB.tenv3").read_bytes().splitlines(True)
    days = 1500

    def answer(request, _):
        code = request.path[-10:-6]
        content = b"".join(lines[: days + 1])
        return (404, b"") if code == "NONE" else (200, content.replace(b"HUSB", code.encode()))

    with http_server(answer) as address, live.stream_worker(database, replace(settings, ngl_url=address)):
        api.create("sources", id="ngl", type="ngl", network="daily", stations=["husb", "twin", "none"], every=1)
        api.chain("modes", "daily.positions", ("evaluate", {"decoder": "filter"}))
        api.chain("watch", "daily.positions", "network-changes")
        assert "NONE.tenv3" in api.until("/sources/ngl", epochs=3000)["error"]
        assert api.data("daily.positions") == []
        for days in (1503, 1510):
            api.until("/sources/ngl", epochs=2 * days)
        api.until("/chains/modes", lag=0, without_model=0)
        api.drain("watch")
    new = [row[0] for row in api.stored("daily")["HUSB"][1500:]]
    assert {code: one["time"] for code, one in final_labels(api.data("modes.out")).items()} == {
        "HUSB": new,
        "TWIN": new,
    }
    assert [model["epochs"] > 1400 for model in api.get("/models")["models"]] == [True, True]
    assert [time for one in api.data("watch.out") for time in one["time"]] == new[:-1]
