"""The points that a grid allows: its conditions, as they are given and as a program."""

import ast
import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fwdesign.kernels import programs as ops
from fwdesign.kernels.repair import repair_all
from fwdesign.models.formulas.conditions import Condition
from fwdesign.sources.grids import Grid, admitted
from fwdesign.spaces import tuning
from fwdesign.spaces.compiler import Compiler
from fwdesign.spaces.program import Builder, Margin, joined
from fwdesign.spaces.variables import Coordinates
from fwdesign.support.arrays import Floats, Mask
from fwdesign.support.errors import UnsupportedError
from fwdesign.support.lazy import lazy

#: Margins are relative to the sizes of what is compared. Up to this, two numbers are tied;
#: and a strict comparison wants this much room, which is more than a condition forgives.
TIED, STRICT = 2e-15, 1e-12
#: A mixture's sum may be this far from its total, relative to it.
BLEND_ERROR = 1e-14

_OPPOSITES: dict[type, ast.cmpop] = {
    ast.Lt: ast.GtE(),
    ast.LtE: ast.Gt(),
    ast.Gt: ast.LtE(),
    ast.GtE: ast.Lt(),
    ast.Eq: ast.NotEq(),
    ast.NotEq: ast.Eq(),
}


class Clause(NamedTuple):
    """One of the conditions that must all hold."""

    condition: Condition
    margin: Margin
    variables: frozenset[int]


class Group(NamedTuple):
    """Variables that no condition ties to any other."""

    variables: list[int]
    conditions: list[Callable[[Any], Any]]


class Region:
    def __init__(self, grid: Grid) -> None:
        self.grid, self.coordinates = grid, Coordinates(grid._axes)
        self.builder = builder = Builder(self.coordinates.variables)
        self.clauses: list[Clause] = []
        #: Conditions that can only be tried on points: functions, and text that cannot be compiled.
        self.opaque: list[Callable[[Any], Any]] = []
        for given in grid._filters:
            for each in given.conjuncts() if isinstance(given, Condition) else [given]:
                self._add(each)
        self.margins = [clause.margin for clause in self.clauses]
        for parts, total in self.coordinates.blends:
            last = self.coordinates.variables[parts[0]].levels
            whole = total if last is None else float(last[-1])
            together = builder.reduce(ops.ADD, [builder.value(j) for j in parts])
            self.margins.append(Margin(builder.affine(together, 1 / whole, -1.0), True))
        self.program = builder.program(self.margins, [])

    def _add(self, condition: Callable[[Any], Any]) -> None:
        if isinstance(condition, Condition):
            compiler = ConditionCompiler(self.builder, self.coordinates, condition)
            try:
                used = frozenset(compiler.variables_in(condition.tree))
                self.clauses.append(Clause(condition, compiler.margin(), used))
                return
            except UnsupportedError:
                pass
        self.opaque.append(condition)

    def admits(self, points: Floats) -> Mask:
        """By the conditions as they were given, which have the last word."""
        coordinates = self.coordinates
        inside = np.all((coordinates.lows <= points) & (points <= coordinates.highs), axis=1)
        for parts, total in coordinates.blends:
            inside &= np.abs(points[:, parts].sum(axis=1) - total) <= BLEND_ERROR * total
        if self.grid._filters and inside.any():
            inside[inside] = admitted(self.grid._filters, coordinates.table(points[inside]))
        return inside

    def meets(self, conditions: list[Callable[[Any], Any]], points: Floats) -> Mask:
        if not conditions or not len(points):
            return np.ones(len(points), bool)
        return admitted(conditions, self.coordinates.table(points))

    def repaired(self, points: Floats, seed: int, held: int = -1) -> tuple[Floats, Mask]:
        """The points, moved as little as need be, and which of them are then in the region."""
        points, met = self.nearly_repaired(points, seed, held)
        return points, met & self.admits(points)

    def nearly_repaired(self, points: Floats, seed: int, held: int = -1) -> tuple[Floats, Mask]:
        """The same, by the compiled conditions alone."""
        points, met = np.array(points, order="C"), np.ones(len(points), bool)
        if self.margins:
            repair_all(self.program, points, held, seed, met)
        return points, met

    @lazy
    def groups(self) -> list[Group]:
        count = len(self.coordinates.variables)
        ties = [clause.variables for clause in self.clauses]
        ties += [frozenset(blend.parts) for blend in self.coordinates.blends]
        if self.opaque:
            ties.append(frozenset(range(count)))
        groups = []
        for tied in joined(count, ties):
            own = [clause.condition for clause in self.clauses if clause.variables & tied]
            groups.append(Group(sorted(tied), [*own, *self.opaque]))
        return groups

    def settings_of(self, group: Group) -> Floats | None:
        """A group's allowed settings, in its own columns. None if they are too many to list."""
        coordinates = self.coordinates
        axes = [k for k, own in enumerate(coordinates.spans) if own.start in group.variables]
        size = math.prod(coordinates.axes[k].size for k in axes)
        if size == 0 or (size > tuning.MOST_LISTED_SETTINGS and len(group.variables) > 1):
            return None
        step, parts = tuning.BATCH_ENTRIES // len(coordinates.names), []
        for first in range(0, size, step):
            points = coordinates.points_at(np.arange(first, min(first + step, size)), axes)
            parts.append(points[self.meets(group.conditions, points)][:, group.variables])
        return np.concatenate(parts)

    @lazy
    def count(self) -> int | None:
        """Of the allowed points. None if they are a continuum, or too many to count."""
        if not self.grid._filters or self.grid._size == 0:
            return self.grid._size or None
        total = 1
        for group in self.groups:
            if (settings := self.settings_of(group)) is None:
                return None
            total *= len(settings)
        return total


