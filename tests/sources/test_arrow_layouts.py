"""However Arrow lays out a table, in views, runs or empty pieces, the design is the same."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwdesign as fw
from fwdesign.sources.datatypes.views import plain_array, plain_type
from tests import naive

X = np.random.default_rng(0).normal(size=(60, 3))
LEVELS = list("abc") * 20
TEXT = pa.string_view()


def nested(inner):
    """From a strategy for (type, strategy for its values), the same one level deeper."""

    def containers(pair):
        kind, values = pair[0], st.none() | pair[1]
        lists = pa.list_, pa.large_list, pa.list_view, pa.large_list_view
        return st.sampled_from(
            [
                *((make(kind), st.lists(values, max_size=3)) for make in lists),
                (pa.list_(kind, 2), st.lists(values, min_size=2, max_size=2)),
                (pa.struct([("a", kind)]), st.fixed_dictionaries({"a": values})),
                (pa.map_(TEXT, kind), st.lists(st.tuples(st.just("k"), values), max_size=2)),
            ]
        )

    return inner.flatmap(containers)


LEAVES = st.sampled_from([(TEXT, st.text(max_size=20)), (pa.binary_view(), st.binary(max_size=20))])


@settings(max_examples=100, derandomize=True, deadline=None)
@given(LEAVES | nested(LEAVES) | nested(nested(LEAVES)) | nested(nested(nested(LEAVES))), st.data())
def test_views_become_plain_at_any_depth(pair, data):
    kind, cell = pair
    values = data.draw(st.lists(st.none() | cell, min_size=1, max_size=5))
    first = data.draw(st.integers(0, len(values) - 1))
    plain = plain_array(pa.array(values, kind)[first:])
    plain.validate(full=True)
    assert plain.type == plain_type(kind)
    assert "view" not in str(plain.type)
    assert plain.take(np.arange(len(plain))).to_pylist() == values[first:]


def written(table, path):
    try:
        pq.write_table(table, path, row_group_size=25)
    except pa.ArrowNotImplementedError:
        return []  # This release of PyArrow cannot write the type.
    return [path]


@pytest.mark.parametrize("lists", [pa.list_view, pa.large_list_view])
def test_list_views_are_regressors(tmp_path, lists):
    shuffled = pa.array(X[::-1].tolist(), lists(pa.float64())).take(np.arange(60)[::-1])
    table = pa.table({"embedding": shuffled, "name": pa.array(LEVELS, TEXT)})
    for source in table, *written(table, tmp_path / "in.parquet"):
        design = fw.solve(source, "D")
        naive.check_certificate(design, X)
        assert design.to_arrow()["embedding"].to_pylist() == X[design.support].tolist()


@pytest.mark.parametrize(
    "labels",
    [
        pa.array(LEVELS, TEXT),
        pa.DictionaryArray.from_arrays(
            pa.array([0, 1, 2] * 20, pa.uint8()), pa.array(list("abc"), TEXT), ordered=True
        ),
        pa.RunEndEncodedArray.from_arrays(range(2, 62), pa.array(LEVELS, TEXT))[1:],
    ],
    ids=["view", "dictionary", "runs"],
)
def test_views_and_runs_are_categories(tmp_path, labels):
    table = pa.table({"x": X[:, 0], "g": labels})
    x = np.c_[np.ones(60), X[:, 0], np.tile(np.eye(3), (20, 1))[:, 1:]]
    for source in table, *written(table, tmp_path / "in.parquet"):
        design = fw.solve(source, "D", model="x + g")
        naive.check_certificate(design, x)
        assert design.to_arrow()["g"].to_pylist() == [LEVELS[k] for k in design.support]


TABLE = pa.table({"x": X[:, 0], "g": pa.array(LEVELS).dictionary_encode(), "id": range(60)})


@pytest.mark.parametrize("model", [None, "x + g"])
def test_empty_chunks_files_and_row_groups_anywhere(tmp_path, model):
    pieces = [TABLE[:0], TABLE[:20], TABLE[:0], TABLE[:0], TABLE[20:], TABLE[:0]]
    with pq.ParquetWriter(tmp_path / "groups.parquet", TABLE.schema) as writer:
        for piece in pieces:
            writer.write_table(piece)
    lake = tmp_path / "lake"
    lake.mkdir()
    for k, piece in enumerate(pieces):
        pq.write_table(piece, lake / f"{k}.parquet")
    pd.DataFrame({"x": pd.Series(dtype=str), "other": []}).to_parquet(lake / "0.parquet")
    pd.DataFrame().to_parquet(lake / "2.parquet")
    (lake / "3.parquet").write_bytes(b"")
    (lake / "day=9").mkdir()
    expected = fw.solve(TABLE, "D", model=model)
    for source in pa.concat_tables(pieces), tmp_path / "groups.parquet", lake, f"{lake}/*":
        design = fw.solve(source, "D", model=model)
        assert design.value == pytest.approx(expected.value)
        assert design.to_arrow()["id"].to_pylist() == design.support.tolist()
        assert fw.evaluate(source, TABLE, "D", model=model).efficiency > 0
    assert "3.parquet" in fw.solve(lake).notes[0]
    assert fw.read_parquet(lake, columns=["x"]).compute().tolist() == X[:, :1].tolist()


def test_chunks_with_their_own_levels_are_joined():
    def chunk(levels):
        return pa.DictionaryArray.from_arrays(pa.array(range(100), pa.int8()), levels)

    names = [None, *map(str, range(199))]
    labels = pa.chunked_array([chunk(names[:100]), chunk(names[100:])])
    table = pa.table({"x": np.arange(200.0), "name": labels})
    assert fw.solve(table, "D", model="x").to_arrow()["name"].to_pylist() == [None, "198"]
    with pytest.raises(fw.InputError, match=r"missing value.*row 0"):
        fw.solve(table, "D", model="name")


@pytest.mark.parametrize("model", ["g + x", "C(g) * x", "I(g == 'a') + x"])
def test_a_dictionary_may_hold_a_level_twice(model):
    twice = pa.DictionaryArray.from_arrays(np.arange(60) % 4, list("abac"))
    one, other = (pa.table({"g": g, "x": X[:, 0]}) for g in (twice, twice.dictionary_decode()))
    design, expected = fw.solve(one, "D", model=model), fw.solve(other, "D", model=model)
    assert (design.regressors, design.value) == (expected.regressors, pytest.approx(expected.value))
