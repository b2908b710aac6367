"""Optimality criteria. The solver knows one only through `Criterion`'s methods."""

from fwdesign.criteria.base import Criterion
from fwdesign.criteria.determinant import Determinant
from fwdesign.criteria.trace import Trace
from fwdesign.errors import InputError, unknown

NAMED: dict[str, Criterion] = {"A": Trace(), "D": Determinant()}


def as_criterion(criterion: object) -> Criterion:
    if isinstance(criterion, Criterion):
        return criterion
    if isinstance(criterion, str) and criterion.upper() in NAMED:
        return NAMED[criterion.upper()]
    raise InputError(unknown("criterion", criterion, NAMED))
