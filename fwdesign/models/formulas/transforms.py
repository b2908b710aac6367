"""Transforms that learn from the data, and so must learn from all of it.

Each takes `_state`, a dict that it fills on its first call and only reads on later ones.
"""

import ast
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from fwdesign.models.formulas.dialect import called
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError

SPLINES = frozenset({"bs", "cr", "cs", "cc", "ns"})
POLYNOMIALS = frozenset({"poly", "polym"})
HIGHEST_DEGREE = 12


def natural_spline(
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> dict[int, Floats]:
    """R's ns(): cubic B-splines, combined so as to be straight at and beyond the boundary knots."""
    from scipy.interpolate import BSpline

    if not _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            inner = max((df or 1) - 1 - intercept, 0)
            inside = x[(low <= x) & (x <= high)]
            knots = np.quantile(inside, np.linspace(0, 1, inner + 2)[1:-1])
        if not (np.diff([low, *np.sort(np.ravel(knots)), high]) > 0).all():
            raise ValueError("its knots are not distinct and within the range. Lower df")
        _state["knots"] = np.sort([*[low, high] * 4, *np.ravel(knots)])
        every = np.eye(len(_state["knots"]) - 4)[:, 0 if intercept else 1 :]
        curvature = BSpline(_state["knots"], every, 3)([low, high], nu=2)
        _state["combinations"] = every @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    spline = BSpline(_state["knots"], _state["combinations"], 3)
    nearest = np.clip(x, _state["knots"][0], _state["knots"][-1])
    basis = spline(nearest)
    if (nearest != x).any():
        basis += (x - nearest)[:, None] * spline(nearest, nu=1)
    return dict(enumerate(basis.T, start=1))


def _basis_spline(x: Floats, *arguments: Any, **options: Any) -> Any:
    """formulaic's bs(), which here also knows R's names for its options."""
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = sorted(options.pop("Boundary_knots"))
    if options.get("knots") is not None:
        options["knots"] = np.sort(np.ravel(options["knots"])).tolist()
    return TRANSFORMS["bs"](x, *arguments, **options)


FITTED: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in ("center", "scale", "standardize", "cr", "cs", "cc")},
    "poly": TRANSFORMS["poly"],
    "polym": TRANSFORMS["poly"],
    "bs": _basis_spline,
    "ns": natural_spline,
}


def fitted_calls(tree: ast.AST) -> Iterator[ast.Call]:
    """The calls that must be fitted. A polynomial in several variables has one for each."""
    for node in ast.walk(tree):
        if not isinstance(node, ast.Call) or called(node) not in FITTED:
            continue
        if not node.args:
            raise InputError(f"The first argument of {called(node)}() must be a column.")
        if called(node) in POLYNOMIALS:
            yield from Polynomial(node).in_one_variable()
        else:
            yield node


def option(call: ast.Call, name: str) -> Any:
    """The value of a keyword argument, if it is written out."""
    for keyword in call.keywords:
        if keyword.arg == name and isinstance(keyword.value, ast.Constant):
            return keyword.value.value
    return None


def sums_to_one(tree: ast.expr) -> bool:
    """Whether an expression is a spline basis whose columns add up to the intercept."""
    if not isinstance(tree, ast.Call):
        return False
    if called(tree) in ("cr", "cs", "cc"):
        return all(keyword.arg != "constraints" for keyword in tree.keywords)
    with_intercept = option(tree, "include_intercept") or option(tree, "intercept")
    return called(tree) in SPLINES and bool(with_intercept)


def least_width(tree: ast.expr) -> int:
    """A lower bound on the columns of a factor, from its text alone."""
    if not isinstance(tree, ast.Call):
        return 1
    if called(tree) in POLYNOMIALS:
        polynomial = Polynomial(tree)
        return math.comb(len(polynomial.variables) + polynomial.degree, polynomial.degree) - 1
    if called(tree) not in SPLINES:
        return 1
    df = option(tree, "df")
    if len(tree.args) > 1 and isinstance(tree.args[1], ast.Constant):
        df = tree.args[1].value
    return max(df - 1, 1) if isinstance(df, int) else 1


class Polynomial:
    """A call such as poly(x, 3), poly(x, 3, True) or poly(x, z, degree=2, raw=True)."""

    def __init__(self, call: ast.Call) -> None:
        self.variables = [each for each in call.args if "_v" in ast.unparse(each)]
        settings = dict(zip(("degree", "raw"), call.args[len(self.variables) :], strict=False))
        settings |= {str(keyword.arg): keyword.value for keyword in call.keywords}
        degree = settings.pop("degree", ast.Constant(1))
        self.raw = settings.pop("raw", ast.Constant(False))
        if settings or not self.variables:
            raise InputError("poly() takes columns, degree= and raw=, as in poly(a, b, degree=2).")
        value = getattr(degree, "value", None)
        if not isinstance(value, int) or not 1 <= value <= HIGHEST_DEGREE:
            raise InputError(
                f"The degree of poly() must be a whole number from 1 to {HIGHEST_DEGREE}, "
                f"not {ast.unparse(degree)}."
            )
        self.degree: int = value

    def in_one_variable(self) -> list[ast.Call]:
        options = [] if getattr(self.raw, "value", True) is False else [self.raw]
        return [
            ast.Call(ast.Name("poly"), [variable, ast.Constant(self.degree), *options], [])
            for variable in self.variables
        ]

    def products(self, bases: Sequence[Any]) -> Mapping[str, Floats]:
        """All products up to the degree, named and ordered as in R: 1.0, 2.0, 0.1, 1.1, 0.2."""
        matrices = [np.asarray(basis) for basis in bases]
        monomials = []
        for degree in range(1, self.degree + 1):
            for chosen in itertools.combinations_with_replacement(range(len(bases)), degree):
                monomials.append(np.bincount(chosen, minlength=len(bases)).tolist())
        columns = {}
        for powers in sorted(monomials, key=lambda powers: powers[::-1]):
            parts = [matrices[k][:, power - 1] for k, power in enumerate(powers) if power]
            columns[".".join(map(str, powers))] = np.prod(parts, axis=0)
        return columns
