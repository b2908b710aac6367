"""Checking one option's value: a choice, a flag, a number, a size or a path."""

import math
import os
import re
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from fwdesign.support.errors import InputError, unknown

#: An array, a table, a Dask collection, a grid, or a path, glob, folder or list of paths.
Input: TypeAlias = Any
Path: TypeAlias = str | os.PathLike[str]

_PREFIX_POWERS = {None: 0, "k": 1, "m": 2, "g": 3, "t": 4}


def choice(name: str, value: object, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value.lower() not in choices:
        raise InputError(unknown(name, value, choices))
    return value.lower()


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(name: str, value: object, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def real_number(name: str, value: object, wanted: str, test: Callable[[float], bool]) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not test(float(value)):
        raise InputError(f"{name} must be {wanted}, not {value!r}.")
    return float(value)


def tolerance(value: object) -> float:
    return real_number("tol", value, "a positive number, such as 1e-6", lambda v: 0 < v < math.inf)


def seconds(value: object) -> float | None:
    if value is None:
        return None
    return real_number("max_time", value, "a number of seconds, not negative", lambda v: v >= 0)


def byte_count(name: str, value: object) -> int:
    """A number of bytes, or text such as "500MB" or "2 GiB"."""
    wanted = 'a number of bytes, or text such as "500MB"'
    if not isinstance(value, str):
        return int(real_number(name, value, wanted, lambda v: 0 <= v < math.inf))
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d{1,2})?)\s*(?:([kmgt])(i?))?b?\s*", value.lower())
    if match is None:
        raise InputError(f"{name} must be {wanted}, not {value!r}.")
    number, prefix, binary = match.groups()
    base = 1024 if binary else 1000
    return int(float(number) * base ** _PREFIX_POWERS[prefix])


def path(name: str, value: object) -> str | os.PathLike[str]:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path, not {value!r}.")
    return value
