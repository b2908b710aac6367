"""Without replicates, earlier runs are found among the candidates by their contents."""

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwdesign as fw

OPTIONS = {"criterion": "D", "model": "x + site", "replicates": False}


def subjects(count=12):
    """Each has twins that only the name tells apart."""
    k = np.arange(count)
    return pd.DataFrame(
        {"id": [f"{j:03}" for j in k], "x": k % 3 / 7, "site": np.where(k % 2, "a", " b")}
    )


def left_for(candidates, existing, count, **options):
    """A plan that needs every row that is left shows which those are."""
    plan = fw.exact(candidates, count, existing=existing, **OPTIONS | options)
    assert plan.candidate_count == count
    return plan


def assert_the_rest(candidates, existing, made, everyone, **options):
    rest = sorted(set(everyone["id"]) - set(made))
    plan = left_for(candidates, existing, len(rest), **options)
    assert sorted(plan.to_pandas()["id"]) == rest
    return " ".join(plan.notes)


def in_excel(path):
    """It keeps 15 digits."""
    book = openpyxl.load_workbook(path)
    for row in book["Runs"].rows:
        for cell in row:
            if isinstance(cell.value, float):
                cell.value = float(f"{cell.value:.15g}")
    book.save(path)


@pytest.fixture(scope="module")
def first():
    return fw.exact(subjects(), 4, **OPTIONS)


@pytest.mark.parametrize(
    ("form", "source"),
    [("plan", "frame"), ("frame", "lake"), ("csv", "frame"), ("parquet", "csv"), ("xlsx", "dask")],
)
def test_a_stale_number_that_points_at_a_twin(tmp_path, first, form, source):
    table = subjects().iloc[np.r_[6:12, 0:6]].reset_index(drop=True)
    candidates, existing = table, first if form == "plan" else first.to_pandas()
    if form not in ("plan", "frame"):
        first.save(existing := tmp_path / f"runs.{form}")
    if form == "xlsx":
        in_excel(existing)
    if source == "csv":
        table.to_csv(candidates := tmp_path / "in.csv", index=False)
    elif source == "lake":
        table.to_parquet(candidates := tmp_path / "in.parquet", row_group_size=5)
    elif source == "dask":
        candidates = dd.from_pandas(table, 2)
    model = "x" if source == "csv" else "C(x) + site"  # A text file loses the space in " b".
    notes = assert_the_rest(candidates, existing, first.to_pandas()["id"], table, model=model)
    assert "row numbers of 4 existing runs are out of date" in notes


@settings(derandomize=True, max_examples=12, deadline=None)
@given(st.permutations(range(12)), st.sets(st.integers(0, 11), min_size=2, max_size=8), st.data())
def test_edits_on_either_side(order, made, data):
    table = subjects().assign(status="waiting", score=np.arange(12) / 3, label=np.nan)
    sheet = table.iloc[sorted(made)].copy()
    sheet.insert(0, "row", sorted(made))
    sheet.insert(0, "run", np.arange(len(made)) + 1)
    if data.draw(st.booleans(), label="the candidates were brought up to date"):
        table.loc[sorted(made), "status"], table["score"] = "done", table["score"][::-1].to_numpy()
    if data.draw(st.booleans(), label="the sheet was filled in and rounded"):
        sheet = sheet.assign(label=1.0).round(4)
    if data.draw(st.booleans(), label="a run was repeated"):
        sheet = pd.concat([sheet, sheet[:1]])
    assert_the_rest(table.iloc[order], sheet, sheet["id"], table)


def test_labels_that_a_spreadsheet_took_for_numbers(tmp_path):
    table = subjects().assign(site=["007", "010"] * 6)
    (plan := fw.exact(table, 4, **OPTIONS)).save(path := tmp_path / "runs.csv")
    pd.read_csv(path).to_csv(path, index=False)
    notes = assert_the_rest(table[::-1], path, plan.to_pandas()["id"], table)
    assert "as the candidates have it" in notes


def test_corrected_settings_are_traced_by_name(first):
    sheet = first.to_pandas().eval("x = x + 0.05")
    notes = assert_the_rest(subjects()[::-1], sheet, sheet["id"], subjects())
    assert "4 existing runs had other settings than the row with the same 'id'" in notes


def test_rows_that_are_gone_cost_no_twin(first):
    table, made = subjects(24), first.to_pandas()["id"]
    assert "could not be traced" in assert_the_rest(
        table[~table["id"].isin(made)], first, made, table
    )
    assert_the_rest(table, first, made, table, where=lambda rows: ~rows["id"].isin(made))


def test_runs_that_cannot_be_told_from_their_twins(first):
    plan = left_for(subjects(), first.to_pandas()[["x", "site"]], 8)
    assert "the true one may be chosen again. Give the runs' 'id'" in " ".join(plan.notes)


