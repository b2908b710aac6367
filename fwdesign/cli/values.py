"""Reading the values of options: lists, levels, criteria and matrices."""

import csv
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

import fwdesign as fw
from fwdesign.sources.matrix import column_labels
from fwdesign.sources.opening import open_input
from fwdesign.support.errors import InputError
from fwdesign.support.remote.urls import is_url

#: The most levels in a range, all of which are held in memory.
MOST_LEVELS = 10**8
#: No model could have more.
MOST_LIKE_FACTORS = 2000
_FILE_NAME = re.compile(r"\.(csv|tsv|txt|dat|gz|xlsx?|npy|parquet|pq)$", re.IGNORECASE)


def names(text: str) -> list[str]:
    """Separated by commas, and quoted as in a CSV file if they hold one."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def delimiter(text: str) -> str:
    return "\t" if text in ("tab", "\\t") else text


def number(text: str) -> float | None:
    if re.fullmatch(r"[-+]?\d{1,18}", text):  # So many digits fit in int64.
        return int(text)
    return float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else None


def numbers(text: str, option: str) -> list[float]:
    items = names(text)
    for item in items:
        if number(item) is None:
            raise InputError(
                f"{option} takes numbers with commas between them, and {item!r} is not one."
            )
    return [float(item) for item in items]


def factor(text: str) -> dict[str, Any]:
    """NAME=LOW:HIGH, NAME=LOW:HIGH:COUNT or NAME=LEVEL,LEVEL,... The name may be x1..x60."""
    name, _, levels = (part.strip() for part in text.partition("="))
    if not name or not levels or re.fullmatch(r"[\d.]+ *(-|\.\.|to) *[\d.]+", levels):
        raise InputError(
            f"Write a factor as NAME=LOW:HIGH, NAME=LOW:HIGH:COUNT or NAME=A,B,C, not as {text!r}."
        )
    if re.search(r",\s*\w+=[-+.\d]", levels):
        raise InputError(f"Give each factor a --grid of its own: {text!r}.")
    is_range = ":" in levels and "," not in levels
    return dict.fromkeys(_like(name), _range(levels, text) if is_range else _listed(levels, name))


def _like(name: str) -> list[str]:
    """x1..x3 stands for x1, x2 and x3, and x08..x10 keeps its zeros."""
    if (series := re.fullmatch(r"(.*?)(\d{1,9})\.\.\1(\d{1,9})", name)) is None:
        return [name]
    stem, first, last = series.groups()
    if not 0 <= int(last) - int(first) < MOST_LIKE_FACTORS:
        raise InputError(
            f"{name!r} must count upwards, through at most {MOST_LIKE_FACTORS:,} names."
        )
    return [f"{stem}{k:0{len(first)}}" for k in range(int(first), int(last) + 1)]


def _range(levels: str, text: str) -> Any:
    span: list[Any] = [number(part.strip()) for part in levels.split(":")]
    if len(span) == 2 and None not in span:
        return fw.between(*span)
    if len(span) == 3 and None not in span:
        low, high, count = span
        if isinstance(count, int) and 2 <= count <= MOST_LEVELS:
            steps = np.arange(count)
            # This form gives 0.3 where low + k * step would give 0.30000000000000004.
            return (low * steps[::-1] + high * steps) / steps[-1]
    raise InputError(
        f"Write a range as NAME=LOW:HIGH, or NAME=LOW:HIGH:COUNT with 2 or more levels: {text!r}."
    )


def _listed(levels: str, name: str) -> list[Any]:
    """Numbers if all are, and labels if most are not. Anything between is a slip."""
    labels = names(levels)
    if any(re.fullmatch(r"0\d+", label) for label in labels):  # 01 is a name.
        return labels
    values = [number(label) for label in labels]
    words = [label for label, value in zip(labels, values, strict=True) if value is None]
    if not words:
        return values
    if len(words) > len(labels) / 2:
        return labels
    raise InputError(f"The levels of {name!r} are numbers, except for {words[0]!r}.")


def mixtures(texts: Sequence[str], limits: Sequence[str]) -> list[Any]:
    """Each NAME,NAME,...[:STEPS[:TOTAL]], with the bounds NAME=LOW:HIGH of its parts."""
    bounds, found = dict(map(_bounds, limits)), []
    if len(bounds) < len(limits):
        raise InputError("--bounds is given twice for one part.")
    for text in texts:
        listed, *rest = (item.strip() for item in text.split(":"))
        if len(rest) > 2 or any(item and number(item) is None for item in rest):
            raise InputError(
                f"Write a mixture as A,B,C, A,B,C::TOTAL or A,B,C:STEPS[:TOTAL], not as {text!r}."
            )
        steps, total = map(number, [*rest, "", ""][:2])
        parts = [name for each in names(listed) for name in _like(each)]
        own = {name: bounds.pop(name) for name in parts if name in bounds}
        found.append(fw.simplex(parts, steps, total=1.0 if total is None else total, bounds=own))  # type: ignore[arg-type]
    if bounds:
        raise InputError(
            f"--bounds is for the parts of a --mixture, and {min(bounds)!r} is not one."
        )
    return found


def _bounds(text: str) -> tuple[str, Any]:
    name, _, span = text.rpartition("=")
    ends = tuple(number(end.strip()) for end in span.split(":"))
    if not name.strip() or len(ends) != 2 or None in ends:
        raise InputError(f"Write the bounds of a part as NAME=LOW:HIGH, not as {text!r}.")
    return name.strip(), ends


def criterion(text: str) -> Any:
    kind, colon, argument = text.partition(":")
    if not colon and kind.lower() not in ("phi", "c", "linear", "ds"):
        return text
    match kind.lower():
        case "phi" if argument:
            return fw.Phi(-np.inf if argument == "-inf" else numbers(argument, "phi:")[0])
        case "c" if len(terms(argument)) == 1 and number(argument.strip()) is None:
            return fw.Linear(argument)
        case "c" if argument:
            return fw.Linear(numbers(argument, "c:"))
        case "linear" if is_file(argument):
            return fw.Linear(matrix(argument))
        case "linear" if argument:
            return fw.Linear(argument.split(";"))
        case "ds" if argument:
            return fw.Ds([int(item) if item.isdigit() else item for item in terms(argument)])
    raise InputError(
        f"Write the criterion {text!r} as phi:P, c:C1,C2,..., linear:FILE, linear:EXPRESSION or "
        "ds:A,B,..."
    )


def terms(text: str) -> list[str]:
    """Separated by the commas that are outside brackets."""
    return [item.strip() for item in re.findall(r"(?:\([^()]*\)|\[[^\]]*\]|[^,])+", text)]


def is_file(text: str) -> bool:
    """Whether it names a file, as against giving values. One that is misspelt still does."""
    if number(text) is not None:
        return False
    return is_url(text) or os.path.exists(text) or _FILE_NAME.search(text) is not None


def matrix(path: str) -> Any:
    """The numbers in a small file. Names in a header or a first column are kept, to be matched."""
    opened = open_input(path)
    if (array := opened.in_one_piece()) is not None:
        return array

    from fwdesign.sources.records import whole_table

    frame = whole_table(opened).to_pandas()
    if frame.dtypes.iloc[0].kind not in "iuf" or frame.columns[0] in opened.labels:
        frame = frame.set_index(frame.columns[0])
    header, positions = list(frame.columns), range(frame.shape[1])
    if header == list(column_labels(len(header))) or header == [str(k) for k in positions]:
        return frame.set_axis(positions, axis=1)  # These only number the columns.
    return frame
