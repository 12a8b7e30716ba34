"""The one story that `segment`, `trajectory`, `offsets`, `velocities` and `status` tell of a station."""

from collections import Counter

import numpy as np
import pytest

from services.core.times import DAY, Span, format_instant, parse_instant
from tests.support.histories import as_csv, log_times_by_station, score_of, with_planted_steps
from tests.support.marks import on_sqlite
from tests.support.real import SLOW_SLIP, import_daily
from tests.support.series import START, daily, flicker, noise, plate_motion, put, put_all, stored

NET = {"network": "net"}
DAYS = np.arange(1200)


def date(day):
    return format_instant(START + day * DAY)[:10]


def told(changes):
    return [(change["time"][:10], change["kind"], change["cause"]) for change in changes]


def segmented(execute, series=NET, **settings):
    return execute("segment", series=series, probabilities=False, **settings)["segmentations"]


@pytest.fixture
def eventful(database):
    """A station with a change of antenna on day 300, an earthquake on day 700, and snow from day 1000."""
    values = plate_motion(1200) + flicker(1200, 0)
    values[300:, 1] += 0.008
    values[700:, 0] += 0.05 + 0.02 * np.log1p(DAYS[:500] / 20)
    values[1000:1040] += [0.01, 0.01, 0.03]
    put(database, as_csv([daily(values, "ABCD")]))
    put(database, "station,longitude,latitude\nABCD,-117,35\n")
    put(database, "ABCD  10OCT28  1  Antenna_Code_Changed\n", name="steps.txt")
    put(database, f"time,latitude,longitude,depth,mag,id\n{date(700)}T00:10:00Z,35.3,-117,8,7.0,ci1\n")
    return [(date(300), "step", "equipment"), (date(700), "step", "earthquake"), (date(1000), "excursion", None)]


def test_every_process_tells_the_same_story(eventful, execute, api):
    (status,) = execute("status", series=NET, time=date(710))["stations"]
    (segmentation,) = segmented(execute)
    changes = segmentation["changes"]
    assert told(changes) == eventful
    antenna, earthquake, snow = changes
    assert (antenna["equipment"][0]["change"], antenna["decay"]) == ("Antenna_Code_Changed", None)
    assert earthquake["earthquake"]["id"] == "ci1"
    assert earthquake["decay"]["displacement"][0] == pytest.approx(0.02 * np.log1p(25), abs=0.004)
    assert snow["end"][:10] == date(1040)
    assert segmentation["states"] == np.repeat([0, 1, 2, 3, 2], [300, 400, 300, 40, 160]).tolist()
    assert not segmentation["needs_retraining"]

    (trajectory,) = execute("trajectory", series=NET)["stations"]
    assert trajectory["changes"] == [
        {name: value for name, value in change.items() if name not in ("from", "to")} for change in changes
    ]
    assert execute("evaluate", series=NET)["segmentations"][0]["changes"] == changes
    assert [change["kind"] for change in api.get("/networks/net/states/ABCD")["changes"]] == [
        "step",
        "step",
        "excursion",
    ]
    assert (status["status"], status["cause"]) == ("changed_recently", "earthquake")
    (offset,) = execute("offsets", series=NET, earthquake="ci1")["stations"]
    assert offset["offset"] == pytest.approx(earthquake["displacement"]) == status["displacement"]
    assert offset["offset"][0] == pytest.approx(0.05, abs=0.002)
    assert execute("velocities", series=NET)["stations"][0]["velocity"] == trajectory["rate"]


@on_sqlite
def test_a_model_with_a_history_can_be_sent_back_and_follows_its_decay_into_later_data(eventful, execute):
    early = NET | {"datetime": f"../{date(900)}"}
    (model,) = execute("train", series=early)["models"]
    assert [bend["kind"] for bend in model["preprocessing"]["bends"]] == ["log"]
    (inline,) = execute("evaluate", series=early, model=model)["segmentations"]
    assert told(inline["changes"]) == eventful[:2]
    for causal in ({}, {"lag": 5}):
        (later,) = execute("evaluate", series=NET | {"datetime": f"{date(901)}/{date(990)}"}, **causal)["segmentations"]
        assert (set(later["states"]), later["needs_retraining"]) == ({2}, False)
    model["history"]["states"][-1] = 9
    assert "beyond the model's 3" in execute("evaluate", 400, series=early, model=model)["detail"]


@on_sqlite
def test_a_history_does_not_label_other_data_of_the_same_times(execute):
    def series(*lengths):
        return {"values": (np.repeat([0, 10, 0], lengths) + noise(100)).tolist(), "rate": 1}

    (model,) = execute("train", series=series(30, 40, 30))["models"]
    (other,) = execute("evaluate", series=series(10, 20, 70), model=model["id"])["segmentations"]
    assert other["states"] == np.repeat([0, 1, 0], [10, 20, 70]).tolist()


