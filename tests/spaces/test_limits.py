"""Limits on a searched space, against closed forms, CVXPY on a dense list, and SciPy."""

import json
import math

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import fwdesign as fw
from fwdesign.api.limits import Stated
from fwdesign.api.space_job import open_space
from fwdesign.api.space_limits import bound_to
from fwdesign.spaces.boxes import Boxes
from fwdesign.spaces.region import Region
from fwdesign.spaces.score_bounds import Form
from tests.soak.limited_spaces import small_effort
from tests.spaces.shapes import UNIT, cube, settings

OVENS = fw.grid(x=UNIT, oven=["new", "old"])
MODEL = "x + I(x**2) + oven"
LIMITS = [fw.Total("3 + 2 * x + (oven == 'new')", at_most=30), fw.Count("oven", at_most={"old": 4})]


@pytest.fixture(autouse=True)
def _small_effort():
    with small_effort():
        yield


def by_cvxpy(criterion, runs, known):
    """The value of all the information, under LIMITS, on 101 levels of x."""
    x, old = np.tile(np.linspace(-1, 1, 101), 2), np.repeat([0.0, 1.0], 101)
    rows, counts = np.column_stack([x**0, x, x**2, old]), cp.Variable(len(x), nonneg=True)
    constraints = [(4 + 2 * x - old) @ counts <= 30, old @ counts <= 4]
    if runs is not None:
        constraints.append(cp.sum(counts) == runs)
    M = rows.T @ cp.diag(counts) @ rows + known
    value = {
        "D": cp.exp(cp.log_det(M) / 4),
        "A": 4 / cp.matrix_frac(np.eye(4), M),
        "E": cp.lambda_min(M),
    }[criterion]
    aim = {"D": cp.log_det(M), "A": -cp.matrix_frac(np.eye(4), M), "E": value}[criterion]
    cp.Problem(cp.Maximize(aim), constraints).solve("CLARABEL")
    return value.value


@pytest.mark.parametrize(
    ("criterion", "runs", "informed"),
    [("D", 10, False), ("A", None, False), ("E", 10, False), ("A", 10, True), ("D", None, True)],
)
def test_against_cvxpy_on_a_dense_list(criterion, runs, informed):
    known, options, made = np.zeros((4, 4)), {}, 0
    if informed:
        options = {"prior": np.diag([0, 1.0, 0, 0]), "existing": {"x": [0.5], "oven": ["old"]}}
        known, made = options["prior"] + np.outer([1, 0.5, 0.25, 1], [1, 0.5, 0.25, 1]), 1
    design = fw.solve(OVENS, criterion, runs=runs, model=MODEL, subject_to=LIMITS, **options)
    assert design.status == "optimal"
    ratio = design.value * (design.runs + made) / by_cvxpy(criterion, runs, known)
    assert 1 - 2e-6 < ratio < 1 + 2e-4
    table = design.to_pandas()
    spent = design.runs * table.weight @ (3 + 2 * table.x + (table.oven == "new"))
    assert spent == pytest.approx(design.limits[0].used)
    assert spent <= 30 * (1 + 1e-10)


def test_a_line_whose_runs_cost_more_the_higher_they_go():
    """With the cost exp(x), the runs are at 0 and 2, and each end gets half of the budget."""
    space, budget = fw.grid(x=fw.between(0, 5)), fw.Total("exp(x)", at_most=100)
    design = fw.solve(space, "D", model="x", subject_to=budget)
    assert design.status == "optimal"
    assert design.to_pandas().x.tolist() == pytest.approx([0, 2], abs=1e-3)
    assert design.runs * design.value == pytest.approx(100 / math.e, rel=1e-6)
    assert design.limits[0].price == pytest.approx(1 / 100, rel=1e-4)


def test_a_mixture_with_little_of_one_part():
    """A linear model runs the pure parts, and the other two share what is left."""
    stock = fw.Total("a", at_most=2)
    design = fw.solve(fw.simplex(["a", "b", "c"]), "D", runs=10, subject_to=stock)
    assert design.status == "optimal"
    assert design.value == pytest.approx((0.2 * 0.4 * 0.4) ** (1 / 3), rel=1e-6)
    assert design.limits[0].price == pytest.approx((1 / 2 - 2 / 8) / 3, rel=1e-3)


