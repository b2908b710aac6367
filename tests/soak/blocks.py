"""Drawing a small problem in blocks, and checking what its result claims, without the solver."""

import traceback
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import pandas as pd

import fwdesign as fw
from tests import naive_blocks as naive
from tests.soak.judge import FalseClaimError, require

QUICK = {
    "fwdesign.exchange.blocks.tuning.TRIAL_WORK": 500_000,
    "fwdesign.exchange.blocks.tuning.TRIALS": 6,
    "fwdesign.exchange.blocks.tuning.GENERATIONS": 2,
    "fwdesign.exchange.blocks.tuning.MOST_NODES": 50_000,
}
#: With these, a few hundred rows take the path of a billion, and a dozen runs that of thousands.
SMALL_POOL = {
    "fwdesign.support.tuning.POOL_ROWS": 96,
    "fwdesign.support.tuning.BLOCK_ENTRIES": 1024,
    "fwdesign.exchange.blocks.tuning.TRIAL_POOLS": (16, 32),
    "fwdesign.exchange.blocks.tuning.FIRST_SETTINGS": 2,
    "fwdesign.exchange.blocks.tuning.WINDOW": 8,
}
#: The oracle works in float64, on columns of ordinary size.
ROUNDING = 1e-8
MOST_DESIGNS = 20_000


@dataclass
class Case:
    x: np.ndarray
    settings: np.ndarray
    sizes: list
    variance: float | None
    replicates: bool
    #: Its columns span the parameters that can be estimated, and are orthonormal.
    estimable: np.ndarray
    known: np.ndarray
    earlier: int = 0
    K: np.ndarray | None = None
    #: Limits, as lower <= matrix @ counts <= upper.
    limits: list = field(default_factory=list)
    options: dict = field(default_factory=dict)
    words: list = field(default_factory=list)

    def value(self, M):
        """For each run, of the information of the new runs."""
        Q = self.estimable
        K = None if self.K is None else Q.T @ self.K
        return naive.value(Q.T @ (M + self.known) @ Q / (sum(self.sizes) + self.earlier), K)

    def allows(self, counts):
        """Of several designs, for each."""
        allowed = np.ones(counts.shape[:-1], bool)
        for matrix, lower, upper in self.limits:
            used = counts @ matrix.T
            allowed &= ((lower - 1e-9 <= used) & (used <= upper + 1e-9)).all(axis=-1)
        return allowed

    def value_of(self, rows):
        blocks = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return float(self.value(naive.information(self.x[rows], blocks, self.variance)))


def attempt(rng, folder):
    """Return "false", "crash" or "stall"; or else "proved", "unbeaten" or "refused". And why."""
    is_large = rng.random() < 0.25
    case = _draw(rng, is_large)
    candidates = _as_input(case, rng, folder)
    with ExitStack() as stack:
        for name, setting in (QUICK | SMALL_POOL if is_large else QUICK).items():
            stack.enter_context(mock.patch(name, setting))
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always", fw.ConvergenceWarning)
        warnings.filterwarnings("error", category=RuntimeWarning, module="fwdesign")
        try:
            outcome, detail = _judge(case, candidates, rng)
        except FalseClaimError as claim:
            outcome, detail = "false", str(claim)
        except Exception:
            outcome, detail = "crash", traceback.format_exc(limit=-3)
    stalls = [str(each.message) for each in caught if each.category is fw.ConvergenceWarning]
    if stalls and outcome in ("proved", "unbeaten"):
        outcome, detail = "stall", stalls[0]
    return outcome, f"{', '.join(case.words)}: {detail}"


