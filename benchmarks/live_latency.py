"""10,000 stations at 1 Hz: posted, stored, labelled, and at an SSE client"""

import threading
import time

import numpy as np

from benchmarks.common import row, table_head, verdict
from benchmarks.live import DURATION, percentile, service, started

STATIONS = 10_000
CASES = (("PostgreSQL", "CSV"), ("SQLite", "JSON"))


def measure(database: str, form: str) -> bool:
    with service(database) as running:
        memory, done = [], threading.Event()
        load = started(running, STATIONS, form)

        def sample() -> None:
            # Between epochs, since reading a process's memory map stalls it.
            while not done.wait(10 + (0.7 - time.time()) % 1):
                memory.append(running.megabytes())

        threading.Thread(target=sample, daemon=True).start()
        latencies = load.milliseconds(load.run(DURATION))
        done.set()
    fifths = [max(part) for part in np.array_split(memory, 5)]
    figures = (f"{percentile(latencies, share):.0f}" for share in (0.5, 0.99, 1))
    row(database, form, *figures, ", ".join(f"{size:.0f}" for size in fifths))
    return percentile(latencies, 0.99) < 500 and max(memory) < 1500 and fifths[-1] < 1.05 * max(fifths[:3])


def run() -> bool:
    table_head("Database", "Posted as", "Median, ms", "p99", "Most", "Peak MB in each fifth")
    met = [measure(*case) for case in CASES]
    return verdict(f"p99 under 500 ms for {DURATION:.0f} s, memory flat and under 1,500 MB", all(met))
