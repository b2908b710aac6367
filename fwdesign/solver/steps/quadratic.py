"""Three ways to minimise a criterion's quadratic model over the feasible weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from fwdesign.criteria.base import Expansion
from fwdesign.criteria.scenarios import Expansions
from fwdesign.kernels.projection import advance, project
from fwdesign.kernels.quadratic import solve_quadratic
from fwdesign.solver.steps.interior import interior_minimum
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Matrix
from fwdesign.support.lazy import lazy


@dataclass(frozen=True, eq=False)
class Quadratic:
    """d' H d / 2 - gradient' d in d = v - u, over 0 <= v <= cap with the sum of u."""

    z: Floats
    expansion: Expansion
    gradient: Floats
    u: Floats
    cap: float = math.inf

    @property
    def n(self) -> int:
        return len(self.expansion.shares)

    def restricted(self, positions: Indices) -> "Quadratic":
        """The model in some of the weights, the others staying as they are."""
        z, gradient, u = self.z[positions], self.gradient[positions], self.u[positions]
        return replace(self, z=z, gradient=gradient, u=u)

    @lazy
    def diagonal(self) -> Floats:
        """That of H without its relief, which keeps it clear of zero."""
        total = self._raw_diagonal()
        least = np.min(total, where=(self.u > 0) & (total > 1e-20), initial=np.max(total))
        return np.maximum(total, 1e-10 * least + 1e-30)

    def _raw_diagonal(self) -> Floats:
        squares, bending = np.square(self.z), self.expansion.bending
        if isinstance(bending, np.ndarray):
            return np.einsum("ij,ij->i", squares @ bending, squares)
        return sum(((squares @ f) * (squares @ g) for f, g in bending), np.zeros(len(squares)))

    def _scaled_hessian(self, scale: Floats) -> Floats:
        return _hessian(self.z / np.sqrt(scale)[:, None], self.expansion)

    def exceeds_its_diagonal(self, fraction: float) -> bool:
        """Whether H less this fraction of `diagonal` is positive definite."""
        hessian = self._scaled_hessian(np.sqrt(self.diagonal))
        hessian.flat[:: len(hessian) + 1] -= fraction
        return not lapack.dpotrf(hessian.T, lower=True, clean=False, overwrite_a=True)[1]

    def factor(self) -> Floats:
        """F with F F' = H, which has no more columns than rows, or than n (n + 1) / 2."""
        size, n, scale = len(self.z), self.n, np.sqrt(self.diagonal)
        if n * (n + 1) // 2 <= size / 2:
            features = _features(self.z.reshape(size, -1, n), self.expansion)
            if n < tuning.COMPRESSED_REGRESSORS:
                return features
            # In a model of categories or powers, most of the products depend on the others.
            scaled = features / scale[:, None]
            values, vectors = np.linalg.eigh(scaled.T @ scaled)
            return features @ vectors[:, values > 1e-14 * values[-1]]
        return self._pivoted_factor()

    def _pivoted_factor(self) -> Floats:
        scale = np.sqrt(self.diagonal)
        packed, order, rank, _ = lapack.dpstrf(self._scaled_hessian(scale), 1e-14, lower=True)
        factor = np.empty((len(scale), rank))
        factor[order - 1] = np.tril(packed[:, :rank])
        return factor * scale[:, None]

    def minimise_exactly(self, slack: float) -> Floats:
        """By an active-set method on the dense Hessian: cubic cost, blind to conditioning."""
        scale = np.sqrt(self.diagonal)
        hessian = self._scaled_hessian(scale)
        lower, upper = -self.u * scale, (self.cap - self.u) * scale
        residual, d = self.gradient / scale, np.zeros(len(scale))
        solve_quadratic(hessian, residual, 1 / scale, lower, upper, d, slack, 10 * len(d) + 50)
        return np.where(d == upper, self.cap, (d - lower) / scale)

    def minimise_from_inside(self, slack: float, check_time: Callable[[], None]) -> Floats:
        """By an interior-point method, for sets too large for the active-set one."""
        scale, size = np.sqrt(self.diagonal), len(self.u)
        hessian = self._scaled_hessian(scale)
        g = self.gradient / scale + hessian @ (self.u * scale)
        start = (0.9 * self.u + 0.1 * self.u.mean()) * scale
        gap = slack**2 / size + 1e-16
        v = interior_minimum(hessian, g, 1 / scale, self.cap * scale, start, gap, check_time)
        return np.where(v == self.cap * scale, self.cap, v / scale)

    def minimise_roughly(self, slack: float, products: int) -> tuple[Floats, bool]:
        """By projected gradients with Barzilai and Borwein's step, which need only products by H.

        On generic data H is well conditioned, and a few products do. They are in float32: an
        inexact direction only slows Newton's method, and does not mislead it. Also return whether
        the optimality conditions were met within `slack`.
        """
        multiply, diagonal = self._multiplier(), self.diagonal
        v, residual, projected = self.u.copy(), self.gradient.copy(), np.empty(len(self.u))
        length, gain, recent = 1.0, 0.0, [0.0]
        for _ in range(products):
            project(v, residual, length / diagonal, self.cap, projected)
            move = projected - v
            product = multiply(move.astype(np.float32))
            slope, bend = float(residual @ move), float(product @ move)
            if not (slope > 0 and bend > 0):
                break
            # The step may lose ground, as Barzilai-Borwein steps must, but not for long.
            fraction = 1.0 if gain + slope - bend / 2 > min(recent[-8:]) else slope / bend
            gain += fraction * (slope - fraction * bend / 2)
            recent.append(gain)
            if advance(v, residual, projected, product, fraction, self.cap) <= 2 * slack:
                return v, True
            length = float(move * move @ diagonal) / bend
        return v, False

    def _multiplier(self) -> Callable[[Any], Any]:
        """A function that multiplies by H, which is formed only if that is cheaper and it fits."""
        z, expansion = self.z.astype(np.float32), self.expansion
        size, n = z.shape
        if isinstance(expansion.bending, tuple) and size < min(12 * n, 4000):
            return _hessian(z, expansion).__matmul__
        curvature, relief = expansion.curvature.astype(np.float32), expansion.relief

        def multiply(move: Any) -> Any:
            moving = np.flatnonzero(move)
            part = z[moving]
            change = (part.T * move[moving]) @ part
            inner = change * curvature
            if relief is not None:
                inner[np.diag_indices(n)] -= relief * (relief @ change.diagonal())
            return np.einsum("ij,ij->i", z @ inner, z)

        return multiply


