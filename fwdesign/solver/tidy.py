"""Making a solved design fit to use: no clumps of neighbours, no dust, and few support points.

Each simplification is polished on its own support, and kept only if the pool still certifies it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from fwdesign.numerics.whitening import SingularError
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.pool import Solved
from fwdesign.solver.steps.limited import LimitedSteps, at_a_vertex
from fwdesign.solver.steps.newton import Position
from fwdesign.solver.steps.sparse import has_sparse_support
from fwdesign.solver.steps.working_set import WorkingSet
from fwdesign.solver.vertex import independent_products, thinned
from fwdesign.support import tuning
from fwdesign.support.arrays import Floats, Indices, Mask, Rows

#: Rows are neighbours when the cosine between them, in local coordinates, is this close to 1.
CLOSENESS = (1e-3, 1e-6, 1e-12)
#: A point is dust when its leverage, u omega, is less than this fraction of the average.
DUST = (1e-3, 1e-5)
#: Weights are unique if the Hessian is at least this fraction of its diagonal.
NOT_FLAT = 1e-6
#: Up to this many points, several vertices are tried for one without dust.
MOST_FOR_VERTEX = 1000
#: Thinning factorises a matrix of this order again and again, which then takes minutes.
MOST_INDEPENDENT = 6000
#: That is not worth it for many sparse rows, if they are within this factor of a vertex's.
NEAR_A_VERTEX = 1.1
#: Beyond this many points, comparing every pair would take longer than the solve did.
MOST_FOR_NEIGHBOURS = 20_000
#: Pairs are first compared in this many directions.
SKETCHED = 16


def tidy(solved: Solved, pool: Rows, monitor: Monitor, threads: int) -> Solved:
    if solved.iterate.problem.allowed.limits is not None:
        return _within_limits(solved, pool, LimitedSteps(monitor, threads))
    tol, method = solved.iterate.problem.tol, WorkingSet(monitor, threads)
    ties = np.flatnonzero(solved.scores.values > solved.tangent.level - tol)
    position = Position(solved.iterate, solved.iterate.support)
    if _is_rigid(position, len(ties)):
        return solved
    allowed = 1 + 0.9 * tol
    thin = partial(_thinned, ties=len(ties), monitor=method.monitor)
    remedies: list[Callable[[Position], Iterator[Iterate]]]
    remedies = [
        _without_copies,
        thin,
        _unclumped,
        partial(_vertices, pool=pool, ties=ties),
        _dusted,
    ]
    if solved.iterate.problem.allowed.capped:
        remedies = [thin]  # Neighbours cannot pool their weight.
    if solved.iterate.problem.layout.copies > 1:
        remedies.remove(thin)  # It takes each candidate for one outer product.
    for remedy in remedies:
        for trial in remedy(position):  # The boldest comes first.
            try:
                alone = Position(trial, trial.support)
                if remedy is not thin:  # That one leaves M as it was.
                    trial = method.polish(alone, tol * method.aim_at(trial))
                scores = trial.metric.score(pool.x)
            except SingularError:
                continue
            if trial.proven_peak(trial.tangent(scores).peak) <= allowed:
                solved, position = Solved(trial, scores), Position(trial, trial.support)
                break
    return solved


def _is_rigid(position: Position, ties: int) -> bool:
    """Whether a small design plainly has no clumps, no other weights, and no point to spare.

    If the Hessian is at least k times its diagonal h, then taking the weights u off some points
    leaves one of them a gap of k sum(h u^2) / sum(u) or more, however the others make up for it.
    """
    iterate, size, u = position.iterate, len(position.rows), position.u
    most = min(tuning.SMALL_SET, iterate.n * (iterate.n + 1) // 2)
    if not iterate.problem.has_closed_form or size > most or ties > size + iterate.n:
        return False
    model, needed = position.model, 2 * CLOSENESS[0]  # Under D, neighbours make k less than this.
    if iterate.expansion.axes is not None:
        unit, needed = _unit_rows(position.z), NOT_FLAT
        if np.count_nonzero(np.abs(unit @ unit.T) > 1 - CLOSENESS[0]) > size:
            return False
    for level in DUST:
        if not (dust := _dust(position, u, level)).any():
            break
        gap = float(u[dust] ** 2 @ model.diagonal[dust] / u[dust].sum())
        needed = max(needed, 2 * iterate.problem.tol / gap)
    return model.exceeds_its_diagonal(needed)


def _within_limits(solved: Solved, pool: Rows, method: LimitedSteps) -> Solved:
    """Weight cannot simply be merged or dropped, but a vertex has neither clumps nor copies."""
    iterate, tol = solved.iterate, solved.iterate.problem.tol
    if solved.stalled or len(iterate.support) <= iterate.n:
        return solved
    try:
        if (trial := at_a_vertex(iterate, method.monitor)) is None:
            return solved
        tidied = Solved(trial, trial.metric.score(pool.x), pool=pool)
    except SingularError:
        return solved
    return tidied if trial.proven_peak(tidied.tangent.peak) <= 1 + 0.9 * tol else solved


def _without_copies(position: Position) -> Iterator[Iterate]:
    """A uniform start leaves weight on every copy of a row, and they are too many to pair off."""
    size, n = len(position.rows), position.iterate.n
    if size > max(tuning.SMALL_SET, n * (n + 1) // 2):
        _, first, copy_of = np.unique(position.rows.x, True, True, axis=0)
        if len(first) < size:
            weights = np.zeros(size)
            np.add.at(weights, first[copy_of], position.u)
            yield position.iterate.moved(position.rows, weights)


def _thinned(position: Position, ties: int, monitor: Monitor) -> Iterator[Iterate]:
    """A vertex of a flat optimum that is too large for `_vertices`, or lies under a cap."""
    iterate, (size, n) = position.iterate, position.rows.x.shape
    free = int(np.count_nonzero(position.u < iterate.problem.allowed.cap))
    if free <= (n if iterate.problem.allowed.capped else tuning.SMALL_SET):
        return
    if ties <= size + n and free <= independent_products(position.rows.x[:: size // 16 + 1]):
        return  # A few rows have settled it.
    most = independent_products(position.rows.x)
    structured = most < n * (n + 1) // 2
    flat, first = free > most or (structured and ties > size + n and free > 2 * n), 0
    if free > MOST_FOR_VERTEX and has_sparse_support(iterate):  # Then `most` is about the rank.
        flat, first = free > min(NEAR_A_VERTEX * most, n * (n + 1) // 2), most
    if flat and min(free, most) <= MOST_INDEPENDENT:
        weights = thinned(position.z, position.u, iterate.problem.allowed.cap, monitor, first)
        yield iterate.moved(position.rows, weights)


def _unclumped(position: Position) -> Iterator[Iterate]:
    """Designs that give each clump's weight to its heaviest point."""
    if len(position.rows) > MOST_FOR_NEIGHBOURS:
        return
    order = np.argsort(-position.u, kind="stable")
    pairs = list(_neighbours(position.z, order))
    sizes = {len(order)}
    for closeness in CLOSENESS if pairs else ():
        weights = position.u[order]
        for light, heavy, distance in pairs:
            if distance < closeness and weights[heavy]:
                weights[heavy], weights[light] = weights[heavy] + weights[light], 0.0
        if (size := int(np.count_nonzero(weights))) not in sizes:
            sizes.add(size)
            yield position.iterate.moved(position.rows, weights[np.argsort(order)])


