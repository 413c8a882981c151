"""What a second core gives whole solves, on an idle machine and beside a busy process.

It needs lbfw-wavelets and two cores. Each figure is a speed-up over one thread. That of two solves
at once, each on a thread, is the most that the machine gives.
"""

import contextlib
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import threadpoolctl

from asv_benchmarks.timing import geometric_mean, milliseconds, show, timed

# Seconds under which a call is repeated more often.
_QUICK = 0.05


@contextlib.contextmanager
def one_thread():
    """Hold lbfw and BLAS to one thread."""
    with mock.patch.dict(os.environ, NUMBA_NUM_THREADS="1"), threadpoolctl.threadpool_limits(1):
        yield


@contextlib.contextmanager
def busy_process():
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def twice_at_once(call):
    with one_thread(), ThreadPoolExecutor(2) as pool:
        return timed(lambda: list(pool.map(lambda _: call(), range(2))))[0] / 2


def in_turns(call, rounds, *others):
    """Return the median time on one thread, and the speed-ups of two threads and of the others."""
    times = []
    for _ in range(rounds):
        with one_thread():
            one = timed(call)[0]
            if one <= _QUICK:  # setting the limit has emptied the cache
                one = timed(call)[0]
        times.append([one, timed(call)[0], *(other(call) for other in others)])
    times = np.array(times)
    return np.median(times[:, 0]), *np.median(times[:, :1] / times[:, 1:], axis=0)


def heat(call, rounds):
    call()
    if timed(call)[0] <= _QUICK:
        rounds *= 10
    idle = in_turns(call, rounds, twice_at_once)
    with busy_process():
        return *idle, in_turns(call, rounds)[1]


def cores(cases, rounds=5):
    lines = []
    gains = []
    for name, problem in cases.of("large"):
        one, *ratios = heat(problem.solve, rounds)
        lines.append([name, milliseconds(one), *(f"{ratio:.2f}" for ratio in ratios)])
        if one > 0.1:
            gains.append(ratios[0])
    header = "ms on one thread", "two threads", "two solves at once", "two, beside a busy process"
    show(["", *header], lines)
    print(f"Geometric mean over 0.1 s: {geometric_mean(gains):.2f}")


TABLES = (cores,)
