"""Matching what the user has labelled to the regressors of the same names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError, unknown


def row_labels(given: Any) -> list[str] | None:
    """The keys of a dict, or the index of a pandas object if it holds names."""
    if isinstance(given, Mapping):
        return [str(key) for key in given]
    labels = list(given.index) if hasattr(given, "iloc") else []
    return labels if labels and all(isinstance(label, str) for label in labels) else None


def unlabelled(given: Any) -> Any:
    return list(given.values()) if isinstance(given, Mapping) else given


def in_order(values: Floats, labels: Sequence[str], names: Sequence[str], what: str) -> Floats:
    """Put labelled rows in the order of `names`. A row that is not given is zero."""
    positions = {_unspaced(name): k for k, name in enumerate(names)}
    ordered, seen = np.zeros((len(names), *values.shape[1:])), set()
    for label, row in zip(labels, values, strict=True):
        spellings = _unspaced(label), *as_in_a_formula(label)
        k = next((positions[each] for each in spellings if each in positions), None)
        if k is None:
            raise InputError(unknown("regressor", label, names, what))
        if k in seen:
            raise InputError(f"The regressor {label!r} comes twice in {what}.")
        ordered[k] = row
        seen.add(k)
    return ordered


def as_in_a_formula(typed: str) -> tuple[str, str]:
    """The names, without spaces, that a formula may have given it: a^2 is called I(a ** 2)."""
    name = _unspaced(typed).replace("^", "**")
    return name, f"I({name})"


def _unspaced(name: str) -> str:
    return "".join(name.split())
