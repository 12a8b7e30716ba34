"""The map's overlays of motion, against the processes that they draw."""

import csv
import io
import json
import math
from contextlib import closing

import numpy as np
import pytest
from playwright.sync_api import expect

from app.settings import Settings
from tests.app.static.test_modules import call
from tests.support.browser import (
    PHONE,
    accessibility_faults,
    download,
    legend,
    overflow,
    pixels,
    press,
    settle,
    visit,
    watched,
)
from tests.support.real import import_daily

pytestmark = pytest.mark.xdist_group("dashboard")

RIDGECREST = {"network": "ridgecrest"}
INK = "#14283c"
SKY = "#56b4e9"


def table(page):
    name, content = download(page, "CSV")
    return name, list(csv.DictReader(io.StringIO(content.decode())))


def overlay(page):
    return page.locator(".map canvas").last


def east_of(rows, field):
    return {row["station"]: float(row[field]) for row in rows if row[field]}


def test_an_ellipse_has_the_axes_of_its_covariance(page):
    east, north, correlation = 0.003, 0.001, -0.6
    covariance = correlation * east * north
    variances, axes = np.linalg.eigh([[east**2, covariance], [covariance, north**2]])
    given = {"sigmas": [east, north], "correlation": correlation}
    ellipse = call(page, "map/arrows.js", "return module.ellipseOf(given);", given)
    sigmas_for_95 = math.sqrt(-2 * math.log(0.05))
    assert [ellipse["minor"], ellipse["major"]] == pytest.approx(sigmas_for_95 * np.sqrt(variances), rel=1e-3)
    assert math.tan(ellipse["angle"]) == pytest.approx(axes[1, 1] / axes[0, 1])


def test_velocities_against_a_plate_or_stable_stations_and_strain(page, site):
    visit(page, "map?network=ridgecrest&arrows=velocity&method=midas&fixed=PCFC")
    result = site.api.run("velocities", series=RIDGECREST, method="midas", frame={"plate": "PCFC"})
    name, rows = table(page)
    assert name == "ridgecrest_velocities_2018-07-02_2020-06-30.csv"
    expected = {station["station"]: station["velocity"][0] for station in result["stations"]}
    assert east_of(rows, "velocity_east_m_per_year") == expected
    expect(page.locator(".view-caption")).to_contain_text("frame: Pacific held fixed · mm/yr")

    page.get_by_label("Held fixed").select_option("Stable stations")
    expect(page.locator(".side")).to_contain_text("Nothing is held fixed yet")
    page.get_by_label("Stable stations, with").fill("P275, P276, P306")
    page.keyboard.press("Enter")
    expect(page.locator(".view-caption")).to_contain_text("P275, P276, P306 held fixed")
    assert legend(page)["Held fixed"] == 3
    result = site.api.run("velocities", series=RIDGECREST, method="midas", frame={"stable": ["P275", "P276", "P306"]})
    expected = {station["station"]: station["velocity"][0] for station in result["stations"]}
    assert east_of(table(page)[1], "velocity_east_m_per_year") == expected
    assert accessibility_faults(page) == {}

    page.get_by_label("To, UTC").fill("2018-12-31")
    page.keyboard.press("Enter")
    press(page, "Use the whole record")
    page.get_by_label("Motion").select_option("Strain rates")
    expect(page.locator(".colour-key")).to_contain_text("Greatest shear, nanostrain/yr")
    cells = site.api.run("strain", series=RIDGECREST, method="midas")["cells"]
    assert [float(row["max_shear"]) for row in table(page)[1]] == [cell["max_shear"] for cell in cells]
    assert accessibility_faults(page) == {}


def test_an_earthquakes_slip_with_its_observed_and_predicted_offsets(browser, site):
    result = site.api.run("finite-fault", series={"network": "quake"}, earthquake="ci38457511")
    with watched(browser, site.url, PHONE) as page:
        visit(page, "map?network=quake&arrows=slip")
        expect(page.locator(".facts")).to_contain_text(f"{result['magnitude']:.2f}")
        expected = {station["station"]: station["predicted"][0] for station in result["stations"]}
        assert east_of(table(page)[1], "predicted_east_m") == expected
        features = json.loads(download(page, "GeoJSON")[1])["features"]
        assert features[: len(result["patches"])] == result["patches"]
        assert len(pixels(overlay(page), SKY)) > 500
        assert overflow(page) == 0
        assert accessibility_faults(page) == {}


@pytest.mark.slow
def test_a_slow_slip_travels_as_the_time_moves(page, site, data):
    with closing(Settings(database_url=site.database_url).open_database()) as database:
        import_daily(database, data, "cascadia")
    visit(page, "map?network=cascadia&arrows=migration")
    expect(page.locator(".not-analysed", has_text="No event is stored")).to_be_visible()

    series = {"network": "cascadia", "datetime": "2009-07-01/2011-03-01"}
    event = site.api.run("network-changes", series=series, save=True)["events"][0]
    page.reload()
    settle(page)
    name, rows = table(page)
    assert name.startswith("cascadia_slow-slip_2010-08")
    assert {row["station"]: row["start"] for row in rows} == {one["station"]: one["start"] for one in event["stations"]}
    at_the_end = len(pixels(overlay(page), INK))
    page.get_by_label("Time shown").fill("2010-07-01")
    page.keyboard.press("Enter")
    settle(page)
    assert len(pixels(overlay(page), INK)) < at_the_end - 300
    assert accessibility_faults(page) == {}
    page.get_by_role("link", name="Station", exact=True).click()
    assert "t=2010-07-01" in page.url
    site.api.call("DELETE", "/networks/cascadia", 204)
