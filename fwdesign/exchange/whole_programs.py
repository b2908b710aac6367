"""Whole numbers of runs within the limits, by HiGHS: a rounding, or any design at all."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fwdesign.kernels.jit import clock
from fwdesign.limits.polytope import Family, Limits
from fwdesign.limits.programs import INFEASIBLE, Program
from fwdesign.limits.rows import LimitedRows, traits_of
from fwdesign.support import tuning
from fwdesign.support.arrays import EPS, Floats, Indices, Mask

#: A count this close to a whole number is one.
WHOLE = 1e-6
#: A row lies in a subspace if no more than this fraction of its length is outside.
INSIDE = 1e-7
#: Twice HiGHS's tolerance: bounds are drawn in by this, if it has taken that liberty with them.
MARGIN = 2e-6
#: The decimal places in which costs are tried for a common divisor.
MOST_PLACES = 6


class UndecidedError(Exception):
    """The program was given up, with neither a design nor a proof that there is none."""


def rounded(limits: Limits, rows: LimitedRows, counts: Floats, scores: Floats) -> Indices | None:
    """Round each count up or down within the limits, keeping the most of the `scores`.

    A step away from the nearer whole number loses about the square of a score.
    """
    floors = np.floor(counts + WHOLE)
    parts = np.where(counts - floors > WHOLE, counts - floors, 0.0)
    if not parts.any():
        return floors.astype(np.int64)
    worth = (scores + scores**2 * (parts - 0.5)) / scores.mean()
    try:
        return _solved(
            Program(limits, rows, 1.0),
            worth,
            floors,
            floors + (parts > 0),
            [],
            tuning.PROGRAM_SECONDS,
        )
    except UndecidedError:
        return None


@dataclass(eq=False)
class SpanningDesigns:
    """Finds counts whose rows span all directions, by Edmonds's (1970) cutting planes.

    Any subspace that lacks k dimensions needs at least k runs outside it.
    """

    rows: LimitedRows
    #: The rows' components in the directions that no earlier run has covered, whitened.
    unknown: Floats
    cuts: list[tuple[Mask, int]] = field(default_factory=list)
    #: When it is given up, over all the questions that it is asked.
    deadline: float = field(default_factory=lambda: clock() + tuning.PROGRAM_SECONDS)

    def within(self, limits: Limits, must_span: bool = True) -> Indices | None:
        """None if there are none on these rows. This may raise `UndecidedError`."""
        program = Program(limits, self.rows, 1.0)
        if program.has_crossed_bounds or any(self._falls_between(limits, f) for f in limits.totals):
            return None
        if must_span and not self.cuts:
            self.cuts.append((np.ones(len(self.rows), bool), 1))
            for family in limits.totals:
                self.cuts += self.basis(traits_of(self.rows)[family.trait], program.caps > 0)[1]
        is_drawn_in = False
        for _ in range(tuning.MOST_CUT_ROUNDS):
            cuts, nothing = self.cuts if must_span else [], np.zeros(len(self.rows))
            seconds = max(self.deadline - clock(), tuning.PROGRAM_SECONDS / 20)
            counts = _solved(program, nothing, program.floors, program.caps, cuts, seconds)
            if counts is None and not is_drawn_in:
                return None
            if counts is not None and limits.are_met(self.rows, counts):
                chosen, cuts = self.basis(nothing, counts > 0)
                if not must_span or len(chosen) == self.unknown.shape[1]:
                    return counts
                if clock() > self.deadline:
                    break
                self.cuts.append(cuts[-1])
            elif is_drawn_in:
                break
            else:
                totals = [family.constraints.start for family in limits.totals]
                program.lower[totals] += MARGIN * (program.lower < program.upper)[totals]
                program.upper[totals] -= MARGIN * (program.lower < program.upper)[totals]
                is_drawn_in = True
        raise UndecidedError

    def _falls_between(self, limits: Limits, family: Family) -> bool:
        """Whether a total's range holds no multiple of its costs' greatest common divisor."""
        at, costs = family.constraints.start, traits_of(self.rows)[family.trait]
        for places in range(MOST_PLACES + 1):
            scaled = costs * 10.0**places
            whole = np.rint(scaled)
            if 0 < np.abs(whole).max() < 2**52 and np.allclose(scaled, whole, 4 * EPS, 0):
                grain = np.gcd.reduce(whole.astype(np.int64)) / 10.0**places
                low, high = limits.lower[at] / grain, limits.upper[at] / grain
                slack = WHOLE + 1e-12 * min(abs(low), abs(high))
                return bool(slack < 1 and np.ceil(low - slack) > np.floor(high + slack))
        return False

    def basis(self, costs: Floats, allowed: Mask) -> tuple[list[int], list[tuple[Mask, int]]]:
        """The cheapest of some rows that span what those rows do. Also the cut before each."""
        rest, lengths = self.unknown.copy(), np.linalg.norm(self.unknown, axis=1)
        chosen: list[int] = []
        cuts = []
        for lacking in range(self.unknown.shape[1], 0, -1):
            left = np.linalg.norm(rest, axis=1)
            outside = left > INSIDE * lengths
            cuts.append((outside, lacking))
            if not (outside & allowed).any():
                break
            chosen.append(int(np.where(outside & allowed, costs, np.inf).argmin()))
            direction = rest[chosen[-1]] / left[chosen[-1]]
            for _ in range(2):  # Once leaves an error, if the row was nearly inside.
                rest -= np.outer(rest @ direction, direction)
        return chosen, cuts


def _solved(
    program: Program,
    worth: Floats,
    floors: Floats,
    caps: Floats,
    cuts: list[tuple[Mask, int]],
    seconds: float,
) -> Indices | None:
    """The effort is counted in nodes, so that the result is repeatable. Time is a last resort."""
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    free, counts = np.flatnonzero(floors < caps), floors.astype(np.int64)
    matrix, lower, upper = program.matrix, program.lower, program.upper
    if cuts:
        matrix = sparse.vstack(
            [matrix, sparse.csr_array(np.array([cut for cut, _ in cuts], float))]
        )
        lower = np.append(lower, [lacking for _, lacking in cuts])
        upper = np.append(upper, np.full(len(cuts), np.inf))
    used = matrix @ floors
    if not len(free):
        return counts if ((lower - WHOLE <= used) & (used <= upper + WHOLE)).all() else None
    # With presolve, HiGHS sometimes prints a line, which would spoil the command's JSON.
    options: dict[str, Any] = {"presolve": False, "node_limit": tuning.ROUNDING_NODES}
    options |= {"mip_rel_gap": tuning.ROUNDING_GAP, "time_limit": seconds}
    if not worth.any():
        options["node_limit"] += tuning.SEARCH_WORK // len(free)
    found: Any = milp(
        -worth[free],
        integrality=np.ones(len(free)),
        bounds=Bounds(0, (caps - floors)[free]),
        constraints=LinearConstraint(
            sparse.csc_matrix(matrix)[:, free], lower - used, upper - used
        ),
        options=options,
    )
    if found.x is not None:
        counts[free] += np.rint(found.x).astype(np.int64)
        return counts
    if found.status == INFEASIBLE:
        return None
    raise UndecidedError
