"""The eigenvalues of M, each to high relative accuracy, whatever the units of the columns."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fwdesign.numerics.whitening import SingularError, Whitening, product_rounding
from fwdesign.support.arrays import Floats


class Spectrum(NamedTuple):
    axes: Floats  # the eigenvectors, in whitened coordinates
    logs: Floats  # of the eigenvalues, ascending
    errors: Floats  # a bound on the relative error of each


def spectrum(whitening: Whitening) -> Spectrum:
    return spectrum_of(whitening.matrix)


def spectrum_of(root: Floats) -> Spectrum:
    """Of the matrix whose inverse is root' root."""
    axes, values, _ = np.linalg.svd(root)
    with np.errstate(divide="ignore"):
        conditions = values[0] / values
    if conditions[-1] > 1e4:
        axes, values = jacobi_svd(root)
        scaled = np.linalg.cond(root / np.linalg.norm(root, axis=0))
        conditions = np.minimum(values[0] / values, scaled)
    return Spectrum(axes, -2 * np.log(values), product_rounding(len(root)) * conditions)


def jacobi_svd(matrix: Floats) -> tuple[Floats, Floats]:
    """The left vectors and values of a matrix of full column rank, however its columns are scaled.

    One-sided Jacobi is blind to that scaling (Demmel and Veselic, 1992).
    """
    values, axes, _, work, _, failed = lapack.dgejsv(matrix, joba=0, jobu=0, jobv=3, jobp=0)
    if failed or not values[-1] > 0:
        raise SingularError
    return axes, values * (work[0] / work[1])


def log_power_mean(logs: Floats, p: float, n: int) -> float:
    """Of n numbers, given the logarithms of those that are not zero. `p` is not 0.

    Factoring out the dominant one stops overflow, and expm1 cancellation near p = 0.
    """
    dominant = logs.max() if p > 0 else logs.min()
    if math.isinf(p):
        return float(dominant)
    excess = np.expm1(p * (logs - dominant)).sum() - (n - len(logs))
    return float(dominant + math.log1p(excess / n) / p)
