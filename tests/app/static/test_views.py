"""Each view against what the API says."""

import json
import re
import shlex
import subprocess
from collections import Counter

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support.browser import (
    PHONE,
    accessibility_faults,
    download,
    drag,
    launched,
    legend,
    needs_chromium,
    number,
    pixels,
    press,
    settle,
    visit,
    watched,
)
from tests.support.live import seconds, simulation
from tests.support.processes import wait_until

pytestmark = pytest.mark.xdist_group("dashboard")

SHAKING = "2019-07-06T03:20:20Z"
INK = "#14283c"


def overlay(page):
    return page.locator(".map canvas").last


def test_the_status_on_the_map_is_that_of_the_active_models(page, site):
    labels = site.api.run("evaluate", series={"network": "ridgecrest"}, probabilities=False)["segmentations"]
    visit(page, "map?network=ridgecrest&t=2019-07-05")
    for step, date in enumerate(("2019-07-06", "2019-08-05", "2019-08-06")):
        if step:
            page.get_by_label("Time shown").fill(date)
            page.keyboard.press("Enter")
        else:
            press(page, "One epoch on")
        settle(page)
        counts = Counter()
        for own in (one for one in labels if f"{date}T12:00:00Z" in one["time"]):
            ages = [(np.datetime64(date) - np.datetime64(one["time"][:10])).astype(int) for one in own["changes"]]
            age = min((age for age in ages if age >= 0), default=99)
            counts["Changed that day" if age == 0 else "Changed within 30 days" if age <= 30 else "No change"] += 1
        assert +Counter(legend(page)) == counts + Counter({"No data": len(labels) - counts.total()})
        assert step or counts["Changed that day"] >= 10
    assert "t=2019-08-06" in page.url

    press(page, "Play")
    expect(page.get_by_label("Time shown")).to_have_value(re.compile("2019-08-[1-3]"))
    press(page, "Pause")
    plain = len(pixels(overlay(page), INK))
    page.get_by_label("Motion").select_option("velocity")
    expect(page.locator(".arrow-key")).to_contain_text("mm/yr")
    wait_until(lambda: len(pixels(overlay(page), INK)) > plain + 200, "the arrows are drawn")


def test_ranges_and_clusters_on_the_map_are_those_of_their_processes(page, site):
    ranges = site.api.run("window-range", series={"network": "quake"})["series"]
    ranges = {one["station"]: one["values"][one["time"].index(SHAKING)][-1] for one in ranges if SHAKING in one["time"]}
    visit(page, "map?network=quake&t=2019-07-06T03:20:19Z")  # a window does not hold its end
    assert legend(page)["Over 100 mm in 5 s"] == sum(value > 0.1 for value in ranges.values()) > 3
    shown = {text.split()[0]: number(text.split()[2]) for text in page.locator(".notable li").all_inner_texts()}
    assert shown == pytest.approx(
        {code: 1000 * ranges[code] for code in sorted(ranges, key=ranges.get)[-25:]}, abs=0.051
    )

    result = site.api.run("cluster", series={"network": "quake", "datetime": f"2019-07-06T03:18:40Z/{SHAKING}"})
    sizes = Counter(one["cluster"] for one in result["steps"][-1]["stations"])
    visit(page, f"map?network=quake&show=cluster&t={SHAKING}")
    cluster, size = next(entry for entry in sizes.most_common() if entry[0])
    assert legend(page).items() >= {"At rest, or nearly": sizes[0], f"Cluster {cluster}": size}.items()

    visit(page, f"events/clusters?network=quake&t={SHAKING}")
    assert [page.locator(f".topology {part}").count() for part in (".node", "line")] == [
        len(result["nodes"]),
        len(result["edges"]),
    ]
    page.get_by_role("button", name=f"Cluster {cluster}:").press("Enter")
    expect(page.locator(".codes a")).to_have_count(size)


def test_a_peak_shows_its_stations_and_the_count_follows_the_region(page, site):
    visit(page, "network?network=ridgecrest")
    stems = page.get_by_role("img", name="Stations that change state")
    x, y = min(pixels(stems.locator("canvas"), "#0072b2"), key=lambda pixel: pixel[1])
    stems.click(position={"x": x + 2, "y": y + 10})
    settle(page)
    assert list(legend(page)) == ["Changed 2019-07-06"]
    assert {"P570", "P573", "P093"} <= set(page.locator(".codes a").all_inner_texts())
    x, y = pixels(overlay(page), "#d55e00")[0]
    page.locator(".map").click(position={"x": x, "y": y + 6})
    assert page.locator(".leaflet-popup b").inner_text() in page.locator(".codes a").all_inner_texts()

    visit(page, "network?network=ridgecrest&at=37.9,-122,9")  # the Bay Area, 400 km away
    assert "2019-07-06" not in page.locator(".side").inner_text()
    visit(page, "network?network=ridgecrest&at=36,-119,7")
    press(page, "Scan this region and period")
    expect(page.locator(".choices li").first).to_contain_text(re.compile("2019-07-06.*M 7.1 earthquake"))


