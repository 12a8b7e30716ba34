"""What a user comes for, from end to end, on real records."""

import base64
import re

import pytest
from playwright.sync_api import expect

from tests.support.browser import PHONE, drag, legend, number, pixels, press, saved_by, settle, visit, watched
from tests.support.processes import wait_until

pytestmark = pytest.mark.xdist_group("dashboard")

STATES = "#0072b2", "#e69f00"
MARKUP = "<img src=x onerror=alert(1)><b>'\"&amp;"


def drop(page, files):
    transfer = page.evaluate_handle(
        """(files) => {
            const transfer = new DataTransfer();
            for (const [name, text] of files) {
                transfer.items.add(new File([Uint8Array.from(atob(text), (one) => one.charCodeAt(0))], name));
            }
            return transfer;
        }""",
        [(name, base64.b64encode(content).decode()) for name, content in files.items()],
    )
    page.locator(".drop").dispatch_event("drop", {"dataTransfer": transfer})


def test_import_segment_search_and_annotate(page, browser, site, data):
    import_hector_mine(page, data)
    segment_and_read_the_change(page)
    search_and_annotate(page, browser, site)


def import_hector_mine(page, data):
    page.goto("/ui/")
    expect(page).to_have_url(re.compile("/ui/#/overview"))
    page.get_by_role("link", name="Operations").click()
    head, *rows = (data / "catalogs/usgs_m55_1965_2016.csv").read_bytes().splitlines()
    files = {path.name: path.read_bytes() for path in (data / "daily/hector-mine").glob("A[VZ]*")}
    files |= {"1999.csv": b"\n".join([head, *(row for row in rows if b"1999" in row)]), f"{MARKUP[:10]}.txt": b"?"}
    page.get_by_label("Into the network").fill("socal")
    drop(page, files)
    expect(page.get_by_role("heading", name="3 stations read into socal")).to_be_visible()
    expect(page.get_by_role("row", name=f"{MARKUP[:10]}.txt skipped")).to_contain_text("no known format")
    # Old files are history, and must not reach the chains and their webhooks.
    assert page.request.get("/topics/socal.positions").status == 404


