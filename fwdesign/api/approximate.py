"""Approximate designs: finding one, pruning for one, and judging the user's own."""

import math
import os
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from fwdesign.api.blocks import Blocking, evaluate_in_blocks
from fwdesign.api.breaches import notes_on_limits, runs_in
from fwdesign.api.inputs import load
from fwdesign.api.inquiries.calls import Call
from fwdesign.api.inquiries.inquiry import Inquiry
from fwdesign.api.job import Job, check_output, open_job
from fwdesign.api.keywords import Common, public
from fwdesign.api.limits import Stated, SubjectTo
from fwdesign.api.listed import solve_listed
from fwdesign.api.problems import pose
from fwdesign.api.reporting import as_design, as_verdict, warn_if_short
from fwdesign.api.runs import read_design, tables_of
from fwdesign.api.spaces import searched
from fwdesign.criteria import as_criterion
from fwdesign.criteria.base import Criterion
from fwdesign.models.runs.made import Runs
from fwdesign.results.base import Result
from fwdesign.results.design import Design
from fwdesign.results.evaluation import Evaluation
from fwdesign.results.exact import ExactDesign
from fwdesign.solver import starts
from fwdesign.solver.checkpoint import Checkpoint
from fwdesign.solver.iterate import WarmStart
from fwdesign.solver.problem import Problem
from fwdesign.solver.prune import surviving_rows
from fwdesign.solver.steps import METHODS
from fwdesign.support import options
from fwdesign.support.arrays import Indices
from fwdesign.support.errors import InputError
from fwdesign.support.history import Record, Status
from fwdesign.support.options import Input, Path

if TYPE_CHECKING:
    from fwdesign.sources.grids import Grid


@public
def solve(
    candidates: Input,
    criterion: str | Criterion = "A",
    *,
    tol: float = 1e-6,
    region: Input = None,
    max_weight: float | None = None,
    runs: int | None = None,
    existing: Input = None,
    prior: Any = None,
    subject_to: SubjectTo = None,
    method: str = "auto",
    init: Path | Design | None = None,
    eliminate: bool = True,
    max_iter: int | None = None,
    callback: Callable[[Record], object] | None = None,
    checkpoint: Path | None = None,
    **common: Unpack[Common],
) -> Design:
    """Find which candidates to run, and in what proportion, with a proof of how good that is.

    A solve that stops short of `tol`, by Ctrl-C too, warns and returns a design with a true bound.
    Bad input raises `InputError`.

    Args:
        candidates: One row for each possible experiment: an array, a pandas, Polars or Arrow
            table, a Dask array or DataFrame, a `grid`, or a path, glob, folder or list of paths.
        criterion: "A", "D", "E", "G", "I", or a `Phi`, `Linear` or `Ds`.
        tol: The design is optimal once its efficiency is proven to be at least 1 / (1 + tol).
        region: For "I", the rows over which to average, if not the candidates.
        max_weight: The most weight that one row may have.
        runs: How many new runs the weights will share out: to weigh them against what is known,
            and for limits to count. With limits and no `runs`, the limits decide how many.
        existing: Runs already made: a table like the candidates, row numbers, or an exact design.
        prior: An information matrix known beforehand, on the scale of X'X for the runs.
        subject_to: Limits on the new runs: a list of `Total` and `Count`.
        method: "auto", or one of the paper's: "fw" (Algorithm 1), "away" (Algorithm 2), "best"
            (ALL) or "multiplicative".
        init: The start: "kh", "ky", "mv", or an earlier design on the same rows, or its file.
        eliminate: Whether to stop sweeping rows once they are proven useless.
        max_iter: Stop after this many steps. The paper's methods default to 10^7, or 10^6
            multiplicative ones.
        callback: Called with each record of the history. If it returns True, the solve stops.
        checkpoint: A file in which to save progress. If it exists, the solve resumes from it.
    """
    limits = Stated.of(subject_to, candidates)
    if limits.statements and runs is not None:
        runs = options.whole_number("runs", runs, 1)
    plain = max_weight is None and existing is None and prior is None and not limits.statements
    plain = plain and str(common.get("robust")).lower() != "worst"
    criterion, tol = as_criterion(criterion, plain), options.tolerance(tol)
    method, start = options.choice("method", method, METHODS), _as_start(init)
    eliminate, cap = options.flag("eliminate", eliminate), _as_cap(max_weight)
    max_iter = METHODS[method].most_steps if max_iter is None else max_iter
    known = {"runs": runs, "existing": existing, "prior": prior}
    for_lists = {
        "max_weight": cap < 1,
        **limits.for_lists(),
        f"The method {method!r}": method != "auto",
        "init": init is not None,
        "A checkpoint": checkpoint is not None,
    }

    def search(grid: "Grid", can_list: bool) -> Design | None:
        from fwdesign.api import searching

        return searching.solve(
            grid, can_list, criterion, tol, region, limits, known, max_iter, callback, common
        )

    limited = bool(limits.statements)
    if (design := searched(search, candidates, common, for_lists, limited=limited)) is not None:
        warn_if_short(design.status, design.efficiency_bound, tol)
        return design
    earlier = tables_of(existing)
    with open_job(
        candidates, common, max_iter, callback, earlier=earlier, prior=prior, also_read=limits.texts
    ) as job:
        problem = pose(job, criterion, tol, region=region, cap=cap, limits=limits, **known)
        settings = replace(job.settings, method=method, init=start, eliminate=eliminate)
        if checkpoint is not None:
            owner = {"criterion": problem.criterion.name, "tol": tol, "method": method}
            owner |= {"max_weight": max_weight, "model": _digest(job.fitted.fingerprint())}
            owner["region, prior or contrast"] = _digest(problem.fingerprint())
            saved = Checkpoint(options.path("checkpoint", checkpoint), owner)
            settings = replace(settings, checkpoint=saved)
        design = as_design(solve_listed(job, problem, settings), job)
    warn_if_short(design.status, design.efficiency_bound, tol)
    return design


