"""pygeoapi on its PostgreSQL provider, over a PostGIS table with the indexes that it can use."""

import json
import subprocess
import sys
from pathlib import Path

import psycopg
from psycopg.conninfo import conninfo_to_dict

from benchmarks.common import ROOT

_PINS = Path(__file__).with_name("pygeoapi-requirements.txt")
_ENVIRONMENT = ROOT / "build" / "pygeoapi"
_COLUMNS = {"height": "float8", "channels": "text[]", "epochs": "bigint", "breaks": "text[]"}  # the rest are text


def install() -> Path:
    """Gives the folder of its programs. It has an environment of its own, since it pins what it shares with us."""
    programs, installed = _ENVIRONMENT / "bin", _ENVIRONMENT / _PINS.name
    if not installed.exists() or installed.read_text() != _PINS.read_text():
        subprocess.run([sys.executable, "-m", "venv", "--clear", _ENVIRONMENT], check=True)
        subprocess.run([programs / "pip", "install", "-qq", "--no-deps", "--requirement", _PINS], check=True)
        installed.write_text(_PINS.read_text())
    return programs


def release() -> str:
    return next(line for line in _PINS.read_text().splitlines() if line.startswith("pygeoapi==")).replace("==", " ")


def store(url: str, features: list[dict]) -> None:
    names = list(features[0]["properties"])
    columns = ", ".join(f'"{name}" {_COLUMNS.get(name, "text")}' for name in names)
    with psycopg.connect(url, autocommit=True) as connection:
        if not connection.execute("SELECT 1 FROM pg_available_extensions WHERE name = 'postgis'").fetchone():
            raise SystemExit("pygeoapi needs PostGIS; on Debian, install postgresql-postgis")
        connection.execute("CREATE EXTENSION postgis")
        connection.execute(
            f'CREATE TABLE peer (id text COLLATE "C" PRIMARY KEY, geom geometry(Point, 4326), {columns})'
        )
        with connection.cursor().copy("COPY peer FROM STDIN") as copy:
            for feature in features:
                point = "SRID=4326;POINT({!r} {!r})".format(*feature["geometry"]["coordinates"])
                copy.write_row([feature["id"], point, *(feature["properties"][name] for name in names)])
        connection.execute("CREATE INDEX ON peer USING gist (geom)")


def configure(programs: Path, folder: Path, url: str) -> dict[str, str]:
    """Gives the variables that it is to be started with."""
    words = {"title": "Stations", "description": "Stations", "keywords": ["gnss"]}
    home = {"name": "Benchmark", "url": "http://localhost"}
    provider = {"type": "feature", "name": "PostgreSQL", "table": "peer", "id_field": "id", "geom_field": "geom"}
    provider["data"] = conninfo_to_dict(url)
    extents = {"spatial": {"bbox": [-180, -90, 180, 90], "crs": "http://www.opengis.net/def/crs/OGC/1.3/CRS84"}}
    configuration = {
        "server": {
            "url": home["url"],
            "encoding": "utf-8",
            "languages": ["en-US"],
            "gzip": False,
            "pretty_print": False,
            "limits": {"default_items": 100, "max_items": 10_000},
        },
        "logging": {"level": "ERROR"},
        "metadata": {
            "identification": words | {"terms_of_service": home["url"], "url": home["url"]},
            "license": home,
            "provider": home,
            "contact": home,
        },
        "resources": {"stations": words | {"type": "collection", "extents": extents, "providers": [provider]}},
    }
    variables = {"PYGEOAPI_CONFIG": folder / "pygeoapi.yml", "PYGEOAPI_OPENAPI": folder / "openapi.yml"}
    variables["PYGEOAPI_CONFIG"].write_text(json.dumps(configuration))
    generate = ["openapi", "generate", variables["PYGEOAPI_CONFIG"], "--output-file", variables["PYGEOAPI_OPENAPI"]]
    subprocess.run([programs / "pygeoapi", *generate], check=True, stdout=subprocess.DEVNULL)
    return {name: str(path) for name, path in variables.items()}
