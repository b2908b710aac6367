"""Parquet in many files, streamed with no cluster."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fwdesign as fw
from bench.instances import clusters, quadratic
from fwdesign.passes.runner import ThreadRunner
from fwdesign.sources.lakes.parts import ParquetPart
from tests import naive
from tests.conftest import write_lake

X = clusters(12_000, 4)


@pytest.fixture
def lake(tmp_path, small_pool):
    return write_lake(tmp_path / "lake", X, files=12)


@pytest.fixture
def rows_decoded(monkeypatch):
    counts, read = [], ParquetPart._batches

    def counted(*arguments):
        for batch in read(*arguments):
            counts.append(len(batch))
            yield batch

    monkeypatch.setattr(ParquetPart, "_batches", counted)
    return counts


def test_folder_glob_and_list_number_rows_in_natural_order(lake, criterion):
    (lake / "_SUCCESS").touch()
    for given in lake, f"{lake}/*", f"{lake}/**", [lake / f"part-{k}.parquet" for k in range(12)]:
        naive.check_certificate(fw.solve(given, criterion), X)


def test_a_list_keeps_its_order_but_a_shells_expansion_is_made_natural(lake, command):
    design = fw.solve([lake / "part-1.parquet", lake / "part-0.parquet"])
    naive.check_certificate(design, np.vstack([X[1000:2000], X[:1000]]))
    assert command("solve", *sorted(map(str, lake.iterdir())), "-o", "d.parquet").returncode == 0
    naive.check_certificate(fw.load("d.parquet"), X)


def test_other_files_in_the_folder_are_mentioned(lake):
    (lake / "notes.txt").write_text("hello")
    assert "notes.txt" in fw.solve(lake).notes[0]


def test_hive_partitions_are_columns(tmp_path, small_pool):
    frame = pd.DataFrame(X[:, :2], columns=["a", "b"])
    frame["dose"], frame["site"] = (
        np.repeat([1, 2, 10], 4000),
        np.tile(np.repeat(["é/x", "z"], 2000), 3),
    )
    frame.to_parquet(tmp_path / "lake", partition_cols=["dose", "site"])
    design = fw.solve(tmp_path / "lake")
    assert design.regressors == ("a", "b")
    for columns in ["a", "b"], ["dose", "a"], ["dose"]:
        design = fw.solve(tmp_path / "lake", columns=columns)
        naive.check_certificate(design, frame[columns].to_numpy())
        assert (
            design.to_pandas().iloc[:, 2:].values.tolist() == frame.values[design.support].tolist()
        )


def test_partitions_that_are_one_number_stay_apart(tmp_path):
    frame = pd.DataFrame({"a": [1.0, 2.0] * 2, "lot": ["1.1", "1.1", "1.10", "1.10"]})
    frame.to_parquet(tmp_path / "lake", partition_cols=["lot"])
    design = fw.solve(tmp_path / "lake", "D", model="a + C(lot)")
    assert design.to_pandas()["lot"].tolist() == frame["lot"].tolist()


def test_each_file_alone_is_rank_deficient(tmp_path, small_pool, criterion):
    x = np.repeat(np.eye(12), 1000, axis=0) * np.linspace(1, 2, 12_000)[:, None]
    design = fw.solve(write_lake(tmp_path / "lake", x, files=12), criterion)
    assert design.support.tolist() == list(range(999, 12_000, 1000))


@pytest.mark.parametrize("limit", [0, "20kB", None])
def test_passes_are_counted_honestly(tmp_path, small_pool, rows_decoded, criterion, limit):
    x = quadratic(2, 110)
    design = fw.solve(
        write_lake(tmp_path / "lake", x, 11, label=True), criterion, memory_limit=limit
    )
    naive.check_certificate(design, x)
    assert design.passes == pytest.approx(sum(rows_decoded) / len(x))


def test_cache_obeys_its_limit_spares_reads_and_shrinks(lake, monkeypatch):
    held, run = [], ThreadRunner.run

    def weighed(runner, *arguments):
        result = run(runner, *arguments)
        held.append(sum(r.rows.x.nbytes + r.rows.numbers.nbytes for r in runner.cache.values()))
        return result

    monkeypatch.setattr(ThreadRunner, "run", weighed)
    uncached = fw.solve(lake, "D", memory_limit=0)
    assert max(held) == 0
    assert fw.solve(lake, "D", memory_limit=100_000).passes < uncached.passes
    assert 50_000 < max(held) <= 100_000
    design = fw.solve(lake, "D")
    swept = [record.rows for record in design.history if record.stage == "pass"]
    assert swept[0] == len(X)
    assert held[-1] < 8 * 5 * len(X)


def test_only_the_needed_columns_are_scanned(lake, monkeypatch):
    asked, opened = [], ParquetPart._opened
    monkeypatch.setattr(
        ParquetPart, "_opened", lambda p, span, c: asked.append(tuple(c)) or opened(p, span, c)
    )
    fw.prune(lake, columns=["c2", "c0"])
    assert set(asked) == {("c2", "c0")}


@pytest.mark.parametrize("init", ["kh", "ky", "mv"])
@pytest.mark.parametrize("method", ["auto", "fw", "away", "best", "multiplicative"])
def test_every_method_and_start_works_or_says_why_not(lake, method, init):
    options = {"method": method, "init": init, "tol": 1e-2}
    naive.check_certificate(fw.solve(lake, **options), X)
    if init == "kh" or method == "multiplicative":
        with pytest.raises(fw.InputError, match="a weight on each of the 12,000 rows"):
            fw.solve(lake, memory_limit="100kB", **options)


def test_schemas_may_differ_in_order_and_width(lake):
    x = X.copy()
    x[3000:4000] = x[3000:4000].round()
    frame = pd.read_parquet(lake / "part-3.parquet").round().astype(int)
    frame.iloc[:, ::-1].to_parquet(lake / "part-3.parquet")
    frame.iloc[:0].to_parquet(lake / "part-3b.parquet")
    naive.check_certificate(fw.solve(lake), x)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda f: f.drop(columns="c1"), "part-7.parquet' lacks column 'c1'"),
        (lambda f: f.astype({"c1": str}), "'c1' holds double in .* but .*string in .*part-7"),
    ],
)
def test_differing_schemas_name_the_file(lake, change, cause):
    change(pd.read_parquet(lake / "part-7.parquet")).to_parquet(lake / "part-7.parquet")
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(lake)
    naive.check_certificate(fw.solve(lake, columns=["c0", "c2"]), X[:, [0, 2]])


def test_a_bad_cell_is_placed_in_its_file(lake):
    frame = pd.read_parquet(lake / "part-10.parquet")
    frame.iloc[17, 1] = np.inf
    frame.to_parquet(lake / "part-10.parquet")
    with pytest.raises(fw.InputError, match=r"row 10017, column 'c1' \(row 17 of .*part-10"):
        fw.solve(lake)


@pytest.mark.parametrize("where", [0, 900])
def test_a_corrupt_row_group_is_named(lake, where):
    path = lake / "part-4.parquet"
    table = pq.read_table(path)
    pq.write_table(table, path, row_group_size=250, write_page_checksum=True, use_dictionary=False)
    with path.open("r+b") as file:
        file.seek(pq.read_metadata(path).row_group(2).column(1).data_page_offset + where)
        file.write(b"\xff" * 30)
    with pytest.raises(fw.InputError, match=r"part-4\.parquet' is corrupt in row group 2"):
        fw.solve(lake)


@pytest.mark.parametrize("stage", ["pass", "certificate"])
@pytest.mark.parametrize("cause", ["changed while", "Cannot see"])
def test_a_file_that_changes_voids_the_solve(lake, stage, cause):
    path = lake / "part-5.parquet"

    def tamper(record):
        if record.stage == stage and path.exists():
            pq.write_table(
                pa.table(dict(zip(["c0", "c1", "c2", "c3"], 9 * X[:1000].T, strict=True))), path
            )
            os.utime(path, (0, 0)) if cause == "changed while" else path.unlink()

    with pytest.raises(fw.InputError, match=cause) as caught:
        fw.solve(lake, callback=tamper)
    assert "part-5" in str(caught.value)


def test_bad_paths(lake):
    Path(lake, "empty").mkdir()
    for given, cause in (
        (f"{lake}/*.csv", "No file matches"),
        (lake / "empty", "no Parquet file in the folder"),
        ([lake, lake / "part-1.parquet"], "twice"),
        ("nosuchstore://bucket/lake", "nosuchstore"),
    ):
        with pytest.raises(fw.InputError, match=cause):
            fw.solve(given)