@public
def prune(
    candidates: Input,
    criterion: str | Criterion = "A",
    *,
    tol: float = 1e-6,
    region: Input = None,
    output: Path | None = None,
    **common: Unpack[Common],
) -> Indices:
    """The numbers, ascending, of the rows that survive elimination.

    No other row has weight in any optimal approximate design.

    Args:
        candidates: As in `solve`.
        criterion: As in `solve`. "E" and `Ds` have no rule for elimination.
        tol: The rules need a design this close to optimal. The closer, the fewer rows survive.
        region: As in `solve`.
        output: A Parquet or CSV file for the survivors, with their row numbers and all columns.
    """
    criterion, tol = as_criterion(criterion), options.tolerance(tol)
    if output is not None:
        check_output(output, candidates)
    with open_job(candidates, common) as job:
        job.require_single_lines("Pruning is")
        problem = pose(job, criterion, tol, region=region)
        if problem.layout.copies > 1:
            raise InputError("prune does not support candidates of several rows or scenarios.")
        problem.criterion.require_elimination()
        solution = solve_listed(job, problem, job.settings)
        if solution.status is Status.interrupted:
            raise KeyboardInterrupt
        job.monitor.lift_deadline()
        survivors = surviving_rows(solution, job.reader, with_records=output is not None)
        if output is not None:
            from fwdesign.reports.tables import written_to

            survivors = written_to(output, survivors)
        rows = np.concatenate([part.numbers for part in survivors])
    warn_if_short(solution.status, 1 / solution.peak, tol)
    return rows


