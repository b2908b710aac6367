"""Two ways to minimise a criterion's quadratic model over the feasible weights."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fwdesign.arrays import Floats, Indices
from fwdesign.criteria.base import Expansion
from fwdesign.kernels.quadratic import solve_quadratic
from fwdesign.lazy import lazy


@dataclass(frozen=True, eq=False)
class Quadratic:
    """d' H d / 2 - gradient' d in d = v - u, over 0 <= v <= cap with the sum of u."""

    z: Floats
    expansion: Expansion
    gradient: Floats
    u: Floats
    cap: float = math.inf

    def restricted(self, positions: Indices) -> "Quadratic":
        """The model in some of the weights, the others staying as they are."""
        z, gradient, u = self.z[positions], self.gradient[positions], self.u[positions]
        return replace(self, z=z, gradient=gradient, u=u)

    @lazy
    def diagonal(self) -> Floats:
        """That of H without its relief, which keeps it clear of zero."""
        squares, bending = np.square(self.z), self.expansion.bending
        if isinstance(bending, np.ndarray):
            total = np.einsum("ij,ij->i", squares @ bending, squares)
        else:
            total = sum((squares @ f) * (squares @ g) for f, g in bending)
        least = np.min(total, where=(self.u > 0) & (total > 1e-20), initial=np.max(total))
        return np.maximum(total, 1e-10 * least + 1e-30)

    def minimise_exactly(self, slack: float) -> Floats:
        """By an active-set method on the dense Hessian: cubic cost, blind to conditioning."""
        scale = np.sqrt(self.diagonal)
        hessian = _hessian(self.z / np.sqrt(scale)[:, None], self.expansion)
        lower, upper = -self.u * scale, (self.cap - self.u) * scale
        residual, d = self.gradient / scale, np.zeros(len(scale))
        solve_quadratic(hessian, residual, 1 / scale, lower, upper, d, slack, 10 * len(d) + 50)
        return np.where(d == upper, self.cap, (d - lower) / scale)

    def minimise_roughly(self, slack: float, products: int) -> tuple[Floats, bool]:
        """By projected gradients with Barzilai and Borwein's step, never forming the Hessian.

        On generic data the Hessian is well conditioned, and this costs a few matrix products.
        They are in float32: an inexact direction only slows Newton's method, and does not mislead
        it. Also return whether the optimality conditions were met within `slack`.
        """
        z, relief = self.z.astype(np.float32), self.expansion.relief
        curvature = self.expansion.curvature.astype(np.float32)
        v, residual, length = self.u, self.gradient, 1.0
        gain, recent = 0.0, [0.0]
        for _ in range(products):
            projected = _project(v, residual, length / self.diagonal, self.cap)
            move = projected - v
            moving = np.flatnonzero(move)
            part = z[moving]
            change = (part.T * move[moving].astype(np.float32)) @ part
            inner = change * curvature
            if relief is not None:
                inner[np.diag_indices(len(inner))] -= relief * (relief @ change.diagonal())
            product = np.einsum("ij,ij->i", z @ inner, z).astype(np.float64)
            slope, bend = float(residual @ move), float(product @ move)
            if not (slope > 0 and bend > 0):
                break
            # The step may lose ground, as Barzilai-Borwein steps must, but not for long.
            fraction = 1.0 if gain + slope - bend / 2 > min(recent[-8:]) else slope / bend
            gain += fraction * (slope - fraction * bend / 2)
            recent.append(gain)
            v = projected if fraction == 1 else np.clip(v + fraction * move, 0.0, self.cap)
            residual = residual - fraction * product
            highest = residual.max(where=v < self.cap, initial=-np.inf)
            lowest = residual.min(where=v > 0, initial=np.inf)
            if highest - lowest <= 2 * slack:
                return v, True
            residual -= (highest + lowest) / 2
            length = float(move**2 @ self.diagonal) / bend
        return v, False


def _hessian(z: Floats, expansion: Expansion) -> Floats:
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


def _weighted_gram(z: Floats, f: Floats, g: Floats) -> Floats:
    """(z diag(f) z') * (z diag(g) z'), entry by entry."""
    gram = (z * f) @ z.T
    gram *= gram if g is f else (z * g) @ z.T
    return gram


def _project(v: Floats, direction: Floats, lengths: Floats, cap: float) -> Floats:
    """clip(v + lengths * (direction - shift), 0, cap), with the shift that keeps the sum."""
    # The sum falls piecewise linearly with the shift: Newton's method, kept inside a bracket.
    low, high = float(direction.min()), float(direction.max())
    shift = min(max(0.0, low), high)
    for _ in range(60):
        moved = np.clip(v + lengths * (direction - shift), 0.0, cap)
        excess = float((moved - v).sum())
        if abs(excess) <= 1e-16 or high - low <= 1e-16 * abs(shift):
            break
        low, high = (shift, high) if excess > 0 else (low, shift)
        slope = float(lengths @ ((moved > 0) & (moved < cap)))
        newton = shift + excess / slope if slope else low
        shift = newton if low < newton < high else (low + high) / 2
    return moved
