"""Random spaces, searched, and judged against a dense list of their points in plain NumPy."""

import itertools
import traceback
import warnings
from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import fwdesign as fw
from tests import naive

#: With these, the smallest grid is searched, with a small effort, and never listed after all.
SEARCHING = {
    "ALWAYS_LISTED": 0,
    "LISTED_OF_MANY_FACTORS": 0,
    "LISTED_IF_NEED_BE": 0,
    "LISTED_FOR_EXACT": 0,
    "LISTED_UNDER_LIMITS": 0,
    "PROOF_WORK": 5e8,
    "EXACT_PROOF_WORK": 5e7,
    "EXACT_WORK": (2e7, 1e8),
    "SCREENING_WORK": 2e7,
    "MOST_NODES": 1 << 15,
}
#: About how many points stand for a continuous region.
DENSE = 6000
ROUNDING = 1e-9
#: Terms in a factor x that has been brought to [-1, 1]: as a formula has them, and in NumPy.
TERMS = [
    ("I({x}**2)", lambda x: x**2),
    ("I({x}**2)", lambda x: x**2),
    ("I({x}**3)", lambda x: x**3),
    ("exp(2 * {x})", lambda x: np.exp(2 * x)),
    ("log({x} + 1.1)", lambda x: np.log(x + 1.1)),
    ("sqrt({x} + 1.01)", lambda x: np.sqrt(x + 1.01)),
    ("sin(5 * {x})", lambda x: np.sin(5 * x)),
    ("abs({x} - 0.3)", lambda x: np.abs(x - 0.3)),
    ("I(1 / ({x} + 1.5))", lambda x: 1 / (x + 1.5)),
    ("pmax({x}, 0.2)", lambda x: np.maximum(x, 0.2)),
    ("exp(-400 * ({x} - 0.37)**2)", lambda x: np.exp(-400 * (x - 0.37) ** 2)),
]
CONDITIONS = [
    ("{x} + {y} <= 0.7", lambda x, y: 0.7 - x - y),
    ("{x}**2 + {y}**2 <= 1.1", lambda x, y: 1.1 - x**2 - y**2),
    ("{x}**2 + {y}**2 >= 0.4", lambda x, y: x**2 + y**2 - 0.4),
    ("-0.45 < {x} - {y} < 0.55", lambda x, y: np.minimum(x - y + 0.45, 0.55 - x + y)),
    ("{x} < 0.1 or {y} > 0.45", lambda x, y: np.maximum(0.1 - x, y - 0.45)),
    ("not ({x} * {y} > 0.3)", lambda x, y: 0.3 - x * y),
]


@contextmanager
def always_searching():
    with ExitStack() as stack:
        for name, setting in SEARCHING.items():
            stack.enter_context(mock.patch(f"fwdesign.spaces.tuning.{name}", setting))
        yield


class Drawn(NamedTuple):
    grid: object
    dense: pd.DataFrame  # allowed points: all of them, if nothing is continuous
    terms: dict  # each with the function of a frame that gives it
    margin: object  # a function of a frame, which is negative outside the region
    words: str