@public
def evaluate(
    design: Input,
    candidates: Input,
    criterion: str | Criterion = "A",
    *,
    weights: Any = None,
    tol: float = 1e-6,
    region: Input = None,
    subject_to: SubjectTo = None,
    blocks: int | Sequence[int] | str | None = None,
    block_variance: float | None = None,
    hard_to_change: Sequence[str] | str | None = None,
    **common: Unpack[Common],
) -> Evaluation:
    """Judge a design that you already have against the optimum over the candidates.

    The verdict also has the design's diagnostics: print its `diagnose()`, or `plot()` it.

    Args:
        design: The runs, one a row, with the candidates' columns, though they need not be among
            the candidates. Or their row numbers, or a result of `solve` or `exact`, or its file.
        candidates: As in `solve`.
        criterion: As in `solve`.
        weights: Each row's weight or number of runs, or the name of a column that holds them.
        tol: How closely to find the optimum.
        region: As in `solve`.
        subject_to: As in `solve`. The optimum has as many runs as the design. Weights are shares
            of one run, unless they are those of a result that knows its runs.
        blocks: As in `exact`, or the name of the design's column that holds each run's block.
        block_variance: As in `exact`.
        hard_to_change: As in `exact`.
    """
    blocking = Blocking(blocks, block_variance, hard_to_change)
    call = Call(
        evaluate=evaluate,
        design=design,
        candidates=candidates,
        criterion=criterion,
        weights=weights,
        tol=tol,
        region=region,
        subject_to=subject_to,
        blocking=blocking,
        common=common.copy(),
    )
    if blocking.is_given:
        in_blocks = evaluate_in_blocks(
            blocking,
            candidates,
            design=design,
            criterion=criterion,
            weights=weights,
            tol=tol,
            region=region,
            subject_to=subject_to,
            common=common,
        )
        return _open_to_inquiry(in_blocks, call)
    criterion, tol = as_criterion(criterion, plain=False), options.tolerance(tol)
    limits = Stated.of(subject_to, candidates)
    for_lists, limited = limits.for_lists(), bool(limits.statements)

    def search(grid: "Grid", can_list: bool) -> Evaluation | None:
        from fwdesign.api import searching

        return searching.evaluate(
            grid, can_list, design, weights, criterion, tol, region, limits, common
        )

    if (verdict := searched(search, candidates, common, for_lists, limited=limited)) is not None:
        warn_if_short(verdict.optimum.status, verdict.optimum.efficiency_bound, tol)
        return _open_to_inquiry(verdict, call)
    with open_job(candidates, common, also_read=limits.texts) as job:
        if limits.statements:
            problem, mine = _posed_for(job, design, weights, criterion, tol, region, limits)
        else:
            problem = pose(job, criterion, tol, region=region)
            mine = read_design(job, design, weights)
        solution = solve_listed(job, problem, job.settings)
        verdict = as_verdict(
            job,
            problem,
            solution,
            as_design(solution, job),
            mine,
            lambda other: read_design(other, design, weights).x,
        )
    warn_if_short(verdict.optimum.status, verdict.optimum.efficiency_bound, tol)
    return _open_to_inquiry(verdict, call)


def _open_to_inquiry(verdict: Evaluation, call: Call) -> Evaluation:
    if notes := call.notes_on_other_terms():
        verdict = replace(
            verdict, optimum=replace(verdict.optimum, notes=verdict.optimum.notes + notes)
        )
    return replace(verdict, _inquiry=Inquiry(call, verdict))


def _posed_for(
    job: Job,
    design: Input,
    weights: Any,
    criterion: Criterion,
    tol: float,
    region: Input,
    limits: Stated,
) -> tuple[Problem, Runs]:
    """The problem under limits, for as many runs as the user's design has, and that design."""
    mine = read_design(job, design, weights)
    runs = runs_in(design, weights, mine)
    problem = pose(job, criterion, tol, region=region, runs=runs, limits=limits)
    assert problem.allowed.limits is not None
    notes = notes_on_limits(job, problem.allowed.limits, design, mine)
    job.reader.candidates.notes += notes
    return problem, mine


def _as_start(init: object) -> str | WarmStart | None:
    if isinstance(init, os.PathLike) or (isinstance(init, str) and not init.isalpha()):
        init = load(init)
    if isinstance(init, ExactDesign):
        return WarmStart(init.support, init.counts / init.runs)
    if isinstance(init, Design):
        return WarmStart(init.support, init.weights)
    if isinstance(init, Result):
        raise InputError(f"init must be a design, not {type(init).__name__}.")
    return None if init is None else options.choice("init", init, starts.NAMES)


def _as_cap(max_weight: object) -> float:
    if max_weight is None:
        return math.inf
    cap = options.real_number("max_weight", max_weight, "a positive number", lambda v: v > 0)
    return cap if cap < 1 else math.inf


def _digest(content: bytes) -> str:
    return f"#{zlib.crc32(content):08x}"
