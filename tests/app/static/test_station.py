"""A station's trajectory in the dashboard, decisions that are made on its chart, and the comparison of stations."""

import csv
import io
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.app.static.test_history import change_rows, date
from tests.app.static.test_modules import call
from tests.support.browser import (
    PHONE,
    accessibility_faults,
    download,
    drag,
    number,
    overflow,
    pixels,
    press,
    settle,
    visit,
    watched,
)
from tests.support.live import as_csv
from tests.support.series import daily, noise

pytestmark = pytest.mark.xdist_group("dashboard")

CURVE = "#d7191c"
MOMENT = "#5b3a9b"
DAYS = 1000
RATES = {"A": 10, "B": -20}  # mm a year, to the east


@pytest.fixture(scope="module")
def planted(site):
    """Store two stations with no model. A steps 30 mm to the east on day 300."""
    for seed, (code, rate) in enumerate(RATES.items()):
        values = 0.001 * np.random.default_rng(seed).standard_normal((DAYS, 3))
        values[:, 0] += 0.001 * rate * np.arange(DAYS) / 365.25
        if code == "A":
            values[300:, 0] += 0.03
        site.api.call("POST", "/networks/planted/observations?publish=false", body=as_csv(daily(values, code)))
    site.api.call("POST", "/networks/planted/stations", body=b"station,longitude,latitude\nA,10,45\nB,10,45.1\n")
    return "network=planted"


def table_of(page, label):
    name, content = download(page, label)
    return name, list(csv.DictReader(io.StringIO(content.decode())))


def column(rows, heading):
    return np.array([float(row[heading]) for row in rows])


def east_chart(page):
    return page.get_by_role("img", name="east (mm)")


def decisions(site):
    steps = site.api.get("/networks/planted/steps")["steps"]
    return [(step["action"], step["time"][:10], step["end"] and step["end"][:10]) for step in steps]


def outcome(page):
    """Wait for the fit that follows a decision, and return the bar that tells of it."""
    bar = page.get_by_role("group", name="The last decision")
    expect(bar).to_contain_text("Rate (mm/yr)")
    return bar


def test_the_fit_comes_unasked_and_its_files_are_those_of_the_processes(page, site, planted):
    series = {"network": "planted", "stations": ["A"]}
    result = site.api.run("trajectory", series=series)
    (fit,) = result["stations"]
    (spectrum,) = site.api.run("spectrum", series=series)["stations"]
    visit(page, f"station?{planted}&station=A&detrend=0&t={date(500)}")
    rate = f"{1000 * fit['rate'][0]:.2f} ± {1000 * fit['rate_sigma'][0]:.2f}"
    expect(page.locator(".rates").get_by_role("row", name="east")).to_contain_text(rate)
    expect(change_rows(page)).to_have_text([re.compile(f"{date(300)}Stepunexplained")])
    assert len(pixels(east_chart(page).locator("canvas"), CURVE)) > 300
    assert pixels(east_chart(page).locator("canvas"), MOMENT)
    assert f"t={date(500)}" in page.get_by_role("link", name="Map at this time").get_attribute("href")

    name, rows = table_of(page, "Data")
    assert name == f"planted_A_trajectory_{date(0)}_{date(DAYS - 1)}.csv"
    residuals = 1000 * np.array(result["series"][0]["values"])[:, 0]
    assert column(rows, "east_residual_mm") == pytest.approx(residuals, abs=1e-3)
    assert column(rows, "east_mm") - column(rows, "east_fit_mm") == pytest.approx(residuals, abs=1e-3)
    _, rows = table_of(page, "Spectrum")
    assert column(rows, "up_model_mm2_per_cpy") == pytest.approx(1e6 * np.array(spectrum["model"])[:, 2], rel=1e-5)
    _, rows = table_of(page, "Changes")
    assert column(rows, "east_mm") == pytest.approx([30], abs=1)
    assert accessibility_faults(page) == {}


def test_the_page_removes_from_a_fit_what_the_server_does(page, site):
    days = np.arange(3000)
    values = 0.001 * noise(3000, 3)
    values[:, 0] += 0.03 * np.minimum(days - 600, 0) / 365.25 + 0.004 * np.sin(2 * np.pi * days / 365.25)
    values[2200:, 1] += 0.2 + 0.05 * np.log1p(days[:800] / 30)
    site.api.call("POST", "/networks/bent/observations?publish=false", body=as_csv(daily(values, "A")))
    result = site.api.run("trajectory", series={"network": "bent"}, remove=["rate", "seasons", "decays"])
    assert [(one["kind"], bool(one["decay"])) for one in result["stations"][0]["changes"]] == [
        ("rate", False),
        ("step", True),
    ]
    visit(page, "station?network=bent&station=A&detrend=1")
    _, rows = table_of(page, "Data")
    shown = np.column_stack([column(rows, "east_mm"), column(rows, "north_mm")])
    assert np.ptp(shown - 1000 * np.array(result["series"][0]["values"])[:, :2], axis=0).max() < 0.1


