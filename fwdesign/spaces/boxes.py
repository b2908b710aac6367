"""Boxes of points, and a program's nodes as Taylor models on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fwdesign.kernels import programs as ops
from fwdesign.spaces import taylor, tuning
from fwdesign.spaces.parametric import Parametric
from fwdesign.spaces.program import Builder, Node
from fwdesign.spaces.region import STRICT, Region
from fwdesign.spaces.taylor import INDICATOR, RANGE, SIGN, Algebra, Monomial, Taylor, constant
from fwdesign.support.arrays import EPS, Floats, Indices, Mask

#: No point that the conditions admit has a margin above this.
MARGIN_SLACK = 4 * STRICT
#: A continuous variable is not split below this fraction of its range, or of its own size.
NARROWEST = 1e-13
#: Under a nonlinear mean the range counts as only this much, since x^0.2 nears zero so slowly.
NEAR_ZERO = 1e-40


class Boxes(NamedTuple):
    """The least and greatest number of each variable, in each box."""

    lows: Floats
    highs: Floats

    @property
    def number(self) -> int:
        return len(self.lows)

    def take(self, chosen: Indices | Mask | slice) -> "Boxes":
        return Boxes(self.lows[chosen], self.highs[chosen])


class Limit(NamedTuple):
    """A condition on some boxes."""

    margin: Taylor
    is_equality: bool
    variables: list[int]
    undecided: Mask


class Expander:
    """A mixture's widest part is written as the rest of its total, so boxes lie in its plane."""

    def __init__(
        self,
        region: Region,
        builder: Builder,
        outputs: Sequence[int],
        counted: Sequence[int] = (),
        model: Parametric | None = None,
    ) -> None:
        """The levels of the `counted` variables matter, even if no node depends on them.

        The outputs begin with the inputs of any `model`, whose regressors `expand` puts for them.
        """
        self.model = model
        self.region, self.builder, self.outputs = region, builder, list(outputs)
        self.coordinates = coordinates = region.coordinates
        self.needed = builder.needed_for([*outputs, *(margin.node for margin in region.margins)])
        nodes = [builder.nodes[k] for k in self.needed]
        tabulated = {node.operands[0] for node in nodes if node.operation == ops.TABLE}
        variables = coordinates.variables
        tabulated |= {j for j in counted if variables[j].count <= tuning.TABULATED_LEVELS}
        self.algebra = Algebra([self._symbol(j, tabulated) for j in range(len(coordinates.names))])
        self.relevant = np.zeros(len(coordinates.names), bool)
        self.relevant[list(frozenset(counted).union(*(node.variables for node in nodes)))] = True
        #: Each part that is the rest of a total, with the position of its blend.
        self.implied: dict[int, int] = {}
        for position, (parts, _) in enumerate(coordinates.blends):
            if free := [j for j in parts if j not in tabulated and j not in counted]:
                widths = coordinates.highs - coordinates.lows
                self.implied[max(free, key=widths.__getitem__)] = position

    def _symbol(self, j: int, tabulated: set[int]) -> int:
        variable = self.coordinates.variables[j]
        if variable.kind != ops.CONTINUOUS and variable.count == 2:
            return SIGN
        return INDICATOR if j in tabulated else RANGE

    @property
    def whole(self) -> Boxes:
        """One box around the region. Variables that nothing depends on are held still."""
        lows, highs = self.coordinates.lows, self.coordinates.highs
        varies = self.relevant.copy()
        varies[list(self.implied)] = False
        return Boxes(lows[None].copy(), np.where(varies, highs, lows)[None])

    def centres(self, boxes: Boxes) -> Floats:
        points = (boxes.lows + boxes.highs) / 2
        return self.completed(np.where(self.coordinates.continuous, points, np.floor(points)))

    def completed(self, points: Floats) -> Floats:
        """With each implied part made the rest of its total, in place."""
        for j, position in self.implied.items():
            parts, total = self.coordinates.blends[position]
            points[:, j] = total - points[:, [k for k in parts if k != j]].sum(axis=1)
        return points

    def widths(self, boxes: Boxes) -> Floats:
        """As fractions of the ranges, and zero where a box can be split no more."""
        lows, highs = self.coordinates.lows, self.coordinates.highs
        widths = boxes.highs - boxes.lows
        scales = (highs - lows) * (1.0 if self.model is None else NEAR_ZERO)
        least = NARROWEST * np.maximum(scales, np.abs(boxes.lows))
        return np.where(widths > least, widths / np.where(highs > lows, highs - lows, 1.0), 0.0)

    def halves(self, boxes: Boxes, along: Indices) -> Boxes:
        """All the lower halves, and then all the upper ones."""
        each = np.arange(boxes.number), along
        middle = (boxes.lows[each] + boxes.highs[each]) / 2
        is_continuous = self.coordinates.continuous[along]
        lower_highs, upper_lows = boxes.highs.copy(), boxes.lows.copy()
        lower_highs[each] = np.where(is_continuous, middle, np.floor(middle))
        upper_lows[each] = np.where(is_continuous, middle, np.floor(middle) + 1)
        return Boxes(np.vstack([boxes.lows, upper_lows]), np.vstack([lower_highs, boxes.highs]))

    def expand(self, boxes: Boxes) -> tuple[list[Taylor], list[Limit], Mask]:
        """The outputs, the conditions, and which boxes have no point of the region."""
        models: dict[int, Taylor] = {}
        with np.errstate(all="ignore"):
            for k in self.needed:
                models[k] = self._model(self.builder.nodes[k], models, boxes)
            limits, empty = self._limits(models, boxes)
        outputs = [models[k] for k in self.outputs]
        if self.model is not None:
            inputs = slice(len(self.model.nodes))
            outputs[inputs] = self.model.expand(self.algebra, outputs[inputs], boxes.number)
        return outputs, limits, empty

    def _limits(self, models: dict[int, Taylor], boxes: Boxes) -> tuple[list[Limit], Mask]:
        region, limits, empty = self.region, [], np.zeros(boxes.number, bool)

        def add(margin: Taylor, is_equality: bool, variables: list[int]) -> None:
            undecided = np.full(boxes.number, is_equality) | ~(margin.high <= 0)
            empty[:] |= margin.low > MARGIN_SLACK
            if is_equality:
                empty[:] |= margin.high < -MARGIN_SLACK
            limits.append(Limit(margin, is_equality, variables, undecided))

        for condition, (node, is_equality), used in region.clauses:
            variables = self.free_variables(used)
            add(models[node], is_equality, variables)
            # On single settings the condition itself decides, ties included.
            fixed = np.all(boxes.lows[:, variables] == boxes.highs[:, variables], axis=1)
            asked = np.flatnonzero(fixed & limits[-1].undecided & ~empty)
            if len(asked) and not self.coordinates.continuous[variables].any():
                points = self.centres(boxes.take(asked))
                points = np.clip(points, self.coordinates.lows, self.coordinates.highs)
                empty[asked] = ~region.meets([condition], points)
                limits[-1].undecided[asked] = False
        for position, (parts, _) in enumerate(self.coordinates.blends):
            variables = self.free_variables(frozenset(parts))
            rest = [j for j in parts if j in self.implied]
            if not rest:
                add(models[region.margins[len(region.clauses) + position].node], True, variables)
            for j in rest:
                value, (low, high) = self._rest(j, boxes), self._ends(j)
                scale = constant(1 / max(abs(low), abs(high), EPS))
                for margin in (constant(low), value), (value, constant(high)):
                    excess = self.algebra.add(*margin, -1.0)
                    add(self.algebra.multiply(excess, scale), False, variables)
        return limits, empty

    def free_variables(self, used: frozenset[int]) -> list[int]:
        """Those that are split in order to narrow these."""
        free = set(used)
        for j in used.intersection(self.implied):
            free.update(self.coordinates.blends[self.implied[j]].parts)
        return sorted(free.difference(self.implied))

    def _ends(self, j: int) -> tuple[float, float]:
        variable = self.coordinates.variables[j]
        if variable.levels is None:
            return variable.low, variable.high
        return float(variable.levels[0]), float(variable.levels[-1])

    def _rest(self, j: int, boxes: Boxes) -> Taylor:
        parts, total = self.coordinates.blends[self.implied[j]]
        total = total if self.coordinates.continuous[j] else self._ends(j)[1]
        rest = Taylor({(): total}, 64 * EPS * total, total * (1 - 64 * EPS), total * (1 + 64 * EPS))
        for k in parts:
            if k != j:
                rest = self.algebra.add(rest, self._value(k, boxes), -1.0)
        return rest

    def _value(self, j: int, boxes: Boxes) -> Taylor:
        if j in self.implied:
            rest, (low, high) = self._rest(j, boxes), self._ends(j)
            return rest._replace(
                low=np.clip(rest.low, low, high), high=np.clip(rest.high, low, high)
            )
        levels = self.coordinates.variables[j].levels
        if levels is None:
            return _line(j, boxes.lows[:, j], boxes.highs[:, j])
        return self._table(j, levels, boxes)

    def looked_up(self, used: Sequence[int], values: Floats, boxes: Boxes) -> Taylor:
        """A number for each setting of some discrete variables. Mostly, only its range is kept."""
        if len(used) == 1 and self.algebra.symbols[used[0]] != RANGE:
            return self._table(used[0], values, boxes)
        ends = np.hstack([boxes.lows[:, used], boxes.highs[:, used] + 1]).astype(np.int64)
        unlike, which = np.unique(ends, axis=0, return_inverse=True)
        parts = [values[tuple(map(slice, *np.split(each, 2)))] for each in unlike]
        least, greatest = np.array([(part.min(), part.max()) for part in parts])[which.ravel()].T
        return taylor.within(least, greatest)

    def _table(self, j: int, values: Floats, boxes: Boxes) -> Taylor:
        first, last = boxes.lows[:, j].astype(np.int64), boxes.highs[:, j].astype(np.int64)
        if self.algebra.symbols[j] != INDICATOR:
            return _line(j, values[first], values[last])
        terms: dict[Monomial, Floats] = {(): values[first]}
        low = high = values[first]
        for level in range(1, len(values)):
            value = np.where((first < level) & (level <= last), values[level], values[first])
            terms[((j, level),)] = value - values[first]
            low, high = np.minimum(low, value), np.maximum(high, value)
        return Taylor(terms, taylor.ROUNDING * np.maximum(np.abs(low), np.abs(high)), low, high)

    def _model(self, node: Node, models: dict[int, Taylor], boxes: Boxes) -> Taylor:
        algebra, operation = self.algebra, node.operation
        if operation == ops.CONSTANT:
            return constant(np.float64(node.constant))
        if operation in (ops.VALUE, ops.LEVEL):
            return self._value(node.operands[0], boxes)
        if operation == ops.TABLE:
            return self._table(node.operands[0], np.array(node.table), boxes)
        x, *others = (models[k] for k in node.operands)
        match operation:
            case ops.ADD | ops.SUBTRACT:
                return algebra.add(x, others[0], 1.0 if operation == ops.ADD else -1.0)
            case ops.MULTIPLY:
                return algebra.multiply(x, others[0])
            case ops.DIVIDE if not self.builder.nodes[node.operands[1]].variables:
                inverse = algebra.compose(taylor.power(-1), others[0])
                return algebra.multiply(x, inverse._replace(is_polynomial=True))
            case ops.DIVIDE:
                return algebra.multiply(x, algebra.compose(taylor.power(-1), others[0]))
            case ops.MINIMUM | ops.MAXIMUM:
                return algebra.larger(x, others[0], 1.0 if operation == ops.MAXIMUM else -1.0)
            case ops.SELECT:
                return taylor.selected(x, *others)
            case ops.POWER:
                return algebra.compose(taylor.power(node.constant), x)
            case ops.ABS:
                return algebra.magnitude(x)
            case ops.FLOOR:
                return taylor.within(np.floor(x.low), np.floor(x.high))
            case ops.POSITIVE:
                blur = node.constant  # So near to zero, the answer may be either.
                return taylor.within(1.0 * (x.low > blur), 1.0 * (x.high > -blur))
            case ops.PIECEWISE:
                return algebra.piecewise(node.table, x)
        return algebra.compose(taylor.SMOOTH[operation], x)

    def symbol_values(self, j: int, k: int, numbers: np.ndarray) -> Floats:
        """A power or indicator of a variable's symbol in the whole box, at these numbers of it."""
        variable = self.coordinates.variables[j]
        if self.algebra.symbols[j] == INDICATOR:
            return 1.0 * (numbers == k)
        low, high = variable.low, variable.high
        if variable.levels is not None:
            numbers, (low, high) = variable.levels[numbers.astype(np.int64)], self._ends(j)
        return (((numbers - low) - (high - numbers)) / ((high - low) or 1.0)) ** k

    def monomial_values(
        self, monomials: Sequence[Monomial], variables: list[int], nodes: Floats
    ) -> Floats:
        """A column for each monomial, at nodes that have a column for each of these variables."""
        factors = {each for monomial in monomials for each in monomial}
        known = {(j, k): self.symbol_values(j, k, nodes[:, variables.index(j)]) for j, k in factors}
        values = np.ones((len(monomials), len(nodes)))
        for row, monomial in zip(values, monomials, strict=True):
            for each in monomial:
                row *= known[each]
        return values.T


def _line(j: int, first: Floats, last: Floats) -> Taylor:
    terms = {(): (first + last) / 2, ((j, 1),): (last - first) / 2}
    error = np.where(first == last, 0.0, EPS * (np.abs(first) + np.abs(last)))
    return Taylor(terms, error, np.minimum(first, last), np.maximum(first, last))
