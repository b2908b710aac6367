import json
from pathlib import Path

import pandas as pd
import pytest

import fwdesign as fw
from bench.instances import gaussian

X = gaussian(500, 3)


@pytest.fixture(autouse=True)
def _input(command):
    pd.DataFrame(X, columns=["a", "b", "c, d"]).to_parquet("in.parquet")


def test_solve_prints_and_writes_the_design(command):
    done = command("solve", "in.parquet", "--output", "design.parquet")
    assert done.returncode == 0
    assert "A-optimal design" in done.stdout
    assert fw.load("design.parquet").value == pytest.approx(fw.solve(X).value, rel=1e-6)


def test_json_has_the_attribute_names(command):
    done = command("solve", "in.parquet", "-c", "D", "--columns", 'b, "c, d"', "--json")
    result, expected = json.loads(done.stdout), fw.solve(X[:, 1:], "D")
    assert result["support"] == expected.support.tolist()
    assert result["status"] == "optimal"
    assert all(hasattr(expected, name) for name in result)


def test_stopping_short_still_writes_and_can_be_resumed(command):
    done = command("solve", "in.parquet", "--max-iter", 1, "--method", "away", "-o", "d.parquet")
    assert done.returncode == 3
    assert "warning: The solve stopped at the iteration limit" in done.stderr
    assert command("solve", "in.parquet", "--init", "d.parquet").returncode == 0


def test_prune(command):
    done = command("prune", "in.parquet", "--json", "-o", "kept.parquet")
    assert json.loads(done.stdout)["rows"] == pd.read_parquet("kept.parquet")["row"].tolist()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.parquet"], "no such file"),
        (["in.parquet", "--columns", "a,bb"], "Did you mean 'b'"),
        (["in.parquet", "--critrion", "D"], "--criterion"),
        (["in.parquet", "--tol", "small"], "--tol"),
        (["in.parquet", "--method", "bset"], "Did you mean 'best'"),
        (["in.parquet", "-o", "nowhere/out.parquet"], "no folder"),
        (["in.parquet", "-o", "in.parquet"], "also an input"),
        (["in.parquet", "-o", "."], "it is a folder"),
    ],
)
def test_bad_input_exits_with_2_and_spares_the_output(command, arguments, cause):
    Path("out.parquet").write_text("precious")
    done = command("solve", "-o", "out.parquet", *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
    assert Path("out.parquet").read_text() == "precious"
