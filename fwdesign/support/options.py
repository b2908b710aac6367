"""Checking the arguments of the public functions."""

import functools
import inspect
import math
import os
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeAlias, TypedDict, TypeVar

import numpy as np

from fwdesign.support.errors import InputError, unknown

#: An array, a table, a Dask collection, a grid, or a path, glob, folder or list of paths.
Input: TypeAlias = Any
Path: TypeAlias = str | os.PathLike[str]

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class UnknownOptionError(InputError, TypeError):
    """Bad input like any other, and also what Python raises for an unexpected keyword."""


class Common(TypedDict, total=False):
    """
    model: A formula such as "temp * time + temp**2 + catalyst", or "linear" or "quadratic".
        With none, the numeric columns are the regressors as they stand.
    columns: The columns to use, by name or position. By default, all the numeric ones.
    coded: Whether to code the model's numeric factors to [-1, 1].
    missing: "refuse" rows with a missing value, or "skip" them.
    precision: Each row's precision, 1 / variance: a column's name, or an array.
    family: "logistic", "probit" or "poisson", for a locally optimal design.
    guess: With a family, the coefficients: a list, or a dict in which those left out are 0.
    client: The Dask client to scan on. By default the current one, or else local threads.
    memory_limit: Bytes, or text such as "2GB", to cache between passes. By default 256 MB.
    max_time: Stop after this many seconds.
    seed: The same input and seed give the same result.
    threads: How many to use. By default, as many as Numba would.
    progress: Whether to show progress on standard error.
    """

    model: str | None
    columns: Sequence[str | int] | None
    coded: bool
    missing: str
    precision: Any
    family: str | None
    guess: Sequence[float] | Mapping[str, float] | None
    client: Any
    memory_limit: int | str | None
    max_time: float | None
    seed: int
    threads: int | None
    progress: bool


_DEFAULTS = {"coded": False, "missing": "refuse", "seed": 0, "progress": False}


_MODEL_OPTIONS = ("model", "coded", "precision", "family", "guess")


def public_without_model(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    return public(function, _MODEL_OPTIONS)


def public(
    function: Callable[Arguments, Returned], without: Sequence[str] = ()
) -> Callable[Arguments, Returned]:
    """Spell out `**common` in a function's signature and help, and catch misspelt keywords."""
    signature = inspect.signature(function)
    known = dict(signature.parameters)
    if known.pop("common", None):
        for name, kind in Common.__annotations__.items():
            default = _DEFAULTS.get(name)
            known[name] = inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind
            )
        entries = re.split(r"\n(?=\w)", inspect.cleandoc(Common.__doc__ or ""))
        known = {name: parameter for name, parameter in known.items() if name not in without}
        shared = textwrap.indent("\n".join(e for e in entries if e.split(":")[0] in known), "    ")
        function.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n{shared}"

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        for name in kwargs.keys() - known.keys():
            raise UnknownOptionError(unknown("option", name, known))
        return function(*args, **kwargs)

    checked.__signature__ = signature.replace(parameters=list(known.values()))  # type: ignore[attr-defined]
    return checked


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
    return int(float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))


def path(name: str, value: object) -> str | os.PathLike[str]:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path, not {value!r}.")
    return value
