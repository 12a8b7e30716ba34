"""Compiling the kernels ahead of the first job."""

import numpy as np

from services.analysis.changepoints.pieces import find_pieces
from services.analysis.hmm.fitting import FitSettings
from services.analysis.modes.evaluation import evaluate
from services.analysis.modes.training import train
from services.analysis.motion.trajectory import Evidence, TrajectoryOptions, fit_trajectory
from services.analysis.search.finder import SnippetSearch
from services.core.frame import Frame
from services.core.times import DAY


def warm_up() -> None:
    """Run the kernels once. That takes some twenty seconds after installing, and under one from the cache."""
    values = np.random.default_rng(0).standard_normal((40, 2))
    series = Frame.of_station("", np.arange(40) * DAY, values, ("east", "north"))
    model = train(series.rows(slice(30)), FitSettings(states=2), preprocess=True)
    evaluate(model, series, "viterbi")
    evaluate(model, series, "filter")
    fit_trajectory(series, Evidence(), TrajectoryOptions())
    find_pieces(values)
    SnippetSearch(
        series.rows(slice(30)), FitSettings(refine=False), "trend", 1, 1.0, by_name=True, any_rate=False
    ).find(series)
