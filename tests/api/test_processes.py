"""Threads, forks, signals, imports and the kernel cache."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fwdesign as fw
from bench.instances import clusters, gaussian
from fwdesign.numerics.blas import serial_blas

PRELUDE = (
    "import numpy as np, fwdesign as fw; x = np.random.default_rng(0).normal(size=(30000, 6))\n"
)


def python(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize(("method", "shape"), [("auto", (500_000, 30)), ("away", (40_000, 8))])
def test_thread_count_changes_no_bit(criterion, method, shape):
    x, designs = clusters(*shape), set()
    for threads in 1, 2, 5:
        with threadpool_limits(threads):
            design = fw.solve(x, criterion, method=method, threads=threads)
        designs.add((design.support.tobytes(), design.weights.tobytes(), design.efficiency_bound))
    assert len(designs) == 1


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.fixture
def threaded_blas():
    """Where BLAS has one thread anyway, failing to restore it would not show."""
    with threadpool_limits(3, "blas"):
        assert 3 in blas_threads()  # CVXPY's solvers may bring one that has no threads.
        yield


def test_blas_is_restored_by_a_thread_that_did_not_limit_it(threaded_blas):
    before, first, second = blas_threads(), serial_blas(), serial_blas()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert set(blas_threads()) == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == before


def test_a_solve_leaves_other_threads_free_to_limit_blas():
    def limited():
        with threadpool_limits(1):
            return blas_threads()

    fw.solve(gaussian(100, 5))
    with ThreadPoolExecutor(1) as other:
        assert set(other.submit(limited).result()) == {1}


def test_concurrent_calls_agree_and_restore_blas(threaded_blas):
    before, x = blas_threads(), gaussian(60_000, 5)
    with ThreadPoolExecutor(6) as pool:
        designs = list(pool.map(lambda _: fw.solve(x), range(12)))
    assert len({design.weights.tobytes() for design in designs}) == 1
    assert blas_threads() == before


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


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_writes_the_design_so_far(tmp_path):
    x, output = gaussian(50_000, 8), tmp_path / "design.parquet"
    np.save(tmp_path / "x.npy", x)
    arguments = ["solve", tmp_path / "x.npy", "--method=fw", "--tol=1e-9", "--no-eliminate"]
    with subprocess.Popen(
        [sys.executable, "-m", "fwdesign", *arguments, "--progress", "-o", output],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        seen = b""
        while seen.count(b"iteration") < 5 and process.poll() is None:
            seen += process.stderr.read1()
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.stderr.read()
    design = fw.load(output)
    assert (process.returncode, design.status) == (3, "interrupted")
    assert 0.5 < design.efficiency_bound <= design.value / fw.solve(x).value


INTERRUPTED_IMPORT = """
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt(event, arguments):
    if event == "import" and arguments[0] == sys.argv[1]:
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(interrupt)
runpy.run_module("fwdesign", run_name="__main__")
"""


@pytest.mark.parametrize("module", ["click", "numpy", "numpy._core._multiarray_umath", "numba"])
def test_ctrl_c_during_the_commands_imports(module):
    command = [sys.executable, "-c", INTERRUPTED_IMPORT, module]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 130
    assert done.stderr == "error: Interrupted before there was a result. Nothing was written.\n"


STARTING_WORKERS = """
import os, signal
from fwdesign.cluster import connect
signal.signal(signal.SIGINT, signal.default_int_handler)
with connect.local_cluster(1, 1) as client:
    (worker,) = client.run(os.getpid).values()
    os.kill(worker, signal.SIGINT)
    assert client.submit(os.getpid).result(60) == worker
start = connect.LocalCluster
connect.LocalCluster = lambda **options: os.kill(os.getpid(), signal.SIGINT) or start(**options)
try:
    with connect.local_cluster(1, 1):
        print("lost")
except KeyboardInterrupt:
    print("heard")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_spares_the_workers_and_is_heard_while_they_start():
    assert python(STARTING_WORKERS).stdout == "heard\n"


def test_a_parquet_solve_imports_nothing_heavy(tmp_path):
    pd.DataFrame(gaussian(100, 2), columns=["a", "b"]).assign(c="c").to_parquet(tmp_path / "in.pq")
    script = f"""
import sys, fwdesign as fw
design = fw.solve({str(tmp_path / "in.pq")!r})
design.save({str(tmp_path / "out.pq")!r}), str(design)
print(sorted({{"dask", "distributed", "pandas", "matplotlib"}} & sys.modules.keys()))
"""
    assert python(script).stdout == "[]\n"


def test_only_the_first_run_compiles_and_it_says_so(tmp_path):
    script = "import fwdesign as fw; fw.solve([[1.0]], 'D', method='multiplicative', progress=True)"
    first, second = (python(script, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert "Compiling" in first.stderr
    assert "Compiling" not in second.stderr


def test_works_where_no_cache_can_be_written():
    script = """
from numba.core import caching
caching.CacheImpl._locator_classes = []
import fwdesign as fw
print(fw.solve([[2.0]], "D", method="multiplicative").value)
"""
    assert float(python(script).stdout) == pytest.approx(4)
