"""Backup, restore and the move to another database, on real records of every kind."""

import hashlib
import json
import shutil
import stat
import threading
import tracemalloc
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import pytest
import sqlalchemy as sa
from click.testing import CliRunner

from app.cli import cli
from app.factory import create_app
from app.settings import Settings
from services.core.errors import Conflict, GroundstateError, InvalidInput, NotFound, Unavailable
from services.core.times import parse_instant
from services.store import jobs, tokens
from services.store.backups import snapshots
from services.store.backups.backup_file import read_backup, write_backup
from services.store.schema import tables
from services.store.streams import flows, topics
from services.streams.chains import saved_state
from tests.support import live, quakes
from tests.support.series import put, put_all, stored
from tests.support.storage import copy_into_older_schema

pytestmark = pytest.mark.xdist_group("backup")

NOTES = "/collections/annotations/items"
NOTE = {"network": "daily", "station": "P441", "start": "2015-01-01", "text": "Neige é 雪\n\\N", "tags": ["b", "a"]}
DECISIONS = [
    {"station": "P441", "action": "mask", "time": "2015-02-01", "end": "2015-02-03", "note": "Neige é 雪"},
    {"station": "P441", "action": "forbid", "time": "2015-03-04"},
]
QUAKE = "time,latitude,longitude,depth,mag,id\n2004-09-28T17:15:24Z,35.818,-120.366,8,6.0,nc51147892\n"
SIMULATED = live.simulation(3)
WORKFLOW = {"workflow": {"process": "select", "inputs": {"series": {"network": "tilt"}}}}
SUBSCRIBER = {"failedUri": "http://127.0.0.1/never-called"}
OF_LEASES = ("status", "message", "started", "updated", "worker", "lease", "lease_expires")
PATHS = (
    *("/networks", "/networks/daily/steps", "/models", "/topics", "/chains", "/jobs?status=successful,failed"),
    *(f"/collections/{name}/items?limit=1000" for name in ("stations", "events", "earthquakes", "annotations")),
    *(f"/collections/{name}/locations?f=csv" for name in ("daily", "parkfield", "live", "tilt")),
    *("/collections/earthquakes/items/nc51147892/series?f=csv", "/collections/events/items/1/series?f=csv"),
    *("/topics/live.positions/messages", "/topics/modes.out/messages", "/whoami"),
    *("/processes/first", "/schedules/yearly", "/topics/yearly.results/messages"),
)


@dataclass
class Original:
    """This is an installation that is to be backed up, with what its API answered."""

    settings: Settings
    token: str
    answers: dict
    running_job: str


@contextmanager
def api_of(settings, token=None):
    app = create_app(settings, open_to_loopback=True)
    client = app.test_client()
    client.environ_base |= {"HTTP_AUTHORIZATION": f"Bearer {token}"} if token else {}
    with closing(app.extensions["groundstate"].database), closing(app.extensions["groundstate"].message_cache.watch):
        yield live.Api(client)


def answers(api):
    ended = api.get("/jobs?status=successful")["jobs"]
    found = {path: api.client.get(path) for path in (*PATHS, *(f"/jobs/{job['jobID']}/results" for job in ended))}
    assert {path: answer.text for path, answer in found.items() if answer.status_code != 200} == {}
    documents = {path: answer.json if answer.is_json else answer.text for path, answer in found.items()}
    for document in documents.values():
        if isinstance(document, dict):
            document.pop("timeStamp", None)
    for chain in documents["/chains"]["chains"]:
        del chain["rate"]  # it decays with the time
    return documents


def rows_of(settings, *, but=()):
    """By today's own column types, which a backup does not use."""
    with closing(settings.open_database(migrate=False)) as database, database.read() as transaction:
        return {
            name: [
                [value for column, value in row._mapping.items() if column not in but]
                for row in transaction.execute(sa.select(table).order_by(*table.primary_key))
            ]
            for name, table in tables.metadata.tables.items()
        }


def db(settings, *arguments):
    variables = {"GROUNDSTATE_HOME": str(settings.home), "GROUNDSTATE_DATABASE_URL": settings.database_url}
    return CliRunner(env=variables).invoke(cli, ["db", *map(str, arguments)], catch_exceptions=False).output


def has_schema(settings):
    with closing(settings.open_database(migrate=False)) as database, database.read() as transaction:
        return bool(sa.inspect(transaction).get_table_names())


