"""Moving points one factor at a time: to raise their scores, or as the runs of an exact design.

The notation is that of `exchange.py`: run i is to be replaced by the point j, and `weighed` is
V S V. Changing a factor changes few regressors, by a sparse vector delta, so each omega and alpha
follows from the last at the cost of that vector's square. V itself gets one rank-two update for
each run, after all its factors have had their turn (Meyer and Nachtsheim, 1995).
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwdesign.kernels.exchange import LEAST_DELTA
from fwdesign.kernels.jit import MATRIX, VECTOR, helper, kernel, lean_helper
from fwdesign.kernels.programs import (
    CONDITION_NODES,
    CONDITIONS,
    CONTINUOUS,
    MATES,
    MODEL_NODES,
    PROGRAM,
    REGRESSORS,
    UNORDERED,
    Program,
    listed,
    run,
    run_all,
    uniform,
)
from fwdesign.kernels.repair import FEW_LEVELS, Scratch, repair, scratch_for

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

#: A line search ends within this fraction of a range, where a smooth gain is lost in rounding.
RESOLUTION = 2e-8
#: A gain must be larger than this to count, or else ties would never let a descent end.
LEAST_GAIN = 1e-13
#: Of a category's levels, this many are tried at a turn.
MOST_LEVELS = 64

#: Rows of `vectors`: the regressors of j as the program gives them, then V and `weighed` times
#: those of i and of j, and room for a change and for its product.
RAW, V_I, V_J, U_I, U_J, DELTA, SPARE = range(7)
#: Entries of `forms`. Those of a trial come TRIED places later.
OMEGA_J, OMEGA_IJ, ALPHA_J, ALPHA_IJ, TRIED = range(5)
OMEGA_I, ALPHA_I, TRACE, GAIN, BEST_GAIN, BEST_KEY, CHANGES = range(8, 15)
#: Rows of `points`.
NOW, TRIAL, BEST = range(3)


class Walk(NamedTuple):
    """All that one thread needs to move points."""

    program: Program
    inverse: Floats  # V. Empty if the aim is the score alpha_j itself.
    weighed: Floats  # Empty for D.
    frame: Floats  # Regressors go through this first, unless it is empty. That makes delta dense.
    values: Floats  # of the program's nodes
    vectors: Floats
    forms: Floats
    points: Floats
    changed: Indices  # where delta is not zero
    scratch: Scratch


@helper
def _walk(program: Program, inverse: Floats, weighed: Floats, frame: Floats, seed: int) -> Walk:
    n, values = len(program.outputs), np.zeros(len(program.code))
    vectors, forms, points = np.zeros((7, n)), np.zeros(15), np.zeros((3, len(program.kinds)))
    changed, scratch = np.zeros(n, np.int64), scratch_for(program, seed)
    return Walk(program, inverse, weighed, frame, values, vectors, forms, points, changed, scratch)


@lean_helper(summing=True, called=True)
def _times(matrix: Floats, vector: Floats, out: Floats) -> float:
    """Set `out = matrix @ vector`, and return `vector @ out`."""
    form = 0.0
    for a in range(len(matrix)):
        row, total = matrix[a], 0.0
        for b in range(len(vector)):
            total += row[b] * vector[b]
        out[a] = total
        form += total * vector[a]
    return form


@lean_helper(called=True)
def _begin(walk: Walk, point: Floats) -> None:
    """Take up a point, as both i and j."""
    vectors, forms = walk.vectors, walk.forms
    run_all(walk.program, point, walk.values)
    for j in range(len(point)):
        walk.points[NOW, j] = walk.points[TRIAL, j] = point[j]
    for a in range(vectors.shape[1]):
        vectors[RAW, a] = vectors[SPARE, a] = walk.values[walk.program.outputs[a]]
    _times(walk.frame, vectors[RAW], vectors[SPARE])
    omega = _times(walk.inverse, vectors[SPARE], vectors[V_I])
    alpha = _times(walk.weighed, vectors[SPARE], vectors[U_I])
    for a in range(vectors.shape[1]):
        vectors[V_J, a], vectors[U_J, a] = vectors[V_I, a], vectors[U_I, a]
    forms[OMEGA_I] = forms[OMEGA_J] = forms[OMEGA_IJ] = omega
    forms[ALPHA_I] = forms[ALPHA_J] = forms[ALPHA_IJ] = alpha
    forms[GAIN] = 0.0 if len(walk.inverse) else alpha


@lean_helper(summing=True)
def _moved_forms(walk: Walk, matrix: Floats, of_i: int, of_j: int, own: int) -> None:
    """The trial's form with itself and with i, where `own` is OMEGA_J or ALPHA_J."""
    delta, changed = walk.vectors[DELTA], walk.changed
    with_itself, with_i = walk.forms[own], walk.forms[own + 1]
    for k in range(int(walk.forms[CHANGES])):
        a = changed[k]
        row = matrix[a]
        total = walk.vectors[of_j, a] + 0.5 * row[a] * delta[k]
        for earlier in range(k):
            total += row[np.uint64(changed[earlier])] * delta[earlier]
        with_itself += 2.0 * delta[k] * total
        with_i += delta[k] * walk.vectors[of_i, a]
    walk.forms[TRIED + own], walk.forms[TRIED + own + 1] = with_itself, with_i


