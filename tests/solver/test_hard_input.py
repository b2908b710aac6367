"""Awkward but ordinary data, checked in 120-digit arithmetic."""

import numpy as np
import pytest

import fwdesign as fw
from bench.instances import gaussian, polynomial, quadratic
from tests import naive


def years(degree, m=40_000):
    whole = np.random.default_rng(0).integers(1990, 2021, m)
    return np.vander(whole.astype(float), degree + 1, increasing=True)


def with_outlier(size):
    x = gaussian(40_000, 4)
    x[12_345] *= size
    return x


HARD = {
    "scales 1e8 apart": lambda: gaussian(40_000, 7) * np.logspace(-4, 4, 7),
    "scales 1e16 apart": lambda: gaussian(40_000, 3) * [1e-8, 1, 1e8],
    "scaled grid": lambda: quadratic(3, 11) * np.logspace(-4, 4, 10),
    "scaled fine grid": lambda: polynomial(5, 50_001) * np.logspace(4, -4, 6),
    "all huge": lambda: gaussian(500, 4) * 1e90,
    "all tiny": lambda: gaussian(500, 4) * 1e-90,
    "years squared": lambda: years(2),
    "years cubed": lambda: years(3),
    "years to the fifth": lambda: years(5),
    "fractional years": lambda: np.vander(np.linspace(1900, 2025, 40_000), 5),
    "heavy tails": lambda: np.random.default_rng(0).standard_cauchy((60_000, 6)),
    "one outlier": lambda: with_outlier(1e12),
    "sorted": lambda: np.sort(gaussian(60_000, 4), axis=0),
    "duplicates": lambda: np.repeat(gaussian(30, 4), 2000, axis=0),
    "mostly zero": lambda: np.vstack([np.zeros((50_001, 4)), gaussian(9, 4), np.zeros((9000, 4))]),
    "square": lambda: gaussian(12, 12),
    "one column": lambda: gaussian(50_000, 1),
    "one cell": lambda: np.array([[-3.0]]),
}


@pytest.mark.parametrize("name", HARD)
def test_is_solved(name, criterion):
    x = HARD[name]()
    design = fw.solve(x, criterion)
    assert design.status == "optimal"
    naive.check_certificate_exactly(design, x)


@pytest.mark.parametrize("method", ["away", "best"])
@pytest.mark.parametrize("name", ["scales 1e8 apart", "years cubed", "one outlier", "square"])
def test_is_solved_by_the_papers_steps(name, method, criterion):
    x = HARD[name]()
    design = fw.solve(x, criterion, method=method, tol=1e-4)
    assert design.status == "optimal"
    naive.check_certificate_exactly(design, x)


@pytest.mark.parametrize("method", ["auto", "fw", "away", "best", "multiplicative"])
@pytest.mark.parametrize("init", ["kh", "ky", "mv"])
def test_one_parameter_takes_the_largest_row(criterion, method, init):
    design = fw.solve([[1.0], [-3.0], [2.0], [0.0]], criterion, method=method, init=init)
    assert design.value == pytest.approx(9, rel=1e-6)
    assert design.support[design.weights.argmax()] == 1


def test_column_that_is_nonzero_in_one_row_of_ten_million(criterion):
    x = np.zeros((10**7, 3), np.float32)
    x[:, 0], x[:, 1], x[7_654_321, 2] = 1, np.linspace(-1, 1, 10**7), 1e-3
    design = fw.solve(x, criterion)
    assert 7_654_321 in design.support
    assert design.status == "optimal"
    assert design.passes < 3.1


def test_duplicates_do_not_split_a_weight(criterion):
    x = gaussian(400, 30)
    assert len(fw.solve(np.tile(x, (4, 1)), criterion).support) == len(
        fw.solve(x, criterion).support
    )


@pytest.mark.parametrize("method", ["auto", "away"])
@pytest.mark.parametrize("m", [200, 60_000])
def test_unreachable_tolerance_ends_at_the_precision_limit(criterion, method, m):
    x = gaussian(m, 5)
    with pytest.warns(fw.ConvergenceWarning, match="precision"):
        design = fw.solve(x, criterion, tol=1e-17, method=method)
    assert design.status == "precision_limit"
    assert design.efficiency_bound > 1 - 1e-11
    naive.check_certificate_exactly(design, x)


def test_outlier_beyond_float64_is_not_called_optimal(criterion):
    x = with_outlier(1e40)
    with pytest.warns(fw.ConvergenceWarning):
        design = fw.solve(x, criterion)
    assert design.status == "precision_limit"
    naive.check_certificate_exactly(design, x)


def test_a_uniform_start_on_many_copies_ends_on_few_rows():
    x = gaussian(12, 6)[np.random.default_rng(1).integers(0, 12, 78_000)]
    design = fw.solve(x, "D", init="kh")
    naive.check_certificate(design, x)
    assert len(design.support) <= 12
