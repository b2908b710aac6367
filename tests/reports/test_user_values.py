"""A column that the model does not use comes back as it was typed or stored."""

import datetime as dt
import json
import uuid
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fwdesign as fw
from fwdesign.sources.frames.arrow_source import ArrowSource

#: A straight line's design is the first and the last of these.
X, ENDS = [0.0, 0.5, 1.0], [0, 2]
BIG = 2**53 + 1


def lake_with_keys(folder, texts):
    for k, text in enumerate(texts):
        (folder / f"site={text}").mkdir()
        pq.write_table(pa.table({"x": [float(k)]}), folder / f"site={text}" / "0.parquet")
    return folder


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["01", "02"], ["01", "02"]),
        (["1.10", "2.5"], ["1.10", "2.5"]),
        (["1E5", "2E3"], ["1E5", "2E3"]),
        (["-0", "1"], ["-0", "1"]),
        (["1", "12345678901234567890123"], ["1", "12345678901234567890123"]),
        (["01", "__HIVE_DEFAULT_PARTITION__"], ["01", None]),
        (["2020", "2021"], [2020, 2021]),
        (["0.5", "2"], [0.5, 2.0]),
        (["1", str(2**63 - 1)], [1, 2**63 - 1]),
    ],
)
def test_unused_folder_keys_come_back_as_typed(tmp_path, texts, expected):
    table = fw.solve(lake_with_keys(tmp_path, texts), "D", model="x").to_arrow()
    assert table.sort_by("x")["site"].to_pylist() == expected


def test_a_folder_key_that_the_model_uses_is_a_number(tmp_path):
    design = fw.solve(lake_with_keys(tmp_path, ["01", "02", "03"]), "D", model="site")
    assert design.to_arrow()["site"].to_pylist() == [1, 3]


def test_a_table_in_memory_offers_its_text():
    table = pa.table({"x": [1.0, 2.0, 3.0], "lot": [1.1, 1.5, 1.2]})
    source = ArrowSource(table, as_typed={"lot": pa.array(["1.10", "1.5", "1.20"])})
    assert fw.solve(source, "D", model="x").to_arrow()["lot"].to_pylist() == ["1.10", "1.20"]
    assert fw.solve(source, "D", model="lot").to_arrow()["lot"].to_pylist() == [1.1, 1.5]


def category(indices, levels, ordered=True):
    return pa.DictionaryArray.from_arrays(pa.array(indices, pa.int32()), levels, ordered=ordered)


ARROW_COLUMNS = {
    "int64": pa.array([BIG, 1, None]),
    "uint64": pa.array([2**64 - 1, 1, 2**63 + 156], pa.uint64()),
    "decimal": pa.array([Decimal("1.10"), None, Decimal("12345678901234567890.01")]),
    "nanoseconds": pa.array([1, 2, 10**18 + 1], pa.timestamp("ns", "Asia/Tokyo")),
    "seconds": pa.array([1, 2, 3], pa.timestamp("s", "Europe/Oslo")),
    "far future": pa.array([1, 2, 10**15], pa.timestamp("ms")),
    "time": pa.array([1, 2, 3], pa.time64("ns")),
    "date64": pa.array([0, None, 86_400_000], pa.date64()),
    "duration": pa.array([1, 2, 3], pa.duration("ns")),
    "bytes": pa.array([b"\xff", b"", None]),
    "null": pa.nulls(3),
    "lists": pa.array([[[BIG, None]], [], None]),
    "struct": pa.array([{"id": BIG, "tags": ["a"]}, None, {"id": None, "tags": []}]),
    "map": pa.array([[("a", np.inf)], None, []], pa.map_(pa.string(), pa.float64())),
    "uuid": pa.array([uuid.UUID(int=k).bytes for k in range(3)], pa.uuid()),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(np.arange(12.0).reshape(3, 2, 2)),
    "ordered text": category([2, 0, 1], ["unused", "lo", "hi"]),
    "ordered numbers": category([2, 0, None], [30, 10, 20]),
    "periods": pa.array(pd.period_range("2020-01", periods=3, freq="M")),
}


