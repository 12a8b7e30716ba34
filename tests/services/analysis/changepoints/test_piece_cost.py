"""The kernels against dense linear algebra, and the search against trying every division."""

from functools import cache

import numpy as np
import pytest

from services.analysis.changepoints.partition import best_bounds, summaries_of
from services.analysis.changepoints.piece_cost import COST, LEVEL, MISFIT, SLOPE, Problem
from tests.support.series import noise


@pytest.mark.parametrize(("white", "wander", "memory"), [(1.0, 0.0, 0.0), (0.0, 1.0, 0.8), (2.0, 0.1, 0.999)])
def test_a_line_is_that_of_generalised_least_squares(white, wander, memory):
    values = 3 + 2 * np.arange(60.0) + noise(60)
    values[[0, 7, 30, 31, 32]] = np.nan
    problem = Problem.in_white_noise(values[:, None], 1.0, np.zeros(1))
    problem = problem._replace(white=np.array([white]), wander=np.array([wander]), memory=np.array([memory]))

    rows = np.flatnonzero(~np.isnan(values))
    covariance = white * np.eye(len(rows)) + wander / (1 - memory**2) * memory ** np.abs(rows[:, None] - rows)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    line, misfit, _, _ = np.linalg.lstsq(whitening @ np.vander(rows, 2, increasing=True), whitening @ values[rows])

    summary = summaries_of(problem, np.array([0, 60]))[0, 0]
    np.testing.assert_allclose(summary[[LEVEL, SLOPE, MISFIT]], [*line, *misfit], rtol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_cheapest_division(seed):
    values = np.repeat(4 * noise(6, 2, seed=seed), 15, axis=0) + noise(90, 2, seed=seed + 10)
    problem = Problem.in_white_noise(values, 1.0, np.zeros(2))
    penalty = 10.0

    @cache
    def least_cost(stop):
        if stop == 0:
            return 0.0
        costs = [least_cost(start) + cost_of([start, stop]) for start in range(stop - 2)]
        return min(costs, default=np.inf)

    def cost_of(bounds):
        return summaries_of(problem, np.array(bounds))[:, :, COST].sum() + penalty * (len(bounds) - 1)

    assert cost_of(best_bounds(problem, penalty, 3)) == pytest.approx(least_cost(90))
