"""Evaluating the expressions of a formula on a batch of rows."""

import ast
import functools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fwdesign.models.formulas.aliases import Aliases
from fwdesign.models.formulas.categories import Labels
from fwdesign.models.formulas.interpreter import Evaluation, State, is_labels
from fwdesign.support.arrays import Floats
from fwdesign.support.arrow import is_number, to_floats
from fwdesign.support.errors import InputError, listing

#: How many rows are tried together and apart, to see whether an expression mixes them.
TRIAL_ROWS = 6


@functools.lru_cache(maxsize=4096)
def tree_of(expression: str) -> ast.expr:
    """The syntax tree of a factor, whose names are aliases. It is shared, so do not change it."""
    return ast.parse(expression, mode="eval").body


@dataclass(frozen=True)
class Scope:
    """How a batch's columns appear to expressions."""

    aliases: Aliases
    columns: tuple[str, ...]
    #: Columns to show as float64, so that no power of an integer can overflow.
    floats: frozenset[str] = frozenset()
    #: The lowest and highest value of each column that is coded to [-1, 1].
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    #: Levels from the lowest to the highest, which hold for runs that come as plain text too.
    ranks: Mapping[str, list[Any]] = field(default_factory=dict)
    #: Columns of text that no expression looks into, so that they may come as dictionaries.
    labels: frozenset[str] = frozenset()

    def values(self, batch: pa.RecordBatch | pa.Table, column: str) -> Any:
        array = batch[column]
        if isinstance(array, pa.ChunkedArray):
            array = array.combine_chunks()
        if pa.types.is_dictionary(array.type):
            array = _for_pandas(array)
        if column in self.ranks:
            return self._ranked(array, column)
        if column not in self.floats:
            return array.to_pandas()
        return pd.Series(self.numbers(array, column), copy=False)

    def numbers(self, array: pa.Array, column: str) -> Floats:
        """The values of one of `floats`."""
        values = to_floats(array)
        if column not in self.ranges:
            return values
        low, high = self.ranges[column]
        return ((values - low) - (high - values)) / (high - low)

    def _ranked(self, array: pa.Array, column: str) -> Any:
        levels = self.ranks[column]
        for level in array.unique().drop_null().to_pylist():
            if level not in levels:
                raise InputError(
                    f"Column {column!r} has the level {level!r}, which has no place in its order: "
                    f"{listing(levels)}."
                )
        return pd.Series(pd.Categorical(array.to_pandas(), levels, ordered=True))

    def variables(self, batch: pa.RecordBatch | pa.Table) -> dict[str, Any]:
        return {self.aliases.of(column): self.values(batch, column) for column in self.columns}

    def narrowed_to(self, expression: str) -> "Scope":
        return replace(self, columns=tuple(self.aliases.used_in(expression)))

    def evaluate(
        self, expression: str, variables: Mapping[str, Any], state: State | None = None
    ) -> Any:
        if expression in variables:
            return variables[expression]
        with self.blaming(f"{expression!r} in the formula"):
            return Evaluation(variables, state).value(tree_of(expression))

    @contextmanager
    def blaming(self, what: str) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):  # A NaN that results is reported with its row.
                yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # The expression is the user's code, and may raise anything.
            raise InputError(self.aliases.restore(f"Cannot evaluate {what}: {error}")) from None


def is_numeric(kind: pa.DataType) -> bool:
    return is_number(kind) and not pa.types.is_boolean(kind)


def value_type(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def unwrapped(value: Any) -> Any:
    """The values themselves, without what formulaic's transforms or `C` wrap them in."""
    if isinstance(value, Labels):
        return value.values
    return getattr(value, "__wrapped__", value)


def is_categorical(value: Any) -> bool:
    declared = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    if declared is not None and declared.value != "unknown":
        return bool(declared.value == "categorical")
    return is_labels(value)


def as_labels(value: Any) -> pa.Array:
    value = unwrapped(value)
    labels = pa.array(value if isinstance(value, pd.Series) else pd.Series(value))
    return labels.combine_chunks() if isinstance(labels, pa.ChunkedArray) else labels


def level_array(levels: Sequence[Any]) -> pa.Array:
    """Arrow alone would take all integers for int64, and cut times to microseconds."""
    if any(isinstance(level, int) and level > np.iinfo(np.int64).max for level in levels):
        unsigned = all(isinstance(level, int) and 0 <= level < 2**64 for level in levels)
        return pa.array(np.array(levels, np.uint64 if unsigned else np.float64))
    if any(getattr(level, "nanosecond", 0) or getattr(level, "nanoseconds", 0) for level in levels):
        return pa.array(pd.Series(levels))
    return pa.array(levels)


def refuse_mixing_rows(expression: str, scope: Scope, head: pa.Table) -> None:
    """Refuse x - x.mean() and its kind, whose value would depend on how the rows are split."""
    scope = scope.narrowed_to(expression)
    picks = np.linspace(0, len(head) - 1, TRIAL_ROWS).astype(np.int64)
    variables = scope.variables(head.select(scope.columns).take(pa.array(picks)))
    rng = np.random.default_rng(0)
    for alias, values in variables.items():  # The first rows of sorted data may all be alike.
        if values.dtype.kind in "iuf":
            shifts = rng.permutation(TRIAL_ROWS).astype(np.int8)
            variables[alias] = pd.Series(values.fillna(0).to_numpy() + shifts)
        elif values.dtype.kind == "b":
            variables[alias] = pd.Series(rng.permutation(TRIAL_ROWS) % 2 == 0)

    def on(rows: slice) -> Any:
        part = {k: series.iloc[rows].reset_index(drop=True) for k, series in variables.items()}
        return np.atleast_1d(np.asarray(unwrapped(scope.evaluate(expression, part))))

    together = on(slice(None))
    apart = np.concatenate([on(slice(k, k + 1)) for k in range(TRIAL_ROWS)])
    if together.shape != apart.shape or not _alike(together, apart) or _counts_rows(expression):
        raise InputError(
            f"{scope.aliases.restore(expression)!r} in the formula does not depend on each row "
            "alone, so it would change with how the rows are split. Write a statistic as a number, "
            "or use center(), scale() or poly(), which are fitted on all the rows."
        )


def _counts_rows(expression: str) -> bool:
    """Whether it numbers the labels that a batch happens to hold, which a trial may not show."""
    nodes = ast.walk(tree_of(expression))
    return any(getattr(node, "attr", "") in ("codes", "factorize") for node in nodes)


def _alike(first: Any, second: Any) -> bool:
    if first.dtype.kind == second.dtype.kind == "f":
        return bool(np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True))
    return bool(((first == second) | (pd.isna(first) & pd.isna(second))).all())


def _for_pandas(array: pa.DictionaryArray) -> pa.DictionaryArray:
    """pandas takes no level twice, and PyArrow 19 converts no unsigned indices."""
    indices, levels = array.indices.cast(pa.int32()), array.dictionary
    if not pa.types.is_nested(levels.type):
        distinct = levels.dictionary_encode()
        if len(distinct.dictionary) < len(levels):
            indices, levels = distinct.indices.take(indices), distinct.dictionary
    return pa.DictionaryArray.from_arrays(indices, levels, ordered=array.type.ordered, safe=False)
