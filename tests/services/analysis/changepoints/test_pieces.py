"""The pieces of the series of any sensor, against the Nile's known change and planted ones."""

import numpy as np
import pytest

from benchmarks.change_points import f1_score
from benchmarks.support.planted_changes import CHANGING, UNCHANGING, changes_in, regimes, tally
from services.analysis.changepoints.pieces import decompose, find_pieces
from services.core.errors import InvalidInput
from tests.support.marks import slow_except
from tests.support.series import noise

ROWS = np.arange(300.0)

# The Nile's yearly flow at Aswan from 1871 to 1970, in 100 million cubic metres (Cobb 1978).
NILE = """
1120 1160 963 1210 1160 1160 813 1230 1370 1140 995 935 1110 994 1020 960 1180 799 958 1140 1100 1210 1150 1250 1260
1220 1030 1100 774 840 874 694 940 833 701 916 692 1020 1050 969 831 726 456 824 702 1120 1100 832 764 821 768 845
864 862 698 845 744 796 1040 759 781 865 845 944 984 897 822 1010 771 676 649 846 812 742 801 1040 860 874 848 890
744 749 838 1050 918 986 797 923 975 815 1020 906 901 1170 912 746 919 718 714 740
"""


def test_the_nile_falls_once_after_1898():
    before, after = find_pieces(np.array(NILE.split(), float)[:, None])

    assert (1871 + after.start, after.kind) == (1899, "step")
    assert before.level == pytest.approx([1097.75], rel=0.01)
    assert after.level == pytest.approx([849.97], rel=0.01)
    assert not before.slope.any()
    assert not after.slope.any()


def test_pieces_have_their_level_slope_and_noise_in_the_units_of_each_channel():
    rising = np.where(ROWS < 100, 20, 50 + 0.5 * (ROWS - 100)) + noise(300)
    steady = -7e6 + 1e3 * noise(300, seed=1)
    first, second = find_pieces(np.column_stack([rising, steady]))

    assert (first.start, first.stop, first.kind) == (0, 100, None)
    assert (second.start, second.stop, second.kind) == (100, 300, "step")
    assert first.slope.tolist() == [0, 0]
    assert second.slope.tolist() == [pytest.approx(0.5, abs=0.01), 0]
    assert second.level == pytest.approx([50, -7e6], rel=0.01)
    assert second.noise == pytest.approx([1, 1e3], rel=0.15)


def test_a_cycle_and_outliers_are_returned_apart_from_the_pieces():
    wave = 8 * np.sin(ROWS / 3)
    values = wave + 6 * (ROWS >= 170) + noise(300)
    values[[40, 222]] += 90
    parts = decompose(values[:, None])

    assert [piece.start for piece in parts.pieces] == [0, 170]
    assert parts.pieces[0].noise == pytest.approx([1], abs=0.2)
    assert np.abs(parts.cycle[:, 0] - wave).max() < 0.7
    assert np.flatnonzero(parts.is_outlier).tolist() == [40, 222]


CLEAR = {
    "two levels": (np.repeat([0, 50], [23, 27]) + noise(50), {23: "step"}),
    "15 rows": (np.repeat([0, 10], [6, 9]) + noise(15), {6: "step"}),
    "15 rows with no noise": (np.repeat([0.0, 1.0], [7, 8]), {7: "step"}),
    "levels with no noise": (np.repeat([0.0, 3, 1, 7], 60), {60: "step", 120: "step", 180: "step"}),
    "corners with no noise": (np.interp(ROWS, [0, 50, 120, 299], [0, 7, -3, -3]), {50: "rate", 120: "rate"}),
    "a small step after a huge one": (1e4 * (ROWS >= 100) + 8 * (ROWS >= 200) + noise(300), {100: "step", 200: "step"}),
    "a sensor that freezes": (noise(300) * (ROWS < 150), {150: "noise"}),
    "a step in a gap": (np.where(abs(ROWS - 150) < 10, np.nan, 8 * (ROWS > 150) + noise(300)), {160: "step"}),
    "one of twelve channels": (noise(300, 12) + 6 * np.outer(ROWS >= 150, np.arange(12) == 0), {150: "step"}),
    "beside a constant and an empty channel": (
        np.column_stack([0 * ROWS, np.nan * ROWS, 8 * (ROWS >= 150) + noise(300)]),
        {150: "step"},
    ),
    "constant": (np.full(40, 0.1), {}),
    "two rows": (np.array([0.0, 1.0]), {}),
    "a line": (1e6 + 0.1 * ROWS, {}),
    "a rounded line": (np.round(ROWS / 6), {}),
    "a line with a long gap": (np.where(abs(ROWS - 150) < 50, np.nan, ROWS + noise(300)), {}),
    "a parabola": (ROWS**2, {}),
    "growth": (np.exp(ROWS / 80), {}),
    "a sine wave": (np.sin(ROWS / 5), {}),
    "a sine wave of two cycles": (np.sin(ROWS / 24), {}),
    "growing seasons": ((100 + ROWS) * (1 + 0.2 * np.sin(ROWS * np.pi / 6)) + 3 * noise(300), {}),
    "weekends": (np.tile([5, 5, 5, 5, 5, 0, 0], 40) + 0.3 * noise(280), {}),
    "outliers at both ends": (np.concatenate([[40], noise(100), [-30]]), {}),
}


