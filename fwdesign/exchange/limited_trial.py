"""One run of the tabu search within limits, from a design that need not meet them."""

from dataclasses import dataclass

import numpy as np

from fwdesign.exchange.direct_trial import improve_directly
from fwdesign.exchange.gains import suits_the_kernels
from fwdesign.exchange.trial import MOST_RESTARTS, Plan, dice_for, tables_for
from fwdesign.kernels.limited_exchange import limited_search
from fwdesign.limits.polytope import DECIMAL_ROUNDING, Limits
from fwdesign.limits.rows import traits_of
from fwdesign.numerics.whitening import SingularError
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows, distinct
from fwdesign.support.lazy import lazy


@dataclass(frozen=True, eq=False)
class Ground:
    """A pool, and what the limits and the approximate optimum say of its rows."""

    pool: Rows
    limits: Limits
    #: For one run, in log(value).
    charges: Floats
    #: Which runs to move if there are too many for all: those on the rows that are lowest here.
    firmness: Floats

    @lazy
    def box(self) -> tuple[Indices, Indices]:
        floors, caps = self.limits.box(self.pool)
        return floors.astype(np.int64), np.minimum(caps, 2.0**40).astype(np.int64)

    def admits(self, plan: Plan) -> bool:
        return self.limits.are_met(plan.iterate.support, plan.counts)

    @property
    def fixes_runs(self) -> bool:
        return self.limits.runs is not None

    def excess_after(self, plan: Plan, leaving: Indices, entering: Indices) -> Floats:
        """For each move. The last run and the last candidate stand for none."""
        size = len(self.pool)
        costs, levels, (_, lows, highs) = _ledger(self.limits, plan, self.pool, size + 1)
        old, new = np.append(leaving, size)[:, None], np.append(entering, size)

        def excess(change: Floats | int, at: Indices | slice | int) -> Floats:
            return np.maximum(np.maximum(lows[at] - change, change - highs[at]), 0.0)

        now, totals = excess(0, slice(None)), len(costs)
        after = np.full((len(old), len(new)), now[totals:].sum())
        for at, own in enumerate(costs):
            after += excess(own[new] - own[old], at)
        for own in levels:
            change = excess(-1, own[old]) - now[own[old]] + excess(1, own[new]) - now[own[new]]
            after += np.where(own[old] == own[new], 0.0, change)
        return after

    def movable(self, counts: Indices) -> Indices:
        """Positions in the pool, one for each run that is worth trying to move."""
        spare = counts - self.box[0]
        rows = np.flatnonzero(spare > 0)
        runs = np.repeat(rows, np.minimum(spare[rows], tuning.LIMITED_COPIES))
        if len(runs) <= tuning.MOST_MOVABLE:
            return runs
        rows = rows[np.argsort(self.firmness[rows], kind="stable")]
        return np.repeat(rows, np.minimum(spare[rows], tuning.WEAK_COPIES))[: tuning.FEW_MOVABLE]


def improve_within(
    plan: Plan, ground: Ground, patience: int, rng: np.random.Generator
) -> tuple[Plan | None, int]:
    """The best design within the limits that the search meets, if any, and the work done."""
    if not suits_the_kernels(plan.iterate.problem):
        return improve_directly(plan, ground, patience, rng)
    best, work = plan if ground.admits(plan) else None, 0
    for _ in range(MOST_RESTARTS):
        try:
            found, is_patient, pairs = _search(best or plan, ground, patience, rng)
            work += pairs
            if found is None or not ground.admits(found) or (best and not found.beats(best)):
                break
            found.iterate.factorised()
        except SingularError:
            break
        best = found
        if is_patient:
            break
    return best, work


