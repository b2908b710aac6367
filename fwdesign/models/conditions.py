"""A condition on a grid's rows, written as text."""

import ast
import re
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from fwdesign.errors import InputError, unknown
from fwdesign.models.expressions import FUNCTIONS, Scope
from fwdesign.models.text import Aliases, with_aliases

#: As in R and pandas' queries, these bind more loosely than comparisons.
_WORDS = {"&": " and ", "|": " or ", "~": " not ", "!": " not "}


class Condition:
    """Python syntax, in which `and`, `or`, `not`, `in` and `a < b < c` apply row by row.

    Numbers that differ only by rounding are equal, so that 0.1 + 0.2 <= 0.3 keeps a boundary.
    """

    def __init__(self, text: str, columns: Sequence[str]) -> None:
        aliases = Aliases(tuple(columns))
        source = with_aliases(text, aliases, FUNCTIONS, "the grid's condition")
        source = re.sub(
            r"""('[^']*'|"[^"]*")|&&?|\|\|?|~|!(?!=)""", lambda m: m[1] or _WORDS[m[0][0]], source
        )
        try:
            tree = ast.parse(source.strip(), mode="eval")
        except SyntaxError as error:
            raise InputError(f"The condition {text!r} cannot be parsed: {error.msg}.") from None
        self.text, self.expression = text, ast.unparse(_RowByRow().visit(tree))
        self.scope = Scope(aliases, tuple(aliases.used_in(self.expression)))

    def __call__(self, frame: Any) -> Any:
        variables = {self.scope.aliases.of(column): frame[column] for column in self.scope.columns}
        variables |= {"_compare": _compare, "_truth": _truth}
        return self.scope.evaluate(self.expression, variables, shown=f"the condition {self.text!r}")


def _truth(value: Any) -> Any:
    return np.asarray(value) != 0


def _compare(operator: str, left: Any, right: Any, *operands: Any) -> Any:
    if operator in ("In", "NotIn"):
        found = reduce(
            np.logical_or, [_compare("Eq", left, each, *operands) for each in right], False
        )
        return found if operator == "In" else ~found
    for column, other in (left, right), (right, left):
        if hasattr(column, "cat"):
            if operator not in ("Eq", "NotEq"):
                raise ValueError("labels have no order")
            if not hasattr(other, "cat") and other not in column.cat.categories:
                raise InputError(
                    unknown("level", other, column.cat.categories, "the grid's condition")
                )
            same = (
                column.astype(str) == other.astype(str)
                if hasattr(other, "cat")
                else column == other
            )
            return np.asarray(same) == (operator == "Eq")
    left, right = np.asarray(left), np.asarray(right)
    excess, margin = left * 1 - right, 0.0
    if excess.dtype.kind == "f":
        numbers = [np.abs(np.asarray(each)) for each in operands if not hasattr(each, "cat")]
        margin = np.minimum(1e-14 * sum(numbers, np.abs(right)), 1e300)
    if operator in ("Eq", "NotEq"):
        return (np.abs(excess) <= margin) == (operator == "Eq")
    if operator in ("LtE", "Gt"):
        return excess <= margin if operator == "LtE" else excess > margin
    return excess >= -margin if operator == "GtE" else excess < -margin


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), list(arguments), [])


def _joined(tests: list[ast.expr], operator: ast.operator) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, operator, right), tests)


class _RowByRow(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined([_call("_truth", self.visit(value)) for value in node.values], operator)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not):
            return ast.UnaryOp(ast.Invert(), _call("_truth", self.visit(node.operand)))
        return ast.UnaryOp(node.op, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides, tests = [self.visit(side) for side in (node.left, *node.comparators)], []
        for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(operator, ast.Is | ast.IsNot):
                raise SyntaxError("write == or != for 'is'")
            columns = sorted(set(re.findall(r"_v\d+_", ast.unparse(left) + ast.unparse(right))))
            name = ast.Constant(type(operator).__name__)
            tests.append(_call("_compare", name, left, right, *map(ast.Name, columns)))
        return _joined(tests, ast.BitAnd())
