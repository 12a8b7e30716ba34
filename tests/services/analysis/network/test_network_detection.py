"""The detector on simulated networks, whose truth is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from services.analysis.network import detection
from services.analysis.network.candidates import Candidate
from services.analysis.network.contrasts import Timescale, levels
from services.analysis.network.footprint import footprint_of
from services.analysis.network.neighbours import Neighbours
from tests.support.marks import slow
from tests.support.networks import Net
from tests.support.series import noise

EAST = np.array([0.001, 0, 0])


def only_motion(network, **options):
    (motion,) = network.findings(**options).motions
    return motion


@pytest.mark.parametrize(
    "kind", [slow({}), slow({"index": 2}), slow({"regional": 1}), {"regional": 1, "stations": 6}], ids=str
)
def test_noise_gives_no_more_false_alarms_than_allowed(kind):
    found = sum(len(Net.quiet(seed, **kind).findings(0.5).motions) for seed in range(8))
    assert found <= 0.5 * 8 * 820 / 365.25


@pytest.mark.slow
def test_a_higher_rate_lets_more_through():
    network = Net.quiet(0, regional=1)
    assert len(network.findings(1000).motions) > len(network.findings().motions) == 0


def test_dropouts_new_stations_spikes_and_lone_steps_are_no_event():
    network = Net.quiet(1)
    group = network.near(0, 8)
    network.values[group, 100:160] = np.nan
    network.move([group[2]], 130, 60 * EAST)  # a new antenna, during the outage
    network.values[network.near(5, 8), :300] = np.nan
    network.values[:, 400] += 0.05 * noise(30, 3)
    network.values[group, 450:452] += 0.03
    network.values[group, 500:530] = 0
    network.values[:, 600:640] = np.nan
    network.values[group, -1] += 0.05
    network.move([group[0]], 700, 40 * EAST).move([group[1]], 720, 40 * EAST)
    findings = network.findings()
    assert findings.motions == []
    assert {(group[2], 160), (group[0], 700), (group[1], 720)} <= {
        (jump.station, jump.epoch) for jump in findings.lone_jumps
    }


@pytest.mark.parametrize(("rise", "length"), [(0, 2), (0, 10), (0, 40), (15, 25), (30, 60)])
def test_a_common_mode_wobble_is_no_event(rise, length):
    wobble = np.array([0.02, -0.015, 0.04])
    network = Net.quiet(2).move(slice(None), 400, wobble, rise).move(slice(None), 400 + length, -wobble, rise)
    assert network.findings().motions == []


def test_a_wobble_that_grows_across_the_network_is_no_event_either():
    network = Net.quiet(2, gaps=False)
    gains = 1 + 0.15 * (network.places[:, 0] + 118)
    network.values += (
        gains[:, None, None] * np.exp(-0.5 * np.square((np.arange(820) - 400) / 6))[:, None] * [0.03, 0.03, 0]
    )
    assert network.findings().motions == []


@pytest.mark.parametrize("slip", [0, 20])
def test_a_slow_candidate_around_a_sharp_step_must_be_seen_without_the_step(monkeypatch, slip):
    network = Net.quiet(5, stations=14, days=240, gaps=False)
    group = network.near(0, 5)
    network.move(group[:3], 120, 30 * EAST).move(group, 104, [0, 0.001 * slip, 0], duration=32)
    # A step that is too slight to be a jump of each station gives such a candidate now and then.
    monkeypatch.setattr(detection, "coinciding_ramps", lambda *_: [Candidate(112, Timescale(16), group[2:], -15.0)])
    assert sorted(motion.abrupt for motion in network.findings().motions) == ([False, True] if slip else [True])


def test_a_great_step_of_the_whole_network_last_week_does_not_wait_to_be_seen_to_last():
    motion = only_motion(Net.quiet(3, gaps=False).move(slice(None), 812, 200 * EAST))
    assert (motion.start, motion.persistence) == (812, "unknown")


@pytest.mark.parametrize("outage", [5, 9, 30])
def test_an_earthquake_that_knocks_its_stations_out_is_found_when_they_are_back(outage):
    network = Net.quiet(3, gaps=False)
    group = network.near(0, 6)
    network.move(group, 400, 300 * EAST).values[group, 400 : 400 + outage] = np.nan
    motion = only_motion(network)
    assert (motion.start, set(motion.stations[:6])) == (400 + outage, set(group))
    assert motion.offsets[:6, 0] == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize("far", [True, False])
def test_a_step_in_the_middle_of_a_wide_slow_slip_hides_neither(far):
    network = Net.quiet(9, gaps=False)
    order = network.near(0, 30)
    network.move(order[:12], 400, 25 * EAST, 40).move(order[-4:] if far else order[:4], 420, [0, 0.1, 0])
    slow, step = sorted(network.findings().motions, key=lambda motion: motion.start)
    assert (slow.abrupt, step.abrupt, step.start) == (False, True, 420)
    assert np.median(slow.offsets[:, 0]) == pytest.approx(0.025, abs=0.006)


def test_a_lasting_step_of_the_whole_network_is_an_event_and_keeps_its_size():
    motion = only_motion(Net.quiet(3).move(slice(None), 400, 30 * EAST))
    assert (motion.start, motion.persistence, len(motion.stations) > 25) == (400, "lasts", True)
    assert np.median(motion.offsets[:, 0]) == pytest.approx(0.03, abs=0.005)


@pytest.mark.parametrize("placed", [True, False])
def test_an_earthquake_with_afterslip_is_one_event_whatever_the_directions(placed):
    network = Net.quiet(4, gaps=False)
    group = network.near(0, 5)
    slip = 0.03 * np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [1, 1, 0]])
    network.values[group, 300:] += (1 + 0.1 * np.log1p(np.arange(520) / 10))[:, None] * slip[:, None]
    motion = only_motion(network, placed=placed)
    assert (motion.start, motion.abrupt, motion.persistence, set(motion.stations)) == (300, True, "lasts", set(group))
    found = motion.offsets[np.argsort(motion.stations), :2]
    assert found == pytest.approx(slip[np.argsort(group), :2], abs=0.005)


@pytest.mark.slow
def test_a_slow_transient_of_four_stations_among_150():
    network = Net.quiet(5, stations=150, gaps=False)
    group = network.near(0, 4)
    motion = only_motion(network.move(group, 400, 12 * EAST, 25))
    assert not motion.abrupt
    assert (motion.start, motion.settled) == pytest.approx((400, 425), abs=6)
    assert set(motion.stations[:4]) == set(group)


@pytest.mark.slow
def test_neighbours_that_agree_count_for_more_than_strangers():
    def score(pick):
        network = Net.quiet(6, stations=80, gaps=False)
        found = network.move(pick(network), 400, 5 * EAST).findings(10).motions
        return max((-motion.log_rate for motion in found if abs(motion.start - 400) < 3), default=-10)

    assert score(lambda network: network.near(0, 8)) > score(lambda network: network.near(0, 80)[::10]) + 5


@pytest.mark.parametrize("length", [20, 150])
def test_an_excursion_is_one_event_that_reverts(length):
    network = Net.quiet(7)
    group = network.near(0, 6)
    motion = only_motion(network.move(group, 300, 15 * EAST).move(group, 300 + length, -15 * EAST))
    assert (motion.start, motion.persistence) == (300, "reverts")
    assert motion.end == pytest.approx(300 + length, abs=1)


def test_it_is_too_early_to_tell_whether_a_step_of_last_week_lasts():
    network = Net.quiet(8, days=120, gaps=False)
    motion = only_motion(network.move(network.near(0, 5), 114, 20 * EAST))
    assert (motion.start, motion.persistence) == (114, "unknown")


def test_stations_across_the_antimeridian_are_neighbours_and_their_footprint_is_small():
    places = np.array([[179.5, 0], [-179.5, 0], [0, 0], [179.6, 1]])
    assert list(Neighbours.of(places[:3]).nearest[0]) == [0, 1, 2]
    footprint = footprint_of(places[[0, 1, 3]], np.ones(3))
    assert abs(footprint.longitude) > 179 and footprint.radius < 100_000
    assert footprint.outline["type"] == "MultiPolygon"


@given(st.integers(0, 2**32), st.integers(3, 15), st.integers(1, 40))
def test_levels_equal_plain_weighted_means(seed, window, epochs):
    values = noise(epochs, 1, seed=seed)
    values[noise(epochs, seed=seed + 1) > 0.8] = np.nan
    before, after = levels(values, window)
    for epoch in range(epochs):
        earlier = values[:epoch, 0][::-1][:window]
        later = values[epoch : epoch + window, 0]
        for level, side in ((before, earlier), (after, later)):
            known = np.flatnonzero(~np.isnan(side))
            expected = np.average(side[known], weights=window - known) if len(known) >= 3 else np.nan
            assert level.mean[epoch, 0] == pytest.approx(expected, nan_ok=True, abs=1e-9)
