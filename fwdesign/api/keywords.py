"""The keywords that the public functions share, and the decorator that spells them out."""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypedDict, TypeVar

from fwdesign.models.nonlinear.statement import Nonlinear
from fwdesign.support.errors import InputError, unknown
from fwdesign.support.remote.urls import using_options

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class UnknownOptionError(InputError, TypeError):
    """Bad input like any other, and also what Python raises for an unexpected keyword."""


class Common(TypedDict, total=False):
    """
    model: A formula such as "temp * time + temp**2 + catalyst", or "linear" or "quadratic".
        Or a `Nonlinear` mean. With none, the numeric columns are the regressors as they stand.
    columns: The columns to use, by name or position. By default, all the numeric ones.
    where: Which rows are candidates: a condition such as "year > 2020 and site != 'north'", or a
        function of a pandas DataFrame of some rows. Row numbers stay those of the whole input.
    group: A column. The rows that share a value of it are one candidate, and are run together.
    coded: Whether to code the model's numeric factors to [-1, 1].
    missing: "refuse" rows with a missing value, or "skip" them.
    precision: Each row's precision, 1 / variance: a column's name, or an array.
    family: "logistic", "probit", "poisson" or "multinomial".
    guess: The parameters of a `Nonlinear` model by name. With a family, the coefficients: a list,
        or a dict in which those left out are 0. Any may be one of SciPy's distributions, or the
        whole a table of draws.
    robust: With distributions or draws, "average" over them, or maximise the "worst" efficiency.
    storage_options: Options for the fsspec client of any URL in the call, such as its keys.
    client: The Dask client to scan on. By default the current one, or else local threads.
    memory_limit: Bytes, or text such as "2GB", to cache between passes. By default 256 MB.
    max_time: Stop after this many seconds.
    seed: The same input and seed give the same result.
    threads: How many to use. By default, as many as Numba would.
    progress: Whether to show progress on standard error.
    """

    model: str | Nonlinear | None
    columns: Sequence[str | int] | None
    where: str | Callable[[Any], Any] | None
    group: str | int | None
    coded: bool
    missing: str
    precision: Any
    family: str | None
    guess: Any
    robust: str
    storage_options: Mapping[str, Any] | None
    client: Any
    memory_limit: int | str | None
    max_time: float | None
    seed: int
    threads: int | None
    progress: bool


_DEFAULTS = {"coded": False, "missing": "refuse", "robust": "average", "seed": 0, "progress": False}
_MODEL_OPTIONS = ("model", "group", "coded", "precision", "family", "guess", "robust")
#: What stands in for another function's keyword.
_ELSEWHERE = {
    ("evaluate", "replicates"): "For distinct rows, give subject_to=[Count(at_most=1)].",
    ("evaluate", "existing"): "To judge all the runs together, give a list of them as the design.",
    ("solve", "replicates"): "For N distinct rows, give max_weight=1 / N.",
}


def public(
    function: Callable[Arguments, Returned], without: Sequence[str] = ()
) -> Callable[Arguments, Returned]:
    """Spell out `**common` in a function's signature and help, and catch misspelt keywords.

    Its `storage_options` hold for every URL that is opened during the call.
    """
    signature = inspect.signature(function)
    known = dict(signature.parameters)
    if "common" in known:
        del known["common"]
        shared = [name for name in Common.__annotations__ if name not in without]
        known |= {name: _parameter(name) for name in shared}
        function.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n{_help(shared)}"

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        for name in kwargs:
            if (cure := _ELSEWHERE.get((function.__name__, name))) is not None:
                raise UnknownOptionError(f"{function.__name__} has no option {name!r}. {cure}")
            if name not in known:
                raise UnknownOptionError(unknown("option", name, known))
        with using_options(kwargs.get("storage_options")):
            return function(*args, **kwargs)

    checked.__signature__ = signature.replace(parameters=list(known.values()))  # type: ignore[attr-defined]
    return checked


def public_without_model(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    return public(function, without=_MODEL_OPTIONS)


def _parameter(name: str) -> inspect.Parameter:
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=_DEFAULTS.get(name),
        annotation=Common.__annotations__[name],
    )


def _help(names: Sequence[str]) -> str:
    """The entries for these keywords in the docstring of `Common`."""
    entries = re.split(r"\n(?=\w)", inspect.cleandoc(Common.__doc__ or ""))
    wanted = [entry for entry in entries if entry.partition(":")[0] in names]
    return textwrap.indent("\n".join(wanted), "    ")
