"""The compiled loop: no Python, no allocation, no GIL, and a cache that holds."""

import multiprocessing
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lbfw
from asv_benchmarks.benchmarks.families import FAMILIES, spikes
from tests import processes

SETUP = """
import numpy as np
import lbfw

A = lbfw.operator("dct", shape=256, rows=np.random.default_rng(0).permutation(256)[:100])
b = A @ (np.arange(256) % 50 == 7)
endless = {"stop": lbfw.stopping("gap", tol=0), "max_iter": 10**12}
"""


def python(code, **environment):
    return processes.python(SETUP + textwrap.dedent(code), **environment)


def python_calls(function):
    calls = []
    sys.setprofile(lambda frame, event, argument: calls.append(event))
    try:
        function()
    finally:
        sys.setprofile(None)
    return calls.count("call")


def test_python_is_not_called_for_each_iteration(rng):
    A, x = FAMILIES["blurred_haar"](rng, 64)
    b = A @ x
    stop = lbfw.stopping("gap", tol=0) | lbfw.stopping("residual", tol=0)

    def run(steps):
        with pytest.warns(lbfw.ConvergenceWarning):
            assert lbfw.linearized_bregman(A, b, stop=stop, tol=0, max_iter=steps).nit == steps

    run(2000)  # which loads all the code that a long run needs
    assert python_calls(lambda: run(2000)) < python_calls(lambda: run(10)) + 100


def test_the_loops_allocate_nothing():
    code = """
        import warnings
        from numba.core.runtime import rtsys

        warnings.simplefilter("ignore")
        dense = A @ np.cos(np.arange(256) ** 2)
        lbfw.solve(A, dense)
        before = rtsys.get_allocation_stats().alloc
        print(lbfw.solve(A, dense).nit, rtsys.get_allocation_stats().alloc - before)
    """
    nit, allocations = map(int, python(code, NUMBA_NRT_STATS="1").split())
    assert nit > 100
    assert allocations == 0


def test_ctrl_c_and_other_threads_get_through():
    """The timer's thread can send the signal only if the loop has let go of the GIL."""
    code = """
        import signal, threading

        signal.signal(signal.SIGINT, signal.default_int_handler)
        lbfw.linearized_bregman(A, b, stop=lbfw.stopping("gap", tol=1e9), kick=False)  # compiles
        threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
        try:
            lbfw.linearized_bregman(A, b + np.sin(np.arange(100)), **endless)
        except KeyboardInterrupt:
            print("interrupted", lbfw.solve(A, b).success)
    """
    assert python(code) == "interrupted True"


def test_a_second_process_compiles_nothing():
    code = """
        matrix = A @ np.eye(256)
        for operator in (A, matrix):
            lbfw.solve(operator, b, stop=endless["stop"])
            lbfw.solve(operator, np.cos(np.arange(100) ** 2), tol=1e-7)
    """
    python(code)
    log = python(code, NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in log
    assert "data saved" not in log


def scale(x, out, work, factors):
    out[:] = factors * x


def scale_in_a_loop(x, out, work, factors):
    for i in range(x.size):
        out[i] = factors[i] * x[i]


def test_python_and_compiled_operators_take_the_same_steps(rows, rng):
    dct = lbfw.operator("dct", shape=256, rows=rows)
    factors = rng.uniform(1, 2, 256)
    b = rng.standard_normal(102)
    results = []
    for function in (scale, lbfw.kernel(scale_in_a_loop), numba.njit(scale_in_a_loop)):
        A = dct @ lbfw.Operator(function, function, input_shape=256, args=(factors,), cost=100)
        assert A.compiled == (function is not scale)
        results.append(lbfw.solve(A, b).x)
    assert_array_equal(results[0], results[1])
    assert_array_equal(results[0], results[2])


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("kind", ["matrix", "dct"])
def test_threads_and_forks_share_an_operator(kind, rng):
    n, m = 4000, 500
    dct = lbfw.operator("dct", shape=n, rows=rng.permutation(n)[:m])
    A = dct if kind == "dct" else lbfw.as_operator(rng.standard_normal((m, n)))
    signals = [spikes(rng, n, 20) for _ in range(8)]
    together = threading.Barrier(4)

    def check(x):
        assert_allclose(lbfw.solve(A, A @ x, tol=1e-6).x, x, atol=1e-4)

    def check_together(x):
        together.wait(60)
        check(x)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(check_together, signals))
    if "fork" in multiprocessing.get_all_start_methods():
        child = multiprocessing.get_context("fork").Process(target=check, args=signals[:1])
        child.daemon = True  # or a stuck one would keep Python from exiting
        child.start()
        child.join(60)
        assert child.exitcode == 0