@pytest.mark.parametrize("name", CLEAR)
def test_a_clear_series_has_exactly_its_changes(name):
    values, expected = CLEAR[name]
    assert changes_in(values) == expected


@pytest.mark.parametrize("name", slow_except(list(CHANGING), "Corner", "Noise tripled", "Step of 4 among spikes"))
def test_planted_changes_are_found_with_their_kind(name):
    counts = tally(CHANGING[name], 15)
    assert counts.found >= 0.85 * counts.planted
    assert counts.others <= 0.2 * counts.planted


def test_a_hundred_switches_among_three_levels_are_found():
    counts = tally(regimes, 2)
    assert counts.found >= 0.98 * counts.planted
    assert counts.others <= 0.02 * counts.planted


@pytest.mark.parametrize("name", slow_except(list(UNCHANGING), "Random walk", "Exponential growth"))
def test_a_series_with_no_change_seldom_gets_one(name):
    random = np.random.default_rng(0)
    assert sum(len(changes_in(UNCHANGING[name](random, 400))) for _ in range(20)) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("length", [15, 60, 1000])
def test_white_noise_gets_a_change_in_under_three_series_in_a_hundred(length):
    assert sum(bool(changes_in(noise(length, seed=seed))) for seed in range(200)) < 6


def test_a_heavy_tailed_walk_is_sketched_by_its_turns_and_its_outstanding_step():
    wander = 0.3 * np.random.default_rng(0).standard_t(3, 300).cumsum()
    changes = changes_in(np.abs(ROWS - 100) + 30 * (ROWS >= 220) + wander)

    turn, step = sorted(changes)
    assert (turn, changes[turn]) == (pytest.approx(100, abs=3), "rate")
    assert (step, changes[step]) == (220, "step")


@pytest.mark.parametrize(("unit", "offset"), [(1e-300, 0), (1e300, 0), (-0.003, 0), (1, 1e10)])
def test_the_unit_and_offset_of_a_channel_change_nothing(unit, offset):
    changing = CHANGING["A step, more noise and a corner"](np.random.default_rng(0)).values
    other = noise(600, seed=1)
    expected = changes_in(np.column_stack([changing, other]))

    assert list(expected.values()) == ["step", "noise", "rate"]
    assert changes_in(np.column_stack([unit * changing + offset, other])) == expected


def awkward_series(seed):
    """Return a short series of levels, walks and waves, which may be rounded and mostly missing."""
    random = np.random.default_rng(seed)
    shape = (random.choice([1, 2, 3, 6, 7, 15, 30, 120]), random.integers(1, 4))
    values = random.choice([0, 1], shape[1]) * random.normal(size=shape)
    values += random.choice([0, 1], shape[1]) * random.standard_t(1, shape).cumsum(axis=0)
    values += random.choice([0, 30], shape[1]) * (random.random(shape) < 0.1).cumsum(axis=0)
    values += random.choice([0, 30], shape[1]) * np.sin(np.arange(shape[0]) * np.pi / random.integers(1, 9))[:, None]
    values = np.round(values, random.choice([-1, 0, 9]))
    values[random.random(shape) < random.choice([0, 0, 0.3, 0.9, 1], shape[1])] = np.nan
    return values


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seeds", slow_except([range(40), range(40, 400)], range(40)))
def test_the_pieces_of_any_series_cover_it_and_are_finite_where_it_has_values(seeds):
    for seed in seeds:
        values = awkward_series(seed)
        parts = decompose(values)
        is_used = ~np.isnan(values) & ~parts.is_outlier

        assert [row for piece in parts.pieces for row in range(piece.start, piece.stop)] == list(range(len(values)))
        for piece in parts.pieces:
            has_values = is_used[piece.start : piece.stop].any(axis=0)
            assert piece.start < piece.stop
            assert np.array_equal(np.isfinite(piece.level + piece.slope + piece.noise), has_values)


def test_a_series_with_no_rows_is_refused():
    with pytest.raises(InvalidInput, match="at least one row"):
        find_pieces(np.empty((0, 1)))


def test_the_f1_of_no_change_on_the_nile_is_that_of_its_definition():
    # Three of five annotators mark one change, so the recall is (2 + 3 / 2) / 5, and the precision is 1.
    annotations = [[], [28], [], [28], [28]]
    assert f1_score(annotations, []) == pytest.approx(2 * 0.7 / 1.7)
    assert f1_score(annotations, [33]) == 1
    assert f1_score(annotations, [34]) == pytest.approx(2 * 0.5 * 0.7 / 1.2)