def test_a_level_that_only_a_sliver_of_the_region_has_is_counted_and_one_that_none_has_is_not():
    where = "m == 'a' or (m == 'b' and abs(x - 0.31234) < 1e-6) or (m == 'c' and x > 2)"
    space = fw.grid(x=UNIT, m=["a", "b", "c"], where=where)
    quota = fw.Count("m", at_least=3, at_most={"c": 5})
    design = fw.solve(space, "D", runs=10, model="x", subject_to=quota, tol=1e-4)
    assert design.status == "optimal"
    assert {use.level: round(use.used, 6) for use in design.limits} == {"a": 7, "b": 3}


@pytest.mark.parametrize("model", ["quadratic", "exp(x * y) + log(2 + x) + k + t:x"])
@pytest.mark.parametrize(
    "limits",
    [
        [fw.Total("x * y - k + (m == 'b')", at_most=1), fw.Count("k", at_most=9)],
        [fw.Total("3 * (x > 0.2) + (t >= 7) * y", at_most=1), fw.Count("t", at_most=9)],
        [fw.Total("sqrt(y + 1) + exp(x) * k", at_most=1), fw.Count("m", "k", at_most=9)],
    ],
)
def test_no_point_nets_more_than_its_box(model, limits):
    grid = fw.grid(
        x=UNIT, y=UNIT, k=[0.5, 1, 4], m=["a", "b", "c"], t=range(20), where="x <= k * y"
    )
    with open_space(Region(grid), {"model": model}) as searched:
        space = searched.space.under(bound_to(searched.space, searched.job, Stated(limits), 10))
    rng, lows, highs = np.random.default_rng(0), space.coordinates.lows, space.coordinates.highs
    n, count, each, bound = len(space.names), 300, 30, space.charges.limits
    root = rng.normal(size=(n, n)) / np.abs(space.encode(space.sample)).max(axis=0) / n
    form = Form(root, np.zeros(n), 3 * rng.normal(size=len(bound)), 30.0)
    first = rng.uniform(lows, highs, (count, 5))
    last = np.minimum(first + (highs - lows) * 10 ** rng.uniform(-3, 0, (count, 1)), highs)
    places = np.clip(rng.uniform(-0.3, 1.3, (each, count, 5)), 0, 1)
    points = np.minimum(first + places * (last - first), last)
    for numbers in first, last, points:
        numbers[..., 2:] = numbers[..., 2:].round()
    upper = space.bounder.bound(Boxes(first, last), form, 1e-9).upper

    points = points.reshape(-1, 5)
    rows = space.rows(np.arange(len(points)), points)
    net = np.sum((rows.x @ form.root.T) ** 2, axis=1) + 30 - bound.charges(rows, form.prices)
    largest = np.where(space.region.admits(points), net, 0.0).reshape(each, count).max(axis=0)
    assert (largest <= upper).all()
    assert np.median((upper - largest)[largest > 0]) < 0.1


def best_by_scipy(runs, constraint):
    """D's value for a quadratic in one factor, from many starts."""

    def loss(x):
        return -np.linalg.slogdet(np.vander(x, 3).T @ np.vander(x, 3) / runs)[1] / 3

    starts = np.random.default_rng(0).uniform(-1, 1, (12, runs))
    found = (minimize(loss, x, bounds=[(-1, 1)] * runs, constraints=constraint) for x in starts)
    return math.exp(-min(each.fun for each in found if each.success))


@pytest.mark.parametrize(("side", "kind"), [("at_most", "ineq"), ("exactly", "eq")])
def test_settings_are_adjusted_to_meet_a_total_exactly(side, kind):
    budget = fw.Total("exp(x0)", **{side: 4.4})
    plan = fw.exact(cube(1), 5, "D", model="quadratic", subject_to=budget)
    spent = math.fsum(np.exp(settings(plan)[:, 0]))
    assert spent == pytest.approx(4.4, rel=1e-14)
    assert side == "exactly" or spent <= 4.4
    rival = best_by_scipy(5, {"type": kind, "fun": lambda x: 4.4 - np.exp(x).sum()})
    assert plan.value >= rival * (1 - 1e-5)
    assert plan.efficiency_bound <= plan.value / rival


def test_runs_keep_to_their_side_of_a_jump_and_to_a_mixture():
    limits = [fw.Total("a > 0.3", at_most=1), fw.Total("b**2", exactly=1.7)]
    plan = fw.exact(
        fw.simplex(["a", "b", "c"]), 8, "A", model="0 + (a + b + c)**2", subject_to=limits
    )
    sheet = plan.to_pandas()
    assert (sheet.a > 0.3).sum() == 1
    assert sheet.a.nlargest(2).iloc[1] == pytest.approx(0.3)
    assert math.fsum(sheet.b**2) == pytest.approx(1.7, rel=1e-14)
    assert (sheet.a + sheet.b + sheet.c).tolist() == pytest.approx([1] * 8, rel=1e-13)


