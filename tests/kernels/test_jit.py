"""Compiling the kernels, and their cache."""

import pytest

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
