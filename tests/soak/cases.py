"""Drawing a problem from a seed: its rows, their source, a criterion, and what is known."""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from mpmath import mp

import fwdesign as fw
from tests.soak import precise
from tests.soak.precise import Aim


@dataclass
class Case:
    task: str
    x: np.ndarray  # the regressors, made without fwdesign
    words: list[str]  # what it is, for a report
    #: Whether float64 is ample, so that anything but `optimal` is a stall.
    well_posed: bool = True
    scaling: str = "unit"
    candidates: object = None
    criterion: object = None
    aim: Aim | None = None
    options: dict = field(default_factory=dict)
    prior_rows: np.ndarray | None = None
    small_pool: bool = False


def pick(rng, odds):
    chances = np.array(list(odds.values()), float)
    return list(odds)[rng.choice(len(odds), p=chances / chances.sum())]


def draw(seed, folder):
    rng = np.random.default_rng(seed)
    task = pick(rng, {"solve": 14, "exact": 1, "evaluate": 1.5, "ellipsoid": 2, "ball": 1.5})
    if task in ("solve", "exact", "evaluate") and rng.random() < 0.08:
        case = _grid(rng, task)
    else:
        case = _matrix(rng, task)
        _rescale(rng, case)
        _serve(rng, case, folder)
    case.small_pool = len(case.x) > 300 and rng.random() < 0.5
    if task != "exact":
        case.options["tol"] = pick(rng, {1e-6: 7, 1e-7: 1, 1e-9: 1.5, 1e-3: 0.5})
    if task in ("solve", "exact", "evaluate"):
        _choose_criterion(rng, case)
    if task in ("solve", "exact"):
        _constrain(rng, case)
    if task == "ellipsoid":
        _choose_ellipsoid(rng, case)
    case.words += [f"{case.x.shape[0]} x {case.x.shape[1]}", f"tol {case.options.get('tol')}"]
    return case


def _matrix(rng, task):
    n = int(pick(rng, {1: 0.3, 2: 2, 3: 3, 4: 3, 5: 2, 6: 2, 8: 1, 12: 0.3}))
    m = n + 2 + int(rng.integers(pick(rng, {4: 1, 30: 4, 300: 4, 3000: 2, 30_000: 0.3})))
    shape = pick(rng, dict.fromkeys(SHAPES, 1))
    while True:
        x = SHAPES[shape](rng, m, n).astype(float)
        if np.linalg.matrix_rank(x) == n and np.linalg.cond(x) < 1e3:
            return Case(task, x, [task, shape])
        shape = "gaussian"


def _clusters(rng, m, n):
    centres = 3 * rng.normal(size=(4, n))
    return centres[np.sort(rng.integers(4, size=m))] + rng.normal(size=(m, n))


def _sphere(rng, m, n):
    x = rng.normal(size=(m, n))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def _ties(rng, m, n):
    points = np.eye(n) if rng.random() < 0.5 else rng.normal(size=(n + rng.integers(4), n))
    return np.repeat(points, 1 + rng.multinomial(m, rng.dirichlet(np.ones(len(points)))), axis=0)


