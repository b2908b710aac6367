"""Choosing the columns that make a model of full rank, each a product of its factors' columns.

The rule is patsy's, which formulaic shares, and so are the names and their order:
https://patsy.readthedocs.io/en/latest/formulas.html#technical-details
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from fwdesign.models.formulas.factors import Piece, Product
from fwdesign.models.formulas.terms import MOST_REGRESSORS, Term, too_many

#: A factor's columns by name, each with what computes it and its key there.
Columns = dict[str, tuple[Piece, Any]]
#: Some factors, each with whether it is reduced: coded with one column fewer, as contrasts are.
Coded = tuple[tuple[str, bool], ...]


def lay_out(
    terms: Sequence[Term], spanning: Collection[str], columns_of: Callable[[str, bool], Columns]
) -> dict[str, Product]:
    """The regressors by name. The factors in `spanning` have columns that add up to 1."""
    chosen = []
    count = 0
    for term, coded in _codings(terms, spanning):
        choices = [columns_of(factor, reduced) for factor, reduced in coded]
        count += math.prod(map(len, choices))
        if count > MOST_REGRESSORS:
            raise too_many(count)
        chosen.append((term, choices))

    products = {}
    for term, choices in chosen:
        for backwards in itertools.product(*(columns.items() for columns in reversed(choices))):
            choice = backwards[::-1]  # so that the first factor changes fastest
            name = ":".join(name for name, _ in choice) or "Intercept"
            products[name] = term.scale, tuple(part for _, part in choice)
    return products


def _codings(terms: Sequence[Term], spanning: Collection[str]) -> Iterator[tuple[Term, Coded]]:
    """What each term adds to those before it. a:b spans 1, a, b and a:b, with a and b reduced."""
    spanned: set[frozenset[str]] = set()
    for term in terms:
        optional = [factor for factor in term.factors if factor in spanning]
        if 2 ** len(optional) > MOST_REGRESSORS:
            raise too_many(2 ** len(optional))
        new = []
        for absences in itertools.product((False, True), repeat=len(optional)):
            absent = set(itertools.compress(optional, absences))
            present = [factor for factor in term.factors if factor not in absent]
            if frozenset(present) not in spanned:
                spanned.add(frozenset(present))
                new.append(tuple((factor, factor in spanning) for factor in present))
        for coded in _merged(new):
            yield term, coded


def _merged(parts: list[Coded]) -> list[Coded]:
    """Wherever both x and x:a are wanted, with a reduced, take x:a with a in full instead."""
    merged: list[Coded] = []
    for part in sorted(parts, key=len):
        for shorter in merged:
            extra = set(part) - set(shorter)
            if len(shorter) + 1 != len(part) or len(extra) != 1:
                continue
            ((added, is_reduced),) = extra
            if is_reduced:
                merged.remove(shorter)
                in_full = tuple((factor, reduced and factor != added) for factor, reduced in part)
                merged = _merged([*merged, in_full])
                break
        else:
            merged.append(part)
    return merged
