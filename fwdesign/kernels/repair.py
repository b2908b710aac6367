"""Bringing a point back into the region, after one of its factors has been moved.

The other factors give way where they can. So a search that moves one factor at a time slides along
a slanted or curved boundary, and keeps a mixture's sum.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.jit import MATRIX, helper, kernel, lean_helper
from fwdesign.kernels.programs import (
    CONDITION_NODES,
    CONDITIONS,
    CONTINUOUS,
    MATES,
    ORDERED,
    PROGRAM,
    Program,
    listed,
    run,
    uniform,
)

Floats = NDArray[np.float64]

#: Conditions are scaled to about 1. An equality holds within this, and a repair aims this far in.
EQUAL, INSIDE = 1e-15, 1e-14
#: Gradients are differences over this fraction of a factor's range.
NUDGE = 1e-7
NEWTON_STEPS = 12
#: Up to this many levels are tried in turn. Among more, a secant finds the one that is needed.
FEW_LEVELS = 8
#: Who may give way: factors strictly inside their ranges, all others, or the moved one as well.
INNER, OTHERS, ANY = range(3)


class Scratch(NamedTuple):
    gradients: Floats  # a row for each condition
    normals: Floats  # those in force, made orthogonal
    vectors: Floats  # the rows below
    dice: NDArray[np.uint64]


BEFORE, FREE, STEP, MARGINS, IN_FORCE = range(5)


@helper
def scratch_for(program: Program, seed: int) -> Scratch:
    factors, conditions = len(program.kinds), len(program.conditions)
    dice = np.empty(1, np.uint64)
    dice[0] = seed
    gradients, normals = np.zeros((conditions, factors)), np.zeros((conditions, factors))
    return Scratch(gradients, normals, np.zeros((5, max(factors, conditions))), dice)


@lean_helper(called=True)
def _violation(program: Program, moved: int, point: Floats, values: Floats) -> float:
    """The sum of the amounts by which the conditions fail."""
    run(program, listed(program, moved, CONDITION_NODES), point, values)
    total = 0.0
    for c in listed(program, moved, CONDITIONS):
        margin = values[program.conditions[c, 0]]
        if program.conditions[c, 1]:
            margin = abs(margin) - EQUAL
        if not margin <= 0.0:
            total += margin if margin < math.inf else 1e30
    return total


@lean_helper(called=True)
def _differentiate(
    program: Program, moved: int, point: Floats, values: Floats, scratch: Scratch
) -> None:
    """The conditions' margins, and their gradients in the free factors, scaled by range."""
    conditions, vectors = listed(program, moved, CONDITIONS), scratch.vectors
    for c in conditions:
        vectors[MARGINS, c] = values[program.conditions[c, 0]]
    for j in listed(program, moved, MATES):
        here, low, high = point[j], program.ranges[j, 0], program.ranges[j, 1]
        nudge = NUDGE if here - low < high - here else -NUDGE
        if vectors[FREE, j]:
            point[j] = here + nudge * (high - low)
            run(program, listed(program, moved, CONDITION_NODES), point, values)
            point[j] = here
        for c in conditions:
            change = values[program.conditions[c, 0]] - vectors[MARGINS, c]
            scratch.gradients[c, j] = change / nudge if vectors[FREE, j] else 0.0


@lean_helper()
def _dot(first: Floats, second: Floats, positions: NDArray[np.int64]) -> float:
    total = 0.0
    for j in positions:
        total += first[j] * second[j]
    return total


@lean_helper(called=True)
def _shortest_step(program: Program, moved: int, scratch: Scratch) -> bool:
    """One that meets the conditions to first order, each being put in force when it would fail."""
    mates, conditions = listed(program, moved, MATES), listed(program, moved, CONDITIONS)
    step, in_force = scratch.vectors[STEP], scratch.vectors[IN_FORCE]
    for j in mates:
        step[j] = 0.0
    for c in conditions:
        in_force[c] = 0.0
    for _ in range(len(conditions)):
        added = False
        for c in conditions:
            gradient, normal = scratch.gradients[c], scratch.normals[c]
            is_equality = program.conditions[c, 1] == 1
            margin = scratch.vectors[MARGINS, c] + _dot(gradient, step, mates)
            if in_force[c] or (margin <= 0.0 and not is_equality):
                continue
            for j in mates:
                normal[j] = gradient[j]
            for other in conditions:
                if in_force[other]:
                    overlap = _dot(normal, scratch.normals[other], mates) / in_force[other]
                    for j in mates:
                        normal[j] -= overlap * scratch.normals[other, j]
            length = _dot(normal, normal, mates)
            if length > 1e-12 * _dot(gradient, gradient, mates):
                for j in mates:
                    step[j] -= (margin if is_equality else margin + INSIDE) * normal[j] / length
                in_force[c], added = length, True
            elif not (is_equality and abs(margin) <= EQUAL):
                return False
        if not added:
            break
    return True


