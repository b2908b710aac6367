"""What we write keeps what the user typed, and serves as earlier runs and as a design to judge."""

import csv
import datetime as dt
from decimal import Decimal
from importlib.metadata import version

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from packaging.version import Version

import fwdesign as fw

SUFFIXES = ["csv", "xlsx", "parquet"]
X = [-1.125, 0.0, 1.375]


def assert_serves(path, candidates, runs, **model):
    """A saved plan says just what its row numbers say."""
    plan = fw.exact(candidates, runs, "D", **model)
    plan.save(path)
    assert fw.evaluate(path, candidates, "D", **model).value == pytest.approx(plan.value, rel=1e-12)
    by_file = fw.solve(candidates, "D", existing=path, runs=2, **model)
    by_number = fw.solve(candidates, "D", existing=plan.order, runs=2, **model)
    assert by_file.regressors == by_number.regressors
    assert by_file.value == pytest.approx(by_number.value, rel=1e-6)


def assert_weights_serve(path, candidates, **model):
    design = fw.solve(candidates, "D", **model)
    design.save(path)
    assert fw.evaluate(path, candidates, "D", **model).value == pytest.approx(design.value)


def crossed(levels, name="g"):
    levels = levels if isinstance(levels, pa.Array) else pa.array(levels)
    rows = np.repeat(np.arange(len(levels)), len(X))
    return pa.table({name: levels.take(rows), "x": X * len(levels)})


LEVELS = {
    "digits": ["1", "2"],
    "zeros": ["01", "1", "001"],
    "versions": ["1.1", "1.10", "1E5"],
    "thousands": ["1,000", "2,500"],
    "commas": ["1,5", "2,5"],
    "like missing": ["NA", "null", "1"],
    "only like missing": ["NA", "None"],
    "empty": ["", "a"],
    "like truth": ["TRUE", "false"],
    "units": ["20 °C", "50 °C"],
    "guarded": ["=1+1", "'=a", "+5", "'+5", "-", "@x", "'b", "\tc"],
    "spaces": [" a", "a ", "a"],
    "lines": ["a\nb", "a\r\n# c", 'd, "e"', "f\n\n"],
    "delimiters": ["a;b", "c|d;e"],
    "comments": ["# a", "2 # b", "Total"],
    "decomposed": ["e\u0301", "a"],
    "booleans": [True, False],
    "dates": [dt.date(2024, 1, 2), dt.date(2024, 2, 1)],
    "instants": pa.array([1, 10**9], pa.timestamp("us", "Europe/Paris")),
    "times": [dt.time(8), dt.time(9, 30)],
    "durations": [dt.timedelta(days=-1), dt.timedelta(minutes=5)],
    "decimals": [Decimal("1.10"), Decimal("2.00")],
    "bytes": [b"\xff", b"12"],
    "thirds": [1 / 3, 0.1 + 0.2],
    "singles": pa.array([0.1, 0.2], pa.float32()),
    "large": [2**62 + 1, 2**62 + 2],
    "dictionary": pa.array(["02", "1"]).dictionary_encode(),
}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("kind", LEVELS)
def test_levels_of_any_kind(tmp_path, kind, suffix):
    if (kind, suffix) == ("lines", "xlsx") and Version(version("python-calamine")) < Version(
        "0.5.4"
    ):
        pytest.skip("It leaves a carriage return as _x000D_.")
    table = crossed(LEVELS[kind])
    assert_serves(tmp_path / f"runs.{suffix}", table, len(table), model="C(g) + x")


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.sets(st.text("01.,;|#'\"=-+ \t\neNA%é", max_size=4), min_size=2, max_size=3))
def test_any_text_is_a_level(tmp_path_factory, labels):
    path, table = tmp_path_factory.mktemp("labels") / "runs.csv", crossed(sorted(labels))
    assert_weights_serve(path, table, model="C(g) * x")


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float64()), pa.list_(pa.float32(), 3), pa.large_list(pa.int8())], ids=str
)
def test_embeddings_among_nested_columns(tmp_path, kind, suffix):
    vectors = np.random.default_rng(0).normal(size=(30, 3)) * 9
    vectors = vectors.astype(kind.value_type.to_pandas_dtype()).tolist()
    nested = [{"tags": ["a,b", '"c"'], "on": dt.date(2024, 1, 2)}, None] * 15
    table = pa.table({"about": nested, "vector": pa.array(vectors, kind)})
    path = tmp_path / f"runs.{suffix}"
    assert_weights_serve(path, table)
    assert_serves(path, table, 5)
    first = fw.exact(table, 5, "D", replicates=False)
    first.save(path)
    second = fw.exact(table, 25, "D", replicates=False, existing=path)
    assert sorted([*first.support, *second.support]) == list(range(30))


@pytest.mark.parametrize("kind", ["guarded", "spaces", "lines", "delimiters", "commas"])
def test_levels_between_tabs(tmp_path, kind):
    table = crossed(LEVELS[kind])
    assert_serves(tmp_path / "runs.tsv", table, len(table), model="C(g) + x")


