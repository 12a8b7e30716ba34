"""OGC's `subscriber`: a job's end is posted to the client."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from services.core.limits import Limits
from services.core.outbound import HostList
from services.filters.base.parallel import CallingThread
from services.jobs import subscribers
from services.jobs.attempt import Attempt
from services.jobs.subscribers import CallbackSender
from services.store import callbacks, job_results, jobs
from services.store.job_results import StoredResult
from services.store.schema import tables
from tests.support import live
from tests.support.alerts import receiving

ON_SQLITE = pytest.mark.parametrize("settings", ["sqlite"], indirect=True)
INPUTS = {"series": {"values": [1, 2, 3]}}
HOSTS = HostList.parse("127.0.0.1")


@pytest.fixture
def keyring(settings):
    return settings.keyring()


@pytest.fixture
def receiver():
    with receiving() as receiver:
        yield receiver


@pytest.fixture
def submit(api, receiver):
    def submit(status=201, query="", key=None, **body):
        subscriber = {"successUri": f"{receiver.url}/success", "failedUri": f"{receiver.url}/failed"}
        headers = {"Prefer": "respond-async"} | ({"Idempotency-Key": key} if key else {})
        body = {"inputs": INPUTS, "subscriber": subscriber} | body
        answer = api.call("POST", f"/processes/select/execution{query}", status, json=body, headers=headers)
        return f"/jobs/{answer['jobID']}" if status == 201 else answer["detail"]

    return submit


def outcomes(api, job):
    return {occasion: callback["status"] for occasion, callback in api.get(job)["callbacks"].items()}


def until_told(api, job, status="successful"):
    api.until(job, status=status)
    return api.until(job, lambda _: "waiting" not in outcomes(api, job).values(), status=status)


def of_job(receiver, job):
    (request,) = [request for request in receiver.accepted if job in request.headers["Link"]]
    return request


def test_a_worker_posts_the_result_or_the_error(
    api, client, database, keyring, receiver, submit, validate, monkeypatch
):
    monkeypatch.setattr(job_results, "PART_BYTES", 200)  # the JSON is then sent in parts
    with live.job_worker(database, hosts=HOSTS, keyring=keyring):
        raw = submit()
        table = submit(query="?f=csv")
        document = submit(response="document")
        reference = submit(outputs={"result": {"transmissionMode": "reference"}})
        failing = submit(inputs=INPUTS | {"stations": ["none"]})
        for job in (raw, table, document, reference):
            until_told(api, job)
        until_told(api, failing, "failed")

    for job in (raw, document, failing):
        assert of_job(receiver, job).json == client.get(f"{job}/results").json
    assert of_job(receiver, table).body == client.get(f"{table}/results").data
    assert of_job(receiver, table).headers["Content-Type"].startswith("text/csv")
    assert api.get(of_job(receiver, reference).json["result"]["href"]) == api.get(f"{raw}/results")
    validate(of_job(receiver, document).json, "processes-1.0/results.yaml")
    validate(of_job(receiver, failing).json, "processes-1.0/exception.yaml")
    assert [len(receiver.at(path)) for path in ("/success", "/failed")] == [4, 1]
    assert outcomes(api, raw) == {"successUri": "sent", "failedUri": "not needed"}


@ON_SQLITE
@pytest.mark.parametrize(("encoding", "readings"), [("json", 1), ("parquet", 1), ("csv", 2)])
def test_a_large_result_is_sent_once_however_long_that_takes(
    api, client, database, keyring, receiver, submit, monkeypatch, encoding, readings
):
    monkeypatch.setattr(job_results, "PART_BYTES", 20)
    monkeypatch.setattr(subscribers, "_RENEWAL_SECONDS", 0)
    job = submit(query=f"?f={encoding}", response="document", subscriber={"successUri": f"{receiver.url}/success"})
    with database.write() as transaction:
        claimed = jobs.claim(transaction, "worker", 60)
    Attempt(database, claimed, SimpleNamespace(executor=CallingThread), Limits()).thread.join()
    expected = client.get(f"{job}/results").json

    chunks = StoredResult.chunks
    was_due_again = []

    def slow_chunks(result):
        for chunk in chunks(result):
            with database.write() as transaction:  # the lease ends while a part is read
                transaction.execute(tables.callbacks.update().values(next_try=0))
            yield chunk
        with database.read() as transaction:
            was_due_again.append(callbacks.has_due(transaction))

    monkeypatch.setattr(StoredResult, "chunks", slow_chunks)
    CallbackSender(database, HOSTS, keyring).send_due()
    assert was_due_again == [False] * readings
    assert of_job(receiver, job).json == expected


def test_each_callback_is_made_by_one_of_many_workers(api, database, keyring, receiver, submit):
    dismissed = [submit() for _ in range(6)]
    for job in dismissed:
        api.call("DELETE", job)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda _: CallbackSender(database, HOSTS, keyring).send_due(), range(4)))
    for job in dismissed:
        assert "was dismissed" in of_job(receiver, job).json["detail"]


@ON_SQLITE
def test_a_receiver_that_is_away_is_tried_again(api, database, keyring, receiver, submit, monkeypatch):
    sender = CallbackSender(database, HOSTS, keyring)
    job = submit(subscriber={"inProgressUri": f"{receiver.url}/progress", "successUri": None})
    sender.send_due()
    assert receiver.accepted == []
    with database.write() as transaction:
        jobs.claim(transaction, "busy", 60)
        assert callbacks.claim(transaction, lease_seconds=-1)  # by a worker that dies

    monkeypatch.setattr(subscribers, "_FIRST_PAUSE_SECONDS", 100)
    receiver.status = 503
    sender.send_due()
    assert api.get(job)["callbacks"] == {"inProgressUri": {"status": "waiting", "error": "HTTP 503"}}
    with database.write() as transaction:
        callbacks.postpone(transaction, callbacks.of_job(transaction, job.removeprefix("/jobs/"))[0], -1, "")
    receiver.status = 204
    sender.send_due()
    (refused,), (accepted,) = receiver.refused, receiver.accepted
    assert accepted.headers["Idempotency-Key"] == refused.headers["Idempotency-Key"]
    assert accepted.json["status"] == "running"


@ON_SQLITE
@pytest.mark.parametrize(("answer", "tries"), [(404, 1), (307, 1), (500, 3)])
def test_a_callback_is_given_up_in_the_end(api, database, keyring, receiver, submit, monkeypatch, answer, tries):
    monkeypatch.setattr(subscribers, "_FIRST_PAUSE_SECONDS", 0)
    monkeypatch.setattr(subscribers, "_MOST_TRIES", 3)
    receiver.status = answer
    job = submit()
    api.call("DELETE", job)
    CallbackSender(database, HOSTS, keyring).send_due()
    assert len(receiver.refused) == tries
    assert api.get(job)["callbacks"]["failedUri"] == {"status": "given up", "error": f"HTTP {answer}"}


@ON_SQLITE
def test_only_allowed_hosts_are_called(api, database, keyring, receiver, submit):
    by_another_name = receiver.url.replace("127.0.0.1", "localhost")
    assert submit(403, subscriber={"failedUri": by_another_name}).startswith("subscriber.failedUri: localhost port")
    assert "begins with http" in submit(400, subscriber={"successUri": "/hook"})
    assert api.get("/jobs")["jobs"] == []

    job = submit(key="once")
    assert submit(key="once") == job
    assert "another request" in submit(409, key="once", subscriber={"successUri": receiver.url})
    api.call("DELETE", job)
    CallbackSender(database, HostList(), keyring).send_due()  # the host has since been taken off the list
    assert receiver.accepted == []
    assert "not on the operator's list" in api.get(job)["callbacks"]["failedUri"]["error"]


@ON_SQLITE
def test_an_address_is_not_in_the_database_and_waits_for_a_worker_with_the_key(
    api, database, keyring, receiver, submit
):
    job = submit(subscriber={"failedUri": f"{receiver.url}/hush-hush"})
    api.call("DELETE", job)
    with database.read() as transaction:
        assert "hush-hush" not in "".join(transaction.connection.driver_connection.iterdump())

    CallbackSender(database, HOSTS, live.NO_KEY).send_due()
    waiting = api.get(job)["callbacks"]["failedUri"]
    assert (waiting["status"], "GROUNDSTATE_SECRET_KEY" in waiting["error"]) == ("waiting", True)
    with database.write() as transaction:
        callbacks.postpone(transaction, callbacks.of_job(transaction, job.removeprefix("/jobs/"))[0], -1, "")
    CallbackSender(database, HOSTS, keyring).send_due()
    assert len(receiver.at("/hush-hush")) == 1
