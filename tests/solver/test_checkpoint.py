import json

import dask.array as da
import numpy as np
import pytest

import fwdesign as fw
from bench.instances import clusters
from tests import naive
from tests.conftest import write_lake

X = clusters(6000, 4)


@pytest.fixture
def checkpoint(tmp_path, small_pool, monkeypatch):
    monkeypatch.setattr("fwdesign.support.tuning.CHECKPOINT_BLOCKS", 5)
    return tmp_path / "run.ckpt"


@pytest.mark.parametrize("kind", ["array", "dask", "lake"])
@pytest.mark.parametrize("method", ["auto", "away"])
def test_a_stopped_solve_resumes_and_a_finished_one_takes_no_step(checkpoint, kind, method):
    lake = write_lake(checkpoint.parent / "lake", X, 12)
    given = {"array": X, "dask": da.from_array(X, (500, 4)), "lake": lake}[kind]
    with pytest.warns(fw.ConvergenceWarning):
        fw.solve(given, method=method, checkpoint=checkpoint, max_iter=12)
    design = fw.solve(given, method=method, checkpoint=checkpoint)
    naive.check_certificate(design, X)
    again = fw.solve(given, method=method, checkpoint=checkpoint)
    naive.check_certificate(again, X)
    assert again.iterations == 0
    assert (again.passes < 0.5) == (kind == "lake")  # Only files vouch for what was read before.


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (X, {"criterion": "D"}, "other settings: its criterion was 'A', not 'D'"),
        (X, {"tol": 1e-3}, "other settings: its tol"),
        (X, {"columns": [0, 1]}, "other data: .*regressors"),
        (X[:-1], {}, "other data: its row count was 6000, not 5999"),
        (X * 2, {}, "other data: the rows differ"),
    ],
)
def test_anothers_checkpoint_is_refused_and_kept(checkpoint, x, options, cause):
    fw.solve(X, checkpoint=checkpoint)
    before = checkpoint.read_bytes()
    with pytest.raises(fw.InputError, match=f"run.ckpt' belongs to {cause}"):
        fw.solve(x, checkpoint=checkpoint, **options)
    assert checkpoint.read_bytes() == before


def test_a_rewritten_lake_is_other_data(checkpoint):
    fw.solve(write_lake(checkpoint.parent / "lake", X, 3), checkpoint=checkpoint)
    with pytest.raises(fw.InputError, match="other data: the file names, sizes or times differ"):
        fw.solve(write_lake(checkpoint.parent / "lake", X[::-1], 3), checkpoint=checkpoint)


def test_damaged_foreign_and_newer_files(checkpoint):
    fw.solve(X, checkpoint=checkpoint)
    whole = checkpoint.read_bytes()
    for content in (
        b"",
        b"my notes",
        whole[:-40],
        whole.replace(X[fw.solve(X).support[0]].tobytes(), bytes(32)),
    ):
        checkpoint.write_bytes(content)
        with pytest.raises(fw.InputError, match=r"run\.ckpt' is damaged"):
            fw.solve(X, checkpoint=checkpoint)
    with checkpoint.open("wb") as file:
        np.savez(file, header=json.dumps({"format_version": 2}))
    with pytest.raises(fw.InputError, match="version 2"):
        fw.solve(X, checkpoint=checkpoint)
