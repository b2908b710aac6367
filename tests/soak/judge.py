"""Running one case, and checking all that its result claims."""

import math
import tempfile
import traceback
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from mpmath import mp

import fwdesign as fw
from tests.soak import precise
from tests.soak.cases import draw
from tests.soak.rivals import rival

#: With these, a few thousand rows take the path of a billion.
SMALL_POOL = {
    "fwdesign.support.tuning.POOL_ROWS": 128,
    "fwdesign.support.tuning.POOL_ENTRIES": 1024,
    "fwdesign.support.tuning.BLOCK_ENTRIES": 1024,
    "fwdesign.support.tuning.WORTH_A_LOOK": 0,
    "fwdesign.support.tuning.SCOUTED_ROWS": 100,
    "fwdesign.support.tuning.LEAST_GRADED_PLACES": 6,
    "fwdesign.support.tuning.DEAR_SUPPORT": 8,
}
FAULTS = ("false", "crash", "stall")
#: A bound is false if it is wrong by more than float64's own rounding of the numbers reported.
ROUNDING = 1e-13
#: No case needs more than a few hundred Newton steps, or a million of the paper's.
MOST_SECONDS = 120


class Verdict(NamedTuple):
    seed: int
    #: One of FAULTS; or "proved", "unbeaten" if it could only be challenged, or "refused".
    outcome: str
    account: str


class FalseClaimError(Exception):
    pass


def require(holds, claim):
    if not holds:
        raise FalseClaimError(claim)


