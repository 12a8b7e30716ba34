"""Change points in the series of other sensors

The planted series always run. The Turing Change Point Dataset (van den Burg and Williams 2020) is read from the folder
that GROUNDSTATE_TCPD names, or from `TCPD` among the test data, in the layout of its repository. If the package
ruptures is installed, its PELT is scored too.
"""

import importlib
import importlib.util
import json
import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from benchmarks.support.paths import DATA
from benchmarks.support.planted_changes import CHANGING, UNCHANGING, changes_in, regimes, tally
from benchmarks.support.report import print_head, print_row, verdict
from services.core.arrays import Floats

_TURING = Path(os.environ.get("GROUNDSTATE_TCPD", DATA / "TCPD"))
_MARGIN = 5  # rows
_TRIALS = 200
_LENGTHS = (15, 50, 200, 1000)


def _false_changes() -> bool:
    """Print the share of series with no change in which any is found."""
    print_head("Series with no change", *(f"{length:,} rows" for length in _LENGTHS))
    shares = {}
    for name, make in UNCHANGING.items():
        random = np.random.default_rng(0)
        shares[name] = [np.mean([bool(changes_in(make(random, n))) for _ in range(_TRIALS)]) for n in _LENGTHS]
        print_row(name, *(f"{share:.1%}" for share in shares[name]))
    return verdict("a change in under 3% of white noise", max(shares["White noise"]) < 0.03)


def _planted_changes() -> bool:
    """Print the share of planted changes that are found at the right row and with the right kind."""
    print()
    print_head("Planted", "Found", "Other changes a series")
    shares = []
    for name, make in CHANGING.items():
        counts = tally(make, _TRIALS)
        shares.append(counts.found / counts.planted)
        print_row(name, f"{shares[-1]:.1%}", f"{counts.others / _TRIALS:.2f}")
    return verdict("85% of each kind are found", min(shares) >= 0.85)


def _speed() -> None:
    """Print the processor time for long series."""
    print()
    print_head("Rows", "White noise, s", "A change every 20 rows, s")
    random = np.random.default_rng(0)
    for length in (10_000, 100_000, 1_000_000):
        seconds = []
        for values in (random.normal(size=length), regimes(random, length).values):
            start = time.process_time()
            changes_in(values)
            seconds.append(f"{time.process_time() - start:.2f}")
        print_row(f"{length:,}", *seconds)


def _matches(marked: set[int], found: set[int]) -> int:
    """Count the marked rows that have a found row of their own within the margin."""
    unused = set(found)
    for row in sorted(marked):
        near = [(abs(other - row), other) for other in unused if abs(other - row) <= _MARGIN]
        if near:
            _, nearest = min(near)
            unused.remove(nearest)
    return len(found) - len(unused)


def f1_score(annotations: Iterable[list[int]], rows: Iterable[int]) -> float:
    """Return the F1 of van den Burg and Williams (2020), in which row 0 counts as a change for everyone."""
    found = {0, *rows}
    marked = [{0, *annotation} for annotation in annotations]
    precision = _matches(set().union(*marked), found) / len(found)
    recall = float(np.mean([_matches(own, found) / len(own) for own in marked]))
    return 2 * precision * recall / (precision + recall)


def _pelt(values: Floats) -> list[int]:
    """Return the changes of mean that ruptures finds in standardised values, with a penalty of 3 log(T)."""
    ruptures = importlib.import_module("ruptures")
    rows = np.flatnonzero(~np.isnan(values).any(axis=1))
    standardised = (values[rows] - values[rows].mean(axis=0)) / values[rows].std(axis=0)
    stops = ruptures.KernelCPD("linear").fit_predict(standardised, pen=3 * np.log(len(rows)))
    return [int(rows[stop]) for stop in stops[:-1]]


def _turing() -> bool:
    """Print the F1 of each method on each series that the folder holds."""
    methods: dict[str, Callable[[Floats], Iterable[int]]] = {"Groundstate": changes_in, "No change": lambda _: []}
    if importlib.util.find_spec("ruptures"):
        methods["PELT"] = _pelt
    annotations = json.loads((_TURING / "annotations.json").read_text())
    print()
    print_head("Series", *methods)
    scores = []
    for name, marked in sorted(annotations.items()):
        path = _TURING / "datasets" / name / f"{name}.json"
        if path.exists():
            values = np.array([channel["raw"] for channel in json.loads(path.read_text())["series"]], float).T
            scores.append([f1_score(marked.values(), method(values)) for method in methods.values()])
            print_row(name, *(f"{score:.2f}" for score in scores[-1]))
    means = np.mean(scores, axis=0)
    print_row(f"Mean of {len(scores)}", *(f"{mean:.3f}" for mean in means))
    return verdict("a mean F1 of 0.75", means[0] >= 0.75)


def run() -> bool:
    verdicts = [_false_changes(), _planted_changes()]
    _speed()
    if _TURING.exists():
        verdicts.append(_turing())
    else:
        print(f"\nThe Turing series are not scored, because there is no folder {_TURING}")
    return all(verdicts)
