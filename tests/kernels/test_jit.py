"""Compiling the kernels, and their cache."""

import pytest

from fwdesign.kernels import jit
from tests.conftest import python


def test_only_the_first_run_compiles_and_it_says_so(tmp_path):
    script = "import fwdesign as fw; fw.solve([[1.0]], 'D', method='multiplicative', progress=True)"
    first, second = (python(script, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert "Compiling" in first.stderr
    assert "Compiling" not in second.stderr


def test_works_where_no_cache_can_be_written():
    script = """
from numba.core import caching
caching.CacheImpl._locator_classes = []
import fwdesign as fw
print(fw.solve([[2.0]], "D", method="multiplicative").value)
"""
    assert float(python(script).stdout) == pytest.approx(4)


def test_a_kernels_cache_follows_what_it_imports_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "__file__", str(tmp_path / "jit.py"))
    (tmp_path / "top.py").write_text("from fwdesign.kernels.middle import f\n")
    (tmp_path / "middle.py").write_text("from fwdesign.kernels.bottom import g\n")

    def digest(bottom, other):
        (tmp_path / "bottom.py").write_text(bottom)
        (tmp_path / "other.py").write_text(other)
        jit._source_digest.cache_clear()
        return jit._source_digest("top")

    assert digest("g = 1", "h = 1") == digest("g = 1", "h = 2")
    assert digest("g = 1", "h = 1") != digest("g = 2", "h = 1")
