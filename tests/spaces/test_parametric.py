"""Nonlinear means and uncertain guesses on ranges, against published optima and dense lists."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fwdesign as fw
from bench.nonlinear import APPROXIMATE, DOSES, EMAX
from fwdesign.api.space_job import open_space
from fwdesign.criteria import as_criterion
from fwdesign.solver.iterate import Iterate
from fwdesign.spaces import tuning
from fwdesign.spaces.boxes import Boxes
from fwdesign.spaces.region import Region
from fwdesign.spaces.score_bounds import Form
from fwdesign.support import tuning as listed_tuning

#: The support points that their sources give.
PUBLISHED = {
    "compartmental-local, D": [0.2288, 1.3886, 18.417],
    "compartmental-local, area": [0.2327, 17.634],
    "compartmental-local, time of the peak": [0.1793, 3.5671],
    "emax": [0, 18.75, 150],
    "michaelis-menten": [18.75, 150],
    "emax-minimum-effective-dose": [0, 18.75, 150],
    "compartmental-bayes-narrow, area": [0.2449, 1.495, 18.4903],
    "compartmental-bayes-wide": [0.2033, 1.1964, 2.8301, 5.8231, 20.1908],
    "logistic-bayes-icaod": [-3, -1.2084, 0, 1.2084, 3],
    "standardised-maximin-loglinear": [0, 3.7523, 16.4962, 150],
}
DRAWS = {"e0": 0, "em": 1, "h": [10, 25, 60]}
LIST = {"x": np.linspace(0, 150, 3001)}


@pytest.fixture(autouse=True)
def little_effort(monkeypatch):
    monkeypatch.setattr(listed_tuning, "EFFORT", 2e8)


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_optima_come_out_as_clean_points(name):
    space, criterion, stated, best = APPROXIMATE[name]
    design = fw.solve(space, criterion, **stated)
    assert design.status == "optimal"
    assert design.value == pytest.approx(best, rel=2e-5)
    assert design.to_pandas().iloc[:, 2].tolist() == pytest.approx(
        PUBLISHED[name], rel=2e-3, abs=1e-4
    )


def test_points_are_clean_on_a_range_of_many_decades():
    """The optimum scales with ed50 while the range's end is far off."""
    hill, wide = fw.Nonlinear("e0 + em * x^h / (ed50^h + x^h)"), fw.grid(x=fw.between(0, 1e4))
    stated = {"model": hill, "guess": {"e0": 0, "em": 1, "ed50": 0.01, "h": 1}}
    expected = [0, 0.01 * np.exp(-1.0436), 0.01 * np.exp(1.0436), 1e4]
    for result in fw.solve(wide, "D", **stated), fw.exact(wide, 4, "D", **stated):
        found = sorted(result.to_pandas()["x"])
        assert found == pytest.approx(expected, rel=1e-3)
        assert found[-1] == 1e4


def test_a_worst_case_at_a_kink_has_one_point_there():
    """With x in the middle, the efficiency is (4 h (B + h) x (B - x) / (B (x + h))^2)^(2/3)."""
    emax = fw.Nonlinear("e0 + em * x / (h + x)")
    design = fw.solve(DOSES, "D", model=emax, guess=DRAWS | {"h": [10, 50]}, robust="worst")
    assert design.to_pandas()["x"].tolist() == pytest.approx([0, 50 / 3, 150], rel=1e-5)
    assert 1 - 1e-6 <= design.efficiency_bound <= design.value / (8 / 9) ** (2 / 3)


