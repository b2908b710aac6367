"""From the syntax tree of an expression to nodes of a program."""

import ast
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fwdesign.kernels import programs as ops
from fwdesign.models.formulas.dialect import called
from fwdesign.models.formulas.expressions import Scope
from fwdesign.spaces import tuning
from fwdesign.spaces.program import Builder
from fwdesign.spaces.variables import Coordinates
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import UnsupportedError

#: The most settings of some discrete variables on which an expression is tabulated.
MOST_TABULATED = 4096

_ARITHMETIC = {ast.Add: ops.ADD, ast.Sub: ops.SUBTRACT, ast.Mult: ops.MULTIPLY}
_PRIMITIVES = {
    "exp": ops.EXP,
    "log": ops.LOG,
    "sin": ops.SIN,
    "tanh": ops.TANH,
    "atan": ops.ATAN,
    "arctan": ops.ATAN,
    "abs": ops.ABS,
    "absolute": ops.ABS,
    "floor": ops.FLOOR,
}
_POWERS = {"sqrt": 0.5, "square": 2, "reciprocal": -1, "I": 1, "as_numeric": 1, "as_double": 1}
_EXTREMES = {
    "pmin": ops.MINIMUM,
    "minimum": ops.MINIMUM,
    "pmax": ops.MAXIMUM,
    "maximum": ops.MAXIMUM,
}
_BASES = {"2": 2.0, "10": 10.0}


