"""Settling a category's levels: those of all the candidates, in order, then any retired ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
from formulaic.transforms.contrasts import DiffContrasts, HelmertContrasts, PolyContrasts

from fwdesign.models.formulas.aliases import is_alias
from fwdesign.models.formulas.categories import Labels, as_category
from fwdesign.models.formulas.expressions import Scope, level_array, unwrapped, value_type
from fwdesign.models.formulas.factors import Category
from fwdesign.models.formulas.full_rank import Columns
from fwdesign.models.formulas.interpreter import State
from fwdesign.models.formulas.orders import common_order
from fwdesign.models.formulas.profile import Summary
from fwdesign.models.formulas.retired import retired_levels
from fwdesign.sources.labels import refuse_lookalikes
from fwdesign.sources.source import Source
from fwdesign.support.errors import InputError, listing


@dataclass(frozen=True, eq=False)
class Settled:
    expression: str
    labels: Labels
    levels: list[Any]
    notes: tuple[str, ...]

    def columns(self, reduced: bool) -> Columns:
        names, coding = self.labels.coding(self.expression, self.levels, reduced)
        category = Category(self.expression, level_array(self.levels), coding)
        return {name: (category, k) for k, name in enumerate(names)}


@dataclass(frozen=True, eq=False)
class LevelFinder:
    scope: Scope
    state: State
    summary: Summary
    schema: pa.Schema
    accidental: frozenset[str]  # columns whose dictionaries declare no order
    earlier: Sequence[Source]  # runs already made

    def settle(self, expression: str) -> Settled:
        """Raises ValueError if the formula's own list of levels, or its reference, is wrong."""
        name = self.scope.aliases.restore(expression)
        witnesses = self.summary.levels[expression]
        first_rows = {level: witness.number for level, witness in witnesses.items()}
        notes = list(refuse_lookalikes(name, first_rows)) if is_alias(expression) else []

        labels = self._on_rows(expression, [witness.row for witness in witnesses.values()])
        levels = labels.in_order()
        if len(levels) == 1:
            notes.append(f"{name!r} is {levels[0]!r} in every candidate.")
        if labels.levels is None and self._order_is_a_guess(expression, labels, levels):
            notes.append(
                f"{name!r} takes its levels in the order {listing(levels)}. For another, give "
                "levels= there."
            )
        retired = retired_levels(
            expression, levels, self.scope, self.state, self.schema, self.earlier
        )
        if labels.levels is not None:
            retired = [level for level in retired if level in labels.levels]
        if retired:
            notes.append(
                f"The existing runs have {name!r} at {listing(retired)}, which no candidate has. "
                "The model includes it, and only those runs estimate its effects."
            )
        levels += retired
        if labels.levels is not None and labels.reference is None:
            levels.sort(key=labels.levels.index)
        return Settled(expression, labels, levels, tuple(notes))

    def _on_rows(self, expression: str, rows: list[dict[str, Any]]) -> Labels:
        """The category on rows that hold all its levels, with each column in its declared order."""
        scope = self.scope.narrowed_to(expression)
        fields = [self.schema.field(column) for column in scope.columns]
        plain = pa.schema([(field.name, value_type(field.type)) for field in fields])
        variables = scope.variables(pa.Table.from_pylist(rows, plain))
        for field in fields:
            if pa.types.is_dictionary(field.type):
                alias = scope.aliases.of(field.name)
                order = self._declared(field)
                variables[alias] = pd.Series(
                    pd.Categorical(variables[alias], order, ordered=field.type.ordered)
                )
        value = scope.evaluate(expression, variables, self.state)
        return value if isinstance(value, Labels) else as_category(unwrapped(value))

    def _declared(self, field: pa.Field) -> list[Any] | None:
        if field.name in self.accidental:
            return None
        orders = self.summary.orders.get(field.name, [])
        order = common_order(orders) or None
        if order is None and field.type.ordered and len(orders) > 1:
            raise InputError(
                f"Column {field.name!r} is ordered, but its parts do not agree on one order: one "
                f"has {listing(orders[0])}, and another {listing(orders[1])}. Give all of them "
                "the same categories."
            )
        return order

    def _order_is_a_guess(self, expression: str, labels: Labels, levels: list[Any]) -> bool:
        """Whether contrasts that rest on an order have got only the alphabet's."""
        if not isinstance(labels.scheme(), PolyContrasts | DiffContrasts | HelmertContrasts):
            return False
        return len(levels) > 2 and isinstance(levels[0], str) and levels == sorted(levels)
