"""`choices`: every set of some profiles is a candidate, whether they are listed or searched."""

import itertools
import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fwdesign as fw
from fwdesign.spaces.choices import tuning
from fwdesign.support import tuning as general_tuning
from tests import naive_choices
from tests import naive_scenarios as naive

PROFILES = pd.DataFrame(itertools.product("xyz", [1.0, 2.0, 4.0]), columns=["brand", "price"])
X = np.column_stack([PROFILES.brand == "y", PROFILES.brand == "z", PROFILES.price])
DRAWS = np.array([[0.5, -0.3, -0.6], [1.0, 0.4, -0.1], [-0.5, 0.0, -1.2]])
MODEL = {"model": "brand + price", "family": "multinomial", "guess": DRAWS[0]}
TRIPLES, SETS = fw.choices(PROFILES, 3), naive_choices.every_set(9, 3)
G = naive_choices.rows(X, 3, DRAWS)
CONTRAST = np.array([[1.0], [-1.0], [0.5]])
#: Ours and the oracle's. Under I, the variance is that of a profile's utility.
CRITERIA = {
    "D": ("D", "D"),
    "A": ("A", "A"),
    "I": ("I", ("K", np.linalg.cholesky(X.T @ X / 9 * 3))),
    "Linear": (fw.Linear(CONTRAST), ("K", CONTRAST)),
    "Ds": (fw.Ds(["brand[T.y]", "price"]), ("Ds", [0, 2])),
}


@pytest.fixture(params=["listed", "searched"])
def either_way(request, monkeypatch):
    if request.param == "searched":
        monkeypatch.setattr(tuning, "LISTED_ENTRIES", 0)
        monkeypatch.setattr(tuning, "LEAST_POOL", 0)
        monkeypatch.setattr(tuning, "POOL_PER_REGRESSOR", 2)


@pytest.fixture(autouse=True)
def little_effort(monkeypatch):
    monkeypatch.setattr(general_tuning, "EFFORT", general_tuning.EFFORT / 20)


@pytest.mark.parametrize(("size", "value"), [(2, 0.75), (3, 1.0)])
def test_three_attributes_of_three_levels_at_zero(size, value, either_way):
    contrasts = np.array([[-1, 0, 1], [1, -2, 1]]).T * np.sqrt([1.5, 0.5])
    profiles = contrasts[list(itertools.product(range(3), repeat=3))].reshape(27, 6)
    design = fw.solve(fw.choices(profiles, size), "D", family="multinomial", guess=[0] * 6)
    assert (design.status, design.value) == ("optimal", pytest.approx(value))
    assert design.candidate_count == {2: 351, 3: 2925}[size]


@pytest.mark.parametrize("scenarios", [1, 3])
@pytest.mark.parametrize("name", CRITERIA)
def test_criteria_and_priors(name, scenarios, either_way):
    ours, theirs = CRITERIA[name]
    options = MODEL | {"guess": DRAWS[:scenarios]}
    design = fw.solve(TRIPLES, ours, **options)

    def value(weights):
        return naive.mean_value(G[:, :scenarios], weights, theirs, 1e-12 * np.eye(3))

    weights = naive.dense(design, len(G))
    assert (design.status, design.value) == ("optimal", pytest.approx(value(weights)))
    assert naive.tangent_peak(value, weights) < 1 + 1e-4
    assert (naive_choices.sets_in(design) == SETS[design.support]).all()


@pytest.mark.parametrize(("name", "scenarios"), [("D", 3), ("A", 1), ("Ds", 1), ("Linear", 3)])
def test_exact_against_enumeration(name, scenarios, either_way):
    ours, theirs = CRITERIA[name]
    own = naive_choices.rows(X[1:8], 3, DRAWS[:scenarios])
    best = max(naive.mean_value(own, counts / 2, theirs) for counts in naive.allocations(35, 2))
    options = MODEL | {"guess": DRAWS[:scenarios]}
    plan = fw.exact(fw.choices(PROFILES[1:8], 3), 2, ours, **options)
    assert plan.value == pytest.approx(best)
    verdict = fw.evaluate(plan, fw.choices(PROFILES[1:8], 3), ours, **options)
    assert verdict.value == pytest.approx(best)
    assert plan.efficiency_bound == pytest.approx(verdict.efficiency, rel=1e-5)


