"""A Newton step's quadratic program under limits, by Mehrotra's (1992) interior-point method.

    minimise  |F' d|^2 / 2 - g' d    subject to bounds on d and on A d, which d = 0 meets

F has at most n (n + 1) / 2 columns, however many weights there are, and the constraints of the
largest count are disjoint groups. So an iteration factorises only a matrix as small as F' F with
the other constraints, and its cost grows linearly with the weights and with the groups.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fwdesign.kernels.levels import centre_in_groups
from fwdesign.solver.steps.interior import CAUTION
from fwdesign.support.arrays import Floats, Indices

MOST_STEPS = 60
#: The least gap that is worth solving to.
LEAST_GAP = 1e-16
#: Added to the Hessian's diagonal, as a fraction of it, since the Hessian is singular.
RIDGE = 1e-11
#: Added likewise to the constraints' matrix, since some may follow from others.
DUAL_RIDGE = 1e-14
#: Added outright too, for one that follows from the groups, or that no weight can move.
LEAST_PIVOT = 1e-12
#: A constraint is met if it is missed by less than this fraction of the design's weight.
MISSED = 1e-13
#: Attempts to put the weights on their bounds and still meet the constraints.
MOST_SNAPS = 6
#: A variable is put on its bound if the barrier stiffens it by this factor. The boldest is first.
PRESSURES = (1.0, 1e3, np.inf)
#: The others then move within these multiples of what the Hessian's diagonal alone would allow.
SNAP_MOBILITIES = (1e-2, 1e6)


@dataclass(frozen=True, eq=False)
class LowRankProgram:
    """The variables are d, then the dense constraints' values, and then the groups' sums."""

    columns: Floats  # F, and then A' for the dense constraints
    rank: int  # the columns of F
    groups: Indices  # each weight's
    gradient: Floats
    lower: Floats
    upper: Floats
    #: The Hessian's diagonal, kept clear of zero.
    diagonal: Floats
    #: The weight of the whole design, and the mean weight of the rows in play.
    mass: float
    typical: float


class Minimum(NamedTuple):
    move: Floats
    prices: Floats  # of the dense constraints, and then of the groups


class _Newton:
    """The Newton equations, for one `mobility`: the inverse of each variable's own curvature."""

    def __init__(self, program: LowRankProgram, mobility: Floats) -> None:
        (size, width), rank = program.columns.shape, program.rank
        self.program, self.mobility = program, mobility
        own, dense, grouped = np.split(mobility, [size, size + width - rank])
        # Eliminating a group leaves its rows' deviations from their mean, which cannot cancel.
        self.means, sums = np.zeros((len(grouped), width)), np.zeros(len(grouped))
        centred = np.empty((size, width))
        centre_in_groups(program.columns, own, program.groups, self.means, sums, centred)
        grouped = grouped + LEAST_PIVOT * program.mass**2
        self.pivots = sums + grouped
        self.shares = sums / self.pivots
        spread = self.means * np.sqrt(self.shares * grouped)[:, None]
        matrix = centred.T @ centred + spread.T @ spread
        added = np.append(np.ones(rank), dense)
        added[rank:] += LEAST_PIVOT * program.mass**2
        diagonal = matrix.diagonal() + added
        ridge = np.append(np.zeros(rank), np.full(width - rank, DUAL_RIDGE))
        self.scale = 1 / np.sqrt(diagonal)
        matrix *= np.outer(self.scale, self.scale)
        for _ in range(8):
            matrix.flat[:: width + 1] = 1 + ridge
            self.factor, failed = lapack.dpotrf(matrix)
            if not failed:
                return
            ridge = 100 * ridge + DUAL_RIDGE
        raise np.linalg.LinAlgError

    def solve(self, pull: Floats, missed: Floats) -> tuple[Floats, Floats]:
        """The variables' and the prices' steps, given the residuals of the two conditions."""
        program, rank = self.program, self.program.rank
        width = program.columns.shape[1]
        right = _images(program, self.mobility * pull)
        right[rank:] += missed
        grouped = right[width:]
        dense = right[:width] - (grouped * self.shares) @ self.means
        dense = lapack.dpotrs(self.factor, dense * self.scale)[0] * self.scale
        duals = np.append(dense, grouped / self.pivots - self.shares * (self.means @ dense))
        return self.mobility * (pull - _charges(program, duals)), duals[rank:]


def _images(program: LowRankProgram, x: Floats) -> Floats:
    """F' d, and then A d less the variables that stand for it."""
    size, width = program.columns.shape
    count = len(x) - size - width + program.rank
    d = x[:size]
    images: Floats = np.concatenate([d @ program.columns, np.bincount(program.groups, d, count)])
    images[program.rank :] -= x[size:]
    return images


def _charges(program: LowRankProgram, duals: Floats) -> Floats:
    """The transpose of `_images`."""
    width = program.columns.shape[1]
    own = program.columns @ duals[:width] + duals[width:][program.groups]
    return np.append(own, -duals[program.rank :])


