"""URLs give what the same files give here, whatever the store does on the way."""

import gzip
import itertools
import logging
import pickle
import signal
import subprocess
import sys
import threading
import traceback
import uuid
from urllib.parse import unquote

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

import fwdesign as fw
from bench.loopback import CLOSED_PORT, KEY, SECRET
from fwdesign.sources.lakes import footers, ranges
from fwdesign.support import tuning
from fwdesign.support.remote import clients, faults, urls
from tests.conftest import python, write_lake

X = np.random.default_rng(0).normal(size=(3000, 3))


@pytest.fixture
def lake(tmp_path):
    return write_lake(tmp_path / "lake", X, 12, label=True)


def in_memory(path):
    url = f"memory://{uuid.uuid4().hex}/{path.name}"
    fsspec.filesystem("memory").put(str(path), url, recursive=True)
    return url


def assert_same(design, expected):
    assert design.to_arrow().equals(expected.to_arrow())
    assert design.efficiency_bound == expected.efficiency_bound


def test_a_bucket_gives_the_local_design(lake, bucket, small_pool):
    design = fw.solve(bucket.put(lake), "D", storage_options=bucket.options)
    assert_same(design, fw.solve(lake, "D"))
    scores = np.einsum("ij,jk,ik->i", X, np.linalg.inv(design.information), X)
    assert 3 / scores.max() >= design.efficiency_bound - 1e-12 > 0.9999


def test_workers_read_a_filtered_table_in_a_bucket(tmp_path, bucket, cluster, small_pool):
    frame = pd.DataFrame(X).add_prefix("c").assign(key=np.arange(len(X)) % 4)
    write_deltalake(tmp_path / "table", pa.table(frame), partition_by=["key"])
    url, where = bucket.put(tmp_path / "table"), "key > 0 and c0 < 1"
    design = fw.solve(url, where=where, storage_options=bucket.options, client=cluster)
    assert_same(design, fw.solve(tmp_path / "table", where=where))
    assert design.candidate_count == len(frame.query(where))
    log = cluster.run_on_scheduler(lambda dask_scheduler: str(dask_scheduler.transition_log))
    assert ("fwdesign-" in log, SECRET in log) == (True, False)


@pytest.mark.parametrize("pattern", ["", "/*", "/**/*.parquet", "/site=[12]*/", "/*/p?.parquet"])
def test_folders_and_globs_mean_what_they_do_locally(tmp_path, pattern):
    folder = tmp_path / "lake"
    names = ["site=10/p1.parquet", "site=2/p10.parquet", "site=2/p2.parquet", "site=3/bare"]
    for k, name in enumerate([*names, "site=2/_temporary/p.parquet", "_old/p.parquet"]):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(X[100 * k :][:100]).add_prefix("c").to_parquet(folder / name)
    (folder / "_SUCCESS").touch()
    (folder / "site=2" / "notes.txt").write_text("no rows")
    design, expected = fw.solve(in_memory(folder) + pattern), fw.solve(f"{folder}{pattern}")
    assert_same(design, expected)
    assert design.candidate_count == expected.candidate_count


def test_odd_names(lake):
    content = (lake / "part-0.parquet").read_bytes()
    top = f"memory://{uuid.uuid4().hex}"
    for url in f"{top}.parquet", f"{top}/x[1].parquet", f"{top}/bare":
        fsspec.filesystem("memory").pipe_file(url, content)
        design = fw.solve(url)
        assert design.candidate_count == 250
    with pytest.raises(fw.InputError, match="it is a folder"):
        design.save(top)


def test_sheets_and_arrays_are_read_from_urls(tmp_path):
    frame = pd.DataFrame(X[:50]).add_prefix("x")
    (tmp_path / "x.csv.gz").write_bytes(gzip.compress(frame.to_csv(index=False).encode()))
    np.save(tmp_path / "x.npy", X[:50])
    for name in "x.csv.gz", "x.npy":
        assert_same(fw.solve(in_memory(tmp_path / name)), fw.solve(f"file://{tmp_path / name}"))


def test_results_runs_and_pictures_go_to_a_bucket_and_back(lake, bucket, command):
    given = [f"--storage-option={k}={v}" for k, v in bucket.options.items() if k != "client_kwargs"]
    given += ["--storage-option", "client_kwargs.region_name=us-east-1", bucket.put(lake)]
    plan, keys = f"{bucket.url}/plan.parquet", {"storage_options": bucket.options}
    done = command("exact", *given, "-n", 5, "-o", plan, "--plot", f"{bucket.url}/plan.svg")
    assert done.returncode == 0, done.stderr
    expected = fw.exact(lake, 5)
    assert_same(fw.load(plan, **keys), expected)
    more = fw.solve(X, runs=3, existing=expected.to_pandas()[["c0", "c1", "c2"]].to_numpy())
    assert fw.solve(lake, runs=3, existing=plan, init=plan, **keys).value == pytest.approx(
        more.value
    )
    assert [key for key in bucket.names() if "lake/" not in key] == ["plan.parquet", "plan.svg"]
    assert "also an input" in command("solve", *given, "-o", f"{given[-1]}/part-1.parquet").stderr


