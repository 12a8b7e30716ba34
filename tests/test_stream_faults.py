"""kill -9 in mid-stream: every acknowledged epoch is stored, and every output is there exactly once."""

import os
import signal
import subprocess
import threading
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace

import httpx
import pytest

from services.store import flows, networks
from services.store.flows import LeaseLost
from tests.support import processes
from tests.support.live import TWO_LEVELS, Api, as_csv, final_labels, seconds, series_in, simulation, stream_worker
from tests.support.processes import SCRIPTS, running, serving, wait_until

SIMULATED = simulation(12, quake_every=150)
ONE_WORKER = {"GROUNDSTATE_LEASE_SECONDS": "2", "GROUNDSTATE_WORKERS": "1", "GROUNDSTATE_STREAM_WORKERS": "1"}


class Sender(threading.Thread):
    """Posts a second at a time, and sends again what was not acknowledged."""

    def __init__(self, url):
        super().__init__(daemon=True)
        self.url, self.acknowledged, self.most = url, 0, 200

    def run(self):
        with httpx.Client(base_url=self.url, timeout=60) as client:
            while self.acknowledged < self.most:
                body = as_csv(seconds(SIMULATED, self.acknowledged, self.acknowledged + 1))
                try:
                    self.acknowledged += client.post("/networks/net/observations", content=body).status_code == 200
                    time.sleep(0.02 if self.acknowledged < 100 else 0.1)  # or each restart leaves a long backlog
                except httpx.TransportError:
                    time.sleep(0.1)


def compose(api):
    api.place("net", SIMULATED.stations)
    api.chain("copy", "net.positions", ("save", {"network": "copy"}))
    api.chain("modes", "copy.positions", ("evaluate", {"model": TWO_LEVELS, "probabilities": True}))
    api.chain("watch", "net.positions", "network-changes")


def progresses(api, sender, more):
    """Lets the sender go on, and returns in mid-stream, once the last chain has too."""
    before = api.get("/chains/modes")["messages"]
    wait_until(lambda: api.get("/chains/modes")["messages"] >= before + more or not sender.is_alive(), "chains run")


def assert_exactly_once(api, sender):
    sender.most = max(sender.acknowledged + 5, 200)
    sender.join(120)
    api.drain("copy", "modes", "watch", flush=True)
    api.post("expected", seconds(SIMULATED, 0, sender.acknowledged))
    expected, series = api.stored("expected"), {"network": "net"}
    assert api.stored("net") == api.stored("copy") == expected
    assert series_in(api.data("net.positions")) == series_in(api.data("copy.out")) == expected
    given = api.data("modes.out")
    assert final_labels(given) == final_labels([api.run("evaluate", series=series, model=TWO_LEVELS, lag=10)])
    rows = (entry for data in given for entry in data["segmentations"])
    provisional = Counter(
        (e["station"], t) for e in rows for t, final in zip(e["time"], e["final"], strict=True) if not final
    )
    assert (len(provisional), max(provisional.values())) == (12 * sender.acknowledged, 1)
    batch, given = api.run("network-changes", series=series, method="sequential"), api.data("watch.out")
    keys = sorted(event["key"] for event in batch["events"])
    assert [time for data in given for time in data["time"]] == batch["time"]
    assert [event["key"] for data in given for event in data["events"]] == keys != []
    assert [one["properties"]["key"] for one in api.get("/collections/events/items")["features"]] == keys


def test_killing_the_worker_and_the_server(environment, tmp_path):
    environment |= ONE_WORKER
    with ExitStack() as stack:
        server = stack.enter_context(serving(environment, tmp_path))
        api, sender = (
            Api(httpx.Client(base_url=server.url, timeout=120, limits=httpx.Limits(max_keepalive_connections=0))),
            Sender(server.url),
        )
        compose(api)
        sender.most = 10_000
        api.until("/chains/modes", lambda state: state["worker"])
        sender.start()
        progresses(api, sender, 25)
        os.kill(*server.children("streams"), signal.SIGKILL)
        api.until("/chains/modes", lambda state: not state["worker"])
        progresses(api, sender, 25)
        server.kill_all()
        stack.enter_context(
            running(environment, tmp_path, "serve", "--port", server.url.rpartition(":")[2])
        ).wait_for_address()
        progresses(api, sender, 25)
        assert_exactly_once(api, sender)