def test_a_singular_design_is_judged_as_it_was_reported():
    space, criterion, stated, _ = APPROXIMATE["compartmental-local, area"]
    verdict = fw.evaluate(fw.solve(space, criterion, **stated), space, criterion, **stated)
    assert verdict.efficiency == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "h"),
    [
        ("e0 + em * x^h / (ed50^h + x^h)", 2),
        ("e0 + em / (1 + (ed50 / x)^h)", 0.4),
        ("e0 + em * expit(h * (log(x) - log(ed50)))", [-1.5, 0.7, 3]),
    ],
)
def test_hill_is_bounded_down_to_dose_zero(text, h):
    stated = {"model": fw.Nonlinear(text), "guess": {"e0": 0, "em": 1, "ed50": 25, "h": h}}
    design = fw.solve(DOSES, "D", **stated)
    listed = fw.solve({"x": np.append(0, np.geomspace(1e-4, 150, 3000))}, "D", **stated)
    assert design.status == "optimal"
    assert 1 - 1e-6 <= design.value / listed.value < 1 + 1e-4
    assert design.to_pandas()["x"].min() == 0


TWO = fw.grid(x=fw.between(0, 2), y=fw.between(-1, 1), g=["a", "b"], w=[1, 2.5])
TWO_DRAWS = {"a": [0.5, 1, 3], "b": [2, 0.4, 1]}
MODELS = [
    {"model": fw.Nonlinear("a * x^b / (1 + x^b) + b * sin(a * y) * (g == 'a')")},
    {"model": fw.Nonlinear(["pmax(x - a, b * y)", "a * exp(-b * x)"]), "precision": "w"},
    {"model": fw.Nonlinear(["0", "a * x", "b * y + a"]), "family": "multinomial"},
    {"model": fw.Nonlinear("b * (x - a) + y"), "family": "probit"},
    {"model": "0 + x + I(y * x)", "family": "logistic", "guess": [[3, 1], [-1, 4]]},
    {"model": "0 + x + sin(y)", "family": "poisson", "guess": [[1, 1], [-1, 2]], "precision": "w"},
]


@pytest.mark.parametrize("stated", MODELS)
def test_no_point_of_a_box_scores_above_its_bound(stated):
    with open_space(Region(TWO), {"guess": TWO_DRAWS} | stated) as searched:
        problem, space = searched.pose(as_criterion("A"), 1e-6, None), searched.space
        rows = space.rows(np.arange(30), space.sample[:30])
        form = Form.of(Iterate.at(problem, rows, np.ones(30)))
        bounders = {space.bounder, space.bounder_within(0, form)}

    @settings(max_examples=12, deadline=None, derandomize=True)
    @given(st.integers(0, 10**6), st.sampled_from([1, 0.1, 1e-4]))
    def check(seed, size):
        rng, (lows, highs) = np.random.default_rng(seed), space.expander.whole
        starts = np.where(rng.random((20, 4)) < 0.3, 0, rng.random((20, 4)) * (1 - size))
        ends = [lows + (highs - lows) * places for places in (starts, starts + size)]
        boxes = Boxes(*(np.where(space.coordinates.continuous, end, end.round()) for end in ends))
        places = np.clip(rng.uniform(-0.3, 1.3, (50, 20, 4)), 0, 1)
        points = boxes.lows + places * (boxes.highs - boxes.lows)
        points = np.where(space.coordinates.continuous, points, points.round()).reshape(-1, 4)
        highest = form.metric.score(space.encode(points)).values.reshape(50, 20).max(axis=0)
        for bounder in bounders:
            upper = bounder.bound(boxes, form, 0.0).upper
            assert (upper >= highest).all()
            assert size > 1e-3 or np.median(upper - highest) < 0.01 * highest.max()

    check()


@pytest.mark.parametrize(
    ("criterion", "more"),
    [
        ("I", {}),
        (fw.Ds("h"), {"runs": 4, "existing": {"x": [0.0, 150.0]}}),
        ("A", {"robust": "worst"}),
        ("D", {"subject_to": fw.Total("10 + x", at_most=500)}),
        ("E", {"guess": {"e0": 0, "em": 100, "h": 25}}),
    ],
)
def test_a_range_does_as_well_as_a_dense_list(criterion, more):
    stated = {"model": EMAX, "guess": DRAWS} | more
    design, listed = (fw.solve(each, criterion, **stated) for each in (DOSES, LIST))
    assert design.status == "optimal"
    tolerance = 1e-3 if criterion == "I" else 3e-5  # A list's ends count twice in its average.
    assert (design.runs or 1) * design.value == pytest.approx(
        (listed.runs or 1) * listed.value, rel=tolerance
    )
    assert len(design.support) <= 4


