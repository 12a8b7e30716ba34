"""What fuzzing has found, and a short seeded run of the same harness."""

import random

import pytest

from services.formats import registry
from services.formats.contract import Format
from tests.fuzz import oracle, seeds
from tests.fuzz.oracle import case

on_sqlite = pytest.mark.parametrize("settings", ["sqlite"], indirect=True)

REFUSED = {
    "a month that is a float": (case(b"time,east\n2020-nan-01,1\n"), "line 2: '2020-nan-01' is not a valid time"),
    "a digit that was taken for 0": (case("time,east\n2020-01-01T12:\u0663\u0663Z,1\n".encode()), "not a valid time"),
}


@on_sqlite
@pytest.mark.parametrize("finding", REFUSED)
def test_a_finding_is_refused_with_its_cause(database, finding):
    data, cause = REFUSED[finding]
    assert cause in str(oracle.check(database, data)[-1].error)


@on_sqlite
def test_the_oracle_sees_a_bug_that_the_importer_contains(database, monkeypatch):
    monkeypatch.setitem(registry.FORMATS, "ryo", Format("ryo", lambda *_: True, lambda *_: [][0]))
    with pytest.raises(IndexError):
        oracle.check(database, case(b"anything"))


def test_spoilt_files_are_stored_or_refused(database, settings):
    chance, fates = random.Random(bool(settings.database_url)), set()
    for data in seeds.own():
        assert {report.status for report in oracle.check(database, data)} == {"read"}
        for _ in range(2):
            data = seeds.spoil(data, chance)
            fates |= {report.status for report in oracle.check(database, data)}
    assert fates >= {"read", "failed"}
