"""Keeping the web server and the workers running, as child processes."""

import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import uuid
from contextlib import suppress
from typing import TYPE_CHECKING

from services.errors import GroundstateError, Unavailable

if TYPE_CHECKING:
    from services.store.database import Database

_log = logging.getLogger(__name__)

_PATIENCE = 15.0
_SHORTEST_LIFE = 2.0  # seconds; one that dies sooner is restarted after a pause

Child = subprocess.Popen[bytes]


def _start(*arguments: str, pass_fds: tuple[int, ...] = ()) -> Child:
    # -P keeps the working folder, and any app.py in it, off the import path. A child ends when its stdin closes, which
    # it does however we die.
    command = [sys.executable, "-P", "-m", "app.children", *arguments]
    # glibc would give each of many threads a heap of its own, and each would keep a large message's worth.
    environment = {"MALLOC_ARENA_MAX": "2", **os.environ}
    return subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=pass_fds, env=environment)


def start_web(listener: socket.socket) -> Child:
    return _start("web", str(listener.fileno()), pass_fds=(listener.fileno(),))


def supervise(database: "Database", job_workers: int, stream_workers: int, web: Child | None = None) -> None:
    """Run until told to stop, or until the web server ends."""
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())
    kinds = ["worker"] * job_workers + ["streams"] * stream_workers
    workers: dict[int, tuple[str, Child]] = {}
    last_start = 0.0
    try:
        while not stopping.is_set():
            for place in [place for place, (_, child) in workers.items() if child.poll() is not None]:
                name, child = workers.pop(place)
                _report_death(database, name, child.returncode)
            if len(workers) < len(kinds) and time.monotonic() - last_start > _SHORTEST_LIFE:
                for place in [place for place in range(len(kinds)) if place not in workers]:
                    name = f"{socket.gethostname()}-{uuid.uuid4().hex[:8]}"
                    workers[place] = name, _start(kinds[place], name)
                last_start = time.monotonic()
            time.sleep(0.1)
            if web and web.poll() is not None and not stopping.is_set():
                raise GroundstateError(f"the web server ended with status {web.returncode}; its log is above")
    finally:
        _stop([*(child for _, child in workers.values()), *([web] if web else [])])


def _report_death(database: "Database", name: str, status: int) -> None:
    from services.store import flows, jobs

    cause = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
    _log.warning("worker %s %s; starting another", name, cause)
    # If the database is away, the leases run out instead.
    with suppress(Unavailable), database.write() as transaction:
        jobs.report_death(transaction, name, cause)
        flows.report_death(transaction, name)


def _stop(children: list[Child]) -> None:
    for child in children:
        child.terminate()
    deadline = time.monotonic() + _PATIENCE
    for child in children:
        try:
            child.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            child.kill()
