"""A formula's factors, and their values on a batch of rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from formulaic.utils.cast import as_columns

from fwdesign.models.formulas.expressions import Scope, as_labels, unwrapped, value_type
from fwdesign.models.formulas.interpreter import State
from fwdesign.sources.faults import BadCellError
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.arrow import is_text, null_mask, to_numpy
from fwdesign.support.errors import InputError, nearest


@dataclass(frozen=True)
class Quantity:
    """A numeric factor: one column, or several, as a spline has.

    `expressions.tree_of(expression)` is its syntax tree, whose names are the scope's aliases.
    """

    expression: str


@dataclass(frozen=True, eq=False)
class Category:
    expression: str
    levels: pa.Array
    coding: Floats  # coding[k, l] is column k at level l


Piece = Quantity | Category
#: A regressor: a number times some columns, each given by its factor and its key there.
Product = tuple[float, tuple[tuple[Piece, Any], ...]]


def columns_of(value: Any) -> dict[Any, Floats]:
    """A numeric factor's columns by key. A lone column has the key None."""
    columns = unwrapped(as_columns(value))
    if not isinstance(columns, Mapping):
        return {None: np.asarray(columns, np.float64)}
    wanted = {key: each for key, each in columns.items() if not str(key).startswith("__")}
    return {key: np.asarray(unwrapped(each), np.float64) for key, each in wanted.items()}


class Variables(Mapping[str, Any]):
    """A batch's columns by alias. pandas holds the GIL, so it gets only those that need it."""

    def __init__(self, scope: Scope, state: State | None, batch: pa.RecordBatch) -> None:
        self.scope, self.state, self.batch = scope, state, batch
        self.columns = {scope.aliases.of(column): column for column in scope.columns}
        self.converted: dict[str, Any] = {}

    def __getitem__(self, alias: str) -> Any:
        if alias not in self.converted:
            self.converted[alias] = self.scope.values(self.batch, self.columns[alias])
        return self.converted[alias]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)

    def labels(self, expression: str) -> pa.Array:
        column = self.columns.get(expression)
        is_bare = column is not None and column not in self.scope.ranks
        if is_bare and is_text(value_type(self.batch[column].type)):
            return self.batch[column]
        return as_labels(self.scope.evaluate(expression, self, self.state))

    def numbers(self, quantity: Quantity) -> dict[Any, Floats]:
        column = self.columns.get(quantity.expression)
        if column is not None and column in self.scope.floats:
            return {None: self.scope.numbers(self.batch[column], column)}
        return columns_of(self.scope.evaluate(quantity.expression, self, self.state))

    def codes(self, category: Category, start: int, offsets: Indices | None) -> Any:
        """Each row's level, as an integer of any width. Rows are numbered as in `Batch`."""
        labels = self.labels(category.expression)
        try:
            codes = _codes(labels, category.levels)
        except pa.ArrowException:
            name = self.scope.aliases.restore(category.expression)
            kinds = f"{labels.type} here, but {category.levels.type} among the candidates"
            raise InputError(f"The levels of {name!r} are {kinds}.") from None
        if codes.null_count:
            k = int(null_mask(codes).argmax())
            row = start + int(k if offsets is None else offsets[k])
            level = labels[k].as_py()
            like = nearest(level, category.levels.to_pylist()) if isinstance(level, str) else None
            hint = "" if like is None else f" (is it {like!r}?)"
            found = f"the level {level!r}, which no candidate has{hint},"
            raise BadCellError(row, self.scope.aliases.restore(category.expression), found)
        return to_numpy(codes)


def _codes(labels: pa.Array, levels: pa.Array) -> pa.Array:
    if not pa.types.is_dictionary(labels.type):
        return _positions(labels, levels)
    positions = _positions(labels.dictionary, levels)
    is_in_order = not positions.null_count and np.array_equal(
        to_numpy(positions), np.arange(len(positions))
    )
    if is_in_order and pa.types.is_signed_integer(labels.indices.type):
        return labels.indices
    return positions.take(labels.indices)


def _positions(labels: pa.Array, levels: pa.Array) -> pa.Array:
    if pa.types.is_temporal(levels.type):  # Dates come back from CSV as text.
        labels = labels.cast(levels.type)
    return pc.index_in(labels, levels)
