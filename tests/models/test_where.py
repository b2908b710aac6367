"""`where=` admits the rows that pandas would, on every kind of table, under their own numbers."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwdesign as fw
from fwdesign.models.filters.selecting import filtered
from fwdesign.passes.runner import ThreadRunner
from fwdesign.sources.lakes.parts import ParquetPart
from fwdesign.sources.opening import open_input
from fwdesign.sources.source import ADMITTED

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(4000, 2)), columns=["a", "b"]).assign(
    depth=np.arange(4000) % 1000 / 10, site=RNG.choice(["n", "s", "w"], 4000)
)
FRAME["year"] = 2018 + np.arange(4000) // 1000
WHERE, AB = "year > 2019 and depth < 70 and site != 'w'", {"columns": ["a", "b"]}
KEPT = FRAME.query(WHERE)


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lake")
    for year, rows in FRAME.groupby("year"):
        (folder / f"year={year}").mkdir()
        rows = rows.drop(columns="year")
        rows.to_parquet(folder / f"year={year}" / "0.parquet", row_group_size=100, index=False)
    return folder


def admitted(table, where):
    def run(task, items):
        return ThreadRunner(1).run(task, items, lambda done: None)

    try:
        source = filtered(open_input(table), where, run)
    except fw.InputError as error:
        if "keeps none" in str(error):
            return []
        raise
    batches = [batch for part in source.parts for batch in part.read(source.names[:1], 7)]
    return np.flatnonzero(
        np.concatenate([batch[ADMITTED].to_pylist() for batch in batches])
    ).tolist()


@pytest.mark.parametrize("kind", ["pandas", "polars", "csv", "lake", "dask", "function"])
@pytest.mark.parametrize("model", [AB, {"model": "a + b + site", "coded": True}])
def test_every_kind_of_table(lake, tmp_path, small_pool, kind, model):
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    tables = {"polars": pl.from_pandas(FRAME), "csv": tmp_path / "t.csv", "lake": lake}
    table = dd.from_pandas(FRAME, 8) if kind == "dask" else tables.get(kind, FRAME)
    where = (lambda rows: rows.eval(WHERE)) if kind == "function" else WHERE
    design, expected = fw.solve(table, "D", where=where, **model), fw.solve(KEPT, "D", **model)
    assert design.support.tolist() == KEPT.index[expected.support].tolist()
    assert design.value == pytest.approx(expected.value, rel=2e-6)
    assert (design.candidate_count, design.skipped) == (len(KEPT), 0)
    assert design.to_pandas()["year"].tolist() == FRAME["year"][design.support].tolist()


def test_arrays_and_grids(small_pool):
    x = FRAME[["a", "b"]].to_numpy()
    rows = np.flatnonzero(x[:, 0] > 0)
    assert fw.solve(x, where="x0 > 0").support.tolist() == rows[fw.solve(x[rows]).support].tolist()
    verdict = fw.evaluate(FRAME[["a", "b"]][:9], x, where="x0 > 0")
    assert verdict.efficiency == pytest.approx(fw.evaluate(x[:9], x[rows]).efficiency, rel=1e-5)
    grid = fw.grid(a=range(9), b=range(9), where="a < 7")
    assert fw.solve(grid, model="linear", where="b < 3").candidate_count == 21


def test_every_function(lake, command, small_pool):
    keywords, kept = {"where": WHERE, **AB}, KEPT[["a", "b"]]
    plan = fw.exact(lake, 6, "I", **keywords)
    assert plan.value == pytest.approx(fw.exact(kept, 6, "I").value, rel=1e-3)
    assert set(plan.support) | set(fw.prune(lake, "I", **keywords)) <= set(KEPT.index)
    verdict = fw.evaluate(FRAME[:9], lake, **keywords)
    assert verdict.efficiency == pytest.approx(fw.evaluate(FRAME[:9], kept).efficiency, rel=1e-5)
    ball = fw.enclosing_ball(lake, **keywords)
    assert ball.radius == pytest.approx(fw.enclosing_ball(kept).radius, rel=1e-5)
    done = command("ellipsoid", lake, "--columns", "a,b", "--where", WHERE, "--where", "a > 0")
    assert f"where= keeps {(KEPT['a'] > 0).sum()} of 4,000 rows" in done.stdout


def test_designs_in_blocks(lake):
    plan = fw.exact(lake, 8, "D", model="a + b", blocks=2, where=WHERE)
    assert set(plan.support) <= set(KEPT.index)
    verdict = fw.evaluate(plan.to_pandas(), lake, "D", model="a + b", blocks="block", where=WHERE)
    runs = plan.to_pandas().drop(columns="row")
    alone = fw.evaluate(runs, KEPT, "D", model="a + b", blocks="block")
    assert verdict.efficiency == pytest.approx(alone.efficiency, rel=1e-4)


def test_earlier_runs_need_not_meet_the_condition(lake):
    plan = fw.exact(lake, 6, model="a + site", where="year < 2020").to_pandas()
    more = fw.solve(lake, runs=4, existing=plan, model="a + site", where="year == 2020")
    same = fw.solve(FRAME.query("year == 2020"), runs=4, existing=plan, model="a + site")
    assert more.value == pytest.approx(same.value, rel=1e-5)
    for row in 0, 3999:
        with pytest.raises(fw.InputError, match=f"Row {row} is not among the candidates"):
            fw.evaluate([row, 2001, 2002], lake, where="year == 2020", **AB)


def test_what_statistics_exclude_is_not_read(lake, monkeypatch):
    read, original = set(), ParquetPart._opened

    def recording(part, span, columns):
        read.update((str(part.file).split("=")[-1][:4], group.number) for group in span)
        return original(part, span, columns)

    monkeypatch.setattr(ParquetPart, "_opened", recording)
    fw.solve(lake, where="year % 4 == 0 and not depth > 100 and 25 < depth < 39", **AB)
    assert read == {("2020", 2), ("2020", 3)}


CLAUSE = st.builds(
    "{} {} {}".format,
    st.sampled_from("xk"),
    st.sampled_from(["<", "<=", "==", "!=", ">", ">="]),
    st.sampled_from([-1, 0, 1, 1.5, 2]),
) | st.sampled_from(["s == 'a'", "s != 'b'", "s in ['a', 'c']", "k not in [0, 2]", "0 < x <= 1"])
CONDITION = st.recursive(
    CLAUSE,
    lambda inner: (
        st.builds("not ({})".format, inner)
        | st.builds("({}) {} ({})".format, inner, st.sampled_from(["and", "or"]), inner)
    ),
    max_leaves=4,
)


@given(CONDITION, st.integers(0, 999))
def test_statistics_never_change_the_answer(tmp_path, where, seed):
    rng = np.random.default_rng(seed)
    choices = {"x": [0.0, 1.0, 2.0, np.nan, None], "k": [0, 1, 2, None], "s": [*"abc", None]}
    table = pa.table({n: [v[k] for k in rng.integers(len(v), size=40)] for n, v in choices.items()})
    pq.write_table(table, tmp_path / "t.parquet", row_group_size=2)
    expected = table.to_pandas().astype({"s": object}).query(where, engine="python").index.tolist()
    assert admitted(tmp_path / "t.parquet", where) == expected


@pytest.mark.parametrize(
    ("column", "where", "rows"),
    [
        (pa.array([0.1, 0.1 + 0.2, 0.5]), "v <= 0.3", [0, 1]),
        (pa.array([0.1, 0.3, 0.5], pa.float32()), "v == 0.3", [1]),
        (pa.array([2**60, None, 2**60 + 1]), f"v == {2**60 + 1}", [2]),
        (pa.array([1.0, None, np.nan]), "v.notna()", [0]),
        (pa.array([True, None, False]), "v", [0]),
        (pa.array(["b", None, "a"]), "v < 'b'", [2]),
        (pa.array(["b", "c", "a"]).dictionary_encode(), "v == 'c'", [1]),
        (pa.array(pd.Categorical(["hi", "lo"], ["lo", "hi"], ordered=True)), "v > 'lo'", [0]),
        (pa.array([datetime.date(2020, 1, d) for d in (1, 2, 3)]), "v >= '2020-01-02'", [1, 2]),
        (pa.array([0, None, 3600], pa.timestamp("s", "+01:00")), "v > '1970-01-01 01:30'", [2]),
    ],
)
def test_types(tmp_path, column, where, rows):
    table = pa.table({"v": column})
    pq.write_table(table, tmp_path / "t.parquet", row_group_size=1)
    assert admitted(table, where) == admitted(tmp_path / "t.parquet", where) == rows


def test_a_missing_value_matters_only_in_a_candidate():
    holed = FRAME.assign(a=FRAME["a"].where(FRAME["year"] > 2018))
    assert fw.solve(holed, model="a + b", where="year > 2018").candidate_count == 3000
    with pytest.raises(fw.InputError, match="at row 500, column 'a'"):
        fw.solve(holed, model="a + b", where="depth >= 50")


def test_a_checkpoint_belongs_to_the_rows_that_were_kept(lake, tmp_path):
    fw.solve(lake, where="a > 0", checkpoint=tmp_path / "state")
    for where in "a > 1", None:
        with pytest.raises(fw.InputError, match="rows that where= keeps differ"):
            fw.solve(lake, where=where, checkpoint=tmp_path / "state")


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("dept < 3", "Did you mean 'depth'"),
        ("year > 3000", "keeps none of the 4,000 rows"),
        ("site == 'North'", "No row has 'North' in 'site'"),
        ("a > a.mean()", "each row alone"),
        ("year >= year.max()", "each row alone"),
        (lambda rows: rows["a"] > rows["a"].median(), "each row alone"),
        ("year + 1", "True or False"),
        ("1 < 2", "uses no column"),
        ("year == '2020'", "Leave out the quotes"),
        (3, "a condition or a function"),
    ],
)
def test_refusals(lake, where, cause):
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(lake, where=where)


def test_rows_that_are_excluded_are_neither_skipped_nor_counted_as_read(lake, small_pool):
    holed = FRAME.assign(a=FRAME["a"].where(FRAME.index % 100 > 0))
    design = fw.solve(holed, where="year == 2020", missing="skip", **AB)
    assert (design.candidate_count, design.skipped) == (990, 10)
    alone = fw.solve(lake / "year=2018", **AB)
    assert fw.solve(lake, where="year == 2018", **AB).passes == pytest.approx(alone.passes / 4)


@pytest.mark.parametrize("lazy", [False, True])
def test_with_limits(lake, small_pool, lazy):
    limits = [fw.Total("depth", at_most=200), fw.Count("site", at_least=4)]
    wide = FRAME.assign(**{f"other{k}": 0.0 for k in range(9)})
    table = dd.from_pandas(wide, 8) if lazy else lake
    design = fw.solve(table, "D", runs=10, subject_to=limits, where=WHERE, **AB)
    expected = fw.solve(KEPT, "D", runs=10, subject_to=limits, **AB)
    assert design.value == pytest.approx(expected.value, rel=1e-5)
