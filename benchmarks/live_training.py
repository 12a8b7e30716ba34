"""A chain trains 10,000 stations while they go on sending"""

from benchmarks.common import timed, verdict
from benchmarks.live import service, started


def run() -> bool:
    with service("PostgreSQL") as running:
        print(f"{timed(lambda: started(running, 10_000, 'CSV', trains=True))[0]:.0f} s until all are being labelled")
        return verdict(
            "no epoch that waited is left unlabelled", not running.api.get("/chains/modes").get("unlabelled")
        )
