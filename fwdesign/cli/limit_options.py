"""The options for limits, which together become the argument `subject_to`."""

import re
from typing import Any

import fwdesign as fw
from fwdesign.cli import values
from fwdesign.cli.parser import option
from fwdesign.support.errors import InputError

LIMITS = (
    option("--total", "LIMIT", "Limit a sum over the runs: 'cost <= 1000'.", multiple=True),
    option(
        "--count",
        "LIMIT",
        "Limit the runs at each level, at one, or of each row: 'site >= 2', 'site[north] <= 10', "
        "'<= stock'.",
        multiple=True,
    ),
)

_SIDES = {"<=": "at_most", ">=": "at_least", "==": "exactly", "=": "exactly"}
#: Text in quotes or brackets is passed over, so that a total's expression may compare.
_TOKENS = re.compile(r"""(?P<skip>'[^']*'|"[^"]*"|`[^`]*`|\[[^\]]*\])|[()]|[<>=!]=|[<>=]""")


def with_limits(options: dict[str, Any]) -> dict[str, Any]:
    totals, counts = options.pop("total"), options.pop("count")
    return options | {"subject_to": [*map(_total, totals), *_counts(counts)] or None}


def _total(text: str) -> "fw.Total":
    of, sides = _parsed(text, "--total", "'cost <= 1000' or '200 <= 5 + 2 * dose <= 300'")
    if not of:
        raise InputError(f"--total {text!r} does not say what to add up, as 'cost <= 1000' does.")
    for bound in sides.values():
        if isinstance(bound, str):
            raise InputError(f"In --total {text!r}, the bound {bound!r} is not a plain number.")
    return fw.Total(of, **sides)


def _counts(texts: tuple[str, ...]) -> "list[fw.Count]":
    """Bounds on single levels of the same columns make one limit."""
    counts, by_level = [], dict[tuple[str, ...], dict[str, dict[Any, Any]]]()
    for text in texts:
        subject, sides = _parsed(text, "--count", "'site >= 2', 'site[north] <= 10' or '<= stock'")
        named = re.fullmatch(r"(.*?)\s*\[(.*)\]", subject)
        columns = tuple(name.strip("`") for name in values.names(named[1] if named else subject))
        if named is None:
            counts.append(fw.Count(*columns, **sides))
            continue
        for side, bound in sides.items():
            given = by_level.setdefault(columns, {}).setdefault(side, {})
            if given.setdefault(_level(named[2], columns, text), bound) != bound:
                raise InputError(f"--count {text!r} contradicts an earlier --count.")
    return counts + [fw.Count(*columns, **sides) for columns, sides in by_level.items()]


def _level(inside: str, columns: tuple[str, ...], text: str) -> Any:
    if not columns:
        if not inside.strip().isdecimal():
            raise InputError(f"In --count {text!r}, give a column's name, or a row's number.")
        return int(inside)
    parts = [inside.strip()] if len(columns) == 1 else values.names(inside)
    parts = [re.sub(r"""^(['"])(.*)\1$""", r"\2", part) for part in parts]
    return parts[0] if len(parts) == 1 else tuple(parts)


def _parsed(text: str, name: str, examples: str) -> tuple[str, dict[str, Any]]:
    """What is limited, and its bounds by side."""
    pieces, signs, depth, start = [], [], 0, 0
    for token in _TOKENS.finditer(text):
        if token[0] in "()":
            depth += 1 if token[0] == "(" else -1
        elif depth == 0 and not token["skip"]:
            pieces.append(text[start : token.start()].strip())
            signs.append(token[0])
            start = token.end()
    pieces.append(text[start:].strip())
    if len(signs) == 1 and signs[0] in _SIDES and pieces[1]:
        subject, bound, side = pieces[0], _bound(pieces[1]), _SIDES[signs[0]]
        if isinstance(_bound(subject), float):  # It is written the other way round.
            flipped = {"at_most": "at_least", "at_least": "at_most"}
            return pieces[1], {flipped.get(side, side): _bound(subject)}
        return subject, {side: bound}
    if signs == ["<=", "<="] and pieces[0] and pieces[2]:
        return pieces[1], {"at_least": _bound(pieces[0]), "at_most": _bound(pieces[2])}
    raise InputError(
        f"Write {name} as {examples}, with <=, >= or ==, and not as {text!r}. Put any other "
        "comparison in parentheses."
    )


def _bound(text: str) -> float | str:
    is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text)
    return float(text) if is_number else text
