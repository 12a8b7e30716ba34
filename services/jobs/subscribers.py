"""Tells the subscriber of a job that it has begun, succeeded or failed. Each callback is made at least once."""

import logging
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import httpx

from schemas.encoding import to_json
from schemas.ogc import JSON
from services.core.encryption import Keyring, WrongKey
from services.core.errors import GroundstateError, NoSuchJob, NotFound, Unavailable
from services.core.outbound import HostList
from services.fetching.downloads import WORTH_RETRYING, retry_after
from services.formats.exchange.encodings import MEDIA_TYPES
from services.jobs.documents import dismissal_of, result_by_reference, result_by_value, size_by_value, status_of
from services.store import callbacks, jobs
from services.store.callbacks import OCCASIONS, Callback
from services.store.database import Database
from services.store.job_results import StoredResult
from services.store.jobs import Job

_log = logging.getLogger(__name__)

_AT_A_TIME = 4  # for each worker, so that a slow receiver holds up no other
_MOST_TRIES = 15  # which span about an hour
_TIMEOUT_SECONDS = 10.0
_LEASE_SECONDS = 60.0
_RENEWAL_SECONDS = 10.0
_FIRST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 600.0


class _Body(NamedTuple):
    """What a callback posts. A large result is read from the store while it is sent."""

    media_type: str
    content: Iterable[bytes]
    size: int  # since not every receiver takes a body of unknown length

    @classmethod
    def of_document(cls, document: object) -> "_Body":
        content = to_json(document)
        return cls(JSON, [content], len(content))


class CallbackSender:
    """Makes the callbacks that are due, each in a thread, so that the worker's leases never wait for a receiver."""

    def __init__(self, database: Database, hosts: HostList, keyring: Keyring) -> None:
        self._database = database
        self._hosts = hosts
        self._keyring = keyring
        self._threads: list[threading.Thread] = []

    def start_due(self) -> None:
        """Start one more thread if a callback is due and there is room. The thread goes on while any are due."""
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        if len(self._threads) >= _AT_A_TIME:
            return
        with self._database.read() as transaction:
            if not callbacks.has_due(transaction):
                return
        self._threads.append(threading.Thread(target=self.send_due, name="callbacks", daemon=True))
        self._threads[-1].start()

    def wait(self, seconds: float) -> None:
        """Give each callback that is under way some time to end."""
        for thread in self._threads:
            thread.join(seconds)

    def send_due(self) -> None:
        """Make callbacks until none is due. One that an outage interrupts is made again when its lease ends."""
        with suppress(Unavailable):
            while True:
                with self._database.write() as transaction:
                    callback = callbacks.claim(transaction, _LEASE_SECONDS)
                if callback is None:
                    return
                with suppress(NotFound):  # its job has just expired, or its result has been dropped
                    self._try(callback)

    def _try(self, callback: Callback) -> None:
        with self._database.read() as transaction:
            job = jobs.get(transaction, callback.job)
        if job.status not in OCCASIONS[callback.occasion]:
            with self._database.write() as transaction:
                callbacks.finish(transaction, callback, "not needed")
            return
        body = _body_of(self._database, job, callback)
        try:
            response = self._post(callback, body)
        except httpx.TransportError as error:
            self._note_failure(callback, str(error) or type(error).__name__, wait_seconds=0.0)
        except WrongKey as error:  # another worker may have the key
            self._note_failure(callback, str(error), wait_seconds=0.0)
        except (NoSuchJob, Unavailable):  # while the result was read, which is no fault of the receiver's
            raise
        except (GroundstateError, httpx.InvalidURL, UnicodeError) as error:
            self._note_failure(callback, str(error), wait_seconds=None)
        else:
            self._note_answer(callback, response)

    def _post(self, callback: Callback, body: _Body) -> httpx.Response:
        uri = callback.uri(self._keyring)
        headers = {
            "Content-Type": body.media_type,
            "Content-Length": str(body.size),
            "Idempotency-Key": f"{callback.job}:{callback.occasion}",
            "Link": f'<{callback.job_url}>; rel="monitor"; type="{JSON}"',
        }
        # As a stream, so that the answer's body is never read.
        with (
            self._hosts.client(timeout=_TIMEOUT_SECONDS) as client,
            client.stream("POST", uri, content=body.content, headers=headers) as response,
        ):
            return response

    def _note_answer(self, callback: Callback, response: httpx.Response) -> None:
        if response.is_success:
            with self._database.write() as transaction:
                callbacks.finish(transaction, callback, "sent")
            return
        wait_seconds = retry_after(response) if response.status_code in WORTH_RETRYING else None
        self._note_failure(callback, f"HTTP {response.status_code}", wait_seconds=wait_seconds)

    def _note_failure(self, callback: Callback, error: str, *, wait_seconds: float | None) -> None:
        """Try again later, after at least so many seconds. With None, another try would not help."""
        _log.warning("the %s of job %s failed: %s", callback.occasion, callback.job, error)
        with self._database.write() as transaction:
            if wait_seconds is None or callback.tries >= _MOST_TRIES:
                callbacks.finish(transaction, callback, "given up", error)
                return
            pause = max(_FIRST_PAUSE_SECONDS * 2 ** (callback.tries - 1), wait_seconds)
            callbacks.postpone(transaction, callback, min(pause, _LONGEST_PAUSE_SECONDS), error)


def _body_of(database: Database, job: Job, callback: Callback) -> _Body:
    """Return the status of a running job, and of any other what its results' address gives."""
    if job.status == "running":
        return _Body.of_document(status_of(job))
    if job.status != "successful":
        return _Body.of_document(job.error or dismissal_of(job).problem())
    if job.delivery["transmission"] == "reference":
        return _Body.of_document(result_by_reference(job, callback.job_url))
    result = StoredResult(database, job.id)

    def content() -> Iterator[bytes]:
        return _renewing_lease(database, callback, result.chunks())

    if job.delivery["response"] == "document":
        return _Body(JSON, result_by_value(job, content()), size_by_value(job, content(), result.size))
    return _Body(MEDIA_TYPES[job.delivery["format"]], content(), result.size)


def _renewing_lease(database: Database, callback: Callback, chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Yield the chunks of a result. A large one takes longer than a lease, and would be sent again without end."""
    renewed_at = time.monotonic()
    for chunk in chunks:
        if time.monotonic() >= renewed_at + _RENEWAL_SECONDS:
            with database.write() as transaction:
                callbacks.renew(transaction, callback, _LEASE_SECONDS)
            renewed_at = time.monotonic()
        yield chunk
