"""A worker: takes one job at a time from the queue, and keeps its lease alive while it runs."""

import logging
import threading
import time
from concurrent.futures import BrokenExecutor

from schemas.encoding import from_json
from services.errors import GroundstateError, InvalidInput, Unavailable
from services.filters.context import Cancelled, Limits
from services.jobs.execution import Execution
from services.jobs.plan import Step, plan
from services.jobs.pool import StationPool
from services.jobs.results import Results
from services.store import jobs
from services.store.database import Database
from services.store.jobs import Job

_log = logging.getLogger(__name__)

_IDLE_POLL = 0.05
_IDLE_POOL = 20.0  # seconds, after which its processes give their memory back
_HEARTBEAT = 0.5
_RETRY = 1.0


class Worker:
    def __init__(
        self, database: Database, name: str, *, cores: int, lease_seconds: float, limits: Limits | None = None
    ) -> None:
        self._limits = limits or Limits()
        self._database, self._name, self._lease_seconds, self._cores = database, name, lease_seconds, cores
        self._pool = StationPool(cores)
        self._stopping = threading.Event()
        self._progress: tuple[int, str | None] = (0, None)

    def stop(self) -> None:
        """A running job goes back to the queue."""
        self._stopping.set()

    def run(self) -> None:
        last_job = None
        while not self._stopping.is_set():
            try:
                if self.run_one():
                    last_job = time.monotonic()
                    continue
                if last_job and time.monotonic() > last_job + _IDLE_POOL:
                    self._renew_pool()
                    last_job = None
                time.sleep(_IDLE_POLL)
            except Unavailable as error:
                _log.warning("%s", error)
                time.sleep(_RETRY)
        self._pool.kill()

    def run_one(self) -> bool:
        """False if no job was waiting."""
        with self._database.read() as transaction:
            if not jobs.has_work(transaction):
                return False
        with self._database.write() as transaction:
            job = jobs.claim(transaction, self._name, self._lease_seconds)
        if job is None:
            return False

        self._progress = (0, job.message)
        execution, finished = (
            Execution(self._database, self._pool, self._note_progress, self._limits),
            threading.Event(),
        )
        threading.Thread(target=self._keep_lease, args=(job, execution.cancelled, finished), daemon=True).start()
        try:
            self._execute(job, execution)
        finally:
            finished.set()
        return True

    def _execute(self, job: Job, execution: Execution) -> None:
        started = time.monotonic()
        try:
            with self._database.read() as transaction:
                request = jobs.payload(transaction, job.id, "request")
            results = self._compute(execution, plan(job.process, from_json(request.content)), job.delivery["format"])
            with self._database.write() as transaction:
                payload = results.commit(transaction)
                if not jobs.succeed(transaction, job, payload, "; ".join(results.remarks())[:5000] or None):
                    raise Cancelled
            _log.info("job %s (%s) took %.1f s", job.id, job.process, time.monotonic() - started)
        except Cancelled:
            with self._database.write() as transaction:
                jobs.release(transaction, job)
        except (BrokenExecutor, BrokenPipeError):
            with self._database.write() as transaction:
                jobs.report_death(transaction, self._name, "lost a process, perhaps for want of memory")
        except Unavailable:
            raise  # the lease runs out, and the job is tried again
        except Exception as error:
            if not isinstance(error, GroundstateError):
                _log.exception("job %s failed", job.id)
                error = GroundstateError(f"the job failed ({type(error).__name__}); the worker's log has more")
            with self._database.write() as transaction:
                jobs.fail(transaction, job, error)

    def _compute(self, execution: Execution, step: Step, encoding: str) -> Results:
        try:
            return execution.run(step, encoding)
        except InvalidInput:
            raise
        except BaseException:
            # Stations may still be at work, or waiting.
            self._renew_pool()
            raise

    def _renew_pool(self) -> None:
        self._pool.kill()
        self._pool = StationPool(self._cores)

    def _note_progress(self, share: float, message: str) -> None:
        self._progress = (min(int(share * 100), 99), message)

    def _keep_lease(self, job: Job, cancelled: threading.Event, finished: threading.Event) -> None:
        while not finished.wait(min(_HEARTBEAT, self._lease_seconds / 4)) and not self._stopping.is_set():
            try:
                with self._database.write() as transaction:
                    if not jobs.renew(transaction, job, self._lease_seconds, *self._progress):
                        break
            except Unavailable as error:
                _log.warning("%s", error)
        cancelled.set()
