"""Series out of the store: OGC API - EDR, its encodings, and reading them back."""

import csv
import io
import json
from dataclasses import replace

import numpy as np
import pytest
import sqlalchemy as sa
from covjson_pydantic.coverage import Coverage, CoverageCollection
from edr_pydantic.collections import Collection
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree
from matplotlib.image import imread
from werkzeug.http import parse_options_header

from app.cli.demo import simulate_network
from app.factory import create_app
from services.analysis.decimation import decimate
from services.core.errors import InvalidInput
from services.core.frame import Frame
from services.core.network import Station
from services.core.times import SECOND
from services.formats.exchange.gml import NAMESPACES
from services.ingest.destination import Destination
from services.ingest.from_frames import write_frame
from tests.support.marks import on_sqlite
from tests.support.series import START, daily, described, noise, put, put_all, stored

PLACES = "station,longitude,latitude\nE,179.5,0\nW,-179.5,0\nZERO,0,0\nEMPTY,179.6,0\n"
ROWS = "".join(
    f"{code},2020-01-0{day},{day},,-0.5,0.1\n" for code in ("E", "W", "ZERO", "NOWHERE") for day in (1, 2, 4)
)
NAMES = ["=cmd|' /C calc'!A0", '<b>&"x", y</b>', "'@SUM(1)", "#1;=2", "$\\frac{$", "0550", "a/b é"]


@pytest.fixture
def network(database):
    put(database, PLACES, "n")
    put(database, "station,time,east,north,up,sigma_east\n" + ROWS, "n")


def keep(database, frames, stations=(), quantity=None):
    with database.write() as transaction:
        write_frame(transaction, Frame.join(frames), stations, Destination("net", quantity))


def stations_in(client, path):
    response = client.get(f"/collections/n/{path}&f=csv")
    return sorted({row["station"] for row in csv.DictReader(io.StringIO(response.text))})


def test_documents_are_valid(client, network, validate):
    collection = client.get("/collections/n").json
    validate(collection, "edr-1.1/schemas/collections/collection.yaml")
    assert Collection.model_validate_json(json.dumps(collection)).extent.spatial.bbox == [[-179.5, 0, 179.6, 0]]
    for path in ("locations?bbox=-180,-1,180,1", "locations/E,W?f=geojson"):
        document = client.get(f"/collections/n/{path}").json
        validate(document, "edr-1.1/schemas/edr-geojson/edrFeatureCollectionGeoJSON.yaml")
        validate(document, "geojson/FeatureCollection.json")
    assert document["features"][1]["properties"]["east"] == [1, 2, 4]
    for path, model in {"E": Coverage, "NOWHERE": Coverage, "n:E,W": CoverageCollection}.items():
        response = client.get(f"/collections/n/locations/{path}")
        validate(response.json, "covjson-1.0/coveragejson.json")
        model.model_validate_json(response.data)

    one = client.get("/collections/n/locations/W?datetime=2020-01-02/..").json
    assert one["domain"]["axes"] == {
        "x": {"values": [-179.5]},
        "y": {"values": [0]},
        "t": {"values": ["2020-01-02T12:00:00Z", "2020-01-04T12:00:00Z"]},
    }
    ranges = {name: array["values"] for name, array in one["ranges"].items()}
    assert ranges == {"east": [2, 4], "up": [-0.5, -0.5], "sigma_east": [0.1, 0.1], "sigma_up": [None, None]}


def test_queries(client, network):
    for path, expected in {
        "radius?coords=POINT(179.5 0)&within=112": ["E", "W"],
        "radius?coords=POINT(179.5 0)&within=111300&within-units=m": ["E"],
        "area?coords=POLYGON((179 -1,181 -1,181 1,179 1,179 -1))": ["E", "W"],
        "area?coords=MULTIPOLYGON(((0 0,1 0,1 1,0 0)),((179 -1,180 -1,180 1,179 1,179 -1)))": ["E", "ZERO"],
        "locations?bbox=179,-10,-179,10": ["E", "W"],
        "locations?datetime=2020-01-04": ["E", "NOWHERE", "W", "ZERO"],
    }.items():
        assert stations_in(client, path) == expected, path
    assert client.get("/collections/n/locations/E?f=csv&parameter-name=up&datetime=2020-01-01").text == (
        "station,time,up\nE,2020-01-01T12:00:00Z,-0.5\n"
    )
    for path, status in {
        "n/locations/E?datetime=2020-01-03": 204,
        "n/locations/EMPTY": 204,
        "n/locations/EMPTY?f=png": 204,
        "n/radius?coords=POINT(90 0)&within=1": 204,
        "n/locations/X": 404,
        "x/locations": 404,
        "n/locations/E?parameter-name=depth": 400,
        "n/radius?coords=POINT(0 100)&within=1": 400,
        "n/area?coords=POINT(0 0)": 400,
        "n/area?coords=POLYGON((0 0,1 1,1 0,0 1,0 0))": 400,
    }.items():
        assert client.get(f"/collections/{path}").status_code == status, path
    for asked in ("text/csv", "application/prs.coverage+json", "application/gml+xml", "image/png"):
        assert client.get("/collections/n/locations/E", headers={"Accept": asked}).mimetype == asked


