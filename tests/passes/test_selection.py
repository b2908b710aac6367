import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fwdesign.passes.selection import promising

seeds = st.integers(0, 2**31)


@given(st.integers(1, 30_000), st.integers(1, 900), st.booleans(), seeds)
def test_promising_rows_are_few_and_hold_the_highest(size, count, tied, seed):
    scores = np.random.default_rng(seed).exponential(size=size)
    scores = scores.round() if tied else scores
    chosen = promising(scores, count)
    assert len(chosen) <= count
    assert (np.diff(chosen) > 0).all()
    top = min(size, (count + 1) // 2)
    np.testing.assert_array_equal(np.sort(scores[chosen])[-top:], np.sort(scores)[-top:])
