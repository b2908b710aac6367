"""What a `Total` adds up, as a node of a program."""

import ast
import copy
import math
from typing import Any

import numpy as np

from fwdesign.kernels import programs as ops
from fwdesign.limits.expressions import Expression
from fwdesign.limits.traits import Trait
from fwdesign.spaces import tuning
from fwdesign.spaces.boxes import MARGIN_SLACK
from fwdesign.spaces.program import Builder
from fwdesign.spaces.region import ConditionCompiler
from fwdesign.spaces.variables import Coordinates
from fwdesign.support.arrays import Floats


def node_of(trait: Trait, builder: Builder, coordinates: Coordinates) -> int:
    """Of an expression, a factor or a constant."""
    if isinstance(trait, Expression):
        return _TotalCompiler(builder, coordinates, trait.condition).node(trait.condition.tree)
    if not trait.columns:
        return builder.constant(values_of(trait, coordinates, coordinates.lows[None])[0])
    j = coordinates.names.index(trait.columns[0])
    if coordinates.variables[j].kind != ops.UNORDERED:
        return builder.value(j)
    return builder.table(j, values_of(trait, coordinates, coordinates.every_setting([j])))


def values_of(trait: Trait, coordinates: Coordinates, points: Floats) -> Floats:
    """As a list of the points would give them."""
    table, values = coordinates.table(points, trait.columns), np.empty(len(points))
    if len(points):
        values[:] = trait.values(table, np.arange(len(points)))
    return values


class _TotalCompiler(ConditionCompiler):
    """Its comparisons forgive rounding, as those of a condition do."""

    def evaluate(self, tree: ast.expr, points: Floats) -> Any:
        part, scope = copy.copy(self.condition), self.scope
        part.tree, table = tree, self.coordinates.table(points, scope.columns)
        return part({column: scope.values(table, column) for column in scope.columns})

    def _compare(self, left: ast.expr, comparison: ast.cmpop, right: ast.expr) -> int:
        builder, tree = self.builder, ast.Compare(left, [comparison], [right])
        used = self.variables_in(tree)
        if not used:
            return self.node(tree)
        if not self._is_continuous(tree):
            variables = [self.coordinates.variables[j] for j in used]
            if len(used) == 1 and variables[0].kind == ops.ORDERED:
                return self._steps(tree, used[0])
            if math.prod(each.count for each in variables) <= tuning.TABULATED_LEVELS**2:
                return self.tabulated(tree, lambda points: self.evaluate(tree, points))
        if isinstance(comparison, ast.In | ast.NotIn):
            raise self.unsupported(tree)
        margin = self._compared(left, comparison, right)
        return builder.affine(builder.apply(ops.POSITIVE, margin, constant=MARGIN_SLACK), -1.0, 1.0)

    def _steps(self, tree: ast.expr, j: int) -> int:
        """It changes halfway between two levels, so that no level is ever in doubt."""
        builder, levels = self.builder, self.coordinates.variables[j].levels
        assert levels is not None
        holds = np.asarray(self.evaluate(tree, self.coordinates.every_setting([j])), np.float64)
        nodes = [builder.constant(holds[0])]
        for k in np.flatnonzero(np.diff(holds)):
            beyond = builder.affine(builder.value(j), 1.0, -(levels[k] + levels[k + 1]) / 2)
            step = builder.apply(ops.POSITIVE, beyond)
            nodes.append(builder.affine(step, holds[k + 1] - holds[k]))
        return builder.reduce(ops.ADD, nodes)
