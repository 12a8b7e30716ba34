"""Keeping a short job from waiting for a cluster whose every thread has a long one."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    InvalidStateError,
    wait,
)
from contextlib import suppress
from functools import partial
from typing import Any

from services.jobs.pool import LocalPool

_PATIENCE = 0.2  # of the seconds
_POLL = 0.05


class StandIn(Executor):
    """In its first `seconds`, while the cluster answers nothing, it runs tasks here too. The first answer counts."""

    def __init__(self, cluster: Executor, seconds: float) -> None:
        self._cluster, self._seconds = cluster, seconds
        self._begun = self._heard = time.monotonic()
        self._waiting = deque[tuple[Future[Any], Callable[[], Any]]]()
        self._ended = threading.Event()
        threading.Thread(target=self._help, name="stand-in", daemon=True).start()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        answer = Future[Any]()
        self._cluster.submit(fn, *args, **kwargs).add_done_callback(partial(self._hear, answer))
        if self._is_helping():
            self._waiting.append((answer, partial(fn, *args, **kwargs)))
        return answer

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._ended.set()

    def _is_helping(self) -> bool:
        return not self._ended.is_set() and time.monotonic() < self._begun + self._seconds

    def _hear(self, answer: Future[Any], outcome: Future[Any]) -> None:
        self._heard = time.monotonic()
        error = CancelledError() if outcome.cancelled() else outcome.exception()
        with suppress(InvalidStateError):
            if error:
                answer.set_exception(error)
            else:
                answer.set_result(outcome.result())

    def _help(self) -> None:
        pool = LocalPool(1)
        with suppress(BrokenExecutor, OSError):  # the cluster has every task still
            while self._is_helping():
                if not self._waiting or time.monotonic() < self._heard + _PATIENCE * self._seconds:
                    self._ended.wait(_POLL)
                elif not (first := self._waiting.popleft())[0].done():
                    self._race(pool, *first)
        pool.close()
        self._waiting.clear()

    def _race(self, pool: LocalPool, answer: Future[Any], task: Callable[[], Any]) -> None:
        with pool.executor() as executor:
            own = executor.submit(task)
            while self._is_helping() and not wait([own, answer], _POLL, FIRST_COMPLETED).done:
                pass
        if not own.done():
            pool.close()
        elif own.exception() is None:  # an error may be this machine's alone
            with suppress(InvalidStateError):
                answer.set_result(own.result())
