"""What one job may take, and what memory a process has left."""

import math
import re
import resource
from dataclasses import dataclass
from pathlib import Path

_TRIFLE = 1 << 20
_CGROUP = "/sys/fs/cgroup"


@dataclass(frozen=True)
class Limits:
    epochs: int = 10_000_000  # that a step may hold in memory
    result_bytes: int = 512 << 20
    fit_size: int = 1_000_000_000  # states x tries x epochs, of one station
    nesting: int = 8
    seconds: float = 86_400.0
    quick_seconds: float = 10.0  # that it may run beside a long one


USUAL_LIMITS = Limits()


def set_limit(kind: int, wanted: int) -> None:
    """Of this process and its children, as far as the system lets it."""
    _, hard = resource.getrlimit(kind)
    resource.setrlimit(kind, (wanted if hard < 0 else min(wanted, hard), hard))


def require_memory(used: int, *, reserved: int = 0) -> None:
    """Raise MemoryError now, before other threads go short or the process is killed. Only Linux tells what is left.

    `reserved` bytes are allocated besides, but never touched.
    """
    if used + reserved < _TRIFLE:
        return
    for kind, name in ((resource.RLIMIT_DATA, "VmData:"), (resource.RLIMIT_AS, "VmSize:")):
        if 0 <= resource.getrlimit(kind)[0] < used + reserved + 1024 * _figure("/proc/self/status", name, 0):
            raise MemoryError
    in_container = _figure(f"{_CGROUP}/memory.max", "", math.inf) - _figure(f"{_CGROUP}/memory.stat", "anon ", 0)
    if used > min(in_container, 1024 * _figure("/proc/meminfo", "MemAvailable:", math.inf)):
        raise MemoryError


def _figure(path: str, label: str, default: float) -> float:
    try:
        found = re.search(rb"^%b\s*(\d+)" % label.encode(), Path(path).read_bytes(), re.MULTILINE)
    except OSError:
        return default
    return int(found[1]) if found else default