def test_only_the_needed_bytes_are_fetched_and_each_footer_once(tmp_path, bucket, monkeypatch):
    x = np.random.default_rng(1).normal(size=(40_000, 20))
    table = pa.table({f"c{j}": x[:, j] for j in range(20)})
    pq.write_table(table, tmp_path / "wide.parquet", row_group_size=4000, use_dictionary=False)
    parsed, parse = [], footers._parsed_footer
    monkeypatch.setattr(footers, "_parsed_footer", lambda file: parsed.append(file) or parse(file))
    url = bucket.put(tmp_path / "wide.parquet")
    design = fw.solve(url, "D", columns=["c7"], storage_options=bucket.options)
    assert design.to_pandas()["c19"].tolist() == [x[np.abs(x[:, 7]).argmax(), 19]]
    one_column, one_group = 8 * 40_000, 8 * 4000 * 19
    assert sum(each.sent for each in bucket.proxy.requests) < 1.1 * (one_column + one_group)
    assert len(parsed) == 1


def test_what_the_sample_fetched_is_not_fetched_again(tmp_path, bucket, small_pool, monkeypatch):
    (tmp_path / "lake").mkdir()
    for k in range(3):
        pd.DataFrame(X[1000 * k :][:1000]).add_prefix("c").to_parquet(tmp_path / f"lake/{k}.pq")
    url = bucket.put(tmp_path / "lake")
    design = fw.solve(url, "D", storage_options=bucket.options)
    requests = len(bucket.proxy.requests)
    bucket.proxy.reset()
    footers.forget_footers()
    monkeypatch.setattr(ranges.Spares, "keep", lambda *_: None)
    assert_same(fw.solve(url, "D", storage_options=bucket.options), design)
    assert len(bucket.proxy.requests) == requests + 3


def test_a_second_solve_fetches_only_the_footers_that_changed(tmp_path, bucket):
    (tmp_path / "lake").mkdir()
    for key in range(3):
        write_lake(tmp_path / "lake" / f"key={key}", X[:100], 1)
    url, keywords = bucket.put(tmp_path / "lake"), {"storage_options": bucket.options}
    first = fw.solve(url, where="key == 2", **keywords)
    write_lake(tmp_path / "lake" / "key=0", X[:130], 1)
    bucket.put(tmp_path / "lake")
    bucket.proxy.reset()
    assert (fw.solve(url, where="key == 2", **keywords).support == first.support + 30).all()
    fetched = {unquote(each.path).split("/")[-2] for each in bucket.proxy.requests if each.range}
    assert fetched == {"key=0", "key=2"}


def test_a_large_row_group_is_streamed_through_a_window(tmp_path, monkeypatch):
    x = np.random.default_rng(2).normal(size=(100_000, 2))
    table = pa.table({"a": x[:, 0], "b": x[:, 1], "s": [{"k": k} for k in range(len(x))]})
    pq.write_table(table, tmp_path / "x.parquet", data_page_size=8000, use_dictionary=False)
    monkeypatch.setattr(ranges, "WINDOW", 100_000)
    monkeypatch.setattr(ranges, "LEAST_REQUEST", 1000)
    held, ask = [], ranges.RangeFile._ask

    def watching(self, piece):
        held.append(sum(map(len, self.held)))
        return ask(self, piece)

    monkeypatch.setattr(ranges.RangeFile, "_ask", watching)
    assert_same(fw.solve(in_memory(tmp_path / "x.parquet")), fw.solve(tmp_path / "x.parquet"))
    assert 0 < max(held) <= 100_000


@pytest.mark.parametrize("fault", ["busy", "drop", "cut"])
def test_passing_faults_change_nothing_and_lasting_ones_are_named(tmp_path, bucket, fault):
    lake = write_lake(tmp_path / "lake", X, 3)
    url, turns = bucket.put(lake), {}

    def every_other(method, path):
        return None if next(turns.setdefault(path, itertools.count())) % 2 else fault

    bucket.proxy.fault = every_other
    assert_same(fw.solve(url, storage_options=bucket.options), fw.solve(lake))
    turns.clear()

    def always(method, path):
        return turns.setdefault(object(), fault) if method == "GET" and "?" not in path else None

    bucket.proxy.fault = always
    with pytest.raises(fw.InputError, match=r"part-1.*(status 503|broke off), in 6 attempts"):
        fw.solve(f"{url}/part-1.parquet", storage_options=bucket.options)
    assert len(turns) <= 2 * faults.ATTEMPTS  # aiohttp itself tries again on a stale connection.


