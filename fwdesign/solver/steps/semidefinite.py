"""Primal-dual steps along the central path of E's semidefinite program.

    maximise t    subject to  S = P + sum u_i z_i z_i' - t B >= 0,  u >= 0,  sum u = 1
    minimise level + <P, Z>    subject to  s_i = level - z_i' Z z_i >= 0,  Z >= 0,  <B, Z> = 1

Rows z are whitened, B is the identity in those coordinates, and P is the prior. Newton's method on
the weights alone takes eight steps for each digit, since the dual that they imply is far off after
every cut of the barrier. Carrying the dual along takes two. The direction is that of Helmberg,
Rendl, Vanderbei and Wolkowicz (1996), with Mehrotra's (1992) corrector. Rows enter and leave the
working set between steps, which the residuals then absorb.

Nothing here is trusted: the weights are only a start for the last stage, which proves the bound.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fwdesign.solver.iterate import Iterate
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Rows, distinct

#: A step goes this much of the way to the boundary: the first if it is short, the second if whole.
LEAST_CAUTION, MOST_CAUTION = 0.9, 0.98
#: A step aims to cut the gap to no less than this fraction.
DEEPEST_CUT = 1e-3
#: The first dual is A's, with this share of D's to keep it well inside the cone.
EVEN_SHARE = 0.05
#: The first t is this fraction of the least eigenvalue, and the first level this times the peak.
FIRST_T, FIRST_LEVEL = 0.5, 1.1
#: At the end, the rows' part of the gap is this fraction of the barrier's part.
ROWS_SHARE = 1e-3
#: A row leaves when its weight, over the mean, is this fraction of its relative slack.
LEAVING = 0.2
#: Added to the diagonal, in proportion, since tied rows make the system singular.
RIDGE = 1e-13
STRIP_ROWS = 64


class Point(NamedTuple):
    """The primal and dual variables, or a move in them."""

    u: Floats
    t: float
    S: Floats
    s: Floats
    level: float
    Z: Floats

    @property
    def rows_gap(self) -> float:
        return float(self.u @ self.s)

    @property
    def gap(self) -> float:
        return self.rows_gap + float(np.vdot(self.S, self.Z))

    @property
    def mean_product(self) -> float:
        return self.gap / (len(self.u) + len(self.S))

    def moved(self, by: "Point", primal: float, dual: float) -> "Point":
        return Point(
            self.u + primal * by.u,
            self.t + primal * by.t,
            self.S + primal * by.S,
            self.s + dual * by.s,
            self.level + dual * by.level,
            self.Z + dual * by.Z,
        )


@dataclass(frozen=True)
class Path:
    """A point near the central path, on the `working` rows of a pool."""

    z: Floats
    P: Floats
    B: Floats
    working: Indices
    point: Point
    #: Whether the last step was whole, ended at the barrier's weight, and changed no rows.
    has_arrived: bool = False

    @classmethod
    def from_near(cls, start: Iterate, pool: Rows) -> "Path":
        """The `start` should be about optimal under A, whose support is much like E's."""
        whitening, prior, n = start.whitening, start.problem.prior, start.n
        z, B = whitening.apply(pool.x), whitening.matrix @ whitening.matrix.T
        known = z[:0] if prior is None else whitening.apply(prior.rows)
        P, B = known.T @ known, B / np.trace(B)
        Z = B + EVEN_SHARE / n * np.eye(n)
        Z /= np.vdot(B, Z)

        scores, support = _forms(z, Z), pool.find(start.support.numbers)
        count = int(tuning.PATH_ROWS_PER_SUPPORT * len(support))
        working = distinct(support, np.argsort(-scores, kind="stable")[:count])
        u = (start.weights_on(pool)[working] + 2 / len(working)) / 3
        M = P + (z[working].T * u) @ z[working]
        t = FIRST_T / _steepest(_inverse_factor(M), -B)
        level = FIRST_LEVEL * float(scores.max())
        return cls(z, P, B, working, Point(u, t, M - t * B, level - scores[working], level, Z))

    @property
    def upper(self) -> float:
        return self.point.level + float(np.vdot(self.P, self.point.Z))

    @property
    def relative_gap(self) -> float:
        return self.point.gap / self.upper

    def weights(self) -> Floats:
        """On the whole pool."""
        weights = np.zeros(len(self.z))
        weights[self.working] = self.point.u
        return weights

    def stepped(self, mu: float) -> "Path":
        """One step towards the optimum of E under a barrier of weight `mu`.

        This raises `LinAlgError` where rounding has the upper hand.
        """
        point, n = self.point, len(self.B)
        system = _System(self.z[self.working], self.P, self.B, point)
        last_product = mu * self.upper / n
        is_late = np.vdot(point.S, point.Z) < 2 * n * last_product

        bold = system.move(np.zeros(len(point.u)), np.eye(n) * last_product * is_late)
        primal, dual = (1 / max(1.0, each) for each in system.steepest(bold))
        reached = point.moved(bold, primal, dual)
        if is_late:
            cut, product = reached.rows_gap / point.rows_gap, point.rows_gap / len(point.u)
        else:
            cut, product = reached.gap / point.gap, point.mean_product
        aim = max(cut**2, DEEPEST_CUT) * product
        matrix_aim = max(aim, last_product) * np.eye(n) - bold.Z @ bold.S
        move = system.move(aim - bold.u * bold.s, matrix_aim)

        steepest = system.steepest(move)
        caution = LEAST_CAUTION + (MOST_CAUTION - LEAST_CAUTION) / max(1.0, *steepest)
        primal, dual = (caution / max(caution, each) for each in steepest)
        after = replace(self, point=point.moved(move, primal, dual))._with_rows_renewed()
        is_settled = min(primal, dual) > LEAST_CAUTION and np.array_equal(
            after.working, self.working
        )
        is_sharp = after.point.rows_gap < ROWS_SHARE * n * last_product
        return replace(after, has_arrived=bool(is_late and is_settled and is_sharp))

    def _with_rows_renewed(self) -> "Path":
        """A row leaves when its weight is small beside its slack, and enters as its slack falls."""
        point, size, n = self.point, len(self.working), len(self.B)
        stays = point.u * size > LEAVING * point.s / self.upper
        product = point.rows_gap / size
        usual_slack = point.rows_gap  # of a row with the mean weight

        slacks = point.level - _forms(self.z, point.Z)
        slacks[self.working] = np.inf
        # No optimum needs more than n (n + 1) / 2 rows, so with twice that, ties stay out.
        is_crowded = np.count_nonzero(stays) > n * (n + 1)
        new = np.flatnonzero(slacks < (-usual_slack if is_crowded else usual_slack))
        new = new[np.argsort(slacks[new], kind="stable")[: size // tuning.PATH_GROWTH_DIVISOR + n]]
        given = np.maximum(usual_slack, -slacks[new])  # A residual far above it would jam steps.
        point = point._replace(
            u=np.append(point.u[stays], product / given),
            s=np.append(point.s[stays], given),
        )
        return replace(self, working=np.append(self.working[stays], new), point=point)


class _System:
    """Newton's equations at a point, reduced to the weights and factorised."""

    def __init__(self, z: Floats, P: Floats, B: Floats, point: Point) -> None:
        self.z, self.B, self.point = z, B, point
        self.S_whitener, self.Z_whitener = _inverse_factor(point.S), _inverse_factor(point.Z)
        self.S_inverse = self.S_whitener.T @ self.S_whitener
        self.primal_residual = P + (z.T * point.u) @ z - point.t * B - point.S
        self.dual_residual = point.level - _forms(z, point.Z) - point.s

        matrix = _upper_product(z, point.Z, self.S_inverse)
        matrix[np.diag_indices(len(z))] += point.s / point.u + RIDGE * matrix.diagonal()
        self.factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError

        # t and the level border that matrix.
        pull = point.Z @ B @ self.S_inverse
        self.border = np.column_stack([_forms(z, pull), -np.ones(len(z))])
        self.solved_border = self._solve(self.border)
        self.corner = np.diag([np.vdot(pull, B), 0.0]) - self.border.T @ self.solved_border

    def _solve(self, right: Floats) -> Floats:
        return lapack.dpotrs(self.factor, right, lower=True)[0]

    def move(self, aim: Floats, matrix_aim: Floats) -> Point:
        """The move that clears the residuals and, to first order, makes u s and Z S the aims."""
        z, B, (u, _, _, s, _, Z) = self.z, self.B, self.point
        fixed = _symmetric((matrix_aim - Z @ self.primal_residual) @ self.S_inverse) - Z
        du = self._solve(aim / u - s - self.dual_residual + _forms(z, fixed))
        misses = np.array([1 - np.vdot(B, Z + fixed), 1 - u.sum()])
        dt, dlevel = np.linalg.solve(self.corner, misses + self.border.T @ du)
        du += self.solved_border @ [dt, dlevel]
        change = (z.T * du) @ z - dt * B
        dZ = fixed - _symmetric(Z @ change @ self.S_inverse)
        ds = self.dual_residual + dlevel - _forms(z, dZ)
        return Point(du, dt, change + self.primal_residual, ds, dlevel, dZ)

    def steepest(self, move: Point) -> tuple[float, float]:
        """The reciprocals of the longest primal and dual steps that stay in the cones."""
        primal = max(-float((move.u / self.point.u).min()), _steepest(self.S_whitener, move.S))
        dual = max(-float((move.s / self.point.s).min()), _steepest(self.Z_whitener, move.Z))
        return primal, dual


def _upper_product(z: Floats, first: Floats, second: Floats) -> Floats:
    """The upper triangle of (z first z') * (z second z'), in strips that stay in cache."""
    matrix, left, right = np.empty((len(z), len(z))), z @ first, z @ second
    for top in range(0, len(z), STRIP_ROWS):
        strip, below = slice(top, top + STRIP_ROWS), z[top:].T
        np.multiply(left[strip] @ below, right[strip] @ below, out=matrix[strip, top:])
    return matrix


def _forms(z: Floats, matrix: Floats) -> Floats:
    return np.einsum("ij,ij->i", z @ matrix, z)


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2


def _inverse_factor(matrix: Floats) -> Floats:
    return lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0]


def _steepest(whitener: Floats, move: Floats) -> float:
    return -float(np.linalg.eigvalsh(whitener @ move @ whitener.T)[0])
