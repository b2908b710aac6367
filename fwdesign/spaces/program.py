"""Building the straight-line program that `kernels/programs.py` runs."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fwdesign.kernels import programs as ops
from fwdesign.kernels.programs import Program
from fwdesign.spaces.variables import Variable
from fwdesign.support.arrays import Floats


class Node(NamedTuple):
    operation: int
    operands: tuple[int, ...]  # nodes, or else the one variable that it reads
    constant: float
    table: tuple[float, ...]
    variables: frozenset[int]  # that it depends on


class Margin(NamedTuple):
    """A condition: this node must not be positive, or must be zero."""

    node: int
    is_equality: bool


class Builder:
    """Nodes in the order in which they can be computed. Equal ones are made only once."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = variables
        self.nodes: list[Node] = []
        self._known: dict[Node, int] = {}

    def extended(self) -> "Builder":
        """A copy, to which more can be added."""
        other = copy.copy(self)
        other.nodes, other._known = list(self.nodes), dict(self._known)
        return other

    def _add(self, node: Node) -> int:
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]

    def constant(self, value: float) -> int:
        return self._add(Node(ops.CONSTANT, (), float(value), (), frozenset()))

    def value(self, j: int) -> int:
        """Of a variable that is a number."""
        levels = self.variables[j].levels
        if levels is None:
            return self._add(Node(ops.VALUE, (j,), 0.0, (), frozenset([j])))
        return self._add(Node(ops.LEVEL, (j,), 0.0, tuple(levels.tolist()), frozenset([j])))

    def table(self, j: int, values: Floats) -> int:
        """A number for each level of a discrete variable."""
        if (values == values[0]).all():
            return self.constant(values[0])
        return self._add(Node(ops.TABLE, (j,), 0.0, tuple(values.tolist()), frozenset([j])))

    def lookup(self, used: Sequence[int], values: Floats) -> int:
        """A number for each setting of some discrete variables, which have an axis each."""
        if len(used) == 1:
            return self.table(used[0], values)
        node = self.lookup(used[1:], values[0])
        for level in range(1, len(values)):
            is_here = self.table(used[0], np.eye(len(values))[level])
            node = self.apply(ops.SELECT, is_here, self.lookup(used[1:], values[level]), node)
        return node

    def apply(
        self, operation: int, *operands: int, constant: float = 0.0, table: Sequence[float] = ()
    ) -> int:
        variables = frozenset().union(*(self.nodes[each].variables for each in operands))
        return self._add(Node(operation, operands, constant, tuple(table), variables))

    def affine(self, node: int, slope: float, offset: float = 0.0) -> int:
        if slope != 1:
            node = self.apply(ops.MULTIPLY, node, self.constant(slope))
        return self.apply(ops.ADD, node, self.constant(offset)) if offset else node

    def reduce(self, operation: int, nodes: Sequence[int]) -> int:
        total, *rest = nodes
        for node in rest:
            total = self.apply(operation, total, node)
        return total

    def power(self, node: int, exponent: float) -> int:
        """Whole powers are products, so that a polynomial stays one."""
        if exponent != int(exponent) or abs(exponent) > 64:
            return self.apply(ops.POWER, node, constant=exponent)
        if exponent < 0:
            return self.apply(ops.DIVIDE, self.constant(1), self.power(node, -exponent))
        if exponent < 2:
            return node if exponent else self.constant(1)
        half = self.power(node, exponent // 2)
        square = self.apply(ops.MULTIPLY, half, half)
        return self.apply(ops.MULTIPLY, square, node) if exponent % 2 else square

    def needed_for(self, roots: Sequence[int]) -> list[int]:
        """These nodes and all that they are computed from, in order."""
        needed = set(roots)
        for k in range(len(self.nodes) - 1, -1, -1):
            if k in needed and self.nodes[k].operation > ops.TABLE:
                needed.update(self.nodes[k].operands)
        return sorted(needed)

    def program(self, margins: Sequence[Margin], outputs: Sequence[int]) -> Program:
        code, tables = np.zeros((len(self.nodes), 4), np.int64), list[float]()
        for row, node in zip(code, self.nodes, strict=True):
            row[: 1 + len(node.operands)] = node.operation, *node.operands
            if node.table:
                row[3] = len(tables)
                tables += node.table
        spans, lists = self._lists(margins, outputs)
        return Program(
            code=code,
            constants=np.array([node.constant for node in self.nodes], np.float64),
            tables=np.array(tables, np.float64),
            outputs=np.array(outputs, np.int64),
            conditions=np.array(margins, np.int64).reshape(-1, 2),
            kinds=np.array([variable.kind for variable in self.variables], np.int64),
            ranges=np.array([(each.low, each.high) for each in self.variables], np.float64),
            spans=spans,
            lists=np.array(lists, np.int64),
        )

    def _lists(
        self, margins: Sequence[Margin], outputs: Sequence[int]
    ) -> tuple[np.ndarray, list[int]]:
        """For each variable, and then for all together, what a change of it touches."""
        count, roots = len(self.variables), [margin.node for margin in margins]
        for_conditions = self.needed_for(roots)
        for_model = sorted(set(self.needed_for(outputs)).difference(for_conditions))
        groups = joined(count, [self.nodes[root].variables for root in roots])
        mates_of = {j: group for group in groups for j in group}
        spans, lists = np.zeros((count + 1, 5, 2), np.int64), list[int]()
        for j in range(count + 1):
            mates = mates_of.get(j, frozenset(range(count)))
            touched = [j == count or not mates.isdisjoint(node.variables) for node in self.nodes]
            wanted = {
                ops.MATES: sorted(mates),
                ops.CONDITIONS: [c for c, root in enumerate(roots) if touched[root]],
                ops.CONDITION_NODES: [node for node in for_conditions if touched[node]],
                ops.MODEL_NODES: [node for node in for_model if touched[node]],
                ops.REGRESSORS: [a for a, node in enumerate(outputs) if touched[node]],
            }
            for what, items in wanted.items():
                spans[j, what] = len(lists), len(lists) + len(items)
                lists += items
        return spans, lists


def joined(count: int, ties: Sequence[frozenset[int]]) -> list[frozenset[int]]:
    """The variables in the smallest groups that keep each tie together."""
    groups = [frozenset([j]) for j in range(count)]
    for tie in filter(None, ties):
        touched = [group for group in groups if group & tie]
        groups = [group for group in groups if not group & tie] + [tie.union(*touched)]
    return sorted(groups, key=min)


def values_at(program: Program, points: Floats, nodes: Sequence[int] | np.ndarray) -> Floats:
    out = np.empty((len(points), len(nodes)))
    ops.evaluate(program, np.ascontiguousarray(points), np.array(nodes, np.int64), out)
    return out
