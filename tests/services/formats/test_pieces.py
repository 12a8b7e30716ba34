"""Files give the same epochs, warnings and refusals wherever their pieces are cut."""

import io
import json
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from services.core.errors import InvalidInput, TooLarge
from services.formats import json_text
from services.formats.contract import ReadOptions
from services.formats.registry import FORMATS
from services.formats.source import Source
from services.store import stations
from tests.support import messy_files
from tests.support.feeds import compact
from tests.support.series import put, put_all, stored

pytestmark = pytest.mark.parametrize("settings", ["sqlite"], indirect=True)

TINY_PIECES = {
    "services.formats.pieces._MOST_ROWS": 5,
    "services.formats.source._BLOCK_BYTES": 700,
    "services.formats.json_text._PIECE_BYTES": 7,
    "services.formats.highrate.messages._MOST_BYTES_AT_ONCE": 0,
    "services.formats.highrate.miniseed._LONGEST_RECORD": 4096,
    "services.formats.highrate.miniseed._MOST_SAMPLES": 100,
    "services.formats.highrate.receivers.logs._BLOCK_BYTES": 41,
    "services.formats.highrate.ryo._BLOCK_BYTES": 37,
    "services.formats.highrate.tank._BLOCK_BYTES": 300,
    "services.formats.highrate.trace_statistics._SAMPLES_IN_A_WINDOW": 17,
    "services.ingest.spool.MOST_EPOCHS_AT_ONCE": 20,
}


def cut_tiny(monkeypatch):
    for name, size in TINY_PIECES.items():
        monkeypatch.setattr(name, size)


def outcome(database, network, files, options):
    """Import files, and return their reports and all that was stored."""
    reports = put_all(database, files, network, **options)
    result = {"reports": [(replace(report, error=None), str(report.error)) for report in reports]}
    with database.read() as transaction:
        found = stations.find(transaction, network)
    for code, station in found.items():
        frame = stored(database, code, network)
        sigmas = frame.sigmas_or_nan()[~np.isnan(frame.values)]
        columns = (frame.time, frame.values, sigmas, frame.quality_or_unknown())
        result[code] = (station.station, station.interval, repr([column.tolist() for column in columns]))
    return result


@pytest.mark.parametrize("make", messy_files.MAKERS)
def test_a_messy_file_is_read_alike_in_tiny_pieces(database, monkeypatch, make):
    cases = [make(Random(seed)) for seed in range(8)]

    def outcomes(name):
        return [
            outcome(database, f"{name}{number}", {"file": content}, options)
            for number, (content, options) in enumerate(cases)
        ]

    whole = outcomes("whole")
    cut_tiny(monkeypatch)
    assert outcomes("cut") == whole
    assert any(len(result) > 1 for result in whole), "nothing was stored"


@pytest.mark.parametrize("path", ["formats/nmea/skytraq-dgps.log", "highrate/gorkha-5hz/KKN4.disp.e"])
def test_a_real_file_is_read_alike_in_tiny_pieces(database, data, monkeypatch, path):
    files = {"KKN4.disp.e": (data / path).read_bytes()}
    whole = outcome(database, "whole", files, {"units": "m"})
    cut_tiny(monkeypatch)
    assert outcome(database, "cut", files, {"units": "m"}) == whole
    assert "KKN4" in whole


@pytest.mark.parametrize(
    "text",
    [
        '[1.5e10, -Infinity, "a\\"]\\ud83c\\udf0d", {"b": [true, null]}, []]',
        " [\n ] ",
        "[1,\n2\n3]",
        "[1,\n2,\n",
        '[1,\n"never ends',
        '[{"a": 1},\n{"a": tru}, 1, 2, 3, 4, 5, 6, 7, 8, 9]',
        "[1, 2",
    ],
)
def test_an_array_in_pieces_is_what_the_standard_library_reads(settings, monkeypatch, text):
    for size in range(1, 12):
        monkeypatch.setattr(json_text, "_PIECE_BYTES", size)
        items = json_text.documents(Source("file", io.BytesIO(text.encode())))
        try:
            expected = json.loads(text)
        except json.JSONDecodeError as error:
            with pytest.raises(InvalidInput, match=f"line {error.lineno}: this is not valid JSON: {error.msg}"):
                next(items)
        else:
            assert list(items) == expected


def test_an_epoch_that_comes_again_far_on_is_a_conflict_of_the_file(database, monkeypatch):
    cut_tiny(monkeypatch)
    seconds = [*range(100), 3]
    lines = [compact("P001", 1_500_000_000_000 + 1000 * second, [row, 0, 0]) for row, second in enumerate(seconds)]
    report = put(database, b"".join(lines))
    assert report.counts == {"added": 100, "repeated": 1}
    assert report.warnings[0].startswith("conflict: 1 epochs are there twice")
    assert np.array_equal(stored(database, "P001").values[:5, 0], [0, 1, 2, 100, 4])


@pytest.mark.parametrize(
    ("name", "make", "part"),
    [
        ("tenv3", messy_files.tenv3, "the station"),
        ("nmea", messy_files.nmea, "an epoch"),
        ("ubx", messy_files.ubx, "an epoch"),
        ("gipsyx-tdp", messy_files.tdp, "lacks one of X"),
        ("tank", messy_files.tank, "a packet"),
    ],
)
def test_the_part_that_is_held_whole_is_within_the_limit(settings, monkeypatch, name, make, part):
    def check_whole(what, size):
        if size:
            raise TooLarge(what)

    cut_tiny(monkeypatch)
    content, options = make(Random(0))
    with pytest.raises(TooLarge, match=part):
        list(FORMATS[name].read(Source("file", io.BytesIO(content)), ReadOptions(**options, check_whole=check_whole)))
