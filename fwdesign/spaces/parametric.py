"""Taylor models of regressors that depend on a guess: a nonlinear mean's, or under many scenarios.

The program computes only such a model's inputs. The rest is done here for all the scenarios at
once, so each field of a Taylor model has a row for each scenario, and a column for each box.
"""

import ast
import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from fwdesign.kernels import programs as ops
from fwdesign.models.formulas.expressions import tree_of
from fwdesign.models.nonlinear.encoding import GradientEncoder
from fwdesign.models.nonlinear.graph import Arithmetic, Graph
from fwdesign.models.nonlinear.near_zero import Interval, enclose
from fwdesign.models.plain import FittedTable
from fwdesign.spaces import taylor
from fwdesign.spaces.compiler import Compiler
from fwdesign.spaces.program import Builder
from fwdesign.spaces.regressors import plain_outputs
from fwdesign.spaces.taylor import SMOOTH, Algebra, Taylor, constant, within
from fwdesign.spaces.variables import Coordinates
from fwdesign.support.arrays import Floats

#: Whole powers up to this are products, which keeps a polynomial exact.
HIGHEST_PRODUCT = 8


def is_parametric(fitted: FittedTable) -> bool:
    has_scenarios = fitted.weighting is not None and fitted.weighting.spread > 1
    return has_scenarios or isinstance(fitted.encoder, GradientEncoder)


class _InputCompiler(Compiler):
    def evaluate(self, tree: ast.expr, points: Floats) -> Any:
        expression = ast.unparse(tree)
        scope = self.scope.narrowed_to(expression)
        return scope.evaluate(expression, scope.variables(self.coordinates.table(points)))


class Parametric:
    def __init__(
        self, builder: Builder, coordinates: Coordinates, fitted: FittedTable, sample: Floats
    ) -> None:
        """The nodes of its inputs are added to the `builder`."""
        assert fitted.scenarios is not None
        self.parameters = list(fitted.scenarios.values[:, :, None])
        self.scenarios, self.rows = len(fitted.scenarios), fitted.encoder.layout.rows
        self.family = None if fitted.weighting is None else fitted.weighting.family
        self.encoder = fitted.encoder
        self.mean = mean = getattr(fitted.encoder, "mean", None)
        self.graph: Graph | None = getattr(mean, "graph", None)
        #: Whether the mean is a function, which can be tried on points and never bounded.
        self.is_opaque = mean is not None and self.graph is None
        if mean is None:
            self.nodes = plain_outputs(builder, coordinates, fitted.encoder, sample)
        elif self.is_opaque:
            self.nodes = [builder.value(coordinates.names.index(name)) for name in mean.columns]
        else:
            compiler = _InputCompiler(builder, coordinates, mean.scope)
            self.nodes = [compiler.node(tree_of(expression)) for expression in mean.inputs]
        precision = fitted.weighting and fitted.weighting.precision
        self.has_precision = isinstance(precision, str)
        if isinstance(precision, str):
            self.nodes.append(builder.power(builder.value(coordinates.names.index(precision)), 0.5))

    def inputs_at(self, table: pa.Table) -> tuple[Floats, tuple[str, ...]]:
        """By the model's own code, of which the nodes are only a copy. Also their names."""
        if self.mean is None:
            (batch,) = table.select(self.encoder.columns).to_batches()
            return np.asarray(self.encoder.encode(batch, 0).x, np.float64), self.encoder.names
        if self.is_opaque:
            return np.empty((len(table), 0)), ()
        values = [self.mean.input_values(table, each) for each in self.mean.inputs]
        return np.transpose(values), tuple(map(self.mean.scope.aliases.restore, self.mean.inputs))

    @property
    def steps(self) -> int:
        """About how many operations it takes."""
        own = 0 if self.graph is None else len(self.graph.steps)
        return own + (3 * self.rows * len(self.parameters) if self.family else 0)

    def expand(self, algebra: Algebra, inputs: Sequence[Taylor], boxes: int) -> list[Taylor]:
        """Each row's regressors in turn, from the models of the nodes."""
        n = len(self.parameters)
        if self.is_opaque:
            return [Taylor({(): 0.0}, np.inf, -np.inf, np.inf, False)] * (self.rows * n)
        own = inputs[:-1] if self.has_precision else inputs
        with np.errstate(all="ignore"):
            if self.graph is None:
                terms = map(algebra.multiply, own, map(constant, self.parameters))
                rows = [[reduce(algebra.add, terms), *own]]
            else:
                outputs = self._through_the_graph(algebra, own, boxes)
                rows = [outputs[k : k + n + 1] for k in range(0, len(outputs), n + 1)]
            weighted = _in_family(algebra, self.family, rows)
            if self.has_precision:
                return [algebra.multiply(inputs[-1], each) for each in weighted]
        return weighted

    def _through_the_graph(
        self, algebra: Algebra, inputs: Sequence[Taylor], boxes: int
    ) -> list[Taylor]:
        """Where an input reaches zero, a Taylor model may be far too loose on any box."""
        assert self.graph is not None
        outputs = self.graph.evaluate(
            _arithmetic(algebra), inputs, [*map(constant, self.parameters)]
        )
        ranges = [
            Interval(*np.broadcast_arrays(x.low, x.high, np.empty(boxes))[:2]) for x in inputs
        ]
        for which, (lows, _) in enumerate(ranges):
            if not len(chosen := np.flatnonzero(lows == 0)):
                continue
            near = [Interval(low[chosen], high[chosen]) for low, high in ranges]
            for k, found in enumerate(enclose(self.graph, near, self.parameters, which)):
                ends = np.full((2, self.scenarios, boxes), np.nan)
                ends[0][:, chosen], ends[1][:, chosen] = found
                enclosed = within(*ends)
                is_better = (enclosed.error < outputs[k].error) | np.isnan(outputs[k].error)
                outputs[k] = taylor.choose(is_better, enclosed, outputs[k])
        return outputs


