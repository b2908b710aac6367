"""One small nonlinear problem, under one scenario or several, judged in many digits.

Under the average, the judge proves the bound from the scores, at prices of its own. A worst case
needs each scenario's optimum, which it brackets between a rival's value and that rival's tangent.
"""

import math
import traceback
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from mpmath import mp, mpf
from scipy.optimize import minimize

import fwdesign as fw
from tests.soak import limits, means, precise
from tests.soak.judge import ROUNDING, SMALL_POOL, FalseClaimError, require

DIGITS = 60
#: With rows whose condition number is above this, in any units, a stall is no fault.
WELL_POSED = 1e4
#: A rival is sought on its start's rows and about this many more. It keeps limits to this margin.
SPARE_ROWS, MARGIN = 25, 1e-9


@dataclass
class Case(limits.Case):
    """`x` is by candidate, scenario, response and parameter, and so is `known`."""

    drawn: means.Drawn = None
    aims: list = None  # one for each scenario
    is_worst: bool = False
    condition: float = 1.0
    #: With `group=`, the table's lines. `columns` then holds those that have one value a group.
    lines: dict = None

    @property
    def slack(self):
        """The certificate is for the rows as float64 gives them."""
        return ROUNDING + 10 * self.drawn.error * self.condition


def attempt(rng, folder):
    """Return "proved", "unbeaten" or "refused", or else a fault, and an account of the case."""
    task = rng.choice([_solve, _solve, _solve, _exact, _exact, _evaluate])
    with ExitStack() as stack:
        stack.enter_context(mp.workdps(DIGITS))
        case = _draw(rng, task)
        candidates, words = _source(case, rng, folder)
        if len(case.x) > 100:
            for name, setting in SMALL_POOL.items():
                stack.enter_context(mock.patch(name, setting))
        stack.enter_context(mock.patch("fwdesign.support.tuning.EFFORT", 1e6))
        stack.enter_context(mock.patch("fwdesign.support.tuning.FEW_RUNS_TRIALS", 4))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        warnings.filterwarnings("error", category=RuntimeWarning, module="fwdesign")
        try:
            outcome, detail = task(case, candidates)
        except FalseClaimError as claim:
            outcome, detail = "false", str(claim)
        except fw.InputError as error:
            outcome, detail = "stall" if case.condition < WELL_POSED else "refused", str(error)
        except Exception:
            outcome, detail = "crash", traceback.format_exc(limit=-3)
    facts = [task.__name__[1:], case.criterion, case.drawn.words, case.x.shape, words]
    facts += [f"runs={case.runs}", *case.options, *case.limits]
    return outcome, f"{', '.join(map(str, facts))}: {detail}"


