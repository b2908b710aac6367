"""Expanding a batch of rows under a fitted formula.

formulaic's own `get_model_matrix` costs milliseconds a call and several copies, mostly under the
GIL. Here each factor is evaluated once, and each regressor is written in place as their product.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from formulaic.utils.cast import as_columns

from fwdesign.models.encoder import Encoder
from fwdesign.models.formulas.expressions import Scope, as_labels, unwrapped
from fwdesign.models.formulas.interpreter import State
from fwdesign.passes.candidates import Batch
from fwdesign.sources.faults import BadCellError
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.arrow import empty_columns, null_mask, to_numpy
from fwdesign.support.errors import InputError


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


@dataclass(frozen=True, eq=False)
class FormulaEncoder(Encoder):
    scope: Scope
    state: State
    products: Sequence[Product]
    names: tuple[str, ...]
    precision: Floats
    notes: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.scope.columns

    @property
    def quantities(self) -> frozenset[str]:
        """The columns that must be numbers."""
        return self.scope.floats

    def encode(self, batch: pa.RecordBatch, start: int, offsets: Indices | None = None) -> Batch:
        rows = Batch(empty_columns(len(batch), len(self.names)), start, offsets)
        variables = self.scope.variables(batch)
        evaluated: dict[Piece, Any] = {}

        def column(piece: Piece, key: Any) -> Floats:
            if piece not in evaluated:
                evaluated[piece] = self._evaluate(piece, variables, rows)
            found = evaluated[piece]
            return piece.coding[key].take(found) if isinstance(piece, Category) else found[key]

        with np.errstate(all="ignore"):
            for out, (scale, parts) in zip(rows.x.T, self.products, strict=True):
                terms: list[Any] = [column(*part) for part in parts]
                if scale != 1 or not terms:
                    terms.append(scale)
                if len(terms) == 1:
                    out[:] = terms[0]
                    continue
                np.multiply(terms[0], terms[1], out=out)
                for term in terms[2:]:
                    out *= term
        return rows

    def _evaluate(self, piece: Piece, variables: Mapping[str, Any], rows: Batch) -> Any:
        """A quantity's columns, or each row's level of a category."""
        value = self.scope.evaluate(piece.expression, variables, self.state)
        if isinstance(piece, Quantity):
            return columns_of(value)
        labels, name = as_labels(value), self.scope.aliases.restore(piece.expression)
        try:
            if pa.types.is_dictionary(labels.type):
                codes = _positions(labels.dictionary, piece.levels).take(labels.indices)
            else:
                codes = _positions(labels, piece.levels)
        except pa.ArrowException:
            kinds = f"{labels.type} here, but {piece.levels.type} among the candidates"
            raise InputError(f"The levels of {name!r} are {kinds}.") from None
        if codes.null_count:
            k = null_mask(codes).argmax()
            found = f"the level {labels[k].as_py()!r}, which no candidate has,"
            raise BadCellError(rows.number(k), name, found)
        return to_numpy(codes).astype(np.intp)


def _positions(labels: pa.Array, levels: pa.Array) -> pa.Array:
    if pa.types.is_temporal(levels.type):  # Dates come back from CSV as text.
        labels = labels.cast(levels.type)
    return pc.index_in(labels, levels)
