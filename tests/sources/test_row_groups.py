"""Small row groups are decoded together, and a quota's text is left encoded. No value changes."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fwdesign as fw
from fwdesign.sources.opening import open_input
from fwdesign.sources.records import whole_table
from fwdesign.support import tuning

X = np.random.default_rng(0).normal(size=600)


def test_a_wide_file_is_read_in_long_batches_of_few_columns(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "PARQUET_PART_VALUES", 20_000)
    table = pa.table({f"c{j}": X + j for j in range(256)})
    pq.write_table(table, tmp_path / "x.parquet", row_group_size=50, use_dictionary=False)
    source = open_input(tmp_path / "x.parquet")
    narrow = [len(batch) for part in source.parts for batch in part.read(["c3"], 1000)]
    wide = [len(batch) for part in source.parts for batch in part.read(source.names, 1000)]
    assert (sum(narrow), min(narrow[:-1]) >= 250, wide) == (600, True, [50] * 12)
    assert whole_table(source).equals(table)
    offsets = np.array([0, 49, 50, 170, 171])
    assert source.parts[0].take(source.names, offsets)[0].equals(table.take(offsets))


def test_dictionaries_that_differ_between_row_groups(tmp_path):
    labels = [pa.array([f"{k}{j % 2}" for j in range(4)]).dictionary_encode() for k in "abc"]
    nested = [pa.StructArray.from_arrays([each], ["label"]) for each in labels]
    table = pa.table({"flat": pa.chunked_array(labels), "nested": pa.chunked_array(nested)})
    pq.write_table(table, tmp_path / "x.parquet", row_group_size=4)
    (part,) = open_input(tmp_path / "x.parquet").parts
    for name in table.column_names:
        found = [cell for batch in part.read([name], 5) for cell in batch[name].to_pylist()]
        assert found == table[name].to_pylist()


@pytest.mark.parametrize(
    "kinds",
    [
        (pa.string(), pa.large_string()),
        (pa.string_view(), pa.dictionary(pa.int8(), pa.string())),
        (pa.int32(), pa.int64()),
        (pa.int64(), pa.float32()),
        (pa.string(), pa.null()),
    ],
)
@pytest.mark.parametrize("in_a_total", [False, True])
def test_a_quota_on_a_column_whose_type_differs_between_files(tmp_path, kinds, in_a_total):
    if kinds[0] == pa.string_view() and int(pa.__version__.split(".")[0]) < 21:
        pytest.skip("this PyArrow cannot write views to Parquet")
    is_text = "string" in str(kinds[0])
    sites = np.array(["a", "b", "c"] if is_text else [0, 1, 2])[np.arange(600) // 7 % 3]
    known = np.arange(600) % 11 > 0
    for k, kind in enumerate(kinds):
        rows = slice(300 * k, 300 * k + 300)
        if kind == pa.null():
            known[rows], site = False, pa.nulls(300)
        else:
            site = pa.array(sites[rows], mask=~known[rows]).cast(kind)
        table = pa.table({"x": X[rows], "site": site})
        pq.write_table(table, tmp_path / f"{k}.parquet", row_group_size=20)
    limits = [fw.Count("site", at_most=2)]
    if in_a_total:
        limits.append(fw.Total(f"site == {sites[0].item()!r}", at_most=2))
    design = fw.solve(tmp_path, "D", columns=["x"], runs=6, subject_to=limits, missing="skip")
    best = [np.max(X[known & (sites == site)] ** 2) for site in set(sites)]
    assert design.value == pytest.approx(np.mean(best), rel=1e-6)


def test_long_cells_are_sought_a_few_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "PARQUET_SEEK_BYTES", 8 * 50 * 20)
    x = np.random.default_rng(0).normal(size=(600, 50))
    column = pa.FixedSizeListArray.from_arrays(pa.array(x.ravel()), 50)
    pq.write_table(pa.table({"e": column}), tmp_path / "x.parquet", use_dictionary=False)
    (part,) = open_input(tmp_path / "x.parquet").parts
    batches = []
    decoded = type(part)._batches
    monkeypatch.setattr(
        type(part), "_batches", lambda *a: (batches.append(len(b)) or b for b in decoded(*a))
    )
    table, _ = part.take(["e"], np.array([3, 590]))
    assert table["e"].to_pylist() == x[[3, 590]].tolist()
    assert 10 < max(batches) <= 21
