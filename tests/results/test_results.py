import json
import pickle

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import fwdesign as fw
from bench.instances import gaussian
from fwdesign.results.base import public_fields


@pytest.fixture
def design(tmp_path):
    frame = pd.DataFrame(gaussian(300, 3), columns=["weight", "row", "weight_input"])
    frame.assign(label="\x1b[2Jred\n").to_parquet(tmp_path / "in.parquet")
    return fw.solve(tmp_path / "in.parquet", "D")


def test_no_column_is_lost_to_a_clash_of_names(design):
    table = design.to_pandas()
    assert list(table) == [
        "row",
        "weight",
        "weight_input_input",
        "row_input",
        "weight_input",
        "label",
    ]
    np.testing.assert_array_equal(table["weight"], design.weights)
    np.testing.assert_array_equal(table.iloc[:, 2:5], gaussian(300, 3)[design.support])
    assert "column 'row' is called 'row_input'" in str(design)


def test_users_text_cannot_drive_a_terminal(design):
    assert "\x1b" not in str(design)
    assert r"\x1b[2Jred\n" in str(design)


def test_saving_and_loading_lose_nothing(design, tmp_path):
    design.save(tmp_path / "design.parquet")
    for copy in fw.load(tmp_path / "design.parquet"), pickle.loads(pickle.dumps(design)):
        assert public_fields(copy) == public_fields(design)
        assert copy.status is fw.Status.optimal
        assert copy.to_arrow() == design.to_arrow()
        assert str(copy) == str(design)
    stored = json.loads(pq.read_schema(tmp_path / "design.parquet").metadata[b"fwdesign"])
    assert (stored["format_version"], stored["efficiency_bound"]) == (1, design.efficiency_bound)


def test_a_failed_write_leaves_the_old_file(design, tmp_path, monkeypatch):
    def full_disk(where, schema, **_):
        where.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "out.parquet").write_bytes(b"precious")
    monkeypatch.setattr(pq, "ParquetWriter", full_disk)
    with pytest.raises(fw.InputError, match="No space left"):
        design.save(tmp_path / "out.parquet")
    assert (tmp_path / "out.parquet").read_bytes() == b"precious"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.parquet", "out.parquet"]


def test_load_refuses_what_it_cannot_vouch_for(design, tmp_path):
    path = tmp_path / "design.parquet"
    design.save(path)
    table = pq.read_table(path)
    newer = {"fwdesign": json.dumps({"format_version": 99})}
    for changed, cause in (
        (table.replace_schema_metadata(None), "not saved by fwdesign"),
        (table.replace_schema_metadata(newer), "version 99.*Upgrade"),
        (table.replace_schema_metadata({"fwdesign": "{"}), "damaged"),
        (table.slice(1), "edited"),
        (table.set_column(1, "weight", [design.weights[::-1]]), "edited"),
    ):
        pq.write_table(changed, path)
        with pytest.raises(fw.InputError, match=cause):
            fw.load(path)


def test_certified_numbers_cannot_be_changed(design):
    with pytest.raises(ValueError, match="read-only"):
        design.weights[0] = 1


def test_the_library_is_silent_unless_asked(capfd, monkeypatch):
    monkeypatch.setattr("fwdesign.support.progress.DELAY", 0)
    fw.solve(gaussian(300, 3))
    assert capfd.readouterr() == ("", "")
    fw.solve(gaussian(300, 3), progress=True)
    out, err = capfd.readouterr()
    assert out == ""
    assert "iteration" in err
