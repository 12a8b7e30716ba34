"""The noise models, against dense matrices and against noise that is made in another way."""

import numpy as np
import pytest

from services.analysis.motion.noise import TIME_CONSTANTS, NoiseModel, NoiseSampling
from services.analysis.motion.noise_fit import NoiseFitter
from tests.support.series import noise

DAY_IN_YEARS = 1 / 365.25


def test_the_kalman_filter_agrees_with_the_covariance_matrix():
    epochs = np.cumsum(1 + (noise(60) > 1) * 9.0)
    white = np.exp(noise(60, seed=1))
    white[[7, 59]] = np.inf
    columns = noise(60, 3, seed=2)
    model = NoiseModel(ratio=0.3, index=-1.3, walk=0.02, white=2.0)
    whitener = NoiseSampling(epochs, white, np.ones(60)).whitener(model)

    kept = np.isfinite(white)
    lags = np.abs(epochs[:, None] - epochs)
    covariance = sum(0.3 * (time / 20) ** 0.3 * np.exp(-lags / time) for time in TIME_CONSTANTS)
    covariance += 0.02 * (np.minimum.outer(epochs, epochs) - epochs[0])
    covariance = 4 * (covariance[kept][:, kept] + np.diag(white[kept]))
    root = np.linalg.cholesky(covariance)
    whitened = whitener.whiten(columns)
    assert whitened[kept] == pytest.approx(np.linalg.solve(root, columns[kept]))
    assert not whitened[~kept].any()
    assert whitener.log_determinant() == pytest.approx(np.linalg.slogdet(covariance)[1])

    steps = np.linalg.solve(root, np.tri(60)[kept])
    assert whitener.step_energies() == pytest.approx(np.square(steps).sum(axis=0))
    assert whitener.step_products(whitened) == pytest.approx(steps.T @ whitened[kept])


def power_law(days, index, amplitude, seed):
    """Make noise by fractional integration, with the amplitude in the usual unit of geodesy."""
    lags = np.arange(1, days)
    weights = np.append(1, np.cumprod((lags - 1 - index / 2) / lags))
    return amplitude * DAY_IN_YEARS ** (-index / 4) * np.convolve(weights, noise(days, seed=seed))[:days]


def fitted(values, choice):
    days = np.arange(len(values), dtype=float)
    sampling = NoiseSampling(days, np.ones(len(days)), np.ones(len(days)))
    return NoiseFitter(sampling, np.column_stack([days**0, days * DAY_IN_YEARS]), values, 1e-9).fit(choice)


@pytest.mark.parametrize(("index", "amplitude"), [(-0.7, 3.0), (-1.0, 4.0), (-1.45, 5.0)])
def test_the_index_and_the_amplitude_of_power_law_noise_come_back(index, amplitude):
    fits = [
        fitted(power_law(5000, index, amplitude, seed) + noise(5000, seed=seed + 50), "power-law") for seed in range(5)
    ]
    models = [fit.chosen.model for fit in fits]
    assert np.mean([model.index for model in models]) == pytest.approx(index, abs=0.1)
    assert np.mean([model.power_law_amplitude(DAY_IN_YEARS) for model in models]) == pytest.approx(amplitude, rel=0.12)


def test_the_data_choose_between_flicker_noise_and_a_random_walk():
    kinds = []
    walks = []
    for seed in range(6):
        values = power_law(5000, -1.0, 3.0, seed) + noise(5000, seed=seed + 50)
        kinds.append(fitted(values, "auto").kind)
        walking = fitted(values + power_law(5000, -2.0, 3.0, seed + 100), "auto")
        assert walking.kind != "flicker"
        walks.append(fitted(values + power_law(5000, -2.0, 3.0, seed + 100), "random-walk").chosen.model)
    assert kinds.count("flicker") >= 5
    assert np.mean([model.walk_amplitude(DAY_IN_YEARS) for model in walks]) == pytest.approx(3.0, rel=0.25)


@pytest.mark.parametrize(("choice", "walk", "least", "most"), [("flicker", 0, 0.7, 1.3), ("auto", 0.5, 0.7, 1.4)])
def test_a_rate_s_sigma_matches_the_scatter_of_its_errors(choice, walk, least, most):
    scores = []
    for seed in range(40):
        values = (
            power_law(1500, -1.0, 3.0, seed) + power_law(1500, -2.0, walk, seed + 100) + noise(1500, seed=seed + 50)
        )
        fit = fitted(values, choice)
        scores.append(fit.chosen.estimates[1] / np.sqrt(fit.covariance[1, 1]))
    assert least < np.sqrt(np.mean(np.square(scores))) < most
