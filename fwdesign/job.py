"""What every public function sets up: the input, threads, progress and limits."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import Any, NamedTuple, TypeAlias

from fwdesign import options
from fwdesign.candidates.opening import as_paths, open_candidates
from fwdesign.candidates.paths import find_files
from fwdesign.errors import InputError
from fwdesign.files import check_writable
from fwdesign.history import Record
from fwdesign.kernels.jit import default_threads, on_compile
from fwdesign.numerics.blas import serial_blas
from fwdesign.passes.reader import Reader
from fwdesign.passes.runner import ThreadRunner
from fwdesign.progress import Progress
from fwdesign.solver.coordinator import Settings
from fwdesign.solver.monitor import Monitor

#: An array, a table, or a path, glob, folder or list of paths.
Input: TypeAlias = Any
Columns: TypeAlias = Sequence[str | int] | None
Path: TypeAlias = str | os.PathLike[str]

COMPILING = "Compiling the kernels for this machine. It takes some seconds, and happens only once."


class Job(NamedTuple):
    reader: Reader
    monitor: Monitor
    settings: Settings


@contextmanager
def open_job(
    given: Input,
    *,
    columns: Columns,
    seed: int,
    threads: int | None,
    progress: bool,
    max_time: float | None,
    max_iter: int | None = None,
    callback: Callable[[Record], object] | None = None,
) -> Iterator[Job]:
    threads = default_threads() if threads is None else options.whole_number("threads", threads, 1)
    settings = Settings(
        seed=options.whole_number("seed", seed, 0), threads=threads, memory_limit=1 << 28
    )
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one record, not {callback!r}.")
    if max_iter is not None:
        max_iter = options.whole_number("max_iter", max_iter, 0)
    with ExitStack() as stack:
        line = stack.enter_context(closing(Progress(options.flag("progress", progress))))
        if progress:
            stack.enter_context(on_compile(lambda: line.say(COMPILING)))
        monitor = Monitor(line, max_iter, options.seconds(max_time), callback)
        candidates = open_candidates(given, columns)
        stack.enter_context(serial_blas())
        runner = stack.enter_context(closing(ThreadRunner(candidates.blocks, threads)))
        yield Job(Reader(candidates, runner, monitor.observe_pass), monitor, settings)
        candidates.verify_unchanged()


def check_output(output: Path, given: Input) -> None:
    """Refuse an output file before the solve rather than after it."""
    target, paths = check_writable(output), as_paths(given)
    if paths and target.exists() and any(map(target.samefile, find_files(paths).files)):
        raise InputError(f"The output {os.fspath(output)!r} is also an input. Choose another name.")
