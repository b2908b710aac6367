"""Few points with the very moments of a mixture of product distributions.

Each point is taken with its images under a group of sign changes, as in a fractional factorial,
which cancels most odd moments. Nonnegative least squares then matches those that are left.
"""

import numpy as np
from scipy.optimize import minimize, nnls

from fwdesign.kernels.jit import clock
from fwdesign.solver.monitor import Monitor
from fwdesign.spaces import tuning
from fwdesign.spaces.products import ProductMixture
from fwdesign.spaces.space import Space
from fwdesign.spaces.taylor import INDICATOR, Monomial
from fwdesign.support.arrays import Floats, Indices, Mask

#: Moments are matched if their errors have a norm below this.
MATCHED = 1e-10
#: Fitted weights aim at this error in the whitened information, in at most this many steps. The
#: loss in value is of the order of its square.
FITTED, FITTING_STEPS = 1e-5, 400
#: The group has at most two to this power of elements.
MOST_GENERATORS = 11


def matching_design(
    space: Space, mixture: ProductMixture, rng: np.random.Generator
) -> tuple[Floats, Floats] | None:
    """Points and weights, or None if there are too many moments to match."""
    monomials, variables = list(space.bounder.monomials), list(range(len(space.coordinates.names)))
    odd = np.zeros((len(monomials), len(variables)), bool)
    symmetric = [_is_symmetric(space, j) for j in variables]
    for row, monomial in zip(odd, monomials, strict=True):
        row[[j for j, k in monomial if k % 2 and symmetric[j]]] = True
    generators, labels, survive = _sign_changes(odd)
    if np.count_nonzero(survive) > tuning.MOST_MOMENTS:
        return None
    left = [monomial for monomial, survives in zip(monomials, survive, strict=True) if survives]
    target = _moments(space, mixture, left)
    for plenty in 1, 2:
        count = plenty * tuning.CANDIDATES_PER_MOMENT * len(left)
        drawn = mixture.draw(count, rng), mixture.draw(count // 8 + 8, rng, evenly=True)
        points = np.unique(np.vstack(drawn), axis=0)
        try:
            weights, error = nnls(space.expander.monomial_values(left, variables, points).T, target)
        except (RuntimeError, np.linalg.LinAlgError):  # It has given up.
            continue
        if error < MATCHED:
            used = weights > MATCHED * 1e-3
            return _with_images(space, points[used], weights[used], generators, labels)
    return None


def fitted_design(
    space: Space, mixture: ProductMixture, rng: np.random.Generator, monitor: Monitor
) -> tuple[Floats, Floats] | None:
    """The evenest weights on random points that give the mixture's information, if any do.

    By duality they are max(0, z'Lz), for the matrix L that minimises a convex function. They use
    more points than `matching_design`, but need no matrix of all the moments.
    """
    n = len(space.names)
    count = tuning.DRAWS_PER_MOMENT * min(len(space.bounder.monomials), n * (n + 1) // 2)
    if count * n * n > tuning.MOST_FITTING_WORK:
        return None
    points = np.unique(mixture.draw(count, rng), axis=0)
    best = mixture.iterate
    z = best.whitening.apply(space.regressors(points))
    rows = best.problem.single_rows(best.support.x * np.sqrt(best.weights)[:, None])
    target = best.whitening.apply(rows).T @ best.whitening.apply(rows)

    def weights_for(flat: Floats) -> Floats:
        return np.maximum(1 + np.einsum("ij,ij->i", z @ flat.reshape(n, n), z), 0.0)

    def dual(flat: Floats) -> tuple[float, Floats]:
        weights = weights_for(flat)
        excess = (z.T * weights) @ z / len(z) - target
        return float(weights @ weights / len(z) / 2 - flat @ target.ravel()), excess.ravel()

    def stop_if_late(_: Floats) -> None:
        if clock() > monitor.deadline:
            raise StopIteration

    options = {"maxiter": FITTING_STEPS, "gtol": FITTED / n, "ftol": 0.0}
    found = minimize(
        dual, np.zeros(n * n), jac=True, method="L-BFGS-B", options=options, callback=stop_if_late
    )
    weights = weights_for(found.x)
    if np.abs(found.jac).max() > 100 * FITTED:
        return None
    return points[weights > 0], weights[weights > 0] / weights.sum()


def _is_symmetric(space: Space, j: int) -> bool:
    variable = space.coordinates.variables[j]
    if space.expander.algebra.symbols[j] == INDICATOR:
        return False
    if variable.levels is None:
        return True
    places = space.expander.symbol_values(j, 1, np.arange(variable.count))
    return bool(np.abs(places + places[::-1]).max() < 1e-13)


def _sign_changes(odd: Mask) -> tuple[int, Indices, Mask]:
    """A group that promises few points: its generators, those that flip each variable, and the
    monomials that none flips. Each variable in turn gets the label that spares the fewest.
    """
    last = np.where(odd.any(axis=1), odd.shape[1] - 1 - odd[:, ::-1].argmax(axis=1), -1)
    groups = []
    for generators in range(MOST_GENERATORS + 1):
        labels, sums = np.zeros(odd.shape[1], np.int64), np.zeros(len(odd), np.int64)
        for j in np.flatnonzero(odd.any(axis=0)):
            labels[j] = np.bincount(sums[last == j], minlength=2**generators).argmin()
            sums[odd[:, j]] ^= labels[j]
        groups.append((generators, labels, sums == 0))
        if not odd[sums == 0].any():
            break
    quick = [group for group in groups if group[2].sum() <= tuning.FEW_MOMENTS]
    return min(quick or groups[-1:], key=lambda group: 2 ** group[0] * group[2].sum())


def _moments(space: Space, mixture: ProductMixture, monomials: list[Monomial]) -> Floats:
    moments, values = np.zeros(len(monomials)), space.expander.symbol_values
    factors = {each for monomial in monomials for each in monomial}
    for weight, rules in zip(mixture.iterate.weights, mixture.products, strict=True):
        means = {(j, k): rules[j].weights @ values(j, k, rules[j].nodes[:, 0]) for j, k in factors}
        moments += weight * np.array([np.prod([means[each] for each in m]) for m in monomials])
    return moments


def _with_images(
    space: Space, points: Floats, weights: Floats, generators: int, labels: Indices
) -> tuple[Floats, Floats]:
    lows, highs = space.coordinates.lows, space.coordinates.highs
    for generator in range(generators):
        mirrored = np.where(points == lows, highs, np.where(points == highs, lows, points))
        mirrored = np.where(space.coordinates.continuous, mirrored, highs - points)
        points = np.vstack([points, np.where(labels >> generator & 1, mirrored, points)])
        weights = np.tile(weights, 2) / 2
    points, copy_of = np.unique(points, return_inverse=True, axis=0)
    return points, np.asarray(np.bincount(copy_of.ravel(), weights), np.float64)