def test_a_failed_write_leaves_what_was_there(bucket):
    url, keys = f"{bucket.url}/kept.csv", {"storage_options": bucket.options}
    rows = fw.prune(X, "D", output=url, **keys)
    bucket.proxy.fault = lambda method, path: "drop" if method == "PUT" else None
    with pytest.raises(fw.InputError, match="Cannot write"):
        fw.prune(X[:100], "D", output=url, **keys)
    assert fw.read_table(url, **keys)["row"].to_pylist() == rows.tolist()


def test_errors_name_their_cause_and_no_secret(lake, bucket):
    url = bucket.put(lake / "part-0.parquet")
    dead = bucket.options | {"endpoint_url": CLOSED_PORT}
    bucket.proxy.fault = lambda method, path: "denied" if "private" in path else None
    for given, options, cause in (
        (f"{bucket.url}/private", bucket.options, "access is denied"),
        ("s3://no-such-bucket/lake", bucket.options, "no such bucket"),
        ("s3://no-such-bucket/x.parquet", bucket.options, "no such bucket"),
        (f"{bucket.url}/other.parquet", bucket.options, "no such object"),
        (f"{bucket.url}/*.csv", bucket.options, "No file matches"),
        ("s3://", bucket.options, "name of one bucket"),
        (url, dead, "did not answer"),
        (url, bucket.options | {"secrte": SECRET}, "does not take these storage_options"),
        (url, SECRET, "must be a dict"),
        (f"simplecache::{url}", bucket.options, "chain of URLs"),
    ):
        with pytest.raises(fw.InputError, match=cause) as caught:
            fw.solve(given, storage_options=options)
        said = "".join(traceback.format_exception(caught.value))
        assert KEY not in said
        assert SECRET not in said


def test_a_signed_url_is_read_and_never_repeated(tmp_path, bucket, small_pool, caplog):
    caplog.set_level(logging.DEBUG, "fsspec")
    file = write_lake(tmp_path / "lake", X, 1, label=True) / "part-0.parquet"
    bucket.put(file)
    query = "?X-Amz-Expires=60&X-Amz-Signature=c0ffee%2Fc0ffee"
    bucket.client.put_object_acl(Bucket=bucket.name, Key=file.name, ACL="public-read")
    url = f"{bucket.options['endpoint_url']}/{bucket.name}/{file.name}{query}"
    design = fw.solve(url, checkpoint=tmp_path / "state")
    assert design.value == pytest.approx(fw.solve(file).value, rel=1e-6)
    assert all(each.path.endswith(query) for each in bucket.proxy.requests)
    assert fw.solve(url + "0", checkpoint=tmp_path / "state").passes < design.passes
    design.save(tmp_path / "design.parquet")
    bucket.proxy.fault = lambda method, path: "denied"
    with pytest.raises(fw.InputError, match="access is denied") as caught:
        fw.solve(url)
    written = [(tmp_path / name).read_bytes() for name in ("state", "design.parquet")]
    said = "".join([*traceback.format_exception(caught.value), caplog.text]).encode()
    assert not any(b"c0ffee" in each for each in (*written, said, pickle.dumps(design)))


@pytest.mark.parametrize(
    ("url", "safe"),
    [
        ("https://me:p@ss@host/a.parquet?sig=1/2", "https://host/a.parquet"),
        ("https://token@host/a?token", "https://host/a"),
        ("sftp://me:word@host/a", "sftp://host/a"),
        ("abfs://box@account/a?sv=1&sig=2", "abfs://box@account/a"),
        ("s3://bucket/p?/k=1/*.pq", "s3://bucket/p?/k=1/*.pq"),
    ],
)
def test_urls_are_shown_without_credentials(url, safe):
    assert urls.shown(url) == safe