def test_the_worst_case_and_a_nonlinear_utility(either_way):
    optima = [fw.solve(G[:, k], "D").value for k in range(3)]
    utility = fw.Nonlinear("p * y + q * z + r * price")
    sets = fw.choices(pd.DataFrame(X, columns=["y", "z", "price"]), 3)
    guess = pd.DataFrame(DRAWS, columns=[*"pqr"])
    design = fw.solve(sets, "D", model=utility, family="multinomial", guess=guess, robust="worst")
    least = (naive.values(G, naive.dense(design, len(G)), "D") / optima).min()
    assert (design.status, design.value) == ("optimal", pytest.approx(least, rel=1e-5))


def test_a_distribution_against_a_fine_rule(either_way):
    guess = {"brand[T.y]": 0.5, "price": stats.norm(-0.6, 0.2)}
    design = fw.solve(TRIPLES, "D", **MODEL | {"guess": guess})
    nodes, chances = np.polynomial.hermite_e.hermegauss(40)
    fine = naive_choices.rows(X, 3, [[0.5, 0, -0.6 + 0.2 * node] for node in nodes])
    logs = np.log(naive.values(fine, naive.dense(design, len(G)), "D"))
    assert design.value == pytest.approx(np.exp(np.average(logs, weights=chances)), rel=1e-5)


def test_limits_against_cvxpy():
    limits = [fw.Total("price", at_most=60), fw.Total("brand == 'x'", at_least=13)]
    design = fw.solve(TRIPLES, "D", runs=10, subject_to=[*limits, fw.Count(at_most=2)], **MODEL)
    runs = cp.Variable(len(G), nonneg=True)
    rules = [cp.sum(runs) == 10, runs <= 2, X[SETS, 2].sum(axis=1) @ runs <= 60]
    rules += [(SETS < 3).sum(axis=1) @ runs >= 13]
    each = naive_choices.information(X, SETS, DRAWS[0]).reshape(-1, 9)
    M = cp.reshape(each.T @ runs / 10, (3, 3), "C")
    best = cp.Problem(cp.Maximize(cp.log_det(M)), rules).solve(solver="CLARABEL")
    assert (design.status, design.value) == ("optimal", pytest.approx(np.exp(best / 3), rel=1e-5))
    sheet = fw.exact(TRIPLES, 10, "D", subject_to=limits, **MODEL).to_pandas()
    assert sheet.price.sum() <= 60
    assert (sheet.brand == "x").sum() >= 13


def test_earlier_runs(either_way):
    made = pd.DataFrame({"set": [7, 7, 9, 9, 9], "brand": [*"xyzxy"], "price": [1, 3, 2, 2, 5]})
    x = np.column_stack([made.brand == "y", made.brand == "z", made.price])
    known = sum(naive_choices.information(x, np.array([s]), DRAWS)[0] for s in ([0, 1], [2, 3, 4]))
    design = fw.solve(TRIPLES, "D", runs=4, existing=made, **MODEL | {"guess": DRAWS})
    naive.assert_optimal(design, G, "D", known / 4, 4 / 6)

    first = fw.exact(TRIPLES, 3, "D", replicates=False, **MODEL)
    second = fw.exact(TRIPLES, 3, "D", existing=first.to_pandas(), replicates=False, **MODEL)
    both = np.bincount([*first.order, *second.order], minlength=len(G))
    assert both.max() == 1
    assert second.value == pytest.approx(naive.mean_value(G[:, :1], both / 6, "D"))


