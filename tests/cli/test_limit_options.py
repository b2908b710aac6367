import json

import pytest

import fwdesign as fw
from tests.limits.test_solve import COLUMNS, table

INPUT = ["in.csv", "--columns", "a,b,c"]


@pytest.fixture(autouse=True)
def _input(command):
    table().to_csv("in.csv", index=False)


def test_the_options_are_the_limits(command):
    totals = ["--total", "45 >= cost", "--total", "2 <= (a > 0) * 2 <= 9"]
    counts = ["site >= 4", "site[north] <= 5", "day[2] = 3", "site,day['east', 1] <= 1", "<= stock"]
    done = command("solve", *INPUT, *totals, *(f"--count={each}" for each in counts), "--json")
    limits = [
        fw.Total("cost", at_most=45),
        fw.Total("2 * (a > 0)", at_least=2, at_most=9),
        fw.Count("site", at_least=4, at_most={"north": 5}),
        fw.Count("day", exactly={2: 3}),
        fw.Count("site", "day", at_most={("east", 1): 1}),
        fw.Count(at_most="stock"),
    ]
    result, design = json.loads(done.stdout), fw.solve(table(), subject_to=limits, columns=COLUMNS)
    assert result["runs"] * result["value"] == pytest.approx(design.runs * design.value, rel=2e-6)
    assert result["limits"][0]["price"] == pytest.approx(design.limits[0].price, rel=1e-3)


def test_a_budget_decides_the_runs_and_the_sheet_can_be_judged(command):
    budget = ["--total", "cost <= 6"]
    assert "uses 6 of at most 6" in command("exact", *INPUT, *budget, "-o", "runs.csv").stdout
    assert (
        "uses 6 of Total('cost')" in command("evaluate", *INPUT, *budget, "-d", "runs.csv").stdout
    )


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        ["--total", "cost"],
        ["--total", "cost < 9"],
        ["--total", "<= 9"],
        ["--total", "cost <= 1,000"],
        ["--count", "[north] <= 1"],
        ["--count", "site[north] <= 1", "--count", "site[north] <= 2"],
    ],
)
def test_a_limit_that_is_miswritten(command, arguments):
    done = command("exact", *INPUT, *arguments)
    assert done.returncode == 2
    assert (arguments[0] if arguments else "--runs") in done.stderr
