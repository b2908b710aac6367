"""Evaluating a syntax tree on whole columns, with the meaning that it has on each row alone.

NumPy's own operators have another: they add conditions as `or`, and let integers overflow.
"""

import ast
import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fwdesign.models.formulas.categories import Labels
from fwdesign.models.formulas.dialect import called
from fwdesign.models.formulas.functions import FUNCTIONS, as_number
from fwdesign.models.formulas.transforms import FITTED, POLYNOMIALS, Polynomial

#: What each fitted transform has learnt, by the text of its call.
State = Mapping[str, dict[str, Any]]

_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
COMPARISONS: dict[type, Any] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ARITHMETIC_METHODS = ("add", "sub", "subtract", "mul", "multiply", "pow", "radd", "rsub")
#: NumPy's functions of each row that are right on booleans, or that take labels.
_LOGICAL = ("logical_", "bitwise_", "invert", "maximum", "minimum", "equal", "not_equal")
_LARGEST_INTEGER = 2.0**62


class Evaluation:
    """With no `state`, as in a trial, a fitted transform returns its first argument."""

    def __init__(self, variables: Mapping[str, Any], state: State | None = None) -> None:
        self.variables, self.state = variables, state

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                return self.variables[name] if name in self.variables else FUNCTIONS[name]
            case ast.BinOp(left, operation, right) if type(operation) in _ARITHMETIC:
                return _arithmetic(operation, self.value(left), self.value(right))
            case ast.UnaryOp(ast.Not(), operand):
                return _column(np.logical_not(self._truth(operand)))
            case ast.UnaryOp(ast.USub(), operand):
                return -as_number(self.value(operand))
            case ast.UnaryOp(ast.UAdd(), operand):
                return as_number(self.value(operand))
            case ast.BoolOp(operation, operands):
                join = np.logical_and if isinstance(operation, ast.And) else np.logical_or
                return _column(functools.reduce(join, map(self._truth, operands)))
            case ast.IfExp(test, yes, no):
                return _column(np.where(self._truth(test), self.value(yes), self.value(no)))
            case ast.Compare():
                return _column(self._chain(node))
            case ast.Call():
                return self._call(node)
            case ast.Attribute(owner, name):
                return getattr(self.value(owner), name)
            case ast.Subscript(owner, index):
                return self.value(owner)[self.value(index)]
            case ast.Slice(lower, upper, step):
                return slice(*(end and self.value(end) for end in (lower, upper, step)))
            case ast.List(items):
                return [self.value(item) for item in items]
            case ast.Tuple(items):
                return tuple(self.value(item) for item in items)
        code = compile(ast.unparse(node), "<formula>", "eval")  # such as a dict or a lambda
        return eval(code, FUNCTIONS | dict(self.variables))

    def compare(self, comparison: type, left: ast.expr, right: ast.expr) -> Any:
        first, second = self.value(left), self.value(right)
        if is_labels(first) or is_labels(second):
            return _compare_labels(comparison, first, second)
        return COMPARISONS[comparison](np.asarray(first), np.asarray(second))

    def _truth(self, node: ast.expr) -> Any:
        value = self.value(node)
        if is_labels(value):
            raise TypeError("a label is neither true nor false. Write g == 'a', or g in ['a', 'b']")
        return np.asarray(value) != 0

    def _chain(self, node: ast.Compare) -> Any:
        """a < b <= c is a < b and b <= c."""
        holds, left = np.True_, node.left
        for comparison, right in zip(node.ops, node.comparators, strict=True):
            if isinstance(comparison, ast.In):
                holds = holds & self._is_among(left, right)
            elif isinstance(comparison, ast.NotIn):
                holds = holds & ~self._is_among(left, right)
            else:
                holds = holds & self.compare(type(comparison), left, right)
            left = right
        return holds

    def _is_among(self, left: ast.expr, right: ast.expr) -> Any:
        if isinstance(right, ast.List | ast.Tuple | ast.Set):
            members = right.elts
        else:
            members = [ast.Constant(each) for each in np.ravel(self.value(right)).tolist()]
        found = np.zeros(np.shape(self.value(left)), bool)
        for member in members:
            found = found | self.compare(ast.Eq, left, member)
        return found

    def _call(self, node: ast.Call) -> Any:
        name = called(node)
        if name in FITTED and self.state is None:
            return np.asarray(as_number(self.value(node.args[0])), np.float64)
        if name in POLYNOMIALS:
            polynomial = Polynomial(node)
            bases = [self._transform(call) for call in polynomial.in_one_variable()]
            return bases[0] if len(bases) == 1 else polynomial.products(bases)
        if name in FITTED:
            return self._transform(node)

        if isinstance(node.func, ast.Attribute) and node.func.attr in _ARITHMETIC_METHODS:
            function = getattr(as_number(self.value(node.func.value)), node.func.attr)
        elif isinstance(node.func, ast.Attribute) and node.func.attr == "map":
            function = _plain(self.value(node.func.value)).map  # or else it would give labels
        else:
            function = self.value(node.func)
        arguments = [self.value(argument) for argument in node.args]
        if isinstance(function, np.ufunc):
            if len(arguments) > function.nin:  # NumPy would write its result into the extra one.
                raise TypeError(f"{name}() has too many arguments")
            if not function.__name__.startswith(_LOGICAL):
                arguments = [as_number(argument) for argument in arguments]
        return function(*arguments, **self._keywords(node))

    def _transform(self, call: ast.Call) -> Any:
        assert self.state is not None
        values = np.asarray(as_number(self.value(call.args[0])), np.float64)
        return self.apply(call, values, dict(self.state[ast.unparse(call)]))

    def apply(self, call: ast.Call, values: Any, learnt: dict[str, Any]) -> Any:
        """Call a fitted transform on these values. It fills `learnt`, if that is empty."""
        others = [self.value(argument) for argument in call.args[1:]]
        return FITTED[called(call)](values, *others, **self._keywords(call), _state=learnt)

    def _keywords(self, call: ast.Call) -> dict[str, Any]:
        return {str(keyword.arg): self.value(keyword.value) for keyword in call.keywords}


