"""Categories beside a mixture.

With no intercept, formulaic gives a category a column for every level, so that they can stand in
for one. But the parts of a mixture already do, since they have a constant sum.
"""

from dataclasses import replace

import numpy as np

from fwdesign.candidates.table import TableCandidates
from fwdesign.errors import listing
from fwdesign.models.formula import Category, FormulaEncoder
from fwdesign.models.tables import Inspector
from fwdesign.numerics.rank import dependences
from fwdesign.passes.fetch import Span


def without_implied_levels(
    encoder: FormulaEncoder, inspector: Inspector, skip_missing: bool
) -> FormulaEncoder:
    """Drop the indicators that a mixture's terms imply. The model can fit just what it could."""
    kinds = [{isinstance(piece, Category) for piece, _ in parts} for _, parts in encoder.products]
    indicators = [k for k, kind in enumerate(kinds) if kind == {True}]
    if set() in kinds or not indicators or kinds.count({False}) < 2:
        return encoder
    blocks = TableCandidates(inspector.source, encoder, skip_missing).blocks
    rows = inspector.scan(Span(), blocks, encoder.names).rows
    # The first level comes last, so that it is the one found to depend on the rest.
    others = [k for k in range(len(kinds)) if k not in indicators]
    order = np.array([*others, *indicators[::-1]])
    implied = {
        int(order[found.column])
        for found in dependences(rows.x[:, order], encoder.precision[order])
        if found.column >= len(others) and np.count_nonzero(found.coefficients[: len(others)]) > 1
    }
    if not implied or len(rows) < len(kinds):
        return encoder
    kept = [k for k in range(len(kinds)) if k not in implied]
    dropped = listing([encoder.names[k] for k in sorted(implied)])
    return replace(
        encoder,
        products=[encoder.products[k] for k in kept],
        names=tuple(encoder.names[k] for k in kept),
        precision=encoder.precision[kept],
        notes=(*encoder.notes, f"Left out, since the mixture's terms imply them: {dropped}."),
    )
