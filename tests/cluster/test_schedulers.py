"""Where a solve runs: as Dask's configuration says, and from inside a task."""

import os
import threading
import uuid

import dask
import dask.array as da
import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, get_client

import fwdesign as fw
from bench.instances import gaussian
from tests import naive
from tests.conftest import write_lake

pytestmark = pytest.mark.xdist_group("dask")

X = gaussian(2000, 3)


def where_computed(folder):
    """Solve on an array whose chunks leave their marks, and return the (process, thread) pairs."""

    def mark(chunk):
        (folder / f"{os.getpid()}-{threading.get_ident()}").touch()
        return chunk

    array = da.from_array(X, (500, 3)).map_blocks(mark, meta=X[:0])
    naive.check_certificate(fw.solve(array), X)
    return {tuple(map(int, path.name.split("-"))) for path in folder.iterdir()}


@pytest.mark.parametrize("named", ["client", "get", "address"])
def test_a_configured_cluster(cluster, tmp_path, named):
    scheduler = {"client": cluster, "get": cluster.get, "address": cluster.scheduler.address}[named]
    with dask.config.set(scheduler=scheduler):
        processes = {process for process, _ in where_computed(tmp_path)}
    assert processes
    assert processes <= set(cluster.run(os.getpid).values())
    assert cluster.status == "running"


@pytest.mark.parametrize("named", ["threads", "synchronous", "single-threaded", dask.get])
def test_a_configured_local_scheduler_overrides_the_current_client(cluster, tmp_path, named):
    with Client(cluster.scheduler.address), dask.config.set(scheduler=named):
        processes, threads = map(set, zip(*where_computed(tmp_path), strict=True))
    assert processes == {os.getpid()}
    assert (threads == {threading.get_ident()}) == (named != "threads")


@pytest.mark.parametrize("named", ["thread", "distributed", 7])
def test_a_scheduler_that_dask_would_refuse(named):
    with dask.config.set(scheduler=named), pytest.raises(fw.InputError, match=f"={named!r}"):
        fw.solve(da.from_array(X, (500, 3)))


def test_a_persisted_collection_is_scanned_where_it_is_held(cluster):
    array = cluster.persist(da.from_array(X, (500, 3)) + 0)
    naive.check_certificate(fw.solve(array), X)
    frame = cluster.persist(dd.from_pandas(pd.DataFrame(X).add_prefix("c").assign(k=X[:, 0]), 4))
    naive.check_certificate(fw.solve(frame.set_index("k")), X[X[:, 0].argsort()])


def test_calls_from_tasks_that_fill_every_worker(cluster, tmp_path):
    lake = write_lake(tmp_path / "lake", X, 3)
    persisted = cluster.persist(da.from_array(X, (500, 3)) + 0)

    def solve(kind):
        if kind == "path":
            return fw.solve(lake, client=get_client())
        if kind == "persisted":
            return fw.solve(persisted)
        frame = dd.from_pandas(pd.DataFrame(X).add_prefix("c").assign(k=range(len(X))), 4)
        return fw.solve(frame.set_index("k"))

    for kind in "path", "persisted", "lazy":
        tasks = [
            cluster.submit(solve, kind, key=uuid.uuid4().hex, workers=[worker])
            for worker in [*cluster.nthreads()] * 2
        ]
        for task in tasks:
            naive.check_certificate(task.result(timeout=120), X)
