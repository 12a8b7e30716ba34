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

RELEASE = "hector-ts==3.2.0"

_ENVIRONMENT = ROOT / "build" / "hector"
_THRESHOLD = 50  # its manual advises 30 to 70 for real series


class HectorFit(NamedTuple):
    """What Hector found in one station."""

    rates: list[float]  # east, north and up, in mm a year
    sigmas: list[float]
    offset_days: list[float]  # as Modified Julian Dates
    search_seconds: float  # of CPU, for the spikes and the offsets
    trend_seconds: float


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


def fit(tenv: Path, first_day: int, folder: Path) -> HectorFit:
    """Find the offsets in a tenv file from a Modified Julian Date on, and fit its rates under power-law noise."""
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
    trend_seconds = _run(folder, "estimate_all_trends", "-n", "PLWN", "-useRMLE", "-nograph")

    channels = json.loads((folder / "hector_estimatetrend.json").read_text())[code]
    return HectorFit(
        rates=[channels[name]["trend"] for name in "enu"],
        sigmas=[channels[name]["trend_sigma"] for name in "enu"],
        offset_days=json.loads((folder / "find_all_offsets_ncf.json").read_text())[code]["offsets"],
        search_seconds=search_seconds,
        trend_seconds=trend_seconds,
    )
