"""What a running service and its PostgreSQL have used, from /proc and from the server's own counters."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psycopg

from benchmarks.live import Service

_TICK = 1 / os.sysconf("SC_CLK_TCK")
_SIZES = {
    "series": "pg_total_relation_size('chunks')",
    "topics": "pg_total_relation_size('messages')",
    "WAL": "pg_current_wal_insert_lsn() - '0/0'",
    "chunks": "(SELECT count(*) FROM chunks)",
    "folded epochs": "(SELECT coalesce(sum(epochs), 0) FROM chunks)",
}


def usage(running: Service) -> Counter[str]:
    """Seconds of CPU and MB for each of `web`, `streams`, `worker` and `postgres`; and the database's bytes."""
    found: Counter[str] = Counter()
    with psycopg.connect(running.settings.database_url) as connection:
        sizes = connection.execute(f"SELECT {', '.join(_SIZES.values())}").fetchone()
        found.update(dict(zip(_SIZES, map(int, sizes), strict=True)))
        roots = {int(_status(connection.info.backend_pid)[1]): "postgres"}
    children = _children()
    for pid in children[running.server.process.pid]:
        if match := re.search(r"children\0(\w+)", Path(f"/proc/{pid}/cmdline").read_text()):
            roots[pid] = match[1]
    for root, kind in roots.items():
        for pid in _family(root, children):
            with suppress(OSError, IndexError):  # it has just ended
                # With those of its children that have ended.
                found[f"{kind} seconds"] += sum(map(int, _status(pid)[11:15])) * _TICK
                kilobytes = Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0]
                found[f"{kind} MB"] += int(kilobytes) / 1024
    return found


def since(before: Counter[str], running: Service) -> Counter[str]:
    return usage(running) - before


def _status(pid: int) -> list[str]:
    """The fields of proc_pid_stat(5) that follow the name."""
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()


def _children() -> dict[int, list[int]]:
    children = defaultdict(list)
    for pid in (int(folder.name) for folder in Path("/proc").glob("[0-9]*")):
        with suppress(OSError):
            children[int(_status(pid)[1])].append(pid)
    return children


def _family(pid: int, children: dict[int, list[int]]) -> Iterator[int]:
    yield pid
    for child in children[pid]:
        yield from _family(child, children)