@pytest.mark.parametrize("name", ARROW_COLUMNS)
def test_arrow_columns_come_back_unchanged(tmp_path, name):
    table = pa.table({"x": X, "kept": ARROW_COLUMNS[name]})
    pq.write_table(table, tmp_path / "in.parquet", row_group_size=1)
    stored = pq.read_table(tmp_path / "in.parquet")
    for given, original in (table, table), (tmp_path / "in.parquet", stored):
        design, expected = fw.solve(given, "D", model="x"), original["kept"].take(ENDS)
        design.save(tmp_path / "out.parquet")
        for result in design, fw.load(tmp_path / "out.parquet"):
            assert result.to_arrow()["kept"].equals(expected)
            assert len(result.to_pandas()) == 2
            assert "kept" in str(result)
        plan = fw.exact(given, 2, "D", model="x")
        assert plan.to_arrow().sort_by("row")["kept"].equals(expected)
    rows = fw.prune(tmp_path / "in.parquet", "D", model="x", output=tmp_path / "few.parquet")
    assert pq.read_table(tmp_path / "few.parquet")["kept"].equals(stored["kept"].take(rows))


def test_an_extension_type_whose_library_is_absent_is_kept(tmp_path):
    marks = {b"ARROW:extension:name": b"lab.barcode", b"ARROW:extension:metadata": b"v2"}
    schema = pa.schema([("x", pa.float64()), pa.field("code", pa.string(), metadata=marks)])
    pq.write_table(pa.table([X, list("abc")], schema=schema), tmp_path / "in.parquet")
    fw.solve(tmp_path / "in.parquet", "D", model="x").save(tmp_path / "out.parquet")
    assert fw.load(tmp_path / "out.parquet").to_arrow().field("code").metadata == marks


def test_a_type_that_parquet_lacks_is_named(tmp_path):
    gaps = pa.array([(1, 2, 3)] * 3, pa.month_day_nano_interval())
    design = fw.solve(pa.table({"x": X, "gap": gaps}), "D", model="x")
    with pytest.raises(fw.InputError, match=r"'gap'.*Parquet cannot store"):
        design.save(tmp_path / "out.parquet")
    assert not list(tmp_path.iterdir())


def test_json_holds_exact_values(tmp_path, command):
    pq.write_table(pa.table({"x": X, **ARROW_COLUMNS}), tmp_path / "in.parquet")
    done = command("solve", str(tmp_path / "in.parquet"), "--model", "x", "--json")
    first, last = json.loads(done.stdout)["table"]
    assert (first["int64"], first["uint64"], first["decimal"]) == (BIG, 2**64 - 1, "1.10")
    assert (first["lists"], first["map"]) == ([[BIG, None]], [["a", "inf"]])
    assert (last["time"], last["periods"]) == ("00:00:00.000000003", "2020-03")
    assert last["nanoseconds"] == "2001-09-09 10:46:40.000000001+09:00"


def test_a_stored_period_is_no_regressor_in_a_fresh_process(tmp_path, command):
    pq.write_table(pa.table({"x": X, "month": ARROW_COLUMNS["periods"]}), tmp_path / "in.parquet")
    done = command("solve", str(tmp_path / "in.parquet"), "--json")
    assert json.loads(done.stdout)["regressors"] == ["x"]


def objects(*values):
    return pd.Series(values, dtype=object)