@on_sqlite
def test_steps_are_forced_and_forbidden_and_spans_masked_until_the_decision_is_deleted(eventful, execute, api):
    def decide(day, action, **more):
        body = {"station": "ABCD", "time": date(day), "action": action, **more}
        return api.call("POST", "/networks/net/steps", 201, json=body)["id"]

    segmented(execute)
    ids = [decide(300, "forbid"), decide(500, "force"), decide(995, "mask", end=date(1045))]
    decided = [(date(500), "step", None), eventful[1]]
    (old,) = execute("evaluate", series=NET)["segmentations"]
    assert told(old["changes"]) == decided
    assert "decisions about its steps" in old["warnings"][0]
    (new,) = segmented(execute)
    assert (told(new["changes"]), new["changes"][0]["forced"], new["needs_retraining"]) == (decided, True, False)
    (trajectory,) = execute("trajectory", series=NET)["stations"]
    assert [step["origin"] for step in trajectory["steps"]] == ["given", "earthquake"]
    statuses = [execute("status", series=NET, time=date(day))["stations"][0]["status"] for day in (300, 500)]
    assert statuses == ["no_change", "changed"]
    assert date(500) in [change["time"][:10] for change in segmented(execute, states=2)[0]["changes"]]

    detrended_at = [time[:10] for time in execute("detrend", series=NET)["trends"][0]["steps"]]
    assert (date(500) in detrended_at, date(300) in detrended_at) == (True, False)

    for number in ids:
        api.call("DELETE", f"/networks/net/steps/{number}", 204)
    assert told(segmented(execute)[0]["changes"]) == eventful


@on_sqlite
def test_remove_takes_only_the_parts_that_are_named(eventful, execute):
    def rest(*parts):
        return np.array(execute("trajectory", series=NET, remove=parts)["series"][0]["values"])

    whole = rest()
    north = (whole - rest("steps"))[:, 1]
    assert (north[299], north[301]) == (0, pytest.approx(0.008, abs=0.0015))
    assert rest("rate", "seasons", "steps", "decays")[1020] == pytest.approx([0.01, 0.01, 0.03], abs=0.007)
    assert "remove" in execute("trajectory", 400, series=NET, remove=["tides"])["detail"]


@on_sqlite
def test_the_spectrum_holds_the_residuals_variance_and_follows_its_model(execute):
    values = plate_motion(2000) + flicker(2000, 1)
    values[500:560] = np.nan
    series = {"values": np.where(np.isnan(values), None, values).tolist()}
    (found,) = execute("spectrum", series=series, bands=3)["stations"]
    (trajectory,) = execute("trajectory", series=series)["stations"]
    assert found["noise"] == trajectory["noise"]
    assert found["noise"]["index"] == pytest.approx([-1] * 3, abs=0.35)
    counts = np.array(found["counts"])
    power = np.array(found["power"])
    assert counts @ power * 365.25 / 2000 == pytest.approx(np.square(trajectory["rms"]), rel=0.02)
    assert power[counts > 50] == pytest.approx(np.array(found["model"])[counts > 50], rel=0.35)


@on_sqlite
@pytest.mark.parametrize(("unit", "rate"), [(1e-9, 50), (1e-4, 1 / 86400), (1e9, 1)])
def test_any_sensor_is_segmented_in_any_unit(execute, unit, rate):
    rows = np.arange(400)
    signal = 6.0 * (rows >= 100) + 0.2 * np.maximum(rows - 200, 0)
    values = signal[:, None] + noise(400, 2) * np.where(rows < 300, 1, 6)[:, None]
    (found,) = segmented(execute, {"values": (unit * values).tolist(), "rate": rate})
    changes = [(found["time"].index(change["time"]), change["kind"]) for change in found["changes"]]
    assert changes == [(100, "step"), (pytest.approx(200, abs=8), "rate"), (pytest.approx(300, abs=3), "noise")]
    (short,) = segmented(execute, {"values": (unit * (noise(15) + 9 * (rows[:15] >= 9))).tolist(), "rate": 1})
    assert short["states"] == [0] * 9 + [1] * 6


