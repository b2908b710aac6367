"""Deleted rows and unfinished writes are no candidates, however the files are named to us."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import fwdesign as fw


def rows(count):
    a, b = np.random.default_rng(count).normal(size=(2, count))
    return pa.table({"a": a, "b": b})


def write(path, count=10):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(rows(count), path)
    return path


def routes(folder):
    files = sorted(folder.rglob("*.parquet"))
    return [folder, f"{folder}/*", f"{folder}/**/*.parquet", files, sorted(folder.iterdir())]


@pytest.fixture
def delta(tmp_path):
    table = rows(100).append_column("k", pa.array(np.arange(100)))
    table = table.append_column("site", pa.array(["n w", "s"] * 50))
    write_deltalake(tmp_path / "delta", table, partition_by=["site"])
    DeltaTable(tmp_path / "delta").delete("k < 6")
    return tmp_path / "delta"


def test_the_files_of_a_delta_table_are_refused_by_every_route(delta, tmp_path):
    (tmp_path / "link").symlink_to(delta / "site=s")
    inside = [delta / "site=s", f"{delta}/site=s/*.parquet", tmp_path / "link", tmp_path]
    for given in *routes(delta)[1:], *inside:
        with pytest.raises(fw.InputError, match="is a Delta table"):
            fw.solve(given, "D")


def test_every_function_refuses_it(delta, command):
    glob = f"{delta}/*/*.parquet"
    for call in (
        lambda: fw.exact(glob, 4),
        lambda: fw.prune(glob),
        lambda: fw.enclosing_ball(glob),
        lambda: fw.read_parquet(glob),
        lambda: fw.evaluate(glob, rows(10)),
        lambda: fw.exact(rows(10), 4, existing=glob),
    ):
        with pytest.raises(fw.InputError, match="is a Delta table"):
            call()
    done = command("solve", *map(str, delta.glob("*/*.parquet")))
    assert (done.returncode, "is a Delta table" in done.stderr) == (2, True)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_the_current_files_of_a_delta_table_can_be_listed(delta, checkpoint):
    if checkpoint:
        DeltaTable(delta).create_checkpoint()
        (delta / "_delta_log" / f"{0:020}.json").unlink()
    current = [file for file in delta.glob("*/*.parquet") if pq.read_metadata(file).num_rows == 47]
    assert fw.solve(current, "D", columns=["a", "b"]).candidate_count == 94
    DeltaTable(delta).delete("k = 50")
    with pytest.raises(fw.InputError, match="is a Delta table"):
        fw.solve(current, "D")


def test_a_listed_file_with_a_deletion_vector_is_refused(tmp_path):
    file, log = write(tmp_path / "0.parquet"), tmp_path / "_delta_log"
    log.mkdir()
    (log / f"{0:020}.json").write_text(json.dumps({"add": {"path": file.name}}))
    assert fw.solve(file).candidate_count == 10
    marked = {"add": {"path": file.name, "deletionVector": {"cardinality": 2}}}
    actions = marked, {"remove": {"path": file.name}}
    (log / f"{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(fw.InputError, match=r"0\.parquet' may hold rows that were deleted"):
        fw.solve(file)


@pytest.mark.parametrize(
    ("mark", "name"),
    [
        ("metadata/v2.metadata.json", "Iceberg"),
        ("metadata/00001-9c12d441-03fe.gz.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("_spark_metadata/0", "Spark stream"),
    ],
)
def test_other_formats_are_refused_by_name(tmp_path, mark, name):
    table = tmp_path / "table"
    file = write(table / "data" / "day=1" / "0.parquet")
    (table / mark).parent.mkdir()
    (table / mark).write_text("{}")
    for given in *routes(table), table / "data", file, tmp_path:
        with pytest.raises(fw.InputError, match=name):
            fw.solve(given)


def test_a_folder_called_metadata_makes_no_iceberg_table(tmp_path):
    write(tmp_path / "data" / "0.parquet")
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata" / "2020-survey.metadata.json").write_text("{}")
    assert fw.solve(tmp_path).candidate_count == 10


@pytest.mark.parametrize(
    "leftover",
    [
        "_temporary/0/task_1/part-1.parquet",
        "site=1/_temporary/part-1.parquet",
        ".spark-staging-7f/site=1/part-1.parquet",
        ".hive-staging_hive_2020/-ext-1/part-1.parquet",
        "site=1/part-1.parquet.tmp",
        "site=1/part-1.parquet._COPYING_",
        "site=1/.part-1.parquet.inprogress.4a",
    ],
)
def test_unfinished_writes_are_passed_over(tmp_path, leftover):
    write(tmp_path / "site=1" / "part-0.parquet", 30)
    (tmp_path / "_SUCCESS").touch()
    write(tmp_path / leftover)
    every_file = [path for path in tmp_path.rglob("*") if path.is_file()]
    for given in *routes(tmp_path), f"{tmp_path}/**", f"{tmp_path}/*/*", every_file:
        assert fw.solve(given).candidate_count == 30
    assert "unfinished write" in fw.solve(tmp_path).notes[0]
    with pytest.raises(fw.InputError, match="unfinished write"):
        fw.solve(tmp_path / leftover)


def test_a_scratch_file_is_read_only_if_it_is_asked_for(tmp_path):
    write(tmp_path / "0.parquet", 30)
    write(tmp_path / "1.tmp")
    for given, count in ("", 30), ("*", 30), ("*.tmp", 10), ("1.tmp", 10):
        assert fw.solve(tmp_path / given).candidate_count == count


def test_a_glob_enters_a_hidden_folder_only_if_it_spells_it_out(tmp_path):
    write(tmp_path / "_mine" / "0.parquet", 30)
    write(tmp_path / "_mine" / "deep" / "_old" / "1.parquet")
    for pattern in "_mine/**/*.parquet", "_m*/**/*.parquet":
        assert fw.solve(f"{tmp_path}/{pattern}").candidate_count == 30
    with pytest.raises(fw.InputError, match="No file matches"):
        fw.solve(f"{tmp_path}/**/*.parquet")
