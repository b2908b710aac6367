"""One run of the tabu search, from one design, on one pool."""

from dataclasses import dataclass

import numpy as np

from fwdesign.kernels.exchange import ALPHA, OMEGA, tabu_search
from fwdesign.kernels.simd import LANES
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.iterate import Iterate
from fwdesign.support.arrays import Floats, Indices, Rows

#: The most runs that one trial may move, and the most steps between two factorisations.
MOST_MOVABLE, MOST_STEPS = 512, 1000


@dataclass(frozen=True, eq=False)
class Plan:
    """An exact design. Its iterate has the weights counts / runs."""

    iterate: Iterate
    runs: int

    @property
    def counts(self) -> Indices:
        return np.rint(self.iterate.weights * self.runs).astype(np.int64)

    def counts_on(self, rows: Rows) -> Indices:
        return np.rint(self.iterate.weights_on(rows) * self.runs).astype(np.int64)

    def moved(self, rows: Rows, counts: Indices) -> "Plan":
        return Plan(self.iterate.moved(rows, counts / self.runs), self.runs)

    def beats(self, other: "Plan") -> bool:
        return self.iterate.log_value > other.iterate.log_value + 1e-11

    def local(self, x: Floats) -> Floats:
        """Rows in coordinates where the information of all the runs together is the identity."""
        return self.iterate.local(x) / np.sqrt(self.runs)

    @property
    def shares(self) -> Floats:
        return self.iterate.expansion.kernel_shares

    def movable(self) -> Indices:
        """Positions in the support, one for each run that is worth trying to move.

        If there are many, these are a few on each of the rows that contribute least.
        """
        counts = self.counts
        if self.runs <= MOST_MOVABLE:
            return np.repeat(np.arange(len(counts)), np.minimum(counts, 6))
        weakest = np.argsort(
            self.iterate.metric.score(self.iterate.support.x).values, kind="stable"
        )
        return np.repeat(weakest, np.minimum(counts[weakest], 2))[:MOST_MOVABLE]


def improve(
    plan: Plan, pool: Rows, replicates: bool, patience: int, rng: np.random.Generator
) -> tuple[Plan, int]:
    """The best design that the search meets, and the work done, in pairs of a run and a row."""
    work = 0
    for _ in range(100):
        try:
            found, steps, pairs = _search(plan, pool, replicates, patience, rng)
            work += pairs
            if not found.beats(plan):
                break
        except SingularError:
            break
        plan = found
        if patience < steps < MOST_STEPS:  # Otherwise it was cut short, to be factorised afresh.
            break
    return plan, work


def _search(
    plan: Plan, pool: Rows, replicates: bool, patience: int, rng: np.random.Generator
) -> tuple[Plan, int, int]:
    counts, shares = plan.counts_on(pool), plan.shares
    runs = pool.find(plan.iterate.support.numbers)[plan.movable()]
    size, n = pool.x.shape
    width = size + -size % LANES
    z, vectors, room = np.zeros((n, width)), np.zeros((7, width)), np.zeros(width, np.int64)
    z[:, :size] = plan.local(pool.x).T
    room[:size] = plan.runs if replicates else 1 - counts
    vectors[OMEGA] = np.einsum("ij,ij->j", z, z)
    omega, alpha = z.T[runs] @ z, np.empty((0, 0))
    if len(shares):
        vectors[ALPHA], alpha = shares @ np.square(z), (z.T[runs] * shares) @ z

    stays_in = max(1, min(len(set(runs.tolist())) // rng.choice([3, 6]), rng.choice([4, 8, 16])))
    stays_out = max(1, min(size // 4, rng.choice([8, 24, 60])))
    dice = rng.integers(
        [1, 0, 0],
        [stays_out + 1, stays_in + 1, 2**31],
        (min(MOST_STEPS, 8 * patience + 2 * len(runs)), 3),
    )
    after = runs.copy()
    _, steps = tabu_search(z, shares, omega, alpha, vectors, after, room, dice, patience)
    counts += np.bincount(after, minlength=size) - np.bincount(runs, minlength=size)
    pairs = (steps + n // 4 + 4) * (len(runs) + n) * width * (1 + 2 * bool(len(shares))) + 400_000
    return plan.moved(pool, counts), MOST_STEPS if steps == len(dice) else steps, pairs
