"""A condition on a grid's rows, written as text."""

import ast
import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fwdesign.models.formulas import dialect
from fwdesign.models.formulas.aliases import Aliases, with_aliases
from fwdesign.models.formulas.expressions import Scope
from fwdesign.models.formulas.functions import FUNCTIONS
from fwdesign.models.formulas.interpreter import COMPARISONS, Evaluation, is_labels
from fwdesign.models.formulas.transforms import fitted_calls
from fwdesign.support.errors import InputError, unknown

#: The relative error that a level may have: it has usually been through a few operations.
ROUNDING = 1e-14
#: Functions whose result is off by no more than their arguments are.
_GENTLE = frozenset(
    ["I", "abs", "sin", "cos", "tanh", "pmin", "pmax", "minimum", "maximum", "where", "ifelse"]
)


class Condition:
    """Python's or R's syntax, in which `and`, `or`, `not`, `in` and `a < b < c` apply row by row.

    Numbers that differ only by rounding are equal, so that 0.1 + 0.2 <= 0.3 keeps a boundary.
    `tree` is the parsed condition, whose names are `scope.aliases`.
    """

    def __init__(self, text: str, columns: Sequence[str]) -> None:
        aliases = Aliases(tuple(columns))
        source = with_aliases(text, aliases, FUNCTIONS, "the grid's condition")
        try:
            self.tree = dialect.parse(source)
        except SyntaxError as error:
            raise InputError(f"The condition {text!r} cannot be parsed: {error.msg}.") from None
        for call in fitted_calls(self.tree):
            raise InputError(
                f"The condition {text!r} does not depend on each row alone, since "
                f"{dialect.called(call)}() looks at all of them. Write any statistic as a number."
            )
        self.text = text
        self.scope = Scope(aliases, tuple(aliases.used_in(source)))

    def conjuncts(self) -> "list[Condition]":
        """The conditions that it joins by `and`, with a < b < c as two."""
        parts = []
        for tree in _conjuncts(self.tree):
            part = copy.copy(self)
            part.tree, part.scope = tree, self.scope.narrowed_to(ast.unparse(tree))
            parts.append(part)
        return parts

    def __call__(self, frame: Any) -> Any:
        variables = {self.scope.aliases.of(column): frame[column] for column in self.scope.columns}
        with self.scope.blaming(f"the condition {self.text!r}"):
            return _Forgiving(variables).value(self.tree)


def _conjuncts(tree: ast.expr) -> list[ast.expr]:
    match tree:
        case ast.BoolOp(ast.And(), operands):
            return [part for operand in operands for part in _conjuncts(operand)]
        case ast.Compare(left, comparisons, rights):
            links = zip([left, *rights], comparisons, rights, strict=False)
            return [ast.Compare(first, [link], [second]) for first, link, second in links]
    return [tree]


class _Forgiving(Evaluation):
    """Compares numbers to within their rounding errors, and refuses a level that is misspelt."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        super().__init__(variables)
        self.known: dict[ast.expr, Any] = {}

    def value(self, node: ast.expr) -> Any:
        if node not in self.known:
            self.known[node] = super().value(node)
        return self.known[node]

    def compare(self, comparison: type, left: ast.expr, right: ast.expr) -> Any:
        first, second = self.value(left), self.value(right)
        for column, other in (first, second), (second, first):
            if hasattr(column, "cat") and np.ndim(other) == 0:
                _require_level(column, other, comparison)
        if is_labels(first) or is_labels(second):
            return super().compare(comparison, left, right)
        first, second = np.asarray(first), np.asarray(second)
        holds = COMPARISONS[comparison](first, second)
        if "f" not in (first.dtype.kind, second.dtype.kind):
            return holds
        margin = self._error(left) + self._error(right)
        tied = (np.abs(first - second) <= margin) & (margin < np.inf)
        if comparison in (ast.Eq, ast.LtE, ast.GtE):
            return holds | tied
        return holds & ~tied

    def _error(self, node: ast.expr) -> Any:
        """A bound, to first order, on the rounding error in a value."""
        value = np.asarray(self.value(node))
        if value.dtype.kind != "f":
            return 0.0
        match node:
            case ast.UnaryOp(_, operand):
                return self._error(operand)
            case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mod(), right):
                return self._error(left) + self._error(right)
            case ast.BinOp(left, ast.Mult(), right):
                return self._error(left) * self._size(right) + self._size(left) * self._error(right)
            case ast.BinOp(left, ast.Div(), right):
                return (self._error(left) + np.abs(value) * self._error(right)) / self._size(right)
            case ast.BinOp(left, ast.Pow(), right):
                moved = (self._size(left) + self._error(left)) ** np.asarray(self.value(right))
                return np.abs(moved - np.abs(value)) + ROUNDING * np.abs(value)
        error = max(ROUNDING, float(np.finfo(value.dtype).eps)) * np.abs(value)
        if isinstance(node, ast.Call):
            name = dialect.called(node).removeprefix("np.")
            if name in _GENTLE:
                return error + sum(self._error(argument) for argument in node.args)
            if name in ("log", "log2", "log10"):
                return error + self._error(node.args[0]) / self._size(node.args[0])
            if name == "sqrt":
                return np.sqrt(self._size(node.args[0]) + self._error(node.args[0])) - value + error
        return error

    def _size(self, node: ast.expr) -> Any:
        return np.abs(np.asarray(self.value(node), np.float64))


def _require_level(column: Any, level: Any, comparison: type) -> None:
    levels = column.cat.categories
    if level not in levels and comparison in (ast.Eq, ast.NotEq):
        raise InputError(unknown("level", level, map(str, levels), "the grid's condition"))
