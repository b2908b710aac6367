"""Leaving out the columns that the candidates' very structure makes redundant.

The model can then fit just what it could before. Any other dependence is the user's to resolve.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from fwdesign.models.encoder import TableCandidates
from fwdesign.models.formulas.expansion import FormulaEncoder
from fwdesign.models.formulas.factors import Category, Product
from fwdesign.models.inspection import Earlier, Inspector
from fwdesign.numerics.rank import Dependence, dependences
from fwdesign.passes.fetch import Span
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError, listing

#: A first look takes this many rows for each regressor, and at least so many in all.
ROWS_PER_REGRESSOR, LEAST_ROWS = 4, 1000


def without_implied_levels(
    encoder: FormulaEncoder, inspector: Inspector, skip_missing: bool
) -> FormulaEncoder:
    """Drop the indicators that a mixture's terms imply.

    With no intercept, a category has a column for every level, so that they can stand in for one.
    But the parts of a mixture already do, since they have a constant sum.
    """
    kinds = [{isinstance(piece, Category) for piece, _ in parts} for _, parts in encoder.products]
    indicators = [k for k, kind in enumerate(kinds) if kind == {True}]
    if set() in kinds or not indicators or kinds.count({False}) < 2:
        return encoder
    x = _spanning_rows(encoder, inspector, skip_missing)
    # The first level comes last, so that it is the one found to depend on the rest.
    others = [k for k in range(len(kinds)) if k not in indicators]
    order = np.array([*others, *indicators[::-1]])
    implied = {
        int(order[found.column])
        for found in dependences(x[:, order], encoder.precision[order])
        if found.column >= len(others) and np.count_nonzero(found.coefficients[: len(others)]) > 1
    }
    if not implied or len(x) < len(kinds):
        return encoder
    return _without(encoder, implied, "the mixture's terms imply them")


@dataclass(frozen=True, eq=False)
class Impossible:
    """Columns that say nothing new, because some combinations of levels never occur."""

    whole: FormulaEncoder
    found: Sequence[Dependence]

    def reduced(self) -> FormulaEncoder:
        reason = "the combinations of levels that would estimate them never occur"
        return _without(self.whole, {each.column for each in self.found}, reason)

    def refuse_such_rows(self, inspector: Inspector) -> None:
        """Without those columns, a row at such a combination would be taken for another."""
        x = _spanning_rows(self.whole, inspector, skip_missing=False)
        for column, coefficients in self.found:
            size = np.abs(x) @ np.abs(coefficients)
            if (np.abs(x[:, column] - x @ coefficients) > 1e-6 * size).any():
                raise InputError(
                    "There is a combination of levels that no candidate has, and that needs the "
                    f"column {self.whole.names[column]!r}. Allow it among the candidates, or leave "
                    "out those rows or that interaction."
                )


def find_impossible(
    encoder: FormulaEncoder, inspector: Inspector, skip_missing: bool, earlier: Earlier
) -> Impossible | None:
    """Look at a sample, and only if that lacks some combination, at all the rows."""
    factors = [{piece.expression for piece, _ in parts} for _, parts in encoder.products]
    categories = {category for product in encoder.products for category in _categories(product)}
    if len(categories) < 2 and all(len(each) < 2 for each in factors):
        return None
    blocks = TableCandidates(inspector.source, encoder, skip_missing).blocks
    count = max(ROWS_PER_REGRESSOR * len(encoder.names), LEAST_ROWS)
    sample = inspector.sample(blocks, encoder.names, count)
    if sample.any(axis=0).all() and not _dependences_among_levels(encoder, sample):
        return None

    x = _spanning_rows(encoder, inspector, skip_missing)
    on_offer = x.any(axis=0)
    for made in earlier.inspectors:
        try:
            x = np.vstack([x, _spanning_rows(encoder, made, skip_missing=False)])
        except (InputError, KeyError, pa.ArrowException):
            continue  # It will be refused, in its own words, when it is read as runs.

    occurs = x.any(axis=0)
    varying = set().union(*(factors[k] for k in np.flatnonzero(occurs)))
    found = {}
    for k in np.flatnonzero(~occurs).tolist():
        if len(factors[k]) > 1 and factors[k] <= varying:
            found[k] = Dependence(k, np.zeros(len(factors)))
    for dependence in _dependences_among_levels(encoder, x):
        if _is_structural(encoder, dependence, x):
            found[dependence.column] = dependence
    # The few runs at a retired level need not tell all of its interactions apart.
    for dependence in _dependences_among(np.flatnonzero(occurs & ~on_offer), encoder, x):
        if len(factors[dependence.column]) > 1:
            found.setdefault(dependence.column, dependence)
    return Impossible(encoder, list(found.values())) if found else None


def _dependences_among_levels(encoder: FormulaEncoder, x: Floats) -> list[Dependence]:
    """Those among columns that are not zero, and that differ only in their categories."""
    groups = defaultdict(list)
    for k in np.flatnonzero(x.any(axis=0)).tolist():
        parts = encoder.products[k][1]
        groups[frozenset(part for part in parts if not isinstance(part[0], Category))].append(k)
    found = []
    for group in groups.values():
        found += _dependences_among(group, encoder, x)
    return found


def _dependences_among(columns: Any, encoder: FormulaEncoder, x: Floats) -> list[Dependence]:
    if len(columns) < 2:
        return []
    found = []
    for position, among_these in dependences(x[:, columns], encoder.precision[columns]):
        coefficients = np.zeros(len(encoder.products))
        coefficients[columns] = among_these
        found.append(Dependence(int(columns[position]), coefficients))
    return found


def _is_structural(encoder: FormulaEncoder, dependence: Dependence, x: Floats) -> bool:
    """Whether it is an interaction, or a category nested in another. Aliased ones are a mistake."""
    product = encoder.products[dependence.column]
    if len(product[1]) > 1:
        return True
    involved = {category.expression: category for category in _categories(product)}
    for k in np.flatnonzero(dependence.coefficients).tolist():
        involved |= {category.expression: category for category in _categories(encoder.products[k])}
    if len(involved) != 2:
        return False
    coarse, fine = sorted(involved.values(), key=lambda category: len(category.levels))
    if len(coarse.levels) == len(fine.levels):
        return False
    # In a nesting, the two together fit no more than the finer does alone.
    names = {coarse.expression, fine.expression}
    both = []
    for k, (_, parts) in enumerate(encoder.products):
        if len(parts) < 2 and all(piece.expression in names for piece, _ in parts):
            both.append(k)
    return len(both) - len(dependences(x[:, both], encoder.precision[both])) == len(fine.levels)


def _categories(product: Product) -> list[Category]:
    return [piece for piece, _ in product[1] if isinstance(piece, Category)]


def _spanning_rows(encoder: FormulaEncoder, inspector: Inspector, skip_missing: bool) -> Floats:
    blocks = TableCandidates(inspector.source, encoder, skip_missing).blocks
    return inspector.scan(Span(), blocks, encoder.names).rows.x


def without_intercept(encoder: FormulaEncoder) -> FormulaEncoder:
    """The categories keep the coding that they have beside it."""
    constant = {k for k, (_, parts) in enumerate(encoder.products) if not parts}
    return _without(encoder, constant, "it sways no choice") if constant else encoder


def _without(encoder: FormulaEncoder, dropped: set[int], reason: str) -> FormulaEncoder:
    kept = [k for k in range(len(encoder.names)) if k not in dropped]
    names = listing([encoder.names[k] for k in sorted(dropped)])
    return replace(
        encoder,
        products=[encoder.products[k] for k in kept],
        names=tuple(encoder.names[k] for k in kept),
        precision=encoder.precision[kept],
        notes=(*encoder.notes, f"Left out, since {reason}: {names}."),
    )
