"""Dask collections: the same answer under every scheduler."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import fwdesign as fw
from bench.instances import clusters
from fwdesign.cluster import graph
from fwdesign.cluster.connect import choose_client
from fwdesign.passes.fetch import Span
from fwdesign.passes.totals import Count
from tests import naive
from tests.conftest import write_lake

X = clusters(6000, 4)
FRAME = pd.DataFrame(X, columns=list("abcd")).assign(label=[f"r{k}" for k in range(6000)])
POSITIVE = X[:, 0] > 0

pytestmark = [pytest.mark.xdist_group("dask"), pytest.mark.usefixtures("small_pool")]


@pytest.fixture
def client(any_client):
    return any_client


def filtered():
    array = da.from_array(X, chunks=(700, 3))
    return array[array[:, 0] > 0]


COLLECTIONS = {
    "even": (lambda: da.from_array(X, chunks=(150, 4)), X),
    "one chunk": (lambda: da.from_array(X, chunks=-1), X),
    "split columns": (lambda: da.from_array(X, chunks=(1000, 3)), X),
    "empty chunks": (lambda: da.from_array(X, chunks=((0, 1, 2999, 0, 3000, 0), (4,))), X),
    "unknown sizes": (filtered, X[POSITIVE]),
    "unknown width": (
        lambda: da.from_array(X, 900)[:, da.from_array(np.arange(4)) != 1],
        X[:, [0, 2, 3]],
    ),
    "shared reduction": (lambda: (a := da.from_array(X, (900, 4))) - a.mean(0), X - X.mean(0)),
    "integers": (lambda: da.from_array(X * 9, chunks=(900, 4)).astype(int), (X * 9).astype(int)),
    "frame": (lambda: dd.from_pandas(FRAME, npartitions=7), X),
    "filtered frame": (lambda: dd.from_pandas(FRAME, chunksize=200).query("a > 0"), X[POSITIVE]),
    "frame's array": (lambda: dd.from_pandas(FRAME, 5)[list("abcd")].to_dask_array(), X),
}


@pytest.mark.parametrize("name", COLLECTIONS)
def test_any_chunking(client, name):
    make, x = COLLECTIONS[name]
    design = fw.solve(make(), client=client)
    assert design.status == "optimal"
    naive.check_certificate(design, x)
    np.testing.assert_allclose(design.to_pandas().iloc[:, 2 : 2 + x.shape[1]], x[design.support])


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1000, 7000, name="serial"),
        pd.Index([f"s{k:04}" for k in range(6000)], name="a"),
        pd.date_range("2020-01-01", periods=6000, freq="h"),
    ],
)
def test_a_frames_index_is_kept_as_in_pandas(client, index):
    frame = FRAME.set_axis(index)
    design, expected = fw.solve(dd.from_pandas(frame, 7), client=client), fw.solve(frame)
    assert design.regressors == tuple("abcd")
    assert design.to_pandas().columns.tolist() == expected.to_pandas().columns.tolist()
    assert design.to_pandas().iloc[:, -1].tolist() == index[design.support].tolist()


def test_a_lake_gives_the_same_bits_on_threads_and_workers(cluster, tmp_path, criterion):
    lake = write_lake(tmp_path / "lake", X, files=40, label=True)
    here, there = fw.solve(lake, criterion), fw.solve(lake, criterion, client=cluster)
    assert here.to_arrow() == there.to_arrow()
    assert here.passes == there.passes


def test_read_parquet_is_lazy_and_in_row_order(client, tmp_path):
    array = fw.read_parquet(write_lake(tmp_path / "lake", X, files=12), columns=["c3", "c0"])
    assert array.shape == (6000, 2)
    assert array.numblocks[0] >= 12
    np.testing.assert_array_equal(array.compute(scheduler=client or "threads"), X[:, [3, 0]])
    naive.check_certificate(fw.solve(array, client=client), X[:, [3, 0]])


def test_away_steps_and_prune_on_chunks(client, tmp_path):
    frame = dd.from_pandas(FRAME, npartitions=7)
    naive.check_certificate(fw.solve(frame, method="away", init="ky", client=client), X)
    rows = fw.prune(frame, client=client, output=tmp_path / "kept.parquet")
    np.testing.assert_array_equal(rows, fw.prune(X))
    assert pd.read_parquet(tmp_path / "kept.parquet")["label"].tolist() == [f"r{k}" for k in rows]


def test_passes_count_every_chunk_computed():
    computed = []
    array = da.from_array(X, (500, 4)).map_blocks(
        lambda c: computed.append(len(c)) or c, meta=X[:0]
    )
    assert fw.solve(array, memory_limit=0).passes == pytest.approx(sum(computed) / len(X))


def test_bad_collections(client):
    x = X.copy()
    x[4321, 2] = np.nan
    array = da.from_array(X, (500, 4))
    for given, cause in (
        (da.from_array(x, (500, 2)), "NaN at row 4321, column 2"),
        (array[:, 0], "two dimensions"),
        (array[:0], "no rows"),
        (array.map_blocks(lambda c: c[1:], meta=X[:0]), r"shape \(499, 4\).*declares \(500, 4\)"),
        (
            array.map_blocks(lambda c: np.random.default_rng().random(c.shape), meta=X[:0]),
            "changed",
        ),
        (dd.from_pandas(FRAME, 3)["a"], "Dask Series"),
        (dd.from_pandas(FRAME, 3).query("a > 99"), "no rows"),
    ):
        with pytest.raises(fw.InputError, match=cause):
            fw.solve(given, client=client)


def test_nothing_is_left_behind_and_the_users_things_are_kept(cluster):
    array = cluster.persist(da.from_array(X, (500, 4)) + 0)
    array.sum().compute(scheduler=cluster)
    naive.check_certificate(fw.solve(array, client=cluster), X)
    with pytest.raises(ZeroDivisionError):
        fw.solve(array, client=cluster, callback=lambda record: record.stage == "pass" and 1 / 0)
    assert cluster.status == "running"
    held = cluster.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))
    assert not [key for key in held if "fwdesign" in str(key)]
    np.testing.assert_array_equal(array.compute(scheduler=cluster), X)


def test_the_current_client_is_used_unless_dask_is_told_otherwise(cluster, tmp_path):
    lake = write_lake(tmp_path / "lake", X, files=3)
    assert choose_client(None) is None
    with Client(cluster.scheduler.address) as current:
        before = current.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        fw.solve(lake)
        assert current.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before
        assert current.submit(fw.solve, lake).result().status == "optimal"
        with dask.config.set(scheduler="threads"):
            assert choose_client(None) is None
    with pytest.raises(fw.ClusterError, match="closed"):
        fw.solve(lake, client=current)
    with pytest.raises(fw.InputError, match=r"must be a distributed\.Client"):
        fw.solve(lake, client="tcp://127.0.0.1:1")


def test_results_are_merged_in_a_tree():
    plan = graph.plan(Span(), dict.fromkeys(range(2000), "block"))
    assert max(len(node.dependencies) for node in plan.graph.values()) == 32
    assert sum(plan.milestones.values()) == 2000


def test_a_local_cluster_listens_on_loopback_only(cluster):
    import psutil

    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening = [c for p in processes for c in p.net_connections() if c.status == "LISTEN"]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}


@pytest.mark.parametrize(("chunks", "reports"), [(1, 1), (10, 10), (320, 10)])
def test_progress_moves_however_many_chunks_there_are(chunks, reports):
    work = graph.plan(Count(), dict.fromkeys(range(chunks), "a block"))
    assert (len(work.milestones), sum(work.milestones.values())) == (reports, chunks)
