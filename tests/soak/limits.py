"""One small problem with limits, drawn around a design that meets them, and judged in many digits.

The judge finds prices of its own by a linear program, and adds up the bound that they prove
without rounding. Small exact designs are also judged against every other.
"""

import itertools
import math
import traceback
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field
from fractions import Fraction
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from mpmath import mp, mpf
from scipy.optimize import linprog

import fwdesign as fw
from tests.soak import precise
from tests.soak.judge import ROUNDING, SMALL_POOL, FalseClaimError, require

DIGITS = 60
#: Exact designs are enumerated on no more rows than this, and no more runs.
FEW_ROWS, FEW_RUNS = 6, 7


@dataclass
class Case:
    x: np.ndarray
    columns: dict
    hidden: np.ndarray  # counts that meet the limits
    runs: int | None = None
    limits: list = field(default_factory=list)
    #: Each is coefficients, a lower bound and an upper.
    constraints: list = field(default_factory=list)
    floors: np.ndarray = None
    caps: np.ndarray = None
    known: np.ndarray = None  # rows of what is known beforehand
    made: int = 0
    options: dict = field(default_factory=dict)
    criterion: object = None
    aim: precise.Aim = None


def attempt(rng, folder):
    """Return "proved", "unbeaten" or "refused", or else a fault, and an account of the case."""
    is_exact = rng.random() < 0.4
    with ExitStack() as stack:
        stack.enter_context(mp.workdps(DIGITS))
        case = _draw(rng, is_exact)
        candidates, words = _source(case, rng, folder)
        if len(case.x) > 100:
            for name, setting in SMALL_POOL.items():
                stack.enter_context(mock.patch(name, setting))
            stack.enter_context(mock.patch("fwdesign.support.tuning.PROGRAM_ROWS", 20))
        stack.enter_context(mock.patch("fwdesign.support.tuning.EFFORT", 1e6))
        stack.enter_context(mock.patch("fwdesign.support.tuning.FEW_RUNS_TRIALS", 4))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        warnings.filterwarnings("error", category=RuntimeWarning, module="fwdesign")
        is_spoilt = rng.random() < 0.06
        if is_spoilt:
            _spoil(case, rng)
        try:
            outcome, detail = (_exact if is_exact else _solve)(case, candidates)
            require(not is_spoilt, "limits that cannot be met were met")
        except FalseClaimError as claim:
            outcome, detail = "false", str(claim)
        except fw.InputError as error:
            is_right = is_spoilt and "cannot" in str(error) and "be met" in str(error)
            outcome, detail = "refused" if is_right else "stall", str(error)
        except Exception:
            outcome, detail = "crash", traceback.format_exc(limit=-3)
    task = "exact" if is_exact else "solve"
    facts = [task, case.criterion, case.x.shape, words, f"runs={case.runs}", *case.options]
    return outcome, f"{', '.join(map(str, facts + case.limits))}: {detail}"


def _draw(rng, is_exact):
    n = int(rng.integers(1, 5))
    m = int(
        rng.choice(
            [rng.integers(n + 1, FEW_ROWS + 1), rng.integers(8, 40), 400], p=[0.4] * 2 + [0.2]
        )
    )
    x = rng.normal(size=(m, n))
    if rng.random() < 0.35:  # Ties, copies and rows of zeros.
        x = rng.integers(-1, 2, size=(m, n)).astype(float)
        x[:n] = np.eye(n)
    hidden = np.zeros(m, int)
    hidden[:n] = 1
    more = rng.integers(FEW_RUNS - n + 1) if m <= FEW_ROWS else rng.integers(30)
    np.add.at(hidden, rng.integers(m, size=more), 1)
    order = rng.permutation(m)
    x, hidden = x[order], hidden[order]
    case = Case(x, {}, hidden, floors=np.zeros(m), caps=np.full(m, np.inf), known=x[:0])
    case.criterion, case.aim = _criterion(rng, n, is_exact)
    if case.criterion == "D" and rng.random() < 0.5:
        case.x = x * 10.0 ** rng.integers(-6, 7, size=n)
    if case.criterion == "I":
        case.aim = precise.Aim(mp.cholesky(precise.gram(x, [mpf(1) / m] * m)), -1, mpf(1) / n)

    case.runs = int(hidden.sum()) if rng.random() < 0.55 else None
    if case.runs is None:
        _total(case, rng, is_budget=True)
    for _ in range(rng.integers(case.runs is not None, 4)):
        rng.choice([_total, _levels, _levels, _rows])(case, rng)
    _beforehand(case, rng, is_exact)
    return case


