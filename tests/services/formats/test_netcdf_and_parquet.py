"""Series as netCDF and Parquet: opened by xarray, pandas and a CF checker, and imported again."""

import io
import random
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from compliance_checker.cf.cf import CF1_11Check
from compliance_checker.runner import CheckSuite, ComplianceChecker

from services.core.frame import Frame
from services.core.network import Station
from services.core.times import DAY, SECOND
from services.formats.exchange import netcdf, parquet
from services.formats.exchange.listing import Listing, StationSeries
from tests.support.marks import on_sqlite
from tests.support.series import START, described, put, put_all, stored

ENCODINGS = ("netcdf", "parquet")
WRITERS = {"netcdf": netcdf.write_netcdf, "parquet": parquet.write_parquet}


def assert_same(frame, expected):
    assert (frame.channels, frame.quantity) == (expected.channels, expected.quantity)
    np.testing.assert_array_equal(frame.time, expected.time)
    np.testing.assert_array_equal(frame.values, expected.values)
    np.testing.assert_array_equal(frame.sigmas_or_nan(), expected.sigmas_or_nan())
    np.testing.assert_array_equal(frame.quality_or_unknown(), expected.quality_or_unknown())


def written(encoding, frames, stations=()):
    by_code = {station.code: station for station in stations}
    return b"".join(WRITERS[encoding](Listing.of(frames, lambda code: by_code.get(code, Station(code)), "net")))


def series(code, epochs, channels=("east", "north", "up"), *, start=START, interval=SECOND, **options):
    values, sigmas = np.random.default_rng(epochs).random((2, epochs, len(channels))) / 100
    values[1, 0] = np.nan
    return Frame.of_station(code, start + interval * np.arange(epochs), values, channels, sigmas, **options)


def opened(content, folder):
    """Open a file with the netCDF library itself, which is not the one that wrote it."""
    (folder / "series.nc").write_bytes(content)
    return xr.load_dataset(folder / "series.nc", engine="netcdf4")


def assert_passes_cf(path):
    CheckSuite.checkers["cf:1.11"] = CF1_11Check
    report = path.with_suffix(".txt")
    has_passed, has_crashed = ComplianceChecker.run_checker(
        str(path), ["cf:1.11"], 0, "normal", output_filename=str(report)
    )
    assert has_passed and not has_crashed, report.read_text()


def refusal(database, content, **options):
    (report,) = put_all(database, {"file": content}, "refused", **options)
    return str(report.error)


@pytest.fixture
def socal(database, data):
    put_all(database, sorted((data / "daily/hector-mine").iterdir())[:3], "socal")


@on_sqlite
def test_xarray_and_pandas_open_a_real_network_as_its_csv_has_it(socal, client, database, tmp_path):
    address = "/collections/socal/locations/AVRY,APEX?f="
    table = pd.read_csv(io.BytesIO(client.get(f"{address}csv").data), parse_dates=["time"])

    response = client.get(f"{address}parquet")
    assert response.is_streamed and response.mimetype == "application/vnd.apache.parquet"
    frame = pd.read_parquet(io.BytesIO(response.data))
    pd.testing.assert_frame_equal(frame, table, check_exact=True)
    station = described(database, "AVRY", "socal")
    assert (frame.attrs["units"]["sigma_up"], frame.attrs["reference_frames"]) == ("m", [station.reference_frame])

    response = client.get(f"{address}netcdf")
    assert response.headers["Content-Disposition"] == "inline; filename=socal_AVRY+APEX.nc"
    avry = opened(response.data, tmp_path).sel(station="AVRY").dropna("time", subset=["east"])
    rows = table[table.station == "AVRY"]
    np.testing.assert_array_equal(avry.time, rows.time.dt.tz_localize(None))
    for name in table.columns[2:]:
        np.testing.assert_array_equal(avry[name], rows[name])
    assert (avry.east.units, avry.longitude, avry.reference_frame) == ("m", station.longitude, station.reference_frame)
    assert_passes_cf(tmp_path / "series.nc")


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_real_files_come_back_whole(database, client, data, encoding):
    files = {
        "daily": next((data / "daily/hector-mine").glob("AVRY*")),
        "rover": min((data / "formats/rtklib").glob("*.pos")),
    }
    for network, path in files.items():
        ((code,),) = [report.stations for report in put_all(database, [path], network)]
        put(
            database,
            client.get(f"/collections/{network}/locations?f={encoding}").data,
            f"{network}-again",
            name="upload",
        )
        original = stored(database, code, network)
        assert_same(stored(database, code, f"{network}-again"), original)
        assert described(database, code, f"{network}-again") == described(database, code, network)
    assert original.quality.any()