NOON = dt.datetime(2020, 6, 1, 12)
PANDAS_COLUMNS = {
    "mixed": objects(1, None, "a"),
    "numbers and their text": objects("007", 2, 7),
    "integers and floats": objects(BIG, 1, 0.5),
    "small integers and floats": objects(1, 1, 0.5),
    "flags and integers": objects(True, 2, 1),
    "huge": objects(2**70 + 1, 1, -1),
    "decimals": objects(Decimal("1.1"), None, Decimal("1.10")),
    "dates and times": objects(NOON.date(), None, NOON),
    "zones": objects(NOON.replace(tzinfo=ZoneInfo("Asia/Tokyo")), None, NOON),
    "nanoseconds": objects(pd.Timestamp(1, tz="Europe/Oslo"), None, pd.Timedelta(1)),
    "text and bytes": objects("a", None, b"a"),
    "dicts": objects({"a": 1}, None, {2: (1, {"b"})}),
    "dicts with other keys": objects({"a": 1}, None, {"b": 2}),
    "tuples": objects((1, 2), (1, 2), (3, 4)),
    "others": objects(Fraction(1, 3), 1j, uuid.UUID(int=1)),
    "complex": pd.Series([1j, 2, 3 + 1j]),
    "nullable": pd.Series([BIG, 1, None], dtype="Int64"),
    "nullable unsigned": pd.Series([2**64 - 1, 1, None], dtype="UInt64"),
    "periods": pd.Series(["2020-01", "2020-02", None], dtype="period[M]"),
    "intervals": pd.Series(pd.interval_range(0, 3)),
    "bands": pd.Series(pd.cut([0.5, 1.5, 9], [0, 1, 2, 3])),
    "ordered": pd.Series(pd.Categorical(["hi", "mid", "lo"], ["lo", "mid", "hi"], ordered=True)),
    "ordered numbers": pd.Series(pd.Categorical([3, 2, 1], [3, 1, 2], ordered=True)),
    "mixed levels": pd.Series(pd.Categorical([1, "a", "1"], [1, "1", "a"])),
}


@pytest.mark.parametrize("name", PANDAS_COLUMNS)
def test_pandas_columns_come_back_unchanged(tmp_path, name):
    column = PANDAS_COLUMNS[name]
    expected = column[ENDS].reset_index(drop=True)
    for given in pd.DataFrame({"x": X, "kept": column}), {"x": X, "kept": column}:
        design = fw.solve(given, "D", model="x")
        design.save(tmp_path / "out.parquet")
        for result in design, fw.load(tmp_path / "out.parquet"):
            kept = result.to_pandas()["kept"]
            pd.testing.assert_series_equal(kept, expected, check_names=False, check_exact=True)
            assert list(map(repr, kept)) == list(map(repr, expected))
            assert "kept" in str(result)


@pytest.mark.parametrize("values", [[2**64 - 1, 0, 1], [2**70, 0, -1], [BIG, 0, 0.5], [1, 2, "a"]])
def test_a_dicts_lists_come_back_unchanged(values):
    table = fw.solve({"x": X, "kept": values}, "D", model="x").to_arrow()
    assert table["kept"].to_pylist() == values[::2]


def test_objects_are_their_text_in_a_csv_file_and_to_another_model(tmp_path):
    frame = pd.DataFrame({"x": X, **PANDAS_COLUMNS})[["x", "mixed", "intervals"]]
    design = fw.solve(frame, "D", model="x")
    design.save(tmp_path / "out.csv")
    sheet = pd.read_csv(tmp_path / "out.csv", dtype=str)
    assert sheet[["mixed", "intervals"]].values.tolist() == [["1", "(0, 1]"], ["a", "(2, 3]"]]
    assert fw.evaluate(
        design, frame.iloc[ENDS], "D", model="intervals"
    ).efficiency == pytest.approx(1)


def lake_of(folder, first, last, **options):
    pq.write_table(pa.table({"x": [0.0], "id": first}), folder / "0.parquet", **options)
    pq.write_table(pa.table({"x": [1.0], "id": last}), folder / "1.parquet", **options)
    return folder


