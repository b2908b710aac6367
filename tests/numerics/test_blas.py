"""BLAS's thread count is limited during a solve, and always restored."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fwdesign as fw
from bench.instances import gaussian
from fwdesign.numerics.blas import serial_blas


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
