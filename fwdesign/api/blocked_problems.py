"""From the arguments that define a problem in blocks to a `BlockProblem` and its candidates."""

from typing import Any, NamedTuple

import numpy as np

from fwdesign.api.block_arguments import Blocking
from fwdesign.api.blocked_runs import earlier_runs
from fwdesign.api.job import Job
from fwdesign.api.problems import pose, prior_matrix
from fwdesign.criteria.base import Criterion
from fwdesign.exchange.blocks.held import Held
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.posing import check_enough_rows, held_rows, hold
from fwdesign.exchange.blocks.problem import BlockProblem, Known
from fwdesign.models.plot_settings import decided_by
from fwdesign.passes.totals import Count
from fwdesign.solver.feasibility import feasible_start
from fwdesign.solver.first_pool import first_pricing
from fwdesign.solver.iterate import WarmStart
from fwdesign.solver.prior import Root, root_of
from fwdesign.support.arrays import Indices
from fwdesign.support.options import Input


class Posed(NamedTuple):
    problem: BlockProblem
    held: Held
    start: WarmStart | None  # within any limits
    criterion: Criterion  # for the user's regressors


def pose_blocks(
    job: Job, blocking: Blocking, layout: Layout, criterion: Criterion, tol: float, **given: Any
) -> Posed:
    """`given` holds the keywords of `pose`, which makes the checks that need no blocks."""
    job.require_single_lines("Blocks are")
    factors, replicates = blocking.factors(job), given.get("replicates", True)
    known = known_of(job, given.get("existing"), given.get("prior"), layout)
    plain = pose(job, criterion, tol, runs=layout.runs, **given)
    whole = _key_the_settings(job, factors)
    reader, limits, start = job.reader, plain.allowed.limits, None
    if not replicates:
        check_enough_rows(layout, reader.present)
    least = max(0 if replicates else layout.runs, 0 if limits is None else limits.spread)
    rows = held_rows(reader, layout, known, least, job.settings.seed)
    if limits is not None:
        within = feasible_start(plain, first_pricing(plain, reader, job.settings, uniform=False))
        rows, start = (
            rows.union([rows, within.support]),
            WarmStart(within.support.numbers, within.weights),
        )
    held = hold(reader, rows, layout, known, factors, whole, least)
    basis = held.convert.basis
    in_basis, shift = basis.criterion(plain.criterion, reader.candidates.names)
    problem = BlockProblem(layout, basis, in_basis, shift, known, replicates, tol, limits)
    return Posed(problem, held, start, plain.criterion)


def known_of(job: Job, existing: Input, prior: Any, layout: Layout) -> Known:
    names = job.reader.candidates.names
    matrix = Root(np.empty((0, len(names))), np.zeros(len(names)))
    if prior is not None:
        matrix = root_of(prior_matrix(prior, names))
    if existing is None:
        return Known(matrix, np.empty((0, len(names))))
    earlier = earlier_runs(job, existing, layout.variance)
    job.reader.candidates.notes += (earlier.note,)
    return Known(matrix, earlier.layout.decorrelated(earlier.x))


def _key_the_settings(job: Job, factors: tuple[str, ...]) -> Indices:
    """From here on rows carry their setting's key. Return the regressors that it decides."""
    if not factors:
        return np.empty(0, np.int64)
    from fwdesign.exchange.blocks.keys import with_keys

    job.read_instead(with_keys(job.reader.candidates, job.fitted, factors))
    if job.fitted.skip_missing and not set(factors) <= set(job.reader.candidates.factors):
        job.reader.present = job.reader.scan(Count(), job.reader.all_blocks)
    return decided_by(job.fitted, factors)