class ConditionCompiler(Compiler):
    """A condition becomes a margin, which is positive where it fails, and says by how much."""

    def __init__(self, builder: Builder, coordinates: Coordinates, condition: Condition) -> None:
        super().__init__(builder, coordinates, condition.scope)
        self.condition = condition

    def evaluate(self, tree: ast.expr, points: Floats) -> Any:
        part = copy.copy(self.condition)
        part.tree = tree
        return part(self.coordinates.table(points, part.scope.columns).to_pandas())

    def margin(self) -> Margin:
        match self.condition.tree:
            case ast.Compare(left, [ast.Eq()], [right]) if self._is_continuous(left, right):
                return Margin(self._excess(left, right), True)
        return Margin(self._margin(self.condition.tree, negated=False), False)

    def _is_continuous(self, *trees: ast.expr) -> bool:
        return any(self.coordinates.continuous[self.variables_in(tree)].any() for tree in trees)

    def _margin(self, tree: ast.expr, negated: bool) -> int:
        builder, used = self.builder, self.variables_in(tree)
        if used and not self.is_better_tabulated(tree, used):
            try:
                return self._structured_margin(tree, negated)
            except UnsupportedError:
                pass
        holds = self.node(ast.UnaryOp(ast.Not(), tree))
        return builder.affine(holds, -1.0, 0.5) if negated else builder.affine(holds, 1.0, -0.5)

    def _structured_margin(self, tree: ast.expr, negated: bool) -> int:
        builder = self.builder
        all_hold, any_holds = (ops.MINIMUM, ops.MAXIMUM) if negated else (ops.MAXIMUM, ops.MINIMUM)
        match tree:
            case ast.UnaryOp(ast.Not(), operand):
                return self._margin(operand, not negated)
            case ast.BoolOp(operation, operands):
                join = all_hold if isinstance(operation, ast.And) else any_holds
                return builder.reduce(join, [self._margin(each, negated) for each in operands])
            case ast.Compare(left, links, rights) if all(type(c) in _OPPOSITES for c in links):
                links = [_OPPOSITES[type(link)] for link in links] if negated else links
                pairs = zip([left, *rights], links, rights, strict=False)
                return builder.reduce(all_hold, [self._compared(*pair) for pair in pairs])
        raise self.unsupported(tree)

    def _compared(self, left: ast.expr, comparison: ast.cmpop, right: ast.expr) -> int:
        builder, excess = self.builder, self._excess(left, right)
        if isinstance(comparison, ast.Eq | ast.NotEq):
            excess = builder.apply(ops.ABS, excess)
        slope = 1.0 if isinstance(comparison, ast.Lt | ast.LtE | ast.Eq) else -1.0
        is_strict = isinstance(comparison, ast.Lt | ast.Gt | ast.NotEq)
        return builder.affine(excess, slope, STRICT if is_strict else -TIED)

    def _excess(self, left: ast.expr, right: ast.expr) -> int:
        """The difference, over the usual size of the two."""
        builder, coordinates = self.builder, self.coordinates
        difference = builder.apply(ops.SUBTRACT, self.node(left), self.node(right))
        places = np.random.default_rng(0).random((64, len(coordinates.names)))
        points = coordinates.lows + places * (coordinates.highs - coordinates.lows)
        points = np.where(coordinates.continuous, points, points.round())
        sizes = sum(
            np.abs(np.asarray(self.evaluate(side, points), float)) for side in (left, right)
        )
        usual = np.ravel(sizes)[np.isfinite(np.ravel(sizes))]
        size = 2 * float(np.quantile(usual, 0.9)) if len(usual) else 0.0
        return builder.affine(difference, 1 / size if size else 1.0)
