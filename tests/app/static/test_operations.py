"""What the views of Operations show is what the API says, and what their forms save is what was typed."""

import csv
import io
import json
import re
import shlex

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support.browser import DESK, PHONE, accessibility_faults, download, overflow, press, watched

pytestmark = pytest.mark.xdist_group("dashboard")

REFUSAL = "status of 400"
P570 = {"network": "ridgecrest", "stations": ["P570"]}


def check_usable(page):
    assert accessibility_faults(page) == {}
    page.set_viewport_size(PHONE["viewport"])
    assert overflow(page) == 0
    page.set_viewport_size(DESK["viewport"])


def downloaded_rows(page, within=None):
    name, content = download(page, "CSV", within)
    return name, list(csv.DictReader(io.StringIO(content.decode())))


def curl_body(page):
    words = shlex.split(page.locator("pre").first.inner_text())
    return json.loads(words[words.index("-d") + 1])


def follow(page, name):
    page.get_by_role("link", name=name, exact=True).click()


def agree(page, action, loss):
    expect(page.get_by_role("dialog")).to_contain_text(loss)
    page.get_by_role("dialog").get_by_role("button", name=action).click()


def ailing_network():
    """Return 200 days of 16 sound stations, one that stops, one that is behind, one that freezes and a noisy one."""
    random = np.random.default_rng(0)
    values = {f"A{number:02}": random.normal(0, 0.001, 200) for number in range(16)}
    values["STOP"] = random.normal(0, 0.001, 170)
    values["LATE"] = random.normal(0, 0.001, 195)
    values["ICE"] = np.concatenate([random.normal(0, 0.001, 150), np.full(50, 0.0123)])
    values["LOUD"] = random.normal(0, 0.03, 200)
    first_day = np.datetime64("2020-01-01")
    rows = [f"{code},{first_day + day},{value:.6f}" for code in values for day, value in enumerate(values[code])]
    return "\n".join(["station,time,tilt", *rows]).encode()


def test_health_lists_the_sickest_first(page, site):
    site.api.call("POST", "/networks/ailing/observations?quantity=other", body=ailing_network())
    site.api.call("POST", "/networks/ailing/stations", body=b"station,longitude,latitude\nNEW,-118,36\nICE,-117,35\n")
    page.goto("/ui/#/operations/silent?network=ailing")
    first_cells = page.locator("tbody td:first-child")
    expect(first_cells).to_have_count(14)
    assert "#/operations/health" in page.url
    assert first_cells.all_inner_texts()[:5] == ["STOP", "ICE", "LOUD", "LATE", "NEW"]
    expect(page.get_by_role("row", name="STOP")).to_contain_text(re.compile("Silent30 days85.0%"))
    expect(page.get_by_role("row", name="NEW")).to_contain_text("No epochs")
    check_usable(page)

    name, rows = downloaded_rows(page)
    assert name == "ailing_health_2020-01-01_2020-07-18.csv"
    told = site.api.get("/networks/ailing/health?datetime=2020-01-01/2020-07-18")["stations"]
    shown = {row["station"]: (row["state"], float(row["completeness"])) for row in rows}
    assert shown == {entry["station"]: (entry["state"], entry["completeness"]) for entry in told}

    page.get_by_role("button", name="1 Frozen").press("Enter")
    expect(first_cells).to_have_text(["ICE"])
    page.get_by_label("To, UTC").fill("2020-05-01")
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="19 OK")).to_be_visible()
    press(page, "Show all stations")
    page.get_by_label("Silent after").fill("0.01")
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="20 Silent")).to_be_visible()
    press(page, "At present")
    expect(page.get_by_text("The whole network has stopped")).to_be_visible()
    site.api.call("DELETE", "/networks/ailing", 204)


