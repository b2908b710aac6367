"""Saying which of the limits cannot be met together."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple, TypeVar

import numpy as np

from fwdesign.limits.polytope import Family, Limits
from fwdesign.support.errors import InputError, listing

#: Among so many limits every subset is tried, the smallest first. Among more, each is left out.
MOST_TO_ENUMERATE = 8
#: Programs that may be spent on narrowing one count down to some of its levels.
MOST_FOR_LEVELS = 40

Item = TypeVar("Item")


class Clause(NamedTuple):
    """One thing that the user asked for: a side of a limit, or the number of runs."""

    label: str
    family: Family | None = None
    side: str = ""
    #: The constraints that it bounds.
    constraints: tuple[int, ...] = ()


RUNS = "runs"


def conflict(limits: Limits, can_be_met: Callable[[Limits], bool], how: str = "") -> InputError:
    """The error for limits that cannot be met. It names a smallest set that cannot."""

    def conflicts(clauses: Sequence[Clause]) -> bool:
        return not can_be_met(_only(limits, clauses))

    guilty = _smallest(_clauses(limits), conflicts)
    for k in range(len(guilty)):
        guilty[k] = _narrowed(guilty, k, conflicts)
    labels = [clause.label for clause in guilty]
    if len(labels) == 1:
        return InputError(f"The limit {labels[0]} cannot be met{how} on these candidates.")
    return InputError(
        f"These limits cannot all be met{how}: {'; '.join(labels)}. Without any one of them, the "
        "others named here could be."
    )


def _clauses(limits: Limits) -> list[Clause]:
    clauses = []
    for family in limits.families:
        own = range(len(limits))[family.constraints]
        for side in family.statement.sides:
            bounds = limits.lower if side == "at_least" else limits.upper
            bounded = tuple(k for k in own if np.isfinite(bounds[k]))
            clauses.append(Clause(family.statement.described(side), family, side, bounded))
    clauses += map(Clause, dict.fromkeys(bound.label for bound in limits.row_bounds))
    if limits.runs is not None:
        clauses.append(Clause(f"runs={limits.runs:.12g}", side=RUNS))
    return clauses


def _only(limits: Limits, clauses: Sequence[Clause]) -> Limits:
    lower, upper = np.zeros((2, len(limits)), bool)
    for clause in clauses:
        lower[list(clause.constraints)] |= clause.side != "at_most"
        upper[list(clause.constraints)] |= clause.side != "at_least"
    labels = {clause.label for clause in clauses}
    kept = limits.with_bounds(
        lower, upper, tuple(b for b in limits.row_bounds if b.label in labels)
    )
    return kept if any(clause.side == RUNS for clause in clauses) else replace(kept, runs=None)


def _smallest(items: list[Item], conflicts: Callable[[Sequence[Item]], bool]) -> list[Item]:
    needed = list(items)
    for item in items:
        rest = [other for other in needed if other is not item]
        if rest and conflicts(rest):
            needed = rest
    if len(items) <= MOST_TO_ENUMERATE:
        for size in range(1, len(needed)):
            for subset in combinations(items, size):
                if conflicts(subset):
                    return list(subset)
    return needed


def _narrowed(
    guilty: list[Clause], k: int, conflicts: Callable[[Sequence[Clause]], bool]
) -> Clause:
    """A count's clause with only the levels that it takes, found by leaving out halves."""
    clause = guilty[k]
    if clause.family is None or clause.family.is_total:
        return clause
    needed, step, trials = list(clause.constraints), len(clause.constraints), 0
    while step > 1 and trials < MOST_FOR_LEVELS:
        step, first = (step + 1) // 2, 0
        while first < len(needed) and trials < MOST_FOR_LEVELS:
            rest, trials = needed[:first] + needed[first + step :], trials + 1
            trial = [*guilty[:k], clause._replace(constraints=tuple(rest)), *guilty[k + 1 :]]
            if rest and conflicts(trial):
                needed = rest
            else:
                first += step
    if len(needed) == len(clause.constraints):
        return clause
    levels = [clause.family.levels[at - clause.family.constraints.start] for at in needed]
    return clause._replace(label=f"{clause.label} at {listing(levels)}", constraints=tuple(needed))
