import tracemalloc

import numpy as np
import pytest

import fwdesign as fw
from bench.instances import gaussian

WHOLE = np.random.default_rng(0).integers(0, 100, (3000, 4))


def unaligned(x):
    return np.frombuffer(b"0" + x.astype(float).tobytes(), offset=1).reshape(x.shape)


def read_only(x):
    x = x.astype(float)
    x.flags.writeable = False
    return x


FORMS = {
    **{t: lambda x, t=t: x.astype(t) for t in ("f2", "f4", "g", ">f8", "i1", "u8", ">i4", "O")},
    "column-major": lambda x: np.asfortranarray(x, float),
    "view": lambda x: np.repeat(np.repeat(x[::-1].astype(float), 2, 0), 3, 1)[::-2, ::3],
    "lists": np.ndarray.tolist,
    "unaligned": unaligned,
    "read-only": read_only,
    "unmasked": lambda x: np.ma.masked_array(x),
}


@pytest.mark.parametrize("method", ["auto", "away"])
@pytest.mark.parametrize("form", FORMS)
def test_any_real_array_gives_the_same_design(small_pool, form, method):
    given = FORMS[form](WHOLE)
    design, expected = fw.solve(given, method=method), fw.solve(WHOLE.astype(float), method=method)
    np.testing.assert_array_equal(design.support, expected.support)
    np.testing.assert_allclose(design.weights, expected.weights, atol=1e-9)
    np.testing.assert_array_equal(design.to_pandas().iloc[:, 2:], WHOLE[design.support])
    np.testing.assert_array_equal(given, WHOLE)


def test_booleans_are_zero_and_one():
    assert fw.solve(WHOLE > 50).value == fw.solve((WHOLE > 50) * 1.0).value


def test_npy_file_and_memmap(tmp_path):
    np.save(tmp_path / "x.npy", np.asfortranarray(WHOLE))
    expected = fw.solve(WHOLE[:, [2, 0]]).value
    for given in tmp_path / "x.npy", np.load(tmp_path / "x.npy", mmap_mode="r"):
        design = fw.solve(given, columns=["x2", 0])
        assert design.value == pytest.approx(expected, rel=1e-12)
        assert design.regressors == ("x2", "x0")
        assert design.to_arrow().column_names == ["row", "weight", "x0", "x1", "x2", "x3"]


def test_bad_npy_files(tmp_path):
    path = tmp_path / "x.npy"
    np.save(path, WHOLE)
    whole = path.read_bytes()
    for content, cause in (whole[:5000], "truncated"), (whole[:20], "truncated"), (b"", "empty"):
        path.write_bytes(content)
        with pytest.raises(fw.InputError, match=cause):
            fw.solve(path)
    np.save(path, np.array([[{}, 1]], object))
    with pytest.raises(fw.InputError, match="Python objects"):
        fw.solve(path)


def test_the_design_does_not_alias_the_input():
    x = gaussian(4, 4)
    design = fw.solve(x)
    before = design.to_pandas()
    x[:] = 0
    assert design.to_pandas().equals(before)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_input_is_not_copied(dtype):
    x = np.random.default_rng(0).standard_normal((4_000_000, 10), dtype)
    fw.solve(x[:100_000])
    tracemalloc.start()
    try:
        fw.solve(x, threads=2)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
