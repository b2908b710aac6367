"""A fitted model as nodes of a program."""

import ast
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from fwdesign.kernels import programs as ops
from fwdesign.models.encoder import Encoder
from fwdesign.models.formulas.dialect import called
from fwdesign.models.formulas.expansion import FormulaEncoder
from fwdesign.models.formulas.expressions import as_labels, tree_of
from fwdesign.models.formulas.factors import Category, Piece, columns_of
from fwdesign.models.formulas.interpreter import Evaluation
from fwdesign.models.formulas.transforms import FITTED, POLYNOMIALS, SPLINES, Polynomial
from fwdesign.models.weights import Weighting
from fwdesign.spaces.compiler import Compiler
from fwdesign.spaces.program import Builder
from fwdesign.spaces.variables import Coordinates
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import UnsupportedError


class FormulaCompiler(Compiler):
    def __init__(
        self, builder: Builder, coordinates: Coordinates, encoder: FormulaEncoder, sample: Floats
    ) -> None:
        super().__init__(builder, coordinates, encoder.scope)
        self.encoder, self.sample = encoder, sample
        self.columns: dict[tuple[Piece, Any], int] = {}

    def evaluate(self, tree: ast.expr, points: Floats) -> Any:
        expression = ast.unparse(tree)
        scope = self.scope.narrowed_to(expression)
        variables = scope.variables(self.coordinates.table(points, scope.columns))
        return scope.evaluate(expression, variables, self.encoder.state)

    def outputs(self) -> list[int]:
        outputs = []
        for scale, parts in self.encoder.products:
            for part in parts:
                if part not in self.columns:
                    self.columns[part] = self._column_of(*part)
            nodes = [self.columns[part] for part in parts] or [self.builder.constant(1.0)]
            outputs.append(self.builder.affine(self.builder.reduce(ops.MULTIPLY, nodes), scale))
        return outputs

    def _column_of(self, piece: Piece, key: Any) -> int:
        tree = tree_of(piece.expression)
        if isinstance(piece, Category):
            return self.tabulated(tree, partial(self._coded, piece, key))
        is_fitted = isinstance(tree, ast.Call) and called(tree) in FITTED
        if key is None and not is_fitted:
            return self.node(tree)
        if isinstance(tree, ast.Call) and is_fitted:
            try:
                return self._fitted(tree, key)
            except UnsupportedError:
                pass
        return self.tabulated(tree, lambda points: columns_of(self.evaluate(tree, points))[key])

    def _coded(self, category: Category, key: int, points: Floats) -> Floats:
        """A level that no allowed point has gets zero."""
        labels = as_labels(self.evaluate(tree_of(category.expression), points)).to_pylist()
        coding = dict(zip(category.levels.to_pylist(), category.coding[key], strict=True))
        return np.array([coding.get(label, 0.0) for label in labels])

    def call(self, tree: ast.Call, name: str, arguments: list[ast.expr]) -> int:
        return self._fitted(tree, None) if name in FITTED else super().call(tree, name, arguments)

    def _fitted(self, call: ast.Call, key: Any) -> int:
        if called(call) not in POLYNOMIALS:
            return self._piecewise(call, key, 3 if called(call) in SPLINES else 1)
        whole = Polynomial(call)
        calls = whole.in_one_variable()
        if len(calls) == 1:
            return self._piecewise(calls[0], key, whole.degree)
        powers = zip(calls, map(int, key.split(".")), strict=True)
        nodes = [self._piecewise(each, power, power, power - 1) for each, power in powers if power]
        return self.builder.reduce(ops.MULTIPLY, nodes)

    def _piecewise(self, call: ast.Call, key: Any, degree: int, position: int | None = None) -> int:
        """A transform is a polynomial between its knots, which a few of its values give away."""
        state = self.encoder.state[ast.unparse(call)]
        seen = np.asarray(self.evaluate(call.args[0], self.sample), np.float64)
        knots = np.asarray(state.get("knots", ()), np.float64)
        if called(call) == "bs":  # Each end is a knot degree + 1 times.
            degree = int(np.count_nonzero(knots == knots[0])) - 1
        breaks = np.unique([seen.min(), *knots, seen.max()])
        if called(call) in SPLINES and called(call) != "bs":  # It goes on, straight or periodic.
            breaks = np.unique([*breaks, *knots[:-1] - np.ptp(knots), *knots[1:] + np.ptp(knots)])
            breaks = breaks[np.append(True, np.diff(breaks) > 1e-12 * np.ptp(breaks))]
        if degree == 0 or len(breaks) == 1:
            raise self.unsupported(call)
        places = chebyshev.chebpts1(degree + 1)
        table = [len(breaks) - 1, degree + 1, *breaks]
        for low, high in pairwise(breaks):
            arguments = (low + high) / 2 + (high - low) / 2 * places
            basis = Evaluation({}, self.encoder.state).apply(call, arguments, dict(state))
            columns = columns_of(basis)
            if position is None and key not in columns:
                raise self.unsupported(call)
            values = columns[key] if position is None else list(columns.values())[position]
            table += list(np.linalg.solve(polynomial.polyvander(places, degree), values))
        return self.builder.apply(ops.PIECEWISE, self.node(call.args[0]), table=table)


def plain_outputs(
    builder: Builder, coordinates: Coordinates, encoder: Encoder, sample: Floats
) -> list[int]:
    """The regressors of a formula, or the columns as they stand."""
    if isinstance(encoder, FormulaEncoder):
        return FormulaCompiler(builder, coordinates, encoder, sample).outputs()
    return [builder.value(coordinates.names.index(name)) for name in encoder.columns]


def weighted(
    builder: Builder, coordinates: Coordinates, outputs: list[int], weighting: Weighting | None
) -> list[int]:
    """The regressors times the square root of each point's weight."""
    if weighting is None:
        return outputs
    roots = []
    if isinstance(weighting.precision, str):
        precision = builder.value(coordinates.names.index(weighting.precision))
        roots.append(builder.power(precision, 0.5))
    if weighting.scenarios is not None:
        terms = zip(outputs, weighting.scenarios.values[:, 0].tolist(), strict=True)
        nodes = [builder.affine(node, slope) for node, slope in terms if slope]
        eta = builder.reduce(ops.ADD, nodes or [builder.constant(0.0)])
        if weighting.family == "poisson":
            roots.append(builder.apply(ops.EXP, builder.affine(eta, 0.5)))
        else:
            function = {"logistic": ops.LOGISTIC_ROOT, "probit": ops.PROBIT_ROOT}
            roots.append(builder.apply(function[str(weighting.family)], eta))
    root = builder.reduce(ops.MULTIPLY, roots)
    return [builder.apply(ops.MULTIPLY, root, node) for node in outputs]
