"""A column that the model does not use comes back as it was typed or stored."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fwdesign as fw
from fwdesign.candidates.frames import ArrowSource


def lake_with_keys(folder, texts):
    for k, text in enumerate(texts):
        (folder / f"site={text}").mkdir()
        pq.write_table(pa.table({"x": [float(k)]}), folder / f"site={text}" / "0.parquet")
    return folder


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["01", "02"], ["01", "02"]),
        (["1.10", "2.5"], ["1.10", "2.5"]),
        (["1E5", "2E3"], ["1E5", "2E3"]),
        (["-0", "1"], ["-0", "1"]),
        (["1", "12345678901234567890123"], ["1", "12345678901234567890123"]),
        (["01", "__HIVE_DEFAULT_PARTITION__"], ["01", None]),
        (["2020", "2021"], [2020, 2021]),
        (["0.5", "2"], [0.5, 2.0]),
        (["1", str(2**63 - 1)], [1, 2**63 - 1]),
    ],
)
def test_unused_folder_keys_come_back_as_typed(tmp_path, texts, expected):
    table = fw.solve(lake_with_keys(tmp_path, texts), "D", model="x").to_arrow()
    assert table.sort_by("x")["site"].to_pylist() == expected


def test_a_folder_key_that_the_model_uses_is_a_number(tmp_path):
    design = fw.solve(lake_with_keys(tmp_path, ["01", "02", "03"]), "D", model="site")
    assert design.to_arrow()["site"].to_pylist() == [1, 3]


def test_a_table_in_memory_offers_its_text():
    table = pa.table({"x": [1.0, 2.0, 3.0], "lot": [1.1, 1.5, 1.2]})
    source = ArrowSource(table, as_typed={"lot": pa.array(["1.10", "1.5", "1.20"])})
    assert fw.solve(source, "D", model="x").to_arrow()["lot"].to_pylist() == ["1.10", "1.20"]
    assert fw.solve(source, "D", model="lot").to_arrow()["lot"].to_pylist() == [1.1, 1.5]
