import numpy as np
import pandas as pd
import pytest

import fwdesign as fw
from bench.instances import gaussian

GRID = fw.grid({"cost $\\oops{$": np.linspace(0, 1, 21), "<b>": ["$x^$", "<script>"]})
CLOUD = pd.DataFrame(gaussian(3000, 5), columns=["<script>", "$x^$", "c", "d", "e"])


def test_the_picture_shows_the_design(tmp_path):
    design = fw.solve(fw.grid(x=np.linspace(-1, 1, 101)), model="quadratic")
    design.save(tmp_path / "d.parquet")
    support, sensitivity, convergence, _ = fw.load(tmp_path / "d.parquet").plot().axes
    np.testing.assert_allclose(support.lines[0].get_xydata(), [[-1, 0.25], [0, 0.5], [1, 0.25]])
    x, score = sensitivity.lines[0].get_data()
    np.testing.assert_allclose(score, 1 - 2.5 * x**2 + 2.5 * x**4, atol=1e-6)
    assert convergence.lines[0].get_ydata()[-1] < -6


def test_the_outline_is_the_ellipse():
    body = fw.enclosing_ellipsoid(gaussian(200, 2) @ [[2, 1], [0, 1]])
    d = body.plot().axes[0].lines[1].get_xydata() - body.center
    np.testing.assert_allclose(((d @ body.shape) * d).sum(axis=1), 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fw.solve(GRID, model="quadratic"),
        lambda: fw.exact(GRID, 7, model="quadratic"),
        lambda: fw.solve(CLOUD, max_weight=0.1),
        lambda: fw.enclosing_ball(CLOUD),
    ],
)
def test_users_text_stays_text_in_pictures_and_notebooks(tmp_path, make):
    result = make()
    assert result.plot(tmp_path / "picture.svg")._repr_png_().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "picture.svg").read_text()
    assert "<table>" in result._repr_html_()
    assert "&lt;script&gt;" in result._repr_html_()
    assert "<script>" not in result._repr_html_() + (tmp_path / "picture.svg").read_text()
    with pytest.raises(fw.InputError, match="must end in one of"):
        result.plot(tmp_path / "picture.doc")
