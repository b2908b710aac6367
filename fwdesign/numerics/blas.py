"""BLAS on one thread while we work."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  # Its BLAS must be loaded before the controller looks.
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_callers = 0
_shared_before: list[int] = []


@cache
def _libraries() -> tuple[list[Any], list[Any]]:
    """The BLAS libraries whose limit is each thread's own, and those with one for the process."""
    own: list[Any] = []
    shared: list[Any] = []
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        layer = getattr(library, "threading_layer", None)
        (own if library.internal_api == "mkl" or layer == "openmp" else shared).append(library)
    return own, shared


def _set_threads(libraries: list[Any], counts: list[int] | None = None) -> list[int]:
    before = [library.num_threads for library in libraries]
    for library, count in zip(libraries, counts or [1] * len(libraries), strict=True):
        # threadpoolctl gives OpenBLAS to the first thread that limits it, and ignores the others.
        # Our lock already orders the callers, so ownership is taken for the call and given up.
        disown = getattr(library, "clear_controlling_thread", lambda force: None)
        disown(force=True)
        library.set_num_threads(count)
        disown(force=True)
    return before


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread, and restore it when the last concurrent caller leaves.

    Threaded BLAS rounds differently for each thread count, which would change the design, and
    its idle threads spin on the cores that the kernels need. threadpoolctl's own limiter cannot
    be used, since only the thread that set it can undo it.
    """
    global _callers, _shared_before
    with _lock:
        own, shared = _libraries()
        if _callers == 0:
            _shared_before = _set_threads(shared)
        _callers += 1
        own_before = _set_threads(own)
    try:
        yield
    finally:
        with _lock:
            _set_threads(own, own_before)
            _callers -= 1
            if _callers == 0:
                _set_threads(shared, _shared_before)
