"""`denoise` against `solve` given the true noise, on all families and on real signals.

Run ``python -m tests.denoise_sweep [first seed] [seeds] [part of a name ...]``. Each cell has the
largest ratio of the errors over the seeds, which take turns at three levels of noise.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pywt
from numpy.linalg import norm

import lbfw
from asv_benchmarks.benchmarks import measured
from asv_benchmarks.benchmarks.families import FAMILIES, some_rows
from asv_benchmarks.benchmarks.measured import Case
from asv_benchmarks.timing import timed

op = lbfw.operator


def whole_photograph(rng):
    basis = op("wavelet", shape=(64, 64), inverse=True)
    return Case(basis, basis.H @ measured.photograph(rng, 4096).ravel(), 0.03)


def barely_seen(rng):
    """The right third of a picture reaches the sensor at a fiftieth of its strength."""
    case = whole_photograph(rng)
    gains = np.tile(np.where(np.arange(64) < 43, 1, 0.02), (64, 1))
    return case._replace(A=op("multiply", shape=gains.shape, values=gains) @ case.A)


def recording(load, rng):
    signal = load()
    basis = op("dct", shape=signal.size, inverse=True)
    return Case(basis[some_rows(rng, signal.size, signal.size * 3 // 5)], basis.H @ signal, 0.05)


def _noisy(family, rng):
    return Case(*family(rng, 400), 0.03)


CASES = {
    **{name: partial(_noisy, family) for name, family in FAMILIES.items()},
    **{
        f"measured {name}": partial(family, n=1500 if name == "dense_matrix" else 4096)
        for name, family in measured.OPERATORS.items()
    },
    **{f"regression {name}": partial(family, n=1000) for name, family in measured.MATRICES.items()},
    "whole photograph": whole_photograph,
    "barely seen": barely_seen,
    "ECG": partial(recording, lambda: pywt.data.ecg().astype(float)),
    "sea temperatures": partial(recording, lambda: pywt.data.nino()[1]),
    "Doppler": partial(recording, lambda: pywt.data.demo_signal("Doppler", 2048)),
}


def judge(name, seed):
    """Return the errors over `solve`'s with the noise estimated and given, the time over that of
    ``lam="auto"``, and how many of the two runs are not a success."""
    rng = np.random.default_rng(seed)
    case = CASES[name](rng)
    b, noise = case.measure(rng, case.noise * 3.0 ** (seed % 3 - 1))
    solve = partial(lbfw.solve, case.A, b, nonneg=case.nonneg)
    denoise = partial(lbfw.denoise, case.A, b, nonneg=case.nonneg)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lbfw.ConvergenceWarning)
        reference = norm(solve(noise_norm=noise, tol=1e-3).x - case.x)
        given = denoise(noise / b.size**0.5)
        seconds, estimated = timed(denoise)
        slowdown = seconds / timed(partial(solve, lam="auto"))[0]
    ratios = [norm(result.x - case.x) / reference for result in (estimated, given)]
    return *ratios, slowdown, 2 - estimated.success - given.success


def main(first="0", count="6", *parts):
    print(f"{'':30} estimated: mean, worst   given: mean, worst   time over auto   poor fits")
    for name in CASES:
        if not parts or any(part in name for part in parts):
            seeds = range(int(first), int(first) + int(count))
            estimated, given, times, poor = np.transpose([judge(name, seed) for seed in seeds])
            errors = "".join(f"{each.mean():15.2f}{each.max():7.2f}" for each in (estimated, given))
            print(f"{name:30}{errors}{np.median(times):17.1f}{poor.sum():12.0f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
