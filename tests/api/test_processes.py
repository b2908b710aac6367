"""Threads, forks, and what a solve imports."""

import os

import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import fwdesign as fw
from bench.instances import clusters, gaussian
from tests.conftest import python

PRELUDE = (
    "import numpy as np, fwdesign as fw; x = np.random.default_rng(0).normal(size=(30000, 6))\n"
)


@pytest.mark.parametrize(("method", "shape"), [("auto", (500_000, 30)), ("away", (40_000, 8))])
def test_thread_count_changes_no_bit(criterion, method, shape):
    x, designs = clusters(*shape), set()
    for threads in 1, 2, 5:
        with threadpool_limits(threads):
            design = fw.solve(x, criterion, method=method, threads=threads)
        designs.add((design.support.tobytes(), design.weights.tobytes(), design.efficiency_bound))
    assert len(designs) == 1


def test_concurrent_calls_under_the_workqueue_layer():
    script = """
from concurrent.futures import ThreadPoolExecutor
import numba
solve = lambda _: fw.solve(x, method="away", eliminate=False, tol=1e-3).value
print(len(set(ThreadPoolExecutor(4).map(solve, range(8)))), numba.threading_layer())
"""
    done = python(PRELUDE + script, NUMBA_THREADING_LAYER="workqueue", NUMBA_NUM_THREADS="2")
    assert done.stdout == "1 workqueue\n"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_solve():
    script = """
import os
value = fw.solve(x, method="away").value
if os.fork() == 0:
    os._exit(7 if fw.solve(x, method="away").value == value else 1)
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert python(PRELUDE + script).stdout == "7\n"


def test_a_parquet_solve_imports_nothing_heavy(tmp_path):
    pd.DataFrame(gaussian(100, 2), columns=["a", "b"]).assign(c="c").to_parquet(tmp_path / "in.pq")
    script = f"""
import sys, fwdesign as fw
design = fw.solve({str(tmp_path / "in.pq")!r})
design.save({str(tmp_path / "out.pq")!r}), str(design)
print(sorted({{"dask", "distributed", "pandas", "matplotlib"}} & sys.modules.keys()))
"""
    assert python(script).stdout == "[]\n"


def test_results_need_no_heavy_library_until_they_are_shown():
    script = """
import sys
from fwdesign.results import design, ellipsoid, evaluation, exact
print(sorted({"pyarrow", "pandas", "matplotlib"} & sys.modules.keys()))
"""
    assert python(script).stdout == "[]\n"
