"""Composing chains over HTTP, and that they give what the batch processes give."""

import base64
import re
from dataclasses import replace

import numpy as np
import pytest

from services.core import rearrange
from services.core.messages import Raw
from services.store.streams import topics
from tests.support import live
from tests.support.feeds import LRRG, ryo_record, splinters
from tests.support.live import TWO_LEVELS, cut, final_events, final_labels, seconds, series_in, simulation
from tests.support.marks import on_sqlite, slow
from tests.support.series import noise
from tests.support.steppers import COMPARED_ONE_BY_ONE


def flawed(frame, seed):
    """With gaps, an outage, missing values and spikes."""
    random = np.random.default_rng(seed)
    values = frame.values.copy()
    values[random.random(values.shape) < 0.01] = np.nan
    values[random.random(len(values)) < 0.01] += 0.3
    is_out = (rearrange.owners(frame) == 2) & (abs(frame.time - live.START - 100e6) < 15e6)
    return rearrange.where(replace(frame, values=values), (random.random(len(values)) > 0.03) & ~is_out)


def ryo_feed(epochs=60):
    moves = noise(epochs, 3, 3) / 200 + (np.arange(epochs) >= 45)[:, None, None] * 0.2
    return [
        ryo_record(
            code,
            second,
            LRRG + 1000 * number * np.array([1, -0.5, 0]) + moves[second, number],
            blocks=5 * (number == 1),
        )
        for second in range(epochs)
        for number, code in enumerate(("AAAA", "BBBB", "CCCC"))
    ]


def by_station(steps):
    return [(step["time"], sorted(step["stations"], key=lambda entry: entry["station"])) for step in steps]


def observations(gml):
    return sorted(
        re.sub(r'"#?[otp]\d+"|<gs:Readings[^>]*>|<om:featureOfInterest[^>]*>', "", element)
        for element in re.findall(r"<om:OM_Obs.*", gml)
    )


NET = {"network": "net"}
SELECTION = {
    "stations": ["SIM1", "SIM2", "SIM9"],
    "bbox": [-117.2, 34, -116.8, 35],
    "channels": ["up"],
    "datetime": "../2020-01-01T00:02:00Z",
}
HYPOCENTRE = {"time": "2020-01-01T00:02:00Z", "longitude": -117, "latitude": 34.5}
# The one step of each chain, by the chain's name. These give exactly the series that their processes give.
SERIES_STEPS = {
    "cubic": ("resample", {"interval": 0.4, "method": "cubic"}),
    "nearest": ("resample", {"interval": 3, "method": "nearest", "max_gap": 2}),
    "sliding": ("window-range", {"window": 7, "step": 2}),
    "tumbling": ("window-range", {}),
    "field": ("field", {"points": [[-117.05, 34.5]], "method": "cubic", "interval": 0.7, "nearest": 3}),
}
OTHER_STEPS = {
    "select": ("select", SELECTION),
    "save": ("save", {"network": "copy"}),
    "changes": ("network-changes", {}),
    "gml": ("encode-gml", {}),
    "text": ("encode-ascii", {"delimiter": "tab"}),
    "quakes": ("detect-earthquakes", {}),
    "paper": ("detect-earthquakes", {"preset": "paper"}),
    "cluster": ("cluster", {"length": 6}),
    "size": ("magnitude", HYPOCENTRE),
    "slip": ("finite-fault", HYPOCENTRE),
    "clean": ("denoise", {"delay": 20}),
}


