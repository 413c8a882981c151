"""What a second core gives whole solves, on an idle machine and beside a busy process.

Run ``python -m asv_benchmarks.cores`` with lbfw-wavelets, on two cores. Each figure is a speed-up
over one thread. That of two solves at once, each on a thread, is the most that the machine gives.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import threadpoolctl

import lbfw
from asv_benchmarks.benchmarks import instruments, measured, pixels
from asv_benchmarks.benchmarks.cliffs import dense_answers
from asv_benchmarks.benchmarks.families import spikes
from asv_benchmarks.benchmarks.variation import balls
from asv_benchmarks.timing import geometric_mean, markdown, milliseconds, timed

# Seconds under which a call is repeated more often.
_QUICK = 0.05


def exact(rng, m, n):
    A = rng.standard_normal((m, n))
    return partial(lbfw.solve, A, A @ spikes(rng, n, m // 6))


def lasso(rng, A, share):
    b = measured.Case(A, spikes(rng, A.shape[1], A.shape[1] // 50), 0.2).measure(rng)[0]
    return partial(lbfw.solve, A, b, lam=share * np.abs(A.T @ b).max())


def noisy(rng, family, size, **options):
    case = family(rng, size)
    b, noise_norm = case.measure(rng)
    return partial(lbfw.solve, case.A, b, noise_norm=noise_norm, nonneg=case.nonneg, **options)


def complex_blur(rng, size):
    return dense_answers(rng, "blur_matrix", size)[1]


def volume(rng):
    clean = balls(rng, 96)
    b = clean + 0.1 * rng.standard_normal(clean.shape)
    return partial(lbfw.solve, None, b, penalty="tv", lam=0.1, tol=1e-3)


def batch(rng):
    A, B, _ = pixels.patches(rng, 20_000)
    return partial(lbfw.solve_many, A, B, lam=0.05)


def storm(rng):
    return partial(instruments.localise, instruments.blinking_frame(rng, 256)[0], 30.0)


CASES = {
    "exact, 600 x 2000": lambda rng: exact(rng, 600, 2000),
    "exact, 1200 x 4000": lambda rng: exact(rng, 1200, 4000),
    "exact, 4000 x 12000": lambda rng: exact(rng, 4000, 12000),
    "lasso, 3000 x 12000": lambda rng: lasso(rng, rng.standard_normal((3000, 12000)), 0.02),
    "lasso, 100000 x 400": lambda rng: lasso(rng, rng.standard_normal((100_000, 400)), 0.001),
    "complex blur, 400 x 1000": lambda rng: noisy(rng, complex_blur, 1000),
    "sparse matrix, 500,000 unknowns": lambda rng: noisy(rng, measured.sparse_matrix, 500_000),
    "partial DCT, 2²⁰": lambda rng: noisy(rng, measured.partial_dct, 2**20),
    "deblurring, 256²": lambda rng: noisy(rng, measured.deblurring, 256**2),
    "deblurring, 1024²": lambda rng: noisy(rng, measured.deblurring, 1024**2, tol=1e-2),
    "Fourier lines, 512²": lambda rng: noisy(rng, measured.fourier_lines, 512**2),
    "spectrum, 2¹⁸": lambda rng: noisy(rng, measured.oversampled_spectrum, 2**18, tol=1e-2),
    "STORM frame": storm,
    "total variation, 96³": volume,
    "20,000 patches": batch,
}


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[""], help="parts of their names")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    lines = []
    gains = []
    for name, case in CASES.items():
        if any(part in name for part in options.cases):
            one, *ratios = heat(case(np.random.default_rng(0)), options.rounds)
            lines.append([name, milliseconds(one), *(f"{ratio:.2f}" for ratio in ratios)])
            if one > 0.1:
                gains.append(ratios[0])
    header = "ms on one thread", "two threads", "two solves at once", "two, beside a busy process"
    print(markdown(["", *header], lines))
    print(f"Geometric mean over 0.1 s: {geometric_mean(gains):.2f}")


if __name__ == "__main__":
    main()
