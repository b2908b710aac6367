"""A limit's expression, which is in the language of conditions, and so needs pandas."""

import ast
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from fwdesign.limits.traits import Batch, Trait, missing_cells
from fwdesign.models.formulas.conditions import Condition
from fwdesign.models.formulas.expressions import is_numeric, refuse_mixing_rows
from fwdesign.models.inspection import Inspector
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.errors import InputError


class Expression(Trait):
    """One that is true or false counts 1 or 0."""

    def __init__(self, condition: Condition) -> None:
        self.condition, self.columns = condition, condition.scope.columns

    def values(self, batch: Batch, numbers: Indices) -> Floats:
        scope = self.condition.scope
        with _reworded(), scope.blaming(f"{self.condition.text!r} as a number"):
            found = self.condition({column: scope.values(batch, column) for column in self.columns})
            values = np.array(np.broadcast_to(np.asarray(found, np.float64), len(numbers)))
        for column in self.columns:  # A comparison would take a missing value for false.
            values[missing_cells(batch[column])] = np.nan
        return values


def as_expression(text: str, inspector: Inspector) -> Expression:
    source = inspector.source
    with _reworded():
        condition = Condition(text, [*dict.fromkeys([*source.names, *source.unusable])])
    columns = condition.scope.columns
    source.require(columns)
    inspector.refuse_stray_text(columns)
    floats = frozenset(name for name in columns if is_numeric(source.schema.field(name).type))
    condition.scope = replace(condition.scope, floats=floats)
    if columns:
        _refuse_mixing_rows(condition, inspector)
    return Expression(condition)


def _refuse_mixing_rows(condition: Condition, inspector: Inspector) -> None:
    """x - x.mean() would change with how the rows are split."""
    if any(isinstance(node, ast.Attribute | ast.Call) for node in ast.walk(condition.tree)):
        with _reworded():
            head = inspector.head(condition.scope.columns)
            refuse_mixing_rows(ast.unparse(condition.tree), condition.scope, head)


@contextmanager
def _reworded() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        message = str(error).replace("the grid's condition", "the expression")
        message = message.replace("he condition", "he expression").replace(" in the formula", "")
        raise InputError(message) from None