def _draw(rng, task):
    m = int(rng.choice([rng.integers(6, 30), 150], p=[0.85, 0.15]))
    unit = 10.0 ** rng.choice([0, 0, 2, -9, 6])
    z = np.linspace(0, 4, m) if rng.random() < 0.6 else rng.uniform(0, 4, m).round(2)
    columns = {"x": z * unit, "g": np.resize(["u", "v"], m)}
    drawn = means.draw(rng, columns, unit, most_scenarios=6 if m < 100 else 3)
    x, options, n = drawn.rows, dict(drawn.options), len(drawn.names)
    if rng.random() < 0.15:
        columns["w"], options["precision"] = 4.0 ** rng.integers(-2, 3, m), "w"
        x = x * np.sqrt(columns["w"])[:, None, None, None]

    lines = None
    if options.get("family") != "multinomial" and rng.random() < 0.15:
        visits = np.unique(rng.integers(m // 2, size=m), return_inverse=True)[1]
        visits.sort()
        lines, options["group"] = columns | {"visit": visits}, "visit"
        x, columns = _grouped(x, visits), {}
        drawn, m = drawn._replace(rows=x, gradients=_grouped(drawn.gradients, visits)), len(x)
        z = np.arange(m)

    hidden = np.zeros(m, int)
    hidden[np.argsort(z)[np.linspace(0, m - 1, n + 2).astype(int)]] = 1
    np.add.at(hidden, rng.integers(m, size=rng.integers(8)), 1)
    case = Case(x, columns, hidden, int(hidden.sum()), options=options, known=x[:0], drawn=drawn)
    case.floors, case.caps, case.lines = np.zeros(m), np.full(m, np.inf), lines
    case.condition = _condition(case, hidden)
    case.criterion, case.aims = _criterion(rng, drawn, is_scaled=unit != 1)
    case.is_worst = len(case.aims) > 1 and rng.random() < 0.45
    if case.is_worst:
        options["robust"] = "worst"
    if lines is not None and rng.random() < 0.35:
        limits._levels(case, rng)
    elif lines is None and rng.random() < 0.35:
        if task is not _evaluate and rng.random() < 0.4:
            case.runs = None
            limits._total(case, rng, is_budget=True)
        for _ in range(rng.integers(case.runs is not None, 3)):
            rng.choice([limits._total, limits._levels, limits._rows])(case, rng)
    if task is not _evaluate:
        _beforehand(case, rng, task is _exact)
    if task is _solve and rng.random() < 0.25:
        options |= [{"max_iter": int(rng.integers(6))}, {"tol": 1e-2}][rng.integers(2)]
    return case


def _grouped(rows, visits):
    """Each visit's rows one below another, and then zeros."""
    most, (_, count, responses, n) = np.bincount(visits).max(), rows.shape
    padded = np.zeros((visits[-1] + 1, most, count, responses, n))
    padded[visits, np.arange(len(visits)) - np.searchsorted(visits, visits)] = rows
    return padded.swapaxes(1, 2).reshape(len(padded), count, -1, n)


def _condition(case, counts):
    rows = np.concatenate([case.x * np.sqrt(counts)[:, None, None, None], case.known])
    rows = rows.swapaxes(0, 1).reshape(rows.shape[1], -1, rows.shape[3])
    sizes = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    return float(np.linalg.cond(rows / sizes).max())


def _criterion(rng, drawn, is_scaled):
    (m, count, _, n), names = drawn.rows.shape, drawn.names
    kinds = ["D", "D", "A", "I", "K", "text", "Ds"] + ["E", "Phi"] * (count == 1 and not is_scaled)
    match kind := str(rng.choice(kinds)):
        case "I":
            rows = drawn.gradients.swapaxes(0, 1).reshape(count, -1, n)
            roots = [precise.matrix(np.linalg.qr(own, "r").T) for own in rows]
            return kind, [precise.Aim(root, -1, mpf(m) / n) for root in roots]
        case "K":
            K = rng.normal(size=(n, rng.integers(1, n + 1)))
            return fw.Linear(K), [precise.Aim(precise.matrix(K), -1)] * count
        case "text":
            gradients = np.zeros((count, n, 1))
            gradients[:, 0, 0] = 2 * drawn.values[:, 0]
            gradients[:, -1, 0] += np.cos(drawn.values[:, -1])
            criterion = fw.Linear(f"`{names[0]}`^2 + sin(`{names[-1]}`)")
            return criterion, [precise.Aim(precise.matrix(own), -1) for own in gradients]
        case "Ds":
            chosen = sorted(rng.choice(n, rng.integers(1, n + 1), False).tolist())
            return fw.Ds(chosen), [precise.Aim(precise.matrix(np.eye(n)[:, chosen]), 0)] * count
        case "Phi":
            p = float(rng.choice([-8, -2, -0.5]))
            return fw.Phi(p), [precise.Aim(None, p)]
    return kind, [precise.Aim(None, {"D": 0, "A": -1, "E": -math.inf}[kind])] * count


def _beforehand(case, rng, is_exact):
    (m, count, responses, n), most = case.x.shape, int(case.hidden.max())
    if rng.random() < 0.2:
        case.options["existing"] = rng.integers(m, size=rng.integers(1, 6))
        case.known, case.made = case.x[case.options["existing"]], len(case.options["existing"])
    elif is_exact and most == 1 and rng.random() < 0.6:
        case.options["replicates"], case.caps = False, np.minimum(case.caps, 1)
    if rng.random() < 0.15:
        sizes = 2.0 ** np.round(np.log2(np.abs(case.x).max(axis=(0, 1, 2)) + 1e-30))
        rows = np.diag(sizes)[: rng.integers(1, n + 1)]
        lines = np.zeros((len(rows), count, responses, n))
        lines[:, :, 0] = rows[:, None]
        case.options["prior"], case.known = rows.T @ rows, np.concatenate([case.known, lines])
    if not is_exact and case.runs and rng.random() < 0.15:
        cap = 2.0 ** math.ceil(math.log2(most / case.runs))
        case.options["max_weight"], case.caps = cap, np.minimum(case.caps, cap * case.runs)


def _source(case, rng, folder):
    columns, kind = case.columns, rng.choice(["table"] * 7 + ["Parquet"] * 2 + ["Dask"])
    is_plain = len(case.aims) == 1 and not case.limits and case.criterion in ("A", "D", "E")
    if is_plain and rng.random() < 0.4:
        for name in "model", "guess", "family", "precision", "group":
            case.options.pop(name, None)
        case.lines = {}
        return case.x[:, 0], "array"
    if case.lines is not None:
        columns = case.lines | {name: own[case.lines["visit"]] for name, own in columns.items()}
    table = pa.table(columns)
    if not case.limits and rng.random() < 0.15:  # The model may be undefined in these rows.
        others = table.set_column(0, "x", pa.array(-1 - columns["x"]))
        table, case.options["where"] = pa.concat_tables([table, others]), "x >= 0"
    if kind == "Parquet":
        pq.write_table(table, folder / "rows.parquet", row_group_size=len(table) // 3 + 1)
        return folder / "rows.parquet", kind
    return dd.from_pandas(table.to_pandas(), 2) if kind == "Dask" else table, kind


def _solve(case, candidates):
    options = {"runs": case.runs, "subject_to": case.limits or None} | case.options
    return _judge_optimum(case, fw.solve(candidates, case.criterion, **options))[:2]


def _judge_optimum(case, design):
    counts = np.zeros(len(case.x))
    counts[design.support] = design.weights * (case.runs or design.runs)
    require(design.weights.min() > 0 and abs(math.fsum(design.weights) - 1) < 1e-11, "the weights")
    require(limits._meets(case, counts, MARGIN), "a limit is broken")
    standard = _Standard(case, counts)
    standard.check_value(design.value, counts, design.efficiency_bound)
    is_proved = standard.check_bound(counts, design.efficiency_bound)
    detail = f"{design.status}, with a bound of 1 - {1 - design.efficiency_bound:.1e}"
    if design.status not in ("optimal", "iteration_limit") and case.condition < WELL_POSED:
        return "stall", detail, standard
    if design.status == "optimal":
        require(design.efficiency_bound >= 1 / (1 + design.tol) - ROUNDING, detail)
    return "proved" if is_proved else "unbeaten", detail, standard


def _exact(case, candidates):
    options = {"subject_to": case.limits or None} | case.options
    plan = fw.exact(candidates, case.runs, case.criterion, **options)
    counts = np.zeros(len(case.x), int)
    counts[plan.support] = plan.counts
    require(plan.runs == counts.sum() == len(plan.order) and plan.counts.min() > 0, "the runs")
    require(case.runs in (None, plan.runs) and limits._meets(case, counts, 0), "a limit is broken")
    standard = _Standard(case, counts)
    standard.check_value(plan.value, counts, 1 - 1e-6)
    is_proved = standard.check_bound(counts, plan.efficiency_bound)
    return "proved" if is_proved else "unbeaten", f"a bound of {plan.efficiency_bound:.6f}"


def _evaluate(case, candidates):
    runs = np.repeat(np.arange(len(case.x)), case.hidden)
    if case.runs % 2 and case.lines is None:
        runs = pa.table(case.columns).take(runs)
    options = {"subject_to": case.limits or None} | case.options
    verdict = fw.evaluate(runs, candidates, case.criterion, **options)
    outcome, detail, standard = _judge_optimum(case, verdict.optimum)
    if case.condition < WELL_POSED:
        standard.check_value(verdict.value, case.hidden, verdict.optimum.efficiency_bound)
        standard.check_bound(case.hidden, verdict.efficiency_bound)
    return outcome, detail


def _information(case, counts, k):
    used, n = np.flatnonzero(counts), case.x.shape[3]
    weights = [mpf(float(count)) for count in counts[used]] + [1] * len(case.known)
    rows = np.concatenate([case.x[used], case.known])[:, k].reshape(-1, n)
    return precise.gram(rows, np.repeat(weights, case.x.shape[2]))


def _values(case, counts):
    with mp.workdps(precise.DIGITS):
        each = [precise.value(_information(case, counts, k), a) for k, a in enumerate(case.aims)]
    return np.array(each)


def _peak(case, counts, influence):
    """The most that any design can gain, for this blend of the scenarios, and the best vertex."""
    scores, rows = 0.0, np.concatenate([case.x, case.known])
    for k in np.flatnonzero(influence):
        if (root := precise.score_root(_information(case, counts, k), case.aims[k])) is None:
            return math.inf, case.hidden
        own = precise.scores(root, rows[:, k].reshape(-1, rows.shape[3]))
        scores += influence[k] * own.reshape(len(rows), -1).sum(axis=1)
    scores, known = np.split(scores, [len(case.x)])
    if not scores.max() < 1e9:
        return math.inf, case.hidden
    vertex, prices = limits._best_vertex(case, scores)
    return known.sum() + limits._most(case, scores, prices), vertex


class _Standard:
    """Values designs from below and from above, which differ only for a worst case."""

    def __init__(self, case, counts):
        self.case, self.chances = case, case.drawn.probabilities
        self.power = 0 if case.aims[0].p == 0 else -1
        if case.is_worst:
            self.optima = np.array([self._optimum(counts, k) for k in range(len(case.aims))]).T

    def _optimum(self, counts, k):
        alone, case = np.eye(len(self.chances))[k], self.case
        for _ in range(4):
            counts = _rival(case, counts, alone, _peak(case, counts, alone)[1])
            if (peak := _peak(case, counts, alone)[0]) < 1 + 1e-5:
                break
        value = _values(case, counts)[k]
        return value * peak, value

    def value(self, counts):
        each = _values(self.case, counts)
        if self.case.is_worst:
            return [float(min(each / own)) for own in self.optima]
        if min(each) == 0:
            return 0.0, 0.0
        if self.power == 0:
            return [float(mp.exp(self.chances @ [mp.log(value) for value in each]))] * 2
        return [float(1 / (self.chances @ (1 / each)))] * 2

    def check_value(self, claimed, counts, bound):
        """A worst case is against optima that are known only to within the bound."""
        case, (low, high) = self.case, self.value(counts)
        if not (case.is_worst and case.runs):
            claimed *= counts.sum() + case.made
        slack = 1e-6 + case.slack
        least = claimed * (bound if case.is_worst else 1)
        require(low <= claimed * (1 + slack), f"a value of {claimed}, not {low}")
        require(least <= high * (1 + slack), f"a value of {claimed}, not {high}")

    def check_bound(self, counts, bound):
        """Return whether the scores prove it. If not, rivals try to break it."""
        case, vertex = self.case, self.case.hidden
        if case.is_worst:
            rival = _rival(case, counts, self.chances, vertex, self.optima[1])
        else:
            influence = self.chances * (_values(case, counts) + 1e-300) ** self.power
            peak, vertex = _peak(case, counts, (influence / influence.sum()).astype(float))
            if bound * peak <= 1 + case.slack:
                return True
            rival = _rival(case, counts, self.chances, vertex)
        ours = self.value(counts)[1]
        for other in rival, case.hidden, counts + 1e-3 * (vertex - counts):
            theirs = self.value(other)[0]
            holds = bound * theirs <= ours * (1 + case.slack + 10 * MARGIN)
            require(holds, f"a bound of {bound}, but a rival shows {ours / (theirs or 1)}")
        return False


def _rival(case, start, chances, vertex, optima=None):
    """Counts within the limits that SLSQP finds: for the average, or with `optima` the worst."""
    spread = np.linspace(0, len(case.x) - 1, SPARE_ROWS).astype(int)
    rows = np.union1d(np.flatnonzero(start + vertex + case.hidden), spread)
    ks, scale = np.flatnonzero(chances), float(np.sum(start))
    logs = [_log_value(case, k, rows, scale) for k in ks]
    shift = 0 if optima is None else np.array([float(mp.log(each)) for each in optima])
    A, b = limits._one_sided(case)
    A = np.column_stack([A[:, rows], np.zeros(len(A))])

    def margins(u):
        """How far the aim, or each scenario's part in it, is above the last variable."""
        values, slopes = (np.array(each) for each in zip(*(f(u[:-1]) for f in logs), strict=True))
        values = values - shift
        if optima is None:
            power = 0 if case.aims[0].p == 0 else -1
            shares = chances[ks] * np.exp(power * (values - values.min()))
            mean = values.min() - np.log(shares.sum()) if power else shares @ values
            values, slopes = np.array([mean]), (shares / shares.sum() @ slopes)[None]
        return values - u[-1], np.column_stack([slopes, -np.ones(len(values))])

    first = np.append((0.9 * start + 0.1 * case.hidden)[rows] / scale, 0)
    first[-1] = margins(first)[0].min()
    found = minimize(
        lambda u: (-u[-1], -np.eye(len(u))[-1]),
        first,
        jac=True,
        method="SLSQP",
        bounds=[
            *zip(case.floors[rows] / scale, case.caps[rows] / scale, strict=True),
            (None, None),
        ],
        constraints=[
            {"type": "ineq", "fun": lambda u: margins(u)[0], "jac": lambda u: margins(u)[1]},
            {"type": "ineq", "fun": lambda u: b / scale + 1e-12 - A @ u, "jac": lambda _: -A},
        ],
        options={"ftol": 1e-12, "maxiter": 60},
    )
    counts = np.zeros(len(case.x))
    counts[rows] = np.nan_to_num(found.x[:-1]).clip(0) * scale
    counts += 1e-7 * (case.hidden - counts)  # A singular design has no tangent.
    is_allowed = case.runs is None or counts.sum() <= case.runs * (1 + MARGIN)
    return counts if is_allowed and limits._meets(case, counts, MARGIN) else start


def _log_value(case, k, rows, scale):
    """A function from shares of the rows to one scenario's log(value) and its gradient."""
    aim, n = case.aims[k], case.x.shape[3]
    lines = np.concatenate([case.x[rows] * math.sqrt(scale), case.known])[:, k]
    whiten = np.linalg.inv(np.linalg.qr(lines.reshape(-1, n), "r"))
    z, fixed = np.split(lines @ whiten, [len(rows)])
    K = whiten.T @ (np.eye(n) if aim.K is None else np.array(aim.K.tolist(), float))
    fixed, p = np.einsum("ira,irb->ab", fixed, fixed) + 1e-13 * np.eye(n), max(aim.p, -50)

    def function(shares):
        M = fixed + np.einsum("i,ira,irb->ab", shares.clip(0), z, z)
        spectrum, vectors = np.linalg.eigh(M)
        root = (vectors / np.sqrt(spectrum.clip(1e-13))).T
        axes, values, _ = np.linalg.svd(root @ K, full_matrices=False)
        logs = -2 * np.log(values.clip(1e-300))
        powers = np.exp(p * (logs - logs.min()))
        mean = logs.min() + np.log(powers.mean()) / p if p else logs.mean()
        slopes = ((z @ root.T @ axes) ** 2).sum(axis=1) @ (powers / powers.sum())
        return mean + math.log(aim.scale), slopes

    return function
