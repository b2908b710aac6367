"""The variance of a prediction over a space: a search and a proof of its peak, and a sample."""

import math
from concurrent.futures import Executor

import numpy as np

from fwdesign.diagnostics.estimates import Estimates
from fwdesign.diagnostics.spread import Spread, Tally, Variances, as_d_problem
from fwdesign.kernels.jit import clock
from fwdesign.solver.monitor import Monitor
from fwdesign.spaces import sampling, tuning
from fwdesign.spaces.averages import LEAST_AT_ONCE, NODES_AT_ONCE, even_points, mean_root
from fwdesign.spaces.pricing import SpacePricing
from fwdesign.spaces.proof import prove
from fwdesign.spaces.score_bounds import Form
from fwdesign.spaces.space import Space
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InapplicableError, InputError
from fwdesign.support.watching import OutOfTimeError, watched

#: The search starts from so many corners and so many other points, and goes on from the best.
STARTS, ROUNDS = 128, 3
#: How closely the largest variance is to be proven.
TOL = 1e-6
#: The sample has 2^k points for some k in this range: fewer, the more work each one takes.
LEAST_BITS, MOST_BITS, WORK = 12, 17, 1e9

TOO_THIN = (
    "The region is too thin to be sampled evenly, so the spread of the prediction variance is "
    "unknown. Evaluate under 'I', with the points that matter as region= (--region)."
)


def peak(
    space: Space, estimates: Estimates, executor: Executor, monitor: Monitor
) -> tuple[float, float]:
    """The largest variance that a search finds, and one that is proven never to be exceeded."""
    design, unit = as_d_problem(estimates, space.layout.scenarios)
    pricing = SpacePricing(space, 0, tuning.EXACT_PROOF_WORK, executor, monitor)
    form, climber = Form.of(design), pricing.climber

    def best_of(points: Floats) -> tuple[Floats, float]:
        scores = design.metric.score(space.encode(points)).values
        return points[np.argsort(-scores)[:STARTS]], float(scores.max(initial=0.0))

    best, found = best_of(pricing.points.of(pricing.sample))
    for _ in range(ROUNDS):
        starts = np.vstack([best, sampling.cornered(space.region, STARTS, pricing.rng)])
        best, found = best_of(np.vstack([starts, climber.best_near(starts, form)]))
    if not pricing.proof_work:  # Nothing is known of a function between the points tried.
        return found * unit, math.inf
    proof = prove(
        space,
        form._replace(level=found),
        found * (1 + TOL),
        found * TOL / 10,
        pricing.proof_work,
        climber,
        lambda: clock() < monitor.deadline,
        stop_at_violators=False,
    )
    _, found = best_of(np.vstack([best, proof.violators]))
    bound = proof.peak
    if space.model is None:
        bound = min(bound, space.bounder.spectral_bound(form))
    return found * unit, max(bound, found) * unit


def over_space(space: Space, estimates: Estimates, highest: tuple[float, float]) -> Spread:
    """The mean is the one that the criterion I takes. `highest` is the `peak`."""
    variances, (_, scenarios) = Variances.of(estimates, space.layout.scenarios), space.layout
    n = len(space.names)
    bits = int(np.clip(np.log2(WORK / (n * n * space.layout.copies)), LEAST_BITS, MOST_BITS))
    try:
        points, root = even_points(space, 2**bits), mean_root(space)[0]
    except OutOfTimeError:
        raise
    except InputError:
        raise InapplicableError(TOO_THIN) from None
    at_once = max(NODES_AT_ONCE // space.layout.copies, LEAST_AT_ONCE)
    parts = []
    for first in watched("predicting over the region", range(0, len(points), at_once)):
        parts.append(Tally.of(variances.at(space.encode(points[first : first + at_once]))))
    tally, (found, bound) = Tally.merged(parts), highest
    rows = root.reshape(scenarios, -1, n).transpose(1, 2, 0).reshape(-1, n * scenarios)
    mean = float(variances.at(np.ascontiguousarray(rows)).sum())
    return Spread(tally, mean, max(found, tally.most), max(bound, tally.most), is_sampled=True)
