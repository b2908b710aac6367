import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fwdesign.passes.selection import promising, shortlist

seeds = st.integers(0, 2**31)
SHAPES = {
    "random": lambda scores: scores,
    "rising": np.sort,
    "tied": np.round,
    "mostly ruled out": lambda scores: np.where(scores > 2.5, scores, -np.inf),
    "high just where they are probed": lambda scores: (
        scores + 9 * (np.arange(len(scores)) % (len(scores) // 1024 | 1) == 0)
    ),
}


@given(st.integers(1, 30_000), st.integers(1, 900), st.booleans(), seeds)
def test_promising_rows_are_few_and_hold_the_highest(size, count, tied, seed):
    scores = np.random.default_rng(seed).exponential(size=size)
    scores = scores.round() if tied else scores
    chosen = promising(scores, count)
    assert len(chosen) <= count
    assert (np.diff(chosen) > 0).all()
    top = min(size, (count + 1) // 2)
    np.testing.assert_array_equal(np.sort(scores[chosen])[-top:], np.sort(scores)[-top:])


@given(st.integers(2, 30_000), st.integers(1, 300), st.sampled_from(sorted(SHAPES)), seeds)
def test_a_shortlist_bounds_all_that_it_leaves_out(size, count, shape, seed):
    scores = SHAPES[shape](np.random.default_rng(seed).normal(size=size + count))
    chosen, bound = shortlist(scores, count)
    assert np.delete(scores, chosen).max() <= bound <= np.sort(scores)[-(count + 1) // 2]
