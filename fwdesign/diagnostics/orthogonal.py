"""D-efficiency as other packages quote it: det(X'X / N)^(1/n), for an X that is coded to +-1.

That is 1 for an orthogonal design on the corners of the cube, which few models and regions allow.
"""

import math
import re
from dataclasses import replace

import numpy as np
from scipy.linalg import helmert

from fwdesign.diagnostics.estimates import Estimates
from fwdesign.models.fitted import Fitted
from fwdesign.models.formulas.expansion import FormulaEncoder
from fwdesign.models.formulas.factors import Category, Piece
from fwdesign.models.formulas.fitted_formula import FittedFormula
from fwdesign.numerics.whitening import triangular_factor
from fwdesign.support.arrays import Floats

#: A column, or a whole power of one, in a formula's aliases.
_POWER = re.compile(r"(_v\d+_)|I\((_v\d+_) \*\* (\d+)\)")
#: A coded regressor may exceed 1 by this much rounding.
ROUNDING = 1e-6


def has_a_meaning(estimates: Estimates) -> bool:
    """Weights and derivatives have no natural scale."""
    is_weighted = estimates.guess is not None or estimates.has_precisions
    return not (is_weighted or estimates.has_several_lines or estimates.has_retired_levels)


def survives_coding(formula: FormulaEncoder) -> bool:
    """Whether it is a polynomial with all its lower-order terms, and so the same model if coded."""
    terms = set()
    for scale, parts in formula.products:
        powers: dict[str, int] = {}
        for piece, _ in parts:
            if isinstance(piece, Category):
                continue
            if scale != 1 or (match := _POWER.fullmatch(piece.expression)) is None:
                return False
            column = match[1] or match[2]
            powers[column] = powers.get(column, 0) + int(match[3] or 1)
        categories = frozenset(p.expression for p, _ in parts if isinstance(p, Category))
        terms.add((categories, frozenset(powers.items())))
    return all(
        (categories, frozenset((c, k - (c == lowered)) for c, k in term if (c, k) != (lowered, 1)))
        in terms
        for categories, term in terms
        for lowered, _ in term
    )


def with_orthonormal_contrasts(fitted: Fitted) -> Fitted | None:
    """Each column of a category then has a mean square of 1 over its levels.

    None if some of a category's columns were left out, since the rest would then be another model.
    """
    assert isinstance(fitted, FittedFormula)
    formula = fitted.encoder
    used = {
        part for _, parts in formula.products for part in parts if isinstance(part[0], Category)
    }
    pieces = {piece for piece, _ in used if isinstance(piece, Category)}
    if fitted.impossible is not None or len(used) < sum(len(piece.coding) for piece in pieces):
        return None
    recoded: dict[Piece, Piece] = {}
    for piece in pieces:
        if len(piece.coding) >= (count := len(piece.levels)) - 1:
            coding = helmert(count, full=len(piece.coding) == count) * math.sqrt(count)
            recoded[piece] = replace(piece, coding=coding)
    products = [
        (scale, tuple((recoded.get(piece, piece), key) for piece, key in parts))
        for scale, parts in formula.products
    ]
    return replace(fitted, encoder=replace(formula, products=products))


def is_within_the_cube(x: Floats) -> bool:
    return bool(np.abs(x).max() <= 1 + ROUNDING)


def efficiency(estimates: Estimates, x: Floats) -> float:
    """Of the runs, whose coded regressors are `x`."""
    if estimates.is_singular:
        return 0.0
    (rows,) = estimates.whole_rows(x, x.shape[1])
    logs = 2 * np.log(np.abs(triangular_factor(rows).diagonal()))
    return math.exp(logs.mean()) / (estimates.runs.total or 1)
