"""The bound in which each whole block is a candidate, which is tighter where blocks are small.

A block of k runs cannot have just any mean, as the bound by runs allows. Here the solver weighs
blocks, as candidates of k rows, and a branch and bound proposes more and bounds all the rest.
"""

import math

import numpy as np

from fwdesign.exchange.blocks import tuning
from fwdesign.exchange.blocks.layout import Layout
from fwdesign.exchange.blocks.points import Points, RunScore
from fwdesign.exchange.blocks.problem import BlockProblem
from fwdesign.exchange.blocks.relaxed import (
    Kind,
    Relaxation,
    combined,
    kinds_of,
    prior_for,
    weights_by_kind,
)
from fwdesign.kernels.block_bounds import best_blocks
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.problem import Problem
from fwdesign.solver.settings import Settings
from fwdesign.support.arrays import Floats, Indices


def can_enumerate(problem: BlockProblem) -> bool:
    layout = problem.layout
    is_small = layout.sizes.max() <= tuning.LARGEST_ENUMERATED
    is_narrow = problem.basis.n <= tuning.MOST_ENUMERATED_PARAMETERS
    return bool(is_small and is_narrow and layout.variance > 0 and layout.sizes.max() > 1)


class BlockBound:
    """`points` must be all the candidates. Keeps the tightest bound so far in `best`."""

    def __init__(self, problem: BlockProblem, points: Points, best: Relaxation) -> None:
        """From the bound by runs, whose centres serve to prune, and whose prices stay."""
        self.problem, self.points, self.best = problem, points, best
        self.centres, self.kinds = best.score.centres.of(points), kinds_of(problem.layout)
        #: The latest design on whole blocks. Its bound may be no better than the bound by runs.
        self.latest: Relaxation | None = None
        #: For each kind, blocks as positions among the points.
        self.proposed: list[Indices] = []
        log_bound = self._enumerate(best.iterate, [-np.inf] * len(self.kinds), best.score)
        self.is_feasible = math.isfinite(log_bound)
        self.best = best._replace(log_bound=min(best.log_bound, log_bound))

    def tighten(self, design: Indices, settings: Settings, monitor: Monitor) -> None:
        """Start from a regular design, whose runs are at these positions among the points.

        The weights of blocks take no account of limits, so this helps only where those cost little.
        """
        layout = self.problem.layout
        sizes = layout.sizes[layout.homes]
        blocks = [design[sizes == kind.size].reshape(-1, kind.size) for kind in self.kinds]
        weights = [np.full(len(each), 1 / len(each)) for each in blocks]
        try:
            for _ in range(tuning.MOST_ENUMERATIONS if self.is_feasible else 0):
                monitor.check_time()
                blocks, weights = self._solved(blocks, weights, settings, monitor)
                if not self._certify(blocks, weights):
                    break
        except (Stop, SingularError):
            pass  # The bound in hand is true.

    def _rows(self, blocks: Indices) -> Floats:
        """For each block, k rows side by side, whose outer products sum to its M for each run."""
        count, size = blocks.shape
        layout = Layout(np.full(count, size), self.problem.layout.variance)
        return layout.decorrelated(self.points.y[blocks.ravel()]).reshape(count, -1) / size**0.5

    def _roots(self, blocks: list[Indices], weights: list[Floats]) -> list[Floats]:
        pairs = zip(blocks, weights, strict=True)
        return [(self._rows(b) * np.sqrt(w)[:, None]).reshape(-1, self.points.n) for b, w in pairs]

    def _solved(
        self, blocks: list[Indices], weights: list[Floats], settings: Settings, monitor: Monitor
    ) -> tuple[list[Indices], list[Floats]]:
        """The best weights on these blocks and the proposed ones, and the blocks that have any."""
        problem, n, largest = self.problem, self.points.n, self.kinds[-1].size
        offered, x, warm = [], [], []
        for held, weight, proposed in zip(blocks, weights, self.proposed, strict=True):
            both = np.sort(np.vstack([held, proposed]), axis=1)
            unlike, places = np.unique(both, axis=0, return_inverse=True)
            offered.append(unlike)
            x.append(np.pad(self._rows(unlike), [(0, 0), (0, n * (largest - held.shape[1]))]))
            warm.append(np.zeros(len(unlike)))
            np.add.at(warm[-1], places.ravel()[: len(held)], weight)
        # There is no point in solving closely while many blocks are still to be proposed.
        tol = max(problem.tol / 4, min(self.latest.gap if self.latest else 1, 0.1) / 100)
        posed = Problem(
            problem.criterion, tol, prior_for(problem, self.kinds, n), rows_each=largest
        )
        found = weights_by_kind(posed, self.kinds, x, warm, settings, monitor)
        return [b[w > 0] for b, w in zip(offered, found, strict=True)], [w[w > 0] for w in found]

    def _certify(self, blocks: list[Indices], weights: list[Floats]) -> bool:
        """Keep the bound if it is the tightest, and say whether to go on."""
        roots = self._roots(blocks, weights)
        iterate = combined(self.problem, self.kinds, roots)
        levels = [float(iterate.metric.score(root).values.sum()) for root in roots]
        log_bound = self._enumerate(iterate, levels, self.best.score._replace(limits=None))
        shares = np.zeros(len(self.points))
        for kind, each, weight in zip(self.kinds, blocks, weights, strict=True):
            np.add.at(shares, each, weight[:, None] * kind.share / kind.size)
        support = np.flatnonzero(shares)
        numbers, shares = self.points.rows.numbers[support], shares[support] / shares.sum()
        self.latest = Relaxation(iterate, log_bound, numbers, shares, self.best.score)
        if log_bound < self.best.log_bound:
            self.best = self.latest
        return (
            math.isfinite(log_bound) and self.best.log_bound - iterate.log_value > self.problem.tol
        )

    def _enumerate(self, iterate: Iterate, levels: list[float], score: RunScore) -> float:
        """The bound that a design proves, or infinity. Propose blocks above each kind's level."""
        root, self.proposed, peak = iterate.metric.root(), [], iterate.prior_share
        z, offsets = self.points.y @ root.T, (self.points.y - self.centres) @ root.T
        charges = score.charges(self.points)
        for kind, level in zip(self.kinds, levels, strict=True):
            peak += kind.share * self._best_blocks(kind, z, offsets, charges, level)
        if score.limits is not None:
            alone = max(1 - sum(kind.share for kind in self.kinds), 0.0)  # Such runs score nothing.
            peak += score.limits.credit(score.prices) / score.limits.scale - alone * charges.min()
        error = self.problem.error(iterate, self.points.reach)
        return iterate.log_value + math.log(max(peak, 1e-300)) + error / min(max(peak, 1e-9), 1)

    def _best_blocks(
        self, kind: Kind, z: Floats, offsets: Floats, charges: Floats, level: float
    ) -> float:
        scores = (1 - kind.rho) * np.sum(z**2, axis=1) + kind.rho * np.sum(offsets**2, axis=1)
        scores -= charges
        order, edges = np.lexsort((-scores, self.points.settings)), self.points.by_setting[1]
        blocks = np.zeros((tuning.PROPOSED_BLOCKS, kind.size), np.int64)
        found, stride = np.full(len(blocks), -np.inf), int(not self.problem.replicates)
        pool = offsets[order], scores[order], edges
        highest = best_blocks(*pool, kind.rho, stride, level, tuning.MOST_NODES, blocks, found)
        self.proposed.append(order[blocks[found > -np.inf]])
        return highest
