"""The processes that stations are analysed in.

Threads will not do: a fit is thousands of short numpy calls between its kernels, and two threads that pass the GIL
back and forth are no faster than one. A process can also be stopped in mid-fit. All are forked from one server, which
has the kernels loaded, so that they start at once and share its memory.
"""

import multiprocessing
import multiprocessing.connection
import multiprocessing.forkserver
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor


def start_fork_server() -> None:
    """It loads in the background. Call this early, and the two processes' imports overlap."""
    multiprocessing.forkserver.set_forkserver_preload(["services.jobs.preload"])
    # It must not import from the working folder. Its matrices are tiny, and need no BLAS threads.
    os.environ.update(PYTHONSAFEPATH="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    multiprocessing.forkserver.ensure_running()


class StationPool(ProcessPoolExecutor):
    def __init__(self, processes: int) -> None:
        start_fork_server()
        super().__init__(processes, multiprocessing.get_context("forkserver"), _tie_to_parent)

    def kill(self) -> None:
        """Stop whatever is running, for good."""
        for process in list((self._processes or {}).values()):
            process.kill()
        self.shutdown(cancel_futures=True)


def _tie_to_parent() -> None:
    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        multiprocessing.connection.wait([parent.sentinel])
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
