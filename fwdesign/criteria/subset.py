"""Ds-optimality, the paper's D_k: D for some parameters, the others being a nuisance."""

import copy
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from fwdesign.criteria.barrier import WithBarrier, barrier_path
from fwdesign.criteria.base import Criterion, Expansion, Setting
from fwdesign.criteria.determinant import Determinant
from fwdesign.numerics.singular import SingularMatrix
from fwdesign.numerics.whitening import Whitening, product_rounding, triangular_factor
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError, unknown
from fwdesign.support.labelled import as_in_a_formula


class Ds(Criterion):
    """The smallest confidence ellipsoid for some of the parameters.

    Give them by position or by name. A term such as a category or spline stands for all of its
    regressors. The value is det(C)^(-1/k), where C is their k by k block of M^-1.
    """

    name = "Ds"
    formula = "det(the chosen block of M^-1)^(-1/k)"

    def __init__(self, parameters: Sequence[int | str] | int | str) -> None:
        listed = isinstance(parameters, list | tuple | range | np.ndarray)
        self.parameters: list[int | str] = list(parameters) if listed else [parameters]  # type: ignore[arg-type, list-item]
        if not self.parameters:
            raise InputError("Ds needs at least one parameter.")
        self.positions: list[int] = []

    def __repr__(self) -> str:
        return f"Ds({self.parameters})"

    def settled(self, setting: Setting) -> Criterion:
        positions = [k for each in self.parameters for k in _positions(each, setting.names)]
        if len(set(positions)) < len(positions):
            twice = setting.names[max(positions, key=positions.count)]
            raise InputError(f"Ds is given the parameter {twice!r} twice.")
        if len(positions) == len(setting.names):
            return Determinant()
        settled = copy.copy(self)
        settled.positions = sorted(positions)
        return settled

    def log_value(self, whitening: Whitening) -> float:
        return _log_value(whitening.matrix[:, self.positions])

    def singular_log_value(self, matrix: SingularMatrix) -> float:
        root = matrix.inverse_root(np.eye(matrix.n)[self.positions])
        return -math.inf if root is None else _log_value(root)

    def expand(self, whitening: Whitening) -> Expansion:
        root = whitening.matrix[:, self.positions]
        n, k = root.shape
        axes, values, _ = np.linalg.svd(root / np.linalg.norm(root, axis=0))
        chosen = np.where(np.arange(n) < k, 1.0, 0.0)
        slack = 1 + product_rounding(n) * float(values[0] / values[-1])
        return Expansion(axes, chosen / k, ((chosen / k, 2 - chosen),), None, slack)

    def stages(self, gap: float, tol: float) -> list[tuple[Criterion, float]]:
        return barrier_path(partial(WithBarrier, self), gap, tol)

    def fingerprint(self) -> bytes:
        return str(self.positions).encode()


def _log_value(root: Floats) -> float:
    return -2 * float(np.log(np.abs(triangular_factor(root).diagonal())).mean())


def _positions(parameter: object, names: Sequence[str]) -> list[int]:
    if isinstance(parameter, int | np.integer) and not isinstance(parameter, bool):
        if not -len(names) <= parameter < len(names):
            raise InputError(
                f"Ds is given parameter {parameter}, but there are {len(names)}, from 0."
            )
        return [int(parameter) % len(names)]
    wanted = as_in_a_formula(str(parameter).replace("`", ""))
    squeezed = ["".join(name.split()) for name in names]
    for spelling in squeezed, [_term_of(name) for name in squeezed]:
        if found := [k for k, name in enumerate(spelling) if name in wanted]:
            return found
    raise InputError(unknown("parameter", parameter, names, "Ds"))


def _term_of(regressor: str) -> str:
    """'cut[T.Good]:depth' belongs to the term 'cut:depth'."""
    *inner, last = regressor.split("]:")
    factors = [*(f"{factor}]" for factor in inner), last]
    return ":".join(f[: f.rindex("[")] if f.endswith("]") and "[" in f else f for f in factors)
