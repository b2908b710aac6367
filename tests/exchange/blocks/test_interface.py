"""Blocks as users meet them: the run sheet, files, the command, `evaluate` and the refusals."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

import fwdesign as fw
from tests import naive_blocks as naive

LEVELS = [-1, 0, 1]
TABLE = pd.DataFrame(itertools.product(LEVELS, LEVELS), columns=["w", "s"])
X = np.column_stack([np.ones(9), TABLE.w, TABLE.s, TABLE.w * TABLE.s])
MODEL = {"model": "w * s"}
SPLIT = {"blocks": 4, "block_variance": 2.0, "hard_to_change": ["w"], **MODEL}


def test_the_sheet_keeps_each_blocks_size_and_is_randomised():
    sizes, firsts, starts = [2, 3, 2, 2, 3], set(), set()
    for seed in range(8):
        plan = fw.exact(TABLE, None, "D", seed=seed, **SPLIT | {"blocks": sizes})
        sheet = plan.to_pandas()
        assert list(sheet) == ["run", "row", "block", "w", "s"]
        assert sheet.block.tolist() == np.repeat([1, 2, 3, 4, 5], sizes).tolist()
        assert (sheet.groupby("block").w.nunique() == 1).all()
        firsts.add(sheet.w[0])
        starts.add(sheet.s[0])
    assert firsts == starts == {-1, 1}


def test_save_and_load(tmp_path):
    plan = fw.exact(TABLE, 12, "A", **SPLIT)
    plan.save(tmp_path / "plan.parquet")
    loaded = fw.load(tmp_path / "plan.parquet")
    assert repr(loaded) == repr(plan)
    assert "4 whole plots of 3 runs" in repr(plan)
    assert (loaded.block_variance, loaded.hard_to_change) == (2.0, ("w",))
    assert np.array_equal(loaded.blocks, plan.blocks)


@pytest.mark.parametrize("blocks", ["block", 4, None])
@pytest.mark.parametrize("form", ["plan", "shuffled", "plan.csv", "plan.parquet"])
def test_our_own_sheet_is_judged_as_it_was_made(form, blocks, tmp_path):
    design = plan = fw.exact(TABLE, 12, "A", **SPLIT)
    if form == "shuffled":
        design = plan.to_pandas().sample(frac=1, random_state=0)
    elif form != "plan":
        plan.save(design := tmp_path / form)
    verdict = fw.evaluate(design, TABLE, "A", **SPLIT | {"blocks": blocks})
    M = naive.information(X[plan.order], plan.blocks, 2.0)
    assert plan.information == pytest.approx(M / 12)
    assert verdict.value == pytest.approx(plan.value)
    assert verdict.efficiency_bound == pytest.approx(plan.efficiency_bound, rel=1e-5)
    assert [*verdict.variances.values()] == pytest.approx(np.diag(np.linalg.inv(M)))
    assert "ignored" not in repr(verdict)


def test_a_sheets_blocks_are_not_ignored_in_silence():
    plan = fw.exact(TABLE, 12, "A", **SPLIT)
    for design in plan, plan.to_pandas(), [plan, plan]:
        assert repr(fw.evaluate(design, TABLE, **MODEL)).count("ignored") == 1
    assert "ignored" in repr(fw.exact(TABLE, 4, existing=plan, **MODEL))
    assert "ignored" not in repr(fw.exact(TABLE, 8, existing=plan, **SPLIT))


def test_a_factor_called_block():
    table = TABLE.rename(columns={"s": "block"})
    plan = fw.exact(table, 8, "D", model="linear", blocks=2)
    verdict = fw.evaluate(plan.to_pandas(), table, "D", model="linear", blocks="block")
    assert verdict.value == pytest.approx(plan.value) == 1


def test_fixed_blocks_absorb_the_intercept_and_may_confound_more():
    runs = TABLE.iloc[[0, 8, 2, 6]].assign(day=["Mon", "Mon", "Tue", "Tue"])
    verdict = fw.evaluate(runs, TABLE, "D", blocks="day", **MODEL)
    assert verdict.value == 0
    assert verdict.variances == pytest.approx({"w": 0.25, "s": 0.25, "w:s": np.inf})
    main_effect = fw.evaluate([0, 8, 2, 6], TABLE, fw.Linear({"w": 1}), blocks=2, **MODEL)
    assert main_effect.value == pytest.approx(1)


def test_earlier_runs_keep_their_blocks_and_their_rows():
    options = {"blocks": 2, "block_variance": 1, "replicates": False, **MODEL}
    first = fw.exact(TABLE, 4, "D", **options)
    second = fw.exact(TABLE, 4, "D", existing=first, hard_to_change=None, **options)
    rows = np.append(first.order, second.order)
    assert len(set(rows)) == 8
    assert second.value == pytest.approx(
        naive.value(naive.information(X[rows], np.arange(8) // 2, 1) / 8)
    )


def test_a_hard_to_change_column_need_not_be_in_the_model():
    table = TABLE.assign(oven=["a", "a", None, "b", "b", "b", "c", "c", "c"])
    options = SPLIT | {"hard_to_change": "oven"}
    with pytest.raises(fw.InputError, match="Row 2 has a missing value"):
        fw.exact(table, 8, **options)
    plan = fw.exact(table, 8, missing="skip", **options)
    assert (plan.skipped, plan.candidate_count) == (1, 8)
    assert (plan.to_pandas().groupby("block").oven.nunique() == 1).all()


def test_an_array_and_a_filtered_grid():
    plan = fw.exact(X, 8, "D", blocks=4, block_variance=1, hard_to_change=[1])
    assert (plan.to_pandas().groupby("block").x1.nunique() == 1).all()
    sheet = fw.exact(fw.grid(w=LEVELS, s=LEVELS, where="w + s < 2"), 8, **SPLIT).to_pandas()
    assert (sheet.w + sheet.s < 2).all()
    assert (sheet.groupby("block").w.nunique() == 1).all()


def test_evaluate_checks_the_limits():
    plan = fw.exact(TABLE, 12, subject_to=fw.Count("w", at_most={1: 3}), **SPLIT)
    assert (plan.to_pandas().w == 1).sum() == 3
    verdict = fw.evaluate(plan, TABLE, subject_to=fw.Count("w", at_most={1: 2}), **SPLIT)
    assert "breaks 1 limit" in repr(verdict)


def test_the_command(command):
    shared = ["--grid", "w=-1,0,1", "--grid", "s=-1,0,1", "--model", "w*s", "--json"]
    shared += ["--block-variance", "2", "--hard-to-change", "w"]
    made = command("exact", *shared, "--runs", 10, "--blocks", "2,2,3,3", "--output", "runs.csv")
    judged = command("evaluate", *shared, "--design", "runs.csv", "--blocks", "block")
    assert made.returncode == judged.returncode == 0, made.stderr + judged.stderr
    assert json.loads(judged.stdout)["value"] == pytest.approx(json.loads(made.stdout)["value"])
    assert json.loads(made.stdout)["blocks"] == [1, 1, 2, 2, 3, 3, 3, 4, 4, 4]


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        (12, {"blocks": 4, "hard_to_change": "w"}, "fixed blocks would absorb"),
        (12, SPLIT | {"blocks": 2, "model": "quadratic"}, r"2 whole plots.*'I\(w \*\* 2\)'.* is 3"),
        (12, {"blocks": [4, 4]}, "add up to 8, but there are 12"),
        (12, {"blocks": 5}, "do not divide into 5"),
        (12, {"blocks": [12, 0]}, "size must be a whole number"),
        (12, {"blocks": "day"}, "Only evaluate"),
        (None, {"blocks": 3}, "need runs="),
        (12, {"block_variance": 1}, "give blocks="),
        (12, {"blocks": 3, "block_variance": -1}, "block_variance must be"),
        (12, SPLIT | {"hard_to_change": "ww"}, "Did you mean 'w'"),
        (4, {"blocks": 2}, "besides the effects of 2 fixed blocks.* is 5"),
        (12, {"blocks": 3, "criterion": "E"}, "not for E"),
        (12, {"blocks": 3, "criterion": fw.Linear({"Intercept": 1})}, "K cannot be estimated"),
        (12, {"blocks": 3, "precision": np.ones(9)}, "precision=.* not supported with blocks"),
        (12, {"blocks": 3, "replicates": False}, "only 9"),
        (8, SPLIT | {"blocks": 2, "replicates": False}, "rows of its own"),
        (12, SPLIT | {"subject_to": fw.Count("w", exactly={1: 4})}, "whole runs in these blocks"),
        (10**6, {"blocks": 2}, "past the limit"),
    ],
)
def test_exact_refuses(runs, options, message):
    with pytest.raises(fw.InputError, match=message):
        fw.exact(TABLE, runs, **MODEL | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (SPLIT | {"blocks": "day"}, "'w' changes within a block: rows 0 and 3"),
        ({"blocks": "dey"}, "Did you mean 'day'"),
        ({"blocks": "gappy"}, "row 1 has no block"),
        ({"block_variance": 1}, "no column 'block'"),
        ({"blocks": 3, "weights": np.ones(9)}, "weights are not supported"),
        ({"blocks": 9}, "estimate nothing"),
    ],
)
def test_evaluate_refuses(options, message):
    design = TABLE.assign(day=np.arange(9) % 3, gappy=["a", None, "b"] * 3)
    with pytest.raises(fw.InputError, match=message):
        fw.evaluate(design, TABLE, **MODEL | options)
