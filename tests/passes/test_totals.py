import numpy as np
import pytest

from bench.instances import gaussian
from fwdesign.passes.candidates import Batch
from fwdesign.passes.totals import Extent
from tests.conftest import LAYOUTS


class Held:
    def __init__(self, x):
        self.batches = lambda: [Batch(x[:0], 0), Batch(x, 0)]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(1, 1), (5, 3), (101, 23)])
def test_the_extent_is_each_columns_largest_magnitude(shape, layout):
    x = LAYOUTS[layout](gaussian(*shape))
    np.testing.assert_array_equal(Extent()(Held(x), 0)[0], np.abs(x).max(axis=0))
