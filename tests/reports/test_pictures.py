import itertools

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


def discs(axes):
    """The design's own marks, which lie above all other discs."""
    return np.asarray(max(axes.collections, key=lambda each: each.zorder).get_offsets())


def crosses(axes):
    (line,) = [line for line in axes.lines if line.get_marker() == "x"]
    return line.get_xydata()


def is_shaded(axes, points):
    (path,) = axes.collections[0].get_paths()
    return path.contains_points(points).tolist()


def reloaded(result, tmp_path):
    result.save(tmp_path / "result.parquet")
    return fw.load(tmp_path / "result.parquet")


def test_a_range_is_shaded_where_some_other_setting_allows_it(tmp_path):
    ranges = {name: fw.between(0, 1) for name in "abc"}
    space = fw.grid(ranges, where="a + b + c <= 1.2 and c >= 0.2")
    earlier = pd.DataFrame({"c": [0.3, 0.9], "b": [0.2, 0.8], "a": [0.1, 0.7]})
    plan = fw.exact(space, 4, "D", model="linear", existing=earlier)
    ab, ac, _ = reloaded(plan, tmp_path).plot().axes
    assert is_shaded(ab, [[0.47, 0.47], [0.53, 0.53], [0.03, 0.9]]) == [True, False, True]
    assert is_shaded(ac, [[0.5, 0.17], [0.5, 0.23], [0.5, 0.73]]) == [False, True, False]
    np.testing.assert_array_equal(discs(ac), np.unique(plan.to_pandas()[["a", "c"]], axis=0))
    np.testing.assert_array_equal(crosses(ac), earlier[["a", "c"]])


@pytest.mark.parametrize("form", ["grid", "function", "frame", "file"])
def test_allowed_levels_and_earlier_rows_share_the_designs_labels(tmp_path, form):
    levels = {"x": [3, 1, 2], "metal": ["Pt", "Au", "Pd"]}
    given = fw.grid(levels, where="x < 3 or metal == 'Pd'")
    allowed = [[1, 0], [1, 1], [1, 2], [2, 0], [2, 1], [2, 2], [3, 1]]
    if form == "function":
        given = fw.grid(levels, where=lambda t: (t["x"] < 3) | (t["metal"] == "Pd"))
    elif form != "grid":
        given = fw.grid(levels).to_pandas()
    if form == "file":
        given.to_parquet(given := tmp_path / "rows.parquet")
    where = "x < 3 or metal == 'Pd'" if form in ("frame", "file") else None
    stated = {"model": "x + metal", "where": where, "replicates": False}
    (axes,) = fw.exact(given, 3, "D", existing=[6, 8], **stated).plot().axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["Au", "Pd", "Pt"]
    assert np.unique(axes.collections[0].get_offsets(), axis=0).tolist() == allowed
    assert crosses(axes).tolist() == [[2, 1], [2, 2]]


@pytest.mark.parametrize("listed", [fw.simplex(["a", "b", "c"], 4, total=100), "as a table"])
def test_a_mixture_gets_a_triangle(listed):
    if listed == "as a table":
        listed = fw.simplex(["a", "b", "c"], 4, total=100).to_pandas()
    (axes,) = fw.exact(listed, 6, "D", model="(a + b + c)**2 - 1").plot().axes
    top = 3**0.5 / 2  # The design is the corners and the middles of the edges.
    lattice = [[0, 0], [0.25, top / 2], [0.5, 0], [0.5, top], [0.75, top / 2], [1, 0]]
    np.testing.assert_allclose(discs(axes), lattice, atol=1e-12)
    assert {"a", "b", "c"} <= {text.get_text() for text in axes.texts}


def test_a_triangle_is_cut_down_to_the_bounds_and_further_parts_are_mapped():
    blends = fw.simplex(list("abcd"), bounds={"a": (0.5, 0.75)})
    triangle, the_map = fw.exact(blends, 6, "D", model="a + b + c + d - 1").plot().axes
    assert "c + d" in {text.get_text() for text in triangle.texts}
    half = 3**0.5 / 4  # a = 0.75 is halfway up from a = 0.5
    points = [[0.5, half - 0.02], [0.5, half + 0.02], [0.05, 0.02], [0.05, 0.2]]
    assert is_shaded(triangle, points) == [True, False, True, False]
    assert the_map.collections[0].get_array().shape == (4, 6)


