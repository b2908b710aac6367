"""The public functions. They check arguments and wire the parts together."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fwdesign import options
from fwdesign.arrays import Indices
from fwdesign.candidates.opening import as_paths
from fwdesign.candidates.paths import find_files
from fwdesign.criteria import as_criterion
from fwdesign.criteria.base import Criterion
from fwdesign.errors import ConvergenceWarning
from fwdesign.history import History, Record, Status
from fwdesign.job import Columns, Common, Input, Job, Path, check_output, open_job
from fwdesign.results import report
from fwdesign.results.design import Design
from fwdesign.solver import starts
from fwdesign.solver.checkpoint import Checkpoint
from fwdesign.solver.coordinator import Coordinator, Solution
from fwdesign.solver.iterate import Problem
from fwdesign.solver.methods import METHODS
from fwdesign.solver.prune import surviving_rows


@options.suggesting
def solve(
    candidates: Input,
    criterion: str | Criterion = "A",
    *,
    tol: float = 1e-6,
    columns: Columns = None,
    method: str = "auto",
    init: str | Design | None = None,
    eliminate: bool = True,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Record], object] | None = None,
    checkpoint: Path | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Design:
    """Find which candidates to run, and in what proportion, with a proof of how good that is.

    Args:
        candidates: One row for each possible experiment: an array, a Dask array or DataFrame,
            or the path of a .npy or Parquet file, or a glob, folder or list of Parquet files.
        criterion: "A" for the least average variance of the parameters, or "D" for their
            smallest confidence ellipsoid.
        tol: The design is optimal once its efficiency is proven to be at least 1 / (1 + tol).
        columns: The regressors, by name or position. By default, all the numeric columns.
        method: "auto", or one of the paper's: "fw" (Algorithm 1), "away" (Algorithm 2), "best"
            (ALL) or "multiplicative".
        init: The start: "kh", "ky", "mv", or an earlier design on the same rows.
        eliminate: Whether to stop sweeping rows once they are proven useless.
        max_iter: Stop after this many steps: by default 10^7, or 10^6 multiplicative ones.
        max_time: Stop after this many seconds.
        callback: Called with each record of the history. If it returns True, the solve stops.
        checkpoint: A file in which to save progress. If it exists, the solve resumes from it.
        client: The Dask client to scan on. By default the current one, or else local threads.
        memory_limit: Bytes, or text such as "2GB", to cache between passes. By default 256 MB.
        seed: Decides the first sample. The same input and seed give the same design.
        threads: How many to use. By default, as many as Numba would.
        progress: Whether to show progress on standard error.

    Raises:
        InputError: The candidates or an option cannot be used.

    A solve that stops short of `tol`, by Ctrl-C too, warns and returns a design with a true bound.
    """
    common = Common.among(locals())
    problem = Problem(as_criterion(criterion), options.tolerance(tol))
    method, start = options.choice("method", method, METHODS), _as_start(init)
    eliminate = options.flag("eliminate", eliminate)
    owner = {"criterion": problem.criterion.name, "tol": problem.tol, "method": method}
    saved = (
        None if checkpoint is None else Checkpoint(options.path("checkpoint", checkpoint), owner)
    )
    max_iter = METHODS[method].most_steps if max_iter is None else max_iter
    with open_job(candidates, common, max_iter, callback) as job:
        settings = replace(
            job.settings, method=method, init=start, eliminate=eliminate, checkpoint=saved
        )
        design = _as_design(Coordinator(problem, job.reader, settings, job.monitor).solve(), job)
    _warn_if_short(design.status, design.efficiency_bound, problem.tol)
    return design


@options.suggesting
def prune(
    candidates: Input,
    criterion: str | Criterion = "A",
    *,
    tol: float = 1e-6,
    columns: Columns = None,
    output: Path | None = None,
    max_time: float | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Indices:
    """The numbers, ascending, of the rows that survive elimination.

    No other row has weight in any optimal design. The rules need a design that is close to
    optimal, so one is first found to within `tol`: the smaller that is, the fewer rows survive.
    With `output`, the survivors are also written to that Parquet file, with their row numbers and
    all their columns. The other arguments are those of `solve`.
    """
    common = Common.among(locals())
    problem = Problem(as_criterion(criterion), options.tolerance(tol))
    if output is not None:
        check_output(output, candidates)
    with open_job(candidates, common) as job:
        solution = Coordinator(problem, job.reader, job.settings, job.monitor).solve()
        if solution.status is Status.interrupted:
            raise KeyboardInterrupt
        job.monitor.lift_deadline()
        survivors = surviving_rows(solution, job.reader, with_records=output is not None)
        if output is not None:
            from fwdesign.results.tables import written_to

            survivors = written_to(output, survivors)
        rows = np.concatenate([part.numbers for part in survivors])
    _warn_if_short(solution.status, 1 / solution.peak, problem.tol)
    return rows


@options.suggesting
def read_parquet(source: Path | Sequence[Path], *, columns: Columns = None) -> Any:
    """The regressors of a Parquet file, glob, folder or list, as a lazy float64 Dask array.

    Its chunks have known sizes, and its rows are in the order in which `solve` numbers them.
    """
    from fwdesign.candidates.parquet import ParquetSource
    from fwdesign.candidates.plain import PlainEncoder
    from fwdesign.candidates.table import TableCandidates
    from fwdesign.cluster.collections import as_dask_array

    lake = ParquetSource(find_files(as_paths(source) or [options.path("source", source)]))
    return as_dask_array(TableCandidates(lake, PlainEncoder(lake, columns)))


def load(path: Path) -> Design:
    """Read a result that was saved to Parquet, with its certificate."""
    from fwdesign.results import storage

    result: Design = storage.load(options.path("path", path))
    return result


def _as_start(init: object) -> str | starts.Earlier | None:
    if isinstance(init, Design):
        return starts.Earlier(init.support, init.weights)
    return None if init is None else options.choice("init", init, starts.NAMES)


def _as_design(solution: Solution, job: Job) -> Design:
    iterate, candidates = solution.iterate, job.reader.candidates
    job.monitor.lift_deadline()
    records = job.reader.records(iterate.support)
    weighted = iterate.support.x * np.sqrt(iterate.weights)[:, None]
    return Design(
        support=iterate.support.numbers,
        weights=iterate.weights,
        criterion=iterate.problem.criterion.name,
        value=math.exp(iterate.log_value),
        efficiency_bound=1 / solution.peak,
        status=solution.status,
        tol=iterate.problem.tol,
        iterations=job.monitor.iterations,
        passes=job.reader.passes,
        information=weighted.T @ weighted,
        history=History(job.monitor.records),
        regressors=candidates.names,
        candidate_count=candidates.count,
        notes=candidates.notes,
        _formula=iterate.problem.criterion.formula,
        _records=records,
    )


def _warn_if_short(status: Status, bound: float, tol: float) -> None:
    if status is not Status.optimal:
        warnings.warn(report.shortfall(status, bound, tol), ConvergenceWarning, stacklevel=4)
