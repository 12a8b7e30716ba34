"""python -m benchmarks [NAME...]. Prints Markdown, and fails if a target is missed."""

import importlib
import logging
import sys

from threadpoolctl import threadpool_limits

from benchmarks.common import machine

NAMES = (
    "iteration",
    "fit",
    "stability",
    "network",
    "long_series",
    "figure1",
    "importing",
    "reading",
    "large_file",
    "network_events",
    "false_alarms",
    "search_quality",
    "search_speed",
    "velocities",
    "live_labels",
    "live_latency",
    "live_training",
    "live_capacity",
    "live_clients",
    "live_alerts",
    "earthquakes",
    "clusters",
    "earthquake_speed",
    "denoising",
    "denoising_real",
    "denoising_speed",
    "dashboard",
    "items",
    "sizing",
)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    modules = [importlib.import_module(f"benchmarks.{name}") for name in names or NAMES]
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    print(machine())
    met = True
    with threadpool_limits(1):
        for module in modules:
            print(f"\n## {module.__doc__.splitlines()[0]}\n", flush=True)
            met &= module.run()
    return int(not met)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
