import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fwdesign.numerics.sparse import SparseRows, pair_table


def mostly_zero(m, full, slots, has_values, seed):
    rng = np.random.default_rng(seed)
    x = np.zeros((m, 60))
    for _ in range(slots):
        x[np.arange(m), rng.integers(60, size=m)] = rng.normal(size=m) if has_values else 1
    x[:, rng.choice(60, full, replace=False)] = 5 + rng.normal(size=(m, full))
    return x


@given(st.integers(20, 600), st.integers(0, 10), st.integers(1, 4), st.booleans(), st.integers(0))
def test_forms_and_sums_are_numpys(m, full, slots, has_values, seed):
    x, rng = mostly_zero(m, full, slots, has_values, seed), np.random.default_rng(seed)
    rows, matrix = SparseRows.of(x), rng.normal(size=(60, 60))
    weights = rng.normal(size=m) * rng.integers(2, size=m)
    forms = rows.forms(pair_table(rows.basis @ matrix @ rows.basis.T))
    np.testing.assert_allclose(forms, np.einsum("ia,ab,ib->i", x, matrix, x), atol=1e-9)
    gram = rows.basis.T @ rows.gram(weights) @ rows.basis
    np.testing.assert_allclose(gram, (x.T * weights) @ x, atol=1e-9)


@pytest.mark.parametrize("x", [np.ones((50, 40)), np.ones((50, 3)), np.tril(np.ones((50, 40)))])
def test_full_rows_are_not_sparse(x):
    assert SparseRows.of(x) is None
