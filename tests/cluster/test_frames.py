"""Dask input as real pipelines leave it: with empty partitions, and shuffled."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fwdesign as fw
from bench.instances import gaussian
from tests import naive
from tests.models import test_groups

pytestmark = [pytest.mark.xdist_group("dask"), pytest.mark.usefixtures("small_pool")]

X = gaussian(1800, 3)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(
    serial=np.arange(1800),
    lot=np.arange(1800) % 600,
    site=np.repeat(["w", "n", "s"], 600),
    dose=pd.Categorical(np.tile(["lo", "hi"], 900), ["lo", "hi"], ordered=True),
)
ABC = list("abc")

#: Which of six partitions have rows.
FILLED = {"first empty": [1, 2, 3, 4, 5], "last empty": [0, 1, 2], "gaps": [1, 4], "one left": [3]}


@pytest.fixture(params=FILLED.values(), ids=FILLED)
def kept(request):
    return np.flatnonzero(np.isin(np.arange(1800) // 300, request.param))


def test_empty_chunks_anywhere(any_client, kept):
    sizes = tuple(np.bincount(kept // 300, minlength=6).tolist())
    declared = da.from_array(X[kept], (sizes, (2, 1)))
    filtered = da.from_array(X, (300, 3))[da.from_array(np.isin(np.arange(1800), kept), 300)]
    for array in declared, filtered:
        design = fw.solve(array, "D", client=any_client)
        assert design.status == "optimal"
        naive.check_certificate(design, X[kept])
    ball = fw.enclosing_ball(filtered, client=any_client)
    assert ball.radius == pytest.approx(fw.enclosing_ball(X[kept]).radius, rel=1e-5)


def test_empty_partitions_under_a_formula(any_client, kept):
    lazy, frame = dd.from_pandas(FRAME, 6), FRAME.iloc[kept].reset_index(drop=True)
    model = "scale(a) + b * dose" + (" + site" if frame["site"].nunique() > 1 else "")
    design = fw.solve(lazy[lazy["serial"].isin(kept)], "I", model=model, client=any_client)
    expected = fw.solve(frame, "I", model=model)
    assert (design.regressors, design.candidate_count) == (expected.regressors, len(kept))
    assert design.value == pytest.approx(expected.value, rel=1e-5)
    assert design.to_pandas()["serial"].tolist() == kept[design.support].tolist()


def test_partitions_with_categories_of_their_own_or_only_missing_values(any_client):
    frame = FRAME.assign(a=FRAME["a"].mask((FRAME["serial"] // 300).isin([0, 5])))
    lazy = dd.from_pandas(frame, 6).astype({"site": "category"})
    options = {"model": "a + site", "missing": "skip"}
    design = fw.solve(lazy[lazy["serial"] // 300 != 2], "I", client=any_client, **options)
    expected = fw.solve(frame[frame["serial"] // 300 != 2], "I", **options)
    assert (design.regressors, design.skipped) == (expected.regressors, 600)
    assert design.value == pytest.approx(expected.value, rel=1e-5)


def merged(frame, **options):
    right = dd.from_pandas(FRAME[["serial", "c"]].iloc[::-1].reset_index(drop=True), 4)
    return frame.drop(columns="c").merge(right, on="serial", broadcast=False, **options)


SHUFFLES = {
    "merge": merged,
    "shuffle": lambda frame: frame.shuffle("lot"),
    "set_index": lambda frame: frame.set_index("lot"),
    "sort": lambda frame: frame.sort_values("site"),
    "groupby": lambda frame: frame.groupby("lot")[[*ABC, "serial"]].first(split_out=4),
}


@pytest.mark.parametrize("name", SHUFFLES)
def test_shuffled_rows_are_numbered_as_a_task_shuffle_leaves_them(any_client, name):
    lazy = SHUFFLES[name](dd.from_pandas(FRAME, 6))
    design = fw.solve(lazy, "D", columns=ABC, client=any_client, threads=2, memory_limit=0)
    assert dask.config.get("dataframe.shuffle.method", None) is None
    with dask.config.set({"dataframe.shuffle.method": "tasks", "scheduler": "sync"}):
        frame = pd.concat(dask.compute(*lazy.to_delayed()))
    assert design.status == "optimal"
    naive.check_certificate(design, frame[ABC].to_numpy())
    assert design.to_pandas()["serial"].tolist() == frame["serial"].iloc[design.support].tolist()
    assert "shuffled" in design.notes[0]


@pytest.mark.parametrize("as_array", [False, True])
def test_a_shuffle_that_races_is_computed_once(any_client, as_array):
    method = "disk" if any_client is None else "p2p"
    lazy = merged(dd.from_pandas(FRAME, 6), shuffle_method=method)
    # Whatever the order of arrival, a second computation would give another.
    lazy = lazy.map_partitions(lambda part: part.sample(frac=1), meta=lazy._meta)[ABC]
    given = lazy.to_dask_array() if as_array else lazy
    design = fw.solve(given, "D", client=any_client, threads=2, memory_limit=0)
    rows = design.to_pandas().iloc[:, 2:].to_numpy()
    information = rows.T @ (rows * design.weights[:, None])
    assert np.sum(X @ np.linalg.inv(information) * X, axis=1).max() <= 3 * (1 + 1e-6)
    assert set(map(tuple, rows)) <= set(map(tuple, X))


@pytest.mark.parametrize(
    "change",
    [
        lambda part: part.assign(site=np.random.default_rng().choice(["n", "s"], len(part))),
        lambda part: part[np.random.default_rng().random(len(part)) < 0.5],
    ],
    ids=["labels", "length"],
)
def test_a_frame_that_changes_is_refused(change):
    lazy = dd.from_pandas(FRAME, 6)
    with pytest.raises(fw.InputError, match="changed between two passes"):
        fw.solve(lazy.map_partitions(change, meta=lazy._meta), model="a + site")


def test_groups_that_straddle_partitions_and_files(cluster, small_pool, tmp_path):
    table, options = test_groups.LARGE, test_groups.MODEL
    options = options | {"runs": 10, "subject_to": fw.Total("cost", at_most=40)}
    here = fw.solve(table, "D", **options)
    lake = test_groups.as_lake(table, tmp_path, [101, 400])
    for form in dd.from_pandas(table, npartitions=4), lake:
        there = fw.solve(form, "D", client=cluster, **options)
        assert there.value == pytest.approx(here.value, rel=2e-6)
        test_groups.assert_lists_its_lines(there, table)