class Compiler:
    """Whatever depends only on a few discrete variables is tabulated, and so may be anything."""

    def __init__(self, builder: Builder, coordinates: Coordinates, scope: Scope) -> None:
        self.builder, self.coordinates, self.scope = builder, coordinates, scope

    def evaluate(self, tree: ast.expr, points: Floats) -> Any:
        """By the interpreter, which is the authority on what an expression means."""
        raise NotImplementedError

    def variables_in(self, tree: ast.expr) -> list[int]:
        columns = self.scope.aliases.used_in(ast.unparse(tree))
        return [self.coordinates.names.index(column) for column in columns]

    def node(self, tree: ast.expr) -> int:
        used = self.variables_in(tree)
        if not used:
            return self.builder.constant(self.number(tree))
        if not self.is_better_tabulated(tree, used):
            try:
                return self._structured(tree)
            except UnsupportedError:
                pass
        return self.tabulated(tree, lambda points: self.evaluate(tree, points))

    def number(self, tree: ast.expr) -> float:
        if self.variables_in(tree):
            raise self.unsupported(tree)
        value = np.asarray(self.evaluate(tree, self.coordinates.lows[None]))
        if value.dtype.kind not in "biuf" or value.size != 1:
            raise self.unsupported(tree)
        return float(value.ravel()[0])

    def unsupported(self, tree: ast.expr) -> UnsupportedError:
        shown = self.scope.aliases.restore(ast.unparse(tree))
        return UnsupportedError(
            f"{shown!r} cannot be searched or bounded over a range. Write it with arithmetic, "
            "comparisons, splines and the usual functions, or give its factors a few levels."
        )

    def is_better_tabulated(self, tree: ast.expr, used: list[int]) -> bool:
        variable = self.coordinates.variables[used[0]]
        if len(used) > 1 or variable.kind == ops.CONTINUOUS:
            return False
        if variable.kind == ops.UNORDERED:
            return True
        is_function = isinstance(tree, ast.Call) and called(tree) not in ("I", "poly", "polym")
        is_exact = not (is_function or isinstance(tree, ast.Compare))
        return variable.count <= tuning.TABULATED_LEVELS and not is_exact

    def tabulated(self, tree: ast.expr, function: Callable[[Floats], Any]) -> int:
        used = self.variables_in(tree)
        variables = [self.coordinates.variables[j] for j in used]
        counts = [variable.count for variable in variables]
        if self.coordinates.continuous[used].any() or math.prod(counts) > MOST_TABULATED:
            raise self.unsupported(tree)
        values = np.asarray(function(self.coordinates.every_setting(used)))
        if values.dtype.kind not in "biuf":
            raise self.unsupported(tree)
        return self.builder.lookup(used, values.astype(np.float64).reshape(counts))

    def _structured(self, tree: ast.expr) -> int:
        builder = self.builder
        match tree:
            case ast.Name():
                return self._column(self.variables_in(tree)[0])
            case ast.BinOp(left, operation, right) if type(operation) in _ARITHMETIC:
                return builder.apply(_ARITHMETIC[type(operation)], *map(self.node, (left, right)))
            case ast.BinOp(left, ast.Div(), right):
                return builder.apply(ops.DIVIDE, self.node(left), self.node(right))
            case ast.BinOp(left, ast.Pow(), right):
                return self._power(left, right)
            case ast.UnaryOp(ast.USub(), operand):
                return builder.affine(self.node(operand), -1.0)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.node(operand)
            case ast.UnaryOp(ast.Not(), operand):
                return builder.affine(self._truth(operand), -1.0, 1.0)
            case ast.BoolOp(operation, operands):
                join = ops.MINIMUM if isinstance(operation, ast.And) else ops.MAXIMUM
                return builder.reduce(join, [self._truth(each) for each in operands])
            case ast.Compare(left, comparisons, rights):
                links = zip([left, *rights], comparisons, rights, strict=False)
                return builder.reduce(ops.MINIMUM, [self._compare(*link) for link in links])
            case ast.IfExp(test, yes, no):
                return builder.apply(ops.SELECT, self._truth(test), self.node(yes), self.node(no))
            case ast.Call(_, arguments, []):
                return self.call(tree, called(tree).removeprefix("np."), arguments)
        raise self.unsupported(tree)

    def _column(self, j: int) -> int:
        builder, name = self.builder, self.coordinates.names[j]
        if name not in self.scope.ranges:
            return builder.value(j)
        low, high = self.scope.ranges[name]
        centred = builder.affine(builder.value(j), 1.0, -(low + high) / 2)
        return builder.apply(ops.DIVIDE, centred, builder.constant((high - low) / 2))

    def _power(self, base: ast.expr, exponent: ast.expr) -> int:
        builder = self.builder
        if not self.variables_in(exponent):
            return builder.power(self.node(base), self.number(exponent))
        logarithm = builder.apply(ops.LOG, self.node(base))
        return builder.apply(ops.EXP, builder.apply(ops.MULTIPLY, logarithm, self.node(exponent)))

    def _truth(self, tree: ast.expr) -> int:
        if isinstance(tree, ast.Compare | ast.BoolOp):
            return self.node(tree)
        return self.builder.apply(ops.POSITIVE, self.builder.apply(ops.ABS, self.node(tree)))

    def _compare(self, left: ast.expr, comparison: ast.cmpop, right: ast.expr) -> int:
        builder = self.builder
        if isinstance(comparison, ast.In | ast.NotIn):
            raise self.unsupported(ast.Compare(left, [comparison], [right]))
        if isinstance(comparison, ast.Lt | ast.GtE):
            left, right = right, left
        excess = builder.apply(ops.SUBTRACT, self.node(left), self.node(right))
        if isinstance(comparison, ast.Eq | ast.NotEq):
            excess = builder.apply(ops.ABS, excess)
        exceeds = builder.apply(ops.POSITIVE, excess)
        is_strict = isinstance(comparison, ast.Lt | ast.Gt | ast.NotEq)
        return exceeds if is_strict else builder.affine(exceeds, -1.0, 1.0)

    def call(self, tree: ast.Call, name: str, arguments: list[ast.expr]) -> int:
        builder = self.builder
        if name in _EXTREMES:
            return builder.reduce(_EXTREMES[name], [self.node(each) for each in arguments])
        if name in ("ifelse", "if_else", "where") and len(arguments) == 3:
            return self._structured(ast.IfExp(*arguments))
        if name == "power" and len(arguments) == 2:
            return self._power(*arguments)
        if name == "log" and len(arguments) == 2:
            logarithms = [builder.apply(ops.LOG, self.node(each)) for each in arguments]
            return builder.apply(ops.DIVIDE, *logarithms)
        if len(arguments) == 1 and (node := self._unary(name, self.node(arguments[0]))) is not None:
            return node
        raise self.unsupported(tree)

    def _unary(self, name: str, x: int) -> int | None:
        apply, affine = self.builder.apply, self.builder.affine
        if name in _PRIMITIVES:
            return apply(_PRIMITIVES[name], x)
        if name in _POWERS:
            return self.builder.power(x, _POWERS[name])
        if name[:3] == "log" and name[3:] in _BASES:
            return affine(apply(ops.LOG, x), 1 / math.log(_BASES[name[3:]]))
        if name[:3] == "exp" and name[3:] in _BASES:
            return apply(ops.EXP, affine(x, math.log(_BASES[name[3:]])))
        match name:
            case "log1p":
                return apply(ops.LOG, affine(x, 1.0, 1.0))
            case "expm1":
                return affine(apply(ops.EXP, x), 1.0, -1.0)
            case "cos":
                return apply(ops.SIN, affine(x, 1.0, math.pi / 2))
            case "tan":
                cosine = apply(ops.SIN, affine(x, 1.0, math.pi / 2))
                return apply(ops.DIVIDE, apply(ops.SIN, x), cosine)
            case "sinh" | "cosh":
                halves = apply(ops.EXP, x), apply(ops.EXP, affine(x, -1.0))
                return affine(apply(ops.ADD if name == "cosh" else ops.SUBTRACT, *halves), 0.5)
            case "ceil" | "ceiling":
                return affine(apply(ops.FLOOR, affine(x, -1.0)), -1.0)
            case "sign":
                signs = apply(ops.POSITIVE, x), apply(ops.POSITIVE, affine(x, -1.0))
                return apply(ops.SUBTRACT, *signs)
        return None