@pytest.mark.parametrize("shape", [(10, 3), (10, 2, 3)])
def test_arrays(tmp_path, shape):
    x = np.random.default_rng(0).normal(size=shape)
    (plan := fw.exact(x, 3, "D", replicates=False)).save(tmp_path / "runs.xlsx")
    for existing in plan, tmp_path / "runs.xlsx", x[plan.support]:
        rest = left_for(x[::-1], existing, 7, model=None)
        assert sorted([*plan.support, *(9 - rest.support)]) == list(range(10))


def test_equal_rows_are_left_out_one_for_each_run():
    x = np.tile(np.eye(2), (3, 1))
    assert np.array_equal(x[left_for(x, x[[0, 2, 1]], 3, model=None).support].sum(axis=0), [1, 2])


def test_groups_that_lost_a_line(tmp_path):
    table = pd.DataFrame({"id": np.repeat(list("abcdef"), 3), "x": np.tile([0, 1 / 3, 1], 6)})
    options = {"model": "x", "group": "id"}
    (plan := fw.exact(table, 2, **OPTIONS | options)).save(path := tmp_path / "runs.xlsx")
    book = openpyxl.load_workbook(path)
    book["Runs"].delete_rows(4)
    book["Runs"].insert_cols(1)
    book["Runs"]["A1"] = "initials"
    book.save(path)
    rest = left_for(table[::-1], path, 4, **options)
    assert set(rest.to_pandas()["id"]) == set("abcdef") - set(plan.to_pandas()["id"])


def test_choice_sets(tmp_path):
    profiles = pd.DataFrame({"id": list("abcd"), "x": [0, 1 / 3, 0.5, 1]})
    options = {"model": "x", "family": "multinomial", "guess": [0]}
    plan = fw.exact(fw.choices(profiles, size=2), 2, **OPTIONS | options)
    plan.save(path := tmp_path / "runs.xlsx")
    rest = left_for(fw.choices(profiles.iloc[[1, 3, 0, 2]], size=2), path, 4, **options)
    sets = [s for p in (plan, rest) for s in p.to_pandas().groupby("set")["id"].agg(frozenset)]
    assert len(set(sets)) == 6


def test_limits_are_checked_on_the_true_rows():
    table, limit = subjects().assign(cost=np.arange(12.0)), fw.Total("cost", at_most=30)
    plan = fw.exact(table, 4, subject_to=limit, **OPTIONS)
    verdict = fw.evaluate(plan, table.iloc[np.r_[6:12, 0:6]], model="x + site", subject_to=limit)
    assert f"uses {plan.to_pandas()['cost'].sum():g} of" in " ".join(verdict.optimum.notes)


def test_a_searched_grid_with_no_row_numbers(tmp_path):
    """Only the factors `a` and `b` matter, and each point but one is ruled out or already run."""
    idle = {f"x{k}": np.arange(2**13) for k in range(5)}
    grid = fw.grid(
        idle, a=[0, 1 / 3, 1], b=["u", "v"], where=" and ".join(f"{x} == 0" for x in idle)
    )
    made = pd.DataFrame({"a": [0, 0, 1, 1, 0.333], "b": list("uvuvu")} | dict.fromkeys(idle, 0))
    made.to_excel(tmp_path / "runs.xlsx", index=False)
    plan = fw.exact(grid, 1, "D", model="a + b", replicates=False, existing=tmp_path / "runs.xlsx")
    assert plan.to_pandas()[["a", "b"]].to_numpy().tolist() == [[1 / 3, "v"]]


def test_blocks_come_back_without_their_failed_runs(tmp_path):
    grid, options = fw.grid(x=[0, 1 / 3, 1], y=[0, 1]), {"criterion": "D", "model": "x + y"}
    (plan := fw.exact(grid, 6, blocks=2, **options)).save(path := tmp_path / "runs.xlsx")
    book = openpyxl.load_workbook(path)
    book["Runs"].delete_rows(2)
    book["Runs"]["F2"] = 1.5
    book.save(path)
    verdict = fw.evaluate(path, grid, blocks=2, **options)
    runs = plan.to_pandas()[1:]
    x = (runs[["x", "y"]] - runs.groupby("block")[["x", "y"]].transform("mean")).to_numpy()
    assert verdict.value == pytest.approx(np.linalg.det(x.T @ x / 5) ** 0.5)
    assert "response is missing in 4 of 5 runs" in " ".join(verdict.optimum.notes)
    plan.save(again := tmp_path / "again.xlsx")
    more = fw.exact(grid, 4, blocks=2, existing=[path, again], **options)
    assert "The existing runs count as 4 further blocks." in more.notes
