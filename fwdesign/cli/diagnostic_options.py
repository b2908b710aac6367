"""The options of `evaluate` that ask for diagnostics, and carrying them out."""

from collections.abc import Callable
from typing import Any

import fwdesign as fw
from fwdesign.cli import values
from fwdesign.cli.parser import option
from fwdesign.results.diagnosis import Diagnosis
from fwdesign.sources.lakes.paths import PathsIn
from fwdesign.support.errors import InputError
from fwdesign.support.remote.urls import shown


def _coefficients(text: str) -> Any:
    if "=" not in text:
        numbers = values.numbers(text, "--power")
        return numbers[0] if len(numbers) == 1 else numbers
    by_name: dict[str, float] = {}
    for item in values.terms(text):
        name, _, value = (part.strip() for part in item.rpartition("="))
        if not name or (number := values.number(value)) is None:
            raise InputError(
                f"In --power, write {item!r} as NAME=NUMBER, with a point for decimals."
            )
        if name in by_name:
            raise InputError(f"--power gives {name!r} twice.")
        by_name[name] = number
    return by_name


DIAGNOSTICS = (
    option(
        "--diagnose",
        None,
        "Add the D, A, I and G efficiencies, the variance of predictions, degrees of freedom, "
        "inflation, correlations and power.",
    ),
    option(
        "--power coefficients",
        "COEFFICIENTS",
        "Add the power to detect these true coefficients: one number for all, a list, or "
        "NAME=VALUE,...",
        _coefficients,
    ),
    option("--sigma", "SD", "For power: a run's standard deviation.  [default: 1]", type=float),
    option("--alpha", "LEVEL", "For power: the level of the tests.  [default: 0.05]", type=float),
    option(
        "--fewest-runs",
        "POWER",
        "Find how many runs an optimal design needs to reach this power, such as 0.8.",
        type=float,
    ),
    option(
        "--aliases", "FORMULA", 'Add the bias from terms that the model omits: "(a + b + c)**2".'
    ),
)


def judging(options: dict[str, Any]) -> Callable[..., Any]:
    """Remove these options, and return the function of the candidates and all the others."""
    everything, target = options.pop("diagnose"), options.pop("fewest_runs")
    coefficients, aliases = options.pop("coefficients"), options.pop("aliases")
    noise = {name: options.pop(name) for name in ("sigma", "alpha")}
    sigma = 1.0 if noise["sigma"] is None else noise["sigma"]
    alpha = 0.05 if noise["alpha"] is None else noise["alpha"]
    wants_power = any(each is not None for each in (coefficients, target, *noise.values()))

    files = options["design"]
    if len(set(map(shown, files))) < len(files):
        raise InputError("--design names the same file twice.")
    for name, value in (
        ("--aliases", aliases),
        ("--fewest-runs", target),
        ("--plot", options["plot"]),
    ):
        if len(files) > 1 and value is not None:
            raise InputError(f"{name} is for one design, and {len(files)} are being compared.")

    def judge(candidates: Any, design: PathsIn, **rest: Any) -> Any:
        if len(design) > 1:
            return fw.compare(_verdicts(design, candidates, rest), coefficients, sigma, alpha)
        verdict = fw.evaluate(design, candidates, **rest)
        if not (everything or wants_power or aliases is not None):
            return verdict
        diagnosis = Diagnosis(verdict, coefficients, sigma, alpha)
        if everything:
            diagnosis._add_everything()
        elif wants_power:
            diagnosis._add_power()
        if aliases is not None:
            diagnosis._add_aliases(aliases)
        if target is not None:
            diagnosis._add_fewest_runs(target)
        return diagnosis

    return judge


def _verdicts(files: PathsIn, candidates: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    verdicts = {}
    for file in files:
        try:
            verdicts[shown(file)] = fw.evaluate(
                PathsIn([file], files.dialect), candidates, **keywords
            )
        except InputError as error:
            raise type(error)(f"For {shown(file)!r}: {error}") from None
    return verdicts
