"""The overview tells what has happened in a network, and analyses it only when that is needed and allowed."""

import csv
import io
import re

import pytest
from playwright.sync_api import expect

from services.core.times import DAY, format_instant
from tests.support.browser import (
    PHONE,
    accessibility_faults,
    download,
    legend,
    overflow,
    pixels,
    settle,
    visit,
    watched,
)
from tests.support.networks import Net
from tests.support.series import START

pytestmark = pytest.mark.xdist_group("dashboard")


def date(day):
    return format_instant(START + day * DAY)[:10]


@pytest.fixture
def story(site):
    """A step on day 100, and slow slip from day 250. Only the first 200 days are stored; gives the rows of the rest."""
    net = Net.quiet(3, stations=16, days=400, gaps=False)
    net.move(net.near(0, 5), 100, [0.04, 0.02, 0])
    net.migrate(net.near(5, 6), 250, [-0.012, -0.004, 0], duration=12, delay=15)
    head, *rows = net.csv().splitlines()
    early = [row for row in rows if row.split(",")[1] < date(200)]
    site.api.call("POST", "/networks/story/stations", body=net.station_table().encode())
    site.api.call("POST", "/networks/story/observations?publish=false", body="\n".join([head, *early]).encode())
    yield "\n".join([head, *rows]).encode()
    site.api.call("DELETE", "/networks/story", 204)


def job_count(site):
    return len(site.api.get("/jobs?processID=network-changes&limit=1000")["jobs"])


def open_as_reader(page):
    """Open the overview with the role `read`. The shared server has no tokens, so the page is only told that role."""
    page.route("**/whoami", lambda route: route.fulfill(json=route.fetch().json() | {"role": "read"}))
    page.goto("/ui/#/overview?network=story")
    page.reload()
    settle(page)
    page.unroute("**/whoami")
    assert page.get_by_role("dialog").count() == 0


def test_a_network_is_analysed_once_and_caught_up(page, site, story):
    jobs = job_count(site)
    open_as_reader(page)
    expect(page.locator(".not-analysed")).to_contain_text("role write")
    assert (job_count(site), page.locator(".no-change").count(), accessibility_faults(page)) == (jobs, 0, {})

    page.reload()
    expect(page.locator("main h1")).to_have_text("story: 1 unexplained step")
    site.api.call("POST", "/networks/story/observations?publish=false", body=story)
    open_as_reader(page)
    expect(page.get_by_text(f"The epochs of {date(200)} to {date(399)} have come since")).to_be_visible()
    assert job_count(site) == jobs + 1

    page.reload()
    expect(page.locator("main h1")).to_have_text("story: 1 slow motion and 1 unexplained step")
    features = site.api.get("/collections/events/items?network=story&sortby=time")["features"]
    check_one_time_and_one_selection(page, features[1])
    assert job_count(site) == jobs + 2

    name, content = download(page, "CSV")
    rows = list(csv.DictReader(io.StringIO(content.decode())))
    assert name == f"story_events_{date(0)}_{date(399)}.csv"
    causes = {features[0]["id"]: "no known cause", features[1]["id"]: "possibly slow slip"}
    assert {row["id"]: row["cause"] for row in rows} == causes
    assert float(rows[0]["largest_motion_m"]) == pytest.approx(0.0447, abs=0.004)
    assert accessibility_faults(page) == {}


def check_one_time_and_one_selection(page, slow):
    stations = slow["properties"]["stations"]
    page.get_by_role("button", name="Slow motion at").press("Enter")
    expect(page.get_by_role("link", name="How it travelled")).to_have_attribute(
        "href", f"#/map?network=story&arrows=migration&event={slow['id']}"
    )
    assert legend(page)["Moved by then"] == len(stations)

    slider = page.get_by_label("Time of the map")
    slider.press("Home")
    for _ in range(15):
        slider.press("ArrowRight")
    page.get_by_label("Marked station").select_option(stations[0]["station"])
    shown = page.locator(".story-time span").inner_text()
    expect(page).to_have_url(re.compile(rf"t={shown}T.*&event={slow['id']}&station={stations[0]['station']}"))

    page.reload()
    settle(page)
    moved = sum(station["start"][:10] <= shown for station in stations)
    assert 0 < legend(page)["Moved by then"] == moved < len(stations)
    expect(page.get_by_label("Marked station")).to_have_value(stations[0]["station"])
    _, content = download(page, "Offsets")
    offsets = {row["station"]: float(row["east_m"]) for row in csv.DictReader(io.StringIO(content.decode()))}
    assert offsets == {station["station"]: station["offset"][0] for station in stations}


def test_an_earthquake_reads_as_a_story_on_a_phone(browser, site):
    (earthquake,) = site.api.get("/collections/events/items?network=quake&kind=earthquake")["features"]
    with watched(browser, site.url, PHONE) as phone:
        visit(phone, "?network=quake")
        expect(phone.locator(".story-heading h2")).to_contain_text(re.compile(r"M 7\.\d earthquake.*M 7.1 in the cat"))
        slip = phone.get_by_role("link", name="Slip on the fault")
        expect(slip).to_have_attribute("href", f"#/map?network=quake&arrows=slip&event={earthquake['id']}")
        assert len(pixels(phone.get_by_role("img", name="The stations' traces").locator("canvas"), "#0072b2")) > 500
        for view in (None, f"events?network=quake&id={earthquake['id']}", "network?network=ridgecrest&t=2019-07-06"):
            if view:
                visit(phone, view)
            assert (overflow(phone), accessibility_faults(phone)) == (0, {}), view
        assert list(legend(phone)) == ["Changed 2019-07-06"]
        name, content = download(phone, "CSV")
        peak = max(csv.DictReader(io.StringIO(content.decode())), key=lambda row: int(row["count"]))
        assert name.startswith("ridgecrest_stations-that-change-together_2018-07")
        assert peak["stations"].split() == phone.locator(".codes a").all_inner_texts()


def test_a_live_change_gets_its_cause(page):
    page.goto("/ui/#/nowhere")
    change = page.evaluate(
        """async () => {
            const { followCauses } = await import("./data/live-causes.js");
            const change = { previous_time: "2019-07-06T03:20:01Z", time: "2019-07-06T03:20:02Z", cause: null };
            await new Promise((found) => followCauses({ network: { id: "quake" } }, "P595", [change], found));
            return change;
        }"""
    )
    assert (change["cause"], change["earthquake"]["id"]) == ("earthquake", "ci38457511")


def test_gaps_and_the_runs_that_fill_them(page):
    page.goto("/ui/#/nowhere")
    gaps, runs = page.evaluate(
        """async () => {
            const { gapsBetween, plannedRuns } = await import("./data/scans.js");
            const small = { start: 0, end: 100, interval: 1 };
            const covers = [[], [[0, 100]], [[0, 40], [41, 99.5]], [[60, 70], [10, 20]]];
            const day = 86_400_000;
            const large = { start: 0, end: 7000 * day, interval: day, stations: 2000, epochs: 14e6 };
            const runsFor = (gap) => plannedRuns(large, { gaps: [gap] }).map((run) => [run.epochs, run.isQuick]);
            const runs = [runsFor([0, large.end]), runsFor([6990 * day, large.end])];
            return [covers.map((periods) => gapsBetween(periods, small)), runs];
        }"""
    )
    assert gaps == [[[0, 100]], [], [[100, 100]], [[0, 9], [21, 59], [71, 100]]]
    # A large network that was never analysed has no quick run, but its last ten days have one.
    assert runs == [[[8e6, False], [14e6, False]], [[820_000, True], [14e6, False]]]
