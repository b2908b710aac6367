"""How kernels are compiled: on first use, for fixed signatures, and cached on disk."""

import hashlib
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import event

#: Any layout and read-only, so that one compiled body serves every view of a user's matrix.
INPUT_MATRICES = tuple(
    types.Array(dtype, 2, "A", readonly=True) for dtype in (types.float64, types.float32)
)
VECTOR = types.float64[::1]
MATRIX = types.float64[:, ::1]
TENSOR = types.float64[:, :, ::1]
INDICES = types.int64[::1]

# Only explicit `prange` loops become parallel; rewriting array expressions costs compile time.
_PRANGE_ONLY = dict.fromkeys(
    ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"), False
)

#: Decorates a function that only kernels call.
helper: Callable[[Callable[..., Any]], Any] = numba.njit(
    nogil=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True
)


def lean_helper(summing: bool = False, called: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """A helper that allocates nothing, and so counts no references to arrays that threads share.

    Unless it is `called`, it is inlined: a call copies every field of every array in a tuple.
    """
    return numba.njit(
        nogil=True,
        error_model="numpy",
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        fastmath={"reassoc", "contract"} if summing else False,
        forceinline=not called,
        _nrt=False,
    )


#: A helper that is pasted into its callers, as one that returns a view to a lean helper must be.
inlined: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always")

#: A helper that may reorder its sums so that they vectorise. NaN and infinity keep their meaning.
summing_helper: Callable[[Callable[..., Any]], Any] = numba.njit(
    nogil=True,
    error_model="numpy",
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    fastmath={"reassoc", "contract"},
)


_preparing, _seconds_preparing = threading.RLock(), [0.0]


def clock() -> float:
    """Monotonic seconds, less those spent compiling, so that a first run meets its time limit."""
    with _preparing:
        return time.monotonic() - _seconds_preparing[0]


class Kernel:
    """A function compiled at its first call. It releases the GIL and may run on any thread.

    Kernels return scalars and write arrays in place: boxing an array runs Python code, where a
    pending Ctrl-C would surface as a SystemError.
    """

    def __init__(
        self, function: Callable[..., Any], signatures: tuple[Any, ...], parallel: bool = False
    ) -> None:
        self.function = function
        self.signatures = signatures
        self.parallel = parallel
        self._dispatcher: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher(*arguments)

    @property
    def dispatcher(self) -> Any:
        if self._dispatcher is None:
            with _preparing:
                began = time.monotonic()
                self._dispatcher = self._dispatcher or self._compile()
                _seconds_preparing[0] += time.monotonic() - began
        return self._dispatcher

    def _compile(self) -> Any:
        # Numba names cache files after the function, and looks neither at `parallel` nor at
        # helpers in other files. So the name carries both.
        source = self.function
        function = FunctionType(source.__code__, source.__globals__, source.__name__)
        digest = _source_digest(source.__module__.rpartition(".")[2])
        function.__qualname__ += f"_{'parallel' if self.parallel else 'serial'}_{digest}"
        dispatcher = numba.njit(
            nogil=True,
            error_model="numpy",
            no_cfunc_wrapper=True,
            parallel=dict(_PRANGE_ONLY, prange=True) if self.parallel else False,
        )(function)
        try:
            dispatcher.enable_caching()
        except RuntimeError:
            pass  # No folder is writable, so every process compiles for itself.
        for signature in self.signatures:
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher


def kernel(*signatures: Any) -> Callable[[Callable[..., Any]], Kernel]:
    """Decorate an entry point, given the argument types that it accepts."""
    return lambda function: Kernel(function, signatures)


def in_each_precision(
    function: Callable[..., Any], signature: Callable[[Any], Any]
) -> dict[type, Kernel]:
    """A kernel for float32 and one for float64, so that only what is needed is compiled."""
    reals = {np.float32: types.float32, np.float64: types.float64}
    return {scalar: Kernel(function, (signature(real),)) for scalar, real in reals.items()}


def rows_of(real: Any) -> Any:
    """The type of a contiguous matrix that is only read."""
    return types.Array(real, 2, "C", readonly=True)


_IMPORTED_KERNELS = re.compile(rb"^from fwdesign\.kernels\.(\w+) import", re.MULTILINE)


@cache
def _source_digest(module: str) -> str:
    """Changes with a file of kernels, and with every such file that it imports at any depth."""
    text = (Path(__file__).parent / f"{module}.py").read_bytes()
    imported = [_source_digest(name.decode()) for name in _IMPORTED_KERNELS.findall(text)]
    return hashlib.sha256(text + "".join(imported).encode()).hexdigest()[:8]


_parallel_turn = threading.Lock()


def _forbid_parallel_launches() -> None:
    _parallel_turn.acquire(blocking=False)


if hasattr(os, "register_at_fork"):
    # GNU OpenMP kills a forked child that launches a parallel loop.
    os.register_at_fork(after_in_child=_forbid_parallel_launches)


@contextmanager
def parallel_turn(threads: int) -> Iterator[bool]:
    """Yield whether the caller may launch `prange` loops now, on this many threads.

    Numba's `workqueue` layer aborts the process when two Python threads launch at once. The
    caller that comes second runs the serial kernel, which gives the same bits.
    """
    threads = min(threads, numba.config.NUMBA_NUM_THREADS)
    if threads < 2 or not _parallel_turn.acquire(blocking=False):
        yield False
        return
    try:
        before = numba.get_num_threads()
        numba.set_num_threads(threads)
        try:
            yield True
        finally:
            numba.set_num_threads(before)
    finally:
        _parallel_turn.release()


def default_threads() -> int:
    """Numba's thread count, found without starting its thread pool."""
    try:
        numba.threading_layer()
    except ValueError:
        return int(numba.config.NUMBA_NUM_THREADS)
    return int(numba.get_num_threads())


@contextmanager
def on_compile(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` once, if anything has to be compiled rather than loaded from the cache."""
    pending = [notify]

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            if pending:
                pending.pop()()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