@pytest.mark.slow
def test_a_station_zooms_from_a_day_to_single_epochs_and_is_denoised(page, site):
    day = seconds(simulation(1), 0, 86_400)
    day.values[50_000, 0] = 0.5
    site.api.post("day", day, "?publish=false")
    visit(page, "station?network=day&station=SIM1")
    east = page.get_by_role("img", name="east (mm)")
    for _ in range(3):
        x, _ = min(pixels(east.locator("canvas"), "#41566b") or [(0, 0)], key=lambda pixel: pixel[1])
        box = east.locator(".u-over").bounding_box()
        share = (x + east.bounding_box()["x"] - box["x"]) / box["width"]
        drag(page, east, share - 0.03, share + 0.03)
        settle(page)
    page.mouse.move(box["x"] + box["width"] / 2 + 70, east.bounding_box()["y"] + 60)
    text = page.locator(".readout").inner_text()
    hour, minute, second = map(int, re.search(r"(\d\d):(\d\d):(\d\d)", text).groups())
    row = 3600 * hour + 60 * minute + second
    assert 0 < row - 50_000 < 4
    assert number(text.split("east")[1]) == pytest.approx(1000 * (day.values[row, 0] - day.values[0, 0]), abs=0.051)

    east.press("0")
    expect(page.get_by_label("From, UTC")).to_have_value("2020-01-01 00:00:00")
    east.press("+")
    expect(page.get_by_label("From, UTC")).to_have_value(re.compile("2020-01-01 0[56]:"))

    visit(page, "station?network=quake&station=P616")
    (clean,) = site.api.run("denoise", series={"network": "quake", "stations": ["P616"]})["series"]
    first = site.api.stored("quake")["P616"][0][3]
    page.get_by_label("Denoise").check()
    settle(page)
    page.get_by_role("img", name="up (mm)").hover(position={"x": 200, "y": 60})
    text = page.locator(".readout").inner_text()
    value = clean["values"][clean["time"].index(f"{text[:10]}T{text[11:19]}Z")][2]
    assert number(text.split("up")[1]) == pytest.approx(1000 * (value - first), abs=0.051)


def curl_inputs(page):
    words = shlex.split(page.locator("pre").first.inner_text())
    return json.loads(words[words.index("-d") + 1])["inputs"]


@pytest.mark.slow
def test_every_process_has_a_form_that_gives_its_example_back(page, site):
    for summary in site.api.get("/processes")["processes"]:
        description = site.api.get(f"/processes/{summary['id']}")
        page.goto(f"/ui/#/operations/run?process={summary['id']}")
        expect(page.locator("pre")).to_contain_text(f"/{summary['id']}/")
        labels = page.locator("form > .fields > * > :is(label[for], legend)").all_inner_texts()
        assert sorted(labels) == sorted(description["inputs"])
        before = page.locator("form:has(.fields)").element_handle()
        press(page, "Fill in the example")
        before.wait_for_element_state("hidden")
        example = description["example"]["inputs"].items()
        assert curl_inputs(page) == {name: one["value"] if isinstance(one, dict) else one for name, one in example}


def test_a_form_runs_and_its_curl_gives_the_same_with_text_as_text(page, site, tmp_path):
    code = 'it\'s $(touch ran) `touch ran` "é"'
    visit(page, "operations/run?process=despike")
    page.get_by_label("As JSON").check()
    page.get_by_label("series as JSON").fill(json.dumps({"station": code, "values": [0, 1, 0, 1, 90, 0, 1, 0, 1]}))
    page.get_by_label("threshold").fill("many")
    press(page, "Run")
    assert page.get_by_label("threshold").evaluate("field => field.validationMessage") == "many is not a number"
    page.get_by_label("threshold").fill("4")
    page.get_by_label("Result as").select_option("text/csv")
    press(page, "Run")
    shown = page.locator(".card", has_text="Download").locator("pre").inner_text()
    needs_chromium(page.context.browser, "the clipboard")
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    press(page, "Copy as curl")
    expect(page.get_by_text("Copied")).to_be_visible()
    command = page.evaluate("navigator.clipboard.readText()")
    assert subprocess.run(["sh", "-c", command], capture_output=True, text=True, cwd=tmp_path).stdout == shown
    assert code.replace('"', '""') in shown
    assert not list(tmp_path.iterdir())

    inputs = curl_inputs(page)
    visit(page, "operations/jobs")
    page.get_by_role("row", name="despike").first.get_by_role("link", name="Result").click()
    expect(page.get_by_role("button", name="Download CSV")).to_be_visible()
    assert curl_inputs(page) == inputs


