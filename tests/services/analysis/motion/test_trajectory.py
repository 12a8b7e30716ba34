"""Trajectories of made-up series."""

from dataclasses import replace

import numpy as np
import pytest

from services.analysis.motion.search import SearchOptions
from services.analysis.motion.trajectory import Evidence, TrajectoryOptions, fit_trajectory, read_as_neighbour
from services.core.terms import Step
from services.core.times import DAY, SECOND, Span
from tests.support.series import SIGMA, START, daily, flicker, noise, plate_motion

RATE = np.array([-0.02, 0.015, 0.001])
DAYS = np.arange(2000)
UNSEARCHED = TrajectoryOptions(search=SearchOptions(detect=False))


def fit_with(shape, size, evidence=None, seed=0):
    values = plate_motion(len(DAYS)) + flicker(len(DAYS), seed) + np.outer(shape, size)
    return fit_trajectory(daily(values), evidence or Evidence(), TrajectoryOptions())


def day_of(time):
    return (time - START) / DAY


def story(fit):
    return [(change.kind, day_of(change.time)) for change in fit.changes]


def log_decay(day, relaxation):
    return np.log1p(np.maximum(DAYS - day, 0) / relaxation)


@pytest.mark.parametrize(
    ("kind", "shape", "size", "end", "slack"),
    [
        ("step", DAYS >= 1000, 0.005, None, 1),
        ("step", (DAYS >= 1000) + 0.4 * log_decay(1000, 3) + 0.6 * log_decay(1000, 300), 0.3, None, 0),
        ("transient", np.clip((DAYS - 1000) / 25, 0, 1), 0.012, 1025, 5),
        ("transient", (1 + np.tanh((DAYS - 1060) / 30)) / 2, 0.2, 1120, 20),
        ("excursion", (DAYS >= 1000) & (DAYS < 1040), 0.008, 1040, 1),
        ("excursion", np.clip((DAYS - 1000) / 80, 0, 1) * (DAYS < 1080), 0.03, 1080, 8),
        ("excursion", (np.abs(DAYS - 1030) <= 30) * (1 + 0.4 * noise(2000, seed=7)), 0.03, 1061, 3),
    ],
    ids=["step", "earthquake", "slow slip", "inflation", "box", "snow that slides off", "rough snow"],
)
def test_each_motion_is_one_change_of_its_kind_and_does_not_bend_the_rate(kind, shape, size, end, slack):
    fit = fit_with(shape, [size, 0, 0])
    assert story(fit) == [(kind, pytest.approx(1000, abs=slack))]
    (change,) = fit.changes
    assert change.displacement[0] == pytest.approx(size, rel=0.2)
    assert (change.end and day_of(change.end)) == (end and pytest.approx(end, abs=slack))
    assert (np.abs(fit.velocity.rate - RATE) < 2.5 * fit.velocity.sigma).all()


def test_a_change_of_rate_gives_the_longer_period_s_rate_and_says_so():
    fit = fit_with(np.maximum(DAYS - 700, 0) / 365.25, [0.008, 0, 0])
    assert story(fit) == [("rate", pytest.approx(700, abs=60))]
    assert fit.changes[0].rate_change[0] == pytest.approx(0.008, abs=0.0015)
    assert fit.velocity.rate[0] == pytest.approx(RATE[0] + 0.008, abs=0.001)
    assert "rate changes" in fit.velocity.unsteady_because


def test_a_better_receiver_is_a_change_of_noise_and_a_noisy_summer_is_none():
    better = plate_motion(2000) + flicker(2000, 0) * np.where(DAYS < 1200, 2.5, 1)[:, None]
    fit = fit_trajectory(daily(better), Evidence(), TrajectoryOptions())
    assert story(fit) == [("noise", pytest.approx(1200, abs=10))]
    assert fit.changes[0].noise_factor == pytest.approx([0.4] * 3, rel=0.15)
    forbidden = Evidence(forbidden=[Span(START + 1190 * DAY, START + 1210 * DAY)])
    assert story(fit_trajectory(daily(better), forbidden, TrajectoryOptions())) == []
    seasonal = plate_motion(2000) + noise(2000, 3) * SIGMA * (1.5 + 0.5 * np.sin(DAYS / 58.13))[:, None]
    assert story(fit_trajectory(daily(seasonal), Evidence(), TrajectoryOptions())) == []


def test_a_series_that_begins_in_a_decay_of_which_no_log_tells_has_no_changes_and_no_steady_rate():
    fit = fit_with(log_decay(-30, 60), [0.04, 0, 0])
    assert story(fit) == []
    assert fit.velocity.rate[0] == pytest.approx(RATE[0], abs=0.0015)
    assert "decay" in fit.velocity.unsteady_because


