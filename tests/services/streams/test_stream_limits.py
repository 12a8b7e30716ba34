"""A flow that takes too much memory, or kills its worker, fails alone."""

import resource
import socket
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from services.core.messages import Raw
from services.formats.contract import ReadOptions
from services.formats.feeds.registry import FEEDS
from services.store.streams import flows
from services.streams import flow_thread, worker
from services.streams.sinks import sending
from services.streams.sources import decoding
from tests.support.kafka import mock_kafka
from tests.support.live import TWO_LEVELS, seconds, simulation, stream_worker
from tests.support.marks import on_sqlite
from tests.support.processes import running, wait_until

SETTING = "GROUNDSTATE_MAX_STREAM_WORKER_MB"
SIMULATED = simulation(20)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(worker, "_RETRY_SECONDS", 0.05)
    monkeypatch.setattr(worker, "_CLAIM_DELAY_SECONDS", 0)
    monkeypatch.setattr(sending, "_CHECK_SECONDS", 0.05)
    monkeypatch.setattr(flow_thread, "_IDLE_SECONDS", 0.3)


def tries(database):
    with database.read() as transaction:
        return {flow.id: flow.tries for flow in flows.list_all(transaction)}


def die_of(database, killer, *, is_reported=True):
    """A worker takes all that it may, and dies before the flows that it took with the killer can commit."""
    with database.write() as transaction:
        while True:
            held = list(iter(lambda: flows.claim(transaction, "doomed", 60), None))
            assert held
            if killer in [flow.id for flow in held]:
                break
            for flow in held:
                flows.record(transaction, flow, tries=0)
        if is_reported:
            flows.report_death(transaction, "doomed")
        else:
            flows.renew(transaction, flows.list_all(transaction), -1)


@pytest.mark.slow
@on_sqlite
def test_an_oversized_chain_fails_alone(api, environment, tmp_path):
    states = 32
    model = {"initial": [1 / states] * states, "transitions": [[1 / states] * states] * states}
    model |= {"means": [[state, 0, 0] for state in range(states)], "covariances": [np.eye(3).tolist()] * states}
    crowd = simulation(1000)
    api.post("net", seconds(crowd, 0, 1))
    api.chain("large", "net.positions", ("evaluate", {"model": model, "lag": 1000}))
    api.chain("small", "net.positions", "select")
    environment |= {SETTING: "1200", "GROUNDSTATE_WORKERS": "1", "GROUNDSTATE_STREAM_WORKERS": "1"}
    with running(environment, tmp_path, "worker") as service:
        error = api.until("/chains/large", status="failed")["error"]
        assert "needs more memory" in error and f"1,200 MB ({SETTING})" in error
        (process,) = service.children("streams")
        assert resource.prlimit(process, resource.RLIMIT_DATA)[0] == 1200 << 20
        api.post("net", seconds(crowd, 1, 2))
        assert api.drain("small")["messages"] == 2
    assert "starting another" not in service.log.read_text()


@on_sqlite
def test_a_state_has_a_share_of_the_memory(api, database, settings):
    api.post("net", seconds(SIMULATED, 0, 1))
    api.chain("c", "net.positions", ("evaluate", {"model": TWO_LEVELS, "lag": 1000}))
    with stream_worker(database, replace(settings, max_stream_worker_mb=8)):
        assert SETTING in api.until("/chains/c", status="failed")["error"]
    with stream_worker(database, settings):
        api.call("PATCH", "/chains/c", json={"status": "running"})
        api.drain("c")


@on_sqlite
def test_a_passing_shortage_fails_no_flow_and_rejects_no_data(api, database, settings, monkeypatch):
    run_chain = worker._RUNNERS["chain"]
    shortages = [MemoryError()]

    def short_once(run):
        if shortages:
            raise shortages.pop()
        run_chain(run)

    monkeypatch.setitem(worker._RUNNERS, "chain", short_once)
    api.post("net", seconds(SIMULATED, 0, 1))
    api.chain("c", "net.positions", "select")
    with stream_worker(database, settings):
        assert api.drain("c")["error"] is None

    monkeypatch.setattr(type(FEEDS["csv"](ReadOptions(), {})), "take", lambda *_, **__: bytearray(1 << 60))
    with pytest.raises(MemoryError):
        decoding.decode(database, {"network": "net", "format": "csv"}, {}, Raw(b"station"))


@pytest.mark.parametrize(("settings", "is_reported"), [("sqlite", True), ("postgresql", False)], indirect=["settings"])
def test_a_flow_that_keeps_killing_its_worker_fails_alone(api, database, settings, is_reported):
    api.post("net", seconds(SIMULATED, 0, 1))
    for name in ("before", "killer", "after"):
        api.chain(name, "net.positions", "select")
    for _ in range(3):
        die_of(database, "killer", is_reported=is_reported)
    with stream_worker(database, settings):
        assert "its worker died 3 times" in api.until("/chains/killer", status="failed")["error"]
        api.drain("before", "after")
        api.call("PATCH", "/chains/killer", json={"status": "running"})
        assert api.drain("killer")["messages"] == 1


