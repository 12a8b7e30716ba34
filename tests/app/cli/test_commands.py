"""The `groundstate` command, run as a user runs it."""

import json
import shutil
import socket
import subprocess
import sys
import sysconfig
from pathlib import Path

import httpx
import pytest

from app.cli.running import parse_inputs
from tests.support.paths import ROOT
from tests.support.processes import groundstate, serving


@pytest.fixture
def home(tmp_path):
    return {"GROUNDSTATE_HOME": str(tmp_path / "home")}


def test_help_loads_nothing_heavy():
    heavy = ["numpy", "flask", "sqlalchemy", "numba", "marshmallow", "structlog"]
    code = f"import sys, app.cli; print([m for m in {heavy} if m in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


def test_a_folder_import_goes_on_past_a_bad_file(home, tmp_path):
    folder = tmp_path / "downloads"
    folder.mkdir()
    (folder / "a.csv").write_text("time,east\n2020-01-01,x\n")
    (folder / "b.csv").write_text("time,east\n2020-01-01,1\n2020-01-02,2\n")
    (folder / "LICENSE").write_text("Do as you like.")
    (folder / "app.py").write_text("raise SystemExit('this belongs to someone else')")
    result = groundstate(home, "import", folder, "--network", "n", "--units", "mm")
    assert (result.returncode, result.stdout) == (
        1,
        "n: 1 file read, 2 skipped, 1 failed; 1 station, 2 epochs (2 added)\n",
    )
    assert "a.csv, line 2: 'x' is not a number" in result.stderr
    result = groundstate(home, "run", "despike", "network=n", cwd=folder)
    assert json.loads(result.stdout)["series"][0]["values"] == [[0.001], [0.002]]
    assert "1 of 1 stations" in result.stderr
    assert "n: 1 stations, 2 epochs" in groundstate(home, "db", "status").stdout


def test_errors_are_one_line(home):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        results = {"already in use": groundstate(home, "serve", "--port", port)}
    results |= {
        "no process 'nope'": groundstate(home, "run", "nope", "network=n"),
        "no network 'n'": groundstate(home, "run", "train", "network=n"),
        "does not exist": groundstate(home, "import", "nowhere", "--network", "n"),
        "GROUNDSTATE_CORES": groundstate(home | {"GROUNDSTATE_CORES": "many"}, "db", "status"),
        "database cannot be used": groundstate(
            {"GROUNDSTATE_DATABASE_URL": f"postgresql://u:secret@127.0.0.1:{port}/d"}, "db", "upgrade"
        ),
    }
    for message, result in results.items():
        assert (result.returncode > 0, result.stdout, result.stderr.count("\n")) == (True, "", 1), result.stderr
        assert message in result.stderr
        assert "secret" not in result.stderr


def test_inputs_on_the_command_line():
    pairs = ["network=1", "stations=0550,1054", "states=4", "omega=max", "preprocess=false", "model.inputs.seed=2"]
    assert parse_inputs(pairs) == {
        "series": {"network": "1", "stations": ["0550", "1054"]},
        "states": 4,
        "omega": "max",
        "preprocess": False,
        "model": {"inputs": {"seed": 2}},
    }
    lists = ["frame.stable=0550,1054", "frame.pole=-86,-8.4,0.19"]
    assert parse_inputs(lists) == {"frame": {"stable": ["0550", "1054"], "pole": [-86, -8.4, 0.19]}}


def test_model_files(home, tmp_path, data):
    model_id = groundstate(home, "model", "import", data / "rdahmm/ESM1").stdout.strip()
    assert groundstate(home, "model", "export", model_id, tmp_path / "out").returncode == 0
    assert (tmp_path / "out/model.pi").read_text().split()[:4] == ["0.0", "0.0", "0.0", "1.0"]


@pytest.mark.slow
def test_the_main_job_from_an_installed_wheel(home, tmp_path, data):
    """The wheel goes into an environment of its own, which borrows only the dependencies from this one."""
    leftovers = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__", "node_modules")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=leftovers)
    python = tmp_path / "env/bin/python"
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)
    (wheel,) = (source / "dist").iterdir()
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-deps", "--no-index", wheel], check=True
    )
    (packages,) = (tmp_path / "env").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(str(Path(sysconfig.get_path("purelib"))))
    shutil.rmtree(source)
    (tmp_path / "app.py").write_text("raise SystemExit('this belongs to someone else')")

    program = python.with_name("groundstate")
    home["NUMBA_OPT"] = "0"  # it has kernels of its own to compile
    assert (
        groundstate(
            home, "import", data / "daily/hector-mine", "--network", "socal", program=program, cwd=tmp_path
        ).returncode
        == 0
    )
    with (
        serving(home, tmp_path, "--workers", "1", program=program) as server,
        httpx.Client(base_url=server.url, timeout=300) as client,
    ):
        body = {"inputs": {"series": {"network": "socal", "datetime": "1998-01-01/2000-03-30"}}}
        found = client.post("/processes/segment/execution", json=body).json()["segmentations"]
        body = {"inputs": {"series": {"values": [0.01, 0.02, 0, 0.01] * 50, "rate": 5}}}
        assert "5hz" in client.post("/processes/denoise/execution", json=body).json()["settings"]["digests"]
        files = "/docs", "/static/docs/viewer.js", "/ui/", "/ui/views/map/map.js", "/ui/vendor/leaflet/LICENSE"
        assert {client.get(path).status_code for path in files} == {200}
    assert [one["changes"][0]["time"][:10] for one in found if one["station"] in ("AVRY", "AZRY")] == ["1999-10-16"] * 2
