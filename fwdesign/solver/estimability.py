"""Refusing candidates from which the parameters cannot be estimated, and saying why."""

from collections.abc import Callable

import numpy as np

from fwdesign.numerics.rank import Dependence
from fwdesign.passes.candidates import Candidates
from fwdesign.sources.faults import LARGEST
from fwdesign.support.arrays import Floats, Mask, Rows
from fwdesign.support.errors import InputError, count_of, listing

#: Work grows with the cube of the number of regressors, and memory with its square.
MOST_REGRESSORS = 2000


def check_shape(m: int, n: int, least_rows: int) -> None:
    if m == 0 or n == 0:
        raise InputError(f"The candidates are empty: there are no {'columns' if m else 'rows'}.")
    if m < least_rows:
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


def too_few_settings(x: Floats, names: tuple[str, ...]) -> InputError:
    """For a formula with more parameters than there are candidates, whose regressors are `x`."""
    message = (
        f"There {'is' if len(x) == 1 else 'are'} {count_of(len(x), 'candidate')} for "
        f"{count_of(len(names), 'parameter')}, too few to estimate them."
    )
    is_constant = (x == x[:1]).all(axis=0)
    constant = [name for k, name in enumerate(names) if is_constant[k] and name != "Intercept"]
    if constant:
        message += f" No candidate differs from another in {listing(constant)}."
    return InputError(f"{message} Offer more levels or combinations, or drop some terms.")


class DependentError(InputError):
    """The columns are linearly dependent. `count` of them are combinations of the others."""

    count = 0


def with_full_rank(
    sample: Rows, spanning: Callable[[], Rows], candidates: Candidates, fixed: list[Floats]
) -> Rows:
    """The sample, with the `spanning` rows of all the candidates if it needs them.

    A sample can miss a direction that one row holds, so only a full pass may refuse the input.
    """
    layout, precision = candidates.layout, candidates.precision
    x = np.vstack([layout.single_rows(sample.x), *fixed]) if fixed else layout.single_rows(sample.x)
    is_doubtful = _too_small(x).any() or layout.past_float64(x)
    if len(sample) and not (is_doubtful or layout.dependences(x, precision)[1]):
        return sample
    sample = sample.union([sample, spanning()])
    x = np.vstack([layout.single_rows(sample.x), *fixed])
    if (tiny := _too_small(x)).any():
        column, scenario = divmod(int(tiny.argmax()), layout.scenarios)
        cause = f"Column {candidates.names[column]!r} is below {1 / LARGEST:g} in every row."
        raise InputError(f"{cause} Rescale it.{_advice(candidates, scenario)}")
    scenario, found = layout.dependences(x, precision)
    if found:
        explain = _explain_gradient if candidates.are_derivatives else _explain
        error = DependentError(explain(found, candidates.names) + _advice(candidates, scenario))
        error.count = len(found)
        raise error
    for scenario in layout.past_float64(x):
        raise InputError(
            "The information is too nearly singular for float64, since a few candidates hold all "
            f"of it.{_advice(candidates, scenario)}"
        )
    return sample


def _advice(candidates: Candidates, scenario: int) -> str:
    name = candidates.scenario_names and candidates.scenario_names(scenario)
    where = "" if name in (None, "the guess") else f" This is so under {name}."
    return where + candidates.rank_advice


def _explain_gradient(found: list[Dependence], names: tuple[str, ...]) -> str:
    column, coefficients = found[0]
    others = [names[k] for k in np.flatnonzero(coefficients)]
    cause = f"a change in {listing(others)} can undo it" if others else "it leaves the mean alone"
    return (
        f"The parameter {names[column]!r} cannot be identified at the guess: at every candidate, "
        f"{cause}. Change the guess, offer more settings, or write a number in its place."
    )


def _too_small(x: Floats) -> Mask:
    if len(x) and np.abs(x[0]).min() >= 1 / LARGEST:  # One row has settled it.
        return np.zeros(x.shape[1], np.bool_)
    reach = np.maximum(x.max(axis=0, initial=0.0), -x.min(axis=0, initial=0.0))
    return (reach > 0) & (reach < 1 / LARGEST)


def _explain(found: list[Dependence], names: tuple[str, ...]) -> str:
    first = found[0]
    terms = np.flatnonzero(first.coefficients)
    remedy = "Drop one of these terms" if len(found) == 1 else "Drop one term of each equation"
    if not any(dependence.coefficients.any() for dependence in found):
        remedy = "Drop it" if len(found) == 1 else "Drop them"
    elif names[0] == "Intercept" and len(terms) > 1 and terms[0] == 0 and _is_mixture(first):
        found = [_solved_for_intercept(first), *found[1:]]
        remedy += "; for a mixture, add '- 1' and have no squares, as in (a + b + c)**2 - 1"
    elif names[0] == "Intercept" and terms.tolist() == [0]:
        remedy += f", or give the factor more levels: {names[first.column]!r} is constant"
    elif len(terms) > 2:
        remedy += ". If they are powers of a value far from zero, centre it first"
    elif len(terms) and names[0] == "Intercept":
        remedy += ", or give the factor more levels"
    equations = "; ".join(equation(dependence, names) for dependence in found[:3])
    more = f", and {len(found) - 3:,} more columns depend on others" if len(found) > 3 else ""
    return (
        f"The model cannot be estimated, since its columns are linearly dependent: {equations} "
        f"in every row, to within rounding{more}. {remedy}."
    )


def _is_mixture(dependence: Dependence) -> bool:
    others = dependence.coefficients[1:]
    return bool(np.allclose(others[others != 0], -1, rtol=1e-4))


def _solved_for_intercept(dependence: Dependence) -> Dependence:
    coefficients = -dependence.coefficients
    coefficients[0], coefficients[dependence.column] = 0.0, 1.0
    return Dependence(0, coefficients / dependence.coefficients[0])


def equation(dependence: Dependence, names: tuple[str, ...]) -> str:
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
