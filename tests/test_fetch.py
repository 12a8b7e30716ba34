"""`fetch`, against a local server laid out as NGL's archive."""

import http.server
import threading
import zlib

import pytest
from click.testing import CliRunner

from app.cli import cli
from services import downloads
from tests.support.series import described, stored

pytestmark = pytest.mark.parametrize("settings", ["sqlite"], indirect=True)

HUSB = "/gps_timeseries/IGS20/tenv3/IGS20/HUSB.tenv3"


class Archive(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        content, fault = self.server.files.get(self.path), self.server.faults and self.server.faults.pop(0)
        tag = f'"{zlib.crc32(content or b"")}"'
        status = (
            503 if fault == "busy" else 404 if content is None else 304 if self.headers["If-None-Match"] == tag else 200
        )
        self.server.log.append((self.path.rpartition("/")[2], status))
        body = content if status == 200 else b""
        self.send_response(status)
        self.send_header("ETag", tag)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:1000] if fault == "drop" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def archive(data, environment, monkeypatch):
    monkeypatch.setattr(downloads, "_PAUSES", (0, 0))
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Archive) as server:
        holdings = (data / "catalogs/DataHoldings.txt").read_bytes().splitlines(True)
        server.log, server.faults = [], []
        server.files = {
            HUSB: (data / "formats/ngl/HUSB.tenv3").read_bytes(),
            "/gps_timeseries/IGS20/tenv3/NA/TPW2.NA.tenv3": (data / "formats/ngl/TPW2.NA12.tenv3").read_bytes(),
            "/NGLStationPages/DataHoldings.txt": b"".join(row for row in holdings if row[:4] in b"Sta HUSB LHAS TPW2"),
            "/NGLStationPages/steps.txt": b"HUSB  17MAY04  1  Antenna_Code_Changed\n",
        }
        variables = environment | {"GROUNDSTATE_NGL_URL": f"http://127.0.0.1:{server.server_port}"}
        server.fetch = lambda *words: CliRunner(env=variables).invoke(cli, ["fetch", *words], standalone_mode=False)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_by_code_with_retries_and_a_cache(archive, database):
    whole = archive.files[HUSB]
    archive.files[HUSB], archive.faults = b"".join(whole.splitlines(True)[:101]), ["busy", "drop"]
    result = archive.fetch("husb", "NONE", "--network", "net")
    assert (result.return_value, "has no http" in result.stderr) == (1, True)
    assert archive.log == [("HUSB.tenv3", 503), ("HUSB.tenv3", 200), ("HUSB.tenv3", 200), ("NONE.tenv3", 404)]
    assert (len(stored(database, "HUSB")), described(database, "HUSB").reference_frame) == (100, "IGS20")

    assert "100 unchanged" in archive.fetch("HUSB", "--network", "net").stdout
    assert archive.log[-1] == ("HUSB.tenv3", 304)
    archive.files[HUSB] = whole
    assert "6,704 added" in archive.fetch("HUSB", "--network", "net").stdout
    archive.faults = ["busy"] * 3
    result = archive.fetch("HUSB", "--network", "other")
    assert ("6,804 added" in result.stdout, "copy in the cache" in result.stderr) == (True, True)


def test_by_box(archive, database):
    assert "2 stations" in str(archive.fetch("--bbox", "-125,40,-120,50", "--limit", "1", "--network", "net").exception)
    result = archive.fetch("--bbox", "-125,45,-120,50", "--frame", "na", "--steps", "--network", "net")
    assert (result.return_value, "1 station, 6,256 epochs" in result.stdout, "1 step" in result.stdout) == (
        0,
        True,
        True,
    )
    assert described(database, "TPW2").reference_frame == "NA"
    assert "no code" in str(archive.fetch("../x", "--network", "net").exception)
