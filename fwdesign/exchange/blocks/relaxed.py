"""What the two relaxations share: the kinds of block, and solving for their weights."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwdesign.exchange.blocks import tuning
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.points import RunScore
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.limits.polytope import Family, Limits
from fwdesign.limits.rows import LimitedRows
from fwdesign.limits.statements import Count
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver import starts
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.pool import solve_pool
from fwdesign.solver.prior import Prior
from fwdesign.solver.problem import Allowed, Problem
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


class Relaxation(NamedTuple):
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


def prior_for(problem: BlockProblem, kinds: list[Kind], width: int) -> Prior | None:
    """What is known, for each run of these kinds, with zeros up to `width`."""
    rows = problem.prior_rows / math.sqrt(sum(kind.share for kind in kinds))
    return Prior.exactly(np.pad(rows, [(0, 0), (0, width - rows.shape[1])])) if len(rows) else None


def weights_by_kind(
    posed: Problem,
    kinds: list[Kind],
    x: list[Floats],
    warm: list[Floats],
    settings: Settings,
    monitor: Monitor,
) -> list[Floats]:
    """For each kind's candidates `x`, weights that sum to 1. Together, the `warm` ones are regular.

    Each kind keeps its share of the runs, which to the solver is a limit like any other.
    """
    sizes, shares = [len(each) for each in x], np.array([kind.share for kind in kinds])
    shares, numbers = shares / shares.sum(), np.arange(sum(sizes))
    rows = Rows(numbers, np.vstack(x))
    if len(kinds) > 1:
        levels = tuple(kind.size for kind in kinds)
        family = Family(Count("size", at_least=0), 0, slice(0, len(kinds)), levels)
        limits = Limits((family,), shares, shares, (), np.empty(0, np.int64), 1, 1.0)
        rows = LimitedRows(
            numbers, rows.x, np.repeat(np.arange(len(kinds), dtype=float), sizes)[None]
        )
        posed = replace(posed, allowed=Allowed(limits=limits))
    start = np.concatenate([s * each / each.sum() for s, each in zip(shares, warm, strict=True)])
    found = best_weights(posed, rows, start, settings, monitor).weights_on(rows)
    return [each / each.sum() for each in np.split(found, np.cumsum(sizes)[:-1])]


def combined(problem: BlockProblem, kinds: list[Kind], roots: list[Floats]) -> Iterate:
    """The design in which each kind's information, for each of its runs, is root' root."""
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
