"""Settling a condition for many rows at once, from partition values and statistics.

Whatever is not certain is left open, and those rows are read.
"""

import ast
import datetime
import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fwdesign.models.filters.row_tests import Level, TextTest
from fwdesign.sources.source import Extremes, Stretch
from fwdesign.support.watching import watched

#: Whether something holds in every row, or in none. None if it may hold in some.
Verdict = bool | None

#: A condition takes numbers to be equal if they differ by rounding, even that of float32.
MARGIN = 1e-6

_MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.Gt: ast.Lt, ast.LtE: ast.GtE, ast.GtE: ast.LtE}


class Judge:
    def __init__(self, test: TextTest) -> None:
        self.test = test
        self._clauses = {test.tree: test}
        self._known: dict[tuple[Any, ...], bool] = {}
        self._stretches: Sequence[Stretch] = ()

    def verdicts(self, stretches: Sequence[Stretch]) -> list[Verdict]:
        self._stretches, tree = stretches, self.test.tree
        return [
            self._of(tree, each) if each.constants or each.extremes else None
            for each in watched("reading statistics", stretches)
        ]

    def excludes(self, stretches: Sequence[Stretch]) -> list[bool]:
        return [verdict is False for verdict in self.verdicts(stretches)]

    def _of(self, node: ast.expr, stretch: Stretch) -> Verdict:
        if node not in self._clauses:
            self._clauses[node] = self.test.of_clause(node)
        clause = self._clauses[node]
        is_constant = clause.columns and set(clause.columns) <= stretch.constants.keys()
        if is_constant and not clause.may_mix_rows:
            return self._on_constants(node, stretch)
        match node:
            case ast.BoolOp(ast.And(), operands):
                return _all(self._of(operand, stretch) for operand in operands)
            case ast.BoolOp(ast.Or(), operands):
                return _any(self._of(operand, stretch) for operand in operands)
            case ast.UnaryOp(ast.Not(), operand):
                return _not(self._of(operand, stretch))
            case ast.Compare(first, operators, others):
                links = zip([first, *others], operators, others, strict=False)
                return _all(self._compared(a, type(op), b, stretch) for a, op, b in links)
        return None

    def _on_constants(self, node: ast.expr, stretch: Stretch) -> bool:
        """One row stands for a stretch, whatever the expression. All are tested in one batch."""
        clause = self._clauses[node]

        def row_of(each: Stretch) -> dict[str, Any]:
            return {name: each.constants[name] for name in clause.columns}

        key = node, repr(row_of(stretch))
        if key not in self._known:
            alike = (s for s in self._stretches if s.constants.keys() >= set(clause.columns))
            rows = {(node, repr(row)): row for row in map(row_of, alike)}
            schema = pa.schema(map(self.test.schema.field, clause.columns))
            holds = clause(pa.RecordBatch.from_pylist(list(rows.values()), schema))
            self._known.update(zip(rows, holds.tolist(), strict=True))
        return self._known[key]

    def _compared(self, left: ast.expr, operator: type, right: ast.expr, known: Stretch) -> Verdict:
        if operator in (ast.NotEq, ast.NotIn):
            opposite = ast.Eq if operator is ast.NotEq else ast.In
            return _not(self._compared(left, opposite, right, known))
        if operator is ast.In:
            if not isinstance(right, ast.List | ast.Tuple | ast.Set):
                return None
            return _any(self._compared(left, ast.Eq, member, known) for member in right.elts)
        if self.test.column_at(left) is None:
            left, operator, right = right, _MIRRORED.get(operator, operator), left
        name = self.test.column_at(left)
        if name is None or name not in known.extremes:
            return None
        kind = self.test.schema.field(name).type
        if pa.types.is_dictionary(kind) and kind.ordered:  # Statistics go by the alphabet.
            return None
        return _within(known.extremes[name], operator, _literal(right))


def may_hold(stretch: Stretch, level: Level) -> bool:
    name, label = level
    if name in stretch.constants:
        return bool(stretch.constants[name] == label)
    return (
        name not in stretch.extremes or _within(stretch.extremes[name], ast.Eq, label) is not False
    )


def _within(extremes: Extremes, operator: type, value: Any) -> Verdict:
    """`column <operator> value`, which is false wherever the column is missing."""
    low, high, complete = extremes
    if isinstance(value, np.datetime64) and isinstance(low, datetime.date):
        low, high, value = (pd.Timestamp(pd.Timestamp(each).asm8) for each in (low, high, value))
    elif isinstance(value, int | float) and isinstance(low, int | float | Decimal):
        if not (isinstance(value, int) and isinstance(low, int)):
            low, high = _widened(float(low), value, -1), _widened(float(high), value, 1)
    elif not (isinstance(value, str) and isinstance(low, str)):
        return None
    cases: dict[type, tuple[bool, bool]] = {
        ast.Eq: (value < low or high < value, low == value == high),
        ast.Lt: (low >= value, high < value),
        ast.LtE: (low > value, high <= value),
        ast.Gt: (high <= value, low > value),
        ast.GtE: (high < value, low >= value),
    }
    never, always = cases[operator]
    if never:
        return False
    return True if always and complete else None


def _widened(bound: float, value: float, direction: int) -> float:
    margin = MARGIN * (abs(bound) + abs(value))
    return bound + direction * margin if math.isfinite(margin) else bound


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)):
            return -value
    return None


def _not(verdict: Verdict) -> Verdict:
    return None if verdict is None else not verdict


def _all(verdicts: Iterable[Verdict]) -> Verdict:
    found = set(verdicts)
    if False in found:
        return False
    return None if None in found else True


def _any(verdicts: Iterable[Verdict]) -> Verdict:
    return _not(_all(map(_not, verdicts)))