def test_a_chain_is_built_changed_and_deleted(browser, site):
    site.api.call("PUT", "/networks/built", 201)
    with watched(browser, site.url, expected=REFUSAL) as page:
        page.goto("/ui/#/operations/chain?network=built")
        page.get_by_label("Id", exact=True).fill("made")
        for name in ("evaluate", "select"):
            page.get_by_label("Filter to add as step 1").select_option(name)
            press(page, "Add as step 1")
        offered = page.get_by_label("Filter to add as step 2").locator("option").all_inner_texts()[1:]
        fitting = [entry for entry in site.api.get("/filters")["filters"] if "series" in entry["input"]]
        assert offered == [f"{entry['id']}: {entry['title']}" for entry in fitting]
        expect(page.get_by_label("Filter to add as step 3")).to_have_count(0)
        press(page, "Move step 2 up")
        expect(page.get_by_role("group", name="Step 2")).to_contain_text("but gets labels")
        press(page, "Move step 1 down")
        page.get_by_label("stations", exact=True).fill("A, B")
        page.get_by_label("train_epochs").fill("-5")

        page.reload()
        press(page, "Save")
        expect(page.get_by_role("group", name="Step 2").locator(".refusal")).to_contain_text("train_epochs: must be")
        expect(page.get_by_label("train_epochs")).to_be_focused()
        check_usable(page)
        page.get_by_label("train_epochs").fill("60")
        steps = [
            {"filter": "select", "inputs": {"stations": ["A", "B"]}},
            {"filter": "evaluate", "inputs": {"train_epochs": 60}},
        ]
        assert curl_body(page)["steps"] == steps
        press(page, "Save")
        press(page, "Pause made")
        assert site.api.until("/chains/made", status="paused")["steps"] == steps

        # No field can show a code with a comma, or a value that is wrapped. A workflow's series needs no field.
        steps[0]["inputs"] = {"stations": ["A,1"], "channels": {"value": ["east"]}}
        pace = {"process": "resample", "inputs": {"series": {"$input": "positions"}, "interval": 5}}
        site.api.call("PUT", "/processes/pace", 201, json={"inputs": {"positions": {}}, "workflow": pace})
        steps.insert(1, {"filter": "pace", "inputs": {}})
        before = site.api.call("PUT", "/chains/made", json=site.api.get("/chains/made") | {"steps": steps})
        follow(page, "Edit made")
        page.get_by_role("group", name="Step 3").locator("summary").click()
        page.get_by_label("train_epochs").fill("90")
        press(page, "Save")
        expect(page.get_by_role("dialog").get_by_role("listitem")).to_have_count(1)
        agree(page, "Change", "The state of the step evaluate")
        expect(page.get_by_role("button", name="Resume made")).to_be_visible()
        steps[2]["inputs"]["train_epochs"] = 90
        after = site.api.get("/chains/made")
        assert after["steps"] == steps
        for name in ("input", "from", "output", "status", "created"):
            assert after[name] == before[name]
        check_usable(page)

        press(page, "Delete made")
        agree(page, "Delete", "Its state")
        expect(page.get_by_role("button", name="Resume made")).to_have_count(0)
    site.api.call("GET", "/chains/made", 404)
    for path in ("/networks/built", "/processes/pace"):
        site.api.call("DELETE", path, 204)


def save_a_workflow(page, api):
    page.goto("/ui/#/operations/run?network=ridgecrest&process=select")
    page.get_by_label("stations", exact=True).first.fill("P570")
    page.get_by_label("max_points").fill("twenty")
    page.reload()
    expect(page.get_by_label("max_points")).to_have_value("twenty")
    page.get_by_label("max_points").fill("20")
    check_usable(page)
    follow(page, "Save as a workflow")
    page.get_by_label("Id", exact=True).fill("few")
    for place in ("series.stations", "series.datetime"):
        page.get_by_role("checkbox", name=place).check()
    page.reload()
    expect(page.get_by_role("checkbox", name="series.stations")).to_be_checked()
    check_usable(page)
    press(page, "Save")
    follow(page, "Edit few")
    page.get_by_role("combobox", name="max_points").fill("10")
    press(page, "Save")
    expect(page.get_by_role("row", name="few select")).to_contain_text("stations")
    check_usable(page)

    saved = api.get("/processes/few")
    series = {"network": "ridgecrest", "stations": {"$input": "stations"}, "datetime": {"$input": "datetime"}}
    assert saved["workflow"]["inputs"] == {"series": series, "max_points": 10}
    assert {name: entry["default"] for name, entry in saved["inputs"].items()} == {
        "stations": ["P570"],
        "datetime": None,
    }


