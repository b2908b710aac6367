"""The numbering of choice sets."""

import itertools
import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fwdesign.sources.sets import Ranks


@given(st.integers(1, 6), st.integers(0, 6))
def test_the_order_is_that_of_itertools(size, spare):
    ranks = Ranks(size + spare, size)
    members = np.array(list(itertools.combinations(range(size + spare), size)))
    assert ranks.count == len(members)
    assert (ranks.members_of(np.arange(ranks.count)) == members).all()
    assert (ranks.numbers_of(members) == np.arange(ranks.count)).all()


@given(st.sets(st.integers(0, 13_999), min_size=5, max_size=5))
def test_numbers_near_the_end_of_int64(chosen):
    members, ranks = sorted(chosen), Ranks(14_000, 5)
    later = sum(math.comb(13_999 - member, 5 - k) for k, member in enumerate(members))
    number = math.comb(14_000, 5) - 1 - later
    assert ranks.numbers_of(np.array([members])).tolist() == [number]
    assert ranks.members_of(np.array([number])).tolist() == [members]
