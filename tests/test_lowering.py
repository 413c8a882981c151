"""Our short code for an array's entries means what NumPy's indexing does."""

import numpy as np
import pytest

import lbfw
from lbfw._compiled.jit import formula, loop


@formula
def mirrored(index):
    return -1 - index


@loop
def copy_backwards(out, cube):
    place = np.uint64(0)
    for i in range(cube.shape[0]):
        for j in range(cube.shape[1]):
            for k in range(cube.shape[2]):
                out[place] = cube[mirrored(i), np.uint8(j), np.int32(mirrored(k))]
                place += np.uint64(1)
    out[-1] = cube.size + cube[1].size + cube[1][2, -1]


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, np.flipud])
@pytest.mark.parametrize(("source", "target"), [("i1", "f4"), ("f8", "c16"), ("f4", "i8")])
def test_entries_are_read_and_written_as_in_numpy(layout, source, target):
    cube = layout(np.arange(-12, 12).reshape(2, 3, 4).astype(source))
    out = np.zeros(cube.size + 1, target)
    copy_backwards(out, cube)
    assert out[:-1].tolist() == cube[::-1, :, ::-1].ravel().tolist()
    assert out[-1] == 24 + 12 + cube[1, 2, -1]


def test_python_runs_a_formula_as_it_is():
    assert mirrored(10**30) == -1 - 10**30


@lbfw.kernel
def counted(start, stop, step):
    found = np.zeros(20, np.int64)
    for place, i in enumerate(range(start, stop, step)):
        found[place] = i
    for i in range(start, stop):
        found[-1] += i
    for i in range(stop):
        found[-2] += np.ones(3)[i % 3 - 3]
    return found


@pytest.mark.parametrize("start", [-3, 0, 4])
@pytest.mark.parametrize("stop", [-5, 0, 4, 9])
@pytest.mark.parametrize("step", [-2, 1, 3])
def test_a_kernel_s_ranges_are_python_s(start, stop, step):
    assert counted(start, stop, step).tolist() == counted.py_func(start, stop, step).tolist()
