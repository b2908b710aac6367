"""Which regressors the hard-to-change factors decide."""

from collections.abc import Sequence

import numpy as np

from fwdesign.models.fitted import Fitted
from fwdesign.support.arrays import Indices


def decided_by(fitted: Fitted, columns: Sequence[str]) -> Indices:
    """The positions of the regressors that read no other column."""
    if fitted.coded_ranges is None:  # There is no formula.
        return np.flatnonzero([name in columns for name in fitted.names])

    from fwdesign.models.formulas.fitted_formula import FittedFormula

    assert isinstance(fitted, FittedFormula)
    used_in = fitted.encoder.scope.aliases.used_in
    reads = [
        {column for piece, _ in parts for column in used_in(piece.expression)}
        for _, parts in fitted.encoder.products
    ]
    return np.flatnonzero([each <= set(columns) for each in reads])
