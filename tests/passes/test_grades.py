import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwdesign as fw
from bench.instances import clusters, gaussian
from fwdesign.kernels.grades import CEILINGS, grades_of
from fwdesign.models.array_columns import MatrixBlock
from fwdesign.numerics.metric import Metric
from fwdesign.passes.grades import carried_over
from fwdesign.passes.proposals import Propose
from fwdesign.support import tuning
from tests import naive


def test_a_grade_is_the_lowest_whose_ceiling_is_above_the_score():
    edges = CEILINGS[:-1]
    scores = np.concatenate([[0.0, -0.0, 5e-324, 1e300], edges, np.nextafter(edges, 0)])
    np.testing.assert_array_equal(grades_of(scores), np.searchsorted(edges, scores, side="right"))
    assert grades_of(np.array([np.inf, np.nan, -np.nan])).tolist() == [255] * 3


@given(st.integers(1, 9), st.integers(0, 2**31))
def test_every_row_that_is_no_suspect_is_within_the_bound(n, seed):
    block = MatrixBlock(gaussian(600, n, seed), start=1000)
    old = np.eye(n) / np.sqrt(4 * n)
    new = old @ np.triu(np.eye(n) + gaussian(n, n, seed + 1) / (10 * n))
    before, after = (Metric(factor, None, np.zeros(n)) for factor in (old, new))
    grades = Propose(before, 10, 0.01, 0.0, 0.0, grades={})(block, 0)[0].grades
    suspects = carried_over(grades, after)[0].suspects(block, 1.0)
    others = np.delete(block.array, suspects.numbers - block.start, axis=0)
    assert len(others) > 450
    assert ((others @ new.T) ** 2).sum(axis=1).max() <= suspects.others <= 1


def test_grades_spare_most_of_a_second_pass(small_pool, criterion):
    x = clusters(20_000, 6)
    design = fw.solve(x, criterion)
    assert design.status == "optimal"
    naive.check_certificate(design, x)
    assert design.passes < 1.5 < fw.solve(x, criterion, memory_limit=0).passes


def test_grades_keep_to_their_rows_when_some_are_skipped(small_pool, criterion):
    x = gaussian(12_000, 6)
    x[::5, 1] = np.nan
    for given_as in x, pd.DataFrame(x):
        design = fw.solve(given_as, criterion, missing="skip")
        assert design.status == "optimal"
        naive.check_certificate(design, np.nan_to_num(x) * ~np.isnan(x[:, 1:2]))


def test_scouting_improves_the_guide_for_any_thread_count(small_pool, monkeypatch):
    monkeypatch.setattr(tuning, "SCOUTED_ROWS", 1)
    monkeypatch.setattr(tuning, "SCOUTED_RUN", 4)
    x = clusters(20_000, 8)
    design, threaded = fw.solve(x, "D", threads=1), fw.solve(x, "D", threads=3)
    np.testing.assert_array_equal(design.weights, threaded.weights)
    naive.check_certificate(design, x)
    scouted, whole = [record for record in design.history if record.stage == "pass"][:2]
    assert scouted.rows == pytest.approx(len(x) / tuning.SCOUTED_DIVISOR, rel=0.2)
    assert whole.rows == len(x)
    assert whole.value > 1.1 * scouted.value
