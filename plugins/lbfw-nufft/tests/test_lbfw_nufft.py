import gc
import os
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import finufft
import numpy as np
import pytest
import scipy.fft

import lbfw
from lbfw.testing import check_operator, example_operators

NAME = "lbfw-nufft:nufft"


def test_examples_conform():
    for A in example_operators(NAME, 64):
        assert A.compiled
        assert {"adjoint", "pickling"} <= set(check_operator(A))


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("shape", [(9,), (6, 5), (3, 4, 5)])
def test_it_matches_the_sums(shape, sign):
    points = np.random.default_rng(0).uniform(-20, 20, (4, 7, len(shape)))
    k = np.indices(shape).reshape(len(shape), -1) - np.array(shape)[:, None] // 2
    expected = np.exp(sign * 1j * points @ k) / k.shape[1] ** 0.5
    A = lbfw.operator(NAME, shape=shape, points=points, sign=sign, tol=1e-11)
    np.testing.assert_allclose(A(np.eye(k.shape[1])), expected, atol=1e-9)


def test_on_a_grid_it_is_the_centred_fft():
    x = np.random.default_rng(0).standard_normal(12)
    A = lbfw.operator(NAME, shape=12, points=2 * np.pi * scipy.fft.fftfreq(12))
    np.testing.assert_allclose(A @ x, scipy.fft.fft(np.fft.ifftshift(x), norm="ortho"), atol=1e-5)


def test_plans_serve_one_thread_and_die_with_their_operator():
    def plans():
        gc.collect()
        return sum(type(each) is finufft.Plan for each in gc.get_objects())

    before = plans()
    rng = np.random.default_rng(0)
    A = lbfw.operator(NAME, shape=256, points=rng.random(99))
    X = rng.random((40, 256))
    expected = A @ X.T
    with ThreadPoolExecutor(4) as pool:
        got = list(pool.map(pickle.loads(pickle.dumps(A)).matvec, X))
    np.testing.assert_allclose(np.transpose(got), expected, atol=1e-12)
    assert plans() > before
    del A
    assert plans() == before


def test_tones_are_recovered_from_irregular_times():
    times = np.random.default_rng(0).uniform(0, 1, 40)
    A = lbfw.operator(NAME, shape=256, points=2 * np.pi * times, sign=1)
    result = lbfw.solve(A, np.cos(2 * np.pi * 90 * times))
    assert result.success
    assert np.flatnonzero(np.abs(result.x) > 0.1).tolist() == [128 - 90, 128 + 90]


@pytest.mark.parametrize(
    ("parameters", "error", "message"),
    [
        ({"shape": (2, 2, 2, 2)}, ValueError, "at most 3 axes"),
        ({"shape": (4, 4)}, ValueError, r"points must have shape \(..., 2\)"),
        ({"points": []}, ValueError, "points must have shape"),
        ({"points": [np.inf]}, ValueError, "points must be finite"),
        ({"points": [1j]}, TypeError, "points must be real"),
        ({"sign": 0}, ValueError, "sign must be"),
        ({"tol": 0}, ValueError, "tol must be from"),
    ],
)
def test_bad_parameters_are_named(parameters, error, message):
    with pytest.raises(error, match=message):
        lbfw.operator(NAME, **{"shape": 8, "points": [0.5, 1.0], **parameters})


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and counts threads in /proc")
def test_it_starts_no_thread_and_so_works_after_a_fork():
    code = """
import os, signal, finufft, lbfw, numpy as np

before = len(os.listdir("/proc/self/task"))
points = np.random.default_rng(0).uniform(-3, 3, (20000, 2))
A = lbfw.operator("nufft", shape=(128, 128), points=points)
b = A @ np.eye(128**2, 1)
assert lbfw.solve(A, b).success
assert len(os.listdir("/proc/self/task")) == before
if not os.fork():
    signal.alarm(120)
    os._exit(not lbfw.solve(A, b).success)
assert os.wait()[1] == 0
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment, timeout=300)


@pytest.mark.parametrize("length", [64, 1000, 4096])
@pytest.mark.parametrize("tol", [1e-14, 1e-13, 1e-12])
def test_a_tolerance_that_is_accepted_works(length, tol):
    """Which are refused depends on finufft's version."""
    try:
        A = lbfw.operator("nufft", shape=length, points=[0.0], tol=tol)
    except ValueError as refusal:
        advised = float(re.search(r"at least (\S+)", str(refusal))[1])
        A = lbfw.operator("nufft", shape=length, points=[0.0], tol=advised)
    assert (A @ np.ones(length))[0] == pytest.approx(length**0.5)
