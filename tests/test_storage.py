"""`solve_many` reads any sliceable B by blocks, and writes to any sliceable `out`."""

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

import lbfw


class Watched:
    """An array with no more than slices, which notes the columns of each read and write."""

    def __init__(self, values, chunks=None):
        self.values = values
        self.shape = values.shape
        self.dtype = values.dtype
        self.chunks = chunks
        self.widths = []

    def __getitem__(self, index):
        self.widths.append(self.values[index].shape[-1])
        return self.values[index]

    def __setitem__(self, index, columns):
        self.widths.append(columns.shape[-1])
        self.values[index] = columns


@pytest.mark.parametrize("chunks", [None, (10, 300)])
def test_solve_many_reads_and_writes_each_column_once(chunks, rng):
    A = rng.standard_normal((30, 60))
    B = Watched(rng.standard_normal((30, 2000)), chunks)
    out = Watched(np.full((60, 2000), np.nan), chunks)
    assert lbfw.solve_many(A, B, lam=5.0, out=out).x is out
    assert_array_equal(out.values, lbfw.solve_many(A, B.values, lam=5.0).x)
    assert max(B.widths + out.widths) < 500
    assert sum(out.widths) == 2000
    assert sum(B.widths) < 3000
    assert chunks is None or out.widths.count(300) == 6


@pytest.mark.parametrize("kind", ["zarr", "hdf5", "dask"])
@pytest.mark.parametrize("lam", [5.0, "shared"])
def test_solve_many_takes_stored_arrays(kind, lam, rng, tmp_path):
    A = rng.standard_normal((30, 60))
    B = np.rint(9 * A[:, rng.integers(0, 60, 250)]).astype(int)
    with h5py.File(tmp_path / "file.h5", "w") as file:
        stored = {
            "zarr": lambda name, data: zarr.create_array(
                tmp_path / name, data=data, chunks=(20, 70)
            ),
            "hdf5": lambda name, data: file.create_dataset(name, data=data, chunks=(20, 70)),
            "dask": lambda name, data: da.from_array(data, (20, 70)),
        }[kind]
        out = stored("x", np.zeros((60, 250)))
        batch = lbfw.solve_many(A, stored("B", B), lam=lam, out=out)
        expected = lbfw.solve_many(A, B, lam=lam)
        assert_array_equal(out[:, :], expected.x)
        assert_array_equal(batch[7].x, expected[7].x)
