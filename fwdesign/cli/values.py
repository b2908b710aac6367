"""Reading the values of options: lists, levels, criteria and matrices."""

import csv
import re
from typing import Any

import numpy as np

import fwdesign as fw
from fwdesign.sources.matrix import MatrixCandidates, column_labels
from fwdesign.sources.opening import open_input
from fwdesign.support.errors import InputError


def names(text: str) -> list[str]:
    """Separated by commas, and quoted as in a CSV file if they hold one."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def _number(text: str) -> float | None:
    if re.fullmatch(r"[-+]?\d{1,18}", text):
        return int(text)
    return float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else None


def numbers(text: str, option: str) -> list[float]:
    values = {item: _number(item) for item in names(text)}
    for item in (item for item, value in values.items() if value is None):
        raise InputError(
            f"{option} takes numbers with commas between them, and {item!r} is not one."
        )
    return [float(item) for item in names(text)]


def factor(text: str) -> dict[str, Any]:
    """NAME=LOW:HIGH:COUNT, or NAME=LEVEL,LEVEL,..."""
    name, _, levels = (part.strip() for part in text.partition("="))
    span = [_number(part.strip()) for part in levels.split(":")]
    if not name or not levels or re.fullmatch(r"[\d.]+ *(-|\.\.|to) *[\d.]+", levels):
        raise InputError(f"Write a factor as NAME=LOW:HIGH:COUNT or NAME=A,B,C, not as {text!r}.")
    if re.search(r",\s*\w+=[-+.\d]", levels):
        raise InputError(f"Give each factor a --grid of its own: {text!r}.")
    if len(span) > 1 and "," not in levels:
        if (
            len(span) != 3
            or None in span
            or not isinstance(span[2], int)
            or not 2 <= span[2] <= 10**8
        ):
            raise InputError(
                f"Write a range as NAME=LOW:HIGH:COUNT, with 2 or more levels: {text!r}."
            )
        low, high, steps = span[0], span[1], np.arange(span[2])
        # This form gives 0.3 where low + k * step would give 0.30000000000000004.
        return {name: (low * steps[::-1] + high * steps) / steps[-1]}
    labels = names(levels)
    if any(re.fullmatch(r"0\d+", label) for label in labels):  # 01 is a name.
        return {name: labels}
    values = [_number(label) for label in labels]
    if None in values and 2 * values.count(None) <= len(values):
        odd = labels[values.index(None)]
        raise InputError(f"The levels of {name!r} are numbers, except for {odd!r}.")
    return {name: labels if None in values else values}


def mixture(text: str) -> Any:
    """NAME,NAME,...:STEPS or NAME,NAME,...:STEPS:TOTAL."""
    parts, *rest = text.split(":")
    values = [_number(item.strip()) for item in rest]
    if len(values) not in (1, 2) or None in values:
        raise InputError(f"Write a mixture as A,B,C:STEPS or A,B,C:STEPS:TOTAL, not as {text!r}.")
    return fw.simplex(names(parts), values[0], total=values[1] if len(values) > 1 else 1.0)  # type: ignore[arg-type]


def criterion(text: str) -> Any:
    kind, colon, argument = text.partition(":")
    if not colon and kind.lower() not in ("phi", "c", "linear", "ds"):
        return text
    match kind.lower():
        case "phi" if argument:
            return fw.Phi(-np.inf if argument == "-inf" else numbers(argument, "phi:")[0])
        case "c" if argument:
            return fw.Linear(numbers(argument, "c:"))
        case "linear" if argument:
            return fw.Linear(matrix(argument))
        case "ds" if argument:
            return fw.Ds([int(item) if item.isdigit() else item for item in terms(argument)])
    raise InputError(
        f"Write the criterion {text!r} as phi:P, c:C1,C2,..., linear:FILE or ds:A,B,..."
    )


def terms(text: str) -> list[str]:
    """Separated by the commas that are outside brackets."""
    return [item.strip() for item in re.findall(r"(?:\([^()]*\)|\[[^\]]*\]|[^,])+", text)]


def guess(text: str) -> list[float] | dict[str, float]:
    if "=" not in text:
        return numbers(text, "--guess")
    pairs = [item.rpartition("=") for item in terms(text)]
    return {
        name: numbers(value, "--guess")[0] if value.strip() else np.nan for name, _, value in pairs
    }


def matrix(path: str) -> Any:
    """The numbers in a small file. Names in a header or a first column are kept, to be matched."""
    opened = open_input(path)
    if isinstance(opened, MatrixCandidates):
        return opened.array
    frame = opened.whole().to_pandas()  # type: ignore[union-attr]
    if frame.dtypes.iloc[0].kind not in "iuf" or frame.columns[0] in opened.labels:  # type: ignore[union-attr]
        frame = frame.set_index(frame.columns[0])
    unnamed = list(frame.columns) in (
        list(column_labels(frame.shape[1])),
        [*map(str, range(frame.shape[1]))],
    )
    return frame.set_axis(range(frame.shape[1]), axis=1) if unnamed else frame