@pytest.mark.parametrize("settings", ["postgresql"], indirect=True)
def test_two_workers_share_the_chains_and_take_over_from_each_other(environment, tmp_path):
    environment |= ONE_WORKER
    with serving(environment, tmp_path, "--workers", "0") as server, ExitStack() as stack:
        api, sender = Api(httpx.Client(base_url=server.url, timeout=120)), Sender(server.url)
        compose(api)
        workers = [stack.enter_context(running(environment, tmp_path, "worker")) for _ in range(2)]
        sender.most = 10_000
        for _ in range(2):
            name = api.until("/chains/modes", lambda state: state["worker"])["worker"]
            sender.is_alive() or sender.start()
            progresses(api, sender, 20)
            (holder,) = (worker for worker in workers if worker.children(f"streams {name}"))
            holder.kill_all()
            workers = [
                *(one for one in workers if one is not holder),
                stack.enter_context(running(environment, tmp_path, "worker")),
            ]
            api.until("/chains/modes", lambda state, name=name: state["worker"] not in (None, name))
        assert_exactly_once(api, sender)


def test_a_worker_that_has_lost_its_lease_writes_nothing(api, database):
    api.call("PUT", "/networks/net", 201)
    api.chain("c", "net.positions", "select")
    with database.write() as transaction:
        stalled = flows.claim(transaction, "stalled", -1)
        holder = flows.claim(transaction, "holder", 60)
        assert flows.claim(transaction, "third", 60) is None
        flows.record(transaction, holder, figures={})
    with pytest.raises(LeaseLost), database.write() as transaction:
        flows.record(transaction, stalled, figures={})


@pytest.mark.parametrize("settings", ["postgresql"], indirect=True)
def test_a_chain_that_waits_for_a_lock_holds_up_no_other(api, database, settings):
    api.call("PUT", "/networks/net", 201)
    api.chain("free", "net.positions", "select")
    api.chain("blocked", "net.positions", ("save", {"network": "copy"}))
    with stream_worker(database, replace(settings, lease_seconds=0.4)):
        with database.write() as transaction:
            networks.get(transaction, "copy", lock=True)
            for second in range(15):
                api.post("net", seconds(SIMULATED, second, second + 1))
                api.drain("free")
                time.sleep(0.05)
            assert api.get("/chains/blocked")["lag"] == 15
        api.drain("blocked")
    assert api.stored("copy") == api.stored("net")


@pytest.mark.parametrize("settings", ["sqlite"], indirect=True)
def test_pipe_sends_each_byte_once_across_a_restart(environment, tmp_path):
    content = as_csv(seconds(SIMULATED, 0, 40))
    with ExitStack() as stack:
        server = stack.enter_context(serving(environment, tmp_path, "--workers", "0"))
        api = Api(httpx.Client(base_url=server.url, timeout=120, limits=httpx.Limits(max_keepalive_connections=0)))
        api.create("sources", id="piped", type="http", format="csv", network="net")
        assert "no source 'nope'" in processes.groundstate({}, "pipe", "nope", "--url", server.url, input="x").stderr
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        pipe = stack.enter_context(
            subprocess.Popen([SCRIPTS / "groundstate", "pipe", "piped", "--url", server.url], **pipes)
        )
        stack.callback(pipe.kill)
        pipe.stdin.write(content[:5000])
        pipe.stdin.flush()
        api.until("/sources/piped", bytes=5000)
        server.kill_all()
        pipe.stdin.write(content[5000:])
        pipe.stdin.close()
        assert b"trying again" in pipe.stderr.readline()
        stack.enter_context(
            running(environment, tmp_path, "serve", "--port", server.url.rpartition(":")[2], "--workers", "0")
        )
        assert (pipe.wait(120), pipe.stdout.read()) == (
            0,
            f"piped: {len(content):,} bytes, 480 epochs, 0 rejects\n".encode(),
        )
        api.post("expected", seconds(SIMULATED, 0, 40))
        assert api.stored("net") == api.stored("expected")
