"""Search by example."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from services.analysis.search.hamming import count_equal
from services.analysis.search.hits import Ranking, best_windows
from services.analysis.search.matched_filter import MatchedFilter
from services.analysis.search.matching import GAP_COST, LEAST_COVER, Template, rank_windows
from services.analysis.search.whitening import whitened, without_gaps
from services.core.times import DAY, SECOND, format_instant, format_instants, parse_span
from tests.support.marks import on_sqlite
from tests.support.real import SHAPES, planted, ranked, share_right, snippet_at
from tests.support.series import START, noise, put, put_all, stored

PULSE = np.concatenate([np.zeros(10), np.full(10, 10.0), np.full(10, -5.0), np.zeros(10)])
PLACES = [100, 400, 700]


def archive(seed=0):
    values = 0.5 * noise(1000, seed=seed)
    for place in PLACES:
        values[place : place + len(PULSE)] += PULSE
    return values


def inline(values):
    return {"values": [None if np.isnan(value) else value for value in values]}


def starts(result):
    return [
        int((np.datetime64(match["start"][:10]) - np.datetime64("2000-01-01")).astype(int))
        for match in result["matches"]
    ]


@given(st.lists(st.integers(-1, 4), min_size=1, max_size=200), st.lists(st.integers(-1, 4), max_size=400))
def test_the_bit_parallel_count_equals_a_plain_one(query, labels):
    windows = (labels[start : start + len(query)] for start in range(len(labels) - len(query) + 1))
    plain = [sum(a == b >= 0 for a, b in zip(query, window, strict=True)) for window in windows]
    assert count_equal(np.array(query), np.array(labels, int)).tolist() == plain


@given(st.integers(0, 2**32), st.integers(0, 2), st.sampled_from([0, 0.1, 0.4]), st.sampled_from([1, 50, 1100]))
def test_the_vectorised_matcher_equals_a_plain_one(seed, terms, gaps, windows):
    random = np.random.default_rng(seed)
    probes = np.sort(random.choice(30, 12, replace=False))
    design = np.vander(probes - probes.mean(), terms)
    template = random.normal(0, 2, 12)
    weights = random.dirichlet(np.ones(12))
    template -= design @ np.linalg.lstsq(design, template)[0]
    strand = Template(
        0, 0, terms, probes, template, -random.uniform(0, 3, (3, 12)), random.uniform(0, 3, (3, 12)), weights
    )
    series = np.where(random.random(windows + 30) < gaps, np.nan, random.normal(0, 2, windows + 30))
    found = rank_windows(series[None], windows, [strand])
    for start in {*random.integers(windows, size=20).tolist(), windows - 1}:
        values = series[start + probes]
        there = ~np.isnan(values)
        residuals, shape = (
            column - design[there] @ np.linalg.lstsq(design[there], column)[0]
            for column in ((values - template)[there], template[there])
        )
        seen = min(shape @ shape / (template @ template), weights[there].sum())
        differing = ((residuals < strand.low[:, there]) | (residuals > strand.high[:, there])).mean(axis=0)
        share = np.average(differing, weights=weights[there])
        expected = np.inf if seen < LEAST_COVER else min(share + (1 - seen) * GAP_COST, 1)
        assert found.distances[start] == pytest.approx(expected, abs=2e-4)


@given(st.integers(0, 2**32), st.integers(1, 3), st.sampled_from([5, 23, 600]), st.booleans())
def test_the_matched_filter_equals_plain_determinants_of_each_window(seed, channels, length, trend):
    random = np.random.default_rng(seed)
    values = random.normal(0, 1, (length + 80, channels)).cumsum(axis=0) + 1e4
    values[random.random(values.shape) < 0.1] = np.nan
    waveform = whitened(random.normal(0, 1, length), 0.8, trend=trend)
    sizes = random.normal(0, 1, channels)
    deviations = random.uniform(0.5, 2, channels)
    matched = MatchedFilter.of(waveform, sizes, deviations, np.full(channels, np.inf), 0.8, has_free_trend=trend)
    shares = matched.shares_left(values, np.arange(channels))
    assert len(shares) == 81
    for start in (0, 1, 40, 80):
        window = whitened(without_gaps(values)[start : start + length] / deviations, 0.8, trend=trend)
        left = window - np.outer(waveform, sizes)
        floor = length * np.eye(channels)
        if not np.isnan(values[-1]).any() or start < 80 - 10:  # a gap at the very end is not filled
            plain = np.linalg.det(left.T @ left + floor) / np.linalg.det(window.T @ window + floor)
            assert shares[start] == pytest.approx(plain, rel=1e-4)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=200), st.integers(1, 20), st.integers(1, 6))
def test_hits_are_those_of_a_plain_greedy_choice(distances, length, limit):
    chosen = []
    for start in sorted(range(len(distances)), key=distances.__getitem__):
        if distances[start] <= 7 and all(abs(start - other) >= length for other in chosen):
            chosen.append(start)
    ranking = Ranking(np.array(distances, float), np.zeros(len(distances)))
    assert best_windows(ranking, length, limit, 7).tolist() == chosen[:limit]


@pytest.mark.slow
@on_sqlite
def test_nineteen_in_twenty_are_right_for_shapes_planted_in_real_series(database, data):
    paths = sorted((data / "daily" / "cascadia").iterdir())
    put_all(database, paths)
    frames = [stored(database, path.name[:4]) for path in paths]
    for name, shape in SHAPES.items():
        plantings = (planted(frames, shape, [0.008, 0.008, 0.008], seed) for seed in range(5))
        shares = [share_right(ranked(some, snippet_at(some, *places[0])), places) for some, places in plantings]
        assert np.mean(shares) >= 0.95, name
    # The last two days of this episode lie apart from the days after it.
    episode = stored(database, "ALBH", span=parse_span("2012-08-10/2012-10-20"))
    assert min(ranked(frames, episode))[::2] == (0, "ALBH")
    # At NEAH the query's noise wanders further than its signal does, and in another direction.
    some, places = planted(frames, SHAPES["saw-tooth"], [0.006, 0.006, 0.006], seed=117)
    assert places[0][0] == "NEAH"
    assert share_right(ranked(some, snippet_at(some, *places[0])), places) >= 0.7


@on_sqlite
def test_a_copy_is_found_under_noise_that_two_channels_share(execute):
    values = 0.5 * noise(1000, 2)
    for place in PLACES:
        values[place : place + len(PULSE), 0] += PULSE
    values[600:] += 8 * noise(400, 1, seed=1)
    matches = execute("search", query={"values": values[100:140].tolist()}, series={"values": values.tolist()}, limit=3)
    assert sorted(starts(matches)) == pytest.approx(PLACES, abs=1)


@on_sqlite
def test_the_papers_method_warns_of_series_at_other_levels(execute):
    values = archive()
    drifting = values + np.arange(1000)
    assert execute("search", query=inline(values[100:140]), series=inline(values), preset="paper")["warnings"] == []
    result = execute("search", query=inline(drifting[100:140]), series=inline(drifting), preset="paper")
    assert "only at the query's own level" in result["warnings"][0]


@on_sqlite
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_pulse_planted_three_times_and_then_with_one_copy_missing(execute, preset):
    values = archive()
    query = inline(values[100:140])
    result = execute("search", query=query, series=inline(values), limit=3, preset=preset)
    assert sorted(starts(result)) == pytest.approx(PLACES, abs=1) and starts(result)[0] == 100
    distances = [match["distance"] for match in result["matches"]]
    assert distances == sorted(distances) and 0 <= distances[0] <= 0.03 and distances[-1] <= 1
    values[400:440] = np.nan
    assert all(
        abs(start - 400) > 15
        for start in starts(execute("search", query=query, series=inline(values), limit=3, preset=preset))
    )
    assert (
        "query: every value is missing"
        in execute("search", 400, query={"values": [None] * 9}, series=inline(values))["detail"]
    )


@on_sqlite
def test_another_level_another_trend_a_gap_and_a_spike_do_not_hide_a_copy(execute):
    values = archive() + np.interp(np.arange(1000), [0, 300, 600, 1000], [0, 0, 600, -300]) + 5e6
    values[[404, 405, 406, 415, 425]] = np.nan
    values[712] = 9e9
    values[850:890] -= PULSE
    values[920:960] += 6 * PULSE
    result = execute("search", query={"values": PULSE.tolist()}, series=inline(values), limit=4)
    assert sorted(starts(result)[:3]) == PLACES
    assert result["matches"][3]["distance"] > 2 * result["matches"][2]["distance"]
    assert (
        execute("search", query={"values": PULSE.tolist()}, series=inline(values), ignore="none", max_distance=0.5)[
            "matches"
        ]
        == []
    )


def test_the_newest_motor_current_is_found_in_the_archive_with_its_annotation(client, database, execute):
    current = 2 + 0.05 * noise(3000)
    for place in (500, 1700, 2880):
        current[place : place + 120] += np.arange(120) % 30 / 30
    time = format_instants(START + np.arange(3000) * SECOND)
    rows = (f"gimbal,{when},{amperes},other" for when, amperes in zip(time, current, strict=True))
    put(database, "\n".join(["station,time,current,quantity", *rows]))
    note = {
        "station": "net:gimbal",
        "start": time[1750],
        "end": time[1760],
        "text": "Sticky bearing",
        "tags": ["fault"],
    }
    created = client.post("/collections/annotations/items", json=note).json

    result = execute("search", query={"network": "net"}, latest=120, series={"network": "net"}, limit=3)
    assert (result["matches"][0]["start"], result["matches"][0]["distance"]) == (time[2880], 0)
    found = {match["start"]: [note["text"] for note in match["annotations"]] for match in result["matches"]}
    assert found == {time[500]: [], time[1700]: ["Sticky bearing"], time[2880]: []}
    again = client.post("/collections/annotations/items", json=result["matches"][0] | {"text": "Again"})
    assert again.json["properties"]["start"] == time[2880]
    (data,) = (link["href"] for link in created["links"] if link["rel"] == "data")
    assert execute("search", query={"href": data}, series={"network": "net"})["matches"][0]["start"] == time[1750]


def test_stations_with_other_channels_or_too_few_data_are_used_or_skipped(database, execute):
    def table(station, columns, values):
        times = format_instants(START + np.arange(len(values)) * DAY)
        return "\n".join(
            [
                f"station,time,{columns}",
                *(f"{station},{time}," + ",".join(map(str, row)) for time, row in zip(times, values, strict=True)),
            ]
        )

    values = np.column_stack([archive(seed) for seed in range(3)]) / 1000
    files = {"A": ("east,north,up", values), "B": ("east,north", values[:300, :2]), "C": ("east,north,up", values[:20])}
    put_all(database, {f"{code}.csv": table(code, *content) for code, content in files.items()})
    span = f"{format_instant(START + 100 * DAY)}/{format_instant(START + 139 * DAY)}"
    query = {"network": "net", "stations": ["A"], "datetime": span}
    series = {"network": "net", "stations": [*"ABCD"]}
    result = execute("search", query=query, series=series, limit=4)
    assert sorted(match["station"] for match in result["matches"]) == [*"AAAB"]
    assert [(skipped["station"], skipped["reason"][:13]) for skipped in result["skipped"]] == [
        ("C", "its 20 epochs"),
        ("D", "network net h"),
    ]
    assert "one station, not 3" in execute("search", 400, query={"network": "net"}, series=series)["detail"]
    assert (
        "every 0.2 s"
        in execute("search", 400, query={"values": values[:50].tolist(), "rate": 5}, series=series)["detail"]
    )


@on_sqlite
@pytest.mark.parametrize(
    "shape",
    [10 * np.sin(np.arange(60) * 2 * np.pi / 5), 20.0 * (np.arange(280) == 137), 10 * np.hanning(60)],
    ids=["a fast oscillation", "one epoch in many", "a bump"],
)
def test_copies_stand_clear_of_the_background_though_the_query_has_a_trend(execute, shape):
    values = 0.2 * noise(1000)
    for place in PLACES:
        values[place : place + len(shape)] += shape
    query = values[100 : 100 + len(shape)] + 3.0 * np.arange(len(shape))
    matches = execute("search", query=inline(query), series=inline(values), limit=4)
    assert sorted(starts(matches)[:3]) == PLACES
    assert all(match["distance"] > 0.1 + matches["matches"][2]["distance"] for match in matches["matches"][3:])


@on_sqlite
def test_outliers_in_the_query_are_ignored_and_a_query_with_no_shape_is_warned_of(execute):
    values = archive()
    query = values[100:140] + 500.0 * np.isin(np.arange(40), [5, 24, 25])
    assert sorted(starts(execute("search", query=inline(query), series=inline(values), limit=3))) == PLACES
    for query, warning in (
        (values[200:260], "no shape above its noise"),
        (values[200:260] + np.arange(60), "little but a ramp"),
    ):
        assert warning in execute("search", query=inline(query), series=inline(values))["warnings"][0]
