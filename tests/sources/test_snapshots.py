"""Delta and Iceberg tables give the rows that their own libraries give, at one snapshot."""

import datetime
import json
import struct
import sys
import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, WriterProperties, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFileContent
from pyiceberg.table import DataScan
from pyiceberg.types import DoubleType, LongType
from pyroaring import BitMap

import fwdesign as fw
from bench.loopback import KEY, REGION, SECRET
from fwdesign.sources.opening import open_input
from fwdesign.sources.records import whole_table
from fwdesign.support import tuning

AB = {"columns": ["a", "b"]}


def rows(first, count):
    k = np.arange(first, first + count, dtype=np.int32)
    a, b = np.random.default_rng(first).normal(size=(2, count))
    site = [["n w/%20", "s", None][each % 3] for each in k]
    day = [datetime.date(2020, 1, 1 + each % 2) for each in k]
    return pa.table({"k": k, "a": a, "b": b, "site": site, "day": day})


def live_rows(path):
    return DeltaTable(path).to_pyarrow_dataset().to_table()


def assert_holds(given, expected, **keywords):
    """The design is that of the library's own rows, and so is every cell that can be read."""
    design = fw.solve(given, "D", **AB, **keywords)
    assert design.candidate_count == len(expected)
    assert design.value == pytest.approx(fw.solve(expected, "D", **AB).value, rel=2e-6)
    records = design.to_arrow().drop_columns(["row", "weight"]).to_pylist()
    known = expected.to_pylist()
    assert all(record in known for record in records)
    if not keywords:
        found = whole_table(open_input(given))
        assert found.sort_by("k").to_pylist() == expected.sort_by("k").to_pylist()
        assert found.take(design.support).to_pylist() == records
    return design


@pytest.fixture
def delta(tmp_path):
    """Version 2, after a deletion and a new column."""
    path = tmp_path / "a delta"
    write_deltalake(path, rows(0, 300), partition_by=["site", "day"])
    DeltaTable(path).delete("k < 50")
    more = rows(300, 60).append_column("late", pa.array(np.ones(60)))
    write_deltalake(path, more, mode="append", schema_mode="merge")
    return path


def test_delta_by_path_and_as_an_object(delta, command):
    assert "Read version 2 of the Delta" in str(assert_holds(delta, live_rows(delta)))
    assert_holds(DeltaTable(delta, version=0), rows(0, 300))
    assert fw.read_parquet(delta, **AB).shape == (310, 2)
    done = command("solve", delta, "--where", "day > '2020-01-01' and late == 1", "--columns=a,b")
    assert "of 30 candidates" in done.stdout