@pytest.fixture(scope="module")
def original(data, tmp_path_factory):
    """As a crash leaves it: a job and a chain are held by a worker that is gone."""
    settings = Settings(home=tmp_path_factory.mktemp("original"), allowed_hosts="127.0.0.1")
    with closing(settings.open_database()) as database, api_of(settings) as api:
        put_all(database, [data / "formats/pbo/P441.cwu.nam14.csv"], "daily")
        put(database, "P441  15MAR04  1  Antenna_Code_Changed\n", "daily", format="ngl-steps")
        put(database, "station,time,tilt\n0550,1901-01-01T00:00:00.000001Z,-0.0\n0550,2020-01-01,\n", "tilt")
        quakes.import_record(database, data, "parkfield")
        put(database, QUAKE)
        for _ in range(3):
            api.call("POST", NOTES, 201, json=NOTE)
        api.call("DELETE", f"{NOTES}/3", 204)
        for decision in DECISIONS:
            api.call("POST", "/networks/daily/steps", 201, json=decision)
        in_parts = patch.object(saved_state, "_LARGEST_ARRAY_IN_HEAD", 1000)
        with in_parts, live.job_worker(database), live.stream_worker(database, settings):
            api.run("train", series={"network": "daily", "datetime": "2015-01-01/2015-06-01"}, states=2, tries=1)
            api.run("detect-earthquakes", series={"network": "parkfield"}, save=True)
            api.run("correlate", series={"network": "parkfield"}, earthquake="nc51147892", save=True, values=False)
            api.post("live", live.seconds(SIMULATED, 0, 20))
            api.chain("modes", "live.positions", ("evaluate", {"model": live.TWO_LEVELS}))
            api.post("live", live.seconds(SIMULATED, 20, 30))
            api.drain("modes")
            api.call("PUT", "/processes/first", 201, json=WORKFLOW)
            api.call("PUT", "/schedules/yearly", 201, json={"cron": "0 0 29 2 *", "process": "first"})
            api.until(f"/jobs/{api.call('POST', '/schedules/yearly/runs', 201)['jobID']}", status="successful")
        api.post("live", live.seconds(SIMULATED, 30, 40))
        inputs = {"series": {"network": "live", "stations": ["SIM1"]}, "states": 2, "tries": 1}
        later = {"json": {"inputs": inputs, "subscriber": SUBSCRIBER}, "headers": {"Prefer": "respond-async"}}
        api.call("POST", "/processes/train/execution", 201, **later)
        with database.write() as transaction:
            token = tokens.create(transaction, "operator", "admin")
        with api_of(settings, token) as authorised:
            before = answers(authorised)
        with database.write() as transaction:
            job = jobs.claim(transaction, "gone", 3600)
            assert flows.claim(transaction, "gone", 3600)
    return Original(settings, token, before, job.id)


@pytest.fixture(scope="module")
def backup(original, tmp_path_factory):
    file = tmp_path_factory.mktemp("backup") / "all.backup"
    db(original.settings, "backup", file)
    return file


def test_the_original_has_rows_in_every_table(original):
    assert [name for name, rows in rows_of(original.settings).items() if not rows] == []


def test_a_restored_service_answers_the_same_and_carries_on(original, backup, settings, tmp_path):
    """By way of a backup of this kind of database too."""
    assert "networks: 4" in db(settings, "restore", backup)
    again = tmp_path / "again.backup"
    db(settings, "backup", again)
    assert stat.S_IMODE(again.stat().st_mode) == 0o600
    second = Settings(home=tmp_path / "second")
    db(second, "restore", again)
    assert rows_of(second) == rows_of(settings)
    assert rows_of(settings, but=OF_LEASES) == rows_of(original.settings, but=OF_LEASES)
    with api_of(second, original.token) as api:
        assert api.call("POST", NOTES, 201, json=NOTE)["id"] == "4"

    with closing(settings.open_database()) as database, api_of(settings, original.token) as api:
        assert answers(api) == original.answers
        assert api.call("POST", NOTES, 201, json=NOTE)["id"] == "4"
        api.post("new", live.seconds(SIMULATED, 0, 5))
        api.post("live", live.seconds(SIMULATED, 40, 50))
        with database.read() as transaction:
            waiting = jobs.get(transaction, original.running_job)
            assert (waiting.status, waiting.crashes) == ("accepted", 0)
        with live.job_worker(database), live.stream_worker(database, settings):
            api.until(f"/jobs/{original.running_job}", status="successful")
            api.drain("modes", flush=True)
            whole = api.run("evaluate", series={"network": "live"}, model=live.TWO_LEVELS)["segmentations"]
        assert len(api.get("/models?network=live")["models"]) == 1
        labels = live.final_labels(api.data("modes.out"))
        assert [(labels[one["station"]]["time"], labels[one["station"]]["states"]) for one in whole] == [
            (one["time"], one["states"]) for one in whole
        ]
        assert [len(one["time"]) for one in whole] == [50] * 3


