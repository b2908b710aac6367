"""Of a wide Dask DataFrame, the unused columns are computed only where the chosen rows lie."""

import uuid

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fwdesign as fw
from fwdesign.cluster.lowering import TUNING

pytestmark = pytest.mark.skipif(
    dask.config.get(TUNING, None) is None, reason="This Dask always joins narrow partitions."
)

WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 20))).add_prefix("c")
WIDE["site"] = pd.Categorical(np.arange(2000) % 3).rename_categories(["n", "s", "w"])
WIDE["count"] = np.arange(2000)


def counted(loads, noise=lambda: 0.0):
    # Dask hands back a live frame of the same name, which would count in another test's list.
    name = uuid.uuid4().hex

    def load(k, columns=None, _=name):
        rows = WIDE[100 * k :][:100][list(WIDE) if columns is None else columns]
        loads.append(rows.shape[1])
        return rows.assign(c1=rows["c1"] + noise()) if "c5" in rows else rows

    return dd.from_map(load, range(20), meta=WIDE[:0])


@pytest.mark.parametrize(
    "keywords",
    [{"columns": ["c1", 2]}, {"model": "c1 + c10", "where": "site != 's'"}],
)
def test_only_partitions_with_a_chosen_row_are_computed_whole(small_pool, keywords):
    loads = []
    design, expected = fw.solve(counted(loads), "D", **keywords), fw.solve(WIDE, "D", **keywords)
    assert design.to_pandas().drop(columns="weight").to_dict() == (
        expected.to_pandas().drop(columns="weight").to_dict()
    )
    assert sum(width > 3 for width in loads) == len(set(design.support // 100))


def test_columns_that_were_not_foreseen_are_computed_too():
    design = fw.solve(counted([]), "D", columns=[1, -1])
    assert design.value == pytest.approx(fw.solve(WIDE, "D", columns=[1, -1]).value, rel=1e-5)


def test_the_whole_partition_must_agree_with_what_was_scanned():
    with pytest.raises(fw.InputError, match="changed between two passes"):
        fw.solve(counted([], noise=lambda: 1.0), "D", columns=["c1", "c2"])


def test_parquet_with_a_filter_and_a_gap_in_integers(tmp_path):
    for k in range(4):
        rows = WIDE[500 * k :][:500].astype({"count": "Int64"})
        rows.loc[:, "count"] = pd.NA if k else rows["count"]
        rows.to_parquet(tmp_path / f"{k}.parquet", index=False)
    frame = dd.read_parquet(tmp_path).astype({"count": float})
    frame = frame.map_partitions(lambda rows: rows, meta=frame._meta.astype({"count": int}))
    design = fw.solve(frame[frame["c0"] > 0], "D", columns=["c1", "c2"])
    chosen = WIDE[WIDE["c0"] > 0].iloc[design.support]
    assert design.to_pandas()["c19"].tolist() == chosen["c19"].tolist()
    assert design.to_arrow()["count"].to_pylist() == [k if k < 500 else None for k in chosen.index]


@pytest.mark.parametrize("function", [fw.solve, fw.exact])
def test_limits_add_only_their_own_columns(small_pool, function):
    limits = [fw.Total("abs(c7)", at_most=5), fw.Count("site", at_most="count * 0 + 3")]
    keywords, loads = {"criterion": "D", "columns": ["c1", "c2"], "subject_to": limits}, []
    design = function(counted(loads), runs=8, **keywords)
    assert design.value == pytest.approx(function(WIDE, runs=8, **keywords).value, rel=1e-3)
    assert sum(width > 5 for width in loads) == len(set(design.support // 100))
