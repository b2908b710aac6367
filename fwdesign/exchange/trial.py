"""One run of the tabu search, from one design, on one pool."""

from dataclasses import dataclass

import numpy as np

from fwdesign.kernels.exchange import ALPHA, OMEGA, tabu_search
from fwdesign.kernels.simd import LANES
from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.iterate import Iterate
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows

#: A trial goes on from a fresh factorisation at most this many times.
MOST_RESTARTS = 100


@dataclass(frozen=True, eq=False)
class Plan:
    """An exact design. Its iterate has the weights counts / runs."""

    iterate: Iterate
    runs: float  # or any other scale, if limits decide how many there are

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
        if self.runs <= tuning.MOST_MOVABLE:
            return np.repeat(np.arange(len(counts)), np.minimum(counts, tuning.MOVABLE_COPIES))
        weakest = np.argsort(
            self.iterate.metric.score(self.iterate.support.x).values, kind="stable"
        )
        return np.repeat(weakest, np.minimum(counts[weakest], tuning.WEAK_COPIES))[
            : tuning.MOST_MOVABLE
        ]


def shaken(plan: Plan, pool: Rows, replicates: bool, rng: np.random.Generator) -> Plan:
    """With a few runs moved at random. Among many runs, the tabu search's own dice are enough."""
    counts, moves = plan.counts_on(pool), 0
    if plan.runs <= tuning.MANY_RUNS:
        moves = int(rng.integers(min(int(plan.runs) // 4, tuning.MOST_SHAKEN) + 1))
    for _ in range(moves):
        entering = rng.integers(len(pool))
        if replicates or not counts[entering]:
            counts[rng.choice(np.flatnonzero(counts))] -= 1
            counts[entering] += 1
    return plan.moved(pool, counts)


def improve(
    plan: Plan, pool: Rows, replicates: bool, patience: int, rng: np.random.Generator
) -> tuple[Plan, int]:
    """The best design that the search meets, and the work done, in pairs of a run and a row."""
    work = 0
    for _ in range(MOST_RESTARTS):
        try:
            found, steps, pairs = _search(plan, pool, replicates, patience, rng)
            work += pairs
            if not found.beats(plan):
                break
        except SingularError:
            break
        plan = found
        if (
            patience < steps < tuning.MOST_TABU_STEPS
        ):  # Otherwise it was cut short, to be factorised afresh.
            break
    return plan, work


def _search(
    plan: Plan, pool: Rows, replicates: bool, patience: int, rng: np.random.Generator
) -> tuple[Plan, int, int]:
    counts, shares = plan.counts_on(pool), plan.shares
    runs = pool.find(plan.iterate.support.numbers)[plan.movable()]
    (size, n), (z, omega, alpha, vectors) = pool.x.shape, tables_for(plan, pool.x, runs)
    width = z.shape[1]
    room = np.zeros(width, np.int64)
    room[:size] = plan.runs if replicates else 1 - counts

    dice = dice_for(runs, size, patience, rng)
    after = runs.copy()
    _, steps = tabu_search(z, shares, omega, alpha, vectors, after, room, dice, patience)
    counts += np.bincount(after, minlength=size) - np.bincount(runs, minlength=size)
    # Setting up the tables costs about n / 4 + 4 steps, and alpha's make a step thrice as dear.
    step_cost = (len(runs) + n) * width * (3 if len(shares) else 1)
    pairs = (steps + n // 4 + 4) * step_cost + tuning.TRIAL_OVERHEAD
    return plan.moved(pool, counts), tuning.MOST_TABU_STEPS if steps == len(dice) else steps, pairs


def tables_for(plan: Plan, x: Floats, runs: Indices) -> tuple[Floats, Floats, Floats, Floats]:
    """The kernels' `z`, `omega`, `alpha` and `pool`, for some rows and positions among them."""
    (size, n), shares = x.shape, plan.shares
    width = size + -size % LANES
    z, vectors = np.zeros((n, width)), np.zeros((7, width))
    z[:, :size] = plan.local(x).T
    vectors[OMEGA] = np.einsum("ij,ij->j", z, z)
    omega, alpha = z.T[runs] @ z, np.empty((0, 0))
    if len(shares):
        vectors[ALPHA], alpha = shares @ np.square(z), (z.T[runs] * shares) @ z
    return z, omega, alpha, vectors


def dice_for(runs: Indices, pool_size: int, patience: int, rng: np.random.Generator) -> Indices:
    """For each step: how long the old row stays out, how long the new stays in, and a tie-break."""
    share_of_the_rows = len(set(runs.tolist())) // rng.choice(tuning.STAYS_IN_DIVISORS)
    stays_in = max(1, min(share_of_the_rows, rng.choice(tuning.STAYS_IN)))
    stays_out = max(1, min(pool_size // 4, rng.choice(tuning.STAYS_OUT)))
    steps = min(tuning.MOST_TABU_STEPS, 8 * patience + 2 * len(runs))
    return rng.integers([1, 0, 0], [stays_out + 1, stays_in + 1, 2**31], (steps, 3))