@lean_helper()
def _find_delta(walk: Walk, factor: int) -> None:
    program, delta, count = walk.program, walk.vectors[DELTA], 0
    run(program, listed(program, factor, MODEL_NODES), walk.points[TRIAL], walk.values)
    for a in listed(program, factor, REGRESSORS):
        delta[count] = walk.values[program.outputs[a]] - walk.vectors[RAW, a]
        walk.changed[count] = a
        count += delta[count] != 0.0
    if len(walk.frame):
        for b in range(len(delta)):
            total = 0.0
            for k in range(count):
                total += walk.frame[b, walk.changed[k]] * delta[k]
            walk.vectors[SPARE, b] = total
        count = len(delta)
        for b in range(count):
            delta[b], walk.changed[b] = walk.vectors[SPARE, b], b
    walk.forms[CHANGES] = count


@lean_helper()
def _gain(walk: Walk, factor: int) -> float:
    """Of the trial: its score, or the rise in n log(value) if it replaced run i."""
    forms = walk.forms
    _find_delta(walk, factor)
    if len(walk.weighed):
        _moved_forms(walk, walk.weighed, U_I, U_J, ALPHA_J)
    if len(walk.inverse) == 0:
        return forms[TRIED + ALPHA_J]
    _moved_forms(walk, walk.inverse, V_I, V_J, OMEGA_J)
    grown, left, shared = (
        1.0 + forms[TRIED + OMEGA_J],
        1.0 - forms[OMEGA_I],
        forms[TRIED + OMEGA_IJ],
    )
    delta = grown * left + shared * shared
    if not delta > LEAST_DELTA:
        return -math.inf
    if len(walk.weighed) == 0:
        return math.log(delta)
    fall = left * forms[TRIED + ALPHA_J] + 2.0 * shared * forms[TRIED + ALPHA_IJ]
    fall = (fall - grown * forms[ALPHA_I]) / delta
    return -len(walk.inverse) * math.log1p(-min(fall / forms[TRACE], 1 - LEAST_DELTA))


@lean_helper()
def _noise(walk: Walk, temperature: float) -> float:
    """The largest of gains with Gumbel's noise is a draw from Boltzmann's distribution."""
    if temperature == 0.0:
        return 0.0
    return -temperature * math.log(-math.log(uniform(walk.scratch.dice)))


@lean_helper()
def _consider(walk: Walk, factor: int, temperature: float) -> float:
    """Rate the trial, and remember it if it is the best of this turn."""
    gain = _gain(walk, factor)
    key = gain + _noise(walk, temperature)
    if walk.forms[BEST_KEY] + LEAST_GAIN < key < math.inf:
        walk.forms[BEST_KEY], walk.forms[BEST_GAIN] = key, gain
        for j in listed(walk.program, factor, MATES):
            walk.points[BEST, j] = walk.points[TRIAL, j]
    return gain


@lean_helper()
def _try(walk: Walk, factor: int, number: float, temperature: float) -> float:
    """Consider the point with one factor at this number, as nearly as it can be."""
    program, trial = walk.program, walk.points[TRIAL]
    number = min(max(number, program.ranges[factor, 0]), program.ranges[factor, 1])
    if program.kinds[factor] != CONTINUOUS:
        number = np.rint(number)
    if number == walk.points[NOW, factor]:
        return walk.forms[GAIN]
    for j in listed(program, factor, MATES):
        trial[j] = walk.points[NOW, j]
    trial[factor] = number
    is_free = len(listed(program, factor, CONDITIONS)) == 0
    if is_free or repair(program, factor, trial, walk.values, walk.scratch):
        return _consider(walk, factor, temperature)
    return -math.inf


