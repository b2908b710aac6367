import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fwdesign.numerics import products

pytestmark = pytest.mark.usefixtures("all_wide")


@given(st.integers(1, 300), st.integers(1, 110), st.sampled_from([np.float32, np.float64]))
def test_products_match_numpy_whatever_the_threads(m, n, dtype):
    rng = np.random.default_rng([m, n])
    x, square = rng.normal(size=(m, n)).astype(dtype), rng.normal(size=(n, n))
    weights, upper = rng.normal(size=m) * (rng.random(m) < 0.8), np.triu(square)

    def compute(threads):
        with products.sharing(threads):
            return (
                products.times(x, square),
                products.times(x, upper),
                products.quadratic_forms(x, square),
                np.triu(products.weighted_gram(x, weights)),
            )

    symmetric = upper + np.triu(square, 1).T
    wanted = x @ square, x @ upper, ((x @ symmetric) * x).sum(1), np.triu((x.T * weights) @ x)
    for alone, shared, naive in zip(compute(1), compute(3), wanted, strict=True):
        assert np.array_equal(alone, shared)
        assert np.allclose(alone, naive, rtol=0, atol=3000 * np.finfo(dtype).eps)


def test_pieces_run_at_once_and_are_not_shared_out_again():
    both = threading.Barrier(2, timeout=30)

    def work(rows):
        both.wait()
        return set(products.in_pieces(lambda _: threading.get_ident(), 128, 1))

    with products.sharing(2):
        first, second = products.in_pieces(work, 64, 1)
    assert len(first) == len(second) == 1
    assert first != second


def test_a_helpers_error_reaches_the_caller():
    both, caller = threading.Barrier(2, timeout=30), threading.get_ident()

    def work(rows):
        both.wait()
        if threading.get_ident() != caller:
            raise MemoryError

    with products.sharing(2), pytest.raises(MemoryError):
        products.in_pieces(work, 64, 1)