def _search(
    plan: Plan, ground: Ground, patience: int, rng: np.random.Generator
) -> tuple[Plan | None, bool, int]:
    """Also return whether it went on until its patience ran out, and the pairs examined."""
    limits, shares, n = ground.limits, plan.shares, plan.iterate.n
    counts = plan.counts_on(ground.pool)
    movable, room = ground.movable(counts), ground.box[1] - counts
    # Rows that can neither give nor take a run, such as a large design's firm ones, stay out.
    in_play = distinct(movable, np.flatnonzero(room > 0))
    if len(in_play) > tuning.MOST_IN_PLAY:
        takers = np.flatnonzero((room > 0) & (counts == 0))[: tuning.MOST_IN_PLAY]
        in_play = distinct(movable, takers)
    pool, runs, size = ground.pool.take(in_play), in_play.searchsorted(movable), len(in_play)
    no_run = -1
    if limits.runs is None:
        no_run, spare = size, min(len(runs), tuning.FEW_MOVABLE) // 2 + tuning.SPARE_RUNS
        runs = np.append(runs, np.full(spare, no_run))
    if not len(runs):
        return None, True, tuning.TRIAL_OVERHEAD

    z, omega, alpha, vectors = tables_for(plan, np.vstack([pool.x, np.zeros(n)]), runs)
    width = z.shape[1]
    rooms, charges = np.zeros(width, np.int64), np.zeros(width)
    rooms[:size], rooms[size] = room[in_play], len(runs) * (no_run >= 0)
    of_a_run = 1 if len(shares) else n  # The kernel's gains under D are in log det M.
    charges[:size] = ground.charges[in_play] * of_a_run * rng.choice(tuning.CHARGED_SHARES)
    penalty = of_a_run / counts.sum()
    settings = np.array([penalty, rng.choice(tuning.PENALTY_GROWTHS), no_run])
    ledger = _ledger(limits, plan, pool, width)

    dice, after = dice_for(runs, size, patience, rng), runs.copy()
    tables = z, shares, omega, alpha, vectors
    is_inside, steps = limited_search(
        *tables, after, rooms, dice, patience, *ledger, charges, settings
    )
    counts[in_play] += (np.bincount(after, minlength=width) - np.bincount(runs, minlength=width))[
        :size
    ]
    step_cost = (len(movable) + n) * width * (2 + len(limits.families) + 2 * bool(len(shares)))
    pairs = (steps + n // 4 + 4) * step_cost + 2 * tuning.TRIAL_OVERHEAD
    found = plan.moved(ground.pool, counts) if is_inside and counts.any() else None
    return found, patience < steps < len(dice), pairs


def _ledger(limits: Limits, plan: Plan, pool: Rows, width: int) -> tuple[Floats, Indices, Floats]:
    """The kernel's `costs`, `levels` and `sums`. Spare columns are in the last constraint."""
    support, counts, size = plan.iterate.support, plan.counts, len(pool)
    used = limits.used(support, counts)
    sums = np.array([np.zeros(len(limits)), limits.lower - used, limits.upper - used])
    costs, totals = np.zeros((len(limits.totals), width)), []
    for line, family in zip(costs, limits.totals, strict=True):
        own, at = traits_of(pool)[family.trait], family.constraints.start
        # A power of two near the change that one move makes, so that scaling rounds nothing.
        typical = np.abs(own - (0.0 if limits.runs is None else np.median(own)))
        unit = 2.0 ** np.round(np.log2(np.median(typical[typical > 0]))) if typical.any() else 1.0
        forgiven = DECIMAL_ROUNDING * float(np.abs(traits_of(support)[family.trait]) @ counts)
        line[:size], sums[:, at] = own / unit, (sums[:, at] + [0, -forgiven, forgiven]) / unit
        totals.append(at)

    of_rows = [limits.levels_of(pool, family) for family in limits.counts]
    is_broken = (sums[1] > 0) | (sums[2] < 0)
    is_broken[totals] = False
    present = distinct(np.flatnonzero(is_broken), *of_rows)
    levels = np.full((len(of_rows), width), len(totals) + len(present))
    for line, own in zip(levels, of_rows, strict=True):
        line[:size] = len(totals) + present.searchsorted(own)
    unbounded = [[0.0], [-np.inf], [np.inf]]
    return (
        costs,
        levels,
        np.ascontiguousarray(np.hstack([sums[:, totals], sums[:, present], unbounded])),
    )