def _criterion(rng, n, is_exact):
    K = rng.normal(size=(n, rng.integers(1, n + 1)))
    p = float(rng.choice([-8, -2, -0.5, 0.5]))
    choices = [
        ("D", precise.Aim(None, 0)),
        ("D", precise.Aim(None, 0)),
        ("A", precise.Aim(None, -1)),
        ("I", None),
        (fw.Linear(K), precise.Aim(precise.matrix(K), -1)),
        ("E", precise.Aim(None, -math.inf)),
        (fw.Phi(p), precise.Aim(None, p)),
        (fw.Ds([0]), precise.Aim(precise.matrix(np.eye(n)[:, :1]), 0)),
    ]
    return choices[rng.integers(5 if is_exact else len(choices))]


def _sides(rng, used, step, sides):
    """Bounds that the hidden design meets, often with no room to spare."""
    if sides == ["exactly"]:
        return {"exactly": used}
    signs = {"at_least": -1, "at_most": 1}
    return {
        side: used + signs[side] * step * rng.integers(3, size=np.shape(used)) for side in sides
    }


def _some_sides(rng):
    return [["at_most"], ["at_most"], ["at_least"], ["at_least", "at_most"], ["exactly"]][
        rng.integers(5)
    ]


def _constrain(case, coefficients, sides):
    lower = sides.get("exactly", sides.get("at_least", -math.inf))
    case.constraints.append(
        (coefficients, lower, sides.get("exactly", sides.get("at_most", math.inf)))
    )


def _total(case, rng, is_budget=False):
    m, name, sides = (
        len(case.x),
        f"c{len(case.columns)}",
        ["at_most"] if is_budget else _some_sides(rng),
    )
    unit = 2.0 ** rng.choice([0, 0, -20, 20])
    cost = rng.integers(1 if is_budget else rng.choice([-3, 0, 1]), 10, size=m) * unit
    if sides != ["exactly"] and rng.random() < 0.5:
        cost = np.round(np.exp(rng.normal(size=m)) * 2**20) * unit / 2**20
        sides = sides[-1:]  # A narrow range would make it a problem of subset sums.
    case.columns[name] = cost
    bounds = {k: float(v) for k, v in _sides(rng, cost @ case.hidden, unit, sides).items()}
    of = [name, name, cost, f"2 * {name} - {name}"][rng.integers(4)]
    case.limits.append(fw.Total(of, **bounds))
    _constrain(case, cost, bounds)


def _levels(case, rng):
    m, name = len(case.x), f"g{len(case.columns)}"
    codes = rng.integers(rng.integers(1, min(m, 12) + 1), size=m)
    case.columns[name] = labels = (
        np.char.add("L", codes.astype(str)) if rng.random() < 0.5 else codes
    )
    levels = np.unique(labels).tolist()
    used = np.array([case.hidden[labels == level].sum() for level in levels])
    bounds = {k: np.maximum(v, 0) for k, v in _sides(rng, used, 1, _some_sides(rng)).items()}
    named = [k for k in range(len(levels)) if k == 0 or rng.random() < 0.8]
    given = {side: {levels[k]: int(each[k]) for k in named} for side, each in bounds.items()}
    case.limits.append(fw.Count(name, **given))
    for k in named:
        _constrain(
            case, 1.0 * (labels == levels[k]), {s: int(each[k]) for s, each in bounds.items()}
        )