def test_a_very_long_cell(tmp_path):
    table = pa.table({"x": X, "vector": np.random.default_rng(0).normal(size=(3, 9000)).tolist()})
    assert_serves(tmp_path / "runs.csv", table, 2, model="x")


def test_a_spoilt_list_is_placed(tmp_path):
    (tmp_path / "runs.csv").write_text('v\n"[1, 0]"\n"[1, ...]"\n')
    with pytest.raises(fw.InputError, match=r"\.\.\.\]' at row 1, column 'v' \(line 3"):
        fw.evaluate(tmp_path / "runs.csv", {"v": [[1.0, 0], [0, 1]]})


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize(
    "names",
    [
        ["run", "row", "weight"],
        ["weight", "row_input", "row"],
        ["run_input", "run", "weight_input"],
        ["0", "1", "2"],
        ["", " a", "=b"],
        ["# a", "b;c", "e\u0301"],
    ],
    ids=str,
)
def test_columns_of_any_name(tmp_path, names, suffix):
    table = dict(zip(names, [[1, 2, 3], [0, 4, 9], [0.5, 0.125, 0.375]], strict=True))
    assert_serves(tmp_path / f"runs.{suffix}", table, 3, columns=names)
    assert_weights_serve(tmp_path / f"runs.{suffix}", table, columns=names)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_categories_called_row_and_run(tmp_path, suffix):
    field = fw.grid(row=[1, 2, 3], run=["a", "b"], x=X)
    assert_serves(tmp_path / f"runs.{suffix}", field, 8, model="C(row) + run + x")


@pytest.mark.parametrize("source", ["grid", "lake", "dask"])
def test_labels_are_looked_up_in_any_source(tmp_path, source):
    table = crossed([" a", "01", "b"])
    if source == "grid":
        candidates = fw.grid(g=[" a", "01", "b"], x=[*X, 9], where="x < 2")
    elif source == "lake":
        pq.write_table(table, candidates := tmp_path / "in.parquet", row_group_size=2)
    else:
        candidates = dd.from_pandas(table.to_pandas(), 4)
    assert_serves(tmp_path / "runs.csv", candidates, 6, model="C(g) + x")


def test_factors_called_row_and_weight_are_not_ours():
    field = {"row": [0, 1, 2], "weight": [0.5, 0.125, 0.375]}
    x = np.column_stack(list(field.values()))
    verdict = fw.evaluate(field, field, "D", model="0 + row + weight")
    assert verdict.value == pytest.approx(np.linalg.det(x.T @ x / 3) ** 0.5)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("dtype", [float, np.float32, int, bool])
def test_arrays(tmp_path, dtype, suffix):
    x = np.random.default_rng(0).normal(size=(40, 4)).clip(0) * 5
    assert_serves(tmp_path / f"runs.{suffix}", x.astype(dtype), 6)
    assert_serves(tmp_path / f"runs.{suffix}", x.astype(dtype), 1, columns=[2])


@pytest.mark.parametrize("suffix", [*SUFFIXES, "tsv"])
def test_a_single_run(tmp_path, suffix):
    table = {"weight": [0.5, 1.0], "note": ["NA", None]}
    assert_serves(tmp_path / f"runs.{suffix}", table, 1)


def test_a_precision_column(tmp_path):
    table = {"x": X, "weight": [0.5, 0.25, 0.5]}
    assert_serves(tmp_path / "runs.csv", table, 2, model="x", precision="weight")
    assert_weights_serve(tmp_path / "runs.csv", table, model="x", precision="weight")


def test_a_sheet_that_has_been_through_a_spreadsheet(tmp_path):
    table, path = crossed(["007", "010"]), tmp_path / "runs.csv"
    plan = fw.exact(table, 4, "D", model="g + x")
    plan.save(path)
    pd.read_csv(path).assign(result=1.5).to_csv(path, index=False, sep=";", decimal=",")
    verdict = fw.evaluate(path, table, "D", model="g + x")
    assert verdict.value == pytest.approx(plan.value)
    assert "as the row numbers show" in " ".join(verdict.optimum.notes)


def test_edits_to_a_sheet_count(tmp_path):
    table, path = crossed(["01", "02"]), tmp_path / "runs.csv"
    path.write_text("run,row,g,x\n1,0,01,-1.125\n2,2,02,1.375\n,,02,0.0\n")
    typed = {"g": ["01", "02", "02"], "x": [-1.125, 1.375, 0]}
    values = [fw.evaluate(runs, table, "D", model="g + x").value for runs in (path, typed)]
    assert values[0] == pytest.approx(values[1])
    notes = fw.exact(table, 2, model="g + x", existing=path, replicates=False).notes
    assert "Left out 3 rows already run." in notes