@pytest.mark.slow
def test_a_workflow_has_a_form_and_its_schedule_can_be_run_and_paused(page, site):
    thinning = {"series": {"$input": "positions"}, "max_points": {"$input": "points"}}
    inputs = {"positions": {"default": {"network": "ridgecrest", "stations": ["P570"]}}, "points": {}}
    workflow = {"title": "<b>Thin</b>", "inputs": inputs, "workflow": {"process": "select", "inputs": thinning}}
    site.api.call("PUT", "/processes/thin", 201, json=workflow)
    visit(page, "operations/run?process=thin")
    expect(page.get_by_role("option", name="thin: <b>Thin</b>")).to_be_attached()
    page.get_by_label("points").fill("20")
    press(page, "Run")
    expect(page.locator(".card", has_text="Download")).to_contain_text("P570")

    schedule = {"cron": "0 0 29 2 *", "process": "/processes/thin", "inputs": curl_inputs(page)}
    site.api.call("PUT", "/schedules/seldom", 201, json=schedule)
    visit(page, "operations/schedules")
    press(page, "Pause seldom")
    expect(page.get_by_role("row", name="seldom thin")).to_contain_text("paused")
    press(page, "Run now seldom")
    page.get_by_role("row", name="seldom thin").get_by_role("link", name="Result").click()
    expect(page.locator(".card", has_text="Download")).to_contain_text("P570")
    for path in ("/schedules/seldom", "/processes/thin"):
        site.api.call("DELETE", path, 204)


def test_a_job_shows_progress_and_can_be_stopped(page, site):
    slow = {"series": {"network": "ridgecrest"}, "states": 8, "method": "em", "tries": 40, "tolerance": 0}
    options = {"json": {"inputs": slow}, "headers": {"Prefer": "respond-async"}}
    job = site.api.call("POST", "/processes/train/execution", 201, **options)["jobID"]
    visit(page, "operations/jobs")
    expect(page.get_by_role("row", name="train running")).to_contain_text(re.compile(r" [1-9]\d?%"))
    page.get_by_role("row", name="train running").get_by_role("button", name="Stop").click()
    press(page, "Stop")
    site.api.until(f"/jobs/{job}", status="dismissed")


@pytest.mark.slow
def test_a_retracted_detection_is_listed_as_no_earthquake(page, site):
    (earthquake,) = site.api.get("/collections/events/items?network=quake&kind=earthquake")["features"]
    retracted = {"retracted": True, "earthquake": None, "magnitude": 8.4}
    false_alarm = earthquake | {"id": "9999", "properties": earthquake["properties"] | retracted | {"kept": []}}

    def add_false_alarm(route):
        document = route.fetch().json()
        if "include_retracted=true" in route.request.url:
            document["features"].insert(0, false_alarm)
        route.fulfill(json=document)

    page.route(re.compile(r"/collections/events/items\?"), add_false_alarm)
    visit(page, "events?network=quake")
    expect(page.locator("main h1")).to_contain_text(re.compile(r"M 7\.\d earthquake"))
    page.get_by_role("button", name="Retracted detection").click()
    expect(page.locator("main h1")).to_have_text("Retracted detection no earthquake")
    settle(page)
    expect(page.get_by_text("The alert was retracted")).to_be_visible()
    expect(page.get_by_text("M 8.4")).to_have_count(0)


