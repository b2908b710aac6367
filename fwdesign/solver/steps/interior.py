"""A large quadratic program, by Mehrotra's (1992) primal-dual interior-point method.

    minimise  v' H v / 2 - g' v    subject to  a' v = total  and  0 <= v <= upper

An active-set method pays for every weight that it sets to zero, and gradients creep where H is
ill conditioned. This takes a dozen factorisations, whatever the program.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from fwdesign.support.arrays import Floats

MOST_STEPS = 40
#: A step goes this much of the way to the nearest bound.
CAUTION = 0.995
#: Added to a diagonal of about 1, since H may be singular.
RIDGE = 1e-12


def interior_minimum(
    hessian: Floats,
    g: Floats,
    a: Floats,
    upper: Floats,
    start: Floats,
    gap: float,
    check_time: Callable[[], None],
) -> Floats:
    """From a `start` that is strictly feasible, until the objective is within `gap` of the least.

    Variables that are then nearer their bound than its multiplier is to zero are put on it.
    """
    # Both bounds are treated alike, as sign * v + offset >= 0.
    capped = np.flatnonzero(np.isfinite(upper))
    variable = np.append(np.arange(len(g)), capped)
    sign = np.append(np.ones(len(g)), -np.ones(len(capped)))
    v, slack = start.copy(), np.append(start, (upper - start)[capped])
    residual = g - hessian @ v
    residual -= a * (a @ residual) / (a @ a)
    price = np.abs(residual[variable] * slack).mean() / slack + gap

    def summed(per_bound: Floats) -> Floats:
        return np.asarray(np.bincount(variable, per_bound, len(g)), np.float64)

    for _ in range(MOST_STEPS):
        if slack @ price <= gap:
            break
        check_time()
        system = hessian.copy()
        system[np.diag_indices(len(g))] += summed(price / slack) + RIDGE
        factor, failed = lapack.dpotrf(system.T, overwrite_a=True, clean=False)
        if failed:
            break
        normal, aim = lapack.dpotrs(factor, a)[0], np.zeros(len(slack))
        for is_predictor in True, False:
            move = lapack.dpotrs(factor, residual + summed(sign * aim / slack))[0]
            multiplier = (a @ move) / (a @ normal)
            move -= multiplier * normal
            slack_move = sign * move[variable]
            price_move = (aim - price * slack_move) / slack - price
            steepest = -min((slack_move / slack).min(), (price_move / price).min())
            length = CAUTION / max(steepest, CAUTION)
            if is_predictor:
                reached = (slack + length * slack_move) @ (price + length * price_move)
                centring = (reached / (slack @ price)) ** 3
                aim = centring * np.mean(slack * price) - slack_move * price_move
        v += length * move
        slack += length * slack_move
        price += length * price_move
        residual -= length * (hessian @ move + multiplier * a)
    reached_bound = slack * hessian.diagonal()[variable] < price
    v[variable[reached_bound]] = np.where(sign > 0, 0.0, upper[variable])[reached_bound]
    return v
