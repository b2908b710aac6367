"""A formula's rows as sparse ones: a term of categories is one entry, placed by the row's levels.

The contrasts are in the basis, so rows are as sparse under any coding as under indicators.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from fwdesign.models.formulas.factors import Category, Piece, Product, Quantity
from fwdesign.numerics.sparse import MOST_DENSE, SparseRows, empty_basis, is_worth_pairing
from fwdesign.support.arrays import Floats
from fwdesign.support.arrow import empty_columns


class Slot(NamedTuple):
    """The regressors that differ only in the columns that they take of some categories."""

    categories: tuple[Category, ...]
    quantities: tuple[tuple[Quantity, Any], ...]

    @classmethod
    def of(cls, product: Product) -> Self:
        _, parts = product
        categories = tuple(piece for piece, _ in parts if isinstance(piece, Category))
        return cls(categories, tuple((p, key) for p, key in parts if isinstance(p, Quantity)))

    @property
    def cells(self) -> int:
        """Its combinations of levels, of which the last category's change fastest."""
        return math.prod(len(category.levels) for category in self.categories)

    def fill_places(self, evaluated: Mapping[Piece, Any], first: int, out: Any) -> None:
        out[:] = evaluated[self.categories[0]] if self.categories else 0
        for category in self.categories[1:]:
            out *= len(category.levels)
            out += evaluated[category].astype(out.dtype)
        out += first

    def fill_values(self, evaluated: Mapping[Piece, Any], out: Floats) -> None:
        columns = [evaluated[quantity][key] for quantity, key in self.quantities]
        out[:] = columns[0] if columns else 1.0
        for column in columns[1:]:
            out *= column


@dataclass(frozen=True, eq=False)
class Slots:
    dense: Sequence[Slot]
    placed: Mapping[Slot, int]  # with the first of its lines in the basis
    basis: Floats

    @classmethod
    def of(cls, products: Sequence[Product]) -> Self | None:
        """None if the rows are not sparse enough."""
        owners = [Slot.of(product) for product in products]
        # Any slot that always holds a 1 can stand for the intercept too.
        ones = [slot for slot in owners if slot.categories and not slot.quantities]
        owners = [ones[0] if ones and slot == Slot((), ()) else slot for slot in owners]
        slots = list(dict.fromkeys(owners))
        dense = [slot for slot in slots if not slot.categories][:MOST_DENSE]
        firsts, columns = {}, 0
        for slot in dict.fromkeys([*dense, *slots]):
            firsts[slot], columns = columns, columns + slot.cells
        if not is_worth_pairing(len(slots) - len(dense), columns, len(products)):
            return None

        basis = empty_basis(columns, len(products))
        for k, (slot, (scale, parts)) in enumerate(zip(owners, products, strict=True)):
            coding = np.array([float(scale)])
            for piece, key in parts:
                if isinstance(piece, Category):
                    coding = np.outer(coding, piece.coding[key]).ravel()
            basis[firsts[slot] : firsts[slot] + slot.cells, k] = coding
        return cls(dense, {slot: firsts[slot] for slot in slots if slot not in dense}, basis)

    def __len__(self) -> int:
        return len(self.dense) + len(self.placed)

    def rows(self, evaluated: Mapping[Piece, Any], count: int) -> SparseRows:
        places = np.empty((len(self.placed), count), np.uint16)
        for (slot, first), out in zip(self.placed.items(), places, strict=True):
            slot.fill_places(evaluated, first, out)
        has_values = any(slot.quantities for slot in self.placed)
        values = _values(list(self.placed), evaluated, count) if has_values else None
        return SparseRows(places, values, _values(self.dense, evaluated, count), self.basis)


def _values(slots: Sequence[Slot], evaluated: Mapping[Piece, Any], count: int) -> Floats:
    values = empty_columns(count, len(slots)).T
    with np.errstate(all="ignore"):
        for slot, out in zip(slots, values, strict=True):
            slot.fill_values(evaluated, out)
    return values
