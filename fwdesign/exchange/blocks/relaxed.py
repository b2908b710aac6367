"""What the two relaxations share: the kinds of block, and solving for one kind's weights."""

import math
from typing import NamedTuple

import numpy as np

from fwdesign.exchange.blocks import tuning
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.points import RunScore
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.numerics.whitening import SingularError, triangular_factor
from fwdesign.solver import starts
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.pool import solve_pool
from fwdesign.solver.prior import Prior
from fwdesign.solver.problem import Problem
from fwdesign.solver.settings import Settings
from fwdesign.solver.steps import method_for
from fwdesign.support.arrays import Floats, Indices, Rows


class Kind(NamedTuple):
    """The blocks of one size."""

    size: int
    rho: float
    share: float  # of the runs


def kinds_of(layout: Layout, most: float = math.inf) -> list[Kind]:
    """To have at most so many, some count as smaller than they are, and so as more informative."""
    sizes, first, counts = np.unique(layout.sizes, return_index=True, return_counts=True)
    kinds = [
        Kind(int(size), 1 - float(layout.kept[b]), float(size * count / layout.runs))
        for size, b, count in zip(sizes, first, counts, strict=True)
        if size > 1 or not layout.is_fixed  # A fixed block of one run tells nothing.
    ]
    if len(kinds) <= most:
        return kinds
    groups = np.array_split(np.arange(len(kinds)), int(most))
    return [kinds[g[0]]._replace(share=sum(kinds[k].share for k in g)) for g in groups]


class Relaxed(NamedTuple):
    """The best design of a relaxation, and the bound that it proves on every design in blocks."""

    iterate: Iterate
    log_bound: float
    #: The candidates that it runs, and each one's share of the runs.
    numbers: Indices
    weights: Floats
    #: A run's score at that design, under the centres and prices that prove the bound.
    score: RunScore

    @property
    def gap(self) -> float:
        return self.log_bound - self.iterate.log_value


def prior_for(
    problem: BlockProblem, kinds: list[Kind], roots: list[Floats], k: int, width: int
) -> Prior | None:
    """All that is known besides one kind of block, for each of its runs, with zeros to `width`.

    Each kind's information, for each of its runs, is root' root.
    """
    others = [math.sqrt(kinds[j].share) * roots[j] for j in range(len(roots)) if j != k]
    rows = triangular_factor(np.vstack([problem.prior_rows, *others])) / math.sqrt(kinds[k].share)
    return Prior.exactly(np.pad(rows, [(0, 0), (0, width - rows.shape[1])])) if len(rows) else None


def combined(problem: BlockProblem, kinds: list[Kind], roots: list[Floats]) -> Iterate:
    parts = [math.sqrt(kind.share) * root for kind, root in zip(kinds, roots, strict=True)]
    return problem.iterate(np.vstack(parts)).factorised()


def best_weights(
    problem: Problem, rows: Rows, warm: Floats | None, settings: Settings, monitor: Monitor
) -> Iterate:
    """On these candidates, by the solver. If the time runs out, they are the best so far.

    Under limits, the `warm` weights must meet them and be regular.
    """
    aside = monitor.aside()
    try:
        if warm is not None and problem.allowed.limits is not None:
            start = Iterate.at(problem, rows, warm)
        elif warm is None or not warm.any() or problem.allowed.capped:
            start = starts.cold(problem, rows, "mv", settings, aside)
        else:
            fresh = starts.kumar_yildirim(problem, rows)
            start = starts.blend(Iterate.at(problem, rows, warm), fresh, tuning.FRESH_SHARE)
        aside.latest = aside.first = start.factorised()
        method = method_for(problem, "auto")(aside, settings.threads)
        return solve_pool(start, rows, problem.tol, method, eliminate=False).iterate
    except (Stop, SingularError):
        if aside.latest is None:
            raise
        return aside.latest
    finally:
        monitor.count(aside.iterations, aside.steps)
