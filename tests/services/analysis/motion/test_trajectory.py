"""Trajectories of made-up series."""

import numpy as np
import pytest

from services.analysis.motion.search import SearchOptions
from services.analysis.motion.trajectory import Evidence, TrajectoryOptions, fit_trajectory
from services.core.terms import Step
from tests.support.series import SIGMA, daily, noise


@pytest.mark.parametrize("origin", ["given", "equipment"])
def test_a_channel_that_ends_before_a_step_keeps_its_trajectory(origin):
    values = noise(900, 3) * SIGMA
    values[300:] += 0.05
    values[600:] += 0.03
    values[500:, 2] = np.nan
    series = daily(values)
    steps = [Step(int(series.time[day]), origin) for day in (300, 600)]

    fit = fit_trajectory(series, Evidence(steps), TrajectoryOptions(search=SearchOptions(detect=False)))
    assert list(fit.terms) == steps
    np.testing.assert_allclose(
        [fit.terms[step].size for step in steps], [[0.05, 0.05, 0.05], [0.03, 0.03, np.nan]], atol=0.003
    )
    assert np.std((series.values - fit.at(series.time))[:500, 2]) == pytest.approx(SIGMA[2], rel=0.15)
