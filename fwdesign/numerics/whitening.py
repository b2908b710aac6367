"""Coordinates in which a design's information matrix is the identity.

M is never formed in the user's units, where its condition number is squared. Rows first go through
a *frame*, any triangular matrix that roughly whitens them. Since a frame is exactly the numbers
it holds, only applying it can cause an error, and that is done in doubled precision if need be.
In the frame M is near the identity, and a Cholesky factor finishes the job.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from fwdesign.kernels.scores import transform_compensated
from fwdesign.numerics.products import Multiplier, in_pieces, summed, times, weighted_gram
from fwdesign.support import tuning
from fwdesign.support.arrays import EPS, Floats, Matrix
from fwdesign.support.lazy import lazy

#: A frame is replaced once M has this condition number in it; or this, if digits are scarce.
STALE, FRESH = 32.0, 1.5


class SingularError(ArithmeticError):
    """An information matrix is singular, as far as float64 can tell."""


def product_rounding(n: int) -> float:
    """The relative error allowed to a chain of a few inner products of length n."""
    return 2 * (n + 4) * EPS


@dataclass(frozen=True, eq=False)
class Frame:
    """The change of coordinates y = matrix @ x, with a lower triangular matrix."""

    matrix: Floats
    compensated: bool

    def apply(self, x: Matrix) -> Floats:
        if self.compensated:
            return transform_compensated(x, self.matrix)
        return times(x, self.matrix.T)

    @lazy
    def column_norms(self) -> Floats:
        return np.sqrt(np.einsum("ij,ij->j", self.matrix, self.matrix))


@dataclass(frozen=True, eq=False)
class Whitening:
    """W = inner @ frame.matrix, lower triangular, with W M W' = I."""

    frame: Frame
    inner: Floats
    inner_norm: float  # at least the spectral norm of `inner`
    noise: float  # how far W M W' may be from the identity

    @lazy
    def matrix(self) -> Floats:
        return self.inner @ self.frame.matrix

    def apply(self, x: Matrix) -> Floats:
        return self.frame.apply(x) @ self.inner.T

    @property
    def log_determinant(self) -> float:
        """log det M."""
        return -2 * float(
            np.log(np.abs(self.inner.diagonal() * self.frame.matrix.diagonal())).sum()
        )


def whiten(x: Floats, weights: Floats, tol: float, frame: Frame | None = None) -> Whitening:
    """Factorise M = sum weights_i x_i x_i' well enough for scores to be compared within `tol`.

    The `frame` of a nearby design saves work.
    """
    count, n = x.shape
    reach = np.maximum(x.max(axis=0), -x.min(axis=0))
    if count < n or not reach.all():
        raise SingularError
    frame = frame or Frame(np.diag(1 / reach), compensated=False)
    for renewed in range(5):
        cancellation = product_rounding(n) * float(frame.column_norms @ reach)
        if not cancellation < 100:
            break
        if cancellation > tol / 20 and not frame.compensated:
            frame = Frame(frame.matrix, compensated=True)
        gram = _gram(frame, x, weights)
        factor, failed = lapack.dpotrf(gram, lower=True)
        condition = math.inf
        if not failed:
            inner = lapack.dtrtri(factor, lower=True)[0]
            sizes = np.abs(inner)
            norm_squared = float(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())
            condition = norm_squared * float(gram.diagonal().max())
            # The rounding of the scores grows with the condition, which matters if it is tight.
            tight = frame.compensated and cancellation * condition > tol / 4 and not renewed
            if condition <= (FRESH if tight else STALE):
                noise = condition * (product_rounding(n) + math.sqrt(count) * EPS)
                noise += 0.0 if frame.compensated else cancellation / math.sqrt(n)
                return Whitening(frame, inner, math.sqrt(norm_squared), noise)
        if not condition < 1e10:
            y = frame.apply(x) * np.sqrt(weights)[:, None]
            inner, failed = lapack.dtrtri(triangular_factor(y).T, lower=True)
            if failed:
                break
        frame = Frame(inner @ frame.matrix, compensated=False)
    raise SingularError


def _gram(frame: Frame, x: Floats, weights: Floats) -> Floats:
    """The lower triangle of M in the frame."""
    count, n = x.shape
    is_wide = n >= tuning.OWN_PRODUCTS
    apply = (
        Multiplier(frame.matrix.T, np.float64) if is_wide and not frame.compensated else frame.apply
    )

    def gram(rows: slice) -> Floats:
        y: Floats = apply(x[rows])
        if is_wide:
            return weighted_gram(y, weights[rows])
        y *= np.sqrt(weights[rows])[:, None]
        return y.T @ y

    total: Floats = summed(in_pieces(gram, count, n * n))
    return total.T


def triangular_factor(matrix: Floats) -> Floats:
    """The R of a QR factorisation, so that |R x| = |matrix x|."""
    if len(matrix) == 0:
        return matrix
    packed = lapack.dgeqrf(matrix, lwork=64 * matrix.shape[1])[0]
    return np.triu(packed[: matrix.shape[1]])


def gram_root(x: Floats) -> Floats:
    """`triangular_factor`, ten times faster by way of x'x where that loses few digits."""
    gram = x.T @ x
    sizes = np.sqrt(gram.diagonal())
    if sizes.all():
        factor, failed = lapack.dpotrf(gram / np.outer(sizes, sizes))
        if not failed and lapack.dpocon(factor, 1.0)[0] > 1e-3:
            return factor * sizes
    return triangular_factor(x)
