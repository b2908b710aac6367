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
    assert [row["weight"] for row in result.pop("table")] == result["weights"]
    assert all(hasattr(expected, name) for name in result)


def test_stopping_short_still_writes_and_can_be_resumed(command):
    done = command("solve", "in.parquet", "--max-iter", 1, "--method", "away", "-o", "d.parquet")
    assert done.returncode == 3
    assert "warning: The solve stopped at the iteration limit" in done.stderr
    assert command("solve", "in.parquet", "--init", "d.parquet", "-o", "e.parquet").returncode == 0
    again = command("solve", "in.parquet", "--init", "e.parquet", "--json")
    assert json.loads(again.stdout)["iterations"] == 0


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
    given = Path("in.parquet").read_bytes()
    done = command("solve", *arguments, *["-o", "out.parquet"] * ("-o" not in arguments))
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
    assert Path("out.parquet").read_text() == "precious"
    assert Path("in.parquet").read_bytes() == given


GRID = "--grid", "temp=20:80:61", "--grid", "catalyst=Pt,Pd", "--model", "temp + temp^2 + catalyst"


def test_a_run_sheet_from_a_grid_and_its_evaluation(command):
    done = command("exact", *GRID, "-c", "D", "--runs", 12, "-o", "runs.csv", "--plot", "runs.png")
    assert done.returncode == 0
    assert pd.read_csv("runs.csv")["temp"].value_counts().to_dict() == {20: 4, 50: 4, 80: 4}
    assert Path("runs.png").read_bytes().startswith(b"\x89PNG")
    verdict = json.loads(command("evaluate", *GRID, "-c", "D", "-d", "runs.csv", "--json").stdout)
    assert (verdict["efficiency"], verdict["runs"]) == (pytest.approx(1), 12)
    assert command("exact", *GRID, "--runs", 1).returncode == 2
    assert command("exact", *GRID, "--runs", 1, "--existing", "runs.csv").returncode == 0


@pytest.mark.parametrize(
    ("arguments", "criterion", "options"),
    [
        (["-c", "phi:-3"], fw.Phi(-3), {}),
        (["-c", "e"], "E", {}),
        (["-c", "c:1,0,-2"], fw.Linear([1, 0, -2]), {}),
        (["-c", "linear:K.csv"], fw.Linear([[2, 0, 1], [0, 1, 0], [1, 0, 1]]), {}),
        (["-c", "ds:a,1"], fw.Ds([0, 1]), {}),
        (["-c", "I", "--region", "near.parquet"], "I", {"region": X[:5]}),
        (["--max-weight", 0.1], "A", {"max_weight": 0.1}),
        (
            ["--prior", "K.csv", "--runs", 3],
            "A",
            {"prior": [[2, 0, 1], [0, 1, 0], [1, 0, 1]], "runs": 3},
        ),
        (["--family", "probit", "--guess", "b=2"], "A", {"family": "probit", "guess": [0, 2, 0]}),
    ],
)
def test_each_criterion_and_constraint_has_a_form(command, arguments, criterion, options):
    Path("K.csv").write_text("2,0,1\n0,1,0\n1,0,1\n")
    pd.read_parquet("in.parquet").head(5).to_parquet("near.parquet")
    result = json.loads(command("solve", "in.parquet", "--json", *arguments).stdout)
    assert result["value"] == pytest.approx(fw.solve(X, criterion, **options).value, rel=1e-6)


def test_a_filtered_mixture(command):
    arguments = "--mixture", "a,b,c:10:100", "--where", "a <= 50", "--model", "linear - 1"
    assert command("solve", *arguments, "-c", "D", "-o", "d.tsv").returncode == 0
    assert pd.read_csv("d.tsv", sep="\t")["a"].max() == 50


def test_ellipsoid_and_ball(command):
    ball = json.loads(command("ellipsoid", "in.parquet", "--ball", "--json").stdout)
    assert ball["radius"] == pytest.approx(fw.enclosing_ball(X).radius)
    assert "Ellipsoid" in command("ellipsoid", "in.parquet", "--centered", "--q", 0.5).stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "either as INPUT files, or with --grid"),
        (["--grid", "temp"], "NAME=LOW:HIGH:COUNT"),
        (["--grid", "temp=20:80:"], "NAME=LOW:HIGH:COUNT"),
        (["--grid", "temp=20,3O,40"], "numbers, except for '3O'"),
        (["--mixture", "a,b:x"], "A,B,C:STEPS"),
        (["in.parquet", "--where", "nothing > 0"], "Unknown column 'nothing'"),
        (["in.parquet", "-c", "phi"], "phi:P"),
        (["in.parquet", "-c", "c:1,x"], "'x' is not one"),
        (["in.parquet", "-o", "out.xls"], "Cannot write .xls"),
        (["in.parquet", "--plot", "out.bmp"], "must end in"),
        (["in.parquet", "--memory-limit", "lots"], "number of bytes"),
    ],
)
def test_bad_values(command, arguments, cause):
    done = command("solve", *arguments)
    assert done.returncode == 2
    assert cause in done.stderr


def test_repeated_options_combine_or_are_refused(command):
    grid = "--grid", "t=20:80:7", "--grid", "p=1,2,3", "--model", "linear", "-cD", "-n4", "--json"
    done = command("exact", *grid, "--where", "t < 70 or t > 99", "--where", "p < 3")
    runs = {(run["t"], run["p"]) for run in json.loads(done.stdout)["table"]}
    assert runs == {(20, 1), (20, 2), (60, 1), (60, 2)}
    done = command("exact", *grid, "--columns", "t", "--columns", "p")
    assert (done.returncode, done.stderr) == (2, "error: --columns was given more than once.\n")


def test_each_round_of_labelling_takes_new_rows(command):
    earlier, rows = [], []
    for name in "1.csv", "2.csv", "3.csv":
        command("exact", "in.parquet", "-n6", "--no-replicates", *earlier, "-o", name)
        earlier += ["--existing", name]
        rows += pd.read_csv(name)["row"].tolist()
    assert len(set(rows)) == 18


@pytest.mark.parametrize("factor", ["t=20-80", "t=20:80:7,p=1:3:3"])
def test_a_miswritten_range_is_no_category(command, factor):
    done = command("solve", "--grid", factor, "--grid", "z=0,1", "--model", "linear")
    assert done.returncode == 2
    assert factor.removeprefix("t=") in done.stderr


def test_identifiers_reach_the_run_sheet_as_they_were(command):
    Path("f.csv").write_text(f"id,serial,x\n007,{10**20 + 1},1\n120,{10**20 + 3},3\n")
    command("exact", "f.csv", "--columns", "x", "-n2", "--no-replicates", "-o", "runs.csv")
    sheet = pd.read_csv("runs.csv", dtype=str).sort_values("x")
    assert [*sheet["id"], *sheet["serial"]] == ["007", "120", str(10**20 + 1), str(10**20 + 3)]
    assert "'007', which looks like a label" in command("solve", "f.csv").stderr
