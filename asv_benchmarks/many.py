"""Race `solve_many` on a small problem for each pixel or patch, with every column proven.

Run it under ``taskset -c 0``, with the extra ``lbfw[bench]``. SPAMS, which is under the GPL and
installs as `spams-bin`, joins if it is there. Its own OpenBLAS is old, and may need
OPENBLAS_CORETYPE to recognise the processor.
"""

import importlib.util
import tracemalloc
from functools import partial

import numpy as np
import scipy.fft
import scipy.optimize

from asv_benchmarks.benchmarks import cases as registry
from asv_benchmarks.benchmarks import pixels
from asv_benchmarks.timing import best_times, geometric_mean, show, three_digits, timed


def heat(label, problem, theirs):
    """Return a line of the table, which ends with the speed-up."""
    batch = problem.proven()
    times = np.array(best_times([problem.solve, theirs]))
    nonzeros = np.count_nonzero(batch.x) / len(batch)
    each = map(three_digits, 1e6 * times / len(batch))
    return [label, f"{nonzeros:.0f}", *each, round(times[1] / times[0], 1)]


def report(peer, race, cases):
    lines = [race(name, problem) for name, problem in cases]
    show(["µs for a column", "nonzeros", "lbfw", peer, "speed-up"], lines)
    if lines:
        print(f"Geometric mean: {geometric_mean([line[-1] for line in lines]):.1f}\n")


def race_spams(name, problem):
    import spams

    A, B = map(np.asfortranarray, problem[:2])
    lam = problem.options.get("lam")
    fit = {"lambda1": lam, "mode": 2}
    if lam is None:
        fit = {"lambda1": problem.options["noise_norm"] ** 2, "mode": 1}
    return heat(name, problem._replace(A=A, b=B), partial(spams.lasso, B, D=A, numThreads=1, **fit))


def coding(cases):
    if importlib.util.find_spec("spams"):
        report("SPAMS", race_spams, cases.of("coding"))


def race_nnls(name, problem):
    A = problem.A
    rows = problem.b.T.copy()

    def loop():
        return [scipy.optimize.nnls(A, b, maxiter=30 * A.shape[1])[0] for b in rows]

    return heat(name, problem, loop)


def fitting(cases):
    report("a loop of `nnls`", race_nnls, cases.of("fitting"))


def race_thresholding(name, problem):
    """The peer takes a hundred steps of soft thresholding on all columns at once."""
    A, columns, _, _ = problem
    n = A.shape[1]
    rows = np.flatnonzero(np.abs(scipy.fft.ifft(A.H @ np.ones(len(columns)), norm="ortho")) > 0.5)
    lam = registry.DECAY_LAMS[0]

    def thresholding():
        x, spread = np.zeros((2, columns.shape[1], n), complex)
        for _ in range(100):
            spread[:, rows] = columns.T - scipy.fft.ifft(x, norm="ortho")[:, rows]
            x += scipy.fft.fft(spread, norm="ortho")
            x *= 1 - lam / np.maximum(np.abs(x), lam)

    return heat(name, problem, thresholding)


def decays(cases):
    report("soft thresholding", race_thresholding, cases.of("decays"))


def million(cases):
    for count in (10**4, 10**5, 10**6):
        problem = registry.fitting(cases.rng, pixels.relaxometry, count)
        seconds = min(timed(problem.solve)[0] for _ in range(2))
        tracemalloc.start()
        batch = problem.proven()
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        print(
            f"{len(batch)} voxels: {seconds:.2f} s, results of {kept / 1e6:.0f} MB, "
            f"and {(peak - kept) / 1e6:.1f} MB beyond them"
        )


TABLES = coding, fitting, decays, million
