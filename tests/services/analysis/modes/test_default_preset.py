"""What a scientist who sets nothing gets."""

from dataclasses import replace

import numpy as np
import pytest

from services.analysis.hmm.fitting import FitSettings
from services.analysis.modes.evaluation import evaluate
from services.analysis.modes.training import train
from services.analysis.motion.trend import fit_trend
from services.analysis.robust.spikes import find_outliers, noise_level
from services.core.errors import InvalidInput
from services.core.model import SpikeRule
from services.core.times import SECOND
from tests.support.series import SIGMA, START, daily, flicker, in_hmmlearn, noise, plate_motion, random_hmm

STEP = np.array([0.012, -0.008, 0.0])


def station(days=820, seed=0, steps=(), coloured=False):
    values = plate_motion(days) + (flicker(days, seed) if coloured else noise(days, 3, seed=seed) * SIGMA)
    for day, step in steps:
        values[day:] += step
    return values


def segment(series):
    model = train(series, FitSettings(), preprocess=True)
    return model, evaluate(model, series)


@pytest.mark.parametrize("coloured", [False, True])
def test_a_quiet_station_has_one_state(coloured):
    states = [segment(daily(station(seed=seed, coloured=coloured)))[0].hmm.states for seed in range(20)]
    assert states.count(1) >= (18 if coloured else 20)


@pytest.mark.parametrize("day", [12, 200, 410, 812])
@pytest.mark.parametrize("size", [1, 100, 10_000])
def test_a_step_is_one_change_and_stays_out_of_the_trend(day, size):
    model, result = segment(daily(station(steps=[(day, STEP * size)])))
    assert result.changes.rows.tolist() == [day]
    np.testing.assert_allclose(model.preprocessing.trend.rate, [-0.02, 0.015, 0.001], atol=0.001)
    assert (np.abs(result.changes.displacements[0] - STEP * size) < 4 * result.changes.sigmas[0]).all()
    assert result.log_likelihood == pytest.approx(model.training.log_likelihood)


@pytest.mark.parametrize("coloured", [False, True])
def test_uncertainties_match_the_scatter_of_the_errors(coloured):
    errors = []
    for seed in range(30):
        changes = segment(daily(station(seed=seed, steps=[(400, STEP)], coloured=coloured)))[1].changes
        index = changes.rows.tolist().index(400)
        errors.append((changes.displacements[index] - STEP) / changes.sigmas[index])
    assert 0.7 < np.std(errors) < 1.4


def test_spikes_gaps_and_missing_channels_make_no_change():
    values = station(steps=[(500, STEP)])
    values[[0, 40, 41, 300, 499, 700]] += [0.05, -0.3, 0.2]
    values[100:160] = np.nan
    values[600:750, 2] = np.nan
    _, result = segment(daily(values))
    assert result.changes.rows.tolist() == [500]
    assert set(daily(values).time[[0, 40, 41, 300, 499, 700]]) <= set(result.ignored)


def test_an_earthquake_in_mid_day_is_one_change_on_that_day():
    _, result = segment(daily(station(steps=[(300, STEP * 6), (301, STEP * 14)])))
    assert result.changes.rows.tolist() == [300]
    np.testing.assert_allclose(result.changes.displacements[0], STEP * 20, atol=0.003)


def test_recurring_modes_on_a_trend():
    truth = np.tile(np.repeat([0, 1, 0, 2], 45), 5)
    levels = np.array([[0, 0, 0], STEP, [0.002, 0.01, -0.01]])
    assert segment(daily(station(900) + levels[truth]))[1].states.tolist() == truth.tolist()


@pytest.mark.parametrize(("channels", "unit", "seed"), [(3, 0.002, 0), (2, 1, 2)])
def test_a_series_that_keeps_switching_gets_its_few_modes(channels, unit, seed):
    values, truth = in_hmmlearn(random_hmm(3, channels, seed)).sample(1000, random_state=seed)
    model, result = segment(daily(values * unit))
    assert model.hmm.states == 3
    assert sum(np.bincount(truth[result.states == state]).max() for state in range(3)) > 950


def test_a_noisy_season_is_a_mode_and_no_run_of_spikes():
    values = noise(600, 3) * SIGMA * np.repeat([1, 8, 1], [250, 150, 200])[:, None]
    _, result = segment(daily(values))
    np.testing.assert_allclose(result.changes.rows, [250, 400], atol=4)
    assert len(result.ignored) < 12


@pytest.mark.parametrize("rate_error", [0.0, 0.002])
def test_years_of_extrapolation_make_no_false_change(rate_error):
    values = station(4400, steps=[(400, [0.006, 0, 0])], coloured=True)
    values[820:, 0] -= np.arange(3580) / 365.25 * rate_error
    series = daily(values)
    model, _ = segment(series.rows(slice(820)))
    assert evaluate(model, series).changes.rows.tolist() == [400]
    assert any("extrapolated too far" in reason for reason in evaluate(model, series).retrain_because)
    if rate_error:
        assert any("east has drifted" in reason for reason in evaluate(model, series).retrain_because)
    soon = evaluate(model, series.rows(slice(820, 900)))
    assert set(soon.states) == {1}
    assert not soon.retrain_because


def test_later_data_show_a_known_mode_and_warn_of_an_unknown_one():
    series = daily(station(1200, steps=[(400, STEP), (950, -STEP), (1100, [0, 0.05, 0])]))
    model, _ = segment(series.rows(slice(820)))
    known = evaluate(model, series.rows(slice(820, 1100)))
    assert (known.changes.rows.tolist(), known.retrain_because) == ([130], ())
    assert "left the model: from 2013-01-05" in evaluate(model, series.rows(slice(820, None))).retrain_because[0]


def test_a_long_series_at_one_hertz():
    values = noise(30_000, 3) * 0.01
    values[17_003:] += [0.1, 0, 0]
    series = replace(daily(values), time=START + np.arange(30_000) * SECOND, interval=SECOND)
    assert segment(series)[1].changes.rows.tolist() == [17_003]
    with pytest.raises(InvalidInput, match="every 86400 s"):
        evaluate(segment(daily(station()))[0], series)


def test_seasons_are_fitted_only_to_a_year_or_more():
    series = daily(station(1200))
    assert fit_trend(series.time[:200], series.values[:200]).trend.seasons.size == 0
    trend = fit_trend(series.time, series.values).trend
    np.testing.assert_allclose(trend.at(series.time), plate_motion(1200), atol=0.0008)


def test_rounded_data_are_no_spikes():
    values = np.round(noise(500, 1) * 0.35)
    values[250] = 30
    assert np.flatnonzero(find_outliers(values, SpikeRule(), noise_level(values)).spikes).tolist() == [250]


def test_a_change_in_a_gap_is_dated_where_it_is_first_seen():
    values = station(steps=[(410, STEP)])
    values[400:420] = np.nan
    changes = segment(daily(values))[1].changes
    assert (changes.previous_rows.tolist(), changes.rows.tolist()) == ([399], [420])


@pytest.mark.parametrize("values", [np.arange(400) * 0.001, np.arange(100.0) + 5e6, plate_motion(900)])
def test_a_trend_with_no_noise_has_one_state(values):
    assert segment(daily(values))[0].hmm.states == 1
