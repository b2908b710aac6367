"""Values and bounds in as many digits as the data needs. Nothing here calls fwdesign.

Every criterion is a power mean of the eigenvalues of (K' M^-1 K)^-1, as in Pukelsheim's "Optimal
Design of Experiments", so one formula serves them all.
"""

import math
from dataclasses import dataclass

import mpmath
import numpy as np
from mpmath import mp, mpf

DIGITS = 220
#: An eigenvalue of M, once its diagonal is 1, is zero below this.
ZERO = mpf(10) ** -120
#: A contrast is estimable if no more of it than this lies outside the range of M.
ROUNDING = 1e-11


@dataclass
class Aim:
    """`scale` times the p-th power mean of the eigenvalues of (K' M^-1 K)^-1."""

    K: object  # an mpmath matrix, or None for the identity
    p: float
    scale: object = 1


def matrix(values):
    return mp.matrix(np.asarray(values, float).tolist())


def gram(x, weights):
    """The sum of weight * x x' over the rows."""
    columns = [[mpf(v) for v in column] for column in np.asarray(x, float).T.tolist()]
    total = mp.zeros(len(columns))
    for a, column in enumerate(columns):
        weighted = [w * v for w, v in zip(weights, column, strict=True)]
        for b in range(a + 1):
            total[a, b] = total[b, a] = mp.fdot(weighted, columns[b])
    return total


def shares(weights):
    total = mp.fsum(map(float, weights))
    return [mpf(float(weight)) / total for weight in weights]


def trace(A):
    return mp.fsum(A[k, k] for k in range(A.rows))


def power_mean(values, p):
    if p == -math.inf:
        return min(values)
    if p <= 0 and min(values) <= 0:
        return mpf(0)
    if p == 0:
        return mp.exp(mp.fsum(map(mp.log, values)) / len(values))
    return (mp.fsum(value ** mpf(p) for value in values) / len(values)) ** (1 / mpf(p))


def _unit_diagonal(M):
    sizes = mp.diag([1 / mp.sqrt(M[k, k]) if M[k, k] > 0 else 1 for k in range(M.rows)])
    return sizes * M * sizes, sizes


def inverse(M):
    """None if M is singular."""
    unit, sizes = _unit_diagonal(M)
    try:
        mp.cholesky(unit, tol=ZERO)
    except ValueError:
        return None
    return sizes * mp.inverse(unit) * sizes


def value(M, aim):
    if aim.K is None and aim.p > 0:
        spectrum = [max(root, 0) for root in mp.eigsy(M, eigvals_only=True)]
        rank = sum(root > ZERO for root in mp.eigsy(_unit_diagonal(M)[0], eigvals_only=True))
        return power_mean([mpf(0)] * (M.rows - rank) + spectrum[M.rows - rank :], aim.p)
    covariance = _covariance(M, aim.K)
    if covariance is None:
        return mpf(0)
    if aim.p == -1:
        return aim.scale * covariance.rows / trace(covariance)
    spectrum = mp.eigsy(covariance, eigvals_only=True)
    return aim.scale * power_mean([1 / root for root in spectrum], aim.p)


def _covariance(M, K):
    """K' M^- K, or None if K cannot be estimated."""
    if (regular := inverse(M)) is not None:
        return regular if K is None else K.T * regular * K
    if K is None:
        return None
    unit, sizes = _unit_diagonal(M)
    spectrum, vectors = mp.eigsy(unit)
    turned = vectors.T * sizes * K
    for k in range(M.rows):
        if M[k, k] == 0 and any(K[k, :]):
            return None
    for j in range(K.cols):
        outside = [turned[k, j] for k in range(M.rows) if spectrum[k] <= ZERO]
        if mp.norm(outside) > ROUNDING * mp.norm(turned[:, j]):
            return None
    return turned.T * mp.diag([1 / root if root > ZERO else 0 for root in spectrum]) * turned


def score_root(M, aim):
    """B such that |B x|^2 is the derivative of log(value) by the weight of x. None at a kink."""
    regular = inverse(M)
    if regular is None or aim.p == -math.inf:
        return None
    side = regular if aim.K is None else aim.K.T * regular
    covariance = regular if aim.K is None else side * aim.K
    if aim.p == -1:
        return side / mp.sqrt(trace(covariance))
    spectrum, vectors = mp.eigsy(covariance)
    total = mp.fsum(root ** -mpf(aim.p) for root in spectrum)
    weighing = [mp.sqrt(root ** (-mpf(aim.p) - 1) / total) for root in spectrum]
    return mp.diag(weighing) * vectors.T * side


def scores(root, x):
    """|root x|^2 for each row, to 16 digits where it is among those that matter."""
    B = np.array([[np.longdouble(mpmath.nstr(v, 25)) for v in row] for row in root.tolist()])
    x = np.asarray(x, np.longdouble)
    lengths = np.sqrt(np.sum((x @ B.T) ** 2, axis=1))
    reach = np.sqrt(np.sum((np.abs(x) @ np.abs(B).T) ** 2, axis=1))
    errors = x.shape[1] * np.finfo(np.longdouble).eps * reach
    known = {}
    for k in np.flatnonzero(errors > 1e-16 * np.maximum(lengths, 1)):
        row = tuple(map(float, x[k]))
        if row not in known:
            known[row] = float(mp.norm(root * mp.matrix(row)))
        lengths[k] = known[row]
    return (lengths**2).astype(float)


def best_use(values, cap):
    """The largest sum of weight * value, over weights up to `cap` that sum to 1."""
    descending = np.sort(values)[::-1]
    filled = np.minimum(cap * np.arange(len(values) + 1, dtype=np.longdouble), 1)
    return float(np.diff(filled) @ descending)
