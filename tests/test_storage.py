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


class Uneven(Watched):
    """Has chunks of several widths, and tells of them as Zarr does."""

    def __init__(self, values, widths):
        super().__init__(values)
        del self.chunks
        self.write_chunk_sizes = (len(values),), widths

    def __getattr__(self, name):
        raise (NotImplementedError if name in ("chunks", "shards") else AttributeError)(name)


def test_runs_follow_chunks_of_several_widths(rng):
    A = rng.standard_normal((30, 60))
    widths = 3, 0, 150, 1, 46
    B = Uneven(rng.standard_normal((30, 200)), widths)
    out = Uneven(np.full((60, 200), np.nan), widths)
    lbfw.solve_many(A, B, lam=5.0, out=out)
    assert_array_equal(out.values, lbfw.solve_many(A, B.values, lam=5.0).x)
    assert sorted(out.widths) == [1, 3, 46, 150]


@pytest.mark.skipif(not hasattr(zarr.Array, "write_chunk_sizes"), reason="needs a later Zarr")
@pytest.mark.parametrize("unit", ["chunks", "shards"])
def test_zarr_may_have_chunks_or_shards_of_several_widths(unit, rng):
    A = rng.standard_normal((30, 30))
    layout = {"chunks": (30, 2)} | {unit: [[30], [4, 12, 2]]}
    with zarr.config.set({"array.rectilinear_chunks": True}):
        B, out = (zarr.create_array({}, shape=(30, 18), dtype=float, **layout) for _ in range(2))
        B[:] = A[:, :18]
        lbfw.solve_many(A, B, lam=5.0, out=out)
        assert_array_equal(out[:], lbfw.solve_many(A, B[:], lam=5.0).x)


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
