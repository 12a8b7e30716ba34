"""A station's history in the dashboard: the kinds of change, the trend, and users' decisions."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from schemas.histories import bend_document
from schemas.models import trend_document
from services.core.model import Preprocessing, SpikeRule, Trend
from services.core.terms import Decay, FittedTerm, RateChange
from services.core.times import DAY, SECOND, format_instant
from tests.app.static.test_journeys import MARKUP
from tests.app.static.test_modules import call
from tests.support.browser import QUIET, legend, needs_chromium, number, pixels, press, settle, visit, watched
from tests.support.live import as_csv
from tests.support.processes import wait_until
from tests.support.series import START, daily, noise

pytestmark = [pytest.mark.xdist_group("dashboard"), pytest.mark.slow]

RETRAINING = "The model needs retraining"
HATCHING = "#75828f"


def date(day):
    return format_instant(START + day * DAY)[:10]


def store_and_train(site, network, body, query=""):
    site.api.call("POST", f"/networks/{network}/observations?publish=false{query}", body=body)
    (model,) = site.api.run("train", series={"network": network})["models"]
    return model


def change_rows(page):
    return page.locator(".changes tbody tr")


def canvas_of(page, name="east (mm)"):
    return page.get_by_role("img", name=name).locator("canvas")


def east_at(page, share):
    """Return what the readout has for east, at a share of the chart's width."""
    area = page.get_by_role("img", name="east (mm)").locator(".u-over")
    area.hover(position={"x": share * area.bounding_box()["width"], "y": 40})
    return number(page.locator(".readout").first.inner_text().split("east")[1])


def decide(page, note="", **times):
    """Fill in the open dialog, and save it."""
    dialog = page.get_by_role("dialog")
    for label, text in times.items():
        dialog.get_by_label(f"{label}, UTC").fill(text)
    dialog.get_by_label("Note").fill(note)
    press(page, "Save")
    settle(page)


def segment_again(page):
    expect(page.get_by_text(RETRAINING)).to_be_visible()
    press(page, "Segment again")
    expect(page.get_by_text(RETRAINING)).to_be_hidden()
    settle(page)