def _factors(rng):
    count = rng.choice([1, 2, 2, 3, 3, 7])
    given, dense, units = {}, {}, {}
    for name in "abcdefg"[:count]:
        centre, half = [(0, 1), (0, 1), (50, 30), (0.002, 0.001)][rng.integers(4)]
        kind = rng.integers(4) if count < 7 else 4
        levels = [
            np.linspace(-1, 1, int(DENSE ** (1 / count)) // 2 * 2 + 1),
            np.linspace(-1, 1, int(DENSE ** (1 / count)) // 2 * 2 + 1),
            np.linspace(-1, 1, rng.integers(4, 18)),
            rng.permutation(np.append(rng.uniform(-1, 1, rng.integers(3, 14)), [-1, 1])),
            np.array([-1, rng.choice([0, 0, 0.3]), 1]),
        ][kind]
        dense[name] = centre + half * levels
        given[name] = fw.between(centre - half, centre + half) if kind < 2 else dense[name]
        text = name if half == 1 else f"(({name} - {centre}) / {half})"
        units[text] = lambda frame, n=name, c=centre, h=half: (frame[n].to_numpy() - c) / h
    return given, dense, units


def _process(rng):
    given, levels, units = _factors(rng)
    terms = {"1": lambda frame: np.ones(len(frame))}
    for text, unit in units.items():
        terms[f"I({text})"] = unit
        for k in rng.choice(len(TERMS) if len(units) < 7 else 2, rng.integers(3 - len(units) // 7)):
            form, function = TERMS[k]
            terms[form.format(x=text)] = lambda frame, f=function, u=unit: f(u(frame))
    for (x, first), (y, second) in itertools.combinations(units.items(), 2):
        if rng.random() < 0.6:
            terms[f"I({x} * {y})"] = lambda frame, f=first, s=second: f(frame) * s(frame)
    if len(units) < 3 and rng.random() < 0.3:
        given["m"] = levels["m"] = ["Ni", "Pd", "Pt"]
        x, unit = next(iter(units.items()))
        terms["I(1 * (m == 'Pd'))"] = lambda frame: 1.0 * (frame["m"] == "Pd").to_numpy()
        terms[f"I({x} * (m == 'Pt'))"] = lambda frame: unit(frame) * (frame["m"] == "Pt").to_numpy()
    where, margin = None, lambda frame: np.ones(len(frame))
    if len(units) > 1 and rng.random() < 0.5:
        (x, first), (y, second) = list(units.items())[:2]
        form, function = CONDITIONS[rng.integers(len(CONDITIONS))]
        where, margin = form.format(x=x, y=y), lambda frame: function(first(frame), second(frame))
    dense = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    words = f"{ {n: v if np.ndim(v) == 0 else len(v) for n, v in given.items()} } where {where}"
    if where and rng.random() < 0.1 and not all(map(np.ndim, given.values())):
        where, words = (lambda frame: margin(frame) >= 0), f"{words}, as a function"
    return Drawn(fw.grid(given, where=where), dense[margin(dense) > 0], terms, margin, words)


def _mixture(rng):
    names, total = list("abcd"[: rng.integers(3, 5)]), float(rng.choice([1, 100]))
    steps = 60 if len(names) == 3 else 20
    bounds = {n: (total * rng.choice([0, 0.1]), total * rng.choice([0.5, 0.8])) for n in names[:2]}
    portions = [each for each in itertools.product(range(steps + 1), repeat=len(names) - 1)
                if sum(each) <= steps]  # fmt: skip
    portions = np.column_stack([portions, steps - np.sum(portions, axis=1)])
    dense = pd.DataFrame(portions * total / steps, columns=names)
    terms = {f"I({n} / {total})": lambda frame, n=n: frame[n].to_numpy() / total for n in names}
    for x, y in itertools.combinations(names, 2):
        if rng.random() < 0.7:
            terms[f"I({x} * {y} / {total**2})"] = lambda frame, x=x, y=y: (
                (frame[x] * frame[y]).to_numpy() / total**2
            )

    def margin(frame):
        gaps = [frame[n] for n in names] + [-(frame[names].sum(axis=1) - total).abs()]
        gaps += [
            gap for n, (low, high) in bounds.items() for gap in (frame[n] - low, high - frame[n])
        ]
        return np.min(gaps, axis=0) / total

    given = steps if rng.random() < 0.3 else None
    grid = fw.simplex(names, given, total=total, bounds=bounds)
    return Drawn(grid, dense[margin(dense) > -1e-14], terms, margin, f"{given} steps, {bounds}")


def draw(rng):
    return _mixture(rng) if rng.random() < 0.2 else _process(rng)


def formula(drawn):
    names = list(drawn.terms)
    return "0 + " + " + ".join(names).replace("1 + ", "I(0 * a + 1) + ", names[0] == "1")


def attempt(rng, folder):
    """Return "unbeaten" or "refused", or else a fault, and an account of the case."""
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", category=RuntimeWarning, module="fwdesign")
        try:
            return _judge(rng)
        except Exception:
            return "crash", traceback.format_exc(limit=-3)


def _judge(rng):
    drawn = draw(rng)
    names, options = list(drawn.terms), {"model": formula(drawn)}
    guess = rng.normal(size=len(names)) if rng.random() < 0.2 else None
    if guess is not None:
        options |= {"family": "logistic", "guess": guess}

    def regressors(frame):
        x = np.column_stack([function(frame) for function in drawn.terms.values()])
        return x if guess is None else x * (0.5 / np.cosh(x @ guess / 2))[:, None]

    runs = len(names) + int(rng.integers(6)) if rng.random() < 0.3 else None
    criterion = str(rng.choice(["A", "D"] if runs else ["A", "D", "D", "E", "phi"]))
    asked = fw.Phi(-2) if criterion == "phi" else criterion
    tol = float(rng.choice([1e-2, 1e-4, 1e-6]))
    prior = np.zeros((len(names),) * 2)
    if rng.random() < 0.15:
        root = rng.normal(size=(2, len(names)))
        prior = options["prior"] = root.T @ root
    account = f"{drawn.words}, {options}, {criterion}, {runs} runs, tol {tol}"
    x = regressors(drawn.dense)
    is_regular = len(x) > len(names) and np.linalg.cond(x) < 1e4
    try:
        with always_searching():
            if runs:
                result = fw.exact(drawn.grid, runs, asked, **options)
            else:
                result = fw.solve(drawn.grid, asked, tol=tol, **options)
    except fw.InputError as error:
        return "stall" if is_regular else "refused", f"{account}: {error}"
    account += f": {getattr(result, 'status', 'exact')}, at least {result.efficiency_bound}"
    if not is_regular:
        return "unbeaten", account
    prior = prior / (runs or 1)
    rival = fw.solve(x, asked, tol=1e-6, prior=prior if prior.any() else None)
    fault = _fault(result, drawn, regressors, criterion, prior, x[rival.support], rival.weights)
    return ("false", f"{account}, but {fault}") if fault else ("unbeaten", account)


def _fault(result, drawn, regressors, criterion, prior, rival, rival_weights):
    def value(x, weights):
        information = x.T @ (x * weights[:, None]) + prior
        if criterion == "E":
            return np.linalg.eigvalsh(information)[0]
        return naive.value(information, -2 if criterion == "phi" else criterion)

    table = result.to_pandas()
    weights = (
        table["weight"].to_numpy() if "weight" in table else np.full(len(table), 1 / len(table))
    )
    own = value(regressors(table), weights)
    if drawn.margin(table).min() < -1e-13:
        return "a point is outside the region"
    if abs(own / result.value - 1) > 100 * ROUNDING:
        return f"its value is {own}, and not {result.value}"
    if result.value / value(rival, rival_weights) < result.efficiency_bound * (1 - ROUNDING):
        return f"a list does better by {value(rival, rival_weights) / result.value}"
    return None
