"""One trial of the search in blocks: from one design, on some of the points, by the kernel."""

import math
from typing import NamedTuple

import numpy as np

from fwdesign.exchange.blocks import tuning
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.limited import as_sums
from fwdesign.exchange.blocks.points import Points
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.kernels.block_search import search_blocks
from fwdesign.solver.iterate import Iterate
from fwdesign.support.arrays import Floats, Indices, distinct


class Axes(NamedTuple):
    """z = y @ matrix: the kernel's coordinates, in which a good design's M is near I."""

    matrix: Floats
    shares: Floats
    #: The kernel's log(value) is the problem's, less this.
    log_value: float

    @classmethod
    def at(cls, problem: BlockProblem, iterate: Iterate) -> "Axes":
        matrix, shares = iterate.whitening.matrix.T / math.sqrt(problem.layout.runs), np.empty(0)
        if iterate.expansion.axes is not None:
            matrix, shares = matrix @ iterate.expansion.axes, iterate.expansion.shares
        return cls(matrix, np.ascontiguousarray(shares), iterate.log_value)


class Style(NamedTuple):
    """How a trial searches. No one style suits every problem, so trials differ."""

    patience: int
    tenure: int
    leeway: float
    work: int


class Trial:
    """`runs` holds each run's position among the points, and is improved in place."""

    def __init__(
        self, problem: BlockProblem, axes: Axes, points: Points, runs: Indices, enough: float
    ) -> None:
        self.problem, self.layout, self.axes, self.runs = problem, problem.layout, axes, runs
        self.points, self.enough = points, enough - axes.log_value
        self.z = points.y @ axes.matrix
        known = problem.prior_rows @ axes.matrix * math.sqrt(self.layout.runs)
        self.known = known.T @ known

    def improve(self, offered: Indices, style: Style, rng: np.random.Generator) -> bool:
        """With these points to choose from. Return whether the design is regular."""
        return self._search(offered, style, self.axes.shares, 0.0, rng)

    def mend(self, offered: Indices, style: Style, rng: np.random.Generator) -> None:
        """Make a singular design regular, if the search can."""
        self._search(offered, style, np.empty(0), tuning.MENDING_RIDGE, rng)

    def _search(
        self, offered: Indices, style: Style, shares: Floats, ridge: float, rng: np.random.Generator
    ) -> bool:
        layout, z = self.layout, self.z[self.runs]
        sums = layout.sums(z)
        matrix = self.known + z.T @ z - (sums.T * layout.shrink) @ sums + ridge * np.eye(z.shape[1])
        work, value = 0, -math.inf
        while work < style.work:
            window = self._window(rng)
            is_whole = len(window) == layout.runs
            budget = style.work if is_whole else 0
            value, done = self._in_window(window, offered, matrix, sums, shares, style, budget, rng)
            work += done
            if is_whole or value == -math.inf:
                break
        return value > -math.inf

    def _window(self, rng: np.random.Generator) -> Indices:
        """The runs that may move, ascending: all of them, or those of a few blocks."""
        layout = self.layout
        if layout.runs <= tuning.WINDOW:
            return np.arange(layout.runs)
        parts: list[Indices] = []
        left = tuning.WINDOW
        for b in rng.choice(len(layout.sizes), min(len(layout.sizes), left), replace=False):
            size = int(layout.sizes[b])
            count = min(size, tuning.WINDOW // 4)
            if not parts and len(self.points.distinct_keys) > 1 and size <= tuning.WINDOW:
                count = size  # Only then can it change its setting.
            parts.append(layout.starts[b] + rng.choice(size, count, replace=False))
            left -= count
            if left <= 0:
                break
        return np.sort(np.concatenate(parts))

    def _in_window(
        self,
        window: Indices,
        offered: Indices,
        matrix: Floats,
        sums: Floats,
        shares: Floats,
        style: Style,
        budget: int,
        rng: np.random.Generator,
    ) -> tuple[float, int]:
        """Search, and keep M and the blocks' sums up to date."""
        layout, points, before = self.layout, self.points, self.runs[window]
        columns = rng.permutation(distinct(offered, before))
        columns = columns[np.argsort(points.settings[columns], kind="stable")]
        settings, counts = np.unique(points.settings[columns], return_counts=True)
        places = np.empty(len(points), np.int64)
        places[columns] = np.arange(len(columns))
        room = np.full(len(columns), layout.runs + 1)
        limits, taken = self.problem.limits, np.bincount(self.runs, minlength=len(points))
        if not self.problem.replicates:
            room = 1 - taken[columns]
        elif limits is not None:
            caps = np.minimum(limits.box(points.with_traits(points.y))[1], layout.runs + 1)
            room = (caps.astype(np.int64) - taken)[columns]
        pool = np.ascontiguousarray(self.z[columns].T), np.append(0, np.cumsum(counts)), room

        blocks, sizes = np.unique(layout.homes[window], return_counts=True)
        part, shrink, z = Layout(sizes, layout.variance), layout.shrink[blocks], self.z[before]
        is_whole = sizes == layout.sizes[blocks]
        held = (sums[blocks] - part.sums(z)) * ~is_whole[:, None]
        base = matrix - z.T @ z + (sums[blocks].T * shrink) @ sums[blocks]
        of_blocks = part.starts, shrink, held, np.flatnonzero(is_whole), base, shares
        runs = places[before], np.searchsorted(settings, points.settings[before[part.starts[:-1]]])

        limited = as_sums(limits, points, taken, columns)
        step = _step_work(len(window), counts, z.shape[1], len(shares) > 0, limited[0].shape[1])
        budget = min(budget, tuning.STEPS_PER_MOVE * len(window) * len(columns) * step)
        effort = int(rng.integers(1, 2**31 - 1)), style.patience, style.tenure, budget, step
        enough = self.enough if shares is self.axes.shares else math.inf
        found = search_blocks(pool, of_blocks, limited, runs, effort, (enough, style.leeway))

        self.runs[window] = columns[runs[0]]
        z = self.z[self.runs[window]]
        sums[blocks] = held + part.sums(z)
        matrix[:] = base + z.T @ z - (sums[blocks].T * shrink) @ sums[blocks]
        return found


def _step_work(runs: int, counts: Indices, n: int, is_trace: bool, limits: int) -> int:
    """Of one step of the tabu search, on a pool whose settings have so many rows."""
    rows, settings = int(counts.sum()), len(counts)
    moves = runs * rows // settings + tuning.SWAP_WORK * runs * runs // (2 * min(settings, 3))
    updates = n * (rows + runs + 4 * n)
    checks = runs * rows // settings * limits * tuning.LIMIT_WORK
    return (moves + updates + tuning.STEP_OVERHEAD) * (2 if is_trace else 1) + checks
