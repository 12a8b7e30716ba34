"""A mask hides its epochs from every analysis, as if they had never been stored, and from no export."""

import json

import numpy as np
import pytest
import sqlalchemy as sa

from services.core import rearrange
from services.core.frame import Frame
from services.core.limits import Limits
from services.core.messages import Series
from services.core.network import Station
from services.core.packing import pack, unpack
from services.core.selection import Selection
from services.core.times import DAY, SECOND, WHOLE, Span, format_instant
from services.filters.base.context import Arrival
from services.jobs.sources import StoredSeries
from services.jobs.stored import StoredStations
from services.store.streams import topics
from services.store.streams.topics import Lineage
from services.streams.chains.pipeline import Pipeline, Uncommitted
from services.streams.chains.plan import plan
from tests.support import live
from tests.support.marks import on_sqlite
from tests.support.series import SIGMA, START, daily, noise

DAYS = 120
CODES = ("AAAA", "BBBB", "CCCC")
# The first and last day of each mask. Some overlap, and some lie at the ends of a record.
MASKS = {"AAAA": [(0, 4), (40, 49), (45, 54), (110, 119)], "BBBB": [(60, 60)]}
NET = {"network": "net"}


def date(day):
    return format_instant(START + day * DAY)[:10]


def mask(api, station, time, end, network="net"):
    body = {"station": station, "time": time, "end": end, "action": "mask"}
    return api.call("POST", f"/networks/{network}/steps", 201, json=body)["id"]


def mask_all(api):
    return [mask(api, code, date(first), date(last)) for code, spans in MASKS.items() for first, last in spans]


@pytest.fixture
def twins(api):
    """Stores `net`, which is 3 cm off where it is to be masked, and `clean`, which lacks those epochs."""
    whole = []
    clean = []
    for number, code in enumerate(CODES):
        is_bad = np.zeros(DAYS, bool)
        for first, last in MASKS.get(code, ()):
            is_bad[first : last + 1] = True
        frame = daily(noise(DAYS, 3, seed=number) * SIGMA + 0.03 * is_bad[:, None], code)
        whole.append(frame)
        clean.append(frame.rows(~is_bad))
    places = [Station(code, None, -117 + 0.1 * number, 34 + 0.1 * (number % 2)) for number, code in enumerate(CODES)]
    for network, frames in {"net": whole, "clean": clean}.items():
        api.place(network, places)
        api.post(network, Frame.join(frames))


@pytest.mark.slow
def test_processes_give_what_they_would_without_the_masked_epochs(api, twins, worker):
    def run(process, network, **inputs):
        if process == "search":
            inputs["query"] = {"network": network, "stations": ["AAAA"], "datetime": f"{date(30)}/{date(65)}"}
        result = api.run(process, series={"network": network}, **inputs)
        return json.dumps(result | {"warnings": [], "provenance": None}).replace(f'"{network}"', "null")

    requests = {
        "select": {"stations": ["AAAA", "BBBB"]},
        "detrend": {},
        "search": {},
        "offsets": {"time": date(61), "reference": "AAAA"},
        "field": {"points": [[-116.95, 34.02]]},
    }
    before = {process: run(process, "net", **inputs) for process, inputs in requests.items()}
    ids = mask_all(api)
    for process, inputs in requests.items():
        assert run(process, "net", **inputs) == run(process, "clean", **inputs) != before[process], process
    for decision_id in ids:
        api.call("DELETE", f"/networks/net/steps/{decision_id}", 204)
    assert {process: run(process, "net", **inputs) for process, inputs in requests.items()} == before


def test_every_way_to_read_a_stored_series_obeys(api, twins, database):
    def seen(network):
        series = StoredSeries(database, Selection(network, ["AAAA"]))
        of_chain = StoredStations(database, Lineage((network,)))
        frames = [
            series.loader("AAAA")(),
            series.beside(["BBBB"]).loader("BBBB")(),
            series.narrowed(datetime=Span(START + 42 * DAY)).loader("AAAA")(),
            series.group_loader(["AAAA"])()[0](),
            of_chain.series(CODES, WHOLE),
        ]
        return [frame.time.tolist() for frame in frames], series.span(), series.last_time("AAAA")

    mask_all(api)
    assert seen("net") == seen("clean")
    assert seen("net")[1] == Span(START + 5 * DAY, START + 109 * DAY)
    epochs = StoredStations(database, Lineage(("net",))).epochs_before(["AAAA"], START + 100 * DAY)
    assert epochs["AAAA"] == pytest.approx(80, abs=1)


def test_the_ends_of_a_live_series_are_found_in_its_tail(api, database):
    simulated = live.simulation(2)
    for first in range(0, 60, 20):
        api.post("net", live.seconds(simulated, first, first + 20))
    mask(api, "SIM1", "2019-12-01", "2020-01-01T00:00:44.5Z")
    mask(api, "SIM1", "2020-01-01T00:00:50Z", "2020-02-01")
    mask(api, "SIM2", "2020-01-01", "2020-01-01")
    series = StoredSeries(database, Selection("net"))
    assert series.span() == Span(live.START + 45 * SECOND, live.START + 49 * SECOND)
    assert series.last_time("SIM2") is None


@on_sqlite
def test_masks_are_read_once_for_all_stations(api, twins, database):
    statements = []
    mask_all(api)

    def note(connection, cursor, statement, *_):
        statements.append(statement)

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    try:
        series = StoredSeries(database, Selection("net"))
        for code in CODES:
            series.loader(code)()
        series.group_loader(CODES)()
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", note)
    assert sum("step_decisions" in statement for statement in statements) == 1