def judge(seed):
    with ExitStack() as stack:
        stack.enter_context(mp.workdps(precise.DIGITS))
        case = draw(seed, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        warnings.filterwarnings("error", category=RuntimeWarning, module="fwdesign")
        for name, setting in SMALL_POOL.items() if case.small_pool else ():
            stack.enter_context(mock.patch(name, setting))
        stack.enter_context(mock.patch("fwdesign.support.tuning.EFFORT", 1e7))
        outcome, detail = _outcome(case, seed)
    return Verdict(seed, outcome, f"{', '.join(case.words)}: {detail}")


def _outcome(case, seed):
    try:
        proved, result = CHECKS[case.task](case, np.random.default_rng([seed, 1]))
    except FalseClaimError as claim:
        return "false", str(claim)
    except fw.InputError as error:
        return "stall" if case.well_posed else "refused", str(error)
    except Exception:
        return "crash", traceback.format_exc(limit=-3)
    status = getattr(result, "status", "optimal")
    detail = f"{status}, with a bound of 1 - {1 - result.efficiency_bound:.1e}"
    if status == "time_limit" or (status != "optimal" and case.well_posed):
        return "stall", detail
    promised = 1 / (1 + getattr(result, "tol", math.inf))
    if status == "optimal" and result.efficiency_bound < promised - ROUNDING:
        return "false", detail
    return "proved" if proved else "unbeaten", detail


def _solve(case, rng):
    design = fw.solve(case.candidates, case.criterion, max_time=MOST_SECONDS, **case.options)
    cap = min(case.options.get("max_weight", 1), 1)
    require(design.weights.min() > 0 and design.weights.max() <= cap * (1 + 1e-12), "the cap")
    require(abs(math.fsum(design.weights) - 1) < 1e-11, "the weights' sum")
    _check_value(case, design, design.support, design.weights)
    return _check_bound(case, case.x, design, design.support, design.weights, cap), design


def _exact(case, rng):
    plan = fw.exact(case.candidates, criterion=case.criterion, **case.options)
    runs, allowed, cap = case.options["runs"], np.arange(len(case.x)), 1
    require(plan.counts.sum() == runs and plan.counts.min() > 0, "the number of runs")
    require((np.sort(plan.order) == np.repeat(plan.support, plan.counts)).all(), "the order")
    if not case.options["replicates"]:
        allowed, cap = np.setdiff1d(allowed, case.options.get("existing", [])), 1 / runs
        require(plan.counts.max() == 1 and np.isin(plan.support, allowed).all(), "a replicate")
    _check_value(case, plan, plan.support, plan.counts)
    support = np.searchsorted(allowed, plan.support)
    return _check_bound(case, case.x[allowed], plan, support, plan.counts / runs, cap), plan


def _evaluate(case, rng):
    m, n = case.x.shape
    rows = np.unique(rng.integers(m, size=rng.integers(1, 4 * n + 2)))
    weights = rng.dirichlet(np.ones(len(rows)))
    if rng.random() < 0.3:
        weights[0] *= 10.0 ** rng.uniform(-40, 0)
    verdict = fw.evaluate(rows, case.candidates, case.criterion, weights=weights, **case.options)
    best = verdict.optimum
    _check_value(case, best, best.support, best.weights)
    proved = _check_bound(case, case.x, best, best.support, best.weights, 1)
    # Rows that depend on each other to within rounding may be valued as if they did exactly.
    truth = precise.value(precise.gram(case.x[rows], precise.shares(weights)), case.aim)
    efficiency, claimed = float(truth / best.value), verdict.efficiency
    require(verdict.efficiency_bound <= efficiency + 1e-9, f"{claimed}, not {efficiency}")
    require(not case.well_posed or abs(claimed - efficiency) < 1e-6, f"{claimed}, not {efficiency}")
    return proved, best


def _known(case):
    """What is known beforehand, for each new run, and the new runs' share of all."""
    options = case.options
    made = case.x[options.get("existing", [])]
    known = precise.gram(made, [1] * len(made))
    if case.prior_rows is not None:
        known += precise.gram(case.prior_rows, [1] * len(case.prior_rows))
    runs = options.get("runs", 1)
    return known / runs, mp.mpf(runs) / (runs + len(made))


def _value(case, x, weights):
    known, share = _known(case)
    return precise.value(precise.gram(x, weights) + known, case.aim) * share


def _check_value(case, design, support, weights):
    truth = _value(case, case.x[support], precise.shares(weights))
    allowed = max(getattr(design, "tol", 1e-7), 1 - design.efficiency_bound)
    if getattr(design, "status", "optimal") == "optimal" or case.well_posed:
        require(abs(design.value - truth) <= allowed * truth, f"{design.value}, not {float(truth)}")


def _check_bound(case, x, design, support, weights, cap):
    """Return whether the equivalence theorem proves it. If not, a rival tries to break it."""
    known, bound = _known(case)[0], design.efficiency_bound
    root = precise.score_root(precise.gram(x[support], precise.shares(weights)) + known, case.aim)
    if root is not None:
        prior_share = float(precise.trace(root * known * root.T))
        if bound * (prior_share + precise.best_use(precise.scores(root, x), cap)) <= 1 + ROUNDING:
            return True
    rows, others = rival(x, support, weights, known, cap, case.aim)
    ours = _value(case, x[support], precise.shares(weights))
    theirs = _value(case, x[rows], [mp.mpf(weight) for weight in others])
    if bound * theirs > ours * (1 + ROUNDING):
        raise FalseClaimError(f"a bound of {bound}, but a rival shows {float(ours / theirs)}")
    return False


def _covariance(body, x, centred=False):
    """Of the core set. Any weights on the points give a bound on every body around them."""
    weights = precise.shares(body.weights)
    if centred:
        return precise.gram(x[body.core_set], weights)
    moments = precise.gram(np.c_[np.ones(len(weights)), x[body.core_set]], weights)
    return moments[1:, 1:] - moments[1:, 0] * moments[0, 1:]


def _ellipsoid(case, rng):
    body = fw.enclosing_ellipsoid(case.candidates, max_time=MOST_SECONDS, **case.options)
    require(body.contains(case.x).all(), "a point is outside")
    q, n = case.options.get("q", 0), case.x.shape[1]
    p = 1 if q == -math.inf else -math.inf if q == 1 else q / (q - 1)
    spectrum = [max(root, 0) for root in mp.eigsy(precise.matrix(body.shape), eigvals_only=True)]
    quality = precise.power_mean(spectrum, q)
    dual = precise.value(_covariance(body, case.x, "q" in case.options), precise.Aim(None, p))
    proven = max(n * quality * dual, 0)
    require(body.efficiency_bound <= proven * (1 + ROUNDING), f"only {float(proven)} is proven")
    return True, body


def _ball(case, rng):
    ball = fw.enclosing_ball(case.candidates, max_time=MOST_SECONDS, **case.options)
    require(ball.contains(case.x).all(), "a point is outside")
    least = mp.sqrt(abs(precise.trace(_covariance(ball, case.x))))
    require(ball.efficiency_bound * ball.radius <= least * (1 + ROUNDING), "the least radius")
    return True, ball


CHECKS = {
    "solve": _solve,
    "exact": _exact,
    "evaluate": _evaluate,
    "ellipsoid": _ellipsoid,
    "ball": _ball,
}