def test_profiles_that_are_filtered_or_incomplete(either_way, tmp_path):
    extra = pd.DataFrame({"brand": ["x", "y"], "price": [np.nan, 9.0]})
    pd.concat([extra, PROFILES]).to_parquet(tmp_path / "all.parquet", row_group_size=4)
    sets = fw.choices(tmp_path / "all.parquet", 3)
    design = fw.solve(sets, "D", where="price != 9", missing="skip", **MODEL)
    naive.assert_optimal(design, G[:, :1])
    assert (naive_choices.sets_in(design) == SETS[design.support] + 2).all()
    assert design.skipped == 1


def test_the_sheet_and_its_files(tmp_path):
    plan = fw.exact(TRIPLES, 12, "D", **MODEL)
    sheet, shown = plan.to_pandas(), naive_choices.sets_in(plan)
    assert sheet["set"].tolist() == np.repeat(range(1, 13), 3).tolist()
    assert sheet["alternative"].tolist() == [1, 2, 3] * 12
    assert sheet[["brand", "price"]].values.tolist() == PROFILES.values[sheet["row"]].tolist()
    assert (np.sort(shown) == SETS[plan.order]).all()
    assert (np.sort(shown) != shown).any()  # No profile is always shown first.
    for result, runs in (plan, 12), (fw.solve(TRIPLES, "D", **MODEL), None):
        for name in "sheet.csv", "sheet.parquet":
            result.save(tmp_path / name)
        loaded = fw.load(tmp_path / name)
        assert (str(loaded), loaded.to_arrow()) == (str(result), result.to_arrow())
        for form in loaded, tmp_path / "sheet.csv", result.to_pandas().sort_values("price"):
            verdict = fw.evaluate(form, TRIPLES, "D", **MODEL)
            assert (verdict.runs, verdict.value) == (runs, pytest.approx(result.value))


def spoilt():
    return fw.choices(PROFILES.assign(price=PROFILES.price.mask(PROFILES.index == 4)), 2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fw.choices(PROFILES, 1), "size must be .* at least 2"),
        (lambda: fw.choices(PROFILES, 101), "past the limit of 100"),
        (lambda: fw.choices(fw.grid(a=fw.between(0, 1)), 2), "a few levels"),
        (lambda: fw.solve(fw.choices(PROFILES, 10), **MODEL), "10 different .* among 9 profiles"),
        (lambda: fw.solve(TRIPLES, model="price"), 'need family="multinomial"'),
        (lambda: fw.solve(TRIPLES, group="brand", **MODEL), "group=.*not supported with choice"),
        (lambda: fw.solve(TRIPLES, precision="price", **MODEL), "precision=.*not supported"),
        (lambda: fw.solve(spoilt(), **MODEL), "row 4, column 'price'"),
        (lambda: fw.solve(fw.choices(TRIPLES, 2), **MODEL), "a table of rows is needed"),
        (lambda: fw.solve(TRIPLES, **MODEL | {"model": "brand - 1"}), "sways no choice"),
        (lambda: fw.evaluate(PROFILES, TRIPLES, **MODEL), "no column 'set'"),
        (lambda: fw.exact(TRIPLES, 4, blocks=2, **MODEL), "not supported with blocks"),
        (lambda: fw.prune(TRIPLES, **MODEL), "Pruning is not supported"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(fw.InputError, match=words):
        call()


def test_command_line(command):
    PROFILES.to_csv("profiles.csv", index=False)
    shared = ["profiles.csv", "--choices", 3, "--model", "brand + price", "-c", "D"]
    shared += ["--family", "multinomial", "--guess", "0.5,-0.3,-0.6"]
    assert command("exact", *shared, "--runs", 4, "-o", "sets.csv").returncode == 0
    shown = pd.read_csv("sets.csv")["row"].to_numpy().reshape(4, 3)
    value = naive.value_in(naive_choices.information(X, shown, DRAWS[0]).mean(axis=0)[0], "D")
    judged = command("evaluate", *shared, "-d", "sets.csv", "--json")
    assert json.loads(judged.stdout)["value"] == pytest.approx(value)
    assert "also an input" in command("solve", *shared, "-o", "profiles.csv").stderr
