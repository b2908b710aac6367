"""Orthogonal arrays, by counting their pairs of levels."""

import itertools

import numpy as np
import pytest

import fwdesign as fw
from fwdesign.exchange.orthogonal_arrays import stacked


@pytest.mark.parametrize(
    ("levels", "factors", "runs", "filled"),
    [
        (3, 4, 20, 18),
        (3, 7, 46, 45),
        (3, 13, 27, 27),
        (4, 5, 16, 16),
        (4, 10, 300, 256),
        (5, 11, 175, 175),
        (7, 15, 100, 98),
        (8, 9, 64, 64),
        (9, 19, 162, 162),
    ],
)
def test_every_pair_of_levels_comes_equally_often(levels, factors, runs, filled):
    array = stacked(levels, factors, runs, np.random.default_rng(0))
    assert array.shape == (filled, factors)
    for first, second in itertools.combinations(array.T, 2):
        assert set(np.bincount(first * levels + second)) == {filled // levels**2}


@pytest.mark.parametrize(("levels", "factors", "runs"), [(6, 3, 72), (5, 8, 49), (4, 6, 63)])
def test_none_is_made_up(levels, factors, runs):
    assert stacked(levels, factors, runs, np.random.default_rng(0)) is None


@pytest.mark.parametrize("replicates", [True, False])
def test_the_search_starts_from_them(replicates):
    grid = fw.grid({f"f{k}": list("abcde") for k in range(9)})
    plan = fw.exact(grid, 100, "D", model="linear", replicates=replicates)
    sheet = plan.to_pandas()
    assert set(sheet.groupby(["f0", "f8"], observed=True).size()) == {4}
    assert plan.efficiency_bound > 1 - 1e-5
