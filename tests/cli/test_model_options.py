"""Nonlinear means and guesses on the command line, and files of draws as people save them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fwdesign as fw

MEAN = "e0 + emax * dose / (ed50 + dose)"
GRID = ["--grid", "dose=0:150:16"]
EMAX = [*GRID, "--nonlinear", MEAN]
DOSES = fw.grid(dose=np.linspace(0, 150, 16))
DRAWS = pd.DataFrame({"e0": [0.0, 0.1, 0.2], "emax": [1.0, 0.8, 1.1], "ed50": [12.5, 25, 60]})
STAN = """# stan_version_major = 2
# model = emax_model
#   num_samples = 3 (Default)
lp__,accept_stat__,divergent__,e0,emax,ed50
# Adaptation terminated
# Diagonal elements of inverse mass matrix:
# 0.51, 0.2, 0.9
-7.1,0.93,0,0,1,12.5
-6.8,1,0,0.1,0.8,25
-9,0.71,0,0.2,1.1,60
#
#  Elapsed Time: 0.005 seconds (Warm-up)
"""


def result_of(command, *arguments):
    done = command(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("text", "ed50"),
    [
        ("25", 25),
        ("10:50", stats.uniform(10, 40)),
        ("uniform(10, 40)", stats.uniform(10, 40)),
        ("scipy.stats.lognorm(0.5, scale = 25)", stats.lognorm(0.5, scale=25)),
        ("truncnorm(a=-2,b=inf,loc=25,scale=9)", stats.truncnorm(-2, np.inf, 25, 9)),
        ("randint(20, 23)", [20, 21, 22]),
    ],
)
def test_each_form_of_a_value(command, text, ed50):
    result = result_of(command, "solve", *EMAX, "--guess", f"ed50 = {text}, e0=0", "--guess=emax=1")
    guess = {"ed50": ed50, "e0": 0, "emax": 1}
    assert result["regressors"] == [*guess]
    expected = fw.solve(DOSES, model=fw.Nonlinear(MEAN), guess=guess).value
    assert result["value"] == pytest.approx(expected, rel=1e-6)


def test_a_worst_case_for_an_effective_dose_is_planned_and_judged(command):
    stated = [*EMAX, "--guess", "e0=0,emax=1,ed50=binom(2, 0.5, 20)", "--robust", "Worst"]
    stated += ["-c", "linear:ed50 * 0.2 / (emax - 0.2); pmax(log(ed50), 1)"]
    plan = result_of(command, "exact", *stated, "-n", 8, "-o", "runs.csv")
    verdict = result_of(command, "evaluate", *stated, "-d", "runs.csv")
    assert plan["scenarios"]["robust"] == "worst"
    assert plan["value"] == pytest.approx(verdict["scenarios"]["least"], rel=1e-5)
    best = fw.solve(
        DOSES,
        fw.Linear(["ed50 * 0.2 / (emax - 0.2)", "log(ed50)"]),
        model=fw.Nonlinear(MEAN),
        guess={"e0": 0, "emax": 1, "ed50": [20, 21, 22]},
        robust="worst",
    )
    assert verdict["optimum"]["value"] == pytest.approx(best.value, rel=1e-5)


def test_several_predictors_of_a_multinomial(command):
    means = ["0", "a + b * dose", "c * dose"]
    stated = [*(f"--nonlinear={each}" for each in means), "--family", "multinomial"]
    result = result_of(command, "solve", *GRID, *stated, "--guess=a=1,b=-.02,c=.01", "-c", "c:a/b")
    guess = {"a": 1, "b": -0.02, "c": 0.01}
    same = {"model": fw.Nonlinear(means), "family": "multinomial", "guess": guess}
    assert result["value"] == pytest.approx(fw.solve(DOSES, fw.Linear("a/b"), **same).value)


def test_coefficients_in_order_and_with_brackets_in_their_names(command):
    stated = [*GRID, "--model", "I((dose >= 50) * 1)", "--family", "poisson"]
    ordered = result_of(command, "solve", *stated, "--guess", "0,norm(loc=1, scale=0.1)")
    name = ordered["regressors"][1]
    named = result_of(command, "solve", *stated, "--guess", f"{name}=norm(1, scale=0.1)")
    assert "=" in name
    assert named["value"] == ordered["value"]


SAVERS = {
    "pandas": lambda: DRAWS.to_csv(),
    "pandas twice": lambda: DRAWS.reset_index(names="Unnamed: 0").to_csv(),
    "write.csv": lambda: '"","e0","emax","ed50"\n"1",0,1,12.5\n"2",.1,.8,25\n"3",.2,1.1,60\n',
    "write.table": lambda: '"e0" "emax" "ed50"\n"1" 0 1 12.5\n"2" .1 .8 25\n"3" .2 1.1 60\n',
    "write.csv2": lambda: DRAWS.to_csv(sep=";", decimal=","),
    "posterior": lambda: DRAWS.assign(**{".chain": 1, ".draw": [1, 2, 3]}).to_csv(index=False),
    "Stan": lambda: STAN,
}


@pytest.mark.parametrize("saver", SAVERS)
def test_a_file_of_draws(command, saver):
    Path("draws.csv").write_text(SAVERS[saver]())
    result = result_of(command, "solve", *EMAX, "-c", "D", "--guess", "draws.csv")
    expected = fw.solve(DOSES, "D", model=fw.Nonlinear(MEAN), guess=DRAWS.to_dict("list"))
    assert result["value"] == expected.value
    assert any("'lp__'" in note for note in result["notes"]) == (saver == "Stan")


def test_chains_in_several_files_and_draws_without_names(command):
    for name in "chain=1.csv", "chain=2.csv":
        Path(name).write_text(STAN)
    for given in ["--guess", "chain*.csv"], ["--guess", "chain=1.csv", "--guess", "chain=2.csv"]:
        assert result_of(command, "solve", *EMAX, *given)["scenarios"]["used"] == 6
    draws = np.array([[1, -0.02], [0.5, -0.01]])
    np.save("b.npy", draws)
    np.savetxt("b.txt", draws)
    expected = fw.solve(DOSES, model="dose", family="probit", guess=draws).value
    for file in "b.npy", "b.txt":
        stated = [*GRID, "--model", "dose", "--family", "probit", "--guess", file]
        assert result_of(command, "solve", *stated)["value"] == expected


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "needs a guess"),
        (["--guess", "0,1,25"], "names its parameters"),
        (["--guess", "e0=0,emax=1,ed50=2,5"], "'5' has no name"),
        (["--guess", "e0=0,emax=1,ed50="], "a number for 'ed50'"),
        (["--guess", "e0=0,emax=1,ed50=10-50"], "a range such as 10:50"),
        (["--guess", "ed50=50:10"], "from low to high"),
        (["--guess", "e0=0,emax=1", "--guess", "emax=2"], "'emax' twice"),
        (["--guess", "ed50=normal(25, 5)"], "Did you mean 'norm'"),
        (["--guess", "ed50=describe(25)"], "not a distribution"),
        (["--guess", "ed50=gamma()"], "gamma(a, loc=0, scale=1)"),
        (["--guess", "ed50=norm(mean=25)"], "norm(loc=0, scale=1)"),
        (["--guess", "ed50=norm(5 * 5, 1)"], "'5 * 5' is not a plain number"),
        (["--guess", "ed50=norm(25, -5)"], "not a valid distribution"),
        (["--guess", "0,,25"], "'' is not one"),
        (["--guess", "drws.csv"], "no such file"),
        (["--guess", "draws.csv", "--guess", "e0=1"], "both the file"),
        (["--guess", "draws.csv", "-o", "draws.csv"], "also an input"),
        (["--guess", "draws.csv", "--model", "dose"], "either --model or --nonlinear"),
        (["--guess", "draws.csv", "--robust", "minimax"], "Unknown robust"),
        (["--guess", "draws.csv", "-c", "linear:ec50"], "Did you mean 'ed50'"),
        (["--guess", "more.csv"], "has 'sigma', which the model does not use"),
        (["--guess", "vague.csv"], "--decimal"),
    ],
)
def test_what_is_miswritten(command, arguments, cause):
    DRAWS.to_csv("draws.csv")
    DRAWS.assign(sigma=1).to_csv("more.csv")
    Path("vague.csv").write_text("e0;emax;ed50\n0;1;1,250\n0;2;2,500\n")
    done = command("solve", *EMAX, *arguments)
    assert done.returncode == 2
    assert cause in done.stderr


CODE = "__import__('pathlib').Path('ran').touch()"


def test_text_in_a_guess_is_never_evaluated(command):
    for guess in f"ed50={CODE}", f"ed50=norm({CODE})", CODE:
        assert command("solve", *EMAX, "--guess", guess).returncode == 2
    for spoilt in DRAWS.assign(ed50=CODE), DRAWS.assign(**{CODE: 1.0}):
        spoilt.to_csv("draws.csv")
        assert command("solve", *EMAX, "--guess", "draws.csv").returncode == 2
    assert not Path("ran").exists()


def test_text_in_a_result_or_a_checkpoint_is_never_evaluated(command):
    """A parameter's name goes from the draws into both, and is read back from them."""
    DRAWS.rename(columns={"ed50": CODE}).to_csv("draws.csv")
    stated = [*GRID, "--nonlinear", MEAN.replace("ed50", f"`{CODE}`"), "--guess", "draws.csv"]
    for _ in range(2):
        result_of(command, "solve", *stated, "--checkpoint", "run.npz", "-o", "design.parquet")
    assert CODE in str(np.load("run.npz")["header"])
    assert CODE in fw.load("design.parquet").regressors
    assert result_of(command, "solve", *stated, "--init", "design.parquet")["status"] == "optimal"
    verdict = result_of(command, "evaluate", *stated, "-d", "design.parquet")
    assert verdict["efficiency"] == pytest.approx(1)
    assert not Path("ran").exists()