def test_a_form_becomes_a_workflow_and_then_a_schedule(page, site):
    save_a_workflow(page, site.api)
    follow(page, "Schedule few")
    page.get_by_label("Id", exact=True).fill("leap")
    page.get_by_label("When (UTC)").select_option("Every hour")
    assert curl_body(page)["cron"] == "0 * * * *"
    page.get_by_label("As cron").fill("0 0 29 2 *")
    page.get_by_label("datetime").fill("1990-01-01/1990-02-01")
    expect(page.get_by_text("Next runs")).to_contain_text("-02-29 00:00:00")
    check_usable(page)
    press(page, "Save")
    press(page, "Run now leap")
    failed = site.api.until("/schedules/leap", lambda schedule: (schedule["last_run"] or {}).get("error"))["last_run"]

    follow(page, "Edit leap")
    page.get_by_label("datetime").fill("2019-07-01/2019-07-31")
    press(page, "Save")
    press(page, "Run now leap")
    follow(page, "Runs leap")
    runs = page.locator(".card", has_text="Last runs of leap")
    expect(runs.get_by_role("link", name="Result")).to_be_visible()
    _, rows = downloaded_rows(page, runs)
    assert [(row["status"], row["error"]) for row in rows] == [("successful", ""), ("failed", failed["error"])]
    check_usable(page)

    runs.get_by_role("link", name="Result").click()
    name, content = download(page, "JSON")
    assert name == "ridgecrest_P570_few_2019-07-01_2019-07-31.json"
    expected = site.api.run("select", series=P570 | {"datetime": "2019-07-01/2019-07-31"}, max_points=10)
    assert json.loads(content)["series"] == expected["series"]

    page.goto("/ui/#/operations/jobs?process=few")
    page.get_by_role("row", name="successful").get_by_role("button", name="Delete").click()
    agree(page, "Delete", "Its result")
    site.api.until(f"/jobs/{rows[0]['jobID']}", status="dismissed")
    check_usable(page)
    for tab, name, loss in (("Schedules", "leap", "its runs"), ("Workflows", "few", "saved inputs")):
        follow(page, tab)
        press(page, f"Delete {name}")
        agree(page, "Delete", loss)
        expect(page.get_by_role("button", name=f"Delete {name}")).to_have_count(0)
    site.api.call("GET", "/processes/few", 404)


def import_a_file(page, file):
    file.write_text("station,time,east,north,up\nA,2020-01-01,0,0,0\nA,2020-01-02,0.001,0,0\n")
    page.goto("/ui/#/operations/import")
    page.get_by_label("Into the network").fill("sent")
    page.reload()
    page.get_by_label("publish").select_option("true")
    page.locator("input[type=file]").first.set_input_files(file)
    name, rows = downloaded_rows(page)
    assert name.startswith("import-into-sent_")
    assert [(row["file"], row["status"], row["epochs"]) for row in rows] == [(file.name, "read", "2")]
    check_usable(page)


def test_a_sink_shows_its_deliveries_and_not_its_address(browser, site, receiver, tmp_path):
    with watched(browser, site.url) as page:
        site.api.call("PUT", "/networks/sent", 201)
        site.api.chain("copy", "sent.positions", "select")
        page.goto("/ui/#/operations/sinks")
        page.get_by_label("Id", exact=True).fill("hook")
        page.get_by_label("Topic").select_option("copy.out")
        page.get_by_label("Address").fill(f"{receiver.url}/hidden-path")
        assert "hidden" not in page.evaluate("JSON.stringify(sessionStorage)")
        press(page, "Add")
        expect(page.get_by_text("It has tried to send nothing yet")).to_be_visible()

        receiver.status = 503
        import_a_file(page, tmp_path / "two.csv")
        follow(page, "Sinks")
        expect(page.get_by_role("heading", name="hook failing")).to_be_visible()
        expect(page.get_by_text("1 message waiting")).to_be_visible()
        receiver.status = 204
        expect(page.locator("tbody tr")).to_contain_text(["delivered1 of copy.out", "HTTP 503"])
        assert len(receiver.at("/hidden-path")) == 1
        assert "hidden-path" not in page.content()
        _, rows = downloaded_rows(page)
        told = site.api.get("/sinks/hook")["deliveries"]
        assert [(row["time"], row["outcome"]) for row in rows] == [(entry["time"], entry["outcome"]) for entry in told]
        check_usable(page)
        press(page, "Delete hook")
        agree(page, "Delete", "any secret")
        expect(page.get_by_text("There is no sink")).to_be_visible()
    site.api.call("DELETE", "/networks/sent", 204)
