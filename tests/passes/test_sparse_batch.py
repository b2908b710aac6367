"""Formulas of categories are scored from a table of pairs, which may round up but never down."""

from fractions import Fraction

import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import fwdesign as fw
from fwdesign.api.job import open_job
from fwdesign.numerics.metric import Metric
from fwdesign.passes.sparse_batch import SparseBatch
from tests import naive

FORMULAS = [
    "a + b + x",
    "a + b - 1",
    "a*b + x + x:y",
    "a + b + b:x + y",
    "C(a, contr.sum) + C(b, contr.helmert) + C(k) + x",
    "a*b + " + " + ".join(f"I(x**{i}*y**{j})" for i in range(1, 4) for j in range(3)),
]


def table(m, seed=0):
    rng = np.random.default_rng(seed)
    a = pd.Categorical.from_codes(rng.integers(7, size=m), [*"gfedcbaz"])
    numbers = dict(zip("xy", rng.uniform(-1, 1, (2, m)), strict=True))
    return pd.DataFrame(
        {"a": a, "b": rng.choice([*"pqrstu"], m), "k": rng.integers(4, size=m), **numbers}
    )


def regressors(frame, formula):
    frame = frame.assign(a=frame.a.cat.remove_unused_categories())
    return np.asarray(formulaic.model_matrix(formula, frame), float)


def first_batches(frame, formula):
    with open_job(frame, {"model": formula}) as job:
        block = job.reader.candidates.blocks[0]
        return next(block.to_score()), next(block.batches())


def metric_for(x):
    factor = np.linalg.qr(np.linalg.pinv(x).T, mode="r") * np.sqrt(len(x) / x.shape[1])
    return Metric(factor, None, np.zeros(len(factor)))


@pytest.mark.parametrize("formula", FORMULAS)
def test_scores_and_rows_are_those_of_the_regressors(formula):
    sparse, full = first_batches(table(701), formula)
    assert isinstance(sparse, SparseBatch)
    x = regressors(table(701), formula)
    leverages = np.square(np.linalg.qr(x)[0]).sum(axis=1) * len(x) / x.shape[1]
    scores = sparse.scores(metric_for(full.x), (1.0, 1.0))
    np.testing.assert_allclose(scores.values, leverages, rtol=1e-7)
    some = np.array([0, 5, 700])
    np.testing.assert_array_equal(sparse.take(some).x, full.x[some])
    np.testing.assert_array_equal(sparse.take(some).numbers, some)


@pytest.mark.parametrize("offset", [0, 2000, 10**7])
def test_the_margin_covers_numbers_that_cancel(offset):
    frame = table(60)
    sparse, full = first_batches(frame.assign(x=frame.x + offset), "a + b + x")
    metric, exactly = metric_for(full.x), np.vectorize(Fraction, otypes=[object])
    exact = ((exactly(full.x) @ exactly(metric.factor).T) ** 2).sum(axis=1)
    unguarded = sparse.rows.forms(metric.tabulated(sparse.rows.basis).table)
    assert (unguarded < exact).any()
    if offset < 10**7:
        scores = sparse.scores(metric, (-1.0, -1.0))
        assert (scores.values >= exact).all()
    # The margin makes no violator of a row that is at the very limit.
    limit = metric.score(full.x).values[7]
    assert sparse.scores(metric, (limit, limit)).values[7] == limit


@pytest.mark.parametrize("formula", FORMULAS[:5:2])
def test_a_solve_covers_every_row(small_pool, criterion, formula):
    frame = table(1500)
    design = fw.solve(frame, criterion, model=formula)
    assert design.status == "optimal"
    naive.check_certificate(design, regressors(frame, formula))


def test_skipped_rows_keep_their_numbers_on_any_threads(small_pool):
    frame = table(1500)
    frame.loc[::3, "x"] = np.nan
    whole = regressors(frame.fillna({"x": 0.0}), FORMULAS[0])
    one, two = (fw.solve(frame, "D", model=FORMULAS[0], missing="skip", threads=k) for k in (1, 2))
    assert (one.support % 3 > 0).all()
    naive.check_certificate(one, whole)
    np.testing.assert_array_equal(one.weights, two.weights)


@pytest.mark.parametrize("bad", [np.inf, -1e200])
def test_a_bad_cell_is_named(small_pool, bad):
    frame = table(3000)
    frame.loc[2345, "x"] = bad
    with pytest.raises(fw.InputError, match=r"row 2,?345, column 'x'"):
        fw.solve(frame, model=FORMULAS[0])


@pytest.mark.parametrize("coded", [False, True])
def test_a_level_that_comes_late_is_found(coded):
    labels = pa.array(["u", "v"] * 3000 + ["w"])
    design = fw.solve(pa.table({"g": labels.dictionary_encode() if coded else labels}), model="g")
    assert 6000 in design.support