@on_sqlite
def test_idle_and_busy_flows_are_cleared_of_earlier_deaths(api, database, settings):
    api.post("net", seconds(SIMULATED, 0, 1))
    api.call("PUT", "/networks/silent", 201)
    with socket.create_server(("127.0.0.1", 0)) as silent, mock_kafka(1) as kafka:
        port = silent.getsockname()[1]
        api.chain("busy", "net.positions", "select")
        api.chain("idle", "silent.positions", "select")
        api.create("sinks", id="hook", input="silent.positions", url=f"http://127.0.0.1:{port}/")
        api.create("sources", id="tcp", type="tcp", host="127.0.0.1", port=port)
        api.create("sources", id="kafka", type="kafka", servers=kafka.servers, topic="silent")
        api.create("sources", id="fast", type="simulator", network="fast", hertz=20)
        api.create("sources", id="slow", type="simulator", network="slow", hertz=0.001, start="2020-01-01T00:00:00Z")
        with database.write() as transaction:
            for flow in flows.list_all(transaction):
                flows.record(transaction, flow, tries=2)
        with stream_worker(database, settings):
            wait_until(lambda: not any(tries(database).values()), "all are cleared", 30)
            with database.read() as transaction:
                assert {(flow.status, flow.worker) for flow in flows.list_all(transaction)} == {("running", "test")}
                assert flows.state(transaction, flows.get(transaction, "chain", "busy")) is not None


def source_in_doubt(api, database, monkeypatch, run_source):
    """Create a source that runs this function, and that two dead workers are held against."""
    monkeypatch.setitem(worker._RUNNERS, "source", run_source)
    api.create("sources", id="s", type="simulator", network="net")
    with database.write() as transaction:
        flows.record(transaction, flows.get(transaction, "source", "s"), tries=2)


def test_a_source_that_never_says_anything_is_cleared(api, database, settings, monkeypatch):
    test_is_over = threading.Event()
    source_in_doubt(api, database, monkeypatch, lambda _: test_is_over.wait(60))
    with stream_worker(database, settings):
        wait_until(lambda: tries(database) == {"s": 0}, "it is cleared", 30)
        api.until("/sources/s", status="running", worker="test")
        test_is_over.set()


@on_sqlite
def test_a_source_that_computes_without_a_commit_is_cleared_only_after_long(api, database, settings, monkeypatch):
    def computes_for_ever(run):
        while not run.ending.is_set():
            sum(range(1000))

    monkeypatch.setattr(flow_thread, "_IDLE_SHARE", 0.01)  # other tests may take most of the processors
    source_in_doubt(api, database, monkeypatch, computes_for_ever)
    with stream_worker(database, settings):
        api.until("/sources/s", worker="test")
        time.sleep(1)
        assert tries(database) == {"s": 3}
        monkeypatch.setattr(flow_thread, "_SURVIVAL_SECONDS", 1)
        wait_until(lambda: tries(database) == {"s": 0}, "it is cleared", 30)


@on_sqlite
def test_a_chain_that_waits_for_its_state_is_not_taken_for_idle(api, database, settings, monkeypatch):
    monkeypatch.setitem(worker._RUNNERS, "chain", lambda run: run.ending.wait())
    api.call("PUT", "/networks/net", 201)
    api.chain("c", "net.positions", "select")
    with stream_worker(database, settings):
        api.until("/chains/c", worker="test")
        time.sleep(1)
        assert tries(database) == {"c": 1}


@on_sqlite
def test_a_stop_or_a_lost_lease_is_no_death(api, database, settings, monkeypatch):
    def connects_for_ever(run):
        run.report_status(connected=False)
        run.ending.wait()
        run.report_status(connected=False)

    past_the_drain = threading.Event()
    monkeypatch.setitem(worker._RUNNERS, "chain", connects_for_ever)
    api.call("PUT", "/networks/net", 201)
    api.chain("c", "net.positions", "select")
    with stream_worker(database, settings):
        api.until("/chains/c", connected=False)
        assert tries(database) == {"c": 1}
        with database.write() as transaction:
            flows.report_death(transaction, "test")
            other = flows.claim(transaction, "other", 60)
        wait_until(lambda: tries(database) == {"c": 0}, "the worker says that it lives", 30)
        monkeypatch.setitem(worker._RUNNERS, "chain", lambda _: past_the_drain.wait())
        with database.write() as transaction:
            flows.release(transaction, other)
        api.until("/chains/c", worker="test")
        monkeypatch.setattr(worker, "_SHUTDOWN_SECONDS", 0.2)
    assert tries(database) == {"c": 0}
    past_the_drain.set()
