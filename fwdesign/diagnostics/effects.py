"""The argument `coefficients`: the effects that an experiment is meant to detect."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from fwdesign.diagnostics.estimates import Estimates
from fwdesign.models.scenarios import Scenarios
from fwdesign.models.weights import as_vector
from fwdesign.support import options
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InapplicableError, InputError, count_of, listing
from fwdesign.support.labelled import in_order, row_labels, unlabelled

#: By default, each regressor moves the response by so many standard deviations over its range.
USUAL_SIGNAL = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Effects:
    #: A row for each coefficient, and a column for each scenario.
    sizes: Floats
    sigma: float
    alpha: float
    #: Terms of which it is only known that some coefficient has its size.
    vague: frozenset[str]
    #: The tests that matter: those that were named, or else each term's that has an effect.
    wanted: tuple[str, ...]
    #: Where the sizes came from: "given", "guess" or "usual".
    origin: str = "given"
    #: The parameters, if the information depends on them and they are not those of the guess.
    parameters: Scenarios | None = None


def anticipated(
    estimates: Estimates, coefficients: Any, sigma: Any, alpha: Any, like: Estimates | None = None
) -> Effects:
    """By default the effects suit the design, or another that it is to be treated `like`."""
    sigma = options.real_number("sigma", sigma, "a positive number", lambda v: 0 < v < math.inf)
    alpha = options.real_number(
        "alpha", alpha, "between 0 and 1, such as 0.05", lambda v: 0 < v < 1
    )
    if estimates.family is not None and sigma != 1:
        raise InputError(
            f"sigma (--sigma) is not supported with the {estimates.family} family, whose variance "
            "follows from its mean."
        )
    guess, vague, origin = estimates.guess, frozenset[str](), "given"
    parameters, named = None if guess is None else guess.values, None
    if coefficients is None and guess is not None:
        sizes, origin = guess.values, "guess"
    elif coefficients is None:
        usual = _usual_sizes(estimates) | ({} if like is None else _usual_sizes(like))
        sizes = sigma * np.array([[usual[name]] for name in estimates.names])
        vague, origin = frozenset(estimates.terms), "usual"
    elif isinstance(coefficients, Real):
        _refuse_vague(estimates, "One number")
        size = options.real_number("coefficients", coefficients, "finite", math.isfinite)
        sizes, vague = np.full((len(estimates.names), 1), size), frozenset(estimates.terms)
    elif (labels := row_labels(coefficients)) is not None:
        parameters, sizes, vague, named = _by_name(estimates, labels, unlabelled(coefficients))
    else:
        parameters = _in_order(estimates, as_vector("coefficients", coefficients))
        sizes = estimates.contrasts @ parameters
    moved = None
    if guess is not None and parameters is not None and (parameters != guess.values).any():
        moved = replace(guess, values=parameters, finer=None, label="the coefficients")
    return Effects(
        sizes=sizes,
        sigma=sigma,
        alpha=alpha,
        vague=vague,
        wanted=_wanted(estimates, sizes, named),
        origin=origin,
        parameters=moved,
    )


def tests_of(estimates: Estimates) -> dict[str, list[int]]:
    """Each coefficient, after its term if that has several. They are positions among the names."""
    tests = {}
    for term, members in estimates.terms.items():
        if len(members) > 1:
            tests[term] = members
        tests |= {estimates.names[k]: [k] for k in members}
    return tests


def _test_of(estimates: Estimates, term: str) -> str:
    members = estimates.terms[term]
    return term if len(members) > 1 else estimates.names[members[0]]


def _wanted(estimates: Estimates, sizes: Floats, named: list[str] | None) -> tuple[str, ...]:
    if named is None:
        named = [_test_of(estimates, term) for term in estimates.terms]
        if estimates.intercept is not None and len(named) > 1:
            named = [name for name in named if name != estimates.regressors[estimates.intercept]]
    tests = tests_of(estimates)
    return tuple(name for name in named if name in tests and sizes[tests[name]].any())


def _usual_sizes(estimates: Estimates) -> dict[str, float]:
    """In units of sigma. Precisions, padding and shortening would each distort a range."""
    if estimates.has_precisions or estimates.has_several_lines:
        raise InapplicableError(
            "With precision= or candidates of several rows, power has no default effects. Give "
            "the coefficients (--power): one number for all, a list, or some by name."
        )
    ranges = np.ptp(estimates.runs.x[:, estimates.reported], axis=0)
    sizes = USUAL_SIGNAL / np.where(ranges > 0, ranges, USUAL_SIGNAL)
    return dict(zip(estimates.names, sizes.tolist(), strict=True))


def _refuse_vague(estimates: Estimates, what: str) -> None:
    if estimates.guess is not None:
        raise InputError(
            f"{what} cannot stand for several coefficients here, since under a family or a "
            "nonlinear model the variances depend on each of them. Give a list or a dict, of "
            f"{listing(estimates.names)}, or none, for those of the guess."
        )


def _in_order(estimates: Estimates, values: Floats) -> Floats:
    """All the parameters. An intercept that blocks absorb may be left out."""
    parameters = np.zeros((len(estimates.regressors), len(estimates.probabilities)))
    if len(values) == len(parameters):
        parameters[:] = values[:, None]
    elif len(values) == len(estimates.names):
        parameters[estimates.reported] = values[:, None]
    else:
        raise InputError(
            f"The list has {count_of(len(values), 'coefficient')}, and the model has "
            f"{len(estimates.names):,}: {listing(estimates.names, 30)}. Give all of them in that "
            "order, some by name, or one number for all."
        )
    return parameters


def _by_name(
    estimates: Estimates, labels: list[str], given: Any
) -> tuple[Floats, Floats, frozenset[str], list[str]]:
    """The parameters, the coefficients' sizes, the vague terms and the tests that were named.

    A term's name stands for each of its coefficients. Those not named are the guess's, or zero.
    """
    regressors, terms = estimates.regressors, estimates.terms
    choices = [*regressors, *(term for term in terms if term not in regressors)]
    pairs = np.column_stack([as_vector("coefficients", given), np.ones(len(labels))])
    values, is_named = in_order(pairs, labels, choices, "the coefficients").T
    parameters = np.zeros((len(regressors), 1))
    if estimates.guess is not None:
        parameters = estimates.guess.values.copy()
    vague, named = {}, []
    for k in np.flatnonzero(is_named).tolist():
        name = choices[k]
        if k < len(regressors):
            parameters[k] = values[k]
            named.append(name)
            continue
        members = estimates.reported[terms[name]]
        if is_named[members].any():
            raise InputError(f"The coefficients name both the term {name!r} and a column of it.")
        if len(members) > 1:
            _refuse_vague(estimates, f"The term {name!r}")
            vague[name] = values[k]
        else:
            parameters[members] = values[k]
        named.append(_test_of(estimates, name))
    sizes = estimates.contrasts @ parameters
    for term, size in vague.items():
        sizes[terms[term]] = size
    return parameters, sizes, frozenset(vague), named