def _rows(case, rng):
    m, name, kind = len(case.x), f"s{len(case.columns)}", rng.integers(3)
    if kind == 0:
        case.caps = np.minimum(case.caps, case.hidden.max())
        case.limits.append(fw.Count(at_most=int(case.hidden.max())))
    elif kind == 1:
        case.columns[name] = stock = case.hidden + rng.integers(3, size=m)
        case.caps = np.minimum(case.caps, stock)
        case.limits.append(fw.Count(at_most=name))
    else:
        needed = case.hidden * (rng.random(m) < 0.3)
        case.floors = np.maximum(case.floors, needed)
        case.limits.append(fw.Count(at_least=needed))


def _beforehand(case, rng, is_exact):
    (m, n), most = case.x.shape, int(case.hidden.max())
    if rng.random() < 0.2:
        case.options["existing"] = rng.integers(m, size=rng.integers(1, 6))
        case.known, case.made = case.x[case.options["existing"]], len(case.options["existing"])
    elif is_exact and most == 1 and rng.random() < 0.5:
        case.options["replicates"], case.caps = False, np.minimum(case.caps, 1)
    if rng.random() < 0.15:
        rows = np.diag(2.0 ** np.round(np.log2(np.abs(case.x).max(axis=0))))[
            : rng.integers(1, n + 1)
        ]
        case.options["prior"], case.known = rows.T @ rows, np.vstack([case.known, rows])
    if not is_exact and case.runs and rng.random() < 0.15:
        cap = 2.0 ** math.ceil(math.log2(most / case.runs))
        case.options["max_weight"], case.caps = cap, np.minimum(case.caps, cap * case.runs)


def _spoil(case, rng):
    cost = rng.integers(1, 9, size=len(case.x))
    case.limits += [fw.Total(cost, at_least=1000), fw.Total(cost + 1, at_most=1000)]


