"""From the text of some means to a graph of them and their derivatives, which SymPy finds.

SymPy never sees the text, since its parser would evaluate it. It gets a tree that is built here.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import sympy

from fwdesign.models.formulas import dialect
from fwdesign.models.formulas.aliases import Aliases, with_aliases
from fwdesign.models.formulas.functions import FUNCTIONS
from fwdesign.models.formulas.transforms import fitted_calls
from fwdesign.models.nonlinear import graph
from fwdesign.models.nonlinear.graph import Graph, Step
from fwdesign.models.nonlinear.removable import DIGITS, Constant
from fwdesign.support.errors import InputError, listing

_RESPONSE = re.compile(r"^\s*(?:[\w.]+|`[^`]*`)?\s*(?:~|=(?!=))")
_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


class Positive(sympy.Function):  # type: ignore[misc]
    def _eval_derivative(self, _: Any) -> Any:
        return sympy.S.Zero


class Select(sympy.Function):  # type: ignore[misc]
    @classmethod
    def eval(cls, test: Any, yes: Any, no: Any) -> Any:
        return yes if yes == no else None

    def _eval_derivative(self, by: Any) -> Any:
        test, yes, no = self.args
        return Select(test, yes.diff(by), no.diff(by))


def _expit(x: Any) -> Any:
    return 1 / (1 + sympy.exp(-x))


def _larger(*values: Any) -> Any:
    return reduce(lambda a, b: Select(Positive(a - b), a, b), values)


def _smaller(*values: Any) -> Any:
    return reduce(lambda a, b: Select(Positive(a - b), b, a), values)


#: The functions that may hold a parameter.
DIFFERENTIABLE: dict[str, Callable[..., Any]] = {
    **{name: getattr(sympy, name) for name in (*graph.FUNCTIONS, "sqrt")},
    **dict.fromkeys(["expit", "plogis"], _expit),
    **dict.fromkeys(["logit", "qlogis"], lambda p: sympy.log(p / (1 - p))),
    **dict.fromkeys(["pmax", "maximum"], _larger),
    **dict.fromkeys(["pmin", "minimum"], _smaller),
    "I": lambda x: x,
    "abs": lambda x: _larger(x, -x),
    "arctan": sympy.atan,
    "cosh": lambda x: (sympy.exp(x) + sympy.exp(-x)) / 2,
    "sinh": lambda x: (sympy.exp(x) - sympy.exp(-x)) / 2,
    "tan": lambda x: sympy.sin(x) / sympy.cos(x),
    "exp10": lambda x: 10**x,
    "expm1": lambda x: sympy.exp(x) - 1,
    "log10": lambda x: sympy.log(x, 10),
    "log1p": lambda x: sympy.log(1 + x),
    "log2": lambda x: sympy.log(x, 2),
    "power": operator.pow,
    "square": lambda x: x**2,
}
_CHOICES = ("ifelse", "if_else", "where")


class Differentiated(NamedTuple):
    graph: Graph
    aliases: Aliases
    #: The graph's inputs: columns, and expressions in them that only the interpreter knows.
    inputs: tuple[str, ...]
    unused: tuple[str, ...]  # parameters
    is_linear: bool  # in the parameters


def differentiated(
    texts: Sequence[str], columns: Sequence[str], parameters: Sequence[str], what: str
) -> Differentiated:
    """`what` is how messages call the texts. A parameter hides a column of the same name."""
    aliases = Aliases((*(name for name in columns if name not in parameters), *parameters))
    reader = _TreeReader(aliases, parameters, what)
    means = [reader.expression(_parsed(text, aliases, what, bool(columns))) for text in texts]
    symbols = list(reader.parameters.values())
    derivatives = [[mean.diff(symbol) for symbol in symbols] for mean in means]
    outputs = [each for mean, own in zip(means, derivatives, strict=True) for each in (mean, *own)]
    if any(each.has(sympy.I, sympy.nan, sympy.zoo, sympy.oo, -sympy.oo) for each in outputs):
        raise InputError(f"A number in {what} is undefined, as 1 / 0 and log(-1) are.")
    return Differentiated(
        _Lowering(list(reader.inputs.values()), symbols).graph_of(outputs),
        aliases,
        tuple(reader.inputs),
        tuple(name for name in parameters if aliases.of(name) not in reader.seen),
        not any(each.has(*symbols) for own in derivatives for each in own),
    )


def _parsed(text: str, aliases: Aliases, what: str, has_columns: bool) -> ast.expr:
    try:
        known = {*FUNCTIONS, *DIFFERENTIABLE}
        tree = dialect.parse(with_aliases(_RESPONSE.sub("", text), aliases, known, what))
    except SyntaxError as error:
        raise InputError(f"The text of {what}, {text!r}, cannot be parsed: {error.msg}.") from None
    except InputError as error:
        kinds = "neither a column nor a parameter of the guess" if has_columns else "no parameter"
        neither = f" in {what}: it is {kinds}."
        message = str(error)
        if message.startswith("Unknown column"):
            message = message.replace("column", "name", 1).replace(f" in {what}.", neither, 1)
        raise InputError(message) from None
    for call in fitted_calls(tree):
        raise InputError(
            f"{dialect.called(call)}() looks at all the rows, and cannot be used in {what}. "
            "Write any statistic as a number."
        )
    return tree


class _NotSymbolicError(Exception):
    pass


class _TreeReader:
    def __init__(self, aliases: Aliases, parameters: Sequence[str], what: str) -> None:
        self.aliases, self.what = aliases, what
        self.parameters = {
            aliases.of(name): sympy.Symbol(f"p{k}") for k, name in enumerate(parameters)
        }
        self.inputs: dict[str, Any] = {}
        self.seen: set[str] = set()

    def expression(self, tree: ast.expr) -> Any:
        try:
            return self._symbolic(tree)
        except _NotSymbolicError:
            pass
        if self._has_parameter(tree):
            shown = self.aliases.restore(ast.unparse(tree))
            raise InputError(
                f"{shown!r} in {self.what} cannot be differentiated. A parameter may be in "
                f"arithmetic, ifelse() and {listing(sorted(DIFFERENTIABLE), 40)}."
            )
        return self._input(tree)

    def _has_parameter(self, tree: ast.expr) -> bool:
        return any(getattr(node, "id", None) in self.parameters for node in ast.walk(tree))

    def _input(self, tree: ast.expr) -> Any:
        return self.inputs.setdefault(ast.unparse(tree), sympy.Symbol(f"u{len(self.inputs)}"))

    def _symbolic(self, tree: ast.expr) -> Any:
        match tree:
            case ast.Constant(int(value) | float(value)):
                return sympy.oo if value == math.inf else sympy.Rational(repr(value + 0))
            case ast.Name("pi") | ast.Attribute(ast.Name("np"), "pi"):
                return sympy.pi
            case ast.Name(alias) if alias in self.parameters:
                self.seen.add(alias)
                return self.parameters[alias]
            case ast.BinOp(left, operation, right) if type(operation) in _ARITHMETIC:
                return _ARITHMETIC[type(operation)](self.expression(left), self.expression(right))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self.expression(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.Call(_, arguments, []) if self._has_parameter(tree) or self._is_smooth(tree):
                return self._call(dialect.called(tree).removeprefix("np."), arguments)
            case ast.IfExp(test, yes, no) if self._has_parameter(tree):
                return self._call("ifelse", [test, yes, no])
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()) if self._has_parameter(tree):
                return self._truth(tree)
        raise _NotSymbolicError

    @staticmethod
    def _is_smooth(call: ast.Call) -> bool:
        """Such as log(dose), which must stay in the graph for its limit at zero to be taken."""
        return dialect.called(call).removeprefix("np.") in DIFFERENTIABLE

    def _call(self, name: str, arguments: list[ast.expr]) -> Any:
        if name in _CHOICES and len(arguments) == 3:
            return Select(self._truth(arguments[0]), *map(self.expression, arguments[1:]))
        if name not in DIFFERENTIABLE:
            raise _NotSymbolicError
        values = [self.expression(argument) for argument in arguments]
        try:
            return DIFFERENTIABLE[name](*values)
        except TypeError:
            raise InputError(
                f"{name}() in {self.what} has the wrong number of arguments."
            ) from None

    def _truth(self, tree: ast.expr) -> Any:
        """1 or 0."""
        if not self._has_parameter(tree):
            is_test = isinstance(tree, ast.Compare | ast.BoolOp)
            return self._input(
                tree if is_test else ast.Compare(tree, [ast.NotEq()], [ast.Constant(0)])
            )
        match tree:
            case ast.UnaryOp(ast.Not(), operand):
                return 1 - self._truth(operand)
            case ast.BoolOp(ast.And(), operands):
                return sympy.Mul(*map(self._truth, operands))
            case ast.BoolOp(ast.Or(), operands):
                return 1 - sympy.Mul(*(1 - self._truth(each) for each in operands))
            case ast.Compare(left, comparisons, rights):
                links = zip([left, *rights], comparisons, rights, strict=False)
                return sympy.Mul(*(self._compared(*link) for link in links))
        raise _NotSymbolicError

    def _compared(self, left: ast.expr, comparison: ast.cmpop, right: ast.expr) -> Any:
        if not isinstance(comparison, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
            raise _NotSymbolicError
        excess = self.expression(left) - self.expression(right)
        exceeds = Positive(excess if isinstance(comparison, ast.Gt | ast.LtE) else -excess)
        return exceeds if isinstance(comparison, ast.Lt | ast.Gt) else 1 - exceeds


class _Lowering:
    """Makes each step once, and as few as it can that depend on both the rows and the scenarios."""

    def __init__(self, inputs: list[Any], parameters: list[Any]) -> None:
        self.inputs, self.parameters = set(inputs), set(parameters)
        self.known: dict[Any, int] = {each: k for k, each in enumerate([*inputs, *parameters])}
        self.first, self.steps = len(self.known), dict[Step, int]()

    def graph_of(self, outputs: list[Any]) -> Graph:
        numbers = tuple(map(self._value, outputs))
        return Graph(tuple(self.steps), numbers)

    def _step(self, operation: str, *operands: int, number: float | None = None) -> int:
        return self.steps.setdefault(
            Step(operation, operands, number), self.first + len(self.steps)
        )

    def _value(self, expression: Any) -> int:
        if expression not in self.known:
            self.known[expression] = self._lowered(expression)
        return self.known[expression]

    def _lowered(self, expression: Any) -> int:
        if not expression.free_symbols and not expression.has(Positive, Select):
            return self._step("constant", number=Constant(str(expression.evalf(DIGITS))))
        if expression.is_Add or expression.is_Mul:
            return self._joined("add" if expression.is_Add else "multiply", expression.args)
        if expression.is_Pow and expression.exp.is_number:
            return self._step("power", self._value(expression.base), number=float(expression.exp))
        name = "raise" if expression.is_Pow else type(expression).__name__.lower()
        return self._step(name, *map(self._value, expression.args))

    def _joined(self, operation: str, terms: Sequence[Any]) -> int:
        kinds: dict[tuple[bool, bool], list[int]] = {}
        for term in terms:
            has_input = bool(term.free_symbols & self.inputs)
            has_parameter = bool(term.free_symbols & self.parameters) or not has_input
            kinds.setdefault((has_input, has_parameter), []).append(self._value(term))

        def join(values: list[int]) -> int:
            return reduce(lambda first, second: self._step(operation, first, second), values)

        return join([join(kinds[kind]) for kind in sorted(kinds, reverse=True)])