ODD_STATION = Station(
    "Å=1 b", "東京", 179.5, -45.25, 12.5, "IGS20", "my zero", (START + 5 * SECOND,), stream="CI.LY_.20"
)
CASES = {
    "a station with all that is known": ([series(ODD_STATION.code, 20)], [ODD_STATION]),
    "velocities with a code of digits": ([series("0465", 20, quantity="velocity")], []),
    "odd channels": ([series("A", 20, ("time", "1 a/b", "quality", "quantity", "sigma_east"), quantity="other")], []),
    "qualities": ([series("A", 20, quality=np.arange(20, dtype=np.uint8) % 5), series("B", 30)], []),
    "long series that overlap": ([series("A", 70_000), series("B", 40_000, start=START + 50_000 * SECOND)], []),
    "no time in common": ([series(f"S{number}", 6, start=START + number) for number in range(30)], []),
}


@on_sqlite
@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("case", CASES)
def test_nothing_is_lost(database, encoding, case, monkeypatch, tmp_path):
    monkeypatch.setattr("services.formats.exchange.spooled_listing._SPARE_CELLS", 0)
    frames, stations = CASES[case]
    content = written(encoding, frames, stations)
    put(database, content, name="upload")
    for frame in frames:
        assert_same(stored(database, frame.station), frame)
    for station in stations:
        assert described(database, station.code) == station
    if encoding == "netcdf":
        assert ("epoch" in opened(content, tmp_path).dims) == (case == "no time in common")
        if case == "no time in common":
            assert_passes_cf(tmp_path / "series.nc")


def test_parquet_is_sent_before_all_is_read(monkeypatch):
    monkeypatch.setattr(parquet, "_ROWS_IN_A_GROUP", 100)
    pieces = (series("A", 100, start=START + number * DAY) for number in range(5))
    listing = replace(Listing.of([series("A", 5)], Station, "net"), stations=[StationSeries(Station("A"), pieces)])
    assert len(next(parquet.write_parquet(listing))) > 100 * 6 * 4
    assert len(list(pieces)) == 4


EDITS = {
    "one station": lambda dataset: dataset.sel(station="B"),
    "transposed": lambda dataset: dataset.transpose("time", "series"),
    "with other times": lambda dataset: dataset.drop_encoding(),
    "in millimetres": lambda dataset: dataset.assign(east=(1000 * dataset.east).assign_attrs(units="mm")),
    "with a new variable": lambda dataset: dataset.assign(speed=dataset.east.copy(data=2 * dataset.east.data)),
}


@on_sqlite
@pytest.mark.parametrize("edit", EDITS)
def test_a_file_that_xarray_has_saved_is_read(database, tmp_path, edit):
    frames = [series("A", 30, interval=DAY), series("B", 20, interval=DAY)]
    content = written("netcdf", frames, [Station("B", None, 10, 45)])
    EDITS[edit](opened(content, tmp_path)).to_netcdf(tmp_path / "edited.nc", engine="netcdf4")
    put(database, (tmp_path / "edited.nc").read_bytes(), name="upload")
    again = stored(database, "B")
    np.testing.assert_array_equal(again.time, frames[1].time)
    np.testing.assert_allclose(
        np.hstack([again.values, again.sigmas]), np.hstack([frames[1].values, frames[1].sigmas]), rtol=1e-15
    )
    assert described(database, "B").latitude == 45


