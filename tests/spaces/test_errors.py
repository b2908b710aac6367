"""Spaces that make no sense, and what cannot be done with one."""

import json

import pytest

import fwdesign as fw
from tests.spaces.shapes import cube

PARTS = ["a", "b", "c"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fw.grid(temp=fw.between(80, 20)), "'temp' runs from 80 to 20"),
        (lambda: fw.between(0, float("inf")), "high must be a finite number"),
        (lambda: fw.simplex(PARTS, bounds={"a": (0.6, 1), "b": (0.5, 1)}), "a >= 0.6, b >= 0.5"),
        (lambda: fw.simplex(PARTS, bounds=dict.fromkeys(PARTS, (0, 0.3))), "at most 0.9"),
        (lambda: fw.simplex(PARTS, bounds={"a": (0.7, 1), "b": (0.3, 1)}), "Only one mixture"),
        (lambda: fw.simplex(PARTS, bounds={"a": (0.5, 0.2)}), "'a' run from 0.5 to 0.2"),
        (lambda: fw.simplex(PARTS, bounds={"a": (5, 40)}), "'a' must be a number from 0 to the"),
        (lambda: fw.simplex(PARTS, bounds={"d": (0, 1)}), "'d'"),
        (lambda: fw.solve(cube(3, where="x0 + x2 > 3")), "empty: no setting of 'x0', 'x2'"),
        (lambda: cube(2).to_pandas(), "'x0' is continuous"),
        (lambda: fw.prune(cube(40, [0, 1])), "cannot be listed"),
        (lambda: fw.solve(cube(2), max_weight=0.1), "max_weight needs candidates that can be"),
        (lambda: fw.solve(cube(2), method="away"), "method 'away' needs"),
        (lambda: fw.exact(cube(2), 4, replicates=False), "no meaning with a continuous factor"),
        (lambda: fw.exact(cube(2), 3, model="quadratic"), "3 runs cannot estimate 6"),
        (lambda: fw.evaluate([0, 1, 2], cube(2)), "no row numbers"),
    ],
)
def test_the_cause_is_named(make, message):
    with pytest.raises(fw.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("log(x0 + 1)", "unbounded.* at x0 = -1"),
        ("I(1 / (x0 - 0.1234))", "unbounded.* x0 = 0.1234"),
        ("tan(2 * x0 + 0.5)", "unbounded.* x0 = 0.535398"),
        ("sqrt(x0)", "undefined.* at x0 = -"),
        ("sqrt((x0 - 0.3)**2 - 1e-12)", "undefined.* at x0 = 0.3"),
    ],
)
def test_the_point_where_a_model_fails_is_named(model, message):
    with pytest.raises(fw.InputError, match=message):
        fw.solve(cube(1), "D", model=model)


def test_a_pole_outside_the_region_does_no_harm():
    design = fw.solve(cube(1, where="x0 >= 0.5"), "D", model="I(1 / x0)", tol=1e-4)
    assert design.value == pytest.approx(0.5, rel=1e-4)


def test_spaces_on_the_command_line(command):
    done = command("exact", "--grid", "x01..x15=-1,1", "--grid", "t=20:80", "--model", "linear",
                   "-c", "D", "--runs", 20, "--json")  # fmt: skip
    plan = json.loads(done.stdout)
    assert plan["efficiency_bound"] > 0.999999
    assert list(plan["table"][0])[2:5] == ["x01", "x02", "x03"]
    assert {run["t"] for run in plan["table"]} == {20, 80}

    done = command("solve", "--mixture", "a,b::100", "--bounds", "a=5:40", "-c", "D", "--json")
    assert [(run["a"], run["b"]) for run in json.loads(done.stdout)["table"]] == [(5, 95), (40, 60)]
    refused = command("solve", "--grid", "t=0:1", "--bounds", "t=0:1")
    assert (refused.returncode, "'t' is not one" in refused.stderr) == (2, True)


def test_a_spline_in_a_curved_region_needs_its_ends():
    disc = cube(2, where="x0**2 + x1**2 <= 1")
    with pytest.raises(fw.InputError, match="Boundary_knots"):
        fw.solve(disc, "D", model="bs(x0 * x1, df=4)", tol=0.05)
    model = "bs(x0 * x1, df=4, Boundary_knots=c(-0.6, 0.6))"
    assert fw.solve(disc, "D", model=model, tol=0.05).status == "optimal"
