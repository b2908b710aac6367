"""Drawing a nonlinear or generalised linear model, and finding its rows in many digits.

The derivatives are differences of the mean, so neither SymPy nor fwdesign has a part in them.
"""

import itertools
from typing import NamedTuple

import mpmath
import numpy as np
import pandas as pd
from mpmath import mp, mpf
from scipy import stats

import fwdesign as fw

#: Each is written in z, which runs from 0 to 4, with `a`, `b` and `c` around 1.
MEANS = [
    "a + b * z / (c + z)",
    "a * z**b / (c**b + z**b)",
    "a * exp(-b * z)",
    "exp(-b * z)",
    "a * (exp(-b * z / 4) - exp(-3 * c * z))",
    "a * exp(-exp(b * (c - z)))",
    "b * (z - a)",
    "a / (1 + exp(-2 * b * (z - c)))",
    "a * sin(b * z + c)",
    "a * z + b * maximum(z - c, 0)",
    "a * z / (b * (1 + (g == 'v') * c) + z)",
    "a + b * ((1 + z)**k - 1) / k",
]
#: A formula, its regressors' names, and the same as a mean.
FORMULAS = [
    ("x", ["Intercept", "x"], "a + b * x"),
    ("x + g", ["Intercept", "x", "g[T.v]"], "a + b * x + c * (g == 'v')"),
]
#: Values of k at which float64 fails, and ordinary ones.
POWERS = [1e-17, -1e-9, 1e-5, 0.5, -1.0, 2.0]
IN_DIGITS = vars(mpmath) | {"maximum": max}
DIGITS, STEP = 110, "1e-35"


class Drawn(NamedTuple):
    options: dict
    names: list  # of the parameters, as the solver calls them
    probabilities: np.ndarray
    values: np.ndarray  # by scenario and parameter
    #: By candidate, scenario, response and parameter: before a family weights them, and after.
    gradients: np.ndarray
    rows: np.ndarray
    error: float  # that the solver's own rows may have
    words: str


def draw(rng, columns, unit, most_scenarios):
    """For the columns `g` and `x`, which is z in this unit."""
    family = rng.choice([None, None, None, "logistic", "probit", "poisson", "multinomial"])
    is_formula = family not in (None, "multinomial") and rng.random() < 0.4
    if is_formula:
        model, names, mean = FORMULAS[rng.integers(len(FORMULAS))]
        texts = [mean]
    else:
        count = rng.integers(1, 3) if family == "multinomial" else rng.choice([1, 1, 1, 2, 3])
        texts = [each.replace("z", f"(x / {unit})") for each in rng.choice(MEANS, count, False)]
        texts = ["0 * x", *texts] if family == "multinomial" else texts
    letters = [letter for letter in "abck" if any(letter in _words(text) for text in texts)]
    sizes = np.array([-1 / unit if is_formula and each == "b" else 1 for each in letters])
    names = names if is_formula else letters
    guess, values, probabilities = _guess(rng, letters, names, sizes, most_scenarios)

    is_function = not is_formula and "k" not in letters and rng.random() < 0.25
    if not is_formula:
        model = fw.Nonlinear(_function(texts, letters) if is_function else texts)
    options = {"model": model, "guess": guess} | ({"family": str(family)} if family else {})
    with mp.workdps(DIGITS):
        gradients, rows = _rows(texts, letters, values, columns, family)
    error = 1e-7 if "k" in letters else 1e-8 if is_function else 1e-14
    words = f"{texts}, {family}, {'function, ' * is_function}{len(values)} scenarios"
    return Drawn(options, names, probabilities, values, gradients, rows, error, words)


def _words(text):
    return compile(text, "mean", "eval").co_names


def _function(texts, letters):
    return eval(f"lambda x, g, {', '.join(letters)}: [{', '.join(texts)}]", dict(vars(np)))


def _guess(rng, letters, names, sizes, most):
    def some(letter, count):
        if letter == "k":
            return rng.choice(POWERS, count, False)
        return reach ** rng.uniform(-1, 1, count)

    reach = rng.choice([2.0, 2.0, 6.0])
    count = min(int(rng.choice([1, 2, 3, 4, 6])), most)
    if count < 4 or rng.random() < 0.5:
        values = np.column_stack([some(letter, count) for letter in letters]) * sizes
        if rng.random() < 0.15:
            values[-1] = values[0]
        table = pd.DataFrame(values, columns=names)
        guess = table if count > 1 else table.iloc[0].to_dict()
        return guess, values, np.full(count, 1 / count)
    # A discrete distribution is its own rule, so the scenarios are known here.
    counts = [*rng.permutation([count // 2, 2, 1, 1][: len(letters)])]
    atoms = [some(*pair) * size for *pair, size in zip(letters, counts, sizes, strict=True)]
    masses = [rng.dirichlet(np.ones(count)) for count in counts]
    guess = {
        name: stats.rv_discrete(values=(own, mass)) if len(own) > 1 else own[0]
        for name, own, mass in zip(names, atoms, masses, strict=True)
    }
    chances = np.prod([*itertools.product(*masses)], axis=1)
    return guess, np.array([*itertools.product(*atoms)]), chances


def _rows(texts, letters, values, columns, family):
    means = eval(f"lambda x, g, {', '.join(letters)}: [{', '.join(texts)}]", dict(IN_DIGITS))
    known, points = {}, list(zip(columns["x"].tolist(), columns["g"].tolist(), strict=True))
    for x, g in set(points):
        known[x, g] = [_at(means, mpf(x), g, [*map(mpf, own)], family) for own in values.tolist()]
    return np.moveaxis(np.array([known[point] for point in points], float), 2, 0)


def _at(means, x, g, parameters, family):
    here, slopes = np.array(means(x, g, *parameters)), []
    for a, value in enumerate(parameters):
        step = mpf(STEP) * abs(value)
        moved = [*parameters[:a], value + step, *parameters[a + 1 :]]
        slopes.append((np.array(means(x, g, *moved)) - here) / step)
    gradient = np.column_stack(slopes)
    if family == "multinomial":
        chances = np.array([mp.exp(each) for each in here]) / mp.fsum(map(mp.exp, here))
        return gradient, (gradient - chances @ gradient) * (chances**0.5)[:, None]
    return gradient, gradient * np.array([[mp.sqrt(_weight(family, each))] for each in here])


def _weight(family, eta):
    if family == "logistic":
        return 1 / (2 * mp.cosh(eta / 2)) ** 2
    if family == "probit":
        return mp.npdf(eta) ** 2 / (mp.ncdf(eta) * mp.ncdf(-eta))
    return mp.exp(eta) if family == "poisson" else mpf(1)
