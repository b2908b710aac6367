import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fwdesign as fw
from bench.instances import gaussian
from tests import naive

X = gaussian(3000, 3)
FRAME = pd.DataFrame(X, columns=["a", "b.c", "d (é)"])


@pytest.fixture
def path(tmp_path, small_pool, monkeypatch):
    monkeypatch.setattr("fwdesign.support.tuning.PARQUET_PART_VALUES", 1000)
    return tmp_path / "candidates.parquet"


@pytest.mark.parametrize("group", [7, 500, 10**6])
def test_numeric_columns_are_the_regressors(path, criterion, group):
    day = pd.Timestamp("2020-01-01").as_unit("us")  # Parquet has no seconds.
    frame = FRAME.assign(label=[f"run {k}" for k in range(3000)], day=day)
    frame.to_parquet(path, row_group_size=group)
    design = fw.solve(path, criterion)
    naive.check_certificate(design, X)
    assert "3: 'a', 'b.c', 'd (é)'" in str(design)
    assert "Not used as regressors: 'label', 'day'" in str(design)
    pd.testing.assert_frame_equal(
        design.to_pandas().iloc[:, 2:], frame.iloc[design.support].reset_index(drop=True)
    )


@pytest.mark.parametrize("names", [[None], ["id"], ["site", "id"]])
def test_a_stored_index_is_kept_but_is_no_regressor(path, names):
    levels = [np.random.default_rng(k).permutation(3000) for k in range(len(names))]
    FRAME.set_index(levels).rename_axis(names).to_parquet(path)
    design = fw.solve(path)
    assert design.regressors == tuple(FRAME.columns)
    assert design.to_arrow().columns[-1].to_pylist() == levels[-1][design.support].tolist()


def test_chosen_columns_of_every_numeric_type(path):
    whole = (X * 20).round()
    columns = {
        "small": pa.array(whole[:, 0]).cast(pa.int8()),
        "flag": X[:, 1] > 0,
        "money": [decimal.Decimal(int(v)) / 4 for v in whole[:, 2]],
        "half": whole[:, 1].astype(np.float16),
        "big": 2**60 + np.arange(3000),
    }
    pq.write_table(pa.table(columns), path)
    design = fw.solve(path, columns=["money", "flag", "small", "half"])
    naive.check_certificate(design, np.c_[whole[:, 2] / 4, X[:, 1] > 0, whole[:, :2]])
    assert design.to_arrow().drop_columns(["row", "weight"]) == pa.table(columns).take(
        design.support
    )


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float32(), 3), pa.list_(pa.float64()), pa.large_list(pa.float64())]
)
def test_one_list_column_holds_the_regressors(path, kind):
    x = X.astype(np.float32).astype(float)
    pq.write_table(pa.table({"id": np.arange(3000), "vector": pa.array(x.tolist(), kind)}), path)
    design = fw.solve(path)
    assert design.regressors == ("vector[0]", "vector[1]", "vector[2]")
    naive.check_certificate(design, x)
    assert design.to_arrow()["vector"].to_pylist() == x[design.support].tolist()
    naive.check_certificate(
        fw.solve(path, columns=["vector", "id"]), np.c_[x, range(3000)], slack=1e-7
    )


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        (None, r"missing value \(null\) at row 2345, column 'v'"),
        ([1.0, None, 2.0], r"missing value \(null\) at row 2345, column 'v'"),
        ([1.0, np.nan, 2.0], r"NaN at row 2345, column 'v\[1\]'"),
        ([1.0, 2.0], "list of 2 numbers, where the first row has 3, at row 2345"),
    ],
)
def test_bad_list(path, cell, cause):
    cells = X.tolist()
    cells[2345] = cell
    pq.write_table(pa.table({"v": cells}), path)
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(path)


@pytest.mark.parametrize(("cell", "cause"), [(None, "null"), (np.nan, "NaN"), (np.inf, "infinity")])
def test_bad_cell(path, cell, cause):
    values = X[:, 1].tolist()
    values[2345] = cell
    pq.write_table(pa.table({"a": X[:, 0], "b": values}), path, row_group_size=400)
    with pytest.raises(
        fw.InputError, match=f"{cause}.* at row 2345, column 'b'.*candidates.parquet"
    ):
        fw.solve(path)


@pytest.mark.parametrize(
    ("table", "columns", "cause"),
    [
        (pa.table({"a": pa.array([], pa.float64())}), None, "no rows"),
        (pa.table({"a": ["x"]}), None, "no numeric column.*'a'"),
        (pa.table({"a": ["x"], "b": [1]}), ["a"], "'a'.*holds string"),
        (pa.table({"depth": [1.0]}), ["Dept"], "Did you mean 'depth'"),
        (pa.table({"a": [[1.0]], "b": [[1.0]]}), None, "several columns of lists"),
        (pa.table([[1.0], [2.0]], ["a", "a"]), None, "2 columns called 'a'"),
    ],
)
def test_bad_table(path, table, columns, cause):
    pq.write_table(table, path)
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(path, columns=columns)


def test_bad_file(path):
    FRAME.to_parquet(path)
    whole = path.read_bytes()
    with pytest.raises(fw.InputError, match=r"no such file.*Did you mean .*candidates\.parquet"):
        fw.solve(path.with_name("candidate.parquet"))
    for content, cause in (b"", "is empty"), (whole[:9000], "truncated"), (b"1,2", "not a Parquet"):
        path.write_bytes(content)
        with pytest.raises(fw.InputError, match=f"candidates.parquet.*{cause}"):
            fw.solve(path)


def test_prune_writes_the_survivors(path, criterion):
    FRAME.assign(row="mine").to_parquet(path, row_group_size=30)
    rows = fw.prune(path, criterion, tol=1e-2, output=path.with_name("kept.parquet"))
    kept = pd.read_parquet(path.with_name("kept.parquet"))
    assert list(kept.columns) == ["row", *FRAME.columns, "row_input"]
    np.testing.assert_array_equal(kept["row"], rows)
    np.testing.assert_array_equal(kept[FRAME.columns], X[rows])
