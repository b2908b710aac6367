"""Which rows span the candidates, and which columns depend on the others."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fwdesign.numerics.blas import serial_blas
from fwdesign.numerics.whitening import triangular_factor
from fwdesign.support.arrays import EPS, Floats, Indices, Matrix

#: Even float64 data has usually been through a few operations, or through 15-digit text.
LEAST_NOISE = 32 * EPS


def spanning_rows(x: Matrix) -> Indices:
    """At most n positions, ascending, of rows that span all the rows: Kumar and Yildirim's choice.

    They take a direction b orthogonal to the rows chosen so far, and then the row with the largest
    |b'x|. That is precisely how Gaussian elimination picks its pivots, so LAPACK does the work.
    """
    if len(x) <= x.shape[1]:
        return np.arange(len(x))
    with serial_blas():  # This also runs on workers' threads.
        swaps = lapack.dgetrf(np.array(x, np.float64, order="F"), overwrite_a=True)[1]
    moved: dict[int, int] = {}
    for step, other in enumerate(swaps.tolist()):
        moved[step], moved[other] = moved.get(other, other), moved.get(step, step)
    return np.sort([moved[step] for step in range(len(swaps))])


class Dependence(NamedTuple):
    """x[:, column] = x @ coefficients in every row, to within rounding."""

    column: int
    coefficients: Floats


def dependences(x: Floats, precision: Floats) -> list[Dependence]:
    """Columns that combine earlier ones, given the relative precision of each as it was stored."""
    noise = np.maximum(precision, LEAST_NOISE)
    x = x if len(x) else np.zeros((1, x.shape[1]))
    scaled, scales = _unit_columns(x)
    if _plainly_independent(scaled, float(noise.max())):
        return []
    null = _null_space(scaled, noise)
    if len(null):
        # One enormous row can drown the others, so ask again with all rows of one size.
        sizes = np.abs(scaled).max(axis=1, keepdims=True)
        level = _unit_columns(scaled / np.where(sizes > 0, sizes, 1.0))[0]
        if not len(_null_space(level, noise)):
            return []
    return _in_echelon_form(null, scales, cutoff=max(1e-7, 100 * float(noise.max())))


def _unit_columns(x: Floats) -> tuple[Floats, Floats]:
    norms = np.sqrt(np.einsum("ij,ij->j", x, x))
    norms[norms == 0] = 1.0
    return x / norms, norms


def _plainly_independent(scaled: Floats, noise: float) -> bool:
    n = scaled.shape[1]
    shifted = scaled.T @ scaled - n * max(1e-12, (4 * noise) ** 2) * np.eye(n)
    return bool(lapack.dpotrf(shifted)[1] == 0)


def _null_space(scaled: Floats, noise: Floats) -> Floats:
    _, found, directions = np.linalg.svd(triangular_factor(scaled))
    values = np.zeros(len(directions))
    values[: len(found)] = found
    null: Floats = directions[values <= 2 * np.abs(directions) @ noise]
    return null


def _in_echelon_form(null: Floats, scales: Floats, cutoff: float) -> list[Dependence]:
    """Solve each null vector for the last column that it involves."""
    null, columns = null.copy(), []
    for k in range(len(null)):
        sizes = np.abs(null[k:]).max(axis=0)
        column = int(np.flatnonzero(sizes >= min(1e-3 + cutoff, 0.5) * sizes.max())[-1])
        pivot = k + int(np.abs(null[k:, column]).argmax())
        null[[k, pivot]] = null[[pivot, k]]
        solved = null[k] / null[k, column]
        null -= np.outer(null[:, column], solved)
        null[k] = solved
        columns.append(column)
    null[np.abs(null) < min(cutoff, 0.05)] = 0.0
    null[np.arange(len(null)), columns] = 0.0
    found = [Dependence(c, -v * scales[c] / scales) for c, v in zip(columns, null, strict=True)]
    return sorted(found, key=lambda dependence: dependence.column)
