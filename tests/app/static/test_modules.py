"""The page's own arithmetic, run in the browser, against the slow and obvious way."""

import numpy as np
import pytest

pytestmark = pytest.mark.xdist_group("dashboard")


def call(page, module, body, given):
    page.goto("/ui/#/nowhere")
    return page.evaluate(f"async (given) => {{ const module = await import('./{module}'); {body} }}", given)


def test_coincidences_count_each_station_once(page):
    random = np.random.default_rng(0)
    changed = [[f"S{n}", sorted(random.choice(60, 8, replace=False).tolist())] for n in range(12)]
    body = "return module.coincidences(given, 4).map((one) => [one.time, one.count, [...one.codes()].sort()]);"
    expected = []
    for time in sorted({time for _, times in changed for time in times}):
        codes = sorted(code for code, times in changed if any(time <= one < time + 4 for one in times))
        expected.append([time, len(codes), codes])
    assert call(page, "views/network/coincidence.js", body, changed) == expected


def test_a_later_label_overrides_an_earlier_one(page):
    random = np.random.default_rng(1)
    labels = {}
    messages = []
    for second in range(10, 60):
        seconds = [second - 10, second] if second % 7 else [second - 10]
        states = random.integers(2, size=len(seconds)).tolist()
        labels |= dict(zip(seconds, states, strict=True))
        messages.append({"time": [f"1970-01-01T00:00:{one:02}Z" for one in seconds], "states": states})
    body = """const runs = {start: [], end: [], states: [], interval: 1000};
        for (const message of given) module.relabel(runs, message, 0);
        return runs.start.map((start, run) => [start / 1000, runs.end[run] / 1000, runs.states[run]]);"""
    runs = call(page, "data/states.js", body, messages)
    assert [(second, state) for start, end, state in runs for second in range(start, end + 1)] == sorted(labels.items())


def test_a_long_table_comes_in_portions(page):
    body = """const table = module.table(["n"], given, (item, index) => [`${item}${index}`], 2), shown = [];
        for (let click = 0; click < 3; click++) {
            shown.push([table.querySelector("tbody").textContent, Boolean(table.querySelector("button"))]);
            table.querySelector("button")?.click();
        }
        return shown;"""
    assert call(page, "widgets/table.js", body, list("abcde")) == [
        ["a0b1", True],
        ["a0b1c2d3", True],
        ["a0b1c2d3e4", False],
    ]


def test_typed_times_are_utc_and_impossible_ones_are_none(page):
    cases = {
        "2019-07-06": "2019-07-06T12:00:00Z",
        " 2019-07-06 03:19 ": "2019-07-06T03:19:00Z",
        "2019-07-06T03:19:53.04z": "2019-07-06T03:19:53.040Z",
        "2019-07-05T20:19:53-07:00": "2019-07-06T03:19:53Z",
        **dict.fromkeys(("2019-02-30", "2019-07-06 25:00", "07/06/2019", "")),
    }
    body = "return given.map((text) => module.parseTime(text)).map((time) => time && module.iso(time));"
    assert call(page, "core/time.js", body, list(cases)) == list(cases.values())


def test_text_in_a_file_stays_text(page):
    rows = [["=1+1", -2.5], ['a,"b"', None], ["-x", 0]]
    text = call(page, "core/files.js", "return module.csvFile(['name', 'value'], given).text();", rows)
    assert text == 'name,value\n\'=1+1,-2.5\n"a,""b""",\n\'-x,0\n'
    name = call(page, "core/files.js", "return module.fileName(given, 'csv');", ["net", None, "../a b:c", "Ōsaka"])
    assert name == "net_..-a-b-c_Ōsaka.csv"