def test_too_much_is_413(settings, network):
    client = create_app(replace(settings, max_answer_epochs=5)).test_client()
    assert client.get("/collections/n/locations/E,W").status_code == 413
    assert client.get("/collections/n/locations/E,W?datetime=2020-01-01").status_code == 200


@pytest.mark.parametrize("path", ["n/locations/E", "n/locations/E?f=png", "n", "stations/items"])
def test_an_etag_holds_until_the_data_change(client, database, network, path):
    path = f"/collections/{path}"
    unchanged = {"If-None-Match": client.get(path).headers["ETag"]}
    response = client.get(path, headers=unchanged)
    assert (response.status_code, response.data) == (304, b"")
    put(database, "station,time,east\nE,2020-01-09,1\n", "n")
    assert client.get(path, headers=unchanged).status_code == 200


@pytest.mark.parametrize("encoding", ["csv", "gml"])
@pytest.mark.parametrize(
    ("channels", "quantity"),
    [
        (("east", "north", "up"), "displacement"),
        (("east", "up"), "velocity"),
        (("up", "time", "=a (mm)", "lat"), "other"),
    ],
)
def test_csv_and_gml_read_back_to_the_same_series(client, database, validate_gml, encoding, channels, quantity):
    frames = []
    for seed, name in enumerate(NAMES):
        values = noise(230, len(channels), seed=seed) * 10.0 ** (seed - 4)
        values[::7, 0] = np.nan
        values[5] = np.nan
        time = START + np.arange(230) * SECOND // 5 + seed
        frames.append(Frame.of_station(name, time, values, channels, np.abs(values) if seed % 2 else None))
    keep(database, frames, [Station(name, "A & B", -117.25, 35.5, 600.0) for name in NAMES[1:]], quantity)
    content = client.get(f"/collections/net/locations?f={encoding}").data
    assert client.post("/networks/copy/observations", data=content).json["epochs"] == 230 * len(NAMES)
    for frame in frames:
        copy = stored(database, frame.station, "copy")
        assert (copy.channels, copy.quantity, copy.time.tolist()) == (channels, quantity, frame.time.tolist())
        np.testing.assert_array_equal(copy.values, frame.values)
        np.testing.assert_array_equal(copy.sigmas_or_nan(), frame.sigmas_or_nan())
    if encoding == "gml":
        assert set(validate_gml(content).xpath("//gml:name/text()", namespaces=NAMESPACES)) == set(NAMES)
        assert described(database, "0550", "copy") == described(database, "0550")
    else:
        texts = [
            cell for row in csv.reader(io.StringIO(content.decode())) for cell in (row if row[1] == "time" else row[:1])
        ]
        assert not [text for text in texts if text[0] in "=+-@"]


def test_a_name_stays_text_in_features_and_pictures(client, database):
    keep(database, [daily(noise(30, 2), name) for name in NAMES], [Station(name, name, 1.0, 2.0) for name in NAMES])
    rows = csv.DictReader(io.StringIO(client.get("/collections/stations/items?f=csv").text))
    assert not [row for row in rows if row["name"][0] in "=+-@"]
    features = etree.fromstring(client.get("/collections/stations/items?f=gml").data)
    assert set(features.xpath("//gs:name/text()", namespaces=NAMESPACES)) == set(NAMES)
    titles = {
        text.partition(" \u00b7 ")[0]
        for text in etree.fromstring(client.get("/collections/net/locations?f=svg").data).itertext()
    }
    assert titles >= set(NAMES)


@pytest.mark.parametrize(
    ("path", "start", "columns"),
    [
        ("daily/hector-mine/AVRY.pbo.final_nam08.pos", " 19", (12, 13, 14)),
        ("formats/ngl/LHAS.tenv3", "LHAS", (20, 21, 22)),
    ],
)
def test_gml_points_are_where_the_file_has_the_station(client, database, data, validate_gml, path, start, columns):
    path = data / path
    put_all(database, [path])
    root = validate_gml(client.get(f"/collections/net/locations/{path.name[:4]}?f=gml&datetime=../1999-12-31").data)
    points = np.array([text.split() for text in root.xpath("//gml:pos/text()", namespaces=NAMESPACES)], float)
    rows = np.array(
        [[line.split()[n] for n in columns] for line in path.read_text().splitlines() if line.startswith(start)], float
    )
    errors = points - rows[: len(points)]
    errors[:, 1] = (errors[:, 1] + 180) % 360 - 180
    errors *= [111_000, 111_000, 1]
    # tenv3 gives only the last day's place, so its points are right as a path, and off by the motion since.
    assert np.abs(errors - errors[0]).max() < 0.002
    assert np.abs(errors[0]).max() < (0.001 if start == " 19" else 1)


