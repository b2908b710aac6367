"""A model and its conditions as a straight-line program, which kernels can run on any point.

A point has one number for each factor: the value of a continuous one, or the position of a
discrete one's level. Each node of the program computes one number from earlier nodes. Each factor
lists the nodes that it affects, so that changing it costs only those.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.jit import INDICES, MATRIX, VECTOR, inlined, kernel, lean_helper

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

#: Nodes that read the point. LEVEL and TABLE both look a level up, but LEVEL's table ascends.
CONSTANT, VALUE, LEVEL, TABLE = range(4)
#: Nodes of two operands. SELECT has a third.
ADD, SUBTRACT, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, SELECT = range(4, 11)
#: Nodes of one. POWER has a constant exponent, and POSITIVE is 1 or 0.
POWER, EXP, LOG, SIN, TANH, ATAN, ABS, FLOOR, POSITIVE, PIECEWISE = range(11, 21)
#: The square roots of the weights of a generalised linear model.
LOGISTIC_ROOT, PROBIT_ROOT = range(21, 23)

#: Kinds of factor.
CONTINUOUS, ORDERED, UNORDERED = range(3)
#: What `Program.spans` has for each factor. Its *mates* are the factors that share conditions with
#: it, itself included, and the nodes and regressors are those that any of them affects.
MATES, CONDITIONS, CONDITION_NODES, MODEL_NODES, REGRESSORS = range(5)


class Program(NamedTuple):
    code: Indices  # for each node: the operation, two operands, and a third or a place in `tables`
    constants: Floats  # for each node
    tables: Floats
    outputs: Indices  # the node of each regressor
    conditions: Indices  # for each: its node, which must not be positive, and 1 if it must be zero
    kinds: Indices  # of the factors
    ranges: Floats  # the least and greatest number of each factor in a point
    spans: Indices  # spans[factor, what] is a range of `lists`. One more factor stands for all.
    lists: Indices


_TABLE = types.int64[:, ::1]
PROGRAM = types.NamedTuple(
    [_TABLE, VECTOR, VECTOR, INDICES, _TABLE, INDICES, MATRIX, types.int64[:, :, ::1], INDICES],
    Program,
)


@inlined
def listed(program: Program, factor: int, what: int) -> Indices:
    return program.lists[program.spans[factor, what, 0] : program.spans[factor, what, 1]]


@lean_helper(called=True)
def _piecewise(tables: Floats, at: int, x: float) -> float:
    """The table has the counts of pieces and of terms, the breaks, and each piece's terms."""
    pieces, terms, piece = int(tables[at]), int(tables[at + 1]), 0
    while piece < pieces - 1 and x >= tables[at + 3 + piece]:
        piece += 1
    low, high = tables[at + 2 + piece], tables[at + 3 + piece]
    t, total = ((x - low) - (high - x)) / (high - low), 0.0
    for k in range(terms - 1, -1, -1):
        total = total * t + tables[at + 3 + pieces + piece * terms + k]
    return total


@lean_helper()
def _probit_root(x: float) -> float:
    tail = 0.5 * math.erfc(abs(x) / math.sqrt(2.0))
    if tail == 0.0:
        return 0.0
    return math.exp(-0.5 * (x * x + math.log(2 * math.pi * tail * (1.0 - tail))))


@lean_helper(called=True)
def _function(operation: int, x: float) -> float:
    if operation == EXP:
        return np.exp(x)
    if operation == LOG:
        return np.log(x)
    if operation == SIN:
        return np.sin(x)
    if operation == TANH:
        return np.tanh(x)
    if operation == ATAN:
        return np.arctan(x)
    if operation == ABS:
        return abs(x)
    if operation == FLOOR:
        return np.floor(x)
    if operation == POSITIVE:
        return 1.0 if x > 0.0 else 0.0
    if operation == LOGISTIC_ROOT:
        return 0.5 / np.cosh(x / 2)
    return _probit_root(x)


@lean_helper()
def run(program: Program, nodes: Indices, point: Floats, values: Floats) -> None:
    """Bring these nodes of `values` up to date with the point."""
    code = program.code
    for node in nodes:
        operation, a, b, c = code[node, 0], code[node, 1], code[node, 2], code[node, 3]
        if operation == MULTIPLY:
            value = values[a] * values[b]
        elif operation in (LEVEL, TABLE):
            value = program.tables[c + int(point[a])]
        elif operation == VALUE:
            value = point[a]
        elif operation == ADD:
            value = values[a] + values[b]
        elif operation == SUBTRACT:
            value = values[a] - values[b]
        elif operation == DIVIDE:
            value = values[a] / values[b]
        elif operation == CONSTANT:
            value = program.constants[node]
        elif operation == MINIMUM:
            value = min(values[a], values[b])
        elif operation == MAXIMUM:
            value = max(values[a], values[b])
        elif operation == SELECT:
            value = values[b] if values[a] != 0.0 else values[c]
        elif operation == POWER:
            value = values[a] ** program.constants[node]
        elif operation == PIECEWISE:
            value = _piecewise(program.tables, c, values[a])
        else:
            value = _function(operation, values[a])
        values[node] = value


@lean_helper(called=True)
def run_all(program: Program, point: Floats, values: Floats) -> None:
    run(program, listed(program, len(point), CONDITION_NODES), point, values)
    run(program, listed(program, len(point), MODEL_NODES), point, values)


@kernel((PROGRAM, MATRIX, INDICES, MATRIX))
def evaluate(program: Program, points: Floats, nodes: Indices, out: Floats) -> None:
    """The values of some nodes at each point."""
    values = np.zeros(len(program.code))
    for i in range(len(points)):
        run_all(program, points[i], values)
        for k in range(len(nodes)):
            out[i, k] = values[nodes[k]]


@lean_helper()
def uniform(dice: NDArray[np.uint64]) -> float:
    """A number between 0 and 1, by SplitMix64 (Steele, Lea and Flood, 2014)."""
    dice[0] += np.uint64(0x9E3779B97F4A7C15)
    z = (dice[0] ^ (dice[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52
