"""The functions that formulas and conditions may call."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from fwdesign.models.formulas import categories
from fwdesign.models.formulas.transforms import FITTED


def as_number(value: Any) -> Any:
    """True counts as 1. NumPy would add booleans as `or`, and take their logarithms in float16."""
    if isinstance(value, categories.Labels):
        raise TypeError("a category is not a number")
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind in ("b", "i") or (kind == "u" and value.dtype.itemsize < 8):
        return value.astype(np.int64)
    if kind == "O":
        raise TypeError("labels are not numbers. Compare them with a level, as in (g == 'a')")
    return value


def _log(x: Any, base: Any = None) -> Any:
    if base is None:
        return np.log(as_number(x))
    return np.log(as_number(x)) / np.log(base)


def _round(x: Any, digits: int = 0, decimals: int = 0) -> Any:
    return np.round(as_number(x), digits or decimals)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return np.where(test, yes, no)


def _as_numeric(x: Any) -> Any:
    if isinstance(x, categories.Labels) or getattr(getattr(x, "dtype", None), "kind", "") == "O":
        raise TypeError("give each level its number, as in ifelse(g == 'lo', 1, 2)")
    return pd.Series(np.asarray(x, np.float64)) if np.ndim(x) else float(x)


def _pmin(*values: Any) -> Any:
    return functools.reduce(np.minimum, values)


def _pmax(*values: Any) -> Any:
    return functools.reduce(np.maximum, values)


_FROM_NUMPY = "sqrt sin cos tan sinh cosh tanh log1p expm1 abs sign floor ceil trunc"

FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **FITTED,
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    "exp10": lambda x: 10.0**x,  # formulaic's own computes x^10.
    "pi": math.pi,
    "int": int,  # as in (a > 0).astype(int)
    "float": float,
    "log": _log,
    "round": _round,
    "minimum": _pmin,
    "maximum": _pmax,
    "C": categories.coded,
    # The rest are R's.
    "c": None,  # It is read as a list.
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "ceiling": np.ceil,
    "xor": np.logical_xor,
    "pmin": _pmin,
    "pmax": _pmax,
    "ifelse": _ifelse,
    "if_else": _ifelse,
    "as_numeric": _as_numeric,
    "as_double": _as_numeric,
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "factor": categories.factor,
    "as_factor": categories.as_category,
    "as_character": categories.as_category,
    "ordered": categories.ordered,
    "as_ordered": categories.ordered,
    "relevel": categories.relevel,
    "interaction": categories.interaction,
    "cut": categories.cut,
}
