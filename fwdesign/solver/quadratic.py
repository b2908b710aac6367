"""Two ways to minimise a criterion's quadratic model over the simplex."""

from dataclasses import dataclass

import numpy as np

from fwdesign.arrays import Floats
from fwdesign.kernels.quadratic import solve_quadratic
from fwdesign.lazy import lazy


@dataclass(frozen=True, eq=False)
class Quadratic:
    """d' H d / 2 - gradient' d in d = v - u, with H as `Expansion` defines it."""

    z: Floats
    curvature: tuple[tuple[Floats, Floats], ...]
    gradient: Floats
    u: Floats

    @lazy
    def diagonal(self) -> Floats:
        squares = np.square(self.z)
        total = sum((squares @ f) * (squares @ g) for f, g in self.curvature)
        return np.maximum(total, 1e-30)

    def minimise_exactly(self, slack: float) -> Floats:
        """By an active-set method on the dense Hessian: cubic cost, blind to conditioning."""
        scale = np.sqrt(self.diagonal)
        unit = self.z / np.sqrt(scale)[:, None]
        hessian = _weighted_gram(unit, *self.curvature[0])
        for f, g in self.curvature[1:]:
            hessian += _weighted_gram(unit, f, g)
        lower, upper = -self.u * scale, np.full(len(scale), np.inf)
        residual, d = self.gradient / scale, np.zeros(len(scale))
        solve_quadratic(hessian, residual, 1 / scale, lower, upper, d, slack, 10 * len(d) + 50)
        return (d - lower) / scale

    def minimise_roughly(self, slack: float, products: int) -> tuple[Floats, bool]:
        """By projected gradients with Barzilai and Borwein's step, never forming the Hessian.

        On generic data the Hessian is well conditioned, and this costs a few matrix products.
        They are in float32: an inexact direction only slows Newton's method, and does not mislead
        it. Also return whether the optimality conditions were met within `slack`.
        """
        z = self.z.astype(np.float32)
        kernel = sum(np.outer(f, g) + np.outer(g, f) for f, g in self.curvature) / 2
        kernel = np.asarray(kernel, np.float32)
        v, residual, length = self.u, self.gradient, 1.0
        gain, recent = 0.0, [0.0]
        for _ in range(products):
            move = _project(v, residual, length / self.diagonal) - v
            moving = np.flatnonzero(move)
            part = z[moving]
            inner = (part.T * move[moving].astype(np.float32)) @ part
            product = np.einsum("ij,ij->i", z @ (inner * kernel), z).astype(np.float64)
            slope, bend = float(residual @ move), float(product @ move)
            if not (slope > 0 and bend > 0):
                break
            # The step may lose ground, as Barzilai-Borwein steps must, but not for long.
            fraction = 1.0 if gain + slope - bend / 2 > min(recent[-8:]) else slope / bend
            gain += fraction * (slope - fraction * bend / 2)
            recent.append(gain)
            v = np.maximum(v + fraction * move, 0.0)
            residual = residual - fraction * product
            residual -= residual @ v
            if residual.max() <= slack and -residual[v > 0].min() <= slack:
                return v, True
            length = float(move**2 @ self.diagonal) / bend
        return v, False


def _weighted_gram(z: Floats, f: Floats, g: Floats) -> Floats:
    """(z diag(f) z') * (z diag(g) z'), entry by entry."""
    gram = (z * f) @ z.T
    gram *= gram if g is f else (z * g) @ z.T
    return gram


def _project(v: Floats, direction: Floats, lengths: Floats) -> Floats:
    """max(v + lengths * (direction - shift), 0), with the shift that keeps the sum (Michelot)."""
    shift, count = -np.inf, -1
    levels = direction + v / lengths  # Entry i is positive while the shift is below this.
    while (positive := levels > shift).sum() != count:
        count = positive.sum()
        given_up = v.sum(where=~positive)
        shift = max(shift, ((lengths * direction) @ positive - given_up) / (lengths @ positive))
    return np.maximum(v + lengths * (direction - shift), 0.0)