def test_positions_obey_and_exports_do_not(api, client, twins):
    def position(network):
        return client.get(f"/collections/{network}/position?coords=POINT(-116.95 34.02)&f=csv").text

    exported = api.stored("net")
    assert position("net") != position("clean")
    mask_all(api)
    assert position("net") == position("clean")
    assert api.stored("net") == exported
    again = api.call("POST", "/networks/net/observations", body=client.get("/collections/net/locations?f=csv").data)
    assert (again["added"], again["unchanged"]) == (0, len(CODES) * DAYS)


@pytest.mark.slow
@on_sqlite
def test_a_cached_plot_follows_a_decision(api, client, twins):
    address = "/collections/net/locations/AAAA?f=png"
    before = client.get(address)
    decision_id = mask(api, "AAAA", date(40), date(54))
    masked = client.get(address, headers={"If-None-Match": before.headers["ETag"]})
    assert masked.status_code == 200
    assert masked.data != before.data
    api.call("DELETE", f"/networks/net/steps/{decision_id}", 204)
    assert client.get(address).data == before.data


@pytest.mark.slow
def test_copies_say_what_they_leave_out(api, client, twins, worker):
    earlier = client.post("/processes/select/execution", json={"inputs": {"series": NET}}).headers["Link"]
    assert api.run("save", series=NET, network="copy")["warnings"] == []
    ids = mask_all(api)

    saved = api.run("save", series=NET, network="copy")
    assert saved["warnings"][0].startswith("the masked epochs of AAAA, BBBB are left out")
    assert saved["warnings"][1].startswith("31 epochs of an earlier run were removed")
    assert api.stored("copy") == api.stored("clean")
    text = client.post("/processes/encode-ascii/execution", json={"inputs": {"series": NET}})
    assert "masked epochs of AAAA, BBBB" in text.headers["Groundstate-Warnings"]
    assert api.run("select", series=NET, stations=["CCCC"])["warnings"] == []
    job = earlier.split("/jobs/")[1].split(">")[0]
    linked = api.run("select", series={"href": f"/jobs/{job}/results"})
    assert linked["series"] == api.run("select", series={"network": "clean"})["series"]
    skipped = api.run("select", series=NET | {"datetime": f"{date(41)}/{date(50)}"})["skipped"]
    assert skipped == [{"station": "AAAA", "reason": "every epoch in this period is masked"}]

    for decision_id in ids:
        api.call("DELETE", f"/networks/net/steps/{decision_id}", 204)
    api.run("save", series=NET, network="copy")
    assert api.stored("copy") == api.stored("net")


@pytest.mark.slow
def test_a_rerun_of_save_removes_only_its_own_epochs(api, twins, worker):
    residuals = {"process": "/processes/detrend", "inputs": {"series": NET}}
    api.run("save", series=residuals, network="residuals")
    api.post("uploaded", daily(np.zeros((DAYS, 3)), "AAAA"))
    mask_all(api)
    api.run("save", series=residuals, network="residuals")
    api.run("save", series=NET, network="uploaded", on_conflict="keep")
    assert len(api.stored("residuals")["AAAA"]) == DAYS - 30
    assert len(api.stored("uploaded")["AAAA"]) == DAYS


@pytest.mark.slow
def test_a_chain_leaves_masked_epochs_out(api, streams):
    simulated = live.simulation(2)
    for network in ("net", "other"):
        api.post(network, live.seconds(simulated, 0, 10))
    api.chain("both", ["net.positions", "other.positions"], "select")
    api.drain("both")
    decision_id = mask(api, "SIM1", "2020-01-01T00:00:15Z", "2030-01-01")
    for network in ("net", "other"):
        api.post(network, live.seconds(simulated, 10, 20))
    api.post("net", rearrange.of_stations(live.seconds(simulated, 20, 30), np.array([True, False])))
    api.drain("both")
    api.call("DELETE", f"/networks/net/steps/{decision_id}", 204)
    api.post("net", live.seconds(simulated, 30, 40))
    assert api.drain("both")["masked"] == 15
    epochs = {name: len(rows) for name, rows in live.series_in(api.data("both.out")).items()}
    assert epochs == {"net:SIM1": 25, "net:SIM2": 30, "other:SIM1": 20, "other:SIM2": 20}
    assert len(api.stored("net")["SIM1"]) == 40


@on_sqlite
def test_messages_that_run_again_after_a_crash_lose_the_same_epochs(api, database, settings):
    frame = live.seconds(live.simulation(1), 0, 10)
    api.post("net", frame)
    with database.read() as transaction:
        topic = topics.get(transaction, "net.positions")
    steps = plan([{"filter": "select", "inputs": {}}], [topic], Limits())
    decision_id = mask(api, "SIM1", "2020-01-01T00:00:03Z", "2020-01-02")
    running = Pipeline(database, None, steps, Limits(), None)
    work = Uncommitted()
    running.refresh_masks(work)
    assert work.must_save_state

    api.call("DELETE", f"/networks/net/steps/{decision_id}", 204)
    resumed = Pipeline(database, None, steps, Limits(), unpack(pack(running.state(settings.stream_policy()))))
    resumed.step(topic, Series(frame), Arrival(0), work)
    assert work.notes.counts["masked"] == 7
