from dataclasses import dataclass

import numpy as np
import pytest

from bench.instances import gaussian
from fwdesign.numerics.metric import Metric
from fwdesign.passes.candidates import Batch, Block
from fwdesign.passes.proposals import Propose


@dataclass
class InSmallBatches(Block):
    x: np.ndarray
    start = 0
    size = 5000

    def batches(self):
        return (Batch(self.x[first : first + 50], first) for first in range(0, self.size, 50))


@pytest.mark.parametrize("order", ["shuffled", "rising", "falling", "tied"])
def test_a_cap_does_not_make_a_block_hold_all_its_rows(order):
    x = gaussian(5000, 3)
    ranks = np.argsort((x**2).sum(axis=1))
    x = {"shuffled": x, "rising": x[ranks], "falling": x[ranks[::-1]], "tied": np.sign(x)}[order]
    scores, metric = (x**2).sum(axis=1), Metric(np.eye(3), None, np.full(3, 1e-15))
    found, cached = Propose(metric, 120, 0.01, 0.01, 0.0, least=120)(InSmallBatches(x), 0)
    assert len(cached.rows) <= 2 * 120 + 50
    assert np.array_equal(found.rows.x, x[found.rows.numbers])
    assert np.array_equal(np.sort(scores[found.rows.numbers])[-60:], np.sort(scores)[-60:])
    assert np.delete(scores, cached.rows.numbers).max() <= found.discarded[0]
    assert max(found.unproposed[0], found.discarded[0]) <= np.sort(scores)[-60] + 1e-9
    assert scores.max() <= found.peaks[0]