def test_a_budget_decides_the_runs_and_the_threads_do_not():
    options = {"model": MODEL, "subject_to": LIMITS}
    one, two = (fw.exact(OVENS, None, "D", threads=k, **options) for k in (1, 2))
    assert one.to_pandas().equals(two.to_pandas())
    assert one.efficiency_bound <= one.runs * one.value / by_cvxpy("D", None, 0.0)
    assert one.efficiency_bound > 0.95
    verdict = fw.evaluate(one, OVENS, "D", **options)
    assert verdict.efficiency == pytest.approx(
        one.runs * one.value / by_cvxpy("D", one.runs, 0.0), rel=3e-4
    )
    tighter = fw.evaluate(one, OVENS, "D", model=MODEL, subject_to=fw.Total("x + 1", at_most=2))
    assert "breaks 1 limit" in str(tighter)


def test_a_criterion_without_rank_one_steps_is_searched_as_under_limits():
    """E wants three fifths of the runs in the middle, where A and D have a half and a third."""
    plan = fw.exact(cube(1), 10, "E", model="quadratic")
    assert plan.value == pytest.approx(1 / 5, rel=1e-5)
    assert plan.limits == ()


def test_a_quota_on_a_trillion_points_that_a_hadamard_matrix_meets():
    limits = [fw.Count("x0", exactly=22), fw.Count(at_most=1)]
    plan = fw.exact(cube(40, [-1, 1]), 44, "D", model="linear", subject_to=limits)
    assert plan.efficiency_bound > 0.999999
    assert settings(plan)[:, 0].sum() == 0


def test_no_point_of_a_huge_grid_is_run_twice():
    """Only x0 matters, and its cheap level is the first half of the rows."""
    options = {"model": "x0", "subject_to": fw.Total("x0 + 2", at_most=12), "replicates": False}
    grid = cube(40, [-1, 1])
    first = fw.exact(grid, None, "D", **options)
    second = fw.exact(grid, None, "D", existing=first, **options)
    assert first.counts.tolist() == [1] * 8
    assert (first.support < 2**39).sum() == 6
    assert second.counts.max() == 1
    assert not set(first.support) & set(second.support)


@pytest.mark.parametrize(
    ("limits", "runs", "message"),
    [
        (fw.Total([1, 2], at_most=3), 9, r"Total\(<2 numbers>, at_most=3\) needs candidates that"),
        (fw.Count(at_least=1), 9, r"Count\(at_least=1\) needs candidates that can be listed"),
        (fw.Count(at_most=1), 9, "no meaning with a continuous factor"),
        (fw.Count("x", at_most=3), 9, "'x' is continuous, and so has no levels"),
        (fw.Count("oven", at_most={"odd": 3}), 9, "Unknown level 'odd'"),
        (fw.Count("oven", at_most="x + 5"), 9, "may depend only on that, and not on 'x'"),
        (fw.Total("x % 0.3", at_most=3), 9, "'x % 0.3' cannot be searched"),
        (fw.Total("log(x + 1)", at_most=3), 9, "-inf.* at the point x = -1"),
        (fw.Total("1 / (x - 0.1234)", at_most=3), 9, "without limit near x = 0.1234"),
        ([*LIMITS, fw.Total("x", at_least=8)], 9, r"met: Total\(.3 .*; Total\('x', at_least=8\)\."),
        (fw.Total("x + 2", at_most=9), 9, "by a design that estimates the model"),
        (fw.Total("x + 2", at_most=3.9), None, "too small .* of 4 runs .* comes to 4.0"),
        (fw.Total("(x - 0.3)**2", at_most=3), None, "unbounded: .* the point x = 0.3"),
    ],
)
def test_the_cause_is_named(limits, runs, message):
    with pytest.raises(fw.InputError, match=message):
        fw.exact(OVENS, runs, "D", model=MODEL, subject_to=limits)


def test_the_command_shows_use_and_price(command):
    arguments = ["--grid", "x=0:5", "--grid", "m=a,b", "--model", "x", "-c", "D"]
    arguments += ["--total", "exp(x) <= 100", "--count", "m[a] <= 1"]
    assert "uses 100 of at most 100; one more gains 1%" in command("solve", *arguments).stdout
    table = json.loads(command("exact", *arguments, "--json").stdout)["table"]
    assert 99.999 < sum(math.exp(run["x"]) for run in table) <= 100
    assert sum(run["m"] == "a" for run in table) <= 1
