"""The processes that the supervisor starts: `web FD` and `worker NAME`."""

import os
import signal
import socket
import sys
import threading
from typing import Any

from app.logs import log_to_stderr
from app.settings import Settings


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


def run_web(settings: Settings, descriptor: int) -> None:
    from gunicorn.app.base import BaseApplication

    with socket.socket(fileno=os.dup(descriptor)) as listener:
        address = listener.getsockname()[0]

    class Server(BaseApplication):  # type: ignore[misc]
        def load_config(self) -> None:
            options = {"bind": f"fd://{descriptor}", "worker_class": "gthread", "threads": settings.web_threads}
            options |= {"loglevel": "warning", "graceful_timeout": 5, "timeout": 120, "control_socket_disable": True}
            options |= {"limit_request_line": 8190}  # its most; an area's polygon is in the address
            for name in options.keys() & self.cfg.settings.keys():
                self.cfg.set(name, options[name])

        def load(self) -> Any:
            from app.auth import is_loopback
            from app.factory import create_app

            return create_app(settings, open_to_loopback=is_loopback(address) and not settings.proxies)

    Server().run()


def run_worker(settings: Settings, name: str) -> None:
    from services.jobs.pool import start_fork_server

    start_fork_server()
    from services.jobs.worker import Worker

    worker = Worker(
        settings.open_database(),
        name,
        cores=settings.cores,
        lease_seconds=settings.lease_seconds,
        limits=settings.job_limits(),
    )
    signal.signal(signal.SIGTERM, lambda *_: worker.stop())
    worker.run()


if __name__ == "__main__":
    # Ctrl-C reaches the whole process group; the supervisor decides what it means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    log_to_stderr()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if sys.argv[1] == "web":
        run_web(Settings.from_environment(), int(sys.argv[2]))
    else:
        run_worker(Settings.from_environment(), sys.argv[2])
