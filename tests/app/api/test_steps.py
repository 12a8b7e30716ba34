"""Forcing and forbidding steps and masking spans: how decisions are made, listed, changed and taken back."""

import pytest
from click.testing import CliRunner

from app.cli import cli
from services.core.selection import Selection
from services.core.times import format_instant
from services.jobs.sources import StoredSeries
from services.jobs.stored import StoredRecords, StoredStations
from services.store import step_decisions, tokens
from services.store.streams.topics import Lineage
from tests.support.marks import on_sqlite
from tests.support.series import put

STEPS = "/networks/net/steps"
SERIES = "station,time,east\nAAAA,2019-07-01,0.001\nAAAA,2019-07-02,0.002\nBBBB,2019-07-01,0.003\n"
LOG = (
    "AAAA  19JUL04  2  251.189  30.0  6.4 ci38443183\n"
    "AAAA  19JUL06  2  562.341  40.0  7.1 ci38457511\n"
    "BBBB  19JUL04  1  Antenna_Type_Changed\n"
)
FORCE = {"station": "AAAA", "time": "2019-07-05", "action": "force"}
MASK = {"station": "AAAA", "time": "2019-01-10", "end": "2019-02-20", "action": "mask", "note": "Snow,\n<b>雪</b>"}


@pytest.fixture(autouse=True)
def network(database):
    put(database, SERIES)
    put(database, LOG, format="ngl-steps")


def listed(client, query=""):
    steps = client.get(f"{STEPS}?{query}").json["steps"]
    return [(step["station"], step["time"][5:10], step.get("action", step["kind"])) for step in steps]


def test_a_decision_from_creation_to_deletion(client):
    created = client.post(STEPS, json=MASK)
    assert (created.status_code, created.json) == (201, client.get(created.location).json)
    assert created.location.endswith(f"{STEPS}/{created.json['id']}")
    assert (created.json["time"], created.json["end"]) == ("2019-01-10T00:00:00Z", "2019-02-20T23:59:59.999999Z")
    assert created.json["note"] == MASK["note"]

    moved = client.patch(created.location, json={"time": "2019-01-05"}).json
    assert moved == created.json | {"time": "2019-01-05T00:00:00Z", "updated": moved["updated"]}
    assert client.patch(created.location, json=moved | {"note": None}).json["note"] is None
    forced = client.patch(created.location, json={"action": "force", "time": "2019-01-05", "station": "BBBB"}).json
    assert (forced["station"], forced["time"], forced["end"]) == ("BBBB", "2019-01-05T12:00:00Z", None)
    assert client.patch(created.location, json={"action": "mask"}).status_code == 400
    assert client.patch(created.location, json=[]).status_code == 400
    assert client.get(created.location).json == forced

    assert client.delete(created.location).status_code == 204
    for method in ("GET", "PATCH", "DELETE"):
        assert client.open(created.location, method=method, json={} if method == "PATCH" else None).status_code == 404
    assert client.post(STEPS, json=MASK).location != created.location


def test_decisions_are_listed_among_the_logged_steps(client):
    logged = client.get(STEPS).json["steps"]
    forced = client.post(STEPS, json=FORCE).json
    client.post(STEPS, json=MASK)
    forbidden = client.post(STEPS, json={"station": "BBBB", "time": "2019-07-04", "action": "forbid"}).json
    assert forbidden["time"] == logged[2]["time"]
    steps = client.get(STEPS).json["steps"]
    assert steps[1:] == [logged[0], forced, logged[1], logged[2], forbidden]
    assert all(step.keys() >= logged[0].keys() for step in steps)

    assert listed(client, "station=BBBB") == [("BBBB", "07-04", "equipment"), ("BBBB", "07-04", "forbid")]
    assert listed(client, "action=mask,force") == [("AAAA", "01-10", "mask"), ("AAAA", "07-05", "force")]
    assert listed(client, "datetime=2019-02-01") == [("AAAA", "01-10", "mask")]
    assert listed(client, "datetime=2019-07-05/..") == [("AAAA", "07-05", "force"), ("AAAA", "07-06", "earthquake")]
    pages = [client.get(f"{STEPS}?limit=2&after={after}").json["steps"] for after in (0, 2, 4)]
    assert [step for page in pages for step in page] == steps


@on_sqlite
def test_bad_decisions_are_refused_with_their_cause(client):
    for change, cause in [
        ({"station": "CCCC"}, "station: network 'net' has no station 'CCCC'"),
        ({"station": 550}, "station: must be a string"),
        ({"end": None}, "end: a mask needs one"),
        ({"end": "2019-01-09"}, "end: 2019-01-09T23:59:59.999999Z is before `time`"),
        ({"action": "force"}, "end: a forced step is at one `time`"),
        ({"action": "hide"}, "action: must be one of: force, forbid, mask"),
        ({"time": 2019.5}, "time: '2019.5' is not a date"),
        ({"time": None}, "time: "),
        ({"note": "x" * 2001}, "note: must be up to 2,000 characters"),
        ({"note": "\0"}, "note: "),
        ({"notes": "x"}, "did you mean note?"),
    ]:
        response = client.post(STEPS, json=MASK | change)
        assert (response.status_code, cause in response.json["detail"]) == (400, True), response.json
    assert client.post("/networks/none/steps", json=MASK).status_code == 404
    assert client.get(f"{STEPS}/{10**30}").status_code == 404
    assert listed(client, "action=force,forbid,mask") == []


