"""Optimality criteria. The solver knows one only through `Criterion`'s methods."""

from fwdesign.criteria.base import Criterion
from fwdesign.criteria.determinant import Determinant
from fwdesign.criteria.eigenvalue import Eigenvalue
from fwdesign.criteria.trace import Average, Trace
from fwdesign.support.errors import InputError, unknown

__all__ = ["NAMED", "Average", "as_criterion"]

#: G, the least largest prediction variance, has D's optimum, by Kiefer and Wolfowitz (1960).
NAMED: dict[str, Criterion] = {
    "A": Trace(),
    "D": Determinant(),
    "E": Eigenvalue(),
    "G": Determinant(),
    "I": Average(),
}


def as_criterion(criterion: object, plain: bool = True) -> Criterion:
    """`plain` says that an unconstrained approximate optimum is wanted, and nothing else."""
    if isinstance(criterion, str) and criterion.upper() == "G" and not plain:
        raise InputError(
            "G and D share only their optimal approximate design, with no constraints. Here they "
            "would differ, and G is not available: use D."
        )
    if isinstance(criterion, Criterion):
        return criterion
    if isinstance(criterion, str) and criterion.upper() in NAMED:
        return NAMED[criterion.upper()]
    raise InputError(unknown("criterion", criterion, NAMED) + " There are also Phi, Linear and Ds.")