class SeveralRowsQuadratic(Quadratic):
    """Each candidate has several rows, side by side in `z`. H is made from its whole matrix."""

    @lazy
    def _features(self) -> tuple[Floats, Floats]:
        """F and r with H = F F' - r r'."""
        z, (first, second) = self.z.reshape(len(self.z), -1, self.n), np.triu_indices(self.n)
        matrices, relief = z.transpose(0, 2, 1) @ z, self.expansion.relief
        roots = np.sqrt(np.where(first < second, 2, 1) * self.expansion.curvature[first, second])
        reliefs = np.zeros(len(z)) if relief is None else np.einsum("iaa,a->i", matrices, relief)
        return matrices[:, first, second] * roots, reliefs

    def _raw_diagonal(self) -> Floats:
        return np.einsum("ij,ij->i", self._features[0], self._features[0])

    def _scaled_hessian(self, scale: Floats) -> Floats:
        features, reliefs = self._features
        return (features @ features.T - np.outer(reliefs, reliefs)) / np.outer(scale, scale)

    def _multiplier(self) -> Callable[[Any], Any]:
        features, reliefs = (each.astype(np.float32) for each in self._features)
        return lambda move: features @ (move @ features) - reliefs * (reliefs @ move)


class ScenarioQuadratic(SeveralRowsQuadratic):
    expansion: Expansions

    @property
    def n(self) -> int:
        return self.expansion.own_shares.shape[1]

    @lazy
    def _features(self) -> tuple[Floats, Floats]:
        return self.expansion.features(self.z), np.zeros(len(self.z))

    def factor(self) -> Floats:
        features = self._features[0]
        return features if features.shape[1] <= len(features) / 2 else self._pivoted_factor()


def _features(z: Floats, expansion: Expansion) -> Floats:
    """F with F F' = H, for candidates by their rows by local coordinates."""
    curvature, (first, second) = expansion.curvature, np.triu_indices(z.shape[2], 1)
    bends = curvature[first, second] > 0
    first, second = first[bends], second[bends]
    products = (z[:, :, first] * z[:, :, second]).sum(axis=1) * np.sqrt(
        2 * curvature[first, second]
    )
    roots = np.sqrt(curvature.diagonal())
    squares = np.square(z).sum(axis=1) * roots
    if expansion.relief is not None:  # The root of I - r r' is I - r r' / (1 + sqrt(1 - r' r)).
        r = np.divide(expansion.relief, roots, out=np.zeros(len(roots)), where=roots > 0)
        squares -= np.outer(squares @ r, r / (1 + math.sqrt(max(1 - r @ r, 0.0))))
    return np.hstack([squares, products])


def _hessian(z: Matrix, expansion: Expansion) -> Any:
    bending = expansion.bending
    if isinstance(bending, np.ndarray):
        hessian, (first, second) = np.zeros((len(z), len(z))), np.triu_indices(len(bending))
        roots = np.sqrt(np.where(first < second, 2, 1) * bending[first, second])
        for k in range(0, len(first), 1024):
            pairs = slice(k, k + 1024)
            features = z[:, first[pairs]] * z[:, second[pairs]] * roots[pairs]
            hessian += features @ features.T
    else:
        hessian = _weighted_gram(z, *bending[0])
        for f, g in bending[1:]:
            hessian += _weighted_gram(z, f, g)
    if expansion.relief is not None:
        relief = np.square(z) @ expansion.relief
        hessian -= np.outer(relief, relief)
    return hessian


def _weighted_gram(z: Matrix, f: Floats, g: Floats) -> Any:
    """(z diag(f) z') * (z diag(g) z'), entry by entry, for f, g >= 0."""
    scaled = z * np.sqrt(f, dtype=z.dtype)
    gram = scaled @ scaled.T.copy()
    if g is not f:
        scaled = z * np.sqrt(g, dtype=z.dtype)
    gram *= gram if g is f else scaled @ scaled.T.copy()
    return gram
