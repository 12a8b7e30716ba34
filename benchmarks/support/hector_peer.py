"""The peer for trajectories: Hector, run by its commands as its manual's example for NGL files does.

It is for non-commercial use, so it has an environment of its own and nothing else depends on it.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from benchmarks.support.paths import ROOT
from services.core.arrays import Floats

RELEASE = "hector-ts==3.2.0"

_ENVIRONMENT = ROOT / "build" / "hector"
_THRESHOLD = 50  # its manual advises 30 to 70 for real series


class HectorRates(NamedTuple):
    """The rates that Hector fitted to one station, under power-law and white noise."""

    rates: list[float]  # east, north and up, in mm a year
    sigmas: list[float]
    seconds: float  # of CPU


class HectorSearch(NamedTuple):
    """The offsets that Hector found in one station, and the rates that it fitted with them."""

    offset_days: list[float]  # as Modified Julian Dates
    seconds: float
    fit: HectorRates


def install() -> None:
    if not (_ENVIRONMENT / "bin" / "estimatetrend").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", _ENVIRONMENT], check=True)
        subprocess.run([_ENVIRONMENT / "bin" / "pip", "install", "-qq", RELEASE], check=True)


def _run(folder: Path, *command: object) -> float:
    """Run one of its commands on one core, and return the seconds of CPU that it took."""
    path = f"{_ENVIRONMENT / 'bin'}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "Agg"}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(list(map(str, command)), cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _fit_all(folder: Path) -> tuple[float, dict]:
    seconds = _run(folder, "estimate_all_trends", "-n", "PLWN", "-useRMLE", "-nograph")
    return seconds, json.loads((folder / "hector_estimatetrend.json").read_text())


def _rates(channels: dict, seconds: float) -> HectorRates:
    fits = [channels[name] for name in "enu"]
    return HectorRates([fit["trend"] for fit in fits], [fit["trend_sigma"] for fit in fits], seconds)


def fit(days: Floats, millimetres: Floats, offset_days: list[float], folder: Path) -> HectorRates:
    """Fit the rates of values (T, 3) at some Modified Julian Dates, with given offsets."""
    (folder / "obs_files").mkdir()
    header = ["# sampling period 1.0", *(f"# offset {day}" for day in offset_days)]
    for name, column in zip("enu", millimetres.T, strict=True):
        rows = [f"{day:.1f} {value:.3f}" for day, value in zip(days, column, strict=True)]
        (folder / "obs_files" / f"{name}.mom").write_text("\n".join([*header, *rows, ""]))
    seconds, channels = _fit_all(folder)
    return _rates(channels, seconds)


def search(tenv: Path, first_day: int, folder: Path) -> HectorSearch:
    """Find the offsets in a tenv file from a Modified Julian Date on, and fit its rates."""
    code = tenv.stem
    shutil.copy(tenv, folder)
    for name in ("stage_files", "obs_files"):
        (folder / name).mkdir()
    settings = {
        "DataFile": f"{code}.ncf",
        "DataDirectory": "raw_files",
        "OutputFile": f"stage_files/{code}.ncf",
        "periodicsignals": "365.25 182.625",
        "PhysicalUnit": "mm",
        "Spike_factor": 3,
        "estimateoffsets": "yes",
        "ScaleFactor": 1.0,
    }
    (folder / "removeoutliers.ctl").write_text("".join(f"{name} {value}\n" for name, value in settings.items()))
    _run(folder, "convert_tenv2netcdf", "--start-mjd", first_day)
    search_seconds = _run(folder, "removeoutliers") + _run(folder, "find_all_offsets", "-t", _THRESHOLD)
    offset_days = json.loads((folder / "find_all_offsets_ncf.json").read_text())[code]["offsets"]
    fit_seconds, stations = _fit_all(folder)
    return HectorSearch(offset_days, search_seconds, _rates(stations[code], fit_seconds))