@pytest.mark.parametrize("statistics", [True, False])
@pytest.mark.parametrize(
    ("first", "last", "kind"),
    [
        ([1], pa.array([2**63 + 156], pa.uint64()), pa.uint64()),
        ([-1], pa.array([2], pa.uint64()), pa.int64()),
        ([-1], pa.array([2**63 + 156], pa.uint64()), None),
        ([1], [0.5], pa.float64()),
        ([BIG], [0.5], None),
        (pa.array([2**24 + 1], pa.int32()), pa.array([0.5], pa.float32()), pa.float64()),
        ([Decimal("0.1")], [0.5], None),
        ([Decimal("0.1")], [BIG], None),
        ([[BIG]], [[0.5]], None),
        ([{"a": 1}], [{"b": 2}], None),
        ([1], ["01"], None),
        ([["a"]], ["a"], None),
        (["a"], [b"a"], None),
        ([NOON], [NOON.replace(tzinfo=dt.UTC)], None),
        ([None], category([0], ["a"]), None),
        (category([0], ["a"], ordered=False), category([0], ["b"]), None),
        ([None], ARROW_COLUMNS["uuid"][:1], pa.uuid()),
    ],
)
def test_files_that_differ_in_type_change_no_value(tmp_path, first, last, kind, statistics):
    (tmp_path / "lake").mkdir()
    lake = lake_of(tmp_path / "lake", first, last, write_statistics=statistics)
    expected = pa.array(first).to_pylist() + pa.array(last).to_pylist()
    design = fw.solve(lake, "D", model="x")
    design.save(tmp_path / "out.parquet")
    fw.prune(lake, "D", model="x", output=tmp_path / "few.parquet")
    for table in (
        design.to_arrow(),
        fw.load(tmp_path / "out.parquet").to_arrow(),
        pq.ParquetFile(tmp_path / "few.parquet").read(use_threads=False),
    ):
        assert table["id"].to_pylist() == expected
        assert kind is None or table["id"].type == kind


@pytest.mark.parametrize("last", [[3 * BIG], [0.5], pa.array([2**63 + 1], pa.uint64())])
@pytest.mark.parametrize("model", [None, "id"])
def test_large_integers_that_the_model_uses_come_back_too(tmp_path, last, model):
    lake = lake_of(tmp_path, [BIG], last)
    design = fw.solve(lake, "D", model=model)
    assert design.to_arrow()["id"].to_pylist() == [BIG, *pa.array(last).to_pylist()]
    assert fw.evaluate(design, lake, "D", model=model).efficiency == pytest.approx(1)


def test_polars_columns_come_back_unchanged(tmp_path):
    frame = pl.DataFrame(
        {
            "x": X,
            "tags": [["u"], ["v"], []],
            "deep": [[{"name": "a", "raw": b"b"}], None, [None]],
            "pair": pl.Series([["a", "b"], ["c", "d"], ["e", "f"]], dtype=pl.Array(pl.String, 2)),
            "kinds": pl.Series([["a"], None, ["b"]], dtype=pl.List(pl.Categorical)),
            "dose": pl.Series(["hi", "lo", "lo"], dtype=pl.Enum(["lo", "mid", "hi"])),
        }
    )
    frame.write_parquet(tmp_path / "in.parquet")
    for given in frame, frame.lazy(), tmp_path / "in.parquet":
        design = fw.solve(given, "D", model="x")
        design.save(tmp_path / "out.parquet")
        for result in design, fw.load(tmp_path / "out.parquet"):
            assert result.to_arrow().select(frame.columns).to_pylist() == frame[ENDS].to_dicts()
            dose = result.to_pandas()["dose"].cat
            assert (dose.ordered, list(dose.categories)) == (True, ["lo", "mid", "hi"])


def test_a_saved_table_of_objects_is_legible_and_serves_as_candidates(tmp_path):
    frame = pd.DataFrame({"x": X, "band": pd.cut(X, [-1, 0, 1]), "mixed": objects("a", 1, "1")})
    frame["dose"] = objects(1, 2, 2.5)
    fw.solve(frame, "D", model="x").save(tmp_path / "out.parquet")
    foreign = pl.read_parquet(tmp_path / "out.parquet", use_pyarrow=False).to_dict(as_series=False)
    assert (foreign["band"], foreign["mixed"]) == (["(-1, 0]", "(0, 1]"], ["a", '"1"'])
    for model, value in ("band", 0.5), ("dose", 0.75):
        assert fw.solve(tmp_path / "out.parquet", "D", model=model).value == pytest.approx(value)


