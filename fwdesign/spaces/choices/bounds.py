"""Bounds on the scores of all the sets. Each returns the sets that it could not bound, if any.

`variances.py` defines N and D. A set scores above t just if N - t D > 0, and that is a sum over its
pairs, once each e_i^2 is shared among the pairs of i. Take out the member whose pairs sum to the
least, and the rest still sum to more than 0. So every such set grows, a member at a time, from a
pair through partial sets that all have N / D > t, and branch and bound need keep no others.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial as bound_to
from itertools import islice
from typing import NamedTuple

import numpy as np

from fwdesign.numerics.whitening import product_rounding
from fwdesign.sources.sets import Ranks
from fwdesign.spaces.choices import tuning
from fwdesign.spaces.choices.variances import Variances, Whitened
from fwdesign.support.arrays import Floats, Indices


class Found(NamedTuple):
    """Some sets with their scores, and a number that no other set scores above."""

    members: Indices
    scores: Floats
    bound: float

    def trimmed(self, most: int) -> "Found":
        """The best, each once. The bound rises to cover those that go."""
        order = np.flatnonzero(self.scores > self.bound)
        members = np.sort(self.members[order], axis=1)
        by_members = np.lexsort(members.T)
        is_new = np.ones(len(order), bool)
        is_new[1:] = np.diff(members[by_members], axis=0).any(axis=1)
        members, scores = members[by_members[is_new]], self.scores[order[by_members[is_new]]]
        if len(scores) <= most:
            return Found(members, scores, self.bound)
        order = np.argpartition(-scores, most)
        return Found(members[order[:most]], scores[order[:most]], float(scores[order[most]]))


class GaveUpError(Exception):
    """The time is up."""


#: Finds the sets above a threshold, among some.
Step = Callable[[float], Found]


@dataclass(eq=False)
class Prover:
    variances: Variances
    size: int
    executor: Executor
    has_time: Callable[[], bool]

    def __post_init__(self) -> None:
        balls, errors, reach, self.is_true = [], [], 0.0, True
        for k in self.variances.scenarios:
            whitened = self.variances.under(k)
            balls.append(_squared_radius(whitened.z))
            errors.append(whitened.error)
            reach += float(np.einsum("ij,ij->i", whitened.z, whitened.z).max())
            self.is_true &= whitened.is_true
        self.ball, self.error = math.fsum(balls), math.hypot(*errors)
        # Every term of N is at most 4 |z|^2 times the largest of D, which has size^2 of them.
        rounding = product_rounding(self.variances.roots.shape[2] + self.size + len(balls))
        self.margin = 16 * self.size * rounding * reach

    def at_most(self, computed: float) -> float:
        return (math.sqrt(max(computed, 0.0) + self.margin) + self.error) ** 2

    def below(self, limit: float) -> float:
        """A computed score that truly is within a limit."""
        return max(math.sqrt(limit) - self.error, 0.0) ** 2 * (1 - 1e-15) - self.margin

    def by_balls(self) -> Found:
        """No distribution on the points of a ball has a variance above its squared radius."""
        return self._nothing(self.size, self.ball)

    def by_trying_all(self, threshold: float, most: int) -> Found:
        """Each set is a partial one, and a member that comes before all of those."""
        ranks = Ranks(self.variances.count - 1, self.size - 1)
        rows = max(4 * tuning.CASES_AT_ONCE // self.variances.count, 1)

        def step(first: int, threshold: float) -> Found:
            partial = ranks.members_of(np.arange(first, min(first + rows, ranks.count))) + 1
            scores = self.variances.completed(partial, int(partial[-1, 0]))
            scores[np.arange(scores.shape[1]) >= partial[:, :1]] = -np.inf
            lines, added = np.nonzero(scores > threshold)
            return Found(np.column_stack([added, partial[lines]]), scores[lines, added], threshold)

        steps = (bound_to(step, first) for first in range(0, ranks.count, rows))
        return self._collected(steps, self._nothing(self.size, threshold), most)

    def by_branching(self, threshold: float, most: int, work: float) -> Found:
        """Under one scenario. Partial sets that the work cannot cover go, and raise the bound."""
        (scenario,), count = self.variances.scenarios, self.variances.count
        whitened, each = self.variances.under(scenario), max(self.size - 2, 1) * count
        width = int(np.clip(work / each, 1, tuning.MOST_PARTIAL_SETS))
        partial, rows = np.arange(count)[:, None], tuning.CASES_AT_ONCE // count + 8
        for size in range(2, self.size + 1):
            steps = (
                bound_to(self._extended, whitened, partial[first : first + rows])
                for first in range(0, len(partial), rows)
            )
            kept = width if size < self.size else most
            found = self._collected(steps, self._nothing(size, threshold), kept)
            partial = found.members[np.argsort(-found.scores, kind="stable")]
            threshold = found.bound
        return found

    def _extended(self, whitened: Whitened, partial: Indices, threshold: float) -> Found:
        above, below = whitened.terms(partial, self.size)
        excess = above.copy()
        excess[:, :3] -= threshold * below
        columns = whitened.columns[: partial[-1, 0]] if partial.shape[1] == 1 else whitened.columns
        excess = excess @ columns.T
        hopeful = np.flatnonzero(excess.max(axis=1, initial=0.0) > 0)
        lines, added = np.divmod(np.flatnonzero(excess[hopeful] > 0), max(len(columns), 1))
        lines = hopeful[lines]
        if partial.shape[1] == 1:
            is_new = added < partial[lines, 0]
        else:
            is_new = (partial[lines] != added[:, None]).all(axis=1)
        lines, added = lines[is_new], added[is_new]
        scores = excess[lines, added] / np.einsum("ij,ij->i", below[lines], columns[added, :3])
        return Found(np.column_stack([partial[lines], added]), threshold + scores, threshold)

    def _collected(self, steps: Iterator[Step], found: Found, most: int) -> Found:
        """In waves, so that the thresholds do not depend on the number of threads."""
        parts, held, bound = [found], 0, found.bound
        while wave := list(islice(steps, tuning.WAVE)):
            if not self.has_time():
                raise GaveUpError
            new = list(self.executor.map(bound_to(_run, threshold=bound), wave))
            parts, held = parts + new, held + sum(len(each.scores) for each in new)
            if held > 2 * most:
                parts = [_joined(parts, bound, most)]
                held, bound = len(parts[0].scores), parts[0].bound
        return _joined(parts, bound, most)

    @staticmethod
    def _nothing(size: int, bound: float) -> Found:
        return Found(np.empty((0, size), np.int64), np.empty(0), bound)


def work_of_trying_all(count: int, size: int) -> float:
    """For the sets of `count` profiles, under one scenario."""
    partial = tuning.PARTIAL_SET_WORK * math.comb(count - 1, size - 1)
    return float(min(math.comb(count, size) + partial, 10**30))


def _run(step: Step, threshold: float) -> Found:
    return step(threshold)


def _joined(parts: Iterable[Found], bound: float, most: int) -> Found:
    members, scores, _ = zip(*parts, strict=True)
    found = Found(np.vstack(members), np.concatenate(scores), bound)
    copies = found.members.shape[1] if found.members.shape[1] > 2 else 1
    if len(found.scores) > (room := copies * (most + 1)):  # That many hold enough different sets.
        found = found._replace(bound=max(bound, -float(np.partition(-found.scores, room)[room])))
    return found.trimmed(most)


def _squared_radius(z: Floats) -> float:
    """Of a ball that holds the points, by Frank and Wolfe's steps from their mean, which is 0."""
    squares, centre = np.einsum("ij,ij->i", z, z), np.zeros(z.shape[1])
    variance, least = float(squares.mean()), math.inf
    for _ in range(tuning.BALL_STEPS):
        distances = squares - 2 * (z @ centre) + centre @ centre
        farthest = float(distances.max())
        least = min(least, farthest)
        if farthest <= variance:
            break
        share = (1 - variance / farthest) / 2
        centre += share * (z[distances.argmax()] - centre)
        variance = (1 - share) * (variance + share * farthest)
    return least