def test_the_page_subtracts_what_the_server_does(page):
    trend = Trend(START, np.zeros(2), np.array([0.02, -0.01]), np.zeros(2), noise(4, 2))
    terms = (
        Decay(START + 100 * DAY, 30 * DAY, "log"),
        Decay(START + 100 * DAY, 200 * DAY, "exp"),
        RateChange(START + 300 * DAY, bends_past=True),
        RateChange(START + 700 * DAY),
    )
    bends = tuple(FittedTerm(term, np.array([size, np.nan]), np.ones(2)) for size, term in enumerate(terms, 1))
    time = START + np.arange(-50, 1000, 7) * DAY
    expected = trend.at(time) + Preprocessing(trend, SpikeRule(), np.ones(2), 0, 0, bends).bends_at(time)

    given = {
        "trend": {name: np.asarray(value).tolist() for name, value in trend_document(trend).items()},
        "bends": [bend_document(bend) | {"size": [bend.size[0], None], "sigma": None} for bend in bends],
        "times": (1000 * time // SECOND).tolist(),
    }
    body = "const at = module.smoothMotion(given); return given.times.map((time) => [at(0, time), at(1, time)]);"
    assert np.array(call(page, "data/trends.js", body, given)) == pytest.approx(expected, abs=1e-9)


def test_each_of_64_states_has_its_own_colour(page):
    colours = call(page, "core/palette.js", "return given.map(module.stateColour);", list(range(64)))
    assert len(set(colours)) == 64
    assert all(re.fullmatch("#[0-9a-f]{6}", colour) for colour in colours)


def test_tohoku_is_one_entry_and_the_chart_is_flat_after_it(page, site, data):
    body = (data / "daily/japan/J188neu9818.csv").read_bytes()
    store_and_train(site, "tohoku", body, "&columns=time,north,east,up&units=mm&station=J188")
    visit(page, "station?network=tohoku&station=J188&period=2011-04-01/2018-04-01&detrend=1")
    expect(change_rows(page).filter(has_text="2011-03")).to_have_text([re.compile("2011-03-11Stepthen a decay")])
    shares = (0.01, 0.05, 0.2, 0.5, 0.99)
    assert np.ptp([east_at(page, share) for share in shares]) < 20
    page.get_by_label("Remove").select_option("nothing")
    assert np.ptp([east_at(page, share) for share in shares]) > 700


def test_each_kind_is_told_once_in_the_list_and_on_the_map(page, site):
    days = np.arange(3000)
    values = 0.001 * noise(3000, 3) * np.where(days < 2500, 1, 3)[:, None]
    values[400:460, 0] += 0.04
    values[:, 1] += 0.02 * np.clip((days - 1000) / 40, 0, 1)
    values[:, 0] += 0.02 * np.maximum(days - 1700, 0) / 365.25
    store_and_train(site, "kinds", as_csv(daily(values, "A")))
    visit(page, "station?network=kinds&station=A&detrend=1")
    rows = [row.get_by_role("cell").all_inner_texts() for row in reversed(change_rows(page).all())]
    excursion, transient, rate, noisier = rows
    assert excursion[:2] == [f"{date(400)} to {date(460)}", "Away and back (excursion)"]
    assert (transient[1], number(transient[4])) == ("Slow shift (transient)", pytest.approx(20, abs=1))
    assert (rate[1], number(rate[3])) == ("Change of rate", pytest.approx(20, abs=1))
    assert (noisier[1], number(noisier[3])) == ("Change of noise", pytest.approx(3, abs=0.5))
    assert abs(east_at(page, 0.75) - east_at(page, 0.5)) < 6  # the later rate would make it 30 mm

    change_rows(page).last.get_by_role("button", name=date(400)).click()
    settle(page)
    east_at(page, 0.5)
    expect(page.locator(".readout").first).to_contain_text("Away and back")
    opacities = canvas_of(page, "north (mm)").evaluate(
        """(canvas) => [0.3, 0.53, 0.8].map((share) =>
            canvas.getContext("2d").getImageData(share * canvas.width, 24, 1, 1).data[3])"""
    )
    assert [opacity > 0 for opacity in opacities] == [False, True, False]

    for day, status in ((400, "Changed that day"), (460, "No change")):
        visit(page, f"map?network=kinds&t={date(day)}")
        assert legend(page)[status] == 1


def test_decisions_are_made_obeyed_and_undone(browser, site):
    values = 0.001 * noise(1000, 3)
    values[300:, 0] += 0.01
    first_model = store_and_train(site, "decided", as_csv(daily(values, "A")))
    with watched(browser, site.url, expected="status of 400") as page:
        visit(page, f"station?network=decided&station=A&period={date(600)}/{date(640)}")
        mask_what_is_shown(page, site)
        segment_again(page)
        (active,) = site.api.get("/models?network=decided&active=true")["models"]
        assert active["id"] != first_model["id"]
        assert (active["span"], active["epochs"]) == (first_model["span"], first_model["epochs"] - 41)

        press(page, "Forbid")
        expect(page.get_by_text("The trajectory has none")).to_be_visible()
        press(page, "Force by time")
        decide(page, Time=date(800))
        expect(change_rows(page)).to_have_text([re.compile(f"{date(800)}Stepforced")])
        segment_again(page)
        expect(change_rows(page).filter(has_text="forced")).to_contain_text(date(800))
        expect(change_rows(page).filter(has_text=re.compile(f"{date(300)}Step"))).to_have_count(0)

        for remaining in (2, 1, 0):
            page.get_by_role("button", name="Take back").first.click()
            press(page, "Take it back")
            expect(page.locator(".decisions li")).to_have_count(remaining)
            settle(page)
        assert site.api.get("/networks/decided/steps")["steps"] == []
        assert not pixels(canvas_of(page), HATCHING)
        segment_again(page)
        expect(change_rows(page)).to_have_text([re.compile(f"{date(300)}Step")])


def mask_what_is_shown(page, site):
    press(page, "Mask by time")
    decide(page, To=date(500))
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("is before")
    decide(page, "Snow", To=date(640))
    press(page, "Edit")
    decide(page, MARKUP)
    (mask,) = site.api.get("/networks/decided/steps")["steps"]
    assert (mask["time"], mask["end"][:19]) == (f"{date(600)}T00:00:00Z", f"{date(640)}T23:59:59")
    assert mask["note"] == MARKUP

    page.reload()  # the advice to retrain must outlast that
    settle(page)
    expect(page.locator(".decisions .note")).to_have_text(MARKUP)
    assert page.locator("main img").count() == 0
    assert len(pixels(canvas_of(page), HATCHING)) > 1000


def test_a_slow_answer_is_waited_for_while_the_slider_moves(page, site):
    held = []
    page.route(re.compile("/ridgecrest/states"), lambda route: held.append(route))
    jobs = site.api.get("/jobs")["jobs"]
    page.goto("/ui/#/map?network=ridgecrest&t=2019-07-01")
    for _ in range(5):
        page.get_by_role("slider").press("ArrowRight")
        page.wait_for_timeout(300)  # longer than the slider has to rest
    expect(page.get_by_text("Loading the mode status")).to_be_visible()
    (request,) = held
    request.continue_()
    settle(page)
    assert legend(page)["Changed that day"] >= 10
    assert site.api.get("/jobs")["jobs"] == jobs


def test_offsets_are_asked_for_once_the_time_rests(page):
    needs_chromium(page.context.browser, "the bodies of requests")
    visit(page, "map?network=ridgecrest&t=2019-07-01")
    held = []
    page.route(re.compile("/offsets/execution"), lambda route: held.append(route))
    page.evaluate(
        """() => {
            const choice = document.querySelector("select:has([value=offset])");
            choice.value = "offset";
            choice.dispatchEvent(new Event("change"));
            for (let step = 0; step < 5; step++) document.querySelector("[title='One epoch on']").click();
        }"""
    )
    expect(page.get_by_text("Working out offsets")).to_be_visible()
    wait_until(lambda: page.wait_for_timeout(QUIET) or held, "the job is asked for")
    assert [route.request.post_data_json["inputs"]["time"][:10] for route in held] == ["2019-07-06"]
