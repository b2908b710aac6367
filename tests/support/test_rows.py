import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bench.instances import gaussian
from fwdesign.support.arrays import Rows
from tests.conftest import LAYOUTS

seeds = st.integers(0, 2**31)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=6), st.sampled_from(sorted(LAYOUTS)), seeds)
def test_rows_chosen_among_parts_equal_those_chosen_from_the_whole(sizes, layout, seed):
    x = np.asarray(LAYOUTS[layout](gaussian(sum(sizes), 3, seed)), np.float64)
    numbers, cuts = 7 * np.arange(len(x)), np.cumsum(sizes)[:-1]
    parts = list(map(Rows, np.split(numbers, cuts), np.split(x, cuts)))
    positions = np.flatnonzero(np.random.default_rng(seed).random(len(x)) < 0.5)
    chosen = Rows.among(parts, positions)
    assert np.array_equal(chosen.numbers, numbers[positions])
    assert np.array_equal(chosen.x, x[positions])