@pytest.mark.parametrize("suffix", [*SUFFIXES, None])
def test_a_column_that_only_the_later_model_uses(tmp_path, suffix):
    path = tmp_path / "in.csv"
    path.write_text("x;temp;dose\n-1,5;20 °C;1.000\n0;50 °C;500\n1,5;30 °C;2.000\n")
    runs = plan = fw.exact(path, 2, "D", model="x")
    if suffix:
        plan.save(runs := tmp_path / f"runs.{suffix}")
    value = fw.evaluate(runs, path, "D", model="0 + temp + dose").value
    assert value == pytest.approx(abs(20 * 2000 - 30 * 1000) / 2)


def test_earlier_runs_in_another_unit(tmp_path):
    (tmp_path / "in.csv").write_text("temp\n20 °C\n80 °C\n")
    (tmp_path / "runs.csv").write_text("temp\nK\n293\n353\n")
    with pytest.raises(fw.InputError, match="is in K, but the candidates are in °C"):
        fw.evaluate(tmp_path / "runs.csv", tmp_path / "in.csv", model="temp")
    (tmp_path / "runs.csv").write_text("temp\n°C\n20\n80\n")
    verdict = fw.evaluate(tmp_path / "runs.csv", tmp_path / "in.csv", "D", model="temp")
    assert "for units" in " ".join(verdict.optimum.notes)


TYPED = {
    "well": ["1E5", "2E3"],
    "lot": ["1.10", "1.2"],
    "code": ["007", "8"],
    "change": ["+5", "-5"],
    "count": ["1,000", "2,000"],
    "result": ["NA", "3"],
    "done": ["TRUE", "FALSE"],
    "temp": ["20 °C", "-5 °C"],
    "share": ["5%", "-5%"],
    "serial": ["123456789012345678901", "5"],
    "gappy": ["9007199254740993", None],
    "long": ["0.1234567890123456789", "0.5"],
    "both": ["1", "1.0"],
    "zero": ["-0", "1"],
    "accent": ["e\u0301", "a"],
}
PLAIN = {
    "whole": [-3, 2**62 + 1],
    "real": [0.1 + 0.2, 1e-07],
    "round": [1.0, 2.5],
    "some": [None, 4],
    "flag": [True, False],
}


@pytest.mark.parametrize("given_as", ["csv", "two files", "xlsx"])
def test_unused_columns_come_back_as_typed(tmp_path, given_as):
    columns = {"x": [-1.5, 1.5], **TYPED, **PLAIN}
    text = {k: ["" if v is None else str(v) for v in cells] for k, cells in columns.items()}
    rows = list(zip(*text.values(), strict=True))
    if given_as == "xlsx":
        book = openpyxl.Workbook()
        for row in list(text), *rows:
            book.active.append(row)
        book.save(tmp_path / "in.xlsx")
    else:
        for k, part in enumerate([rows] if given_as == "csv" else [rows[:1], rows[1:]]):
            with (tmp_path / f"in.{k}.csv").open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows([list(text), *part])
    design = fw.solve(tmp_path / "in.*", "D", model="x")
    assert design.to_arrow().select(list(columns)).to_pydict() == columns
    assert design.to_pandas()["well"].tolist() == TYPED["well"]
    design.save(tmp_path / "out.parquet")
    assert pq.read_table(tmp_path / "out.parquet", columns=list(columns)).to_pydict() == columns
    design.save(tmp_path / "out.csv")
    fw.prune(tmp_path / "in.*", "D", model="x", output=tmp_path / "out.tsv")
    for name, delimiter in ("out.csv", ","), ("out.tsv", "\t"):
        written = pd.read_csv(tmp_path / name, sep=delimiter, dtype=str, keep_default_na=False)
        assert written[list(text)].to_dict("list") == text


def test_decimal_commas_are_plain_numbers(tmp_path):
    (tmp_path / "in.csv").write_text("x;y;z\n0;2,5;1.000\n1;3;2,50\n")
    table = fw.solve(tmp_path / "in.csv", model="x").to_arrow()
    assert table.select(["y", "z"]).to_pydict() == {"y": [2.5, 3], "z": ["1.000", "2,50"]}


def test_labels_that_are_one_number_are_not_merged(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text("lot,x\n1.10,1\n1.2,2\n1.1,4\n1.2,3\n")
    for model in "C(lot) + x", "factor(lot)":
        with pytest.raises(
            fw.InputError, match=r"'lot' has both '1.10' \(row 0\) and '1.1' \(row 2"
        ):
            fw.solve(path, model=model)
    assert fw.solve(path, model="lot + x").regressors == ("Intercept", "lot", "x")
    path.write_text("lot,x\n1.10,1\n1.2,2\n1.10,4\n")
    assert len(fw.solve(path, model="C(lot)").regressors) == 2


def test_a_retired_level_that_looks_like_a_number(tmp_path):
    (tmp_path / "runs.csv").write_text("g,x\n03,1\n01,0\n")
    plan = fw.exact(crossed(["01", "02"]), 3, model="g + x", existing=tmp_path / "runs.csv")
    assert plan.regressors == ("Intercept", "g[T.02]", "g[T.03]", "x")