def _column(values: Any) -> Any:
    """As a Series, so that it has the same methods as a column."""
    return pd.Series(values, copy=False) if np.ndim(values) == 1 else values


def _is_whole(value: Any) -> bool:
    return isinstance(value, int) or getattr(getattr(value, "dtype", None), "kind", "") in (
        "i",
        "u",
    )


def _arithmetic(operation: ast.operator, left: Any, right: Any) -> Any:
    function = _ARITHMETIC[type(operation)]
    if isinstance(operation, ast.Add) and is_labels(left) and is_labels(right):
        return _plain(left) + _plain(right)  # joins text
    left, right = as_number(left), as_number(right)
    if not (_is_whole(left) and _is_whole(right)):
        return function(left, right)
    inexact = function(left * 1.0, right * 1.0)
    is_fraction = isinstance(operation, ast.Pow) and np.any(right < 0)
    if is_fraction or not np.all(np.abs(inexact) < _LARGEST_INTEGER):
        return inexact
    return function(left, right)


def is_labels(value: Any) -> bool:
    if isinstance(value, str | Labels):
        return True
    return getattr(getattr(value, "dtype", None), "kind", "f") in "OUS"


def _plain(value: Any) -> Any:
    return value.astype(object) if isinstance(value, pd.Series) else value


def _compare_labels(comparison: type, left: Any, right: Any) -> Any:
    function = COMPARISONS[comparison]
    sides = [side.values if isinstance(side, Labels) else side for side in (left, right)]
    is_equality = comparison in (ast.Eq, ast.NotEq)
    for column, other in sides, sides[::-1]:
        if not hasattr(column, "cat"):
            continue
        if column.cat.ordered and not is_equality:
            return np.asarray(function(*sides))
        if column.cat.categories.dtype.kind not in "iuf" and not is_equality:
            raise TypeError("labels have no order, unless they are an ordered Categorical")
        if is_equality and np.ndim(other) == 0:
            return np.asarray(function(column, other))
    has_text = any(isinstance(side, str) for side in sides)
    if has_text and any(np.asarray(side).dtype.kind in "biuf" for side in sides):
        raise TypeError("it compares numbers with text. Leave out the quotes")
    return np.asarray(function(*map(_plain, sides)), bool)
