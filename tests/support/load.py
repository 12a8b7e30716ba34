"""Clients that keep at it through any fault, and what must hold afterwards."""

import threading
import time
from collections import Counter

import httpx

from tests.support.live import TWO_LEVELS, Api, as_csv, final_labels, seconds, series_in, simulation

SIMULATED = simulation(12, quake_every=150)


def fresh_connections(url):
    """For a server that may be killed between two calls."""
    return Api(httpx.Client(base_url=url, timeout=120, limits=httpx.Limits(max_keepalive_connections=0)))


class Persistent(threading.Thread):
    """Does `step(number)` for one number after another, and each again until it is acknowledged."""

    def __init__(self, step, pause):
        super().__init__(daemon=True)
        self.done, self.refusals, self._step, self._pause, self._most = 0, [], step, pause, float("inf")

    def run(self):
        while self.done < self._most:
            try:
                if (response := self._step(self.done)) is None or response.is_success:
                    self.done += 1
                else:
                    self.refusals.append(response)
            except (httpx.TransportError, ConnectionError):
                pass
            time.sleep(self._pause if self._most > 1e9 else 0.005)

    def stop(self):
        self._most = 0

    def finish(self, at_least=0):
        self._most = max(self.done + 2, at_least)
        self.join(240)
        assert self.done == self._most


def one_second(number):
    return as_csv(seconds(SIMULATED, number, number + 1))


def sender_to(client):
    return Persistent(lambda number: client.post("/networks/net/observations", content=one_second(number)), 0.1)


def compose(api):
    api.place("net", SIMULATED.stations)
    api.chain("copy", "net.positions", ("save", {"network": "copy"}))
    api.chain("modes", "copy.positions", ("evaluate", {"model": TWO_LEVELS, "probabilities": True}))
    api.chain("watch", "net.positions", "network-changes")


def assert_exactly_once(api, sender):
    sender.finish(200)
    api.drain("copy", "modes", "watch", flush=True)
    api.post("expected", seconds(SIMULATED, 0, sender.done))
    expected, series = api.stored("expected"), {"network": "net"}
    assert api.stored("net") == api.stored("copy") == expected
    assert series_in(api.data("net.positions")) == series_in(api.data("copy.out")) == expected
    given = api.data("modes.out")
    assert final_labels(given) == final_labels([api.run("evaluate", series=series, model=TWO_LEVELS, lag=10)])
    rows = (entry for data in given for entry in data["segmentations"])
    provisional = Counter(
        (e["station"], t) for e in rows for t, final in zip(e["time"], e["final"], strict=True) if not final
    )
    assert (len(provisional), max(provisional.values())) == (12 * sender.done, 1)
    batch, given = api.run("network-changes", series=series, method="sequential"), api.data("watch.out")
    keys = sorted(event["key"] for event in batch["events"])
    assert [time for data in given for time in data["time"]] == batch["time"]
    assert [event["key"] for data in given for event in data["events"]] == keys != []
    assert [one["properties"]["key"] for one in api.get("/collections/events/items")["features"]] == keys