@lean_helper(called=True)
def _probe(walk: Walk, factor: int, number: float) -> float:
    return _try(walk, factor, number, 0.0)


@lean_helper(called=True)
def _line_search(walk: Walk, factor: int) -> None:
    """From the best so far, by parabolas through ever closer neighbours."""
    low, high = walk.program.ranges[factor, 0], walk.program.ranges[factor, 1]
    is_continuous = walk.program.kinds[factor] == CONTINUOUS
    step, least = (high - low) / 8, (high - low) * RESOLUTION if is_continuous else 1.0
    for _ in range(60):
        centre, middle = walk.points[BEST, factor], walk.forms[BEST_GAIN]
        step = max(step, least)
        below, above = _probe(walk, factor, centre - step), _probe(walk, factor, centre + step)
        if walk.forms[BEST_GAIN] > middle:
            continue
        if step == least:
            return
        bend = 2.0 * middle - below - above
        if 0.0 < bend < math.inf and low <= centre - step and centre + step <= high:
            _probe(walk, factor, centre + step * (above - below) / (2.0 * bend))
        step /= 16


@lean_helper(summing=True)
def _add_delta(walk: Walk, matrix: Floats, out: Floats) -> None:
    for k in range(int(walk.forms[CHANGES]) if len(matrix) else 0):
        row, amount = matrix[walk.changed[k]], walk.vectors[DELTA, k]
        for b in range(len(out)):
            out[b] += amount * row[b]


@lean_helper()
def _open_turn(walk: Walk, factor: int, temperature: float) -> None:
    walk.forms[BEST_GAIN] = walk.forms[GAIN]
    walk.forms[BEST_KEY] = walk.forms[GAIN] + _noise(walk, temperature)
    for j in listed(walk.program, factor, MATES):
        walk.points[BEST, j] = walk.points[NOW, j]


@lean_helper()
def _close_turn(walk: Walk, factor: int) -> None:
    """Go to the best point of the turn, which may be where it began."""
    program, points, forms, has_moved = walk.program, walk.points, walk.forms, False
    for j in listed(program, factor, MATES):
        has_moved |= points[NOW, j] != points[BEST, j]
        points[NOW, j] = points[TRIAL, j] = points[BEST, j]
    run(program, listed(program, factor, CONDITION_NODES), points[NOW], walk.values)
    if not has_moved:
        run(program, listed(program, factor, MODEL_NODES), points[NOW], walk.values)
        return
    forms[GAIN] = _gain(walk, factor)
    _add_delta(walk, walk.inverse, walk.vectors[V_J])
    _add_delta(walk, walk.weighed, walk.vectors[U_J])
    for k in range(TRIED):
        forms[k] = forms[TRIED + k]
    for a in listed(program, factor, REGRESSORS):
        walk.vectors[RAW, a] = walk.values[program.outputs[a]]


@lean_helper()
def _turn(walk: Walk, factor: int, temperature: float, fine: bool) -> None:
    """Try a factor's levels, or some places in its range, and go to the best."""
    program, dice = walk.program, walk.scratch.dice
    low, high, kind = program.ranges[factor, 0], program.ranges[factor, 1], program.kinds[factor]
    _open_turn(walk, factor, temperature)
    has_few = kind == UNORDERED or (kind != CONTINUOUS and high < FEW_LEVELS)
    count, roll = int(high) + 1 if has_few else 4, uniform(dice)
    for k in range(min(count, MOST_LEVELS)):
        if has_few:
            number = float(k if count <= MOST_LEVELS else (int(roll * count) + k) % count)
        else:
            place = k / 2 if k < 3 else roll
            number = low * (1.0 - place) + high * place
        _try(walk, factor, number, temperature)
    if fine and not has_few:
        _line_search(walk, factor)
    _close_turn(walk, factor)


@lean_helper(called=True)
def _jump(walk: Walk, anchors: Floats, count: int, temperature: float) -> None:
    """Try whole points, which can cross a valley or a gap in the region."""
    every = anchors.shape[1]
    _open_turn(walk, every, temperature)
    for _ in range(count):
        anchor = anchors[int(uniform(walk.scratch.dice) * len(anchors))]
        for j in range(every):
            walk.points[TRIAL, j] = anchor[j]
        run(walk.program, listed(walk.program, every, CONDITION_NODES), anchor, walk.values)
        _consider(walk, every, temperature)
    _close_turn(walk, every)


@lean_helper(called=True)
def _sweep_factors(walk: Walk, temperature: float, fine: bool) -> None:
    count = len(walk.program.kinds)
    first = int(uniform(walk.scratch.dice) * count)
    for k in range(first, first + count):
        _turn(walk, k - count if k >= count else k, temperature, fine)