@pytest.mark.parametrize("settings", ["postgresql"], indirect=True)
def test_a_move_to_postgresql(original, settings):
    with closing(original.settings.open_database()), pytest.raises(Conflict, match="another program is connected"):
        db(original.settings, "move", settings.database_url)
    assert not has_schema(settings)
    before = rows_of(original.settings)
    assert "Now set GROUNDSTATE_DATABASE_URL" in db(original.settings, "move", settings.database_url)
    assert rows_of(original.settings) == before
    with closing(settings.open_database()) as database, api_of(settings, original.token) as api:
        assert answers(api) == original.answers
        for network, code in (("daily", "P441"), ("live", "SIM1")):
            query = "SELECT east, north, up FROM observations WHERE network = :n AND station = :s ORDER BY time"
            with database.read() as transaction:
                rows = transaction.execute(sa.text(query), {"n": network, "s": code}).all()
            np.testing.assert_array_equal(np.array(rows, float), stored(database, code, network).values)
        with pytest.raises(Conflict, match="another program is connected"):
            db(settings, "move", f"sqlite:///{settings.home}.db")
    with pytest.raises(InvalidInput, match="URL must be like"):
        db(original.settings, "move", "groundstate")


@pytest.mark.parametrize(("revision", "from_postgresql"), [("0001", False), ("0004", True)])
def test_an_older_backup_gives_what_an_upgrade_would(original, postgres_url, tmp_path, revision, from_postgresql):
    old = Settings(home=tmp_path / "sqlite")
    new = Settings(home=tmp_path, database_url=postgres_url)
    old, new = (new, old) if from_postgresql else (old, new)
    with closing(original.settings.open_database()) as source, closing(old.open_database(migrate=False)) as target:
        copy_into_older_schema(source, target, revision)
    db(old, "backup", tmp_path / "old.backup")
    assert f"schema {revision}" in db(old, "status")
    db(new, "upgrade")  # as a first start does
    db(new, "restore", tmp_path / "old.backup")
    db(old, "upgrade")
    may_differ = ("revision", "token", *OF_LEASES)  # a migration draws the first two at random
    assert rows_of(new, but=may_differ) == rows_of(old, but=may_differ)
    assert rows_of(new)["chunks"] == rows_of(original.settings)["chunks"]


def sealed(*records, version=1):
    content = b"Groundstate backup %d\n%b\n" % (version, b"".join(records))
    return content + hashlib.sha256(content).digest()


def manifest(revision="0001", **columns):
    return json.dumps({"revision": revision, "taken": 0, "columns": columns, "counters": {}}).encode() + b"\n"


def test_the_first_format_stays_readable(settings, tmp_path):
    columns = {"topics": ["name", "kind", "last_offset"], "messages": ["topic", "offset", "created", "payload"]}
    records = (
        manifest("0004", **columns),
        b'["topics",[["a.b","text",2]]]\n',
        b'["messages",[["a.b",1,0,{"bytes":2}],["a.b",2,1577880000000000,{"bytes":1}]]]\n\n\0\xff',
    )
    file = tmp_path / "first.backup"
    file.write_bytes(sealed(*records))
    db(settings, "restore", file)
    assert rows_of(settings, but=["arrived", "unpacked_bytes"])["messages"] == [
        ["a.b", 1, 0, b"\n\0"],
        ["a.b", 2, parse_instant("2020-01-01"), b"\xff"],
    ]


