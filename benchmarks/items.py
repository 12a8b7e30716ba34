"""Requests a second for station items, beside pygeoapi"""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import httpx
import psycopg

from app.settings import Settings
from benchmarks import pygeoapi_peer
from benchmarks.common import DATA, import_files, row, table_head, verdict
from tests.support import postgres
from tests.support.processes import SCRIPTS, running

_SECONDS = max(int(os.environ.get("GROUNDSTATE_BENCHMARK_SECONDS", 300)) // 60, 1)
_ROUNDS, _CONNECTIONS = 3, 8
# With no threads, a connection ends with its request. Kept-alive ones fall to the workers unevenly, and by chance.
_GUNICORN = ("--workers", "2", "--bind", "127.0.0.1:0")
_ITEMS = "/collections/stations/items"
_REQUESTS = {
    "A page of 100": "?limit=100&f=json",
    "A page of 100 in a box, southern California": "?bbox=-121,32,-114,37&limit=100&f=json",
    "All in a small box, around Ridgecrest": "?bbox=-118,35.3,-117,36.3&limit=100&f=json",
    "One station": "/ngl:P570?f=json",
}


def _import_stations(url: str, folder: Path) -> None:
    """Each gets epochs too, since a station with a series has more to show."""
    holdings, series = DATA / "catalogs" / "DataHoldings.txt", folder / "series.csv"
    codes = [line.split()[0] for line in holdings.read_text().splitlines()[1:]]
    rows = (f"{code},2020-01-0{day},0,0,0\n" for code in codes for day in (1, 2))
    series.write_text("station,time,east,north,up\n" + "".join(rows))
    database = Settings(database_url=url).open_database()
    import_files(database, "ngl", [holdings, series])
    database.close()


@contextmanager
def _gunicorn(programs: Path, application: str, variables: dict[str, str], folder: Path) -> Iterator[str]:
    with running(variables, folder, *_GUNICORN, application, program=programs / "gunicorn") as server:
        yield server.wait_for_address().url + _ITEMS


def _get(address: str) -> dict:
    return httpx.get(address, timeout=120).raise_for_status().json()


def _all_features(items: str) -> list[dict]:
    features, following = [], [f"{items}?limit=10000"]
    while following:
        page = _get(following[0])
        features += page["features"]
        following = [link["href"] for link in page["links"] if link["rel"] == "next"]
    return features


def _features(address: str) -> list[tuple]:
    document = _get(address)
    return [(one["id"], one["geometry"], one["properties"]) for one in document.get("features", [document])]


def _rate(address: str, seconds: int) -> float:
    command = ["wrk", "--threads", "1", "--connections", str(_CONNECTIONS), "--duration", str(seconds)]
    report = subprocess.run([*command, "--timeout", "30", address], check=True, capture_output=True, text=True).stdout
    assert "Non-2xx" not in report and "Socket errors" not in report, report
    return float(re.search(r"Requests/sec: +([\d.]+)", report)[1])


def _compare(name: str, ours: str, theirs: str) -> bool:
    features = _features(ours)
    assert features and features == _features(theirs), f"{name}: the two answer with different features"
    # By turns, so that both meet the same machine. The first round warms up every worker.
    rounds = [[_rate(one, seconds) for one in (ours, theirs)] for seconds in (1, *[_SECONDS] * _ROUNDS)]
    our_rate, their_rate = map(median, zip(*rounds[1:], strict=True))
    row(name, len(features), f"{our_rate:,.0f}", f"{their_rate:,.0f}", f"{our_rate / their_rate:.1f}")
    return our_rate > their_rate


def run() -> bool:
    if not shutil.which("wrk"):
        raise SystemExit("this needs wrk, which Debian has as a package")
    programs = pygeoapi_peer.install()
    with tempfile.TemporaryDirectory() as home, postgres.server(postgres.find_programs()) as server:
        folder, url = Path(home), f"{server}/postgres"
        _import_stations(url, folder)
        with _gunicorn(SCRIPTS, "wsgi:app", {"GROUNDSTATE_DATABASE_URL": url}, folder) as ours:
            pygeoapi_peer.store(url, stations := _all_features(ours))
            with psycopg.connect(url, autocommit=True) as connection:
                connection.execute("VACUUM ANALYZE")
            variables = pygeoapi_peer.configure(programs, folder, url)
            with _gunicorn(programs, "pygeoapi.flask_app:APP", variables, folder) as theirs:
                table_head(
                    f"Of {len(stations):,} stations", "Features", "Groundstate", pygeoapi_peer.release(), "Ratio"
                )
                ahead = [_compare(name, ours + query, theirs + query) for name, query in _REQUESTS.items()]
    return verdict("ahead of pygeoapi in each", all(ahead))