def _draw(rng, is_large):
    m, n = rng.integers(150, 400) if is_large else rng.integers(4, 10), int(rng.integers(2, 5))
    variance = rng.choice([None, None, 0.0, 0.3, 1.0, 1.0, 50.0])
    is_split = variance is not None and rng.random() < 0.5
    settings = rng.integers(
        rng.choice([2, 3, 40] if is_large else [2, 3]) if is_split else 1, size=m
    )
    x = rng.normal(size=(m, n)) if rng.random() < 0.6 else rng.integers(-1, 2, (m, n)).astype(float)
    if is_split:
        x[:, -1] = settings - 1.0
    constant, form = np.zeros(n), rng.choice(["intercept", "intercept", "mixture", "no constant"])
    if form == "intercept":
        x[:, 0], constant[0] = 1.0, 1.0
    elif form == "mixture":
        x[:, 0], constant[:] = 1 - x[:, 1:].sum(axis=1), 1.0
    scales = 10.0 ** rng.integers(-1, 2, n) if rng.random() < 0.3 else np.ones(n)
    x, constant = x * scales, constant / scales
    if not constant.any() and np.linalg.matrix_rank(x) == np.linalg.matrix_rank(np.c_[x, [1] * m]):
        constant = np.linalg.lstsq(x, np.ones(m))[0].round(12)  # It has one by chance.

    count = int(rng.integers(2, 6 if is_large else 4))
    sizes = (
        rng.integers(1, 5, count).tolist()
        if rng.random() < 0.4
        else [int(rng.integers(2, 5))] * count
    )
    is_absorbed = variance is None and constant.any()
    estimable = np.linalg.svd(constant[None])[2][1:].T if is_absorbed else np.eye(n)
    case = Case(x, settings, sizes, variance, rng.random() < 0.7, estimable, np.zeros((n, n)))
    case.options = {"blocks": sizes, "block_variance": variance, "seed": int(rng.integers(100))}
    case.options["hard_to_change"] = "setting" if is_split else None
    case.words = [f"{m} x {n}", form, f"blocks {sizes}", f"variance {variance}"]
    case.words += ["split"] * is_split + ["distinct"] * (not case.replicates)
    _draw_criterion(case, rng, constant * is_absorbed)
    _draw_known(case, rng, constant * is_absorbed)
    if rng.random() < 0.35:
        _draw_limits(case, rng)
    return case


def _draw_criterion(case, rng, absorbed):
    name, Q = str(rng.choice(["D", "D", "A", "I", "Linear"])), case.estimable
    case.words.append(name)
    case.options["criterion"] = name
    if name == "A":
        case.K = Q
    elif name == "I":
        case.K = (case.x - case.x.mean(axis=0) * absorbed.any()).T
    elif name == "Linear":
        case.K = Q @ rng.normal(size=(Q.shape[1], rng.integers(1, 4)))
        case.options["criterion"] = fw.Linear(case.K)


def _draw_known(case, rng, absorbed):
    n = case.x.shape[1]
    if rng.random() < 0.2:
        root = rng.normal(size=(rng.integers(1, n + 2), n)) * np.abs(case.x).max(axis=0)
        prior = case.options["prior"] = root.T @ root
        if absorbed.any():  # Nothing else tells of the constant.
            prior = prior - np.outer(prior @ absorbed, prior @ absorbed) / (
                absorbed @ prior @ absorbed
            )
        case.known += prior
        case.words.append("prior")
    if rng.random() < 0.2:
        rows, days = rng.integers(len(case.x), size=4), rng.integers(2, size=4)
        made = case.x[rows]
        if not case.replicates:  # Runs that are candidates would be left out of them.
            made = made + (case.x.mean(axis=0) - made) / np.pi
        case.options["existing"] = _table(made).assign(block=days)
        case.known += naive.information(made, days, case.variance)
        case.earlier = len(rows)
        case.words.append("existing")


def _draw_limits(case, rng):
    m, runs, stated = len(case.x), sum(case.sizes), []
    for kind in rng.choice(["budget", "exact budget", "quota", "stock"], rng.integers(1, 3), False):
        if kind == "quota":
            most = int(runs / len(set(case.settings)) + rng.integers(1, 4))
            stated.append(fw.Count("setting", at_most=most))
            case.limits.append((1 * (np.unique(case.settings)[:, None] == case.settings), 0, most))
        elif kind == "stock":
            least, most = 1 * (rng.random(m) < 1 / m), rng.integers(0, 5, m)
            stated.append(
                fw.Count(at_least=dict(enumerate(least)), at_most=dict(enumerate(least + most)))
            )
            case.limits.append((np.eye(m), least, least + most))
        else:
            costs = rng.integers(1, 6, m) / 10
            budget = round(runs * costs.mean() * rng.uniform(0.7, 1.1), 1)
            side = "at_most" if kind == "budget" else "exactly"
            stated.append(fw.Total(costs, **{side: budget}))
            case.limits.append((costs[None], budget * (side == "exactly"), budget))
        case.words.append(str(kind))
    case.options["subject_to"] = stated


def _table(x):
    return pd.DataFrame(x).add_prefix("c")


def _as_input(case, rng, folder):
    table = _table(case.x).assign(setting=[f"s{each}" for each in case.settings])
    if rng.random() < 0.8:
        return table
    case.words.append("Parquet")
    table.to_parquet(folder / "blocks.parquet", row_group_size=64)
    return folder / "blocks.parquet"


