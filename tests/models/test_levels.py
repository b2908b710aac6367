"""The order of levels, combinations that never occur, and levels that only earlier runs have."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fwdesign as fw

DOSES = ["lo", "mid", "hi"]
CELLS = np.repeat(["mid", "hi", "lo"], 4)


def levels_of(table):
    return [name[2:-1] for name in fw.solve(table, "D", model="0 + d").regressors]


@pytest.mark.parametrize("ordered", [True, False])
def test_pandas_declares_an_order(tmp_path, ordered):
    frame = pd.DataFrame({"d": pd.Categorical(CELLS, ["none", *DOSES], ordered)})
    grid = fw.grid(d=pd.Categorical(["hi", "lo", "mid"], DOSES, ordered))
    tables = [frame, dict(frame.items()), pa.table(frame), dd.from_pandas(frame, 3), grid]
    for rows in 4, 12:
        frame.to_parquet(tmp_path / f"{rows}.parquet", row_group_size=rows)
        tables += [tmp_path / f"{rows}.parquet", dd.read_parquet(tmp_path / f"{rows}.parquet")]
    for table in tables:
        assert levels_of(table) == DOSES
    assert grid.to_pandas()["d"].tolist() == ["hi", "lo", "mid"]


@pytest.mark.parametrize(
    ("kind", "order"), [(pl.Enum(DOSES), DOSES), (pl.Categorical, sorted(DOSES))]
)
def test_an_enum_declares_an_order_and_arrival_does_not(tmp_path, kind, order):
    frame = pl.DataFrame({"d": CELLS}).cast({"d": kind})
    tables = [frame, frame.lazy(), fw.grid(d=frame["d"].unique())]
    for rows in 4, 8, 12:
        tables.append(tmp_path / f"{rows}.parquet")
        frame.write_parquet(tables[-1], row_group_size=rows)
    for table in tables:
        assert levels_of(table) == order


def test_a_plain_dictionary_is_sorted(tmp_path):
    table = pa.table({"d": pa.array(CELLS.tolist()).dictionary_encode()})
    pq.write_table(table, tmp_path / "d.parquet")
    assert levels_of(table) == levels_of(tmp_path / "d.parquet") == sorted(DOSES)


def test_files_that_each_declare_part_of_an_order(tmp_path):
    def write(name, levels):
        pd.DataFrame({"d": pd.Categorical(levels, levels, True)}).to_parquet(tmp_path / name)

    write("0.parquet", ["mid", "hi"])
    write("1.parquet", ["lo", "mid"])
    assert levels_of(tmp_path) == DOSES
    write("2.parquet", ["hi", "lo"])
    with pytest.raises(fw.InputError, match="do not agree on one order"):
        levels_of(tmp_path)


def test_an_order_serves_contrasts_and_comparisons():
    doses = pd.Categorical(DOSES, DOSES, ordered=True)
    runs = {"d": ["lo", "lo", "mid", "hi", "hi"]}
    for model in "C(d, contr.poly)", "ordered(d)":
        verdict = fw.evaluate(runs, fw.grid(d=doses), "A", model=model)
        assert list(verdict.variances.values())[1] == pytest.approx(1 / 2)
    assert fw.grid(d=doses, where="d > 'lo'").to_pandas()["d"].tolist() == ["mid", "hi"]
    verdict = fw.evaluate({"d": ["lo", "hi"]}, fw.grid(d=doses), "D", model="I(d >= 'mid')")
    assert verdict.efficiency == pytest.approx(1)
    guessed = fw.solve(fw.grid(d=DOSES), model="ordered(d)")
    assert "in the order 'hi', 'lo', 'mid'" in guessed.notes[0]


def cells_without(first, second):
    rule = f"not (a == '{first}' and b == '{second}')"
    return fw.grid(a=list("pqr"), b=list("uvw"), x=[-1, 1], where=rule)


@pytest.mark.parametrize("forbidden", ["rw", "pu", "pv"])
@pytest.mark.parametrize(
    ("model", "size"),
    [("a * b", 8), ("0 + a:b", 8), ("a * b * x", 16), ("C(a, contr.sum) * C(b, contr.sum)", 8)],
)
def test_a_forbidden_pair_leaves_one_parameter_for_each_cell(forbidden, model, size):
    grid = cells_without(*forbidden)
    for table in grid, dd.from_pandas(grid.to_pandas(), 5):
        design = fw.solve(table, "D", model=model)
        assert len(design.regressors) == size
        assert "never occur" in design.notes[-1]
        shares = design.to_pandas().groupby(["a", "b"], observed=True)["weight"].sum()
        np.testing.assert_allclose(shares, [1 / 8] * 8, atol=1e-5)


@pytest.mark.parametrize("model", ["site/lot", "site + lot %in% site", "site + lot", "lot * site"])
def test_nested_levels(model):
    table = {"site": list("nnsss"), "lot": list("abcde")}
    design = fw.solve(table, "D", model=model)
    np.testing.assert_allclose(design.weights, [1 / 5] * 5, atol=1e-5)
    assert len(design.regressors) == 5


def test_numbers_that_a_level_or_a_switch_rules_out():
    doses = fw.grid(drug=["A", "B", "none"], x=[0, 1, 2], where="drug != 'none' or x == 0")
    assert len(fw.solve(doses, "D", model="drug * x").regressors) == 5
    switches = fw.grid(p=[0, 1], q=[False, True], where="p + q < 2")
    assert fw.solve(switches, "D", model="p * q").regressors == ("Intercept", "p", "q")


def test_a_rare_combination_is_not_taken_for_an_impossible_one():
    table = pd.DataFrame({"a": list("ppq") * 9000, "b": list("uvu") * 9000})
    table.loc[10_001] = "q", "v"
    assert 10_001 in fw.solve(dd.from_pandas(table, 9), "D", model="a * b").support


@pytest.mark.parametrize(
    ("table", "model"),
    [
        (
            fw.grid(
                fw.simplex(["x", "y"], 4), a=list("pq"), b=list("uv"), where="a == 'p' or b == 'u'"
            ),
            "x + y + a * b",
        ),
        ({"a": list("pqpq"), "b": list("uvuv"), "x": [1, 2, 3, 5]}, "a + b + x"),
        (fw.grid(a=list("pq"), x=[0], z=[1, 2, 3]), "a + a:x"),
        (fw.grid(a=list("pq"), x=[-1, 1], z=[1, 2]), "a + a:x + a:I(x**2)"),
    ],
)
def test_a_real_dependence_is_still_an_error(table, model):
    with pytest.raises(fw.InputError, match="linearly dependent"):
        fw.solve(table, "D", model=model)


def test_a_column_stays_if_earlier_runs_or_a_prior_inform_it():
    grid, made = cells_without("r", "w"), {"a": ["r"], "b": ["w"], "x": [1]}
    assert len(fw.exact(grid, 8, "D", model="a * b", existing=made).regressors) == 9
    for size in 8, 9:
        assert len(fw.solve(grid, "D", model="a * b", prior=np.eye(size)).regressors) == size
    with pytest.raises(fw.InputError, match=r"In the design.*needs the column 'a\[T.r\]:b\[T.w\]'"):
        fw.evaluate(made, grid, "D", model="a * b")


RESINS = fw.grid(x=[-1, 0, 1], resin=["B", "C"])


@pytest.mark.parametrize("criterion", ["A", "D", "I"])
def test_earlier_runs_at_a_retired_level(tmp_path, criterion):
    made = pd.DataFrame({"x": [-1, 1, 1, 1], "resin": ["A", "A", "B", "C"]})
    made.to_csv(tmp_path / "made.csv", index=False)
    for existing in made, tmp_path / "made.csv", dd.from_pandas(made, 2):
        plan = fw.exact(RESINS, 4, criterion, model="x + resin", existing=existing)
        assert plan.regressors == ("Intercept", "x", "resin[T.C]", "resin[T.A]")
        runs = pd.concat([made, plan.to_pandas()])
        x = np.c_[np.ones(8), runs["x"], runs["resin"] == "C", runs["resin"] == "A"]
        np.testing.assert_allclose(plan.information, x.T @ x / 8, atol=1e-12)
        assert "'A', which no candidate has" in plan.notes[0]


def test_one_run_at_a_retired_level_cannot_give_it_a_slope():
    earlier = fw.exact(fw.grid(x=[1], resin=["A"]), 1, "D", model="0 + x")
    design = fw.solve(RESINS, "D", model="x * resin", existing=[earlier], runs=8)
    assert design.regressors == ("Intercept", "x", "resin[T.C]", "resin[T.A]", "x:resin[T.C]")


def test_retired_levels_that_look_like_numbers(tmp_path):
    (tmp_path / "made.csv").write_text("x,lot\n1,007\n-1,007\n1,008\n")
    lots = fw.grid(x=[-1, 1], lot=["008", "009"])
    plan = fw.exact(lots, 4, "D", model="x + C(lot)", existing=tmp_path / "made.csv")
    assert plan.regressors[2:] == ("C(lot)[T.009]", "C(lot)[T.007]")
    thirds = fw.grid(k=[0, 1 / 3, 2 / 3])
    assert len(fw.exact(thirds, 3, model="C(k)", existing={"k": [1.0]}).regressors) == 4
    with pytest.raises(fw.InputError, match=r"the level 0\.333, which no candidate has"):
        fw.exact(thirds, 3, model="C(k)", existing={"k": [0.333]})


@pytest.mark.parametrize("model", ["x + resin", "x * resin"])
def test_a_design_with_runs_at_a_retired_level_is_judged_on_the_other_parameters(model):
    runs = pd.DataFrame({"x": [-1, 1, 0, -1, 1, 1, 0, 1], "resin": list("AAABBBCC")})
    verdict = fw.evaluate(runs, RESINS, "A", model=model)
    x, a, c = runs["x"], runs["resin"] == "A", runs["resin"] == "C"
    columns = np.c_[x**0, x, c, a] if "+" in model else np.c_[x**0, x, c, x * c, a, x * a]
    expected = np.linalg.inv(columns.T @ columns).diagonal()[: len(verdict.variances)]
    np.testing.assert_allclose(list(verdict.variances.values()), expected)
    assert "a level that no candidate has" in verdict.optimum.notes[-1]
    with pytest.raises(fw.InputError, match="the level 'A', which no candidate has"):
        fw.evaluate(runs[:6], RESINS, "A", model=model)


def test_a_misspelt_level_is_not_a_retired_one():
    with pytest.raises(fw.InputError, match="the level 'b', which no candidate has"):
        fw.exact(RESINS, 4, model="x + resin", existing={"x": [1], "resin": ["b"]})


@pytest.mark.parametrize("rows", [2, 8])
def test_a_constant_factor_is_named(rows):
    with pytest.raises(fw.InputError, match="'ph'") as refusal:
        fw.exact({"temp": np.arange(rows), "ph": [7] * rows}, 9, "D", model="temp + ph")
    assert "transposed" not in str(refusal.value)
    design = fw.solve({"temp": np.arange(rows), "lot": ["x"] * rows}, model="temp + lot")
    assert design.notes == ("'lot' is 'x' in every candidate.",)


@pytest.mark.parametrize("held", [pl.DataFrame, pl.LazyFrame, dict])
def test_a_polars_enum_is_compared_in_its_own_order(held):
    dose = pl.Series(["hi", "lo", "mid"] * 3, dtype=pl.Enum(["lo", "mid", "hi"]))
    x = np.arange(9.0) ** 2
    design = fw.solve(held({"d": dose, "x": x}), "D", model="x + I(d > 'lo')", tol=1e-9)
    by_hand = np.column_stack([np.ones(9), x, [1, 0, 1] * 3])
    assert design.value == pytest.approx(fw.solve(by_hand, "D", tol=1e-9).value)


NANOSECONDS = pd.to_timedelta([1, 2, 3], "ns")


@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize(
    "levels",
    [
        np.array([1, 2**63 + 1, 2**63 + 2], np.uint64),
        NANOSECONDS,
        pd.Timestamp("2020-01-01") + NANOSECONDS,
        pd.Timestamp("2020-01-01", tz="Europe/Paris") + NANOSECONDS,
    ],
)
def test_levels_may_need_all_of_64_bits(levels, categorical):
    codes, x = np.arange(9) % 3, np.arange(9.0) ** 2
    table = pd.DataFrame({"g": levels[codes], "x": x})
    if categorical:
        table["g"] = table["g"].astype("category")
    numbered = table.assign(g=codes)
    found, expected = (
        fw.solve(each, "D", model="x + C(g)", existing=each[:4], runs=5, tol=1e-9)
        for each in (table, numbered)
    )
    assert found.value == pytest.approx(expected.value)
