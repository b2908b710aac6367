"""A box's bound must hold at every point in it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwdesign as fw
from fwdesign.api.space_job import open_space
from fwdesign.kernels.polynomials import largest_values
from fwdesign.spaces import taylor
from fwdesign.spaces.boxes import Boxes
from fwdesign.spaces.climbing import Climber
from fwdesign.spaces.proof import prove
from fwdesign.spaces.region import Region
from fwdesign.spaces.score_bounds import Form
from tests.spaces.shapes import UNIT

MODELS = [
    {"model": "quadratic"},
    {"model": "poly(x, 5) + x:y:k + y**4 + m:x"},
    {"model": "exp(x * y) + log(2 + x) + sqrt(k + 1 + y) + sin(4 * x + k) + cos(3 * y)"},
    {"model": "abs(x - y) + pmin(x, 0.2 * k) + I(x > y) + floor(3 * x) + tanh(4 * y) + atan(x)"},
    {"model": "bs(x, df=6) + I(y / (2 + x)) + ifelse(x > 0.1, y, x**2) + I((2 + y)**x)"},
    {"model": "ns(x * y, df=4) + scale(x) + cr(y, df=3):k"},
    {"model": "x * y + k", "family": "logistic", "guess": [0.5, 2, -1, 0.3, 1]},
    {"model": "x + y + m", "family": "probit", "guess": [0, 2, -1, 0.3, 1]},
    {"model": "x + y", "family": "poisson", "guess": [0, 2, -1]},
]


def space_of(options, where):
    grid = fw.grid(x=UNIT, y=UNIT, k=[0.5, 1, 2, 4], m=["a", "b", "c"], where=where)
    with open_space(Region(grid), options) as searched:
        return searched.space


@pytest.mark.parametrize("where", [None, "x**2 + y**2 <= 1 and (x < k * y or m == 'b')"])
@pytest.mark.parametrize("options", MODELS, ids=lambda options: options["model"][:12])
def test_no_point_beats_its_box(options, where):
    space, rng = space_of(options, where), np.random.default_rng(0)
    lows, highs = space.coordinates.lows, space.coordinates.highs
    n, count, each = len(space.names), 300, 40
    form = Form(rng.normal(size=(n, n)), np.zeros(n))
    first = rng.uniform(lows, highs, (count, 4))
    last = np.minimum(first + (highs - lows) * 10 ** rng.uniform(-3, 0, (count, 1)), highs)
    places = np.clip(rng.uniform(-0.3, 1.3, (each, count, 4)), 0, 1)
    points = np.minimum(first + places * (last - first), last)
    for numbers in first, last, points:
        numbers[..., 2:] = numbers[..., 2:].round()
    upper = space.bounder.bound(Boxes(first, last), form, 1e-9).upper

    points = points.reshape(-1, 4)
    scores, inside = np.zeros(len(points)), space.region.admits(points)
    scores[inside] = np.sum((space.encode(points[inside]) @ form.root.T) ** 2, axis=1)
    largest = scores.reshape(each, count).max(axis=0)
    assert (largest <= upper).all()
    assert np.median(upper[largest > 0] / largest[largest > 0]) < 1.5

    with ThreadPoolExecutor(2) as executor:
        climber = Climber(space, executor, rng)
        proof = prove(space, form, scores.max() / 2, 1e-9, 1e8, climber, lambda: True, False)
    assert scores.max() <= proof.peak


@pytest.mark.parametrize("function", [*taylor.SMOOTH.values(), taylor.power(0.5), taylor.power(-1)])
def test_derivatives_and_the_bound_on_the_third(function):
    x, step = np.linspace(0.05, 12, 2000), 1e-5
    at, below, above = (np.array(function.derivatives(x + h)) for h in (0, -step, step))
    slopes = (above - below) / (2 * step)
    np.testing.assert_allclose(slopes[:2], at[1:], rtol=1e-5, atol=1e-8)
    assert (np.abs(slopes[2]) <= function.third(x - step, x + step) * (1 + 1e-6)).all()


@given(st.lists(st.floats(-9, 9), min_size=3, max_size=9), st.integers(2, 40), st.booleans())
def test_the_largest_value_of_a_polynomial(terms, count, on_levels):
    levels, out = np.linspace(-1, 1, count if on_levels else 4001), np.empty(1)
    ends = (np.zeros(1), np.array([count - 1.0])) if on_levels else (-np.ones(1), np.ones(1))
    largest_values(np.array([terms]), levels if on_levels else np.empty(0), *ends, 1e-3, out)
    largest = np.polynomial.polynomial.polyval(levels, terms).max()
    assert largest - 1e-12 <= out[0] <= largest + 0.05
