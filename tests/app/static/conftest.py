"""One server on PostgreSQL and one browser, since each takes seconds to start. Its tests share a process."""

import os
import uuid
from dataclasses import dataclass

import httpx
import psycopg
import pytest
from playwright.sync_api import sync_playwright

from app.settings import Settings
from tests.support.alerts import receiving
from tests.support.browser import launched, portal, served, watched
from tests.support.live import Api
from tests.support.processes import serving
from tests.support.quakes import import_record
from tests.support.series import put, put_all


@dataclass
class Site:
    """The server that the browser visits, and a client of its API."""

    url: str
    api: Api
    database_url: str


@pytest.fixture(scope="package")
def playwright():
    with sync_playwright() as started:
        yield started


@pytest.fixture(scope="package")
def browser(playwright):
    with launched(playwright, os.environ.get("GROUNDSTATE_TEST_BROWSER", "chromium")) as started:
        yield started


@pytest.fixture(scope="package")
def listed_portal():
    """Give the origin of a site that may embed the charts and maps."""
    with served(portal) as origin:
        yield origin


@pytest.fixture(scope="package")
def receiver():
    """Give the one webhook receiver that the server may post to."""
    with receiving() as running:
        yield running


@pytest.fixture(scope="package")
def site(postgres_server, listed_portal, receiver, data, tmp_path_factory):
    """`ridgecrest` is daily and has models. `quake` is three minutes at 1 Hz, and its earthquake is detected."""
    home = tmp_path_factory.mktemp("site")
    name = f"test_{uuid.uuid4().hex}"
    with psycopg.connect(f"{postgres_server}/postgres", autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    url = f"{postgres_server}/{name}"
    database = Settings(home=home, database_url=url).open_database()
    variables = {"HOME": str(home), "DATABASE_URL": url, "STREAM_WORKERS": "1", "EMBED_ORIGINS": listed_portal}
    variables["ALLOWED_HOSTS"] = receiver.url.removeprefix("http://")
    with serving({f"GROUNDSTATE_{key}": value for key, value in variables.items()}, home, "--workers", "1") as server:
        put_all(database, sorted((data / "daily/ridgecrest").iterdir()), "ridgecrest")
        put(database, "station,longitude,latitude\nNONE,-118,36\n", "ridgecrest")  # listed, with no epochs
        import_record(database, data, "ridgecrest", "quake")
        head, *rows = (data / "catalogs/usgs_m5_2013_2023.csv").read_text().splitlines()
        put_all(database, {"july.csv": "\n".join([head, *(row for row in rows if row.startswith("2019-07"))])}, "quake")
        database.close()
        api = Api(httpx.Client(base_url=server.url, timeout=300))
        for network, kept in (
            ("ridgecrest", ("2018-07-01", "2020-07-01")),
            ("quake", ("2019-07-06T03:18:40Z", "2019-07-06T03:21:40Z")),
        ):
            for span in (f"../{kept[0]}", f"{kept[1]}/.."):
                api.call("DELETE", f"/networks/{network}/observations?datetime={span}")
        api.run("train", series={"network": "ridgecrest"})
        api.run("detect-earthquakes", series={"network": "quake"}, save=True)
        yield Site(server.url, api, url)


@pytest.fixture
def page(browser, site):
    with watched(browser, site.url) as opened:
        yield opened