def _source(case, rng, folder):
    names = [f"x{k}" for k in range(case.x.shape[1])]
    table = pa.table(dict(zip(names, case.x.T, strict=True)) | case.columns)
    case.options["columns"] = names
    if rng.random() < 0.7:
        return table, "table"
    pq.write_table(table, folder / "rows.parquet", row_group_size=len(table) // 3 + 1)
    return folder / "rows.parquet", "Parquet"


def _solve(case, candidates):
    options = {"runs": case.runs, "subject_to": case.limits} | case.options
    design = fw.solve(candidates, case.criterion, **options)
    counts = np.zeros(len(case.x))
    counts[design.support] = design.weights * design.runs
    require(design.weights.min() > 0 and abs(math.fsum(design.weights) - 1) < 1e-11, "the weights")
    require(case.runs in (None, design.runs), "the runs")
    require(_meets(case, counts, 1e-9), "a limit is broken")
    _check_value(case, design, counts)
    detail = f"{design.status}, with a bound of 1 - {1 - design.efficiency_bound:.1e}"
    if design.status != "optimal":
        return "stall", detail
    require(design.efficiency_bound >= 1 / (1 + design.tol) - ROUNDING, detail)
    return "proved" if _check_bound(case, counts, design.efficiency_bound) else "unbeaten", detail


def _exact(case, candidates):
    plan = fw.exact(candidates, case.runs, case.criterion, subject_to=case.limits, **case.options)
    counts = np.zeros(len(case.x), int)
    counts[plan.support] = plan.counts
    require(plan.runs == counts.sum() == len(plan.order) and plan.counts.min() > 0, "the runs")
    require(case.runs in (None, plan.runs) and _meets(case, counts, 0), "a limit is broken")
    _check_value(case, plan, counts)
    rivals, outcome = [case.hidden], "unbeaten"
    if len(case.x) <= FEW_ROWS and case.runs is not None:
        rivals, outcome = _all_designs(case), "proved"
    best = max(_total_value(case, rival) for rival in rivals)
    ratio = float(_total_value(case, counts) / best)
    require(plan.efficiency_bound <= ratio * (1 + ROUNDING), f"a rival shows {ratio}")
    return outcome, f"{ratio:.6f} of its best rival, with a bound of {plan.efficiency_bound:.6f}"


def _all_designs(case):
    """Those within the limits. Only the best few by float64 are worth many digits."""
    m = len(case.x)
    choices = itertools.combinations_with_replacement(range(m), case.runs)
    designs = np.array([np.bincount(rows, minlength=m) for rows in choices])
    meets = ((case.floors <= designs) & (designs <= case.caps)).all(axis=1)
    for coefficients, lower, upper in case.constraints:
        meets &= (lower <= designs @ coefficients) & (designs @ coefficients <= upper)
    designs, x = designs[meets], case.x
    M = np.einsum("di,ia,ib->dab", designs, x, x) + case.known.T @ case.known
    if case.aim.p == 0:
        return designs[np.argsort(-np.linalg.det(M))[:3]]
    K = np.eye(x.shape[1]) if case.aim.K is None else np.array(case.aim.K.tolist(), float)
    variances = np.einsum("ak,dab,bk->d", K, np.linalg.inv(M + 1e-9 * np.eye(len(K))), K)
    return designs[np.argsort(variances)[:3]]


def _meets(case, counts, slack):
    rows = np.flatnonzero(counts)
    for coefficients, lower, upper in case.constraints:
        used = sum(Fraction(float(coefficients[k])) * Fraction(float(counts[k])) for k in rows)
        margin = slack * np.abs(coefficients).max() * counts.sum()
        if not lower - margin <= used <= upper + margin:
            return False
    return ((case.floors - slack <= counts) & (counts <= case.caps + slack)).all()


def _information(case, counts):
    rows = np.flatnonzero(counts)
    weights = [mpf(float(count)) for count in counts[rows]] + [1] * len(case.known)
    return precise.gram(np.vstack([case.x[rows], case.known]), weights)


def _total_value(case, counts):
    with mp.workdps(precise.DIGITS):
        return precise.value(_information(case, counts), case.aim)


def _check_value(case, design, counts):
    truth = float(_total_value(case, counts)) / (design.runs + case.made)
    require(abs(design.value - truth) <= 1e-6 * truth, f"{design.value}, not {truth}")


def _check_bound(case, counts, bound):
    """Return whether some prices prove it. If not, steps towards a vertex try to break it."""
    root = precise.score_root(_information(case, counts), case.aim)
    rivals = [case.hidden]
    if root is not None:
        scores = precise.scores(root, case.x)
        vertex, prices = _best_vertex(case, scores)
        known = float(precise.scores(root, case.known).sum()) if len(case.known) else 0.0
        if bound * (known + _most(case, scores, prices)) <= 1 + ROUNDING:
            return True
        rivals.append(vertex)
    ours = _total_value(case, counts)
    for rival, step in itertools.product(rivals, (1, 1e-2, 1e-4)):
        ratio = float(ours / (_total_value(case, (1 - step) * counts + step * rival) + 1e-300))
        require(bound <= ratio * (1 + 1e-11), f"a bound of {bound}, but a rival shows {ratio}")
    return False


def _one_sided(case):
    """A and b, with A counts <= b, each line scaled by a power of two."""
    every = list(case.constraints)
    if case.runs is not None:
        every.append((np.ones(len(case.x)), case.runs, case.runs))
    lines = [(s * a, s * b) for a, *both in every for s, b in zip((-1, 1), both, strict=True)]
    A, b = (
        np.array(each) for each in zip(*((a, b) for a, b in lines if b < math.inf), strict=True)
    )
    sizes = 2.0 ** np.frexp(np.abs(A).max(axis=1))[1]
    return A / sizes[:, None], b / sizes


def _best_vertex(case, scores):
    options = {"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10}
    bounds = np.column_stack([case.floors, case.caps])
    found = linprog(-1024 * scores, *_one_sided(case), bounds=bounds, options=options)
    return np.maximum(found.x, 0), np.maximum(-found.ineqlin.marginals, 0) / 1024


def _most(case, scores, prices):
    """By weak duality, no design within the limits has a larger sum of scores."""
    A, b = (each.astype(np.longdouble) for each in _one_sided(case))
    net = scores - prices @ A
    cost, _, budget = (
        case.constraints[0] if case.runs is None else (np.ones(len(net)), 0, case.runs)
    )
    is_capped = np.isfinite(case.caps)
    own = np.where(is_capped & (net > 0), case.caps, case.floors) @ net
    return float(prices @ b + own + budget * np.max(net / cost, where=~is_capped, initial=0))
