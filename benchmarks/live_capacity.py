"""The most stations at 1 Hz, posted as CSV and labelled by five-state models"""

import numpy as np

from benchmarks.common import row, table_head, verdict
from benchmarks.live import DURATION, percentile, service, started

_STEP = 5000


def run() -> bool:
    """Half as long as `live_latency`, which is still long enough for every tail to be folded."""
    table_head("Database", "Stations", "Median, ms", "p99", "MB")
    stations, held = 10_000, 0
    while stations := stations + _STEP:
        with service("SQLite") as running:
            load = started(running, stations, "CSV")
            latencies, memory = load.milliseconds(load.run(DURATION / 2)), running.megabytes()
        row(
            "SQLite",
            f"{stations:,}",
            f"{np.median(latencies):.0f}",
            f"{percentile(latencies, 0.99):.0f}",
            f"{memory:.0f}",
        )
        if percentile(latencies, 0.99) >= 500 or memory >= 1500:
            break
        held = stations
    return verdict("more than 10,000 hold a p99 under 500 ms", held > 0)
