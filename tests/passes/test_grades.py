import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwdesign as fw
from bench.instances import clusters, gaussian
from fwdesign.kernels.grades import CEILINGS, grades_of, listed_above
from fwdesign.models.array_columns import MatrixBlock
from fwdesign.numerics.metric import Metric
from fwdesign.passes.grades import Grades, carried_over
from fwdesign.passes.proposals import Propose
from fwdesign.support import tuning
from tests import naive
from tests.conftest import LAYOUTS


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


@given(st.integers(0, 300), st.integers(0, 255), st.integers(0, 300), st.integers(0, 2**31))
def test_high_grades_are_listed_unless_they_are_too_many(m, cleared, most, seed):
    grades = np.random.default_rng(seed).integers(256, size=m, dtype=np.uint8)
    listed, expected = listed_above(grades, cleared, most, 7), 7 + np.flatnonzero(grades > cleared)
    assert listed is None if len(expected) > most else listed.tolist() == expected.tolist()


@pytest.mark.parametrize(("scale", "floor"), [(0.1, 0.0), (0.4, 0.0), (0.2, 0.85), (0.01, 0.85)])
def test_rows_chosen_by_their_grades_leave_the_rest_within_the_bound(scale, floor):
    block, grades = MatrixBlock(gaussian(30_000, 4), 50), np.zeros(30_000, np.uint8)
    skimming = Grades(Metric(scale * np.eye(4), None, np.zeros(4)), grades)
    chosen, bound = skimming.skim(block, next(block.batches()), 600, (1.0, 1.0), floor)
    scores = np.square(scale * block.array).sum(axis=1)
    assert len(chosen) < 900
    assert np.delete(scores, chosen).max() <= bound <= max(np.sort(scores)[-100], floor)


def test_grades_are_too_coarse_for_rows_that_tie():
    block = MatrixBlock(np.tile(np.eye(4), (7500, 1)), 0)
    skimming = Grades(Metric(np.eye(4), None, np.zeros(4)), np.zeros(30_000, np.uint8))
    assert skimming.skim(block, next(block.batches()), 600, (1.0, 1.0), 0.0) is None


def test_a_solve_by_grades_is_the_same_on_any_threads(monkeypatch, criterion):
    monkeypatch.setattr(tuning, "BLOCK_ENTRIES", 1 << 18)
    monkeypatch.setattr(tuning, "LONG_ARRAY", 10**6)
    x = clusters(700_000, 6)
    design, threaded = (fw.solve(x, criterion, threads=count) for count in (1, 3))
    np.testing.assert_array_equal(design.weights, threaded.weights)
    naive.check_certificate(design, x)


@pytest.mark.parametrize("layout", sorted(LAYOUTS))
def test_many_rows_are_picked_from_any_layout(layout):
    x, positions = LAYOUTS[layout](gaussian(3000, 11)), np.arange(2, 3000, 3)
    np.testing.assert_array_equal(MatrixBlock(x, 10).pick(10 + positions)[0].x, x[positions])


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
