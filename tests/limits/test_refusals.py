"""Limits that are wrong, or cannot be met, are refused with the cause."""

import numpy as np
import pytest

import fwdesign as fw
from fwdesign import Count, Total
from tests.limits.test_solve import COLUMNS, table

FRAME = table().assign(
    holed=lambda frame: frame.cost.mask(frame.index == 7),
    gap=lambda frame: frame.site.mask(frame.index == 9),
    typo=lambda frame: frame.site.mask(frame.index == 4, "North "),
    text=lambda frame: frame.cost.astype(str).mask(frame.index == 5, "n.a."),
)
BUDGET, LOOSE = Total("cost", at_most=40), Count("day", at_most=1000)


@pytest.mark.parametrize(
    ("limits", "runs", "message"),
    [
        ([Total("cots", at_most=1)], 9, "Did you mean 'cost'"),
        ([Count("sight", at_most=1)], 9, "Did you mean 'site'"),
        ([Count("site", at_most={"nort": 1})], 9, "Unknown level 'nort'. Did you mean 'north'"),
        ([Total("site == 'nort'", at_most=1, at_least=1)], 9, r"nort.*cannot be met"),
        ([Total("holed", at_most=1)], 9, r"Total\('holed'\).* at row 7, column 'holed'"),
        ([Total("holed > 2", at_most=1)], 9, "at row 7, column 'holed'"),
        ([Total(FRAME.holed, at_most=1)], 9, "NaN at row 7"),
        ([Total("log(a)", at_most=1)], 9, "undefined value at row 3"),
        ([Total("1 / day", at_most=1)], 9, "inf, which is too large"),
        ([Total("text", at_most=1)], 9, "'n.a.', which is not a number, at row 5"),
        ([Total("site", at_most=1)], 9, "not numbers"),
        ([Total("a - a.mean()", at_most=1)], 9, "each row alone"),
        ([Total([1, 2], at_most=1)], 9, "2 numbers for 60 rows"),
        ([Count("gap", at_most=9)], 9, "missing value .* at row 9, column 'gap'"),
        ([Count("typo", at_most=9)], 9, "both 'North ' .* and 'north'"),
        ([Count("site", at_most="stock")], 9, "same in every row of a level"),
        ([Count(at_most="a")], 9, "negative number of runs"),
        ([Count(at_most={60: 1})], 9, "row numbers below 60"),
        (["cost <= 3"], 9, "takes a list of limits"),
        ([Total("day", at_most=9)], None, r"unbounded: none of them keeps row \d+"),
        ([Total("a", exactly=0)], None, "unbounded"),
        ([Total("cost", at_most=0), LOOSE], None, r"limit Total\('cost', at_most=0\) cannot"),
        ([LOOSE, Total("cost", at_most=4)], 9, r"met: Total\('cost', at_most=4\); runs=9\."),
        (
            [BUDGET, LOOSE, Count("site", at_least={"east": 3, "south": 1}, at_most={"east": 2})],
            None,
            r"met: Count\('site', at_least=.*\) at 'east'; Count\(.site., at_most=\{.east.: 2",
        ),
        (
            [Count(at_most=1), LOOSE, Count("site", at_least={"east": 2, "south": 50})],
            None,
            r"met: Count\('site', at_least=.*\) at 'south'; Count\(at_most=1\)\.",
        ),
        (
            [BUDGET, Count(at_most=1.0 * (np.arange(60) < 2))],
            None,
            r"limit Count\(at_most=<60 numbers>\) cannot be met by a design that estimates",
        ),
    ],
)
def test_limits_are_refused_with_the_cause(limits, runs, message):
    with pytest.raises(fw.InputError, match=message):
        fw.solve(FRAME, runs=runs, subject_to=limits, columns=COLUMNS)


@pytest.mark.parametrize(
    ("limits", "runs", "message"),
    [
        ([], None, "Give the number of runs"),
        ([Total("cost", at_most=1.2)], None, "too small to estimate the model"),
        ([Total("cost", exactly=20.25), LOOSE], 9, r"20.25\) cannot be met by whole numbers"),
        ([Count("site", exactly={"east": 2.5})], 9, "cannot be met"),
        ([Count("site", at_most={"east": 1, "south": 1, "north": 0})], None, "estimate the model"),
        ([Total("cost", at_most=1e9)], None, "past the limit"),
    ],
)
def test_whole_runs_are_refused_with_the_cause(limits, runs, message):
    with pytest.raises(fw.InputError, match=message):
        fw.exact(FRAME, runs, subject_to=limits, columns=COLUMNS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "G"}, "use D"),
        ({"method": "away"}, "do not allow for limits"),
        ({"init": "kh"}, "does not allow for limits"),
        ({"max_weight": 0.1}, "needs runs="),
        ({"max_weight": 0.01, "runs": 9}, "max_weight=0.01; runs=9"),
    ],
)
def test_what_does_not_go_with_limits(options, message):
    with pytest.raises(fw.InputError, match=message):
        fw.solve(FRAME, subject_to=[BUDGET], columns=COLUMNS, **options)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: Total("cost"), "limits nothing"),
        (lambda: Total("cost", at_most="9"), "finite number"),
        (lambda: Total("cost", at_most=np.nan), "finite number"),
        (lambda: Total("cost", at_most=9, exactly=9), "exact sum"),
        (lambda: Count("site", at_least=-1), "not negative"),
        (lambda: Count("site", at_most=[1, 2]), "which level"),
        (lambda: Count(3, at_most=1), "names of columns"),
    ],
)
def test_a_limit_checks_its_arguments(state, message):
    with pytest.raises(fw.InputError, match=message):
        state()
