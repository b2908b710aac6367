"""A condition on a grid's rows, written as text."""

import ast
from collections.abc import Sequence
from functools import reduce
from typing import Any

from fwdesign.errors import InputError
from fwdesign.models.expressions import FUNCTIONS, Scope
from fwdesign.models.text import Aliases, with_aliases


class Condition:
    """Python syntax, in which `and`, `or`, `not`, `in` and `a < b < c` apply row by row."""

    def __init__(self, text: str, columns: Sequence[str]) -> None:
        aliases = Aliases(tuple(columns))
        try:
            tree = ast.parse(
                with_aliases(text.strip(), aliases, FUNCTIONS, "the grid"), mode="eval"
            )
        except SyntaxError as error:
            raise InputError(f"The condition {text!r} cannot be parsed: {error.msg}.") from None
        self.expression = ast.unparse(_RowByRow().visit(tree))
        self.scope = Scope(aliases, tuple(aliases.used_in(self.expression)))

    def __call__(self, frame: Any) -> Any:
        variables = {self.scope.aliases.of(column): frame[column] for column in self.scope.columns}
        return self.scope.evaluate(self.expression, variables)


class _RowByRow(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined([self.visit(value) for value in node.values], operator)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operator = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        tests: list[ast.expr] = []
        for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(operator, ast.In | ast.NotIn):
                test = ast.Call(ast.Attribute(left, "isin"), [right], [])
                tests.append(
                    test if isinstance(operator, ast.In) else ast.UnaryOp(ast.Invert(), test)
                )
            else:
                tests.append(ast.Compare(left, [operator], [right]))
        return _joined(tests, ast.BitAnd())


def _joined(tests: list[ast.expr], operator: ast.operator) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, operator, right), tests)
