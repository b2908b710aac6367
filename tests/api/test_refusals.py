"""Bad input is refused, with the cause and the place."""

import numpy as np
import pytest
import scipy.sparse

import fwdesign as fw
from bench.instances import gaussian


@pytest.mark.parametrize("method", ["auto", "away"])
@pytest.mark.parametrize("m", [50, 5000])
@pytest.mark.parametrize(
    ("bad", "name"), [(np.nan, "NaN"), (np.inf, "infinity"), (-np.inf, "infinity"), (1e200, "1e")]
)
def test_bad_cell(small_pool, method, m, bad, name):
    x = gaussian(m, 4)
    x[m - 7, 2] = bad
    with pytest.raises(fw.InputError, match=f"{name}.* at row {m - 7}, column 2"):
        fw.solve(x, method=method)


def test_bad_cell_is_placed_among_the_inputs_own_columns():
    x = gaussian(50, 4)
    x[3, 0] = x[9, 3] = np.nan
    with pytest.raises(fw.InputError, match="row 9, column 3"):
        fw.solve(x, columns=[3, 1])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("m", [50, 5000])
def test_dependent_columns_are_named(small_pool, m, dtype):
    x = gaussian(m, 6) * [1, 1e4, 1, 1, 1e-3, 1]
    x[:, 3] = 2 * x[:, 0] - 0.1 * x[:, 2]
    x[:, 5] = 0
    with pytest.raises(fw.InputError, match=r"'x3' = 2\*'x0' - 0.1\*'x2'; 'x5' = 0 in every row"):
        fw.solve(x.astype(dtype))


@pytest.mark.parametrize(
    ("candidates", "cause"),
    [
        (gaussian(3, 40), "3 candidates for 40 parameters.*transposed"),
        (np.empty((0, 3)), "no rows"),
        (np.empty((3, 0)), "no columns"),
        ([], "no rows"),
        (np.zeros((5, 1)), "'x0' = 0"),
        (np.ones(5), r"shape \(5,\).*x\[:, None\]"),
        (np.ones((5, 2, 2, 2)), "two dimensions"),
        (np.ones((5, 2), complex), "real numbers.*complex"),
        ([["a", "b"], ["c", "d"]], "real numbers"),
        ([[1, 2], [3, None]], "None, not a number, at row 1, column 1"),
        ([[1, 2], [3], [4, 5]], "row 1 has 1"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 3), "masked value at row 1, column 0"),
        (scipy.sparse.eye(4), "sparse"),
        (None, "not NoneType"),
        (np.broadcast_to(1.0, (10**6, 2001)), "limit of 2,000"),
        (gaussian(20, 2) * [1, 1e-170], "'x1' is below 1e-100"),
    ],
)
def test_bad_candidates(candidates, cause):
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(candidates)


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ({"method": "awya"}, "Did you mean 'away'"),
        ({"init": "kyy"}, "Did you mean 'ky'"),
        ({"criterion": "D-opt"}, "Unknown criterion 'D-opt'"),
        ({"max_iters": 3}, "Did you mean 'max_iter'"),
        ({"columns": ["x01"]}, "Did you mean 'x[01]'"),
        ({"columns": [7]}, "no column 7"),
        ({"columns": [0, "x0"]}, "chosen twice"),
        ({"columns": []}, "No columns"),
        ({"columns": 3}, "columns must be a list"),
        ({"tol": 0}, "tol must be a positive"),
        ({"tol": np.nan}, "tol must be a positive"),
        ({"tol": "1e-6"}, "tol must be a positive"),
        ({"max_iter": -1}, "max_iter"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"max_time": -1}, "max_time"),
        ({"seed": -1}, "seed"),
        ({"threads": 0}, "threads"),
        ({"eliminate": "no"}, "True or False"),
        ({"callback": 3}, "callback"),
    ],
)
def test_bad_option(option, cause):
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(gaussian(20, 3), **option)