def _arithmetic(algebra: Algebra) -> Arithmetic:
    def smooth(operation: int) -> Any:
        return partial(algebra.compose, SMOOTH[operation])

    def power(x: Taylor, exponent: float) -> Taylor:
        if exponent == int(exponent) and 0 < exponent <= HIGHEST_PRODUCT:
            return reduce(algebra.multiply, [x] * int(exponent))
        return algebra.compose(taylor.power(exponent), x)

    return {
        "constant": lambda number: constant(np.float64(number)),
        "add": algebra.add,
        "multiply": algebra.multiply,
        "power": power,
        "raise": lambda base, by: smooth(ops.EXP)(algebra.multiply(smooth(ops.LOG)(base), by)),
        "exp": smooth(ops.EXP),
        "log": smooth(ops.LOG),
        "sin": smooth(ops.SIN),
        "cos": lambda x: smooth(ops.SIN)(algebra.add(x, constant(math.pi / 2))),
        "tanh": smooth(ops.TANH),
        "atan": smooth(ops.ATAN),
        "positive": lambda x: within(1.0 * (x.low > 0), 1.0 * (x.high > 0)),
        "select": taylor.selected,
    }


def _in_family(algebra: Algebra, family: str | None, rows: list[list[Taylor]]) -> list[Taylor]:
    """Each row holds a predictor, and then its derivatives."""
    if family is None:
        return [each for row in rows for each in row[1:]]
    if family == "multinomial":
        roots, rows = _centred(algebra, rows)
    elif family == "poisson":
        halves = (algebra.multiply(row[0], constant(0.5)) for row in rows)
        roots = [algebra.compose(SMOOTH[ops.EXP], half) for half in halves]
    else:
        root = SMOOTH[ops.LOGISTIC_ROOT if family == "logistic" else ops.PROBIT_ROOT]
        roots = [algebra.compose(root, row[0]) for row in rows]
    return [
        algebra.multiply(root, x) for root, row in zip(roots, rows, strict=True) for x in row[1:]
    ]


def _centred(algebra: Algebra, rows: list[list[Taylor]]) -> tuple[list[Taylor], list[list[Taylor]]]:
    """The roots of the alternatives' probabilities, and the rows less their mean."""
    roots = []
    for row in rows:
        apart = (algebra.add(other[0], row[0], -1.0) for other in rows if other is not row)
        odds = reduce(
            algebra.add, (algebra.compose(SMOOTH[ops.EXP], each) for each in apart), constant(1.0)
        )
        roots.append(algebra.compose(taylor.power(-0.5), odds))
    chances = [algebra.multiply(root, root) for root in roots]
    means = [
        reduce(algebra.add, map(algebra.multiply, chances, own)) for own in zip(*rows, strict=True)
    ]
    return roots, [
        [algebra.add(x, mean, -1.0) for x, mean in zip(row, means, strict=True)] for row in rows
    ]
