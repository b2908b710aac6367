"""An uncertain guess: the average and the worst case, against NumPy, CVXPY and published optima."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import fwdesign as fw
from fwdesign.criteria.determinant import Determinant
from fwdesign.criteria.scenarios import OverScenarios, _Stage
from fwdesign.criteria.subset import Ds
from fwdesign.criteria.trace import Trace
from fwdesign.models.quadrature import Marginal, rule_for
from fwdesign.solver.iterate import Iterate
from fwdesign.solver.problem import Problem
from fwdesign.support import tuning
from fwdesign.support.arrays import Rows
from tests import naive_scenarios as naive

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(40), RNG.uniform(-2, 2, (40, 2))])
DRAWS = RNG.normal([0, 1, -1], 0.7, (6, 3))
G = naive.logistic(X, DRAWS)
GLM = {"family": "logistic", "guess": DRAWS}
K = np.array([[1.0, 0], [2, 1], [0, -1]])
CRITERIA = [
    ("D", "D"),
    ("A", "A"),
    ("I", ("K", np.linalg.cholesky(3 * X.T @ X / len(X)))),
    (fw.Linear(K), ("K", K)),
    (fw.Ds([1, 2]), ("Ds", [1, 2])),
]


@pytest.mark.parametrize(("criterion", "oracle"), CRITERIA)
def test_the_average_is_certified(criterion, oracle):
    design = fw.solve(X, criterion, **GLM)
    weights = naive.dense(design, len(X))
    assert design.status == "optimal"
    assert design.value == pytest.approx(naive.mean_value(G, weights, oracle), rel=1e-10)
    assert naive.tangent_peak(lambda w: naive.mean_value(G, w, oracle), weights) < 1 + 2e-6
    assert design.information == pytest.approx(naive.matrices(G, weights).mean(axis=0))


def in_cvxpy(weights):
    outer = np.einsum("ikra,ikrb->kabi", G, G)
    return [cp.reshape(own.reshape(9, -1) @ weights, (3, 3), "C") for own in outer]


def best_log_det(objective, weights, *constraints):
    problem = cp.Problem(cp.Maximize(objective), [cp.sum(weights) == 1, *constraints])
    return problem.solve(cp.CLARABEL) / 3


def test_the_worst_case_under_a_budget_is_against_each_optimum_under_it():
    cost, weights = 1 + np.abs(X[:, 1:]).sum(axis=1), cp.Variable(len(X), nonneg=True)
    logs, budget = [cp.log_det(M) for M in in_cvxpy(weights)], cost @ weights <= 2.5
    optima = [3 * best_log_det(each, weights, budget) for each in logs]
    least = cp.min(cp.hstack([each - best for each, best in zip(logs, optima, strict=True)]))
    design = fw.solve(X, "D", runs=4, subject_to=fw.Total(cost, at_most=10), robust="worst", **GLM)
    assert design.status == "optimal"
    assert design.value == pytest.approx(np.exp(best_log_det(least, weights, budget)), rel=1e-5)
    assert design.scenarios.least == pytest.approx(design.value)


def test_earlier_runs_a_prior_and_a_cap():
    prior, weights = np.diag([0.0, 1, 2]), cp.Variable(len(X), nonneg=True)
    known = (naive.matrices(G, np.bincount([3, 3, 7], minlength=len(X))) + prior) / 10
    logs = [cp.log_det(M + own) for M, own in zip(in_cvxpy(weights), known, strict=True)]
    best = best_log_det(sum(logs) / len(logs), weights, weights <= 0.1)
    for existing in [3, 3, 7], X[[3, 3, 7]]:
        design = fw.solve(X, "D", runs=10, existing=existing, prior=prior, max_weight=0.1, **GLM)
        assert design.value == pytest.approx(np.exp(best) * 10 / 13, rel=1e-5)


@pytest.mark.parametrize(("criterion", "oracle"), CRITERIA[1:])
def test_the_worst_case_is_the_least_efficiency(criterion, oracle):
    design = fw.solve(X, criterion, robust="worst", **GLM)
    optima = [fw.solve(X, criterion, family="logistic", guess=draw).value for draw in DRAWS]
    efficiencies = naive.values(G, naive.dense(design, len(X)), oracle) / optima
    assert design.status == "optimal"
    assert design.value == pytest.approx(efficiencies.min(), rel=3e-6)
    average = naive.dense(fw.solve(X, criterion, **GLM), len(X))
    assert (naive.values(G, average, oracle) / optima).min() < design.value


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from("DAs"), st.sampled_from([None, -8.0]))
def test_scores_and_hessian_match_differences(seed, kind, power):
    rng, subset = np.random.default_rng(seed), Ds([0, 2])
    subset.positions = [0, 2]
    inner = {"D": Determinant(), "A": Trace(), "s": subset}[kind]
    chances, rows = rng.dirichlet(np.ones(4)), Rows(np.arange(5), rng.normal(size=(5, 2 * 3 * 4)))
    whole = OverScenarios(inner, chances, None if power is None else rng.normal(size=4) / 5)
    problem = Problem(
        _Stage(whole, power or whole.power, 0.1), 1e-6, None, rows_each=2, probabilities=chances
    )
    weights, move, step = rng.dirichlet(np.full(5, 9.0)), rng.normal(size=5), 1e-4
    move -= move.mean()
    below, here, above = (Iterate.at(problem, rows, weights + k * step * move) for k in (-1, 0, 1))
    slope = here.metric.score(rows.x).values @ move
    assert slope == pytest.approx((above.log_value - below.log_value) / (2 * step), abs=1e-5)
    bend = np.sum((move @ here.expansion.features(here.local(rows.x))) ** 2)
    # The Hessian leaves out a multiple of the square of the slope of the criterion itself.
    own = Iterate.at(
        Problem(
            _Stage(whole, power or whole.power, 0.0), 1e-6, None, rows_each=2, probabilities=chances
        ),
        rows,
        weights,
    )
    bend -= 0.9 * (kind == "A") * (own.metric.score(rows.x).values @ move) ** 2
    expected = (2 * here.log_value - above.log_value - below.log_value) / step**2
    assert bend == pytest.approx(expected, rel=1e-4)


@pytest.mark.usefixtures("small_pool")
def test_every_source_gives_the_same_optimum_with_a_true_bound(tmp_path):
    x = np.column_stack([np.ones(3000), np.random.default_rng(1).uniform(-2, 2, (3000, 2))])
    pd.DataFrame(x, columns=[*"abc"]).to_parquet(tmp_path / "x.parquet", row_group_size=700)
    g = naive.logistic(x, DRAWS)
    for source in x, tmp_path / "x.parquet", da.from_array(x, (800, 3)):
        design = fw.solve(source, "D", **GLM)
        inverses = np.linalg.inv(naive.matrices(g, naive.dense(design, len(x))))
        scores = np.einsum("ikra,kab,ikrb->i", g, inverses, g) / (3 * len(DRAWS))
        assert 1 - 1e-6 <= design.efficiency_bound <= 1 / scores.max() + 1e-14
        assert design.passes > 1


@pytest.mark.usefixtures("small_pool")
def test_a_checkpoint_resumes_and_knows_its_scenarios(tmp_path):
    x, file = np.random.default_rng(1).normal(size=(2000, 3)), tmp_path / "run.ckpt"
    with pytest.warns(fw.ConvergenceWarning):
        fw.solve(x, "D", checkpoint=file, max_iter=2, **GLM)
    assert fw.solve(x, "D", checkpoint=file, **GLM).value == pytest.approx(
        fw.solve(x, "D", **GLM).value
    )
    with pytest.raises(fw.InputError, match="belongs to other settings"):
        fw.solve(x, "D", checkpoint=file, family="logistic", guess=DRAWS[::-1] + 1)


def test_the_report_on_each_scenario_is_saved_and_shown(tmp_path):
    design = fw.solve(X, "D", **GLM)
    optima = [fw.solve(X, "D", family="logistic", guess=draw).value for draw in DRAWS]
    efficiencies = naive.values(G, naive.dense(design, len(X)), "D") / optima
    assert design.scenarios.least == pytest.approx(efficiencies.min(), rel=2e-4)
    assert design.scenarios.greatest == pytest.approx(efficiencies.max(), rel=2e-4)
    assert "6 draws. The value and its bound are for the average" in str(design)
    design.save(tmp_path / "d.parquet")
    assert fw.load(tmp_path / "d.parquet").scenarios == design.scenarios


@pytest.mark.parametrize("runs", [[0, 1, 2, 2, 9], [0, 1]])
def test_evaluate_gives_the_mean_value_and_variances(runs):
    verdict, counts = fw.evaluate(X[runs], X, "A", **GLM), np.bincount(runs, minlength=len(X))
    assert verdict.value == pytest.approx(naive.mean_value(G, counts / len(runs), "A"), abs=0)
    expected = np.full(3, np.inf)
    if len(runs) > 2:
        expected = np.linalg.inv(naive.matrices(G, counts)).mean(axis=0).diagonal()
    assert [*verdict.variances.values()] == pytest.approx(expected)
    assert not verdict.optimum.notes


@pytest.mark.parametrize(
    "distribution",
    [
        stats.uniform(1, 3),
        stats.beta(2, 7),
        stats.lognorm(0.3),
        stats.gamma(9),
        stats.binom(9, 0.3),
    ],
)
def test_a_rule_integrates_a_smooth_function(distribution):
    nodes, weights = rule_for([Marginal("a", distribution)], worst=False, finer=False)
    assert np.log1p(nodes[0]) @ weights == pytest.approx(distribution.expect(np.log1p), rel=1e-6)


def test_a_rule_covers_every_decade_of_a_skewed_range():
    marginals = [Marginal(name, stats.loguniform(1e-3, 1e3)) for name in "abc"]
    nodes, weights = rule_for(marginals, worst=False, finer=False)
    assert np.log(nodes[0]) ** 2 @ weights == pytest.approx(np.log(1e3) ** 2 / 3)
    assert np.unique(rule_for(marginals, True, False).nodes) == pytest.approx([1e-3, 0.1, 10, 1e3])


def test_a_discrete_guess_is_its_own_rule():
    listed = stats.rv_discrete(values=([0.5, 1.25], [0.3, 0.7]))
    cases = [(listed, [0.5, 1.25], [0.3, 0.7]), (listed(loc=1), [1.5, 2.25], [0.3, 0.7])]
    if hasattr(stats, "Binomial"):  # SciPy 1.16
        cases.append((stats.Binomial(n=2, p=0.5), [0, 1, 2], [0.25, 0.5, 0.25]))
    for distribution, atoms, masses in cases:
        nodes, weights = rule_for([Marginal("a", distribution)], worst=False, finer=False)
        assert nodes[0].tolist() == atoms
        assert weights == pytest.approx(masses)


def test_the_finer_rule_is_nearer_the_true_mean():
    x = np.array([[1.0, -1.0], [1.0, 1.0]])
    use = fw.solve(x, "D", family="logistic", guess=[0, stats.uniform(0, 3)]).scenarios
    log_weight = integrate.quad(lambda b: -2 * np.log(2 * np.cosh(b / 2)), 0, 3)[0] / 3
    assert use.finer > use.used
    assert use.finer_value == pytest.approx(np.exp(log_weight), rel=1e-10)


def test_notes_tell_what_the_scenarios_are():
    drawn = fw.solve(X, "D", family="logistic", guess=pd.DataFrame({"x1": [1, 2]}))
    assert "these are 0: 'x0', 'x2'" in drawn.notes[0]
    worst = fw.solve(X, "D", family="logistic", guess={"x1": stats.uniform(1, 2)}, robust="worst")
    assert "x1 from 1 to 3" in worst.notes[0]


def test_a_joint_normal_guess_keeps_its_correlation():
    mean, covariance = [0.3, -0.2, 0.1], [[0.2, 0.1, 0], [0.1, 0.3, -0.1], [0, -0.1, 0.1]]
    joint = stats.multivariate_normal(mean, covariance)
    design = fw.solve(X, "A", family="poisson", guess=joint, max_weight=1 / 40)
    means = np.exp(X @ mean + np.einsum("ia,ab,ib->i", X, covariance, X) / 2)
    assert design.information == pytest.approx((X.T * means) @ X / 40, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"criterion": "E"}, "criterion E needs a guess of one value"),
        ({"criterion": "G", "robust": "worst"}, "G is not available"),
        ({"family": "binomial"}, "write 'logistic'"),
        ({"method": "away"}, "paper's methods do not allow for several scenarios"),
        ({"robust": "best"}, "Unknown robust 'best'"),
        ({"guess": [0, 1, 1], "robust": "worst"}, "needs a guess with distributions"),
        ({"guess": [0, stats.norm(), 1], "robust": "worst"}, "no bounds, and so no worst case"),
        ({"guess": [0, stats.uniform(1, -1), 1]}, "not a valid distribution"),
        ({"guess": {"x0": [1, 2], "x1": [1, 2, 3]}}, "2 of 'x0', 3 of 'x1'"),
        ({"guess": {"x0": [1, 2], "x1": stats.norm()}}, "mixes a distribution"),
        ({"guess": pd.DataFrame({"x1": [1, np.nan]})}, "nan at the guess of 'x1', in draw 1"),
        ({"guess": pd.DataFrame({"x1": ["a", "b"]})}, "'x1' does not hold numbers"),
        ({"guess": {"x1": (1, 2)}}, "a range or two draws"),
        ({"guess": [stats.randint(0, 999)] * 3}, "997,002,999 combinations"),
        ({"guess": np.zeros((20_001, 3))}, "past the limit of 20,000"),
        ({"guess": [[0, 1, 1], [0, 9e3, 0]]}, r"This is so under draw 1 \(x1 = 9000"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(fw.InputError, match=message):
        fw.solve(X, **({"criterion": "D"} | GLM | arguments))


@pytest.mark.usefixtures("small_pool")
def test_a_head_start_under_a_few_scenarios_changes_no_optimum(monkeypatch):
    rng = np.random.default_rng(2)
    x, cost = rng.uniform(-2, 2, (2000, 3)), rng.uniform(1, 3, 2000)
    stated = {"runs": 10, "existing": [5], "subject_to": fw.Total(cost, at_most=15), **GLM}
    plain = fw.solve(x, "A", **stated)
    for name, value in {"MANY_SCENARIOS": 5, "DEAR_PASS": 0, "FEW_SCENARIOS": 3}.items():
        monkeypatch.setattr(tuning, name, value)
    guided = fw.solve(x, "A", **stated)
    assert guided.passes != plain.passes
    assert guided.value == pytest.approx(plain.value, rel=2e-6)


def test_the_start_under_limits_informs_scenarios_that_are_far_apart():
    """The times that suit a slow absorption tell next to nothing of a fast one."""
    model, times = fw.Nonlinear("s * (exp(-e * t) - exp(-a * t))"), {"t": np.linspace(0, 24, 241)}
    stated = {"model": model, "guess": {"a": [0.3, 3, 9], "e": 0.05, "s": 20}}
    limited = fw.solve(times, "D", runs=1, subject_to=fw.Total("t", at_most=24), **stated)
    assert limited.value == pytest.approx(fw.solve(times, "D", **stated).value, rel=2e-6)