def _categories(rng, m, n):
    first = max(n // 2, 1)
    rest = np.eye(n - first + 1)[rng.integers(n - first + 1, size=m)]
    return np.hstack([np.eye(first)[rng.integers(first, size=m)], rest[:, 1:]])


SHAPES = {
    "gaussian": lambda rng, m, n: rng.normal(size=(m, n)),
    "heavy tails": lambda rng, m, n: rng.standard_t(2, size=(m, n)),
    "polynomial": lambda rng, m, n: np.vander(np.linspace(-1, 1, m), n, increasing=True),
    "three levels": lambda rng, m, n: rng.integers(-1, 2, size=(m, n)),
    "two levels": lambda rng, m, n: np.c_[np.ones(m), rng.choice([-1, 1], size=(m, n - 1))],
    "clusters": _clusters,
    "sphere": _sphere,
    "ties": _ties,
    "categories": _categories,
}


def _rescale(rng, case):
    case.scaling = pick(rng, {"unit": 10, "units": 3, "tiny or huge": 1, "wild": 2, "offset": 1})
    n = case.x.shape[1]
    if case.scaling == "units":
        case.x = case.x * 10.0 ** rng.uniform(-1.5, 1.5, n)
    elif case.scaling == "tiny or huge":
        case.x = case.x * 10.0 ** rng.uniform(-30, 30)
    elif case.scaling == "wild":
        case.x = case.x * 10.0 ** rng.uniform(-15, 15, n)
    elif case.scaling == "offset":
        case.x = case.x + 10.0 ** rng.uniform(2, 6) * case.x[:, :1] * (np.arange(n) > 0)
    case.words.append(case.scaling)


def _serve(rng, case, folder):
    odds = {"array": 12, "columns": 1, "float32": 1, "pandas": 1, "parquet": 1.5, "csv": 0.5}
    source = pick(rng, odds | {"dask": 0.7})
    if source == "float32" and case.scaling in ("unit", "units"):
        case.candidates = case.x.astype(np.float32)
        case.x = case.candidates.astype(float)
    elif source == "columns":
        case.candidates = np.asfortranarray(case.x)
    elif source == "dask":
        import dask.array as da

        cuts = np.sort(rng.integers(len(case.x) + 1, size=rng.integers(1, 6)))
        sizes = tuple(np.diff([0, *cuts, len(case.x)]).tolist())
        case.candidates = da.from_array(case.x, (sizes, -1))
    elif source in ("pandas", "parquet", "csv"):
        case.candidates = frame = pd.DataFrame(case.x).add_prefix("x")
        if source == "parquet":
            case.candidates = folder / "in.parquet"
            frame.to_parquet(case.candidates, row_group_size=len(frame) // 7 + 1)
        elif source == "csv":
            case.candidates = folder / "in.csv"
            frame.to_csv(case.candidates, index=False)
    else:
        source, case.candidates = "array", case.x
    case.words.append(source)


def _grid(rng, task):
    """A full quadratic in a few factors, perhaps with a category."""
    count = int(rng.integers(1, 4))
    levels = {f"f{k}": np.linspace(-1, 1, rng.choice([3, 5, 9])) for k in range(count)}
    labels = list("pqrs")[: rng.integers(2, 5)] if rng.random() < 0.5 else []
    points = list(itertools.product(*levels.values(), labels or [None]))
    f = np.array([point[:-1] for point in points]).T
    columns = [np.ones(len(points)), *f, *(f**2)]
    columns += [a * b for a, b in itertools.combinations(f, 2)]
    columns += [[point[-1] == label for point in points] for label in labels[1:]]
    terms = [*levels, *(f"I({name} ** 2)" for name in levels)]
    terms += [f"I({a} * {b})" for a, b in itertools.combinations(levels, 2)]
    case = Case(task, np.array(columns, float).T, [task, "grid"])
    case.candidates = fw.grid(levels | ({"g": labels} if labels else {}))
    case.options["model"] = " + ".join([*terms, "g"] if labels else terms)
    return case


def _choose_criterion(rng, case):
    odds = {"A": 3, "D": 3, "I": 1.5, "c": 2, "Linear": 1}
    if case.task != "exact":
        odds |= {"Ds": 1.5, "Phi": 2.5, "E": 1}
    name, (m, n) = pick(rng, odds), case.x.shape
    if name in ("A", "D", "E"):
        case.criterion, case.aim = name, Aim(None, {"A": -1, "D": 0, "E": -math.inf}[name])
    elif name == "I":
        moments = precise.gram(case.x, [1] * m) / m
        case.criterion, case.aim = name, Aim(mp.cholesky(moments, tol=0), -1, 1 / mp.mpf(n))
    elif name == "Phi":
        p = float(rng.choice([-20, -3, -0.5, -0.01, 0.05, 0.5, 0.9, 1]))
        case.criterion, case.aim, name = fw.Phi(p), Aim(None, p), f"Phi({p})"
    elif name == "Ds":
        chosen = np.sort(rng.permutation(n)[: rng.integers(1, n + 1)])
        case.criterion = fw.Ds(chosen.tolist())
        case.aim = Aim(precise.matrix(np.eye(n)[:, chosen]), 0)
    else:
        K = _contrasts(rng, case.x, 1 if name == "c" else int(rng.integers(2, n + 3)))
        case.criterion, case.aim = fw.Linear(K), Aim(precise.matrix(K), -1)
    case.words.append(name)
    if case.scaling == "offset" or (case.scaling == "wild" and name not in ("A", "D", "I")):
        case.well_posed = False
    smooth = name in ("A", "D", "I") or (case.aim.K is None and -math.inf < case.aim.p < 0)
    if not smooth and case.options.get("tol", 1) < (1e-6 if name == "E" else 1e-8):
        case.well_posed = False  # These are the limits that the manual gives.


def _contrasts(rng, x, count):
    n, kind = x.shape[1], pick(rng, {"random": 1, "coefficients": 1, "predictions": 1})
    K = rng.normal(size=(n, count))
    if kind == "coefficients":
        K = np.eye(n)[:, rng.integers(n, size=count)]
    elif kind == "predictions":
        K = x[rng.integers(len(x), size=count)].T
    return K if K.any() else np.ones((n, count))


def _constrain(rng, case):
    options, (m, n) = case.options, case.x.shape
    if case.task == "exact":
        options["runs"] = n + int(rng.integers(2 * n + 3))
        options["replicates"] = bool(options["runs"] > m or rng.random() < 0.6)
    elif rng.random() < 0.35:
        least = min(m, 400) ** rng.uniform(0.15, 1)
        options["max_weight"] = 1 / (math.ceil(least) if rng.random() < 0.6 else least)
    if rng.random() < 0.3:
        rank = int(rng.integers(1, n + 1))
        rows = case.x[rng.integers(m, size=rank)]
        if rng.random() < 0.5:
            rows = rng.normal(size=(rank, n)) * np.abs(case.x).max(axis=0)
        case.prior_rows = rows = rows * 2.0 ** rng.integers(-5, 6)
        options["prior"] = rows.T @ rows
        case.well_posed &= options.get("tol", 1e-6) > 1e-8  # A prior is known to 16 digits.
    if rng.random() < 0.2:
        options["existing"] = rng.integers(m, size=rng.integers(1, 3 * n + 1))
        if not options.get("replicates", True):
            options["replicates"] = options["runs"] + len(options["existing"]) > m
    if "runs" not in options and ("existing" in options or "prior" in options):
        options["runs"] = int(rng.choice([1, 5, 10, 100]))
    case.words += [name for name in ("max_weight", "prior", "existing") if name in options]


def _choose_ellipsoid(rng, case):
    flat = np.linalg.matrix_rank(case.x - case.x[0]) < case.x.shape[1]
    if flat or case.scaling == "wild" or rng.random() < 0.5:
        q = float(rng.choice([0, 0.5, 1, 0.9, -1, -math.inf]))
        case.options |= {"centered": True, "q": q}
        case.words.append(f"q {q}")
    # A thin body's matrix cannot be stored accurately enough.
    thin = np.linalg.cond(case.x if "q" in case.options else case.x - case.x.mean(axis=0)) > 100
    tight = case.options["tol"] < {1: 1e-6, -1: 1e-8, -math.inf: 1e-8}.get(case.options.get("q"), 0)
    case.well_posed = not (thin or tight)
