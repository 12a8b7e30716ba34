"""Real servers and workers, as separate processes."""

import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from owslib.ogcapi.features import Features
from owslib.ogcapi.processes import Processes

from tests.support.browser import chromium, watched
from tests.support.jobs import ENDLESS, QUICK, reaches, submit
from tests.support.processes import SCRIPTS, children_of, groundstate, running, serving, wait_until
from tests.support.series import put


def stations_of(worker):
    return [pid for helper in children_of(worker) for pid in children_of(helper)]


@pytest.mark.slow
@pytest.mark.parametrize("settings", ["postgresql"], indirect=True)
def test_many_jobs_dismissal_and_a_job_that_kills_its_workers(environment, tmp_path):
    with (
        serving(environment, tmp_path, "--workers", "1") as server,
        httpx.Client(base_url=server.url, timeout=120) as client,
    ):
        with ThreadPoolExecutor(20) as threads:
            submitted = list(threads.map(lambda _: submit(client, QUICK), range(20)))
        # One asks at a time: the worker gives way to the API, and twenty would leave it little of a slow machine.
        done = [reaches(client, job, status="successful") for job in submitted]
        assert len({status["jobID"] for status in done}) == 20

        job = submit(client, ENDLESS)
        reaches(client, job, status="running", progress=50, message="segment: 1 of 2 stations")
        assert client.delete(job).json()["status"] == "dismissed"
        (worker,) = server.children("worker")
        wait_until(lambda: not stations_of(worker), "the station's process is stopped")

        job = submit(client, ENDLESS)
        for attempt in (1, 2, 3):
            reaches(client, job, status="running", attempts=attempt)
            (worker,) = server.children("worker")
            os.kill(worker, signal.SIGKILL)
        assert "3 workers died" in reaches(client, job, status="failed")["message"]
        assert client.get(job + "/results").status_code == 500
        reaches(client, submit(client, QUICK), status="successful")

        server.process.kill()
        wait_until(lambda: not server.members(), "no process outlives the server")


@pytest.mark.slow
@pytest.mark.parametrize("settings", ["sqlite"], indirect=True)
def test_a_dead_machines_job_is_taken_over(client, environment, tmp_path):
    environment |= {"GROUNDSTATE_LEASE_SECONDS": "3", "GROUNDSTATE_WORKERS": "1", "GROUNDSTATE_DRAIN_SECONDS": "1"}
    job = submit(client, ENDLESS)
    with running(environment, tmp_path, "worker"):
        reaches(client, job, status="running", attempts=1)
    with running(environment, tmp_path, "worker") as second:
        reaches(client, job, status="running", attempts=2, progress=50)
        second.process.terminate()
        assert second.process.wait(60) == 0
    assert client.get(job).json["status"] == "accepted"


@pytest.mark.parametrize("settings", ["postgresql"], indirect=True)
def test_gunicorn_with_a_separate_worker(environment, database, tmp_path):
    web = tmp_path / "web"
    scratch = tmp_path / "scratch"
    for folder in (web, scratch):
        folder.mkdir()
        for name in ("app.py", "services.py"):
            (folder / name).write_text("raise SystemExit('this belongs to someone else')")
    (web / "services.py").unlink()
    arguments = "--bind", "127.0.0.1:0", "--workers", "2", "--threads", "4", "wsgi:app"
    with running(environment, web, *arguments, program=SCRIPTS / "gunicorn") as server:
        client = httpx.Client(base_url=server.wait_for_address().url, timeout=120)
        assert client.post("/processes/segment/execution", json=QUICK).status_code == 401
        client.headers["Authorization"] = "Bearer " + groundstate(environment, "token", "create", "me").stdout.strip()
        with running(environment, scratch, "worker", "--workers", "1"):
            job = submit(client, QUICK)
            reaches(client, job, status="successful")
        shutil.rmtree(scratch)
        assert client.get(job + "/results").json()["segmentations"][0]["states"] == [0] * 6 + [1] * 6
        put(database, "time,east\n2020-01-01,1\n", station="A")
        assert client.get("/networks/net/states").json()["stations"][0]["states"] == [None]


def test_the_demo_with_owslib_and_a_browser(tmp_path):
    variables = {"GROUNDSTATE_HOME": str(tmp_path), "GROUNDSTATE_STREAM_WORKERS": ""}  # the default
    with running(variables, tmp_path, "demo", "--port", "0") as demo:
        url = demo.wait_for_address().url
        assert "earthquake" in demo.log.read_text()
        assert httpx.get(f"{url}/networks/demo", timeout=120).json()["simulated"] is True
        assert len(Features(url).collection_items("stations", limit=5)["features"]) == 5
        result = Processes(url).execute("evaluate", inputs={"series": {"network": "demo", "stations": ["SIM1"]}})
        (change,) = result["result"]["value"]["segmentations"][0]["changes"]
        assert change["time"] == Features(url).collection_item("events", "1")["properties"]["time"]

        live = httpx.get(f"{url}/stream?topics=demo-live.alerts&limit=1", timeout=120).text
        assert '"reporting":[24' in live

        with chromium() as browser, watched(browser, url) as page:
            page.goto(f"{url}/ui/")
            page.get_by_role("heading", name="demo: 1 earthquake and 1 slow motion").wait_for()
            page.get_by_role("button", name="Slow motion at 10 stations").wait_for()
            page.get_by_role("link", name="Events").click()
            page.get_by_role("heading", name="Step at").wait_for()
            page.goto(f"{url}/ui/#/overview?network=demo-live")
            page.get_by_role("link", name="Slip on the fault").wait_for()
            page.get_by_text("The chain demo-live-earthquakes watches the new epochs").wait_for()
            page.goto(f"{url}/docs")
            page.get_by_text("Segment series into modes").click()
            page.get_by_role("button", name="Try it out").click()
            page.locator("button.execute").click()
            page.locator(".live-responses-table").get_by_text("200", exact=True).first.wait_for()
