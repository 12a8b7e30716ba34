"""A sink's status tells its last deliveries, and nothing secret."""

import json

from services.core.times import SECOND, now, parse_instant
from tests.support import live
from tests.support.alerts import detection, publish
from tests.support.feeds import http_server
from tests.support.marks import on_sqlite


def outline(sink):
    return [(entry["offset"], entry["notice"], entry["outcome"], entry["error"]) for entry in sink["deliveries"]]


@on_sqlite
def test_each_outcome_is_told_and_outlasts_the_worker(api, new_sink, database, settings, receiver):
    assert new_sink()["deliveries"] == []
    began = now()
    receiver.status = 503
    publish(database, detection(6.0), is_alert=True)
    with live.stream_worker(database, settings):
        failing = api.until("/sinks/hook", lambda sink: sink["failures"] >= 3)
    assert outline(failing) == [(1, "new", "failed", "HTTP 503")]
    assert failing["deliveries"][0]["tries"] == failing["failures"]

    receiver.status = 204
    with live.stream_worker(database, settings):
        failures = api.until("/sinks/hook", lag=0)["failures"]
        receiver.status = 404
        publish(database, detection(7.0))
        sink = api.until("/sinks/hook", given_up=1, lag=0)
    assert outline(sink) == [
        (2, "change", "given_up", "HTTP 404"),
        (1, "new", "delivered", None),
        (1, "new", "failed", "HTTP 503"),
    ]
    assert [entry["tries"] for entry in sink["deliveries"]] == [5, failures + 1, failures]

    delivered = sink["deliveries"][1]
    created = parse_instant(api.messages("watch.out")[0]["created"])
    assert began < parse_instant(delivered["time"]) < now()
    assert abs(delivered["latency"] - (parse_instant(delivered["time"]) - created) / SECOND) < 0.002
    assert api.call("PUT", "/sinks/hook", json=sink | {"format": "cap"})["deliveries"] == sink["deliveries"]


@on_sqlite
def test_only_the_last_twenty_are_kept(api, new_sink, database, settings):
    new_sink(alerts_only=False)
    for _ in range(23):
        publish(database, detection(6.0))
    with live.stream_worker(database, settings):
        sink = api.until("/sinks/hook", lag=0)
    assert outline(sink) == [(offset, None, "delivered", None) for offset in range(23, 3, -1)]


@on_sqlite
def test_an_answer_that_repeats_the_address_is_not_quoted(api, new_sink, database, settings):
    def echo(handler, _):
        if "garbled" in handler.path:
            handler.wfile.write(f"{handler.requestline}\r\n\r\n".encode())
            return None
        return 500, handler.path.encode()

    publish(database, detection(6.0), is_alert=True)
    with http_server(echo) as url, live.stream_worker(database, settings):
        for name, error in (("garbled", "did not answer in HTTP"), ("failing", "HTTP 500")):
            new_sink(name, url=f"{url.replace('//', '//user:hidden-password@')}/{name}?token=hidden-token")
            sink = api.until(f"/sinks/{name}", lambda sink: sink["deliveries"])
            assert error in sink["deliveries"][0]["error"]
            assert "hidden" not in json.dumps([sink["deliveries"], sink["error"]])
