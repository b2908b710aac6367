"""Codings of a model under which a coefficient, and so its test, is not what most would expect."""

import numpy as np

from fwdesign.diagnostics.confounding import inflation
from fwdesign.diagnostics.estimates import Estimates
from fwdesign.support.errors import listing

#: The usual threshold of concern.
HIGH_INFLATION = 5.0
#: Parts sum to a constant, and contrasts to zero, if they do so to this accuracy.
ROUNDING = 1e-4

UNCODED = (
    "The coefficients are in your own units, so a main effect is the slope where the factors are "
    "zero. That inflates variances and lowers power. For effects in the middle of the region, as "
    "other packages report them, give coded=True (--coded)."
)
MIXTURE = (
    "In a mixture, a part's own coefficient is the response to that part alone, and zero does not "
    "mean that it has no effect. The variance of a prediction is a better guide than its power."
)


def caveats(estimates: Estimates) -> list[str]:
    notes = []
    if suffers_from_units(estimates):
        notes.append(UNCODED)
    if categories := _interacting_at_a_baseline(estimates):
        notes.append(
            f"A term that interacts with {listing(categories, 4)} is tested at the first level "
            "only. To test its average over the levels, as other packages do, write a category "
            "g as C(g, contr.sum)."
        )
    if _is_a_mixture(estimates):
        notes.append(MIXTURE)
    return notes


def suffers_from_units(estimates: Estimates) -> bool:
    """Whether a polynomial's terms are entangled, and its factors are far from centred."""
    formula = estimates.formula
    if formula is None or formula.scope.ranges or estimates.intercept is None:
        return False
    if estimates.is_weighted or estimates.has_several_lines:
        return False
    if not any(":" in term or "**" in term for term in estimates.terms):
        return False
    x = estimates.runs.x
    is_plain = [name in formula.quantities for name in estimates.regressors]
    is_off_centre = np.array(is_plain) & (np.abs(x.mean(axis=0)) > np.ptp(x, axis=0) / 4)
    is_inflated = any(HIGH_INFLATION < each < np.inf for each in inflation(estimates).values())
    return bool(is_off_centre.any()) and is_inflated


def _interacting_at_a_baseline(estimates: Estimates) -> list[str]:
    """The categories whose contrasts are not centred, if they are in interactions."""
    if (formula := estimates.formula) is None:
        return []
    from fwdesign.models.formulas.factors import Category

    pieces = dict.fromkeys(p for _, parts in formula.products if len(parts) > 1 for p, _ in parts)
    return [
        formula.scope.aliases.restore(piece.expression)
        for piece in pieces
        if isinstance(piece, Category)
        and len(piece.coding) < len(piece.levels)
        and np.abs(piece.coding.sum(axis=1)).max() > ROUNDING
    ]


def _is_a_mixture(estimates: Estimates) -> bool:
    """Whether some plain columns make up the constant, in a model that has no intercept."""
    formula = estimates.formula
    if formula is None or estimates.intercept is not None or estimates.absorbed is not None:
        return False
    if estimates.is_weighted or estimates.has_several_lines:
        return False
    parts = estimates.runs.x[:, [name in formula.quantities for name in estimates.regressors]]
    if not 1 < parts.shape[1] < len(parts):
        return False
    shares = np.linalg.lstsq(parts, np.ones(len(parts)), rcond=None)[0]
    return bool(np.abs(parts @ shares - 1).max() < ROUNDING)
