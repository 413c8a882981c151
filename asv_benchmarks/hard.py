"""Time lbfw on hard problems against HiGHS and LARS, and on a photograph against spgl1.

Run ``python -m asv_benchmarks.hard`` with the extra ``lbfw[bench]``. The peers get the matrix
free of charge. LARS counts only where its answer is right to 1e-5.
"""

import warnings
from functools import partial

import numpy as np
import pywt
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import skimage.data
import spgl1
from numpy.linalg import norm
from tqdm import tqdm

import lbfw
from asv_benchmarks import peers
from asv_benchmarks.benchmarks.families import FAMILIES, as_matrix, some_rows
from asv_benchmarks.timing import best_time, geometric_mean, markdown, milliseconds, timed

TOL = 1e-6
SIZE = 1000

# How near LARS must come to HiGHS's ℓ1 norm.
AGREE = 1e-5


def problems(rng):
    for name, family in FAMILIES.items():
        A, x = family(rng, SIZE)
        yield name.replace("_", " "), A, A @ x
    rows = some_rows(rng, 1024, 400)
    yield "ECG", lbfw.operator("dct", shape=1024, rows=rows, inverse=True), pywt.data.ecg()[rows]


def compare(A, b):
    """Return the three times, and how far lbfw's l1 norm is from HiGHS's."""
    matrix = np.asfortranarray(as_matrix(A))
    result = lbfw.solve(A, b, tol=TOL)
    assert result.success, result.message
    split = scipy.sparse.csc_array(np.hstack([matrix, -matrix]))
    costs = np.ones(split.shape[1])
    highs, answer = timed(partial(scipy.optimize.linprog, costs, A_eq=split, b_eq=b))

    def is_right(x):
        close = abs(norm(x, 1) / answer.fun - 1) <= AGREE
        return close and norm(matrix @ x - b) <= TOL * norm(b)

    calls = (partial(peers.lars, matrix, b, end) for end in (1e-7, 1e-10, 1e-13))
    lars = next((best_time(call) for call in calls if is_right(call())), np.inf)
    ours = best_time(partial(lbfw.solve, A, b, tol=TOL))
    return ours, highs, lars, abs(norm(result.x, 1) / answer.fun - 1)


def photograph(rng):
    image = skimage.data.camera()[::2, ::2] / 255
    rows = some_rows(rng, 256**2, round(0.4 * 256**2))
    A = lbfw.operator("dct", shape=image.shape, rows=rows, inverse=True)
    b = image.ravel()[rows]
    assert lbfw.solve(A, b).success
    ours = best_time(partial(lbfw.solve, A, b))
    theirs = best_time(partial(spgl1.spg_bp, scipy.sparse.linalg.aslinearoperator(A), b / norm(b)))
    print(f"Photograph: lbfw {ours:.2f} s, spgl1 {theirs:.2f} s, ratio {theirs / ours:.1f}")


def main():
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    lines = []
    ratios = []
    worst = 0.0
    for name, A, b in tqdm(list(problems(rng)), disable=None):
        *times, off = compare(A, b.astype(float))
        ratios.append(min(times[1:]) / times[0])
        worst = max(worst, off)
        shape = " x ".join(map(str, A.shape))
        lines.append([f"{name}, {shape}", *map(milliseconds, times), f"{ratios[-1]:.1f}"])
    print(markdown(["times in ms", "lbfw", "HiGHS", "LARS", "speed-up"], lines))
    print(f"Geometric mean speed-up {geometric_mean(ratios):.1f}; at most {worst:.0e} from HiGHS")
    photograph(rng)


if __name__ == "__main__":
    main()