@lean_helper(summing=True, called=True)
def _replace_run(walk: Walk) -> None:
    """Woodbury's formula. With P = (V x_j, V x_i), V falls by P C P', and V S V follows."""
    forms, v_j, v_i = walk.forms, walk.vectors[V_J], walk.vectors[V_I]
    u_j, u_i = walk.vectors[U_J], walk.vectors[U_I]
    grown, left, shared = 1.0 + forms[OMEGA_J], 1.0 - forms[OMEGA_I], forms[OMEGA_IJ]
    delta = grown * left + shared * shared
    c_jj, c_ij, c_ii = left / delta, shared / delta, -grown / delta
    for a in range(len(v_j)):
        p, q = c_jj * v_j[a] + c_ij * v_i[a], c_ij * v_j[a] + c_ii * v_i[a]
        row = walk.inverse[a]
        for b in range(len(row)):
            row[b] -= p * v_j[b] + q * v_i[b]
        if len(walk.weighed):
            r = u_j[a] - p * forms[ALPHA_J] - q * forms[ALPHA_IJ]
            s = u_i[a] - p * forms[ALPHA_IJ] - q * forms[ALPHA_I]
            r, s, row = c_jj * r + c_ij * s, c_ij * r + c_ii * s, walk.weighed[a]
            for b in range(len(row)):
                row[b] -= p * u_j[b] + q * u_i[b] + r * v_j[b] + s * v_i[b]
    forms[TRACE] *= math.exp(-forms[GAIN] / len(v_j))


@lean_helper()
def _is_among(point: Floats, points: Floats) -> bool:
    for other in points:
        j = 0
        while j < len(point) and other[j] == point[j]:
            j += 1
        if j == len(point):
            return True
    return False


@kernel((PROGRAM, MATRIX, MATRIX, MATRIX, types.int64, types.int64, VECTOR))
def climb(
    program: Program,
    points: Floats,
    weighed: Floats,
    frame: Floats,
    sweeps: int,
    seed: int,
    scores: Floats,
) -> None:
    """Move each point, in place, to a local maximum of its score x' weighed x."""
    walk = _walk(program, np.empty((0, 0)), weighed, frame, seed)
    for i in range(len(points)):
        _begin(walk, points[i])
        for sweep in range(sweeps):
            before = walk.forms[GAIN]
            _sweep_factors(walk, 0.0, sweep > 0)
            if sweep > 0 and walk.forms[GAIN] < before + 10 * LEAST_GAIN:
                break
        scores[i] = walk.forms[GAIN]
        for j in range(points.shape[1]):
            points[i, j] = walk.points[NOW, j]


class Moves(NamedTuple):
    movable: int  # how many of the points are runs that may move
    jumps: int  # anchors to try for each
    fine: bool  # whether to search lines
    replicates: bool  # whether a run may move to one of the points
    seed: int


_MOVES = types.NamedTuple(
    [types.int64, types.int64, types.boolean, types.boolean, types.int64], Moves
)


@kernel((PROGRAM, MATRIX, MATRIX, MATRIX, types.float64, MATRIX, MATRIX, VECTOR, _MOVES))
def exchange(
    program: Program,
    points: Floats,
    inverse: Floats,
    weighed: Floats,
    trace: float,
    frame: Floats,
    anchors: Floats,
    temperatures: Floats,
    moves: Moves,
) -> tuple[float, int]:
    """Sweep over the runs once at each temperature, moving them in place.

    At zero, a sweep that gains nothing is the last. Return the last sweep's gain, and the sweeps.
    """
    walk = _walk(program, inverse, weighed, frame, moves.seed)
    walk.forms[TRACE], gain = trace, 0.0
    for sweep in range(len(temperatures)):
        temperature, gain = temperatures[sweep], 0.0
        for i in range(moves.movable):
            _begin(walk, points[i])
            if moves.jumps:
                _jump(walk, anchors, moves.jumps, temperature)
            _sweep_factors(walk, temperature, moves.fine)
            rivals = points[i : i + 1] if moves.replicates else points
            if not _is_among(walk.points[NOW], rivals):
                _replace_run(walk)
                gain += walk.forms[GAIN]
                for j in range(points.shape[1]):
                    points[i, j] = walk.points[NOW, j]
        if temperature == 0.0 and gain < 100 * LEAST_GAIN:
            return gain, sweep + 1
    return gain, len(temperatures)
