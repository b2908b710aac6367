"""Expanding a batch of rows under a fitted formula.

formulaic's own `get_model_matrix` costs milliseconds a call and several copies, mostly under the
GIL. Here each factor is evaluated once, and each regressor is written in place as their product.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fwdesign.models.encoder import Encoder
from fwdesign.models.formulas.expressions import Scope
from fwdesign.models.formulas.factors import Category, Piece, Product, Variables
from fwdesign.models.formulas.interpreter import State
from fwdesign.models.formulas.slots import Slots
from fwdesign.passes.candidates import Batch, Scorable
from fwdesign.passes.sparse_batch import SparseBatch
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.arrow import empty_columns
from fwdesign.support.lazy import lazy


class _Neighbours(NamedTuple):
    """Regressors that are written at once. A category comes with the coding of each of them."""

    columns: slice
    scale: float
    parts: list[tuple[Piece, Any]]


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

    @property
    def labels(self) -> frozenset[str]:
        return self.scope.labels

    @property
    def scored_width(self) -> int:
        return self.width if self._slots is None else len(self._slots)

    def encode(self, batch: pa.RecordBatch, start: int, offsets: Indices | None = None) -> Batch:
        evaluated = self._evaluate(batch, start, offsets)
        return Batch(self._regressors(evaluated, len(batch)), start, offsets)

    def to_score(self, batch: pa.RecordBatch, start: int, offsets: Indices | None) -> Scorable:
        if self._slots is None:
            return self.encode(batch, start, offsets)
        evaluated = self._evaluate(batch, start, offsets)

        def written_out(positions: Indices) -> Batch:
            some = {piece: _at(found, positions) for piece, found in evaluated.items()}
            kept = positions if offsets is None else offsets[positions]
            return Batch(self._regressors(some, len(positions)), start, kept)

        return SparseBatch(self._slots.rows(evaluated, len(batch)), written_out)

    @lazy
    def _slots(self) -> Slots | None:
        return Slots.of(self.products)

    @lazy
    def _neighbours(self) -> list[_Neighbours]:
        def shared(product: Product) -> Product:
            scale, parts = product
            return scale, tuple((p, None if isinstance(p, Category) else key) for p, key in parts)

        found, first = [], 0
        for (scale, parts), group in groupby(self.products, shared):
            members, coded = [own for _, own in group], list(parts)
            for k, (piece, _) in enumerate(parts):
                if isinstance(piece, Category):
                    coded[k] = piece, piece.coding[[member[k][1] for member in members]]
            found.append(_Neighbours(slice(first, first + len(members)), scale, coded))
            first += len(members)
        return found

    def _evaluate(
        self, batch: pa.RecordBatch, start: int, offsets: Indices | None
    ) -> dict[Piece, Any]:
        """Each quantity's columns, and each row's level of each category."""
        variables = Variables(self.scope, self.state, batch)
        evaluated: dict[Piece, Any] = {}
        with np.errstate(all="ignore"):
            for piece in dict.fromkeys(p for each in self._neighbours for p, _ in each.parts):
                if isinstance(piece, Category):
                    evaluated[piece] = variables.codes(piece, start, offsets)
                else:
                    evaluated[piece] = variables.numbers(piece)
        return evaluated

    def _regressors(self, evaluated: Mapping[Piece, Any], count: int) -> Floats:
        x = empty_columns(count, len(self.names))
        with np.errstate(all="ignore"):
            for columns, scale, parts in self._neighbours:
                out, terms = x.T[columns], []
                for piece, key in parts:
                    found = evaluated[piece]
                    terms.append(key.take(found, 1) if isinstance(piece, Category) else found[key])
                if scale != 1 or not terms:
                    terms.append(scale)
                if len(terms) == 1:
                    out[:] = terms[0]
                    continue
                np.multiply(terms[0], terms[1], out=out)
                for term in terms[2:]:
                    out *= term
        return x


def _at(found: Any, positions: Indices) -> Any:
    if isinstance(found, dict):
        return {key: column[positions] for key, column in found.items()}
    return found[positions]