@pytest.mark.parametrize("store", ["s3", "memory"])
@pytest.mark.parametrize("stage", ["pass", "certificate"])
def test_an_object_that_changes_is_noticed(tmp_path, bucket, small_pool, store, stage):
    lake = write_lake(tmp_path / "lake", X, 3)
    url = bucket.put(lake) if store == "s3" else in_memory(lake)
    fs = fsspec.filesystem(store, **bucket.options if store == "s3" else {})

    def overwrite(record):
        if record.stage == stage:
            fs.pipe_file(f"{url}/part-1.parquet", (lake / "part-0.parquet").read_bytes())

    with pytest.raises(fw.InputError, match=r"part-1\.parquet' changed while"):
        fw.solve(url, storage_options={"s3": bucket.options}, callback=overwrite)


def test_a_solve_that_a_store_cuts_off_resumes(lake, bucket, small_pool, monkeypatch):
    monkeypatch.setattr(tuning, "CHECKPOINT_BLOCKS", 3)
    url = bucket.put(lake)
    keywords = {"storage_options": bucket.options, "checkpoint": f"{bucket.url}/state"}

    def fail_once_saved(method, path):
        saves = [each for each in bucket.proxy.requests if each.method == "PUT"]
        return "drop" if len(saves) >= 5 else None

    bucket.proxy.fault = fail_once_saved
    with pytest.raises(fw.InputError, match="broke off"):
        fw.solve(url, **keywords)
    bucket.proxy.reset()
    resumed, fresh = fw.solve(url, **keywords), fw.solve(lake)
    assert resumed.value == pytest.approx(fresh.value, rel=2e-6)
    assert resumed.passes < fresh.passes
    bucket.put(write_lake(lake, -X, 12, label=True))
    with pytest.raises(fw.InputError, match="belongs to other data"):
        fw.solve(url, **keywords)


KILLED = """
import os, signal, sys, fwdesign as fw
from bench.object_store import options
from fwdesign.support import tuning
tuning.POOL_ROWS, tuning.POOL_ENTRIES, tuning.BLOCK_ENTRIES = 128, 1024, 1024
tuning.CHECKPOINT_BLOCKS, passes = 3, []
def die(record):
    passes.extend([record] * (record.stage == "pass"))
    if len(passes) == 2:
        os.kill(os.getpid(), signal.SIGKILL)
fw.solve(sys.argv[1], checkpoint=sys.argv[2], storage_options=options(sys.argv[3]), callback=die)
"""


def test_a_killed_solve_resumes_from_the_bucket(lake, bucket, small_pool, caplog):
    url, state = bucket.put(lake), f"{bucket.url}/state"
    killed = subprocess.run([sys.executable, "-c", KILLED, url, state, str(bucket.proxy.port)])
    assert killed.returncode == -signal.SIGKILL
    for name in "s3fs", "fsspec", "fwdesign":
        caplog.set_level(logging.DEBUG, name)
    resumed = fw.solve(url, checkpoint=state, storage_options=bucket.options)
    fresh, said = fw.solve(lake), caplog.text.encode()
    assert resumed.value == pytest.approx(fresh.value, rel=2e-6)
    assert resumed.passes < fresh.passes
    saved = bucket.client.get_object(Bucket=bucket.name, Key="state")["Body"].read()
    for content in saved, said, pickle.dumps(resumed):
        assert content
        assert not any(secret.encode() in content for secret in (KEY, SECRET))


def test_requests_are_made_several_at_once(lake, bucket):
    url, turns, meeting = bucket.put(lake), itertools.count(), threading.Barrier(4, timeout=10)

    def hold_the_first_reads(method, path):
        if path.endswith(".parquet") and next(turns) < meeting.parties:
            meeting.wait()

    bucket.proxy.fault = hold_the_first_reads
    assert fw.solve(url, storage_options=bucket.options).candidate_count == len(X)
    assert next(turns) > meeting.parties
    assert not meeting.broken


def test_a_checkpoint_trusts_no_object_without_a_version(lake, tmp_path, small_pool, monkeypatch):
    monkeypatch.setattr(clients, "_VERSION_KEYS", ())
    fw.solve(in_memory(lake), checkpoint=tmp_path / "state")
    assert "pool" not in np.load(tmp_path / "state")


def test_a_missing_client_gets_the_line_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    with pytest.raises(fw.InputError, match=r"pip install 'fwdesign\[gcs\]'"):
        fw.solve("gs://bucket/lake")


def test_a_local_lake_imports_no_client(lake):
    script = f"import sys, fwdesign as fw; fw.solve({str(lake)!r}); print(*sys.modules)"
    assert not {"fsspec", "pandas"} & set(python(script).stdout.split())


def test_a_result_saves_itself_to_a_bucket(bucket):
    design, keys = fw.solve(X), {"storage_options": bucket.options}
    design.save(f"{bucket.url}/design.parquet", **keys)
    assert_same(fw.load(f"{bucket.url}/design.parquet", **keys), design)