def test_a_curved_region_and_a_category():
    stated = {"model": "x + y + g", "family": "logistic", "guess": [[0, 1, 2, 1], [1, 2, -1, 0]]}
    ends, disc = fw.between(-2, 2), "x**2 + y**2 <= 4"
    design = fw.solve(fw.grid(x=ends, y=ends, g=["a", "b"], where=disc), "D", tol=1e-3, **stated)
    places = np.outer(np.linspace(0, 2, 41), np.exp(1j * np.linspace(0, 2 * np.pi, 300))).ravel()
    dense = pd.DataFrame({"x": places.real, "y": places.imag})
    listed = fw.solve(pd.concat([dense.assign(g=g) for g in "ab"]), "D", **stated)
    assert design.status == "optimal"
    assert design.value == pytest.approx(listed.value, rel=1e-3)


@pytest.mark.parametrize(
    ("runs", "criterion", "more"),
    [
        (5, "A", {}),
        (4, "D", {"robust": "worst"}),
        (None, "D", {"subject_to": fw.Total("20 + x", at_most=400)}),
        (4, fw.Ds("I(x**2)"), {"model": "x + x**2", "guess": None, "coded": True}),
    ],
)
def test_exact_designs_do_as_well_as_on_a_list(runs, criterion, more):
    stated = {"model": EMAX, "guess": DRAWS} | more
    plan, listed = (
        fw.exact(each, runs, criterion, **stated) for each in (DOSES, {"x": LIST["x"][::10]})
    )
    assert plan.runs * plan.value >= listed.runs * listed.value * (1 - 1e-4)
    optimum = fw.solve(DOSES, criterion, **stated)
    true = plan.value / optimum.value * (1 if runs else plan.runs / optimum.runs)
    assert true - 1e-3 <= plan.efficiency_bound <= true + 1e-6


def test_the_finer_rule_covers_the_criterion_i_and_earlier_runs():
    guess = DRAWS | {"h": stats.uniform(10, 40)}
    stated = {"model": EMAX, "guess": guess, "runs": 5, "existing": {"x": [7.0]}}
    design = fw.solve(DOSES, "I", **stated)
    assert design.scenarios.finer_value == pytest.approx(design.value, rel=1e-9)


def test_a_function_gets_the_design_and_no_bound():
    model, guess = fw.Nonlinear(lambda x, em, h: em * x / (x + h)), {"em": 1, "h": 25}
    with pytest.warns(fw.ConvergenceWarning, match="nothing is proven"):
        design = fw.solve(DOSES, "D", model=model, guess=guess)
    assert design.to_pandas()["x"].tolist() == pytest.approx([18.75, 150], abs=0.01)
    assert (design.status, design.efficiency_bound) == ("bound_limit", 0)
    assert "The mean is a function" in " ".join(design.notes)
    plan = fw.exact(DOSES, 4, "D", model=model, guess=guess)
    assert (plan.value, plan.efficiency_bound) == (pytest.approx(design.value), 0)


def test_optima_that_are_loosely_proven_weaken_the_worst_case(monkeypatch):
    stated = {"model": EMAX, "guess": DRAWS, "robust": "worst"}
    best = fw.solve(DOSES, "D", **stated)
    monkeypatch.setattr(tuning, "SCENARIO_PROOF_WORK", 0)
    with pytest.warns(fw.ConvergenceWarning, match="could not close"):
        loose = fw.solve(DOSES, "D", **stated)
    assert loose.value == pytest.approx(best.value, rel=1e-5)
    assert loose.efficiency_bound < 0.99


def test_a_pole_in_one_scenario_is_refused():
    with pytest.raises(fw.InputError, match=r"unbounded in the region: .* near x = 33\.3"):
        fw.solve(DOSES, "D", model=EMAX, guess=DRAWS | {"h": [25, -100 / 3]})
