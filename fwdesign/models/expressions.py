"""Evaluating the expressions of a formula on a batch of rows."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from fwdesign.arrow import is_number, to_floats
from fwdesign.errors import InputError
from fwdesign.models.text import Aliases

_FROM_NUMPY = (
    "sqrt sin cos tan sinh cosh tanh log1p expm1 abs sign floor ceil round minimum maximum"
)
FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    "exp10": lambda x: 10.0**x,  # formulaic's own computes x^10.
    "pi": math.pi,
}
#: Transforms that learn from the data, and so must learn from all of it.
SPLINES = frozenset({"bs", "cr", "cs", "cc"})
STATEFUL = SPLINES | {"center", "scale", "standardize", "poly"}


@dataclass(frozen=True)
class Scope:
    """How a batch's columns appear to expressions."""

    aliases: Aliases
    columns: tuple[str, ...]
    #: Columns to show as float64, so that no power of an integer can overflow.
    floats: frozenset[str] = frozenset()
    #: The lowest and highest value of each column that is coded to [-1, 1].
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def values(self, batch: pa.RecordBatch | pa.Table, column: str) -> Any:
        array = batch[column]
        if isinstance(array, pa.ChunkedArray):
            array = array.combine_chunks()
        if column not in self.floats:
            return array.to_pandas()
        values = to_floats(array)
        if column in self.ranges:
            low, high = self.ranges[column]
            values = ((values - low) - (high - values)) / (high - low)
        return pd.Series(values, copy=False)

    def variables(self, batch: pa.RecordBatch | pa.Table) -> dict[str, Any]:
        return {self.aliases.of(column): self.values(batch, column) for column in self.columns}

    def evaluate(
        self, expression: str, variables: Mapping[str, Any], state: Any = None, shown: str = ""
    ) -> Any:
        if expression in variables:
            return variables[expression]
        try:
            with np.errstate(all="ignore"):  # A NaN that results is reported with its row.
                return stateful_eval(expression, FUNCTIONS | dict(variables), None, state, None)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # The expression is the user's code, and may raise anything.
            message = f"Cannot evaluate {shown or f'{expression!r} in the formula'}: {error}"
            raise InputError(self.aliases.restore(message)) from None


def is_numeric(kind: pa.DataType) -> bool:
    return is_number(kind) and not pa.types.is_boolean(kind)


def unwrapped(value: Any) -> Any:
    """formulaic wraps what its transforms return."""
    return getattr(value, "__wrapped__", value)


def is_categorical(value: Any) -> bool:
    declared = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    if declared is not None and declared.value != "unknown":
        return bool(declared.value == "categorical")
    return getattr(getattr(value, "dtype", None), "kind", "f") in "OUS"


def as_labels(value: Any) -> pa.Array:
    value = unwrapped(value)
    labels = pa.array(value if isinstance(value, pd.Series) else pd.Series(value))
    return labels.combine_chunks() if isinstance(labels, pa.ChunkedArray) else labels


def stateful_calls(expression: str) -> list[ast.Call]:
    return [
        node
        for node in ast.walk(ast.parse(expression, mode="eval"))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in STATEFUL and node.args
    ]


def refuse_mixing_rows(expression: str, scope: Scope, head: pa.Table) -> None:
    """Refuse x - x.mean() and its kind, whose value would depend on how the rows are split."""

    class Stateless(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> Any:
            stateful = getattr(node.func, "id", "") in STATEFUL and node.args
            return self.visit(node.args[0]) if stateful else self.generic_visit(node)

    probe = ast.unparse(Stateless().visit(ast.parse(expression, mode="eval")))
    picks = np.linspace(0, len(head) - 1, 6).astype(np.int64)
    variables, rng = scope.variables(head.take(pa.array(picks))), np.random.default_rng(0)
    for column in scope.columns:  # The first rows of sorted data may all be alike.
        if is_numeric(head.schema.field(column).type):
            alias = scope.aliases.of(column)
            varied = variables[alias].fillna(0).to_numpy() + rng.permutation(6).astype(np.int8)
            variables[alias] = pd.Series(varied)

    def on(rows: slice) -> Any:
        part = {k: series.iloc[rows].reset_index(drop=True) for k, series in variables.items()}
        return np.atleast_1d(np.asarray(unwrapped(scope.evaluate(probe, part))))

    together = on(slice(None))
    apart = np.concatenate([on(slice(k, k + 1)) for k in range(6)])
    if together.shape != apart.shape or not _alike(together, apart):
        raise InputError(
            f"{scope.aliases.restore(expression)!r} in the formula does not depend on each row "
            "alone, so it would change with how the rows are split. Write a statistic as a number, "
            "or use center(), scale() or poly(), which are fitted on all the rows."
        )


def _alike(first: Any, second: Any) -> bool:
    if first.dtype.kind == second.dtype.kind == "f":
        return bool(np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True))
    return bool(((first == second) | (pd.isna(first) & pd.isna(second))).all())