class InteriorPoint:
    """It starts near d = 0 and the last prices, at a distance that `reach` sets, up to 1."""

    def __init__(self, program: LowRankProgram, prices: Floats, reach: float) -> None:
        self.program, self.prices, self.size = program, prices.copy(), len(program.gradient)
        lower, upper = program.lower, program.upper
        self.fixed = upper - lower <= MISSED * program.typical
        # Both bounds are treated alike, as sign * (x - bound) >= 0.
        below, above = (np.flatnonzero(np.isfinite(b) & ~self.fixed) for b in (lower, upper))
        self.variable = np.append(below, above)
        self.sign = np.append(np.ones(len(below)), -np.ones(len(above)))
        self.bound = np.append(lower[below], upper[above])
        self.ridge = np.zeros(len(lower))
        self.ridge[: self.size] = RIDGE * program.diagonal
        # A constraint without bounds is as free as all its weights together.
        self.ridge[np.isinf(lower) & np.isinf(upper) & (self.ridge == 0)] = 1e-30

        margin = np.minimum(reach * program.typical, (upper - lower) / 3)
        self.x = np.where(self.fixed, 0.0, np.clip(0.0, lower + margin, upper - margin))
        self.slack = self.sign * (self.x[self.variable] - self.bound)
        wrong = -self.sign * self._residuals()[0][self.variable]
        self.force = np.maximum(wrong, 0.0) + reach**2 * program.typical / program.mass / self.slack

    def minimum(self, gap: float, check_time: Callable[[], None]) -> Minimum | None:
        """To within `gap` of the least value. None if rounding defeats it."""
        if not len(self.slack):
            return Minimum(self.x[: self.size], self.prices)
        best = None
        for _ in range(MOST_STEPS):
            check_time()
            pull, missed = self._residuals()
            unbalanced = np.where(self.fixed, 0.0, pull + self._summed(self.sign * self.force))
            error = max(
                float(self.slack @ self.force),
                float(np.abs(unbalanced[: self.size]).max()) * self.program.mass * 1e-3,
                float(np.abs(missed).max()) / self.program.mass * 1e-3,
            )
            if best is None or error < best[0]:
                best = error, self.x, self.slack, self.force, self.prices
            # A stiff criterion can have a large violation, and yet little to gain.
            gain = abs(float(self.program.gradient @ self.x[: self.size]))
            wanted = min(gap, max(gain / 1000, LEAST_GAP))
            if error <= wanted or not self.slack @ self.force > 1e-4 * wanted:
                break
            try:
                self._step(pull, missed)
            except np.linalg.LinAlgError:
                break
        assert best is not None
        _, self.x, self.slack, self.force, self.prices = best
        try:
            return self._snapped()
        except np.linalg.LinAlgError:
            return None

    def _summed(self, per_bound: Floats) -> Floats:
        return np.asarray(np.bincount(self.variable, per_bound, len(self.x)), np.float64)

    def _residuals(self) -> tuple[Floats, Floats]:
        """The Lagrangian's slope downhill, and by how much each constraint is missed."""
        program, rank = self.program, self.program.rank
        images = _images(program, self.x)
        pull = -_charges(program, np.append(images[:rank], self.prices)) - self.ridge * self.x
        pull[: self.size] += program.gradient
        return pull, images[rank:]

    def _mobility(self) -> Floats:
        curvature = self._summed(self.force / self.slack) + self.ridge
        curvature[self.fixed] = np.inf
        return 1 / curvature

    def _step(self, pull: Floats, missed: Floats) -> None:
        newton, slack, force = _Newton(self.program, self._mobility()), self.slack, self.force
        aim = np.zeros(len(slack))
        for is_predictor in True, False:
            move, price_move = newton.solve(pull + self._summed(self.sign * aim / slack), missed)
            slack_move = self.sign * move[self.variable]
            force_move = (aim - force * slack_move) / slack - force
            steepest = -min((slack_move / slack).min(), (force_move / force).min())
            length = CAUTION / max(steepest, CAUTION)
            if is_predictor:
                reached = (slack + length * slack_move) @ (force + length * force_move)
                now = float(slack @ force)
                aim = (reached / now) ** 3 * now / len(slack) - length * slack_move * force_move
        self.x, self.prices = self.x + length * move, self.prices + length * price_move
        self.slack, self.force = slack + length * slack_move, force + length * force_move

    def _snapped(self) -> Minimum | None:
        """Put on its bound each variable that is pressed against it, and let the others make up."""
        program, inside = self.program, self.x
        stiffness = np.full(len(inside), 1 / program.mass**2)
        stiffness[: self.size] = program.diagonal
        pressure = self.force / self.slack / stiffness[self.variable]
        mobility = np.clip(self._mobility() * stiffness, *SNAP_MOBILITIES) / stiffness
        # A constraint that follows from the others cannot be put on its bound as well.
        of_weights = np.where(self.variable < self.size, pressure, 0.0)
        for is_snapped in pressure > 1, *(of_weights > least for least in PRESSURES):
            snapped = np.flatnonzero(is_snapped)
            self.x, held = inside.copy(), self.fixed.copy()
            self.x[self.variable[snapped]] = self.bound[snapped]
            held[self.variable[snapped]] = True
            for _ in range(MOST_SNAPS):
                missed = self._residuals()[1]
                if np.abs(missed).max() <= MISSED * program.mass:
                    return Minimum(self.x[: self.size], self.prices)
                newton = _Newton(program, np.where(held, 0.0, mobility))
                moved = self.x + newton.solve(np.zeros(len(held)), missed)[0]
                self.x = np.where(held, self.x, np.clip(moved, program.lower, program.upper))
                held |= self.x != moved
        return None