def test_a_wandering_station_has_no_changes_and_no_steady_rate():
    values = plate_motion(2000) + 0.0004 * np.cumsum(noise(2000, 3), axis=0) + noise(2000, 3, seed=1) * SIGMA
    fit = fit_trajectory(daily(values), Evidence(), TrajectoryOptions())
    assert story(fit) == []
    assert "wanders" in fit.velocity.unsteady_because
    assert (np.abs(fit.velocity.rate - RATE) < 3 * fit.velocity.sigma).all()


def test_slow_slip_that_recurs_is_a_part_of_the_rate():
    episodes = sum(np.clip((DAYS - day) / 12, 0, 1) for day in range(200, 2000, 400))
    fit = fit_with(episodes, [-0.008, -0.003, 0])
    assert [kind for kind, _ in story(fit)] == ["transient"] * 5
    assert fit.trend.rate[0] == pytest.approx(RATE[0], abs=0.001)
    assert fit.velocity.rate[0] == pytest.approx(RATE[0] - 0.008 * 365.25 / 400, abs=0.001)


def test_two_earthquakes_two_days_apart_are_parted_by_the_one_epoch_between_them():
    shape = 0.3 * (DAYS == 1000) - (DAYS >= 1001) + 6 * (DAYS >= 1002) + 0.5 * log_decay(1002, 20)
    # The aftershock falls in the only epoch that can part them.
    times = [START + int(day * DAY) for day in (1001.6, 1000.2, 1001)]
    fit = fit_with(shape, [0.01, 0, 0], Evidence([Step(time, "earthquake") for time in times]))
    first, second = fit.changes
    assert (first.displacement[0], second.displacement[0]) == pytest.approx((-0.01, 0.06), abs=0.003)
    assert (len(first.decays), len(second.decays)) == (0, 1)


def test_a_forbidden_step_is_not_fitted_and_nothing_takes_its_place():
    forbidden = Span(START + 998 * DAY, START + 1002 * DAY)
    assert story(fit_with((DAYS >= 1000) + (DAYS >= 1500) * 1.0, [0.01, 0, 0], Evidence(forbidden=[forbidden]))) == [
        ("step", 1500)
    ]


def test_the_common_mode_shows_a_step_that_one_station_cannot_and_brings_in_no_other():
    days = DAYS[:1000]
    shared = plate_motion(1000) + 4 * flicker(1000, 21)
    stations = [shared + 0.5 * flicker(1000, seed) for seed in range(5)]
    stations[0][days >= 600, 0] += 0.006
    stations[1][days >= 300, 1] += 0.05
    neighbours = [read_as_neighbour(daily(values), Evidence()) for values in stations[1:]]
    alone, together = (
        fit_trajectory(daily(stations[0]), Evidence(neighbours=given), TrajectoryOptions())
        for given in ([], neighbours)
    )
    assert (story(alone), story(together)) == ([], [("step", 600)])
    # The common mode is a true error of the rate.
    assert together.velocity.sigma[1] == pytest.approx(alone.velocity.sigma[1], rel=0.3)


@pytest.mark.parametrize("origin", ["given", "equipment"])
def test_a_channel_that_ends_before_a_step_keeps_its_trajectory(origin):
    values = noise(900, 3) * SIGMA
    values[300:] += 0.05
    values[600:] += 0.03
    values[500:, 2] = np.nan
    series = daily(values)
    steps = [Step(int(series.time[day]), origin) for day in (300, 600)]

    fit = fit_trajectory(series, Evidence(steps), UNSEARCHED)
    assert list(fit.terms) == steps
    sizes = [fit.terms[step].size for step in steps]
    np.testing.assert_allclose(sizes, [[0.05, 0.05, 0.05], [0.03, 0.03, np.nan]], atol=0.003)
    assert np.std((series.values - fit.at(series.time))[:500, 2]) == pytest.approx(SIGMA[2], rel=0.15)


def test_epochs_with_large_sigmas_have_little_say():
    values = plate_motion(700) + 0.1 * flicker(700, 0)
    sigmas = np.tile(SIGMA, (700, 1))
    values[600:, 0] += np.linspace(0, 0.03, 100)
    sigmas[600:] *= 1000
    series = replace(daily(values), sigmas=sigmas)
    weighted, plain = (
        fit_trajectory(series, Evidence(), replace(UNSEARCHED, weighted=weighted)).trend.rate[0]
        for weighted in (True, False)
    )
    assert abs(weighted - RATE[0]) < 0.0003 < 0.003 < abs(plain - RATE[0])


def test_a_step_in_a_series_that_is_fitted_in_blocks_is_dated_to_its_epoch():
    values = noise(21_000, 2) * 0.01
    values[12_346:] += [0.1, 0]
    series = replace(daily(values), time=START + np.arange(21_000) * SECOND, interval=SECOND)
    (change,) = fit_trajectory(series, Evidence(), TrajectoryOptions()).changes
    assert change.time == series.time[12_346]