@on_sqlite
@pytest.mark.parametrize("quantity", ["displacement", "velocity"])
def test_a_table_that_pandas_has_saved_is_read(database, quantity):
    frame = series("0465", 20, quantity=quantity)
    table = pd.read_parquet(io.BytesIO(written("parquet", [series("A", 5, quantity=quantity), frame])))
    table["time"] = table.time.dt.tz_convert("Asia/Tokyo")
    put(database, table[table.station == "0465"].iloc[[*range(0, 20, 2), *range(1, 20, 2)]].to_parquet(), name="upload")
    assert_same(stored(database, "0465"), frame)


@on_sqlite
def test_a_process_gives_them_with_its_provenance(client, worker, tmp_path):
    request = {"inputs": {"series": {"values": [[0.1, 0.2], [0.2, 0.3]]}}}
    digest = client.post("/processes/select/execution", json=request).json["provenance"]["data"]
    assert digest in opened(client.post("/processes/select/execution?f=netcdf", json=request).data, tmp_path).provenance
    table = pd.read_parquet(io.BytesIO(client.post("/processes/select/execution?f=parquet", json=request).data))
    assert table.attrs["provenance"]["data"] == digest


@on_sqlite
def test_data_in_another_file_are_never_read(database, tmp_path):
    secret = tmp_path / "secret"
    secret.write_bytes(np.arange(20.0).tobytes())
    additions = {
        "stored outside": lambda file: file.create_dataset("more", (20,), float, external=[(str(secret), 0, 160)]),
        "linked": lambda file: file.update(more=h5py.ExternalLink(str(secret), "/")),
    }
    for add in additions.values():
        content = io.BytesIO(written("netcdf", [series("A", 20)]))
        with h5py.File(content, "a") as file:
            add(file)
        assert "'more' is a group or a link" in refusal(database, content.getvalue())


@on_sqlite
def test_bad_files_are_refused_by_their_cause(database, tmp_path):
    long_and_flat = replace(series("A", 50_000), values=np.zeros((50_000, 3)), sigmas=None)
    for encoding in ENCODINGS:
        content = written(encoding, [long_and_flat])
        assert "GROUNDSTATE_MAX_UNPACKED_MB" in refusal(database, content, most_unpacked=1 << 20)
        assert "damaged" in refusal(database, content[: len(content) // 2])
        assert "infinite" in refusal(
            database, written(encoding, [replace(series("A", 5), values=np.full((5, 3), np.inf))])
        )

    dataset = opened(written("netcdf", [series("A", 20)]), tmp_path)
    dataset.east.attrs["units"] = "feet"
    dataset.to_netcdf(tmp_path / "feet.nc")
    assert "the units of east must be" in refusal(database, (tmp_path / "feet.nc").read_bytes())
    assert "classic netCDF" in refusal(database, bytes(xr.Dataset({"east": [1.0]}).to_netcdf(engine="scipy")))
    file = io.BytesIO()
    pq.write_table(pa.table({"station": ["A" * 2000] * 1000}), file)
    assert "a text of over 1,000 bytes" in refusal(database, file.getvalue())


@on_sqlite
def test_a_damaged_byte_of_parquet_never_gives_an_unexplained_error(database):
    content = written("parquet", [series("A", 20)], [Station("A", None, 10, 45)])
    chance = random.Random(0)
    errors = []
    for _ in range(20):
        damaged = bytearray(content)
        damaged[chance.randrange(8, len(content))] ^= 1 << chance.randrange(8)
        errors.append(refusal(database, bytes(damaged)))
    assert any("damaged" in error for error in errors)
    assert not [error for error in errors if "the log has more" in error]


@on_sqlite
def test_a_file_on_which_hdf5_never_ends_is_refused(database, monkeypatch):
    monkeypatch.setattr("services.formats.exchange.netcdf_reader._SECONDS_FOR_A_BATCH", 0.5)
    content = bytearray(written("netcdf", [series("A", 20)]))
    # The heap of texts has no checksum, and an entry of zeros in it is read again and again.
    first_entry = content.index(b"GCOL") + 16
    content[first_entry : first_entry + 16] = bytes(16)
    assert "found no end" in refusal(database, bytes(content))