def _neighbours(z: Floats, order: Indices) -> Iterator[tuple[int, int, float]]:
    """Two places in the order, the later first, whose rows are close, and 1 - |their cosine|."""
    # Rows that are close stay so in a few random directions. Categories would tie along the axes.
    sketch, lengths = z, np.sqrt(np.vecdot(z, z) + 1e-300)
    if z.shape[1] > SKETCHED:
        sketch = z @ np.random.default_rng(0).standard_normal((z.shape[1], SKETCHED))
    sketch = _unit_rows(sketch[order]).astype(np.float32)
    for first in range(0, len(z), 256):
        cosines = sketch[first : first + 256] @ sketch[: first + 256].T
        close = np.flatnonzero(np.abs(cosines, out=cosines) > 1 - 30 * CLOSENESS[0])
        later, earlier = np.divmod(close, cosines.shape[1])
        later += first
        few = (earlier < later) & (np.arange(len(later)) - np.searchsorted(later, later) < 32)
        later, earlier = later[few], earlier[few]
        for i, j in zip(later.tolist(), earlier.tolist(), strict=True):
            a, b = order[i], order[j]
            if (distance := 1 - abs(float(z[a] @ z[b])) / lengths[a] / lengths[b]) < CLOSENESS[0]:
                yield i, j, distance


def _unit_rows(z: Floats) -> Floats:
    return z / np.sqrt(np.einsum("ij,ij->i", z, z) + 1e-300)[:, None]


def _vertices(position: Position, pool: Rows, ties: Indices) -> Iterator[Iterate]:
    """Where the weights are not unique, the same M on at most n (n + 1) / 2 points.

    Tilting the quadratic model very slightly makes a vertex of its flat optimal face the best.
    Some vertices are dusty, so a few tilts may be tried.
    """
    iterate, size = position.iterate, len(position.rows)
    n = len(iterate.expansion.shares)  # which counts every scenario's regressors
    small = size <= tuning.SMALL_SET
    dusty = small and _dust(position, position.u, DUST[0]).any()
    crowded = size > n * (n + 1) // 2 or (len(ties) > size + n and (dusty or size > 2 * n))
    if size > MOST_FOR_VERTEX or not (crowded or (small and _is_uneven_and_flat(position))):
        return
    if dusty:
        spare = pool.take(ties[:: len(ties) // (size // 2 + 20) + 1])
        position = Position(iterate, Rows.union([iterate.support, spare]))
    rng, slope = np.random.default_rng(0), max(iterate.problem.tol / 100, 1e-10)
    for _ in range(4 if small else 1):
        tilt = slope * rng.random(len(position.rows))
        weights = replace(position.model, gradient=tilt).minimise_exactly(slack=slope / 2)
        if not _dust(position, weights, DUST[0]).any():
            break
    if np.count_nonzero(weights) <= size:
        yield iterate.moved(position.rows, weights)


def _is_uneven_and_flat(position: Position) -> bool:
    """Whether some weights are tiny, and other weights on the same points give the same M."""
    if not _dust(position, position.u, 30 * DUST[0]).any():
        return False
    unit = _unit_rows(position.z)
    return bool(lapack.dpstrf(np.square(unit @ unit.T), tol=1e-10)[2] < len(unit))


def _dusted(position: Position) -> Iterator[Iterate]:
    # Among many points, some small weights are to be expected, and the optimum needs them.
    sizes = {0}
    for level in DUST if len(position.rows) <= tuning.SMALL_SET else DUST[1:]:
        dust = _dust(position, position.u, level)
        if (size := int(np.count_nonzero(dust))) not in sizes:
            sizes.add(size)
            yield position.iterate.moved(position.rows, np.where(dust, 0.0, position.u))


def _dust(position: Position, weights: Floats, level: float) -> Mask:
    leverage = weights * np.vecdot(position.z, position.z)
    return (weights > 0) & (leverage < level * leverage.sum() / np.count_nonzero(weights))