@lean_helper(called=True)
def _project(
    program: Program, moved: int, point: Floats, values: Floats, scratch: Scratch, who: int
) -> bool:
    """Newton's method in the continuous factors. One that reaches its end stays there."""
    mates, free, any_free = listed(program, moved, MATES), scratch.vectors[FREE], False
    for j in mates:
        is_inner = program.ranges[j, 0] < point[j] < program.ranges[j, 1]
        may = who == ANY or (j != moved and (who == OTHERS or is_inner))
        free[j] = may and program.kinds[j] == CONTINUOUS
        any_free |= free[j] > 0
    if not any_free:
        return False
    for _ in range(NEWTON_STEPS + len(mates)):
        if _violation(program, moved, point, values) == 0.0:
            return True
        _differentiate(program, moved, point, values, scratch)
        if not _shortest_step(program, moved, scratch):
            break
        for j in mates:
            low, high = program.ranges[j, 0], program.ranges[j, 1]
            point[j] += scratch.vectors[STEP, j] * (high - low)
            if not low <= point[j] <= high:
                point[j], free[j] = high if point[j] > high else low, 0.0
    for j in mates:
        point[j] = scratch.vectors[BEFORE, j]
    return False


@lean_helper(called=True)
def _best_level(
    program: Program, moved: int, j: int, point: Floats, values: Floats, least: float, roll: float
) -> float:
    """Set a discrete factor to where the violation is below `least`, if anywhere, and return it."""
    best, count = point[j], int(program.ranges[j, 1]) + 1
    first, tries = int(roll * count), min(count, FEW_LEVELS)
    if program.kinds[j] == ORDERED and count > FEW_LEVELS:
        point[j] = best + 1 if best + 1 < count else best - 1
        slope = (_violation(program, moved, point, values) - least) / (point[j] - best)
        aim = best - least / slope if slope != 0.0 else best
        first, tries = int(min(max(aim, 0.0), count - 2.0)), 2
    for k in range(first, first + tries):
        point[j] = k % count
        violation = _violation(program, moved, point, values)
        if violation < least:
            best, least = point[j], violation
        if least == 0.0:
            break
    point[j] = best
    return least


@lean_helper(called=True)
def repair(program: Program, moved: int, point: Floats, values: Floats, scratch: Scratch) -> bool:
    """Return whether the point then meets the conditions that the moved factor has a part in."""
    violation = _violation(program, moved, point, values)
    if violation == 0.0:
        return True
    mates = listed(program, moved, MATES)
    for j in mates:
        scratch.vectors[BEFORE, j] = point[j]
    for who in INNER, OTHERS, ANY:
        if _project(program, moved, point, values, scratch, who):
            return True
    first = int(uniform(scratch.dice) * len(mates))
    for k in range(first, first + len(mates)):
        j = mates[k % len(mates)]
        if j != moved and program.kinds[j] != CONTINUOUS:
            roll = uniform(scratch.dice)
            violation = _best_level(program, moved, j, point, values, violation, roll)
            if violation == 0.0:
                return _violation(program, moved, point, values) == 0.0
    return False


@kernel((PROGRAM, MATRIX, types.int64, types.int64, types.boolean[::1]))
def repair_all(
    program: Program, points: Floats, held: int, seed: int, met: NDArray[np.bool_]
) -> None:
    """Move points into the region, in place, and say which are. One factor may be `held`, or -1."""
    values, scratch = np.zeros(len(program.code)), scratch_for(program, seed)
    every = len(program.kinds)
    for i in range(len(points)):
        met[i] = _violation(program, every, points[i], values) == 0.0
        if not met[i] and held >= 0:
            repair(program, held, points[i], values, scratch)
        for _ in range(0 if met[i] else 3):
            met[i] = repair(program, every, points[i], values, scratch)
            if met[i]:
                break
