"""A run of the tabu search that factorises the design at every step, and so suits any problem.

Under limits it may step outside them, against a penalty that grows until it is back inside.
"""

import math
from typing import Protocol

import numpy as np

from fwdesign.exchange.gains import exchange_gains, work_of_a_pair
from fwdesign.exchange.trial import Plan
from fwdesign.numerics.whitening import SingularError
from fwdesign.passes.selection import promising
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows, distinct


class Rules(Protocol):
    """What limits a trial. A move's last run and last candidate stand for none."""

    @property
    def pool(self) -> Rows: ...

    @property
    def box(self) -> tuple[Indices, Indices]: ...

    @property
    def charges(self) -> Floats: ...

    @property
    def fixes_runs(self) -> bool: ...

    def admits(self, plan: Plan) -> bool: ...

    def excess_after(self, plan: Plan, leaving: Indices, entering: Indices) -> Floats:
        """How far outside the limits each move would end, in moves."""


class Unlimited:
    fixes_runs = True

    def __init__(self, pool: Rows, most: int) -> None:
        self.pool, self.charges = pool, np.zeros(len(pool))
        self.box = np.zeros(len(pool), np.int64), np.full(len(pool), most)

    def admits(self, plan: Plan) -> bool:
        return True

    def excess_after(self, plan: Plan, leaving: Indices, entering: Indices) -> Floats:
        return np.zeros((len(leaving) + 1, len(entering) + 1))


def improve_directly(
    plan: Plan, rules: Rules, patience: int, rng: np.random.Generator
) -> tuple[Plan | None, int]:
    """The best design within the rules that the search meets, if any, and the work done."""
    trial = _Trial(plan, rules, rng)
    try:
        while trial.goes_on(patience) and trial.step():
            pass
    except SingularError:
        pass
    return trial.best, int(trial.work)


class _Trial:
    def __init__(self, plan: Plan, rules: Rules, rng: np.random.Generator) -> None:
        self.plan, self.rules, self.pool, self.rng = plan, rules, rules.pool, rng
        self.best = plan if rules.admits(plan) else None
        self.work, self.steps, self.idle, self.idle_work = 0.0, 0, 0, 0.0
        #: The steps until which each row may not gain a run, and may not lose one.
        self.shut, self.held = np.zeros((2, len(self.pool)), np.int64)
        self.charges = rules.charges * rng.choice(tuning.CHARGED_SHARES)
        self.penalty, self.growth = 1 / plan.counts.sum(), rng.choice(tuning.PENALTY_GROWTHS)

    def goes_on(self, patience: int) -> bool:
        if self.steps >= tuning.MOST_TABU_STEPS:
            return False
        if self.best is None:
            return self.idle < tuning.FEW_RUNS_PATIENCE
        is_cheap = self.idle_work < tuning.DIRECT_IDLE_WORK
        return self.idle == 0 or (self.idle < patience and is_cheap)

    def step(self) -> bool:
        """Make the best move that is allowed. Return False if there is none."""
        plan, rules, counts = self.plan, self.rules, self.plan.counts_on(self.pool)
        scores = plan.iterate.metric.score(self.pool.x).values
        leaving, entering = self._in_play(counts, scores)
        gains = exchange_gains(plan, self.pool.x, scores, leaving, entering, self.rng)
        work = gains.size * work_of_a_pair(plan.iterate) + 2 * self.pool.x.size + self._move_work
        excess = rules.excess_after(plan, leaving, entering)

        charged = (
            np.append(self.charges[entering], 0) - np.append(self.charges[leaving], 0)[:, None]
        )
        keys = gains - charged - self.penalty * excess + 1e-13 * self.rng.random(gains.shape)
        record = -math.inf if self.best is None else self.best.iterate.log_value + 1e-11
        is_record = (excess == 0) & (plan.iterate.log_value + gains > record)
        is_tabu = np.append(self.held[leaving], 0)[:, None] > self.steps
        keys[(is_tabu | (np.append(self.shut[entering], 0) > self.steps)) & ~is_record] = -np.inf
        keys[np.append(leaving, -1)[:, None] == np.append(entering, -1)] = -np.inf
        if rules.fixes_runs:
            keys[-1] = keys[:, -1] = -np.inf
        if (is_record & (keys > -np.inf)).any():
            keys = np.where(is_record & (keys > -np.inf), gains, -np.inf)
        if keys.max() == -np.inf:
            return False

        self.steps, self.idle = self.steps + 1, self.idle + 1
        self.work, self.idle_work = self.work + work, self.idle_work + work
        self._make_moves(counts, keys, np.append(leaving, -1), np.append(entering, -1))
        return True

    @property
    def _move_work(self) -> float:
        support = self.plan.iterate.support
        return tuning.DIRECT_MOVE_OVERHEAD + 4 * support.x.size * self.plan.iterate.n

    def _in_play(self, counts: Indices, scores: Floats) -> tuple[Indices, Indices]:
        """If all the pairs would be too many, the weakest runs and the strongest candidates."""
        floors, caps = self.rules.box
        leaving, entering = np.flatnonzero(counts > floors), np.flatnonzero(counts < caps)
        pairs = max(
            tuning.DIRECT_STEP_WORK // work_of_a_pair(self.plan.iterate), tuning.FEWEST_PAIRS
        )
        if len(leaving) * len(entering) <= pairs:
            return leaving, entering
        net = scores - self.charges * self.plan.runs
        weakest = np.argsort(net[leaving], kind="stable")[
            : int(max(pairs / len(entering), pairs**0.5 / 2))
        ]
        own, count = net[entering] - net.min(), int(pairs // len(weakest))
        by_chance = self.rng.choice(len(entering), min(count // 2, len(entering)), replace=False)
        return leaving[np.sort(weakest)], entering[
            distinct(promising(own, count // 2 + 1), by_chance)
        ]

    def _make_moves(
        self, counts: Indices, keys: Floats, leaving: Indices, entering: Indices
    ) -> None:
        """The best. Finding it was dear, so other runs' best follow for as long as they gain."""
        partners, own = keys.argmax(axis=1), keys.max(axis=1)
        for rank, i in enumerate(np.argsort(-own, kind="stable").tolist()):
            old, new = int(leaving[i]), int(entering[partners[i]])
            if rank and not (self.idle == 0 and own[i] > 0):
                break
            if rank and new >= 0 and counts[new] >= self.rules.box[1][new]:
                continue
            after = counts.copy()
            after[old] -= old >= 0
            after[new] += new >= 0
            moved = self.plan.moved(self.pool, after)
            self.work += self._move_work / 2 * bool(rank)
            if rank and not (self.rules.admits(moved) and moved.beats(self.plan)):
                continue
            counts = after
            self._adopt(moved, old, new)

    def _adopt(self, plan: Plan, old: int, new: int) -> None:
        plan.iterate.factorised()
        self.plan, is_inside = plan, self.rules.admits(plan)
        self.penalty *= 1 / self.growth if is_inside else self.growth
        if old >= 0:
            self.shut[old] = self.steps + self.rng.integers(1, tuning.DIRECT_STAYS_OUT + 1)
        if new >= 0:
            self.held[new] = self.steps + self.rng.integers(len(plan.counts) // 3 + 2)
        if is_inside and (self.best is None or plan.beats(self.best)):
            self.best, self.idle, self.idle_work = plan, 0, 0.0
