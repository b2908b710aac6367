"""A second round of runs, joined to the first in the ways that people do."""

import re

import numpy as np
import pandas as pd
import pytest

import fwdesign as fw
from tests import naive_blocks

SQUARE = fw.grid(a=[0, 1, 2], b=[0, 1, 2])
MODEL = {"criterion": "D", "model": "a * b"}
SETS = fw.choices(fw.grid(price=[1, 2, 3], term=["a", "b", "c"]), 2)
CHOICE = {"criterion": "D", "model": "price + term", "family": "multinomial"}
CHOICE["guess"] = {"price": -0.5}


def regressors(sheet):
    return np.column_stack([np.ones(len(sheet)), sheet.a, sheet.b, sheet.a * sheet.b])


@pytest.mark.parametrize("form", ["pasted", "plans", "tables", "files", "mixed"])
def test_each_round_keeps_its_blocks(tmp_path, form):
    options = {"block_variance": 1, "hard_to_change": "a", **MODEL}
    first = fw.exact(SQUARE, 6, blocks=3, **options)
    second = fw.exact(SQUARE, 4, blocks=2, existing=first, **options)
    assert second.blocks.tolist() == [4, 4, 5, 5]
    assert re.search(r"blocks +2 \D+ of 2 runs", str(second))

    tables = [first.to_pandas(), second.to_pandas()]
    pasted, files = pd.concat(tables), [tmp_path / "1.csv", tmp_path / "2.csv"]
    tables[1] = tables[1].eval("block = block - 3")
    for table, file in zip(tables, files, strict=True):
        table.to_csv(file, index=False)
    forms = {"pasted": pasted, "plans": [first, second], "tables": tables, "files": files}
    both = forms.get(form, [first, files[1]])
    M = naive_blocks.information(regressors(pasted), np.arange(10) // 2, 1) / 10
    verdict = fw.evaluate(both, SQUARE, blocks="block", **options)
    assert verdict.value == pytest.approx(naive_blocks.value(M))
    assert fw.exact(SQUARE, 2, blocks=1, existing=both, **options).blocks.tolist() == [6, 6]
    assert fw.evaluate(both, SQUARE, **MODEL).runs == 10


def test_weights_are_not_joined():
    design = fw.solve(SQUARE, **MODEL)
    with pytest.raises(fw.InputError, match="runs, not weights"):
        fw.evaluate([design, design.to_pandas()], SQUARE, **MODEL)


def test_two_waves_of_a_survey_may_be_sorted(tmp_path):
    first = fw.exact(SETS, 4, **CHOICE)
    fw.exact(SETS, 4, existing=first, seed=1, **CHOICE).save(tmp_path / "second.parquet")
    second = fw.load(tmp_path / "second.parquet")
    both = pd.concat([first.to_pandas(), second.to_pandas()])
    assert both["set"].tolist() == np.arange(1, 9).repeat(2).tolist()
    verdict = fw.evaluate(both.sort_values("price"), SETS, **CHOICE)
    assert verdict.value == pytest.approx(second.value)

    both["set"] = (both["set"] - 1) % 4
    assert fw.evaluate(both, SETS, **CHOICE).value == pytest.approx(second.value)
    with pytest.raises(fw.InputError, match="Two different sets have the number"):
        fw.evaluate(both.sort_values("price"), SETS, **CHOICE)


def test_only_the_chosen_alternative_need_be_ticked():
    sheet = fw.exact(SETS, 4, **CHOICE).to_pandas()
    sheet["response"] = np.where(sheet.alternative == 1, 1, np.nan)
    assert "delete" not in str(fw.exact(SETS, 2, existing=sheet, **CHOICE))
    ticked = fw.exact(SETS, 4, existing=sheet.dropna(), **CHOICE)
    assert "only one alternative in 4 sets" in " ".join(ticked.notes)


@pytest.mark.parametrize(
    ("space", "runs", "note"),
    [
        (fw.grid(pH=fw.between(4, 7)), {"pH": [4, 55]}, "at row 1, 'pH' is 55, far outside 4 to 7"),
        (fw.grid(pH=[4, 7]), {"pH": [0.4]}, "'pH' is 0.4"),
        (fw.grid(pH=[4, 7]), {"pH": [3, 9]}, None),
        (
            fw.simplex(["a", "b"], 4, total=100),
            {"a": [0.3], "b": [0.7]},
            "come to 1, and not to 100",
        ),
        (fw.simplex(["a", "b"], 4, total=100), {"a": [30.2], "b": [70]}, None),
    ],
)
def test_runs_in_other_units_get_a_note(space, runs, note):
    notes = " ".join(fw.exact(space, 2, "D", existing=runs).notes)
    assert note in notes if note else "units" not in notes


def test_a_plan_of_distinct_rows_is_judged_with_a_note_and_grows_as_one():
    table = pd.DataFrame({"x": np.random.default_rng(0).normal(size=100)})
    plan = fw.exact(table, 20, "D", model="x", replicates=False)
    loosely = fw.evaluate(plan, table, "D", model="x")
    fairly = fw.evaluate(plan, table, "D", model="x", subject_to=fw.Count(at_most=1))
    assert "replicates=False" in loosely.notes[-1]
    assert (fairly.notes, fairly.efficiency) == ((), pytest.approx(1, abs=1e-3))
    for verdict in loosely, fairly:
        assert verdict.fewest_runs({"x": 0.5}).counts.max() == 1
    with pytest.raises(fw.InputError, match=r"Count\(at_most=1\)"):
        fw.evaluate(plan, table, "D", model="x", replicates=False)