def test_pruned_files_of_several_types_give_the_same_regressors(tmp_path):
    (tmp_path / "lake").mkdir()
    fw.prune(lake_of(tmp_path / "lake", [BIG], [0.5]), "D", output=tmp_path / "few.parquet")
    design = fw.solve(tmp_path / "few.parquet", "D")
    assert design.regressors == ("x", "id")
    assert design.to_arrow()["id"].to_pylist() == [BIG, 0.5]


@pytest.mark.parametrize("model", ["x0", "x1", None])
@pytest.mark.parametrize("large", [BIG, 2**70 + 1])
def test_large_integers_among_python_rows_are_not_rounded(model, large):
    rows = [[0.5, large], [1.0, 3 * large]]
    for given in rows, np.array(rows, object):
        assert fw.solve(given, "D", model=model).to_arrow()["x1"].to_pylist() == [large, 3 * large]


def test_every_field_of_a_record_array_comes_back():
    fields = [("x", ">f8"), ("id", ">i8"), ("z", "c16"), ("pair", "i8", 2)]
    records = np.array([(0, BIG, 1j, [1, 2]), (1, 3, 2j, [3, BIG])], fields)
    table = fw.solve(records, "D", model="x").to_arrow()
    for name in "id", "z", "pair":
        assert table[name].to_pylist() == records[name].tolist()


def test_sparks_far_dates_do_not_wrap_around(tmp_path):
    moments = [dt.datetime(1, 1, 1), NOON, dt.datetime(9999, 12, 31)]
    table = pa.table({"x": X, "until": moments}, metadata={"org.apache.spark.version": "3.5.1"})
    pq.write_table(table, tmp_path / "in.parquet", use_deprecated_int96_timestamps=True)
    design = fw.solve(tmp_path / "in.parquet", "D", model="x")
    assert design.to_arrow()["until"].to_pylist() == moments[::2]


def test_polars_objects_come_back():
    frame = pl.DataFrame({"x": X, "kept": pl.Series([Fraction(1, 3), 1, "a"], dtype=pl.Object)})
    assert fw.solve(frame, "D", model="x").to_arrow()["kept"].to_pylist() == [Fraction(1, 3), "a"]


def test_text_among_objects_is_guarded_in_a_csv_file(tmp_path):
    frame = pd.DataFrame({"x": X, "mixed": objects(-1, 0, "=1+1")})
    fw.solve(frame, "D", model="x").save(tmp_path / "out.csv")
    fw.prune(frame, "D", model="x", output=tmp_path / "few.csv")
    for name in "out.csv", "few.csv":
        assert pd.read_csv(tmp_path / name)["mixed"].tolist() == ["-1", "'=1+1"]


def test_stored_periods_are_legible_in_a_csv_file(tmp_path):
    table = pa.table({"x": X, "month": ARROW_COLUMNS["periods"]})
    fw.solve(table, "D", model="x").save(tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["month"].tolist() == ["2020-01", "2020-03"]


@pytest.mark.parametrize("model", ["site", "C(site)"])
def test_a_key_kept_as_text_serves_a_model_that_uses_it(tmp_path, model):
    (tmp_path / "lake").mkdir()
    lake = lake_with_keys(tmp_path / "lake", ["01", "02"])
    plan = fw.exact(lake, 2, "D", model="x")
    plan.save(tmp_path / "plan.csv")
    plan.save(tmp_path / "plan.parquet")
    for given in plan, tmp_path / "plan.csv", tmp_path / "plan.parquet":
        assert fw.evaluate(given, lake, "D", model=model).efficiency == pytest.approx(1)