@pytest.mark.slow
def test_silent_stations_and_odd_names_across_the_antimeridian(page, site):
    codes = ["<b>A</b>", "B/1 #?&", "Ōtaki"]
    site.api.call(
        "POST",
        "/networks/odd/stations",
        body=f"station,longitude,latitude\n{codes[0]},179.5,-17\n{codes[1]},-179.5,-17\n".encode(),
    )
    rows = [
        f"{code},2020-01-{day:02},{day % 3}"
        for code, days in zip(codes, (30, 5, 30), strict=True)
        for day in range(1, days + 1)
    ]
    site.api.call(
        "POST", "/networks/odd/observations?quantity=other", body="\n".join(["station,time,tilt", *rows]).encode()
    )
    visit(page, "operations/health?network=odd&state=silent")
    expect(page.locator("tbody tr")).to_have_text([re.compile(re.escape(f"{codes[1]}Silent25 days"))])
    page.get_by_role("link", name=codes[1]).click()
    expect(page.locator("main h1")).to_have_text(codes[1])
    settle(page)
    assert pixels(page.get_by_role("img", name="tilt", exact=True).locator("canvas"), "#41566b")

    visit(page, "map?network=odd&show=range&t=2020-01-05")
    expect(page.get_by_text("No coordinates for 1 station of 3")).to_be_visible()
    red = pixels(overlay(page), "#d7191c")
    west, y = min(red)
    east, _ = max(red)
    assert east - west > 500
    page.locator(".map").click(position={"x": west + 20, "y": y + 3})
    expect(page.locator(".leaflet-popup b")).to_have_text([codes[0]])


VIEWS = (
    "map?network=ridgecrest&t=2019-07-06&arrows=offset",
    "map?network=quake&live=1&show=status",
    "overview?network=quake",
    "station/compare?network=ridgecrest&stations=P570,P573",
    "station?network=ridgecrest",
    "station?network=ridgecrest&station=P570",
    "station?network=quake&station=P595&live=1&denoise=1",
    "search?network=ridgecrest&station=P570&query=2019-06-01/2019-08-01",
    "network?network=ridgecrest&peak=2019-07-06",
    "events?network=quake",
    "events/clusters?network=quake",
    *(f"operations/{name}?network=quake" for name in ("import", "run", "jobs", "schedules", "flows", "health")),
)


@pytest.mark.slow
def test_every_view_fits_a_phone_and_is_accessible(browser, site):
    with watched(browser, site.url, PHONE) as phone:
        for view in VIEWS:
            visit(phone, view)
            assert phone.locator(".failure").all_inner_texts() == [], view
            assert phone.evaluate("document.documentElement.scrollWidth") <= 390, view  # less with a scroll bar
            assert accessibility_faults(phone) == {}, view


@pytest.mark.slow
def test_every_view_works_in_firefox(playwright, site):
    with launched(playwright, "firefox") as firefox, watched(firefox, site.url) as page:
        for view in VIEWS:
            visit(page, view)
            assert page.locator(".failure").all_inner_texts() == [], view
            assert page.locator("main .view-caption, main input").count() > 0, view
        visit(page, "map?network=quake")
        assert download(page, "Figure")[1].startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_finger_zooms_a_chart(browser, site):
    needs_chromium(browser, "raw touches")
    with watched(browser, site.url, PHONE) as phone:
        visit(phone, "station?network=ridgecrest&station=P570")
        box = phone.locator(".u-over").nth(1).bounding_box()
        touch = phone.context.new_cdp_session(phone)
        for kind, shares in (("Start", [0.4]), ("Move", [0.5]), ("Move", [0.6]), ("End", [])):
            points = [{"x": box["x"] + share * box["width"], "y": box["y"] + 40} for share in shares]
            touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
        expect(phone.get_by_label("From, UTC")).to_have_value(re.compile("2019-04"))


def test_a_mistyped_address_says_what_to_do_or_is_passed_over(page):
    for view, advice in (
        ("nowhere", "Go to the map"),
        ("map?network=none", "Choose another"),
        ("station?network=quake&station=none", "Choose another"),
        ("map?network=quake&t=soon&at=1,2&show=constructor&arrows=x&quakes=x&window=-1", "Over 100 mm in 5 s"),
        ("station?network=quake&station=P595&period=2019-02-30/x&mark=1", "It has no model yet"),
        ("operations/run?process=x&inputs=[", "Copy as curl"),
    ):
        page.goto(f"/ui/#/{view}")
        expect(page.get_by_text(advice)).to_be_visible()


def test_an_address_can_leave_the_catalogue_out(page):
    visit(page, "map?network=quake&quakes=none")
    expect(page.get_by_label("Catalogue earthquakes")).to_have_value("none")
    assert page.locator(".failure").all_inner_texts() == []


@pytest.mark.slow
def test_the_keyboard_keeps_its_place_and_old_epochs_are_not_live(page):
    visit(page, "map?network=ridgecrest&live=1&show=range")
    page.get_by_label("Stations by").press("Home")
    expect(page.get_by_text("Changed just now")).to_be_visible()
    expect(page.get_by_label("Stations by")).to_be_focused()
    expect(page.locator(".clock.stale")).to_contain_text("years")