def test_a_file_that_is_not_a_whole_backup_is_refused(backup, tmp_path):
    whole = backup.read_bytes()
    settings = Settings(home=tmp_path / "home")
    flipped = (whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in (30, len(whole) // 2, len(whole) - 1))
    cases = dict.fromkeys([*flipped, whole[:21], whole[:-33], whole[:-1], whole + b"\n"], "damaged or cut short")
    cases |= {b"": "no backup", b"SQLite format 3\0": "no backup", sealed(version=2): "from a newer Groundstate"}
    for content, cause in (cases | {sealed(manifest("9999")): "from a newer Groundstate"}).items():
        assert not settings.home.exists()
        file = tmp_path / "bad.backup"
        file.write_bytes(content)
        with pytest.raises(GroundstateError, match=cause):
            db(settings, "restore", file)
    assert not has_schema(settings)


def test_a_database_that_holds_data_is_refused(backup, settings, database):
    with database.write() as transaction:
        tokens.create(transaction, "mine", "read")
    before = rows_of(settings)
    with pytest.raises(Conflict, match=r"holds data already \(tokens\)"):
        db(settings, "restore", backup)
    assert rows_of(settings) == before


def interrupted(snapshot):
    def batches():
        for table, rows in snapshot.batches:
            if table == "chunks":
                raise Unavailable("the connection is lost")
            yield snapshots.TableRows(table, rows)

    return replace(snapshot, batches=batches())


def test_a_restore_that_fails_leaves_nothing(backup, settings):
    database = settings.open_database(migrate=False)
    with closing(database), read_backup(backup) as snapshot, pytest.raises(Unavailable, match="connection is lost"):
        snapshots.load(database, interrupted(snapshot), settings.keyring())
    assert not has_schema(settings)


@pytest.mark.parametrize("settings", ["postgresql"], indirect=True)
def test_what_others_keep_in_the_database_is_neither_copied_nor_lost(settings, database, tmp_path):
    with database.write() as transaction:
        transaction.exec_driver_sql("CREATE TABLE notes AS SELECT 1 AS n; CREATE VIEW mine AS SELECT id FROM networks")
    db(settings, "backup", tmp_path / "empty.backup")
    db(settings, "restore", tmp_path / "empty.backup")
    (tmp_path / "old.backup").write_bytes(sealed(manifest()))
    with pytest.raises(Conflict, match="would drop the views mine"):
        db(settings, "restore", tmp_path / "old.backup")
    with database.read() as transaction:
        assert transaction.exec_driver_sql("SELECT n FROM notes LEFT JOIN mine ON true").all() == [(1,)]


def test_a_backup_that_fails_leaves_the_earlier_one_and_harms_no_other_file(original, backup, tmp_path):
    file = shutil.copy(backup, tmp_path / "daily.backup")
    database = original.settings.open_database()
    with closing(database), snapshots.take(database) as snapshot, pytest.raises(Unavailable):
        write_backup(file, interrupted(snapshot))
    assert (list(tmp_path.iterdir()), file.read_bytes()) == ([file], backup.read_bytes())
    with pytest.raises(NotFound, match="holds nothing"):
        db(Settings(home=tmp_path / "mistyped"), "backup", file)
    with pytest.raises(Conflict, match="is no backup"):
        db(original.settings, "backup", original.settings.home / "groundstate.db")
    with pytest.raises(InvalidInput, match="cannot be written: No such file"):
        db(original.settings, "backup", tmp_path / "absent" / "daily.backup")
    db(original.settings, "backup", file)
    assert file.read_bytes() != backup.read_bytes()


def test_a_backup_is_of_one_moment_and_holds_up_no_writer(settings, database, tmp_path):
    def write(code):
        put(database, f"station,time,east\n{code},2020-01-01T00:00:00Z,1\n{code},2020-01-01T00:00:01Z,2\n")

    def meanwhile(batches):
        for number, batch in enumerate(batches):
            writer = threading.Thread(target=write, args=[f"NEW{number}"])
            writer.start()
            writer.join(10)
            assert not writer.is_alive()
            yield batch

    write("OLD")
    before = rows_of(settings)
    with snapshots.take(database) as snapshot:
        write_backup(tmp_path / "live.backup", replace(snapshot, batches=meanwhile(snapshot.batches)))
    restored = Settings(home=tmp_path / "restored")
    db(restored, "restore", tmp_path / "live.backup")
    assert rows_of(restored) == before != rows_of(settings)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_database(postgres_url, tmp_path):
    first = Settings(home=tmp_path / "first")
    file = tmp_path / "large.backup"
    with closing(first.open_database()) as database, database.write() as transaction:
        topics.ensure(transaction, "large", "text", topics.Lineage())
        for _ in range(40):
            topics.publish(transaction, "large", bytes(1 << 20))
    tracemalloc.start()
    try:
        for old, new in pairwise([first, replace(first, database_url=postgres_url), Settings(home=tmp_path / "last")]):
            db(old, "backup", file)
            db(new, "restore", file)
        assert tracemalloc.get_traced_memory()[1] < 24 << 20 < 0.7 * file.stat().st_size
    finally:
        tracemalloc.stop()
