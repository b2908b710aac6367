"""Refusing candidates from which the parameters cannot be estimated, and saying why."""

from collections.abc import Callable

import numpy as np

from fwdesign.arrays import Mask, Rows
from fwdesign.candidates.base import Candidates
from fwdesign.errors import InputError, count_of
from fwdesign.numerics.rank import Dependence, dependences
from fwdesign.passes.cells import LARGEST

#: Work grows with the cube of the number of regressors, and memory with its square.
MOST_REGRESSORS = 2000


def check_shape(candidates: Candidates) -> None:
    m, n = candidates.count, len(candidates.names)
    if m == 0 or n == 0:
        raise InputError(f"The candidates are empty: there are no {'columns' if m else 'rows'}.")
    if m < n:
        raise InputError(
            f"There {'is' if m == 1 else 'are'} {count_of(m, 'candidate')} for "
            f"{count_of(n, 'parameter')}, too few to estimate them. Rows must be candidates and "
            "columns regressors: is the input transposed?"
        )
    if n > MOST_REGRESSORS:
        raise InputError(
            f"There are {n:,} regressors, past the limit of {MOST_REGRESSORS:,}. "
            "Choose fewer columns, or reduce them to their leading principal components."
        )


def with_full_rank(sample: Rows, spanning: Callable[[], Rows], candidates: Candidates) -> Rows:
    """The sample, with the `spanning` rows of all the candidates if it needs them.

    A sample can miss a direction that one row holds, so only a full pass may refuse the input.
    """
    if not (_too_small(sample).any() or dependences(sample.x, candidates.precision)):
        return sample
    sample = Rows.union([sample, spanning()])
    if (tiny := _too_small(sample)).any():
        name = candidates.names[int(tiny.argmax())]
        raise InputError(f"Column {name!r} is below {1 / LARGEST:g} in every row. Rescale it.")
    if found := dependences(sample.x, candidates.precision):
        raise InputError(_explain(found, candidates))
    return sample


def _too_small(sample: Rows) -> Mask:
    reach = np.abs(sample.x).max(axis=0, initial=0.0)
    return (reach > 0) & (reach < 1 / LARGEST)


def _explain(found: list[Dependence], candidates: Candidates) -> str:
    names = candidates.names
    equations = "; ".join(_equation(dependence, names) for dependence in found[:3])
    more = f", and {len(found) - 3:,} more columns depend on others" if len(found) > 3 else ""
    remedy = "Drop one of these columns" if len(found) == 1 else "Drop one column of each equation"
    if not any(dependence.coefficients.any() for dependence in found):
        remedy = "Drop it" if len(found) == 1 else "Drop them"
    elif max(np.count_nonzero(dependence.coefficients) for dependence in found) > 2:
        remedy += ". If they are powers of a value far from zero, centre it first"
    return (
        f"The model cannot be estimated, since its columns are linearly dependent: {equations} "
        f"in every row, to within rounding{more}. {remedy}."
    )


def _equation(dependence: Dependence, names: tuple[str, ...]) -> str:
    involved = np.flatnonzero(dependence.coefficients)
    terms = []
    for column in involved[:10]:
        coefficient = dependence.coefficients[column]
        size = f"{abs(coefficient):.4g}"
        sign = "-" if coefficient < 0 else "+"
        terms.append(f"{sign} {'' if size == '1' else size + '*'}{names[column]!r}")
    if len(involved) > 10:
        terms.append(f"+ {len(involved) - 10:,} more terms")
    return f"{names[dependence.column]!r} = {' '.join(terms).removeprefix('+ ') or 0}"
