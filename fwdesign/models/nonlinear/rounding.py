"""Finding where float64 gives a mean or a derivative that is finite, but wrong.

(x^k - 1) / k has no digits left at k = 1e-17, which is what a quadrature rule calls zero. In a
steep Hill model, one factor of a product may underflow while another is vast.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fwdesign.models.nonlinear.graph import NUMPY, Graph
from fwdesign.support.arrays import EPS, Floats, Indices, Mask

#: An error may be this fraction of the largest value in its column, under its scenario.
ALLOWED = 1e-7
#: What an underflow may lose, and an error too small to matter in any regressor that is accepted.
UNDERFLOW, NOTHING = float(np.finfo(np.float64).tiny), 1e-120


class _Rounded(NamedTuple):
    value: Any
    error: Any = 0.0


def _tracking(function: Callable[..., Any]) -> Callable[..., _Rounded]:
    """The result's own rounding, and how far it moves as each operand does by its error."""

    def apply(*operands: Any) -> _Rounded:
        plain = [getattr(each, "value", each) for each in operands]
        value = function(*plain)
        error = EPS * np.abs(value) + UNDERFLOW
        for k, each in enumerate(operands):
            if np.any(shift := getattr(each, "error", 0.0)):
                error = error + np.abs(
                    function(*plain[:k], plain[k] + shift, *plain[k + 1 :]) - value
                )
        return _Rounded(value, np.where(np.isfinite(value), error, 0.0))

    return apply


_TRACKING = {name: _tracking(function) for name, function in NUMPY.items()} | {
    "constant": lambda number: _Rounded(np.float64(number)),
    "positive": lambda x: _Rounded(NUMPY["positive"](x.value)),
}


def _with_errors(graph: Graph, inputs: Floats, parameters: Floats) -> tuple[Floats, Floats]:
    """The outputs' sizes and errors, by output, row and scenario. Zero where not finite."""
    operands = [_Rounded(each) for each in inputs[:, :, None]], list(map(_Rounded, parameters))
    shape, outputs = (inputs.shape[1], parameters.shape[1]), graph.evaluate(_TRACKING, *operands)
    values, errors = (
        np.array([np.broadcast_to(each, shape) for each in part])
        for part in zip(*outputs, strict=True)
    )
    return np.where(np.isfinite(values), np.abs(values), 0.0), errors


class Doubts(NamedTuple):
    """The scenarios under which some trial rows lose their digits, and their columns' sizes."""

    scenarios: Indices
    sizes: Floats  # by output, and by those scenarios

    @classmethod
    def on(cls, graph: Graph, inputs: Floats, parameters: Floats, at_once: int) -> "Doubts":
        found, sizes = [], []
        for first in range(0, parameters.shape[1], at_once):
            values, errors = _with_errors(graph, inputs, parameters[:, first : first + at_once])
            largest = values.max(axis=1, where=errors < values / 100, initial=0.0)
            is_doubtful = _are_lost(values, errors, largest).any(axis=(0, 1))
            found.append(first + np.flatnonzero(is_doubtful))
            sizes.append(largest[:, is_doubtful])
        return cls(np.concatenate(found), np.hstack(sizes))

    def cases(self, graph: Graph, inputs: Floats, parameters: Floats) -> tuple[Indices, Indices]:
        """Among any rows: the row and the scenario of each case that has lost them."""
        values, errors = _with_errors(graph, inputs, parameters[:, self.scenarios])
        rows, positions = np.nonzero(_are_lost(values, errors, self.sizes).any(axis=0))
        return rows, self.scenarios[positions]


def _are_lost(values: Floats, errors: Floats, sizes: Floats) -> Mask:
    return ~(errors <= ALLOWED * np.maximum(values, sizes[:, None]) + NOTHING)