def test_gml_of_others_is_read_by_its_points_and_loads_no_entity(client, database, tmp_path):
    keep(database, [daily([[0, 0, 0], [1, 2, 3]], "A")], [Station("A", None, -117.0, 35.0, 10.0)])
    own = client.get("/collections/net/locations/A?f=gml").data
    root = etree.fromstring(own)
    etree.strip_elements(root, "{*}parameter")
    put(database, etree.tostring(root), "points")
    np.testing.assert_allclose(stored(database, "A", "points").values, [[0, 0, 0], [1, 2, 3]], atol=1e-4)

    private = tmp_path / "private"
    private.write_text("SECRET")
    body = own.decode().partition("\n")[2].replace(">A<", ">&e;<")
    for prolog in ("", f"<!-- {NAMESPACES['om']} OM_Observation {' ' * 70_000} -->"):
        for declaration in (
            f'[<!ENTITY e SYSTEM "{private.as_uri()}">]',
            '[<!ENTITY e "x">]',
            f'SYSTEM "{private.as_uri()}"',
        ):
            with pytest.raises(InvalidInput, match="has a DOCTYPE"):
                put(database, f"{prolog}<!DOCTYPE x {declaration}>{body}", "entities")


def test_long_series_are_streamed_and_can_be_thinned(client, database):
    values = noise(100_000, 3)
    values[77_777, 1] = 50
    keep(database, [Frame.of_station("A", START + np.arange(100_000) * SECOND, values, ("east", "north", "up"))])
    response = client.get("/collections/net/locations/A?f=csv")
    assert ("Content-Length" not in response.headers, len([part for part in response.response if part]) > 3) == (
        True,
        True,
    )
    assert client.get("/collections/net/locations/A").json["ranges"]["north"]["values"] == values[:, 1].tolist()
    thinned = client.get("/collections/net/locations/A?max_points=500").json["ranges"]["north"]["values"]
    assert (450 < len(thinned) <= 500, max(thinned), min(thinned)) == (True, 50, values[:, 1].min())


@given(st.integers(1, 400), st.integers(10, 120), st.integers(1, 90), st.integers(0, 99))
def test_thinning_keeps_real_epochs_and_extremes_however_the_series_is_cut(length, most, cut, seed):
    values = noise(length, 2, seed=seed)
    values[values > 1.5] = np.nan
    series = daily(values)
    ends = int(series.time[0]), int(series.time[-1])
    (thinned,) = decimate([series.rows(slice(start, start + cut)) for start in range(0, length, cut)], *ends, most)
    assert len(thinned) == length if length <= most else len(thinned) <= most
    np.testing.assert_array_equal(thinned.values, values[np.searchsorted(series.time, thinned.time)])
    assert (thinned.time[0], thinned.time[-1]) == ends
    for extreme in (np.fmin, np.fmax):
        np.testing.assert_array_equal(extreme.reduce(thinned.values), extreme.reduce(values))


def test_a_plain_address_gives_a_plot_coloured_by_state(client, database, monkeypatch):
    monkeypatch.delattr("services.queries.pictures.chart_of")  # only a child process can label now
    simulate_network(database)

    def columns_in(colour, query):
        picture = imread(io.BytesIO(client.get(f"/collections/demo/locations/SIM1?f=png&{query}").data))
        assert picture.shape[:2] == (640, 1000)
        return np.flatnonzero((np.abs(picture[:, :880, :3] * 255 - colour).max(axis=2) < 2).any(axis=0))

    blue = (0x00, 0x72, 0xB2)
    orange = (0xE6, 0x9F, 0x00)
    before = columns_in(blue, "")
    after = columns_in(orange, "")
    assert (len(before) > 100, len(after) > 100, before.max() < after.min() + 5) == (True, True, True)
    assert not len(columns_in(orange, "model=none"))
    assert client.get("/models").json["models"] == []


def test_listings_and_latest_epochs_never_touch_the_series(client, network):
    statements = []

    def note(connection, cursor, statement, *_):
        statements.append(statement)

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    try:
        paths = ("/networks", "/collections", "/collections/n/locations", "/collections/stations/items")
        *_, items = (client.get(path).json for path in paths)
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", note)
    assert items["features"][0]["properties"]["end"] == "2020-01-04T12:00:00Z"
    assert {table for table in ("stations", "chunks") for statement in statements if table in statement} == {"stations"}


@on_sqlite
def test_a_download_is_named_for_its_stations_and_its_days(client, database):
    rows = [f"{code},2020-01-0{day},0.001" for code in ("A", "B", "C", "D", 'Ō "1"') for day in (1, 2)]
    put(database, "\n".join(["station;time;east", *(row.replace(",", ";") for row in rows)]), "net")

    def name_of(query):
        response = client.get(f"/collections/net/locations{query}")
        assert response.headers["Content-Disposition"].isascii()
        return parse_options_header(response.headers["Content-Disposition"])[1]["filename"]

    assert name_of("/A?f=csv") == "net_A.csv"
    assert name_of("/A,B?f=csv&datetime=2020-01-01/2020-01-02") == "net_A+B_2020-01-01_2020-01-02.csv"
    assert name_of("/A,B,C,D?f=parquet&datetime=2020-01-02/..") == "net_4-stations_from-2020-01-02.parquet"
    assert name_of('/Ō "1"?f=csv&datetime=2020-01-01') == "net_Ō-1-_2020-01-01.csv"
    assert name_of("?f=csv") == "net.csv"
