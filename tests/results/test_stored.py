"""Files of every kind and format version, as they were first written, must always open."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import fwdesign as fw

STORED = Path(__file__).parents[1] / "stored"
LINE = fw.grid(x=np.linspace(-1, 1, 21))


def test_design():
    design = fw.load(STORED / "design-1.parquet")
    assert (design.status, design.criterion, design.support.tolist()) == (
        "optimal",
        "A",
        [0, 10, 20],
    )
    np.testing.assert_allclose(
        design.to_pandas()[["weight", "x"]], [[0.25, -1], [0.5, 0], [0.25, 1]], atol=1e-6
    )
    assert design.value == pytest.approx(3 / 8)
    assert design.history[-1].stage == "certificate"
    assert design.ellipsoid.contains([1, 1, 1])
    assert len(design.plot().axes) == 4


def test_exact_design():
    plan = fw.load(STORED / "exact-1.parquet")
    assert (plan.counts.tolist(), sorted(plan.to_pandas()["x"])) == (
        [2, 2, 2],
        [-1, -1, 0, 0, 1, 1],
    )
    assert "6 runs for D" in str(plan)


@pytest.mark.parametrize("kind", ["ellipsoid", "ball"])
def test_bodies(kind):
    body = fw.load(STORED / f"{kind}-1.parquet")
    np.testing.assert_allclose(body.semi_axes, 2**0.5, rtol=1e-6)
    assert body.contains([[1, 1], [1.1, 1]]).tolist() == [True, False]


def test_checkpoint(tmp_path):
    shutil.copy(STORED / "checkpoint-1.npz", tmp_path / "run.ckpt")
    x = np.vander(np.arange(-10, 11) / 8, 3)
    assert fw.solve(x, checkpoint=tmp_path / "run.ckpt").iterations == 0
