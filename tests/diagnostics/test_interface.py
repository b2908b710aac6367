import copy
import json
import pickle

import numpy as np
import pytest

import fwdesign as fw
from fwdesign.api.inquiries import calls
from fwdesign.models.runs.blocks import BLOCKS_IGNORED
from fwdesign.reports.short_names import short_names
from tests.diagnostics.shapes import FINE, SQUARE, judged, scattered, values

PROBLEM = ["evaluate", "--grid", "a=-1:1:11", "--grid", "b=-1:1:11", "--model", "a * b", "-c", "D"]


@pytest.fixture
def sheets(command):
    SQUARE.to_csv("nine.csv", index=False)
    scattered(12).to_csv("twelve.csv", index=False)


def test_the_inputs_are_read_again_only_for_what_needs_them(monkeypatch):
    opened, open_job = [], calls.open_job
    monkeypatch.setattr(calls, "open_job", lambda *given: opened.append(1) or open_job(*given))
    verdict = judged(SQUARE)
    assert "inverses" not in vars(verdict._estimates)
    _ = str(verdict), verdict.power(1), verdict.inflation, verdict.correlations
    assert not opened
    assert verdict.prediction_variance is verdict.prediction_variance
    assert len(opened) == 1


def test_inputs_that_have_changed_are_refused(tmp_path):
    design, path = SQUARE.astype(float), tmp_path / "candidates.parquet"
    FINE.to_parquet(path)
    of_file, of_frame = judged(SQUARE, candidates=path), judged(design)
    (FINE * 2).to_parquet(path)
    design.iloc[0, 0] = 0.5
    for verdict, what in (of_file, "candidates have"), (of_frame, "design has"):
        for name in "efficiencies", "prediction_variance", "degrees_of_freedom":
            with pytest.raises(fw.InputError, match=f"The {what} changed"):
                getattr(verdict, name)
    with pytest.raises(fw.InputError, match="The design has changed"):
        of_frame.aliases("a**3")


def test_a_pickle_keeps_what_is_known_and_leaves_the_inputs():
    verdict = judged(SQUARE, where=lambda rows: rows["a"] < 2)
    efficiencies, thawed = verdict.efficiencies, pickle.loads(pickle.dumps(verdict))
    assert str(thawed.efficiencies) == str(efficiencies)
    assert thawed.inflation == verdict.inflation
    assert copy.deepcopy(verdict).power(1) == verdict.power(1)
    with pytest.raises(fw.InputError, match="has been pickled"):
        thawed.aliases("a**3")


def test_a_comparison_has_each_verdicts_own_figures():
    verdicts = {"narrow": judged(SQUARE / 2), "wide": judged(SQUARE), "few": judged(scattered(4))}
    comparison = fw.compare(verdicts | {"weights": judged(SQUARE, weights=[1 / 9] * 9)})
    table, wide = comparison.to_pandas(), verdicts["wide"]
    assert table.loc["G-efficiency", "wide"] == wide.efficiencies["G"]
    assert table.loc["largest prediction variance", "few"] == np.inf
    assert table.loc["df for error"].tolist() == pytest.approx([3, 3, 0, np.nan], nan_ok=True)
    # All face the same effects: by default those that suit the first.
    assert table.loc["power of a", "wide"] == pytest.approx(wide.power({"a": 2})["a"])
    assert "For 'few': It cannot estimate" in str(comparison)
    days = SQUARE.assign(run=range(1, 10), row=range(9), block=[1, 2, 3, 2, 3, 1, 3, 1, 2])
    notes = fw.compare(
        [
            judged(days, candidates=SQUARE, model="a + b", blocks=blocks)
            for blocks in (None, "block")
        ]
    ).notes
    assert notes == (
        f"For 'design 1': {BLOCKS_IGNORED}",
        "For 'design 2': There are 3 fixed blocks of 3 runs.",
    )
    many = str(fw.compare({f"a design with the number {k}": wide for k in range(7)}))
    assert all(f"number {k}" in many for k in range(7))
    with pytest.raises(fw.InputError, match="'design 1' is of the type DataFrame"):
        fw.compare([SQUARE])


def test_the_command_gives_what_the_library_does(command, sheets):
    more = ["--diagnose", "--power", "a=2,a:b=3", "--sigma", "2", "--aliases", "quadratic"]
    found = json.loads(command(*PROBLEM, "-d", "twelve.csv", *more, "--json").stdout)
    verdict = judged(scattered(12), model="a * b")
    assert found["power"] == pytest.approx(verdict.power({"a": 2, "a:b": 3}, 2))
    assert found["efficiencies"] == pytest.approx(verdict.efficiencies, abs=1e-5)
    assert found["inflation"] == pytest.approx(verdict.inflation)
    assert found["degrees_of_freedom"] == verdict.degrees_of_freedom
    assert found["prediction_variance"]["mean"] == pytest.approx(verdict.prediction_variance.mean)
    assert values(found["aliases"]["a"]) == pytest.approx(
        verdict.aliases("quadratic").loc["a"].values
    )
    assert (found["runs"], found["lost"]) == (12, [])

    done = command(*PROBLEM, "-d", "nine.csv", "--power", "9", "--fewest-runs", "0.8")
    assert "5 runs reach a power of 0.8" in done.stdout
    assert "orthogonal" not in done.stdout
    both = json.loads(command(*PROBLEM, "-d", "nine.csv", "-d", "twelve.csv", "--json").stdout)
    assert both["designs"]["twelve.csv"]["A-efficiency"] == pytest.approx(
        found["efficiencies"]["A"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--power", "a=1,5"], "write '5' as NAME=NUMBER"),
        (["--power", "big"], "--power takes numbers"),
        (["--alpha", "5"], "alpha must be between 0 and 1"),
        (["-d", "nine.csv"], "the same file twice"),
        (["-d", "twelve.csv", "--plot", "both.png"], "--plot is for one design"),
        (["-d", "absent.csv"], "For 'absent.csv': "),
    ],
)
def test_the_commands_refusals(command, sheets, options, message):
    done = command(*PROBLEM, "-d", "nine.csv", *options)
    assert done.returncode == 2
    assert message in done.stderr


def test_the_picture_shows_the_figures(command, sheets, tmp_path):
    names = {"a": "price in $ per $x_1^$", "b": "b"}
    design, candidates = (each.rename(columns=names) for each in (scattered(12), FINE))
    verdict = judged(design, candidates=candidates)
    curve, grid, bars = verdict.plot(coefficients=2).axes
    assert curve.lines[0].get_ydata()[-1] == verdict.prediction_variance.maximum
    assert np.array_equal(grid.images[0].get_array(), verdict.correlations)
    assert [bar.get_width() for bar in bars.patches] == pytest.approx(values(verdict.power(2))[1:])
    assert bars.get_yticklabels()[0].get_text() == names["a"]

    reason = judged(scattered(4), weights=[0.25] * 4).plot().axes[0].texts[0].get_text()
    assert reason.startswith("Predictions have no finite variance")
    assert command(*PROBLEM, "-d", "nine.csv", "--power", "1", "--plot", "v.svg").returncode == 0
    assert "coefficients given" in (tmp_path / "v.svg").read_text()


@pytest.mark.parametrize(
    "pattern",
    ["{} is the reagent that we add", "additive number {} (mg per litre)", "x" * 30 + "{}"],
)
def test_long_names_stay_distinct(pattern):
    factors = [pattern.format(k) for k in range(12)] + ["pH"]
    names = [f"{first}:{second}" for first in factors for second in factors] + factors
    short = set(short_names(names, 34))
    assert len(short) == len(names)
    assert max(map(len, short)) <= 34
