"""Our threads drop no error, outlive no call, and are not needed."""

import sys

import numpy as np
import pytest
import scipy.fft
import scipy.sparse

import lbfw
from asv_benchmarks.benchmarks.families import spikes
from lbfw._operators import wiring
from tests.judges import assert_proven
from tests.processes import python

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses /proc and glibc")


@lbfw.kernel
def _failing(x, out, work, culprit, piece, pieces):
    if piece == culprit:
        raise MemoryError("no room for this piece")
    out[piece::pieces] = x[piece::pieces]


@pytest.mark.parametrize("culprit", range(3))
def test_an_error_on_any_thread_reaches_the_caller(culprit, monkeypatch):
    monkeypatch.setattr(wiring, "cores", lambda: 3)
    A = lbfw.Operator(_failing, _failing, input_shape=9, args=(culprit,), cost=1e9, divisible=True)
    with pytest.raises(MemoryError, match="no room"):
        A @ np.ones(9)


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("n", [2**18, 2 * 3**11, 2**15 + 2])
def test_a_long_dct_in_pieces_is_scipys(n):
    A = lbfw.operator("dct", shape=n)
    x = np.random.default_rng(0).standard_normal(n)
    assert np.abs(A @ x - scipy.fft.dct(x, norm="ortho")).max() < 1e-13
    assert np.abs(A.H @ x - scipy.fft.idct(x, norm="ortho")).max() < 1e-13


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csc_array])
def test_a_lasso_on_threads_is_proven(form, rng):
    A = rng.standard_normal((300, 2000)) * (rng.random((300, 2000)) < 0.1)
    b = A @ spikes(rng, 2000, 30) + 0.1 * rng.standard_normal(300)
    assert_proven(A, b, lbfw.solve(form(A), b, lam=1.0), 1e-4, lam=1.0)


# Dask sets OMP_NUM_THREADS for the whole process, which would hide a library's pool.
SETTINGS = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "2"}

WORK = """
import ctypes, os, time
import numpy as np, scipy.fft
import lbfw
from lbfw._batch import backends
from lbfw._operators import wiring

wiring.cores = backends.cores = lambda: 2
wiring._THREAD_NANOSECONDS = 1e5
op = lbfw.operator
rng = np.random.default_rng(0)


def work():
    x = rng.standard_normal((502, 502))
    cosines = np.cos(np.pi / 502 * np.outer(np.arange(502), np.arange(502) + 0.5))
    cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)  # SciPy's FFT may start a pool
    assert np.allclose(op("dct", shape=x.shape)(x), cosines @ x @ cosines.T)
    assert np.allclose(op("dft", shape=x.shape)(x), np.fft.fftn(x, norm="ortho"))
    assert np.isfinite(op("convolve", shape=x.shape, kernel=x[:40, :40])(x)).all()
    A = op("dct", shape=2**14, rows=rng.random(2**14) < 0.2)
    assert lbfw.solve_many(A, A @ np.eye(2**14, 4), progress=True).success.all()
"""


@on_linux
def test_no_thread_outlives_its_call():
    code = """
before = len(os.listdir("/proc/self/task"))
work()
time.sleep(0.2)
print(len(os.listdir("/proc/self/task")) - before)
"""
    assert python(WORK + code, **SETTINGS) == "0"


@on_linux
def test_where_no_thread_can_start_one_core_does_the_work():
    code = """
import threading

libc, attributes = ctypes.CDLL(None), ctypes.create_string_buffer(128)
libc.pthread_attr_init(attributes)
libc.pthread_attr_setstacksize(attributes, ctypes.c_size_t(1 << 60))
libc.pthread_setattr_default_np(attributes)
try:
    threading.Thread().start()
except RuntimeError:
    work()
    print("done")
"""
    assert python(WORK + code, **SETTINGS) == "done"


@on_linux
def test_a_transform_that_runs_out_of_memory_is_right_or_raises():
    code = """
import resource

x = rng.standard_normal((2, 1000003))
A, expected = op("dct", shape=x.shape, axes=1), scipy.fft.dct(x, norm="ortho")
op("dct", shape=(2, 100003), axes=1)(x[:, :100003])  # so that all is compiled
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
for megabytes in (60, 100, 150, 220, 300, 4000):
    resource.setrlimit(resource.RLIMIT_AS, (size + megabytes * 10**6, -1))
    try:
        print(abs(A(x)[:, ::999] - expected[:, ::999]).max() < 1e-9)
    except MemoryError:
        print("refused")
"""
    assert set(python(WORK + code, **SETTINGS).split()) == {"True", "refused"}
