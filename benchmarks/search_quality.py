"""The share of the top ten that is right, for shapes planted 11 times in real daily series

The peer is MASS, as STUMPY has it.
"""

from dataclasses import replace
from itertools import count, product
from typing import NamedTuple

import numpy as np
import stumpy
from scipy.ndimage import median_filter

from benchmarks.support.real_series import frames_of
from benchmarks.support.report import print_head, print_row, verdict
from services.analysis.hmm.fitting import PAPER_SETTINGS
from services.analysis.search.hits import Ranking, best_windows
from services.core.arrays import Floats, Integers
from services.core.frame import GNSS_CHANNELS, Frame
from services.core.model import harmonics
from services.core.times import DAY, YEAR
from tests.support.real import LENGTH, SHAPES, planted, ranked, share_right, snippet_at

_SIZES = {"6 mm in all three": [0.006, 0.006, 0.006], "8 mm east": [0.008, 0.0, 0.0]}
_SEEDS = range(100, 150)
_COPIES = 11
_EPOCHS_IN_A_YEAR = 365

# The default was not tuned on these.
_FIRST_HELD_OUT_SEED = 1000
_HELD_OUT_REPEATS = 10
_PHASE = np.arange(LENGTH) / LENGTH
_OTHER_SHAPES = {
    "jump and recovery": (_PHASE >= 0.25) * np.exp(-5 * (_PHASE - 0.25)),
    "wave packet": np.sin(8 * np.pi * _PHASE) * np.sin(np.pi * _PHASE) / 2,
    "rise and fall": _PHASE * (_PHASE < 0.75) / 0.75,
}
_OTHER_SIZES = {"north-west": [-0.005, 0.006, 0.0], "mostly up": [0.003, 0.0, 0.03]}


class _Shares(NamedTuple):
    """The share of the top ten that each kind of search gets right."""

    default: float
    paper: float
    mass: float
    not_detrended: float


def _detrended(frame: Frame) -> Frame:
    """Subtract a line, the seasons, and the running median of a year, so that every station lies about zero.

    The paper's method compares values as they are, and needs that. The process `detrend` would not do: it leaves the
    steps and the slow slip in a series, which add up to centimetres.
    """
    years = (frame.time - frame.time[0]) / YEAR
    design = np.column_stack([np.ones(len(years)), years, harmonics(years, 2)])
    residuals = frame.values - design @ np.linalg.lstsq(design, frame.values)[0]
    levels = np.column_stack([median_filter(column, _EPOCHS_IN_A_YEAR) for column in residuals.T])
    return replace(frame, values=residuals - levels)


def _daily_channels(frame: Frame) -> Floats:
    """Return a row for each channel, with its gaps interpolated."""
    days = np.arange(frame.time[0], frame.time[-1] + 1, DAY)
    return np.array([np.interp(days, frame.time, column) for column in frame.values.T])


def _ranked_by_mass(frames: list[Frame], snippet: Frame, channels: Integers) -> list[tuple]:
    """Return hits in the form that `ranked` does. MASS is told which channels hold the shape."""
    queries = _daily_channels(snippet)[channels]
    hits = []
    for frame in frames:
        targets = _daily_channels(frame)[channels]
        profile = np.sum([stumpy.mass(query, target) for query, target in zip(queries, targets, strict=True)], axis=0)
        for start in best_windows(Ranking(profile, profile), LENGTH, _COPIES, np.inf):
            hits.append((profile[start], 0, frame.station, frame.time[0] + start * DAY))
    return hits


def _run_trial(raw: list[Frame], detrended: list[Frame], shape: Floats, size: list[float], seed: int) -> _Shares:
    """Plant a shape, and search for its first copy."""
    frames, places = planted(detrended, shape, size, seed)
    raw_frames, _ = planted(raw, shape, size, seed)
    snippet = snippet_at(frames, *places[0])
    raw_snippet = snippet_at(raw_frames, *places[0])
    return _Shares(
        default=share_right(ranked(frames, snippet), places),
        paper=share_right(ranked(frames, snippet, PAPER_SETTINGS, None), places),
        mass=share_right(_ranked_by_mass(frames, snippet, np.flatnonzero(size)), places),
        not_detrended=share_right(ranked(raw_frames, raw_snippet), places),
    )


def _print_row(names: list[str], trials: list[_Shares]) -> None:
    mean = _Shares(*np.mean(trials, axis=0))
    worst = min(trial.default for trial in trials)
    others = [f"{share:.2f}" for share in (mean.paper, mean.mass, mean.not_detrended)]
    print_row(*names, f"{mean.default:.3f}", f"{worst:.1f}", *others)


def _tuned_trials() -> list[_Shares]:
    """Print a row for each of the shapes and sizes that the default was tuned on, and return all trials."""
    raw = frames_of("cascadia")
    detrended = [_detrended(frame) for frame in raw]
    print_head("Shape", "Size", "Default", "Its worst run", "`paper`", "MASS", "Default, not detrended")
    all_trials = []
    for (shape_name, shape), (size_name, size) in product(SHAPES.items(), _SIZES.items()):
        trials = [_run_trial(raw, detrended, shape, size, seed) for seed in _SEEDS]
        _print_row([shape_name, size_name], trials)
        all_trials += trials
    _print_row(["All", ""], all_trials)
    return all_trials


def _print_held_out() -> None:
    """Print the default's score for each network and set of shapes, not detrended and with new places in each run."""
    print_head("Network", "Shapes", "Default", "Its worst run")
    seeds = count(_FIRST_HELD_OUT_SEED)
    kinds = {"the same": (SHAPES, _SIZES), "others": (_OTHER_SHAPES, _OTHER_SIZES)}
    for network in ("cascadia", "ridgecrest", "japan"):
        raw = frames_of(network)
        channels = min(len(frame.channels) for frame in raw)  # most of Ridgecrest has no vertical
        raw = [frame.with_channels(GNSS_CHANNELS[:channels]) for frame in raw]
        for kind, (shapes, sizes) in kinds.items():
            shares = []
            for shape, size, _ in product(shapes.values(), sizes.values(), range(_HELD_OUT_REPEATS)):
                frames, places = planted(raw, shape, size[:channels], next(seeds))
                shares.append(share_right(ranked(frames, snippet_at(frames, *places[0])), places))
            print_row(network, kind, f"{np.mean(shares):.3f}", f"{min(shares):.1f}")


def run() -> bool:
    shares = [trial.default for trial in _tuned_trials()]
    _print_held_out()
    return verdict("at least 0.95, and no run under 0.5", np.mean(shares) >= 0.95 and min(shares) >= 0.5)