@pytest.mark.parametrize(
    "mean", ["top * x / (half + x)", lambda x, top, half: top * x / (half + x)]
)
def test_the_support_lies_on_the_models_curve(tmp_path, mean):
    stated = {"model": fw.Nonlinear(mean), "guess": {"top": 2, "half": 25}}
    design = fw.solve(fw.grid(x=range(51)), "D", **stated)
    axes = reloaded(design, tmp_path).plot().axes[0]
    x, y = axes.lines[0].get_data()
    assert (x[0], x[-1]) == (0, 50)
    np.testing.assert_allclose(y, 2 * x / (25 + x))
    x = design.to_pandas()["x"]
    np.testing.assert_allclose(discs(axes), np.column_stack([x, 2 * x / (25 + x)]))


def test_a_family_has_a_curve_for_each_level():
    doses = fw.grid(dose=range(11), sex=["f", "m"])
    stated = {"model": "dose + sex", "family": "logistic", "guess": {"dose": 0.5, "sex[T.m]": -2}}
    (axes,) = fw.exact(doses, 6, "D", existing=[9], **stated).plot().axes
    for line, shift in zip(axes.lines, [0, -2], strict=False):
        x, y = line.get_data()
        np.testing.assert_allclose(y, 1 / (1 + np.exp(-0.5 * x - shift)))
    np.testing.assert_allclose(crosses(axes), [[4, 0.5]], atol=1e-4)


@pytest.mark.parametrize(
    "stated",
    [
        {"model": "C(x)", "family": "poisson", "guess": [0, 1, 2]},
        {
            "model": fw.Nonlinear(
                lambda x, a: np.exp(a * np.array([{1: 5, 2: 6, 3: 8}[k] for k in x]))
            ),
            "guess": {"a": -0.1},
        },
    ],
)
def test_a_model_that_is_undefined_between_the_candidates_has_no_curve(stated):
    assert fw.exact(fw.grid(x=[1, 2, 3]), 3, "D", **stated).plot().axes[0].get_ylabel() == "runs"


def test_sixty_factors_with_long_names_get_a_map():
    names = [f"the temperature of the outer jacket, at steady state, {k}" for k in range(60)]
    table = pd.DataFrame(np.random.default_rng(0).choice([-1.0, 1.0], (64, 60)), columns=names)
    plan = fw.exact(table, 61, "D", replicates=False, existing=[5, 2, 7])
    figure = plan.plot()
    before, after = figure.axes
    for axes, rows in (before, [5, 2, 7]), (after, plan.order):
        np.testing.assert_array_equal(axes.collections[0].get_array(), table.iloc[rows].T > 0)
    figure.draw_without_rendering()
    labels = before.get_yticklabels()
    assert len({label.get_text() for label in labels}) == 60
    boxes = [label.get_window_extent() for label in labels]
    assert min(box.x0 for box in boxes) >= 0
    assert not any(box.overlaps(below) for box, below in itertools.pairwise(boxes))


def test_blocks_are_ruled_off():
    grid = fw.grid(oven=[0, 1], mix=[0, 1])
    split = {"block_variance": 1.0, "hard_to_change": "oven", "model": "linear"}
    plan = fw.exact(grid, 7, "D", blocks=[2, 3, 2], existing=[1, 2], **split)
    pair, _, the_map = plan.plot().axes
    assert crosses(pair).tolist() == [[0, 1], [1, 0]]
    sizes = plan.to_pandas().groupby("block").size().to_numpy()
    assert [line.get_xdata()[0] for line in the_map.lines] == list(sizes.cumsum()[:-1] + 0.5)
    shades = the_map.collections[0].get_array()
    np.testing.assert_array_equal(shades.T, plan.to_pandas()[["oven", "mix"]])
