"""Exact rules for averaging over continuous factors whose conditions are all linear."""

import math
from itertools import pairwise

import numpy as np
from scipy.special import roots_jacobi

from fwdesign.kernels import programs as ops
from fwdesign.spaces import tuning
from fwdesign.spaces.region import Group
from fwdesign.spaces.space import Space
from fwdesign.support.arrays import Floats

#: Past this many dimensions a polytope has too many simplices, unless it is one itself.
MOST_DIMENSIONS = 7
#: A function that is no polynomial is integrated as if it had this degree.
SMOOTH_DEGREE = 15
#: In a box from -1 to 1, a polytope whose largest ball is smaller than this is flat.
FLAT = 1e-9


def rule(space: Space, group: Group, degree: int | None) -> tuple[Floats, Floats] | None:
    """Nodes and weights that are exact up to a degree. None if the group is no such polytope."""
    coordinates, expander = space.coordinates, space.expander
    free = expander.free_variables(frozenset(group.variables))
    if space.region.opaque or not coordinates.continuous[group.variables].all():
        return None
    if (faces := _faces(space, free)) is None:
        return None
    if len(free) == 1:
        found = _on_an_interval(faces, degree, _knots(space, free[0]))
    else:
        found = _on_simplices(faces, SMOOTH_DEGREE if degree is None else degree)
    if found is None:
        return None
    places, weights = found
    points = np.tile(coordinates.lows, (len(places), 1))
    points[:, free] += (places + 1) / 2 * (coordinates.highs - coordinates.lows)[free]
    return expander.completed(points)[:, group.variables], weights / weights.sum()


def _faces(space: Space, free: list[int]) -> Floats | None:
    """Rows (a, b), where the region is a't + b <= 0 in the symbols t of the free variables."""
    faces = [np.append(sign * row, -1.0) for row in np.eye(len(free)) for sign in (1, -1)]
    for limit in space.expander.expand(space.expander.whole)[1]:
        margin = limit.margin
        if set(limit.variables).isdisjoint(free):
            continue
        linear = [*(((j, 1),) for j in free), ()]
        if limit.is_equality or not margin.is_polynomial or margin.terms.keys() - set(linear):
            return None
        faces.append(np.hstack([margin.terms.get(monomial, 0.0) for monomial in linear]))
    return np.array([face for face in faces if face[:-1].any()])


def _knots(space: Space, j: int) -> Floats:
    """Those of any splines of a variable itself, as values of its symbol."""
    nodes, knots = space.builder.nodes, list[float]()
    for node in nodes:
        if node.operation == ops.PIECEWISE and nodes[node.operands[0]][:2] == (ops.VALUE, (j,)):
            knots += node.table[2 : 3 + int(node.table[0])]
    return space.expander.symbol_values(j, 1, np.array(knots))


def _on_an_interval(
    faces: Floats, degree: int | None, knots: Floats
) -> tuple[Floats, Floats] | None:
    ends = -faces[:, 1] / faces[:, 0]
    low, high = ends[faces[:, 0] < 0].max(), ends[faces[:, 0] > 0].min()
    if high - low < FLAT:
        return None
    breaks, count = np.array([low, high]), (degree or 0) // 2 + 1
    if degree is None:  # Panels shrink towards the ends, where roots and logarithms are steep.
        panels = (1 - np.cos(np.linspace(0, np.pi, tuning.PANELS + 1))) / 2
        breaks = np.union1d(low + (high - low) * panels, knots[(low < knots) & (knots < high)])
        count = tuning.PANEL_NODES
    nodes, weights = np.polynomial.legendre.leggauss(count)
    places = np.concatenate([(a + b) / 2 + (b - a) / 2 * nodes for a, b in pairwise(breaks)])
    return places[:, None], np.outer(np.diff(breaks), weights).ravel()


def _on_simplices(faces: Floats, degree: int) -> tuple[Floats, Floats] | None:
    from scipy.optimize import linprog
    from scipy.spatial import Delaunay, HalfspaceIntersection, QhullError

    dimensions, count = faces.shape[1] - 1, degree // 2 + 1
    if dimensions > MOST_DIMENSIONS or count**dimensions > tuning.MOST_NODES:
        return None
    faces = faces / np.linalg.norm(faces[:, :-1], axis=1, keepdims=True)
    with_radius = np.column_stack([faces[:, :-1], np.ones(len(faces))])
    ball = linprog(-np.eye(dimensions + 1)[-1], with_radius, -faces[:, -1], bounds=(None, None))
    if not ball.success or ball.x[-1] < FLAT:
        return None
    try:
        corners = HalfspaceIntersection(faces, ball.x[:-1]).intersections
        corners = corners[np.unique(corners.round(10) + 0.0, return_index=True, axis=0)[1]]
        is_simplex = len(corners) == dimensions + 1
        simplices = corners[None] if is_simplex else corners[Delaunay(corners).simplices]
    except QhullError:
        return None
    if len(simplices) * count**dimensions > 4 * tuning.MOST_NODES:
        return None
    shares, weights = _conical_product(dimensions, count)
    volumes = np.abs(np.linalg.det(simplices[:, 1:] - simplices[:, :1]))
    return (shares @ simplices).reshape(-1, dimensions), np.outer(volumes, weights).ravel()


def _conical_product(dimensions: int, count: int) -> tuple[Floats, Floats]:
    """Stroud's (1971) rule on a simplex, in barycentric coordinates, of degree 2 count - 1."""
    shares, weights = np.ones((1, 1)), np.ones(1)
    for k in range(dimensions):
        nodes, more = roots_jacobi(count, k, 0)
        new = np.tile((nodes + 1) / 2, len(shares))[:, None]
        shares = np.hstack([shares.repeat(count, axis=0) * (1 - new), new])
        weights = np.outer(weights, more).ravel()
    return shares, weights / math.fsum(weights)
