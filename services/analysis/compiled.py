"""The one way to compile a kernel: no GIL, and a disk cache that cannot go stale."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _source_digest() -> str:
    # numba notices a change in a kernel's own file, but not in the files of the kernels that it calls.
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"numba" in source or b"analysis.compiled" in source:
            digest.update(source)
    return digest.hexdigest()[:16]


def _writable_cache() -> str | None:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    home = os.environ.get("GROUNDSTATE_HOME")
    roots = [os.environ.get("NUMBA_CACHE_DIR"), f"{user_cache}/groundstate", home and f"{home}/cache"]
    for root in roots:
        if not root or root.startswith("~"):
            continue
        folder = Path(root) / f"kernels-{_source_digest()}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return str(folder)
    return None


_CACHE = _writable_cache()


# Without numba's runtime a kernel cannot allocate, but it counts no references and compiles in half the time.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: _Function) -> _Function:
    """Compile on first use. The caller supplies every array, results included.

    Threads, not `parallel=True`, give parallelism: that option kills forked servers.
    """
    shared_cache, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE or ""
    try:
        return cast(_Function, numba.njit(nogil=True, cache=_CACHE is not None, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = shared_cache


def subroutine(function: _Function) -> _Function:
    """A part of a kernel, which Python cannot call."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))