def _judge(case, candidates, rng):
    is_small = naive.count_of_designs(case.settings, case.sizes, case.replicates) <= MOST_DESIGNS
    if is_small:
        problem = case.x, case.settings, case.sizes, case.variance, case.replicates
        matrices, counts = naive.every_design(*problem)
        best = case.value(matrices[case.allows(counts)]).max(initial=0.0)
    else:
        best = _rival(case, rng)
    try:
        plan = fw.exact(candidates, sum(case.sizes), replicates=case.replicates, **case.options)
    except fw.InputError as error:
        is_singular = np.linalg.matrix_rank(case.x) < case.x.shape[1]
        require(best == 0 or is_singular, f"refused, though {best:g} can be had: {error}")
        return "refused", str(error)

    _check_sheet(case, plan)
    value = case.value_of(plan.order)
    require(abs(plan.value - value) <= ROUNDING * value, f"value {plan.value}, but it is {value}")
    bound = plan.efficiency_bound
    require(0 < bound <= 1, f"a bound of {bound}")
    require(bound * best <= value * (1 + ROUNDING), f"bound {bound}, but only {value / best}")
    if "prior" not in case.options and "existing" not in case.options and rng.random() < 0.3:
        _check_verdict(case, candidates, plan, best)
    return (
        "proved" if is_small else "unbeaten",
        f"{value / max(best, value):.4f}, bound {bound:.4f}",
    )


def _check_sheet(case, plan):
    sheet = plan.to_pandas()
    blocks = np.repeat(np.arange(len(case.sizes)), case.sizes) + plan.blocks[0]
    require(np.array_equal(sheet["block"], blocks), "the blocks have other sizes")
    require(np.array_equal(sheet.filter(regex=r"^c\d"), case.x[plan.order]), "wrong rows")
    require(sheet.groupby("block")["setting"].nunique().max() == 1, "a plot has two settings")
    require(case.replicates or sheet["row"].is_unique, "a row is run twice")
    require(case.allows(np.bincount(plan.order, minlength=len(case.x))), "a limit is broken")


def _check_verdict(case, candidates, plan, best):
    options = case.options | {"blocks": "block", "tol": 1e-3}
    verdict = fw.evaluate(plan.to_pandas(), candidates, **options)
    require(abs(verdict.value / plan.value - 1) <= ROUNDING, f"evaluated as {verdict.value}")
    require(verdict.efficiency_bound * best <= plan.value * (1 + ROUNDING), "evaluate's bound")
    Q, M = case.estimable, naive.information(case.x[plan.order], plan.blocks, case.variance)
    variances = np.diag(Q @ np.linalg.inv(Q.T @ M @ Q) @ Q.T)
    wanted = [variances[int(name[1:])] for name in verdict.variances]
    require(np.allclose([*verdict.variances.values()], wanted, rtol=1e-6, atol=0), "variances")


def _rival(case, rng):
    """The value of a random design, after each block in turn is replaced by the best of many."""
    n, tries = case.x.shape[1], 60
    blocks = [np.empty(0, int) for _ in case.sizes]
    own = np.array([np.eye(n) * 1e-3 for _ in case.sizes])
    appeal = (
        np.einsum("ia,ab,ib->i", case.x, np.linalg.pinv(case.x.T @ case.x), case.x) ** 3 + 1e-12
    )
    for b, size in 2 * list(enumerate(case.sizes)):
        others, offers = np.concatenate(blocks[:b] + blocks[b + 1 :]), [blocks[b]][: len(blocks[b])]
        chances = appeal * (case.replicates | ~np.isin(np.arange(len(appeal)), others))
        for setting in rng.choice(case.settings, tries):
            p = chances * (case.settings == setting)
            if np.count_nonzero(p) >= (1 if case.replicates else size):
                offers.append(rng.choice(len(p), size, case.replicates, p / p.sum()))
        if not offers:
            return 0.0
        within = naive.information(np.eye(size), np.zeros(size), case.variance)
        x = case.x[np.array(offers)]
        matrices = x.transpose(0, 2, 1) @ within @ x
        k = case.value(own.sum(axis=0) - own[b] + matrices).argmax()
        blocks[b], own[b] = offers[k], matrices[k]
    rows = np.concatenate(blocks)
    return case.value_of(rows) * case.allows(np.bincount(rows, minlength=len(case.x)))