def test_a_script_can_run_again_but_cannot_contradict_itself(client):
    first = client.post(STEPS, json=FORCE)
    again = client.post(STEPS, json=FORCE)
    assert (again.status_code, again.location, again.json) == (200, first.location, first.json)
    for other in (FORCE | {"action": "forbid"}, FORCE | {"note": "new"}):
        response = client.post(STEPS, json=other)
        assert response.status_code == 409
        assert f"decision {first.json['id']} is already to force" in response.json["detail"]
    assert client.patch(first.location, json={"action": "forbid"}).status_code == 200


def test_a_station_has_a_limited_number(client, monkeypatch):
    monkeypatch.setattr(step_decisions, "MOST_OF_A_STATION", 1)
    first = client.post(STEPS, json=FORCE)
    assert client.post(STEPS, json=MASK).status_code == 409
    assert client.patch(first.location, json={"note": "still one"}).status_code == 200
    assert client.post(STEPS, json=MASK | {"station": "BBBB"}).status_code == 201


def test_only_its_author_or_an_admin_changes_a_decision(client, database):
    with database.write() as transaction:
        roles = {"ana": "write", "ben": "write", "root": "admin"}
        bearer = {name: {"Authorization": f"Bearer {tokens.create(transaction, name, roles[name])}"} for name in roles}
    created = client.post(STEPS, json=FORCE, headers=bearer["ana"])
    assert created.json["author"] == "ana"
    assert client.patch(created.location, json={"note": "x"}, headers=bearer["ben"]).status_code == 403
    assert client.delete(created.location, headers=bearer["ben"]).status_code == 403
    assert client.patch(created.location, json={"note": "x"}, headers=bearer["root"]).json["author"] == "ana"
    assert client.delete(created.location, headers=bearer["ana"]).status_code == 204


def test_decisions_outlive_imports_and_go_with_their_network(client, database):
    created = client.post(STEPS, json=MASK)
    put(database, LOG, format="ngl-steps")
    assert client.delete("/networks/net/observations?station=AAAA").status_code == 200
    put(database, SERIES)
    assert client.get(created.location).json == created.json

    put(database, SERIES, "other")
    assert client.delete(created.location.replace("/net/", "/other/")).status_code == 404
    assert client.get("/networks/other/steps").json["steps"] == []
    client.delete("/networks/net")
    put(database, SERIES)
    assert listed(client) == []


@pytest.mark.parametrize(
    ("forbidden", "left"),
    [
        ({"time": "2019-07-04"}, ["07-06"]),
        ({"time": "2019-07-06T03:19:53Z"}, ["07-04"]),
        ({"time": "2019-07-03"}, ["07-06"]),
        ({"time": "2019-07-08"}, ["07-04"]),
        ({"time": "2019-07-09"}, ["07-04", "07-06"]),
        ({"time": "2019-01-01", "end": "2019-12-31"}, []),
    ],
)
@on_sqlite
def test_a_forbidden_step_is_not_offered_from_the_log(client, database, forbidden, left):
    def offered():
        of_process = StoredRecords(database).logged_steps(StoredSeries(database, Selection("net")))
        of_chain = StoredStations(database, Lineage(("net", "other"))).logged_steps(["net:AAAA"])
        assert [step.time for step in of_chain["net:AAAA"]] == [step.time for step in of_process["AAAA"]]
        assert len(of_process["BBBB"]) == 1
        return [format_instant(step.time)[5:10] for step in of_process["AAAA"]]

    created = client.post(STEPS, json={"station": "AAAA", "action": "forbid"} | forbidden)
    assert offered() == left
    client.delete(created.location)
    assert offered() == ["07-04", "07-06"]


def test_the_commands(client, environment):
    def step(*arguments):
        return CliRunner(env=environment).invoke(cli, ["step", *arguments], catch_exceptions=False).output

    assert step("force", "net", "BBBB", "2019-07-05") == "1\n"
    step("forbid", "net", "AAAA", "2019-07-04")
    step("mask", "net", "AAAA", "2019-01-10", "2019-01-10", "--note", "Snow\non it")
    step("delete", "net", "2")
    assert step("list", "net").splitlines() == [
        "3\tAAAA\tmask\t2019-01-10T00:00:00Z\t2019-01-10T23:59:59.999999Z\tSnow on it",
        "1\tBBBB\tforce\t2019-07-05T12:00:00Z\t-\t-",
    ]
    assert listed(client, "action=force,forbid,mask") == [("AAAA", "01-10", "mask"), ("BBBB", "07-05", "force")]