def test_decisions_are_made_on_the_chart_and_undone_with_one_press(page, site, planted):
    visit(page, f"station?{planted}&station=A&period={date(200)}/{date(399)}")
    area = east_chart(page).locator(".u-over")
    press(page, "Forbid a change")
    area.click(position={"x": area.bounding_box()["width"] / 2 + 5, "y": 60})
    before, after = re.search(r"east (\S+) ± \S+ → (\S+)", outcome(page).inner_text()).groups()
    assert number(before) == pytest.approx(RATES["A"], abs=0.5)
    assert number(after) != number(before)
    assert decisions(site) == [("forbid", date(300), None)]
    press(page, "Undo")
    expect(outcome(page)).to_contain_text(re.compile(f"Took back.*→ {before}"))
    assert decisions(site) == []

    press(page, "Mask a span")
    drag(page, east_chart(page), 20.5 / 200, 40.5 / 200)
    expect(outcome(page)).to_contain_text("Stored the mask")
    assert decisions(site) == [("mask", date(220), date(240))]
    expect(page.get_by_text(f"Of {DAYS - 21} epochs")).to_be_visible()
    page.keyboard.press("Control+z")
    expect(page.get_by_text("Of 1,000 epochs")).to_be_visible()

    page.get_by_label("Marked time").fill(date(350))
    page.get_by_role("button", name="Force a step", exact=True).press("Enter")
    for key in ("Shift+ArrowRight", "ArrowLeft", "Enter"):
        page.keyboard.press(key)
    expect(change_rows(page).filter(has_text="forced")).to_contain_text(date(359))
    assert decisions(site) == [("force", date(359), None)]
    for key in ("Tab", "Enter"):
        page.keyboard.press(key)
    expect(change_rows(page)).to_have_count(1)
    assert decisions(site) == []


def test_a_reader_is_asked_for_no_token_and_keeps_what_was_typed(browser, site):
    with watched(browser, site.url, PHONE) as page:
        page.route("**/whoami", lambda route: route.fulfill(json={"role": "read", "token": None, "reads": "public"}))
        methods = set()
        page.on("request", lambda request: methods.add(request.method))
        visit(page, "station?network=ridgecrest&station=P570")
        expect(page.get_by_role("button", name="Fit the trajectory")).to_be_visible()
        expect(page.get_by_text("the changes of the stored model")).to_be_visible()
        expect(change_rows(page).filter(has_text="2019-07-06")).to_contain_text("M 7.1 earthquake")
        assert (page.get_by_role("dialog").count(), overflow(page)) == (0, 0)

        press(page, "Mask by time")
        page.get_by_label("Note").fill("Snow")
        page.get_by_role("dialog").get_by_label("From, UTC").fill("2019-0")
        page.reload()
        expect(page.get_by_role("dialog").get_by_label("From, UTC")).to_have_value("2019-0")
        expect(page.get_by_label("Note")).to_have_value("Snow")
        press(page, "Cancel")

        press(page, "Annotate")
        page.get_by_label("Text").fill("Half a thou")
        press(page, "Save")
        expect(page.get_by_label("Token", exact=True)).to_be_visible()
        visit(page, "station/compare?network=ridgecrest&stations=P570,P573")
        expect(page.locator(".rates tbody tr")).to_have_text([re.compile(r"P570.*±"), re.compile(r"P573.*±")])
        assert (page.get_by_role("dialog").count(), overflow(page)) == (0, 0)
        page.go_back()
        expect(page.get_by_label("Text")).to_have_value("Half a thou")
        assert methods == {"GET"}


def test_a_neighbour_is_added_and_both_are_drawn_less_their_rates(page, planted):
    visit(page, f"station/compare?{planted}&stations=A,none&period={date(400)}/{date(900)}")
    expect(page.get_by_text("has no epochs of them: none")).to_be_visible()
    press(page, "Add B, 11 km away")
    settle(page)
    assert "stations=A,B" in page.url
    rates = [number(row.get_by_role("cell").nth(1).inner_text()) for row in page.locator(".rates tbody tr").all()]
    assert rates == pytest.approx(list(RATES.values()), abs=0.5)

    def slopes():
        name, rows = table_of(page, "Data")
        assert name == f"planted_A+B_comparison_{date(400)}_{date(900)}.csv"
        easts = column(rows, "east_mm").reshape(2, 501)
        return np.polyfit(np.arange(501) / 365.25, easts.T, 1)[0]

    assert slopes() == pytest.approx([0, 0], abs=0.7)
    page.get_by_label("Remove").select_option("nothing")
    assert slopes() == pytest.approx(list(RATES.values()), abs=0.7)

    page.get_by_label("Stacked").check()
    settle(page)
    first, second = (pixels(east_chart(page).locator("canvas"), colour) for colour in ("#0072b2", "#e69f00"))
    assert max(y for _, y in first) < min(y for _, y in second)
    assert accessibility_faults(page) == {}


def test_an_event_in_the_address_is_marked_and_passed_on(page, site):
    (event,) = site.api.get("/collections/events/items?network=quake&kind=earthquake")["features"]
    visit(page, f"station?network=quake&station=P595&event={event['id']}")
    assert pixels(east_chart(page).locator("canvas"), MOMENT)
    href = page.get_by_role("link", name="Overview at this time").get_attribute("href")
    assert f"event={event['id']}" in href
    assert f"t={event['properties']['time'][:19]}" in href
    expect(page.get_by_text("Nothing has looked for this station's changes")).to_be_visible()


def test_a_live_change_shows_the_cause_that_its_message_has(page):
    step = {"kind": "step", "displacement": [0.05], "sigma": [0.001], "significant": True, "from": 0, "to": None}
    explained = {"cause": "equipment", "equipment": [{"change": "Antenna_Code_Changed"}]}
    changes = [step | {"time": f"{date(0)}T12:00:00Z"}, step | explained | {"time": f"{date(9)}T12:00:00Z"}]
    body = """const { unitOf } = await import("./core/formatting.js");
        const network = { interval: 86_400_000, unit: unitOf("displacement") };
        const table = module.changesTable({ network }, ["east"], given);
        return [...table.querySelectorAll("td:nth-child(3)")].map((cell) => cell.textContent);"""
    assert call(page, "views/station/changes.js", body, changes) == ["equipment: antenna code changed", "not yet known"]
