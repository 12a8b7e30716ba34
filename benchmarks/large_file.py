"""A CSV of 1 GB through `import`, `export`, backup and restore: the whole process's peak memory"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import databases, one_hertz, row, table_head, verdict
from tests.support.processes import SCRIPTS, environment

_STATIONS, _SECONDS_AT_ONCE = 100, 5000
# A child's peak begins at its parent's size, so a small process stands between.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6)"
)


def _measure(command: list[object], settings: dict[str, str]) -> tuple[float, float]:
    """Seconds and megabytes."""
    start, measured = time.perf_counter(), [sys.executable, "-c", _MEASURE, *map(str, command)]
    output = subprocess.run(measured, env=environment(settings), check=True, stdout=subprocess.PIPE).stdout
    return time.perf_counter() - start, float(output)


def run() -> bool:
    peaks = []
    with tempfile.TemporaryDirectory() as folder, databases() as everywhere, databases() as empty:
        seconds = 0
        with (path := Path(folder, "large.csv")).open("wb") as file:
            while file.tell() < 1e9:
                one_hertz(_STATIONS, _SECONDS_AT_ONCE, seconds).write_csv(file, include_header=not seconds)
                seconds += _SECONDS_AT_ONCE
        table_head(f"{seconds * _STATIONS:,} epochs of {_STATIONS} stations", "Seconds", "Peak, MB")
        commands = {"import": [path, "--network", "n"], "export": ["n", "--output", Path(folder, "out.csv")]}
        commands |= {verb: [Path(folder, "backup")] for verb in ("db backup", "db restore")}
        for name in everywhere:
            for verb, arguments in commands.items():
                settings = (empty if verb == "db restore" else everywhere)[name]
                variables = {"GROUNDSTATE_HOME": str(settings.home), "GROUNDSTATE_DATABASE_URL": settings.database_url}
                took, peak = _measure([SCRIPTS / "groundstate", *verb.split(), *arguments], variables)
                peaks.append(peak)
                row(f"`{verb}`, {name}", f"{took:.0f}", f"{peak:.0f}")
        took, peak = _measure([sys.executable, "-c", "import pandas, sys; pandas.read_csv(sys.argv[1])", path], {})
        row("`pandas.read_csv` alone", f"{took:.0f}", f"{peak:.0f}")
    return verdict("under 500 MB", max(peaks) < 500)
