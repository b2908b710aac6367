"""How far the estimates are entangled: with one another, and with terms that the model omits."""

from collections.abc import Sequence

import numpy as np

from fwdesign.diagnostics.estimates import Estimates, Inverse
from fwdesign.numerics.rank import dependences
from fwdesign.solver.estimability import equation
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError, count_of

#: A correlation, or an alias as a share of the most that it could be, is rounding below this.
ROUNDING = 1e-11
#: The dependences among the columns that a note spells out, and the terms in a simple one.
MOST_EQUATIONS, FEW_TERMS = 3, 2


def correlations(estimates: Estimates) -> Floats:
    """NaN for a coefficient that is lost. Under scenarios, of the mean covariance."""

    def covariance(inverse: Inverse) -> Floats:
        roots = inverse.roots(estimates.contrasts)
        roots[~inverse.estimable(estimates.contrasts)] = np.nan
        return roots @ roots.T

    matrix = estimates.mean_of(covariance)
    scales = np.sqrt(matrix.diagonal())
    matrix = np.clip(matrix / np.outer(scales, scales), -1, 1)
    matrix[np.abs(matrix) < ROUNDING] = 0.0
    np.fill_diagonal(matrix, np.where(np.isnan(scales), np.nan, 1.0))
    return matrix


def largest_correlation(estimates: Estimates, matrix: Floats) -> tuple[float, str, str] | None:
    """Between two estimates, of which neither is the intercept's. None if there is no pair."""
    kept = np.flatnonzero((estimates.reported != estimates.intercept) & (matrix.diagonal() == 1))
    if len(kept) < 2:
        return None
    rows, columns = (kept[each] for each in np.triu_indices(len(kept), 1))
    pair = np.abs(matrix[rows, columns]).round(12).argmax()
    first, second = rows[pair], columns[pair]
    return float(matrix[first, second]), estimates.names[first], estimates.names[second]


def inflation(estimates: Estimates) -> dict[str, float]:
    """Each variance, over what it would be with no other term in the model but the constant."""
    intercept, blocks = estimates.intercept, estimates.blocks

    def factors(inverse: Inverse) -> Floats:
        rows = inverse.rows
        if blocks is not None and blocks.layout.is_fixed:  # They are terms like any other.
            rows = estimates.runs.x
            rows = rows if estimates.absorbed is None else rows - rows.mean(axis=0)
        elif intercept is not None and (ones := rows[:, intercept]).any():
            rows = rows - np.outer(ones, ones @ rows / (ones @ ones))
        variances = np.sum(inverse.roots(estimates.contrasts) ** 2, axis=1)
        alone = np.sum(rows[:, estimates.reported] ** 2, axis=0)
        return np.where(inverse.estimable(estimates.contrasts), variances * alone, np.inf)

    is_constant = np.arange(len(estimates.regressors)) == intercept
    if estimates.absorbed is not None:
        is_constant = estimates.absorbed != 0
    each = zip(estimates.reported, estimates.mean_of(factors).tolist(), strict=True)
    return {estimates.regressors[k]: factor for k, factor in each if not is_constant[k]}


def alias_matrix(estimates: Estimates, x: Floats, names: Sequence[str]) -> tuple[Floats, list[str]]:
    """(X'X)^-1 X'Z and the names of Z, from the runs' regressors `x` under a model with both."""
    own = positions_among(names, estimates.regressors)
    others = np.setdiff1d(np.arange(len(names)), own)
    if not len(others):
        raise InputError(
            "The model for the aliases has no term that the design's model lacks. Give a larger "
            'one, such as "(a + b + c)**2" or "quadratic".'
        )
    contrasts = estimates.contrasts
    matrix = np.zeros((len(contrasts), len(others)))
    # A long group's rows were rotated as it was shortened, so X too must come from this model.
    by_scenario = estimates.whole_rows(x, len(names))
    for chance, rows in zip(estimates.probabilities, by_scenario, strict=True):
        inverse, omitted = Inverse(rows[:, own], estimates.precision), rows[:, others]
        roots = inverse.roots(contrasts)
        aliases = roots @ (inverse.orthonormal.T @ omitted)
        most = np.outer(np.linalg.norm(roots, axis=1), np.linalg.norm(omitted, axis=0))
        aliases[np.abs(aliases) <= ROUNDING * most] = 0.0
        aliases[~inverse.estimable(contrasts)] = np.nan
        matrix += chance * aliases
    return matrix, [names[k] for k in others]


def positions_among(larger: Sequence[str], regressors: Sequence[str]) -> list[int]:
    positions = {name: k for k, name in enumerate(larger)}
    for name in regressors:
        if name not in positions:
            raise InputError(
                f"With the further terms, the model no longer has the column {name!r}, so the "
                "two cannot be compared. Give the design's model its lower-order terms, and "
                "take none away."
            )
    return [positions[name] for name in regressors]


def cause_of_loss(estimates: Estimates) -> str:
    """Why some coefficients cannot be estimated: too few runs, or columns that are alike."""
    inverse = min(estimates.inverses, key=lambda each: each.rank)
    rows, names, precision = inverse.rows, estimates.regressors, estimates.precision
    where, available = "In every run", len(rows)
    if estimates.blocks is not None and estimates.blocks.layout.is_fixed:
        layout, columns = estimates.blocks.layout, estimates.blocks.basis.columns
        rows, precision = rows[: layout.runs, columns], precision[columns]
        names = tuple(names[k] for k in columns)
        where, available = "Up to a constant in each block", layout.runs - len(layout.sizes)
    found = dependences(rows, precision)
    shown, sentences = found, []
    if available < len(names):  # Then any column combines the others, and that tells nothing.
        shown = [each for each in found if np.count_nonzero(each.coefficients) <= FEW_TERMS]
        sentences.append(
            f"Its runs could estimate no more than {available:,} of "
            f"{count_of(len(names), 'coefficient')}, wherever they lay."
        )
    if shown := shown[:MOST_EQUATIONS]:
        equations = "; ".join(equation(each, names) for each in shown)
        if len(found) > len(shown):
            equations += f"; and {count_of(len(found) - len(shown), 'more column')} likewise"
        sentences.append(f"{where}, {equations}.")
    return " ".join(sentences)
