"""Taking the limit where float64 meets 0 / 0 or overflows, but the model has a value."""

import math
from collections.abc import Callable
from typing import Any

import mpmath
import numpy as np

from fwdesign.models.nonlinear.graph import Arithmetic, Graph
from fwdesign.models.nonlinear.near_zero import Interval, enclose
from fwdesign.sources.faults import LARGEST
from fwdesign.support.arrays import Floats
from fwdesign.support.watching import watched

#: The model is tried at two points this near, in this many digits, and the values must agree.
DISTANCES, DIGITS = ("1e-30", "1e-45"), 250
AGREEMENT, NEXT_TO_NOTHING = 1e-9, 1e-20


class Constant(float):
    """It keeps all its digits, since log(10) must cancel against what 10^x gives."""

    def __init__(self, digits: str) -> None:
        self.digits = digits


def take_limits(graph: Graph, inputs: Floats, parameters: Floats, outputs: Floats) -> int | None:
    """Mend what is not finite in `outputs`. Return the first column for which that fails, if any.

    All three have a column for each case.
    """
    for which, own in enumerate(inputs):
        cases = np.flatnonzero((own == 0) & ~_are_fine(outputs).all(axis=0))
        if len(cases):
            points = [Interval(each, each) for each in inputs[:, cases]]
            for row, ends in zip(
                outputs, enclose(graph, points, list(parameters[:, cases]), which), strict=True
            ):
                with np.errstate(invalid="ignore"):
                    middle = (ends.low + ends.high) / 2
                    limit = np.where(ends.high - ends.low <= 1e-12 * abs(middle), middle, np.nan)
                row[cases] = np.where(_are_fine(row[cases]) | np.isnan(limit), row[cases], limit)

    if _are_fine(outputs).all():
        return None
    known, many_digits = dict[bytes, Floats](), _many_digits()
    for case in watched("taking limits", np.flatnonzero(~_are_fine(outputs).all(axis=0)).tolist()):
        point = np.append(inputs[:, case], parameters[:, case])
        if (key := point.tobytes()) not in known:
            known[key] = _limit(graph, point, len(inputs), *many_digits)
        own = outputs[:, case]
        outputs[:, case] = np.where(_are_fine(own) | ~_are_fine(known[key]), own, known[key])
        if not _are_fine(outputs[:, case]).all():
            return int(case)
    return None


def in_many_digits(graph: Graph, inputs: Floats, parameters: Floats) -> Floats:
    """The outputs, with a column for each case. They are NaN where only a limit could tell."""
    digits, arithmetic = _many_digits()
    points, copy_of = np.unique(np.vstack([inputs, parameters]).T, axis=0, return_inverse=True)
    found = [
        _at(graph, arithmetic, list(map(digits.mpf, point)), len(inputs))
        for point in watched("evaluating the model in many digits", points.tolist())
    ]
    return np.array(found)[copy_of.ravel()].T


def _at(graph: Graph, arithmetic: Arithmetic, point: list[Any], inputs: int) -> Floats:
    try:
        outputs = graph.evaluate(arithmetic, point[:inputs], point[inputs:])
    except (ArithmeticError, TypeError):
        return np.full(len(graph.outputs), np.nan)
    return np.array([math.nan if each.imag else float(each.real) for each in outputs])


def _are_fine(values: Floats) -> Any:
    return np.abs(values) < LARGEST


def _limit(graph: Graph, point: Floats, inputs: int, digits: Any, arithmetic: Arithmetic) -> Floats:
    """From above, along two different lines. It is NaN where they disagree."""
    found = []
    for line, distance in enumerate(DISTANCES, 1):
        near = [
            digits.mpf(value) + digits.mpf(distance) * (abs(value) or 1) * math.sqrt(2 + k) ** line
            for k, value in enumerate(point.tolist())
        ]
        found.append(_at(graph, arithmetic, near, inputs))
    farther, nearer = found
    with np.errstate(invalid="ignore"):
        agrees = np.abs(farther - nearer) <= AGREEMENT * np.abs(nearer)
        vanishes = np.abs(nearer) <= np.minimum(1e-3 * np.abs(farther), NEXT_TO_NOTHING)
    return np.where(agrees, nearer, np.where(vanishes, 0.0, np.nan))


def _many_digits() -> tuple[Any, Arithmetic]:
    """A context of mpmath's that no other thread has, and its operations."""
    digits = mpmath.mp.clone()
    digits.dps = DIGITS

    def exp(x: Any) -> Any:
        """mpmath would spend all its time on the exponent of something vast."""
        return digits.exp(x) if abs(x) < 1e9 else digits.exp(1e9 * digits.sign(x))

    functions: dict[str, Callable[..., Any]] = {
        name: getattr(digits, name) for name in ("log", "sin", "cos", "tanh", "atan", "power")
    }
    return digits, functions | {
        "constant": lambda number: digits.mpf(getattr(number, "digits", number)),
        "add": digits.fadd,
        "multiply": digits.fmul,
        "raise": digits.power,
        "exp": exp,
        "positive": lambda x: digits.mpf(x > 0),
        "select": lambda test, yes, no: yes if test else no,
    }