@pytest.mark.slow
@on_sqlite
def test_tohoku_and_its_decay_are_one_change(database, data, execute):
    put_all(
        database,
        sorted((data / "daily/japan").glob("[IJ]*[18]neu*")),
        columns=("time", "north", "east", "up"),
        units="mm",
    )
    series = NET | {"stations": ["J188", "I001"]}
    for segmentation in segmented(execute, series):
        first, *later = (change for change in segmentation["changes"] if change["time"] > "2011-03-10")
        assert (first["time"][:10], first["kind"]) == ("2011-03-11", "step")
        assert first["decay"]["displacement"][0] > 0.4
        assert not [change for change in later if change["time"] < "2012-06" and abs(change["displacement"][0]) > 0.02]
        assert len(later) <= 4
    whole, before = (
        execute("velocities", series=series | {"datetime": span}) for span in ("../2019-01-01", "../2011-03-01")
    )
    for after, unbent in zip(whole["stations"], before["stations"], strict=True):
        assert after["velocity"][:2] == pytest.approx(unbent["velocity"][:2], abs=0.002)


@pytest.mark.slow
@on_sqlite
def test_the_two_ridgecrest_earthquakes_have_their_own_offsets(database, data, execute):
    import_daily(database, data, "ridgecrest")
    series = {"network": "ridgecrest", "stations": ["P570"]}
    frame = stored(database, "P570", "ridgecrest")
    east = {day: frame.values[np.searchsorted(frame.time, parse_instant(f"2019-07-{day:02}")), 0] for day in (3, 5, 7)}
    for method in ("trajectory", "medians"):
        (first,), (second,) = (
            execute("offsets", series=series, time=day, method=method)["stations"]
            for day in ("2019-07-04", "2019-07-06")
        )
        assert first["offset"][0] == pytest.approx(east[5] - east[3], abs=0.002)
        assert second["offset"][0] == pytest.approx(east[7] - east[5], abs=0.002)
        assert first["after"] == second["before"] == "2019-07-05T12:00:00Z/2019-07-05T12:00:00Z"
    assert "2019-07-06" in execute("offsets", series=series, time="2019-07-07")["warnings"][0]

    years = series | {"datetime": "2016-01-01/2021-01-01"}
    (segmentation,) = segmented(execute, years)
    assert [change["earthquake"]["id"] for change in segmentation["changes"]] == ["ci38443183", "ci38457511"]
    assert len(execute("evaluate", series=years, lag=5)["segmentations"][0]["changes"]) <= 2


@pytest.mark.slow
@on_sqlite
def test_deep_snow_gets_no_decay_and_does_not_bend_the_rate(database, data, execute):
    put_all(database, [data / "formats/ngl/HUSB.tenv3"])
    (fit,) = execute("trajectory", series=NET)["stations"]
    (by_midas,) = execute("velocities", series=NET, method="midas")["stations"]
    assert fit["rate"] == pytest.approx(by_midas["velocity"], abs=0.002)
    assert not [step for step in fit["steps"] if step["decays"] or abs(step["offset"][2]) > 0.05]


@pytest.mark.slow
@on_sqlite
def test_slow_slip_is_a_transient_and_snow_an_excursion(database, data, execute):
    import_daily(database, data, "cascadia")
    series = {"network": "cascadia", "stations": ["ALBH", "P064"], "datetime": "2008-01-01/.."}
    albh, p064 = segmented(execute, series)
    for start, end in SLOW_SLIP:
        assert {change["kind"] for change in albh["changes"] if start <= change["time"] <= end} == {"transient"}, start
    large = [change for change in p064["changes"] if abs(change["displacement"][2]) > 0.04]
    assert {change["kind"] for change in large} == {"excursion"}
    assert {"2011", "2012"} <= {change["end"][:4] for change in large}


@pytest.mark.slow
@on_sqlite
def test_steps_planted_in_twelve_real_years_are_found_and_little_else(database, data, execute):
    put_all(database, sorted((data / "daily/ridgecrest").glob("position.P5[1-4]*")), "real")
    logs = log_times_by_station(data)
    random = np.random.default_rng(0)
    span = Span(parse_instant("2008-01-01"), parse_instant("2020-01-01"))
    frames = []
    planted = {}
    for path in sorted((data / "daily/ridgecrest").glob("position.P5[1-4]*")):
        code = path.name.split(".")[1]
        frame = stored(database, code, "real").with_channels(["east", "north"])
        frame, planted[code] = with_planted_steps(frame.rows(span.rows(frame.time)), logs[code], random)
        frames.append(frame)
    put(database, as_csv(frames))

    found = 0
    others = Counter()
    for segmentation in segmented(execute):
        code = segmentation["station"]
        score = score_of(segmentation["changes"], planted[code], logs[code])
        found += score.found.total()
        others += score.others
    assert found >= 0.95 * 4 * len(frames)
    assert others["step"] <= len(frames)
    assert others.total() - others["step"] <= 3 * len(frames)