def segment_and_read_the_change(page):
    page.get_by_role("link", name="See the map").click()
    press(page, "Segment the network")
    expect(page.locator(".legend li", has_text="No change")).to_contain_text(re.compile("[123]"))
    page.get_by_label("Time shown").fill("1999-10-16")
    page.keyboard.press("Enter")
    expect(page.locator(".notable li", has_text="AVRY")).to_contain_text("changed 1999-10-16")

    page.get_by_role("link", name="AVRY").click()
    change = page.get_by_role("row", name="M 7.1 earthquake")
    cells = change.get_by_role("cell")
    expect(cells.first).to_have_text("1999-10-16")
    # Agnew et al. (2002) give -20.1 and 6.3 mm.
    assert [number(text) for text in cells.all_inner_texts()[3:5]] == pytest.approx([-20.1, 6.3], abs=2.5)
    change.get_by_role("button", name="1999-10-16").click()
    settle(page)
    east = page.get_by_role("img", name="east (mm)").locator("canvas")
    before, after = (pixels(east, colour) for colour in STATES)
    assert max(x for x, _ in before) <= min(x for x, _ in after) + 3
    assert sorted(y for _, y in before)[len(before) // 2] < min(y for _, y in after)
    _, content = saved_by(page, page.get_by_role("link", name="CSV"))
    days = [line.split(",")[1][:10] for line in content.decode().splitlines()[1:]]
    assert "1999-07-18" <= days[0] < "1999-10-16" < days[-1] <= "2000-01-14"


def search_and_annotate(page, browser, site):
    visit(page, "search?network=socal&station=AVRY&period=1999-07-08/2000-01-23")
    drag(page, page.get_by_role("img", name="east (mm)"), 0.35, 0.65)
    matches = page.locator(".match")
    expect(matches.first).to_contain_text("the query")
    expect(matches.first).to_contain_text(re.compile(r"1999-09-1\d to 1999-11-1\d"))
    distances = [number(text) for text in page.locator(".match h3 .hint").all_inner_texts()]
    assert len(distances) > 3
    assert distances == sorted(distances)
    matches.first.get_by_role("button", name="Annotate").click()
    page.get_by_label("Text").fill(MARKUP)
    page.get_by_label("Tags").fill("hector mine, <i>")
    press(page, "Save")
    expect(matches.first).to_contain_text(MARKUP)
    (note,) = (one["properties"] for one in site.api.get("/collections/annotations/items?network=socal")["features"])
    assert (note["station"], note["text"], sorted(note["tags"])) == ("AVRY", MARKUP, ["<i>", "hector mine"])
    assert note["start"] < "1999-10-16" < note["end"]

    jobs = site.api.get("/jobs?processID=search")["jobs"]
    with watched(browser, site.url) as colleague:
        colleague.goto(page.url)
        expect(colleague.locator(".match h3")).to_have_text(page.locator(".match h3").all_text_contents())
    assert site.api.get("/jobs?processID=search")["jobs"] == jobs

    matches.first.get_by_role("link", name="Open").click()
    expect(page.locator(".notes")).to_contain_text(MARKUP)
    assert page.locator("main img, main .notes b").count() == 0
    press(page, "Edit")
    press(page, "Delete")
    question = page.get_by_role("dialog", name="Delete the annotation of AVRY")
    expect(question).to_contain_text(MARKUP)
    question.get_by_role("button", name="Delete").click()
    expect(page.get_by_text("None yet. Zoom to a signal")).to_be_visible()
    assert site.api.get("/collections/annotations/items?network=socal")["features"] == []


@pytest.mark.slow
def test_a_replayed_earthquake_arrives(page, browser, site):
    visit(page, "operations/flows?network=quake")
    page.get_by_label("Into a new network").fill("again")
    page.get_by_label("Speed").select_option("1")
    press(page, "Start the replay")
    expect(page.locator(".box", has_text="again-detect-earthquakes")).to_contain_text(re.compile(r"running.*/s, lag"))
    with watched(browser, site.url, PHONE) as phone:
        visit(phone, "operations/flows?network=quake")
        boxes = [box.bounding_box() for box in phone.locator(".box").all()]
        assert len({box["y"] for box in boxes}) == len(boxes) >= 4
        assert max(box["x"] + box["width"] for box in boxes) <= 390
    press(page, "Pause again")
    expect(page.locator(".box.paused")).to_contain_text("again")
    # The rest comes faster, once three pages are waiting for it.
    site.api.call("DELETE", "/sources/again", 204)
    site.api.create("sources", id="idle", type="replay", network="again", series={"network": "quake"}, speed=0.001)

    with watched(browser, site.url) as map_page, watched(browser, site.url) as strip_page:
        visit(map_page, "map?network=again")
        visit(strip_page, "station?network=again&station=P595&live=1")
        page.get_by_role("link", name="Watch the events").click()
        expect(page.get_by_text("No event of this kind")).to_be_visible()
        ranges = strip_page.get_by_role("img", name="3-D range").locator("canvas")
        quiet = len(pixels(ranges, "#d7191c"))

        def replay(name, until):
            series = {"network": "quake", "datetime": f"{site.api.get('/networks/again')['span'][1]}/{until}"}
            site.api.create("sources", id=name, type="replay", network="again", series=series, speed=40)

        replay("shaking", "2019-07-06T03:20:15Z")
        expect(page.locator("main h1")).to_contain_text(re.compile(r"M [67]\.\d earthquake in progress"))
        expect(map_page.locator(".clock")).to_contain_text("2019-07-06 03:20:15")
        assert legend(map_page)["Over 100 mm in 5 s"] >= 4
        wait_until(lambda: pixels(map_page.locator(".map canvas").last, "#f0e442"), "the epicentre is on the map")
        wait_until(lambda: len(pixels(ranges, "#d7191c")) > quiet + 30, "the strip chart is over its threshold")

        replay("rest", "..")
        expect(map_page.locator(".clock")).to_contain_text("03:21:39")
        assert legend(map_page)["Over 100 mm in 5 s"] <= 1

    site.api.drain("again-detect-earthquakes", flush=True)
    expect(page.get_by_text("in progress")).to_have_count(0)
    assert number(page.locator("dt:text-is('Magnitude') + dd").inner_text()) == pytest.approx(7.1, abs=0.3)
    expect(page.locator(".card", has_text="USGS match")).to_contain_text("ci38457511")
    for name in ("The stations' traces, by distance", "Magnitude over time"):
        assert len(pixels(page.get_by_role("img", name=name).locator("canvas"), STATES[0])) > 100
