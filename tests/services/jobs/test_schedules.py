"""Schedules: each due run happens once, and its result is published once."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from services.core.limits import Limits
from services.core.times import DAY, SECOND, format_instant, now, parse_instant
from services.filters import registry
from services.jobs import scheduled_runs
from services.jobs.attempt import Attempt
from services.jobs.pool import LocalPool
from services.store import jobs, schedules
from services.store.results import model_expiry
from tests.support import live
from tests.support.alerts import receiving
from tests.support.processes import wait_until
from tests.support.series import daily, noise, put_all

ON_SQLITE = pytest.mark.parametrize("settings", ["sqlite"], indirect=True)
SELDOM = "0 0 29 2 *"  # so that no test meets a time of its own accord
BODY = {"cron": SELDOM, "process": "/processes/select", "inputs": {"series": {"values": [1, 2, 3]}}, "output": "out"}


def put(api, status=201, name="s", **changes):
    return api.call("PUT", f"/schedules/{name}", status, json=BODY | changes)


def make_due(database, time):
    with database.write() as transaction:
        schedules.set_next_run(transaction, "s", time)


def runs(api):
    return api.get("/schedules/s/runs")["runs"]


def run_now(api, status="successful"):
    job = api.call("POST", "/schedules/s/runs", 201)["jobID"]
    api.until(f"/jobs/{job}", status=status)
    return runs(api)[0]


def claim(database, worker, lease_seconds=60):
    with database.write() as transaction:
        return jobs.claim(transaction, worker, lease_seconds)


def attempt(database, job):
    with closing(LocalPool(1)) as pool:
        Attempt(database, job, pool, Limits()).thread.join()


def test_many_workers_make_one_run_of_all_the_times_that_were_missed(api, database):
    put(api)
    first_missed = parse_instant("2012-02-29T00:00:00Z")
    together = threading.Barrier(6)

    def look(_):
        together.wait()
        scheduled_runs.start_due(database, Limits())

    for number in range(1, 4):
        make_due(database, first_missed)
        with ThreadPoolExecutor(6) as threads:
            list(threads.map(look, range(6)))
        assert [run["number"] for run in runs(api)] == list(range(number, 0, -1))
        api.call("DELETE", f"/jobs/{runs(api)[0]['jobID']}")
        scheduled_runs.start_due(database, Limits())
    assert len(api.get("/jobs")["jobs"]) == 3
    schedule = api.get("/schedules/s")
    assert schedule["last_run"]["due"] == format_instant(first_missed)
    assert parse_instant(schedule["next_run"]) > now()


def test_a_slow_run_is_not_overlapped_and_a_lost_one_is_published_once(api, database):
    put(api)
    make_due(database, now())
    scheduled_runs.start_due(database, Limits())
    lost = claim(database, "lost", lease_seconds=-1)

    make_due(database, now())
    scheduled_runs.start_due(database, Limits())
    assert "never overlap" in api.call("POST", "/schedules/s/runs", 409)["detail"]
    assert [run["status"] for run in runs(api)] == ["running"]

    taken_over = claim(database, "other")
    attempt(database, lost)
    assert api.data("out") == []
    attempt(database, taken_over)
    attempt(database, lost)
    (message,) = api.data("out")
    assert message.pop("run")["jobID"] == lost.id
    assert message == api.get(f"/jobs/{lost.id}/results")

    scheduled_runs.start_due(database, Limits())
    assert [(run["status"], run["offset"]) for run in runs(api)] == [("accepted", None), ("successful", 1)]


@ON_SQLITE
def test_workers_run_a_schedule_and_a_sink_sends_its_results(api, worker, streams):
    api.post("net", live.seconds(live.simulation(2), 0, 5), "?simulated=true")
    body = {"inputs": {"n": {}}, "workflow": {"process": "select", "inputs": {"series": {"network": {"$input": "n"}}}}}
    api.call("PUT", "/processes/all", 201, json=body)
    with receiving() as receiver:
        put(api, cron="* * * * * *", process="all", inputs={"n": "net"})
        api.create("sinks", input="out", url=f"{receiver.url}/hook", **{"from": "earliest"})
        wait_until(lambda: len(receiver.accepted) >= 2, "two results have come")
        api.call("DELETE", "/schedules/s", 204)
    first, second = (request.json["data"] for request in receiver.accepted[:2])
    assert [one["station"] for one in first["series"]] == ["SIM1", "SIM2"]
    assert [first["run"]["number"], second["run"]["number"]] == [1, 2]
    assert first["run"]["due"] < second["run"]["due"]
    assert (first["run"]["processID"], first["run"]["exercise"]) == ("all", True)
    assert receiver.accepted[0].json["exercise"] is True


def test_the_errors_of_runs_outlast_their_jobs(api, database, worker, monkeypatch):
    api.post("net", live.seconds(live.simulation(1), 0, 5))
    put(api, inputs={"series": {"network": "net", "datetime": "P1D/now"}})
    assert "no data in this period" in run_now(api, "failed")["error"]
    with monkeypatch.context() as unplugged:
        # A copy, since an entry that is deleted and put back would change the order of the filters for later tests.
        others = {name: declared for name, declared in registry.FILTERS.items() if name != "select"}
        unplugged.setattr(registry, "FILTERS", others)
        assert "there is no process 'select'" in run_now(api, "failed")["error"]
    put(api, 200)
    assert run_now(api)["error"] is None
    before = runs(api)
    with database.write() as transaction:
        jobs.expire(transaction, -1)
    assert api.get("/jobs")["jobs"] == []
    assert runs(api) == [run | {"links": []} for run in before]
    assert len(api.data("out")) == 1

    monkeypatch.setattr(schedules, "RUNS_KEPT", 2)
    run_now(api)
    assert [run["number"] for run in runs(api)] == [4, 3]


@ON_SQLITE
def test_a_period_that_ends_now_ends_when_the_job_was_submitted(api, database, monkeypatch):
    submitted = parse_instant("2020-01-10T00:00:00Z")
    rows = "".join(f"A,{format_instant(submitted + day * DAY - SECOND)},{day}\n" for day in range(-5, 5))
    api.call("POST", "/networks/net/observations", body=f"station,time,east\n{rows}".encode())
    put(api, inputs={"series": {"network": "net", "datetime": "P3D/now"}})
    with monkeypatch.context() as then:
        then.setattr(jobs, "clock", lambda _: submitted)
        api.call("POST", "/schedules/s/runs", 201)
    attempt(database, claim(database, "late"))
    assert api.data("out")[0]["series"][0]["values"] == [[-2], [-1], [0]]


@ON_SQLITE
def test_a_result_that_does_not_fit_a_message_is_named_by_its_address(api, worker, client, monkeypatch):
    put(api, process="encode-ascii")
    run_now(api)
    monkeypatch.setattr(scheduled_runs, "_MOST_MESSAGE_BYTES", 10)
    put(api, 200)
    run_now(api)
    text, large = api.data("out")
    for message in (text, large):
        assert (list(message), message["run"]["is_included"]) == (["run"], False)
        assert client.get(message["run"]["href"]).status_code == 200


@pytest.mark.slow
@ON_SQLITE
def test_a_moving_scan_publishes_a_real_earthquake_once(api, database, worker, data):
    put_all(database, sorted((data / "daily/ridgecrest").iterdir()), "ridgecrest")
    published = []
    for number, day in enumerate(["2019-07-02", "2019-07-12", "2019-07-13"]):
        inputs = {"series": {"network": "ridgecrest", "datetime": f"P200D/{day}"}, "save": True}
        put(api, 200 if number else 201, process="network-changes", inputs=inputs, publish="new-events")
        published.append(run_now(api)["offset"])
    assert published == [None, 1, None]
    (message,) = api.data("out")
    event = api.get(f"/collections/events/items/{message['run']['new_events'][0]}")
    assert event["properties"]["time"].startswith("2019-07-06")


@pytest.mark.parametrize(
    "series", [{"network": "net"}, {"process": "despike", "inputs": {"series": {"network": "net"}}}]
)
def test_the_spare_models_of_runs_expire(api, database, worker, series):
    api.post("net", daily(noise(60, 3) / 1000, "A"))
    put(api, process="train", inputs={"series": series, "states": 2, "tries": 1})
    first, _, chosen = (api.get(f"/jobs/{run_now(api)['jobID']}/results")["models"][0]["id"] for _ in range(3))
    api.call("PATCH", f"/models/{chosen}", json={"active": True})
    with database.write() as transaction:
        model_expiry.expire(transaction, -1)
    assert [model["id"] for model in api.get("/models")["models"]] == [first, chosen]


def test_put_takes_what_get_gave_and_changes_only_what_differs(api, database):
    put(api)
    make_due(database, now() + DAY)
    stored = api.get("/schedules/s")
    assert api.call("PUT", "/schedules/s", json=stored) == stored
    assert put(api, 200) == stored
    changed = put(api, 200, output="other")
    assert changed["next_run"] == stored["next_run"]
    assert changed["updated"] != stored["updated"]
    assert put(api, 200, cron="0 0 1 1 *")["next_run"].endswith("-01-01T00:00:00Z")
    assert put(api, 200, paused=True)["next_run"] is None

    api.call("DELETE", "/topics/out", 409)
    job = api.call("POST", "/schedules/s/runs", 201)["jobID"]
    api.call("DELETE", "/schedules/s", 204)
    assert api.get(f"/jobs/{job}")["status"] == "dismissed"
    assert api.get("/schedules")["schedules"] == []
    api.call("POST", "/schedules/s/runs", 404)
    api.call("DELETE", "/topics/out", 204)


@ON_SQLITE
def test_a_schedule_that_could_not_run_is_refused(api):
    api.post("net", live.seconds(live.simulation(1), 0, 5))
    api.chain("text", "net.positions", "encode-ascii")
    cases = {
        "cron: '0 25 * * *' is no cron expression (bad hour)": {"cron": "0 25 * * *"},
        "process: there is no process 'none'": {"process": "none"},
        "inputs.series: missing": {"inputs": {}},
        "there is no network 'none'": {"inputs": {"series": {"network": "none"}}},
        "only this server's": {"inputs": {"series": {"href": "https://example.org/collections/net"}}},
        "output: names that end in .positions": {"output": "new.positions"},
        "is no topic's name": {"output": "Out"},
        "`new-events` needs a process that finds events": {"publish": "new-events"},
    }
    for expected, changes in cases.items():
        assert expected in put(api, 400, **changes)["detail"]
    assert "carries text" in put(api, 409, output="text.out")["detail"]
    assert api.get("/schedules")["schedules"] == []


@ON_SQLITE
def test_the_times_of_an_expression_are_told_before_it_is_saved(api):
    times = api.get(f"/schedule-times?cron={SELDOM}")["times"]
    assert times[0] == put(api)["next_run"]
    first_year = int(times[0][:4])
    assert times == [f"{first_year + years}-02-29T00:00:00Z" for years in (0, 4, 8)]
    assert "is no cron expression" in api.call("GET", "/schedule-times?cron=daily", 400)["detail"]