def test_delta_in_a_bucket(delta, bucket):
    DeltaTable(delta).create_checkpoint()
    DeltaTable(delta).delete("k > 350")
    url = bucket.put(delta.rename(delta.with_name("t")))
    expected = live_rows(delta.with_name("t"))
    assert_holds(url, expected, storage_options=bucket.options)
    assert not any(f"{0:020}.json" in each.path for each in bucket.proxy.requests)
    settings = {"AWS_ENDPOINT_URL": bucket.options["endpoint_url"], "AWS_ALLOW_HTTP": "true"}
    settings |= {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_REGION": REGION}
    assert_holds(DeltaTable(url, storage_options=settings), expected, seed=0)
    for inside in f"{url}/site=s", f"{url}/*/*/*.parquet", bucket.url:
        with pytest.raises(fw.InputError, match="is a Delta table"):
            fw.solve(inside, storage_options=bucket.options)


def test_an_excluded_partition_is_opened_only_for_earlier_runs(delta):
    plan = fw.exact(delta, 4, model="a + b + C(day)", where="site != 's'").to_pandas()
    keywords = {"where": "site == 's'", "model": "a + b + C(day)"}
    more = fw.solve(delta, runs=3, existing=plan.astype({"day": str}), **keywords)
    same = fw.solve(live_rows(delta), runs=3, existing=plan.drop(columns="row"), **keywords)
    assert more.value == pytest.approx(same.value, rel=1e-5)
    before = fw.solve(delta, **keywords)
    for file in delta.glob("site=[!s]*/*/*.parquet"):
        file.write_bytes(b"spoilt")
    assert fw.solve(delta, **keywords).support.tolist() == before.support.tolist()


def test_a_concurrent_writer_changes_nothing(delta, small_pool, tmp_path):
    before = fw.solve(delta, "D", **AB, checkpoint=tmp_path / "state")

    def overwrite(record):
        if DeltaTable(delta).version() == 2:
            write_deltalake(delta, rows(9, 9), mode="overwrite", schema_mode="merge")

    during = fw.solve(delta, "D", **AB, callback=overwrite)
    assert (DeltaTable(delta).version(), during.notes) == (3, before.notes)
    assert during.support.tolist() == before.support.tolist()
    with pytest.raises(fw.InputError, match="belongs to other data"):
        fw.solve(delta, "D", **AB, checkpoint=tmp_path / "state")
    again = fw.solve(DeltaTable(delta, version=2), "D", **AB, checkpoint=tmp_path / "state")
    assert again.support.tolist() == before.support.tolist()


def commit(path, *actions):
    version = len(list((path / "_delta_log").glob("*.json")))
    (path / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def first_action(path, kind):
    lines = (path / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    return next(action[kind] for action in map(json.loads, lines) if kind in action)


def test_deletion_vectors_remove_rows(tmp_path, bucket, small_pool, monkeypatch):
    """deltalake writes none, so this one is made as Delta's PROTOCOL.md describes."""
    monkeypatch.setattr(tuning, "PARQUET_PART_VALUES", 1000)
    path, table = tmp_path / "t", rows(0, 2000)
    write_deltalake(
        path,
        table,
        configuration={"delta.enableDeletionVectors": "true"},
        writer_properties=WriterProperties(max_row_group_size=100),
    )
    gone = sorted({*fw.solve(table, "D", **AB).support.tolist(), 0, *range(190, 310)})
    bitmap = struct.pack("<iqi", 1681511377, 1, 0) + BitMap(gone).serialize()
    framed = b"\1" + struct.pack(">i", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    (path / "deletion_vector_00000000-0000-0000-0000-000000000000.bin").write_bytes(framed)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": len(gone)}
    add = first_action(path, "add")
    removal = {"path": add["path"], "dataChange": True, "deletionTimestamp": 1}
    commit(path, {"remove": removal}, {"add": add | {"deletionVector": vector}})
    live = table.take(np.setdiff1d(np.arange(2000), gone))
    assert_holds(path, live)
    kept = live.filter(np.array(live["k"]) > 150)
    assert_holds(bucket.put(path), kept, storage_options=bucket.options, where="k > 150")


def test_delta_features_that_are_refused_by_name(tmp_path):
    write_deltalake(tmp_path / "t", rows(0, 9))
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    commit(
        tmp_path / "t",
        {"protocol": protocol | {"readerFeatures": ["odd"], "writerFeatures": ["odd"]}},
    )
    with pytest.raises(fw.InputError, match="odd"):
        fw.solve(tmp_path / "t")

    write_deltalake(tmp_path / "m", rows(0, 9).select(["a"]))
    metadata = first_action(tmp_path / "m", "metaData")
    schema = json.loads(metadata["schemaString"])
    mapped = {"delta.columnMapping.id": 1, "delta.columnMapping.physicalName": "a"}
    schema["fields"][0] |= {"name": "renamed", "metadata": mapped}
    metadata["schemaString"] = json.dumps(schema)
    metadata["configuration"] = {"delta.columnMapping.mode": "name"}
    protocol = {"minReaderVersion": 2, "minWriterVersion": 5}
    commit(tmp_path / "m", {"protocol": protocol}, {"metaData": metadata})
    with pytest.raises(fw.InputError, match="uses column mapping"):
        fw.solve(tmp_path / "m")


def test_an_empty_table_and_a_missing_library(delta, monkeypatch):
    DeltaTable(delta).delete()
    with pytest.raises(fw.InputError, match="no rows in the Delta table"):
        fw.solve(delta)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    monkeypatch.delitem(sys.modules, "fwdesign.sources.lakes.delta")
    monkeypatch.delattr("fwdesign.sources.lakes.delta")
    with pytest.raises(fw.InputError, match=r"pip install 'fwdesign\[delta\]'"):
        fw.solve(delta)


def iceberg_table(tmp_path, warehouse, **properties):
    catalog = SqlCatalog("c", uri=f"sqlite:///{tmp_path}/c.db", warehouse=warehouse, **properties)
    catalog.create_namespace("n")
    table = catalog.create_table("n.t", rows(0, 1).schema)
    table.append(rows(0, 100))
    return table


def test_iceberg_with_evolved_schema_and_partitions(tmp_path):
    table = iceberg_table(tmp_path, tmp_path.as_uri())
    first = table.metadata_location
    with table.update_spec() as spec:
        spec.add_identity("site")
        spec.add_identity("day")
    table.append(rows(100, 100))
    table.delete("k < 20")
    with table.update_schema() as schema:
        schema.rename_column("a", "was_a")
        schema.update_column("k", LongType())
    with table.update_schema() as schema:
        schema.rename_column("b", "a")
    with table.update_schema() as schema:
        schema.rename_column("was_a", "b")
        schema.add_column("late", DoubleType())
    expected = table.scan().to_arrow()
    assert expected.sort_by("k")["a"].to_pylist()[:80] == rows(0, 100)["b"].to_pylist()[20:]
    design = assert_holds(table, expected)
    assert str(table.current_snapshot().snapshot_id) in design.notes[0]
    assert "no catalog" in assert_holds(table.location(), expected).notes[1]
    assert_holds(first, rows(0, 100))
    kept = expected.filter(np.array(expected["site"]) == "s")
    assert_holds(table, kept.filter(np.array(kept["a"]) > 0), where="site == 's' and a > 0")


def test_a_writer_to_iceberg_changes_nothing_and_the_snapshot_is_saved(tmp_path, small_pool):
    table = iceberg_table(tmp_path, tmp_path.as_uri())
    table.append(rows(100, 1000))
    before, snapshot = fw.solve(table, "D", **AB), table.current_snapshot().snapshot_id

    def overwrite(record):
        if table.current_snapshot().snapshot_id == snapshot:
            table.overwrite(rows(9, 9))

    fw.solve(table, "D", **AB, callback=overwrite).save(tmp_path / "design.parquet")
    during = fw.load(tmp_path / "design.parquet")
    assert len(table.scan().to_arrow()) == 9
    assert during.to_arrow().to_pylist() == before.to_arrow().to_pylist()
    assert str(snapshot) in during.notes[0]


def test_iceberg_in_a_bucket(tmp_path, bucket):
    properties = {"s3.endpoint": bucket.options["endpoint_url"], "s3.region": REGION}
    properties |= {"s3.access-key-id": KEY, "s3.secret-access-key": SECRET}
    properties["py-io-impl"] = "pyiceberg.io.fsspec.FsspecFileIO"
    table = iceberg_table(tmp_path, bucket.url, **properties)
    assert_holds(table, rows(0, 100))
    assert_holds(table.location(), rows(0, 100), storage_options=bucket.options)


def test_iceberg_files_without_field_ids(tmp_path):
    table = iceberg_table(tmp_path, tmp_path.as_uri())
    pq.write_table(rows(100, 50), tmp_path / "added.parquet")
    table.add_files([str(tmp_path / "added.parquet")])
    with table.update_schema() as schema:
        schema.rename_column("site", "place")
    assert_holds(table, table.scan().to_arrow())


def test_what_iceberg_leaves_in_doubt_is_refused(tmp_path, monkeypatch):
    table = iceberg_table(tmp_path, tmp_path.as_uri())
    newest = max((tmp_path / "n" / "t" / "metadata").glob("*.json"))
    newest.with_name(newest.name.replace("-", "-rival", 1)).write_bytes(newest.read_bytes())
    with pytest.raises(fw.InputError, match="Only a catalog knows"):
        fw.solve(table.location())

    (task,) = table.scan().plan_files()
    task.delete_files = {DataFileContent.POSITION_DELETES}  # pyiceberg writes none.
    monkeypatch.setattr(DataScan, "plan_files", lambda scan: [task])
    with pytest.raises(fw.InputError, match="position deletes"):
        fw.solve(table)
