"""What people type, when they know another tool better."""

import pytest

import fwdesign as fw

SPACE = fw.grid(x=[0, 1, 2, 3], g=["low", "high"])


def test_sqls_words_are_understood():
    kept = fw.solve(SPACE, "D", model="x", where="x > 0 AND NOT (g IN ('low') OR x == 3)")
    assert kept.to_pandas()[["x", "g"]].values.tolist() == [[1, "high"], [2, "high"]]


def test_one_equals_sign_is_explained():
    with pytest.raises(fw.InputError, match="write == to test"):
        fw.solve(SPACE, "D", model="x", where="g = 'low'")


def test_a_count_is_no_share():
    plan = fw.exact(SPACE, 8, "D", model="x", subject_to=fw.Count("g", at_least=0.25))
    assert "0.25 is not a share" in plan.notes[-1]


@pytest.mark.parametrize("name", ["x^2", "x**2", "I(x^2)"])
def test_a_power_is_named_as_in_the_formula(name):
    verdict = fw.evaluate([0, 2, 4, 6, 0, 6], SPACE, "D", model="x + x^2")
    assert verdict.power({name: 1}) == verdict.power([0, 0, 1])


def test_a_level_in_another_case_is_offered():
    with pytest.raises(fw.InputError, match=r"'LOW', which no candidate has \(is it 'low'\?\)"):
        fw.exact(SPACE, 3, "D", model="x + g", existing={"x": [1], "g": ["LOW"]})


def test_doses_of_many_decades_beside_a_control_get_a_logarithmic_axis():
    doses, emax = fw.grid(x=[0, 0.1, 1, 10, 1e4]), fw.Nonlinear("a + b * x / (c + x)")
    plan = fw.exact(doses, 3, "D", model=emax, guess={"a": 0, "b": 1, "c": 1})
    assert plan.plot().axes[0].get_xscale() == "symlog"
