"""Slow motions that travel, and site effects, in simulated networks whose truth is known."""

import numpy as np
import pytest

from tests.support.marks import slow
from tests.support.networks import Net

SLIP = np.array([-0.008, -0.006, 0])
SNOW = np.array([0.015, -0.015, 0.04])


def snow_on(network, station, days):
    for day in days:
        network.move([station], day, SNOW).move([station], day + 25, -SNOW)


def errors_of_a_migrating_episode(seed):
    """Return the errors of the stations' starts and ends in days, and of their displacements in sigmas."""
    network = Net.quiet(seed)
    group = network.near(0, 12)
    starts = dict(zip(group, network.migrate(group, 400, SLIP, duration=10, delay=30), strict=True))
    (episode,) = network.findings().motions
    assert (episode.abrupt, episode.persistence) == (False, "lasts")
    assert len(set(episode.stations) ^ set(group)) <= 3
    episode = episode.of_stations(np.isin(episode.stations, group))
    true_starts = np.array([starts[station] for station in episode.stations])
    days = np.array(episode.station_rises()) - np.column_stack([true_starts, true_starts + 10])
    return days, (episode.offsets - SLIP) / episode.sigmas


def test_a_migrating_episode_is_one_event_with_each_stations_dates():
    days, sigmas = errors_of_a_migrating_episode(0)
    assert np.median(np.abs(days)) <= 2
    assert np.abs(sigmas).max() < 3


@pytest.mark.slow
def test_the_sigmas_of_an_episode_are_honest():
    errors = [errors_of_a_migrating_episode(seed) for seed in range(10, 18)]
    assert np.quantile(np.abs(np.concatenate([days for days, _ in errors])), 0.9) <= 4
    assert 0.75 < np.concatenate([sigmas for _, sigmas in errors]).std() < 1.2


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_a_small_earthquake_with_afterslip_stays_a_step(seed):
    network = Net.quiet(seed, gaps=False)
    network.values[network.near(0, 8), 400:] += np.outer(1 + 0.3 * np.log1p(np.arange(420) / 5), SLIP)
    (motion,) = network.findings().motions
    assert (motion.start, motion.abrupt) == (400, True)


def test_a_new_antenna_is_no_part_of_an_episode():
    network = Net.quiet(3, gaps=False)
    group = network.near(0, 10)
    network.move(group, 400, SLIP, 12).move(group[:1], 440, [0, 0.05, 0])
    findings = network.findings()
    (episode,) = findings.motions
    assert episode.offsets[episode.stations == group[0]][0, :2] == pytest.approx(SLIP[:2], abs=0.004)
    assert (group[0], 440) in [(jump.station, jump.epoch) for jump in findings.lone_jumps]


@pytest.mark.parametrize("shape", ["aquifer", slow("volcano")])
def test_a_vertical_transient_that_reverses_across_a_group_is_an_event(shape):
    network = Net.quiet(0, gaps=False)
    group = network.near(0, 7)
    offsets = np.tile([0, 0, 0.03], (7, 1))
    if shape == "volcano":
        outward = network.places[group] - network.places[group].mean(axis=0)
        offsets[:, :2] = 0.015 * outward / np.linalg.norm(outward, axis=1, keepdims=True)
    findings = network.move(group, 400, offsets, 20).move(group, 460, -offsets, 20).findings()
    (motion,) = findings.motions
    assert (motion.persistence, findings.site_effects) == ("reverts", [])


def test_two_neighbours_that_are_often_snowed_on_are_a_site_effect():
    network = Net.quiet(4, gaps=False)
    first, second = network.near(0, 2)
    snow_on(network, first, [60, 400, 700])
    snow_on(network, second, [130, 400, 620])
    findings = network.findings()
    assert findings.motions == []
    assert [(effect.motion.start, effect.reason) for effect in findings.site_effects] == [(400, "habit")]


def test_a_short_storm_that_moves_each_station_its_own_way_is_a_site_effect():
    network = Net.quiet(4, gaps=False)
    group = network.near(0, 4)
    offsets = 0.02 * np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
    findings = network.move(group, 400, offsets).move(group, 409, -offsets).findings()
    assert findings.motions == []
    assert [effect.reason for effect in findings.site_effects] == ["incoherent"]


def test_steps_on_one_day_with_quiet_stations_between_them_are_a_site_effect():
    network = Net.quiet(4, gaps=False)
    findings = network.move(network.near(0, 30)[[0, 20, 29]], 400, [0.04, 0, 0]).findings()
    assert findings.motions == []
    assert [effect.reason for effect in findings.site_effects] == ["scattered"]


def test_stations_that_all_have_one_made_up_place_are_not_one_site():
    network = Net.quiet(4, stations=6, gaps=False)
    network.places[:] = 0
    assert len(network.move([0, 1], 400, [0.04, 0, 0]).findings().motions) == 1
