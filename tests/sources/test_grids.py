import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwdesign as fw
from fwdesign.sources.grids import GridPart
from tests import naive


@given(st.lists(st.integers(1, 6), min_size=1, max_size=4), st.data())
def test_any_stretch_of_a_grid_equals_the_product(sizes, data):
    levels = {
        f"f{k}": [f"{9 - i}" if k == 1 else i / 2 for i in range(s)] for k, s in enumerate(sizes)
    }
    grid, expected = fw.grid(levels), list(itertools.product(*levels.values()))
    start = data.draw(st.integers(0, len(grid) - 1))
    part = GridPart(grid, start, len(grid) - start)
    batches = part.read(list(levels), data.draw(st.integers(1, 50)))
    assert [tuple(row.values()) for b in batches for row in b.to_pylist()] == expected[start:]
    taken = part.take(list(levels), np.arange(0, part.size, 3))[0]
    assert [tuple(row.values()) for row in taken.to_pylist()] == expected[start::3]


@given(st.integers(2, 5), st.integers(1, 7))
def test_a_simplex_is_every_composition_in_order(parts, steps):
    frame = fw.simplex([f"p{k}" for k in range(parts)], steps, total=steps).to_pandas()
    expected = [c for c in itertools.product(range(steps + 1), repeat=parts) if sum(c) == steps]
    np.testing.assert_array_equal(frame, expected)


@pytest.mark.parametrize(
    "where",
    [
        "not (a + `b c` > 1.01 and k in ['y']) and -0.91 <= a < 5",
        lambda rows: (
            ~((rows["a"] + rows["b c"] > 1.01) & (rows["k"] == "y")) & (rows["a"] >= -0.91)
        ),
    ],
)
def test_a_filter_keeps_the_row_numbers(small_pool, monkeypatch, criterion, where):
    monkeypatch.setattr("fwdesign.support.tuning.GRID_PART_ROWS", 100)
    levels = {"a": np.linspace(-1, 1, 41), "b c": np.linspace(-1, 1, 41), "k": ["y", "n"]}
    a, b, k = (column.to_numpy() for _, column in fw.grid(levels).to_pandas().items())
    allowed = ~((a + b > 1.01) & (k == "y")) & (a >= -0.91)
    design = fw.solve(fw.grid(levels, where=where), criterion, model="k + a * `b c`")
    naive.check_certificate(design, np.c_[a**0, k == "y", a, b, a * b] * allowed[:, None])
    assert (design.candidate_count, design.skipped) == (allowed.sum(), 0)
    assert design.to_arrow().column_names == ["row", "weight", *levels]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fw.grid(), "at least one factor"),
        (lambda: fw.grid(a=[]), "no levels"),
        (lambda: fw.grid(a=5), "must be a list"),
        (lambda: fw.grid(a="abc"), "must be a list"),
        (lambda: fw.grid(a=[1, "2"]), "all numbers or all text"),
        (lambda: fw.grid(a=[1, np.nan]), "include nan"),
        (lambda: fw.grid(a=[1, 2, 1]), "level 1 twice"),
        (lambda: fw.grid({"a": [1]}, a=[2]), "given twice"),
        (lambda: fw.grid({f"f{k}": range(10) for k in range(30)}).to_pandas(), "past the limit"),
        (lambda: fw.grid(a=[1, 2], where="b > 1"), "Unknown column 'b'"),
        (lambda: fw.grid(a=[1, 2], where="a >"), "cannot be parsed"),
        (lambda: fw.grid(a=[1, 2], where="a + 1"), "True or False"),
        (lambda: fw.grid(a=[1, 2], where="a > 5"), "no rows"),
        (lambda: fw.grid(a=[1, 2], where=lambda rows: rows["b"]), "failed with KeyError"),
        (lambda: fw.simplex(["a"], 3), "two or more"),
    ],
)
def test_bad_grid(make, cause):
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(make(), model="a")


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("t > 30 & k < 3", lambda t, k: (t > 30) & (k < 3)),
        ("t > 70 || !(k != 2)", lambda t, k: (t > 70) | (k == 2)),
        ("t > 30 and k", lambda t, k: (t > 30) & (k != 0)),
        ("not k", lambda t, k: k == 0),
        ("k not in (1, 2)", lambda t, k: (k == 0) | (k == 3)),
    ],
)
def test_logic_in_a_condition_is_as_in_r_and_pandas(where, kept):
    levels = {"t": np.linspace(20, 80, 7), "k": range(4)}
    whole = fw.grid(levels).to_pandas()
    assert fw.grid(levels, where=where).to_pandas().equals(whole[kept(whole["t"], whole["k"])])


def test_rounding_does_not_move_a_boundary():
    counts = {"a + b <= 0.3": 10, "a + b < 0.3": 6, "a + b == 0.3": 4, "a + b - 0.3 > 0": 56}
    for where, count in counts.items():
        assert len(fw.simplex(["a", "b", "c"], 10, where=where).to_pandas()) == count
    assert len(fw.grid(a=np.logspace(-20, 3, 24), where="a <= 1e-18").to_pandas()) == 3


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("a <= a.mean()", "each row alone"),
        (lambda rows: rows["a"] <= rows["a"].max() / 2, "each row alone"),
        ("metal == 'pt'", "Unknown level 'pt'.*Did you mean 'Pt'"),
        ("metal < 'Pt'", "no order"),
        ("metal == Pt", "put it in quotes: 'Pt'"),
        ("metal in ('Pt', Pd)", "put it in quotes: 'Pd'"),
    ],
)
def test_a_condition_that_cannot_mean_what_it_says(where, cause):
    with pytest.raises(fw.InputError, match=cause):
        fw.grid(a=np.linspace(0, 1, 101), metal=["Pt", "Pd"], where=where)
