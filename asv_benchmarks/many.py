"""Race `solve_many` on a small problem for each pixel or patch, with every column proven.

Run ``taskset -c 0 python -m asv_benchmarks.many [coding] [fitting] [decays] [million]`` with the
extra ``lbfw[bench]``. SPAMS, which is under the GPL and installs as `spams-bin`, joins if it is
there. Its own OpenBLAS is old, and may need OPENBLAS_CORETYPE to recognise the processor.
"""

import argparse
import importlib.util
import tracemalloc
import warnings
from functools import partial

import numpy as np
import scipy.fft
import scipy.optimize

import lbfw
from asv_benchmarks.benchmarks import instruments, pixels
from asv_benchmarks.timing import best_times, geometric_mean, markdown, three_digits, timed

COUNT = 10_000

DICTIONARIES = {
    "8 x 8, 256 cosines": {},
    "8 x 8, 256 patches": {"learned": True},
    "16 x 16, 1024 cosines": {"side": 16, "atoms": 1024},
}

FITS = {
    "relaxometry, 32 x 60": pixels.relaxometry,
    "relaxometry, 64 x 120": partial(pixels.relaxometry, echoes=64, decays=120),
    "unmixing, 200 x 12": partial(pixels.unmixing, materials=12),
    "unmixing, 200 x 40": pixels.unmixing,
    "unmixing, 200 x 500": partial(pixels.unmixing, materials=500),
}

# About the largest correlation of the decays' noise, so far below it that x fits the noise, and
# the two ways to leave it to lbfw.
DECAY_LAMS = 0.05, 0.004, "auto", "shared"


def heat(label, ours, theirs):
    """Return a line of the table, which ends with the speed-up."""
    batch = ours()
    assert batch.success.all(), batch
    times = np.array(best_times([ours, theirs]))
    nonzeros = np.count_nonzero(batch.x) / len(batch)
    each = map(three_digits, 1e6 * times / len(batch))
    return [label, f"{nonzeros:.0f}", *each, round(times[1] / times[0], 1)]


def report(peer, lines):
    lines = list(lines)
    print(markdown(["µs for a column", "nonzeros", "lbfw", peer, "speed-up"], lines))
    print(f"Geometric mean: {geometric_mean([line[-1] for line in lines]):.1f}\n")


def coding_heats(rng):
    import spams

    for name, shape in DICTIONARIES.items():
        count = COUNT // 10 if "side" in shape else COUNT
        A, B, noise_norm = pixels.patches(rng, count, **shape)
        A = np.asfortranarray(A)
        B = np.asfortranarray(B)
        theirs = partial(spams.lasso, B, D=A, numThreads=1)
        for lam in (0.15, 0.05, 0.015):
            ours = partial(lbfw.solve_many, A, B, lam=lam)
            yield heat(f"{name}, λ = {lam}", ours, partial(theirs, lambda1=lam, mode=2))
        ours = partial(lbfw.solve_many, A, B, noise_norm=noise_norm)
        yield heat(f"{name}, `noise_norm`", ours, partial(theirs, lambda1=noise_norm**2, mode=1))


def coding(rng):
    if importlib.util.find_spec("spams"):
        report("SPAMS", coding_heats(rng))


def nnls_loop(A, rows):
    return [scipy.optimize.nnls(A, b, maxiter=30 * A.shape[1])[0] for b in rows]


def fitting(rng):
    lines = []
    for name, family in FITS.items():
        A, B, _ = family(rng, COUNT // 10 if name.endswith("500") else COUNT)
        ours = partial(lbfw.solve_many, A, B, lam=0, nonneg=True)
        lines.append(heat(name, ours, partial(nnls_loop, A, B.T.copy())))
    report("a loop of `nnls`", lines)


def thresholding(rows, columns, lam):
    """A hundred steps of soft thresholding on all columns at once."""
    x, spread = np.zeros((2, columns.shape[1], 512), complex)
    for _ in range(100):
        spread[:, rows] = columns.T - scipy.fft.ifft(x, norm="ortho")[:, rows]
        x += scipy.fft.fft(spread, norm="ortho")
        x *= 1 - lam / np.maximum(np.abs(x), lam)


def decays(rng):
    data = instruments.decays(rng)
    theirs = partial(thresholding, *data, DECAY_LAMS[0])
    heats = (
        heat(f"decays, 54 x 512, λ = {lam}", partial(instruments.spectra, *data, lam), theirs)
        for lam in DECAY_LAMS
    )
    report("soft thresholding", heats)


def million(rng):
    for count in (10**4, 10**5, 10**6):
        A, B, _ = pixels.relaxometry(rng, count)
        call = partial(lbfw.solve_many, A, B, lam=0, nonneg=True)
        seconds = min(timed(call)[0] for _ in range(2))
        tracemalloc.start()
        batch = call()
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert batch.success.all()
        print(
            f"{count} voxels: {seconds:.2f} s, results of {kept / 1e6:.0f} MB, "
            f"and {(peak - kept) / 1e6:.1f} MB beyond them"
        )


def main():
    races = {race.__name__: race for race in (coding, fitting, decays, million)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", default=list(races))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().races:
        races[name](np.random.default_rng(0))


if __name__ == "__main__":
    main()
