"""The options for a nonlinear mean and for the guess. Their text is parsed, never evaluated."""

import re
from collections.abc import Sequence
from typing import Any

import fwdesign as fw
from fwdesign.cli import values
from fwdesign.cli.parser import option
from fwdesign.sources.lakes.paths import Dialect, PathsIn
from fwdesign.support.errors import InputError, nearest

NONLINEAR = option(
    "--nonlinear",
    "MEAN",
    'A mean in the columns and the parameters of --guess: "emax * dose / (ed50 + dose)". Give one '
    "for each response.",
    multiple=True,
)
GUESS = option(
    "--guess",
    "NAME=VALUE,...",
    "The parameters by name, or a family's coefficients in order. A value may be a range, "
    "ed50=10:50, or a distribution of scipy.stats, 'ed50=lognorm(0.5, scale=25)'. Or a file of "
    "draws, with a column for each parameter. It may be repeated.",
    multiple=True,
)
ROBUST = option(
    "--robust",
    "average|worst",
    "Over an uncertain guess: the best average, or the best worst efficiency.",
    default="average",
)

_CALL = re.compile(r"(?:scipy\.)?(?:stats\.)?(\w+)\s*\(([^()]*)\)")
#: The last `=` that is outside a distribution's brackets ends the name.
_NAMED = re.compile(r"(.*)=([^=()]*(?:\(.*\))?\s*)")


def take_model(options: dict[str, Any], dialect: Dialect) -> None:
    """Turn these options into the arguments `model` and `guess`. A file is in this dialect."""
    if means := options.pop("nonlinear"):
        if options["model"] is not None:
            raise InputError("Give either --model or --nonlinear, not both.")
        options["model"] = fw.Nonlinear(means)
    options["guess"] = _guess(options["guess"], dialect) if options["guess"] else None


def _guess(texts: Sequence[str], dialect: Dialect) -> Any:
    files = [text for text in texts if values.is_file(text)]
    if len(files) == len(texts):
        return PathsIn(files, dialect)
    if files:
        raise InputError(
            f"--guess has both the file {files[0]!r} and values. Put every parameter in the file."
        )
    items = [item for text in texts for item in values.terms(text) if item]
    matches = [_named(item) for item in items]
    if not any(matches):
        if len(texts) > 1:
            raise InputError("--guess was given more than once, which needs NAME=VALUE.")
        if "(" not in texts[0]:  # A gap between two commas must not shift the rest.
            items = values.names(texts[0])
        return [_value(item) for item in items]
    guess: dict[str, Any] = {}
    for item, match in zip(items, matches, strict=True):
        if match is None or not match[0]:
            raise InputError(
                f"In --guess, {item!r} has no name. Write all as NAME=VALUE, with a point for "
                "decimals, and a range as NAME=LOW:HIGH."
            )
        name, value = match
        if name in guess:
            raise InputError(f"--guess gives {name!r} twice.")
        guess[name] = _value(value, f" for {name!r}")
    return guess


def _named(item: str) -> tuple[str, str] | None:
    match = _NAMED.fullmatch(item)
    return match and (match[1].strip(), match[2].strip())


def _value(text: str, whose: str = "") -> Any:
    if (number := values.number(text)) is not None:
        return number
    if call := _CALL.fullmatch(text):
        return _distribution(call[1], call[2], text)
    ends = [values.number(end.strip()) for end in text.split(":")]
    if len(ends) != 2 or ends[0] is None or ends[1] is None:
        raise InputError(
            f"--guess takes a number{whose}, a range such as 10:50, a distribution such as "
            f"norm(25, 5), or a file that exists, and {text!r} is not one."
        )
    if ends[0] >= ends[1]:
        raise InputError(f"In --guess, the range {text!r}{whose} must go from low to high.")
    from scipy import stats

    return stats.uniform(ends[0], ends[1] - ends[0])


def _distribution(name: str, arguments: str, text: str) -> Any:
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    known = {key: each for key, each in vars(stats).items() if isinstance(each, kinds)}
    if name not in known:
        meant = nearest(name, list(known))
        raise InputError(
            f"In --guess, {name!r} is not a distribution of scipy.stats, such as uniform, norm, "
            f"lognorm, loguniform, gamma or beta.{f' Did you mean {meant!r}?' if meant else ''}"
        )
    in_order, by_name = list[float](), dict[str, float]()
    for argument in values.names(arguments):
        key, _, value = (part.strip() for part in argument.rpartition("="))
        number = float(value) if value in ("inf", "-inf") else values.number(value)
        if number is None:
            raise InputError(f"In --guess {text!r}, {value!r} is not a plain number.")
        if key in by_name or (by_name and not key):
            raise InputError(f"In --guess {text!r}, named arguments come last, and once each.")
        if key:
            by_name[key] = number
        else:
            in_order.append(number)
    try:
        return known[name](*in_order, **by_name)
    except TypeError:
        scale = ["scale=1"] if isinstance(known[name], stats.rv_continuous) else []
        wanted = ", ".join(filter(None, [known[name].shapes, "loc=0", *scale]))
        raise InputError(f"In --guess {text!r}, the arguments must fit {name}({wanted}).") from None
