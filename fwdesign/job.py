"""What every public function sets up: the input, threads, progress and limits."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fwdesign import options
from fwdesign.candidates.base import Candidates
from fwdesign.candidates.matrix import MatrixCandidates
from fwdesign.candidates.opening import as_paths, open_input
from fwdesign.candidates.paths import find_files
from fwdesign.errors import InputError
from fwdesign.files import check_writable
from fwdesign.history import Record
from fwdesign.kernels.jit import default_threads, on_compile
from fwdesign.numerics.blas import serial_blas
from fwdesign.passes.reader import Reader
from fwdesign.passes.runner import Runner, Task, ThreadRunner
from fwdesign.progress import Progress
from fwdesign.solver.coordinator import Settings
from fwdesign.solver.monitor import Monitor

#: An array, a table, or a path, glob, folder or list of paths.
Input: TypeAlias = Any
Columns: TypeAlias = Sequence[str | int] | None
Path: TypeAlias = str | os.PathLike[str]

MEMORY_LIMIT = 256_000_000

COMPILING = "Compiling the kernels for this machine. It takes some seconds, and happens only once."


class Job(NamedTuple):
    reader: Reader
    monitor: Monitor
    settings: Settings


@dataclass(frozen=True, kw_only=True)
class Common:
    """The arguments that mean the same in every function that takes them."""

    columns: Columns = None
    client: Any = None
    memory_limit: int | str | None = None
    max_time: float | None = None
    seed: int = 0
    threads: int | None = None
    progress: bool = False

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Common":
        return cls(**{name: arguments[name] for name in cls.__annotations__ if name in arguments})


@contextmanager
def open_job(
    given: Input,
    common: Common,
    max_iter: int | None = None,
    callback: Callable[[Record], object] | None = None,
) -> Iterator[Job]:
    settings = _settings(common)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one record, not {callback!r}.")
    if max_iter is not None:
        max_iter = options.whole_number("max_iter", max_iter, 0)
    with ExitStack() as stack:
        line = stack.enter_context(closing(Progress(options.flag("progress", common.progress))))
        if common.progress:
            stack.enter_context(on_compile(lambda: line.say(COMPILING)))
        monitor = Monitor(line, max_iter, options.seconds(common.max_time), callback)
        lazy = hasattr(given, "__dask_graph__")
        opened = given if lazy else open_input(given)
        streamed = lazy or not (isinstance(opened, np.ndarray) or opened.in_memory)
        runner = stack.enter_context(closing(_runner(common, settings.threads, lazy, streamed)))

        def run(task: Task[Any], items: Mapping[int, Any]) -> Any:
            return runner.run(task, items, lambda n: monitor.observe_pass("opening", n, len(items)))

        candidates = _candidates(opened, common, run)
        if common.client is not None and not streamed:
            candidates.notes += (
                "The input is in memory, so it was scanned here, not on the cluster.",
            )
        stack.enter_context(serial_blas())
        yield Job(Reader(candidates, runner, monitor.observe_pass), monitor, settings)
        candidates.verify_unchanged()


def _settings(common: Common) -> Settings:
    threads, limit = common.threads, common.memory_limit
    return Settings(
        seed=options.whole_number("seed", common.seed, 0),
        threads=default_threads()
        if threads is None
        else options.whole_number("threads", threads, 1),
        memory_limit=MEMORY_LIMIT if limit is None else options.byte_count("memory_limit", limit),
    )


def _runner(common: Common, threads: int, lazy: bool, streamed: bool) -> Runner:
    """The client given, else the current one, else threads. Data in memory is best left there."""
    if common.client is not None or (streamed and "distributed" in sys.modules):
        from fwdesign.cluster.connect import choose_client
        from fwdesign.cluster.runner import ClusterRunner

        if (client := choose_client(common.client)) is not None and streamed:
            return ClusterRunner(client)
    if lazy:
        from fwdesign.cluster.runner import LocalGraphRunner

        return LocalGraphRunner(threads)
    return ThreadRunner(threads)


def _candidates(opened: Any, common: Common, run: Callable[..., Any]) -> Candidates:
    if isinstance(opened, np.ndarray):
        return MatrixCandidates(opened, common.columns)

    from fwdesign.candidates.plain import PlainEncoder
    from fwdesign.candidates.table import TableCandidates

    if hasattr(opened, "__dask_graph__"):
        from fwdesign.cluster.collections import DaskArrayCandidates, DaskFrameSource

        if hasattr(opened, "chunks"):
            return DaskArrayCandidates(opened, common.columns, run)
        opened = DaskFrameSource(opened, run)
    return TableCandidates(opened, PlainEncoder(opened, common.columns))


def check_output(output: Path, given: Input) -> None:
    """Refuse an output file before the solve rather than after it."""
    target, paths = check_writable(output), as_paths(given)
    if paths and target.exists() and any(map(target.samefile, find_files(paths).files)):
        raise InputError(f"The output {os.fspath(output)!r} is also an input. Choose another name.")