@on_sqlite
@pytest.mark.parametrize("pieces", [slow(1), 9, slow(80)])  # of 80, a third hold less than one epoch
def test_any_cutting_gives_the_batch_result_of_every_streaming_filter(api, streams, worker, pieces):
    simulated = simulation(10, quake_every=120)
    api.place("net", simulated.stations)
    api.post("early", flawed(seconds(simulated, 0, 110), 99))
    cleaned = api.run("train", series={"network": "early", "stations": ["SIM5"]}, states=2)["models"][0]["id"]
    labellings = {
        "filter": {"model": TWO_LEVELS, "decoder": "filter"},
        "lag": {"model": TWO_LEVELS, "lag": 10},
        "cleaned": {"model": cleaned, "lag": 6},
        "cleaned-filter": {"model": cleaned, "decoder": "filter"},
        "window": {"model": cleaned, "window": 64, "decoder": "viterbi"},
    }
    steps = {name: ("evaluate", inputs | {"probabilities": True}) for name, inputs in labellings.items()}
    steps |= SERIES_STEPS | OTHER_STEPS
    for name, step in steps.items():
        api.chain(name, "net.positions", step)
    api.create("sources", id="rtd", type="http")
    api.chain("ryo", "rtd.raw", "decode-ryo")
    assert {step[0] for step in steps.values()} | {"decode-ryo", "correlate", "health"} == COMPARED_ONE_BY_ONE

    post_in_pieces(api, flawed(seconds(simulated, 0, 200), pieces), pieces, chains=steps)
    records = ryo_feed(20)
    raw = b"".join([*records[:9], records[9][:30], b"\x9c\xa5\x9c", *records[10:]])
    for piece in splinters(raw, pieces, 2 * len(raw) // pieces):
        api.call("POST", "/sources/rtd/data", body=piece)
    api.drain(*steps, "ryo", flush=True)

    decoded = series_in([api.run("decode-ryo", data=base64.b64encode(raw).decode())])
    assert series_in(api.data("ryo.out")) == decoded
    assert sum(map(len, decoded.values())) == len(records) - 1
    assert_same_labels(api, labellings)
    assert_same_series(api)
    assert_same_text(api)
    assert_same_network_changes(api)
    assert_same_earthquakes(api)


def post_in_pieces(api, whole, pieces, chains):
    is_early = whole.time < live.START + 10e6
    api.post("net", rearrange.where(whole, is_early))  # which tells the rate
    for piece in cut(rearrange.where(whole, ~is_early), pieces, pieces):
        api.post("net", piece)
        if piece.time.min() <= live.START + 135e6 < piece.time.max() and pieces == 9:
            api.drain(*chains)
            for name in chains:  # so that each must go on from its saved state, in mid-earthquake
                api.call("PATCH", f"/chains/{name}", json={"paused": True})
                api.call("PATCH", f"/chains/{name}", json={"paused": False})


def joined(messages, field):
    """Return one list of the items that the messages have in a field."""
    items = []
    for message in messages:
        items += message[field]
    return items


def assert_same_labels(api, labellings):
    for name, inputs in labellings.items():
        batch = api.run("evaluate", series=NET, **inputs)
        messages = api.data(f"{name}.out")
        assert final_labels(messages) == final_labels([batch]), name
        total = sum(entry["log_likelihood"] for entry in joined(messages, "segmentations"))
        assert total == pytest.approx(sum(entry["log_likelihood"] for entry in batch["segmentations"]))
        assert any(entry["changes"] for entry in batch["segmentations"])
    assert all(all(entry["final"]) for entry in joined(api.data("filter.out"), "segmentations"))


def assert_same_series(api):
    assert series_in(api.data("select.out")) == series_in([api.run("select", series=NET, **SELECTION)]) != {}
    assert api.stored("copy") == api.stored("net") == series_in(api.data("save.out"))
    for name, (process, inputs) in SERIES_STEPS.items():
        assert series_in(api.data(f"{name}.out")) == series_in([api.run(process, series=NET, **inputs)]), name
    batch = series_in([api.run("denoise", series=NET, delay=20)])
    streamed = series_in(api.data("clean.out"))
    for code, rows in batch.items():  # in single precision, whose rounding depends on the batch
        assert streamed[code] == [pytest.approx(row, abs=1e-5) for row in rows]


def assert_same_text(api):
    def batch_text(process, **inputs):
        return api.client.post(f"/processes/{process}/execution", json={"inputs": {"series": NET, **inputs}}).text

    assert observations("".join(api.data("gml.out"))) == observations(batch_text("encode-gml")) != []
    lines = []
    for text in api.data("text.out"):
        lines += text.splitlines()[1:]
    assert sorted(lines) == sorted(batch_text("encode-ascii", delimiter="tab").splitlines()[1:])


def assert_same_network_changes(api):
    batch = api.run("network-changes", series=NET, method="sequential")
    messages = api.data("changes.out")
    for field in ("time", "changed", "reporting"):
        assert joined(messages, field) == batch[field]
    (revision,) = joined(messages, "revisions")
    expected = [event | {"backfill": False} for event in batch["events"]]
    assert live.without_own_causes([revision]) == live.without_own_causes(expected)


def assert_same_earthquakes(api):
    for name in ("quakes", "paper"):
        events = api.run("detect-earthquakes", series=NET, **OTHER_STEPS[name][1])["events"]
        assert final_events(api.data(f"{name}.out")) == events != []
    for chain, process in (("size", "magnitude"), ("slip", "finite-fault")):
        batch = api.run(process, series=NET, **HYPOCENTRE)
        last = api.data(f"{chain}.out")[-1]
        assert last == {name: batch[name] for name in last}
    batch = api.run("cluster", series=NET, length=6)
    messages = api.data("cluster.out")
    assert by_station(joined(messages, "steps")) == by_station(batch["steps"])
    assert (messages[-1]["nodes"], messages[-1]["edges"]) == (batch["nodes"], batch["edges"])


def test_the_papers_chain_as_drawn(api, streams, worker, validate_gml):
    api.create("sources", id="rtd", type="http")
    api.chain("decode", "rtd.raw", "decode-ryo")
    api.chain("ascii", "decode.out", "encode-ascii")
    api.chain("gml", "ascii.out", "encode-gml")
    api.chain("one", "ascii.out", ("select", {"stations": ["BBBB"]}))
    api.chain("database", "ascii.out", ("save", {"network": "socal"}))
    api.chain(
        "hmm",
        "ascii.out",
        ("evaluate", {"preset": "paper", "window": 20, "train_epochs": 50, "training": {"states": 2}}),
    )
    records = ryo_feed()
    for start in range(0, len(records), 9):
        api.call("POST", "/sources/rtd/data", body=b"".join(records[start : start + 9]))
    api.drain("decode", "ascii", "gml", "one", "database", "hmm")
    api.until("/chains/hmm", without_model=0)

    assert b"".join(map(base64.b64decode, api.data("rtd.raw"))) == b"".join(records)
    decoded = series_in(api.data("decode.out"))
    assert api.stored("socal") == decoded == series_in(api.data("socal.positions"))
    assert series_in(api.data("one.out")) == {"BBBB": decoded["BBBB"]}
    assert api.data("ascii.out")[0].startswith("station,time,east,north,up\nAAAA,2019-04-06T23:59:42Z,")
    gml = api.data("gml.out")[-1]
    validate_gml(gml.encode())
    assert [float(word) for word in re.search(r"<gml:pos>(.*?)<", gml)[1].split()[:2]] == pytest.approx(
        [34.52706, -118.02999], abs=1e-4
    )
    assert api.get("/collections/stations/items/socal:AAAA")["geometry"]["coordinates"][0] == pytest.approx(
        -118.02999, abs=1e-4
    )
    assert [entry["states"] for entry in final_labels(api.data("hmm.out")).values()] == [[0] * 45 + [1] * 15] * 3


def test_what_is_refused_at_creation(api):
    api.call("PUT", "/networks/net", 201)
    api.create("sources", id="rtd", type="http")
    api.chain("a", "net.positions", "select")
    api.chain("b", "a.out", "select")

    def refusal(source, *steps, status=400, name="c", **more):
        return api.chain(name, source, *steps, status=status, **more)["detail"]

    assert "evaluate takes series or text, but encode-gml gives gml" in refusal(
        "net.positions", "encode-gml", "evaluate"
    )
    assert "decode-ryo takes bytes, but topic net.positions gives series" in refusal("net.positions", "decode-ryo")
    assert "train needs the whole series" in refusal("net.positions", "train")
    assert "no filter 'evalute'" in refusal("net.positions", "evalute")
    assert "steps.0.inputs.lagg" in refusal("net.positions", ("evaluate", {"lagg": 3}))
    assert "steps.0.inputs.training.states" in refusal("net.positions", ("evaluate", {"training": {"states": 0}}))
    assert "set a `window`" in refusal("net.positions", ("evaluate", {"decoder": "viterbi"}))
    assert "no model 'x'" in refusal("net.positions", ("evaluate", {"model": "x"}))
    assert "no stored network" in refusal("rtd.raw", "decode-ryo", "network-changes")
    assert "a.out -> a.out" in refusal("a.out", "select", output="a.out")
    assert "b.out -> a.out -> b.out" in refusal("b.out", "select", output="a.out")
    assert "b.out -> net.positions -> a.out -> b.out" in refusal("b.out", ("save", {"network": "net"}))
    assert ".positions are for networks" in refusal("b.out", "select", output="other.positions")
    assert "carries series, not labels" in refusal("net.positions", "evaluate", output="b.out", status=409)
    assert "already" in refusal("net.positions", "select", name="a", status=409)
    assert "PUT /networks/nope" in refusal("nope.positions", "select")
    assert "no topic's name" in refusal("net.*", "select")
    assert "only series can share" in refusal(["net.positions", "rtd.raw"], "select")
    assert [chain["id"] for chain in api.get("/chains")["chains"]] == ["a", "b"]
    assert [topic["name"] for topic in api.get("/topics")["topics"]] == ["a.out", "b.out", "net.positions", "rtd.raw"]
    listed = {entry["id"]: entry for entry in api.get("/filters")["filters"]}
    assert listed["evaluate"]["output"] == "labels"
    assert (listed["evaluate"]["required"], listed["save"]["required"]) == ([], ["network"])
    assert listed["evaluate"]["parameters"]["train_epochs"]["default"] == 300


def test_pausing_resuming_and_deleting(api, streams):
    simulated = simulation(3)
    api.post("net", seconds(simulated, 0, 10))
    api.chain("new", "net.positions", ("evaluate", {"model": TWO_LEVELS}), **{"from": "latest"})
    api.post("net", seconds(simulated, 10, 25))
    api.drain("new")
    assert api.call("PATCH", "/chains/new", json={"status": "paused"})["status"] == "paused"
    for second in range(25, 28):
        api.post("net", seconds(simulated, second, second + 1))
    api.chain("witness", "net.positions", "select")
    api.drain("witness")
    assert api.get("/chains/new").items() >= {"lag": 3, "outputs": 1, "worker": None}.items()
    api.call("PATCH", "/chains/new", json={"paused": False})
    assert api.drain("new", flush=True)["epochs"] == 54
    assert final_labels(api.data("new.out"))["SIM2"]["time"] == [
        f"2020-01-01T00:00:{second}Z" for second in range(10, 28)
    ]

    assert "chain new" in api.call("DELETE", "/topics/new.out", 409)["detail"]
    api.call("DELETE", "/chains/new", 204)
    api.call("DELETE", "/topics/new.out", 204)
    api.chain("copy", "net.positions", ("save", {"network": "other"}))
    assert "chain copy" in api.call("DELETE", "/networks/other", 409)["detail"]
    api.call("DELETE", "/chains/copy", 204)
    for network in ("net", "other"):
        api.call("DELETE", f"/networks/{network}", 204)
    assert api.get("/chains")["chains"] == api.get("/topics")["topics"] == []


def test_a_chain_that_fails_says_why_and_can_pass_over_the_message(api, settings, database):
    api.call("POST", "/networks/net/observations", body=b"station,time,east,north,up\nA,2020-01-01,0,0,0\n")
    api.call("POST", "/networks/net/observations", body=b"station,time,tilt\nB,2020-01-02,0\n")
    api.call("POST", "/networks/net/observations", body=b"station,time,east,north,up\nA,2020-01-03,0,0,0\n")
    api.chain("c", "net.positions", ("evaluate", {"model": TWO_LEVELS, "decoder": "filter"}))
    api.call("PATCH", "/chains/c", 409, json={"skip": True})
    with live.stream_worker(database, settings):
        state = api.until("/chains/c", status="failed")
        assert "the model has 3 channels" in state["error"]
        assert state["lag"] == 2
        api.call("PATCH", "/chains/c", json={"skip": True})
        assert api.drain("c")["skipped"] == 1
    assert [time[:10] for time in final_labels(api.data("c.out"))["A"]["time"]] == ["2020-01-01", "2020-01-03"]


def test_decode_ryo_keeps_the_streams_of_a_broker_apart(api, database, streams):
    api.create("sources", id="rtd", type="http")
    api.chain("ryo", "rtd.raw", "decode-ryo")
    records = {code: ryo_record(code, 1) for code in ("AAAA", "BBBB")}
    for half in (slice(20), slice(20, None)):
        with database.write() as transaction:
            for code, record in records.items():
                topics.publish(transaction, "rtd.raw", Raw(record[half], stream=code))
        api.drain("ryo")
        for paused in (True, False):
            api.call("PATCH", "/chains/ryo", json={"paused": paused})
    assert series_in(api.data("ryo.out")).keys() == records.keys()
