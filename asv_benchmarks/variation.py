"""Race total variation where it has peers of its own, and show how it scales.

Run ``python -m asv_benchmarks.variation [anisotropic] [trend] [tomography] [volumes]`` with the
extra ``lbfw[bench]``; `anisotropic` also needs prox_tv. lbfw's time includes its checks and proof.
"""

import argparse
import tracemalloc
from functools import partial

import clarabel
import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm
from skimage.transform import iradon_sart

import lbfw
from asv_benchmarks.benchmarks import variation as cases
from asv_benchmarks.benchmarks.measured import photograph
from asv_benchmarks.timing import best_time, first_good, markdown, milliseconds, timed

TOL = 1e-3
PDHG_STEPS = 200
SART_PASSES = 10


def proven(case, **more):
    result = lbfw.solve(case.A, case.b, **case.options | more)
    assert result.success, result.message
    return result


def race_anisotropic(x, lam, rng):
    """prox_tv gets the fewest iterations that come as near to the optimum."""
    import prox_tv

    case = cases.denoising(rng, x)
    b = case.b.astype(float)
    ours = partial(proven, case, penalty=lbfw.penalty("tv", isotropic=False), lam=lam)

    def variation(x):
        return sum(np.abs(np.diff(x.reshape(b.shape), axis=k)).sum() for k in range(b.ndim))

    def objective(x):
        return norm(x.reshape(b.shape) - b) ** 2 / (2 * lam) + variation(x)

    best = ours(tol=TOL / 10).x.astype(float)
    target = objective(best) + TOL * variation(best)
    theirs = partial(prox_tv.tv1_2d, b, lam, 2)
    if b.ndim > 2:
        theirs = partial(prox_tv.tvgen, b, [lam] * 3, [1, 2, 3], [1] * 3, 2)
    ladder = [partial(theirs, int(count)) for count in np.geomspace(4, 512, 15)]
    seconds = first_good(ladder, lambda x: objective(x) <= target, patience=60)
    return f"{' x '.join(map(str, b.shape))}, λ = {lam}", best_time(ours), seconds


def anisotropic(options, rng):
    picture = photograph(rng, 512**2)
    heats = (picture, 0.1), (picture, 0.5), (cases.balls(rng, 128), 0.1)
    report("prox_tv", (race_anisotropic(*each, rng) for each in heats))


def clarabel_trend(b, lam):
    """Solve the dual, a quadratic program in a box, which is its quickest form."""
    count = b.size - 2
    D = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(count, b.size), format="csc")
    identity = sp.eye_array(count)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_rel = 1e-4
    box = sp.vstack([identity, -identity], format="csc"), np.full(2 * count, lam)
    cones = [clarabel.NonnegativeConeT(2 * count)]
    solver = clarabel.DefaultSolver(sp.triu(D @ D.T, format="csc"), -(D @ b), *box, cones, settings)
    return b - D.T @ np.array(solver.solve().x)


def clarabel_primal(b, lam):
    """Solve for x and the sizes of its differences, which is its most accurate form."""
    count = b.size - 2
    D = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(count, b.size))
    identity = sp.eye_array(count)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    squares = sp.diags_array(np.append(np.ones(b.size), np.zeros(count)), format="csc")
    slopes = np.append(-b, np.full(count, lam))
    sizes = sp.block_array([[D, -identity], [-D, -identity]], format="csc"), np.zeros(2 * count)
    cones = [clarabel.NonnegativeConeT(2 * count)]
    solver = clarabel.DefaultSolver(squares, slopes, *sizes, cones, settings)
    return np.array(solver.solve().x)[: b.size]


def race_trend(size, lam, rng):
    """Clarabel gets the quicker of its forms that is as accurate, or else its least time."""
    case = cases.trend(rng, size)
    ours = partial(proven, case, lam=lam)
    seconds, result = timed(ours)

    def objective(x):
        return norm(x - case.b) ** 2 / (2 * lam) + norm(np.diff(x, 2), 1)

    target = objective(result.x) + 1e-4 * norm(np.diff(result.x, 2), 1)
    runs = [timed(partial(form, case.b, lam)) for form in (clarabel_trend, clarabel_primal)]
    good = [seconds for seconds, x in runs if objective(x) <= target]
    label = f"{size:,} points, λ = {lam:g}" + ("" if good else ", where Clarabel falls short")
    theirs = min(good or [seconds for seconds, _ in runs])
    return label, seconds if seconds > 1 else best_time(ours), theirs


def trend(options, rng):
    proven(cases.trend(rng, 100))
    sizes = [size for size in (2000, 50_000, 1_000_000) if size <= options.longest]
    heats = ((size, lam) for size in sizes for lam in (1.0, (size / 100) ** 2))
    report("Clarabel", (race_trend(*each, rng) for each in heats))


def pdhg(matrix, b, lam, side):
    """Take steps with Pock and Chambolle's diagonal preconditioner."""
    line = sp.diags_array([-np.append(np.ones(side - 1), 0), np.ones(side - 1)], offsets=[0, 1])
    identity = sp.eye_array(side)
    D = sp.vstack([sp.kron(line, identity), sp.kron(identity, line)], format="csr")
    transposed = matrix.T.tocsr()
    sigma = 1 / np.maximum(matrix.sum(axis=1), 1e-9)
    tau = 1 / (matrix.sum(axis=0) + 4)
    x = extrapolated = np.zeros(side**2)
    y = np.zeros(b.size)
    p = np.zeros((2, x.size))
    for _ in range(PDHG_STEPS):
        y = (y + sigma * (matrix @ extrapolated - b)) / (1 + sigma)
        p += (D @ extrapolated).reshape(p.shape) / 2
        p /= np.maximum(np.hypot(*p) / lam, 1)
        following = (x - tau * (transposed @ y + D.T @ p.ravel())).clip(0)
        extrapolated = 2 * following - x
        x = following
    return x


def projector(side, angles):
    """Return the matrix of "radon": each pixel casts a triangle on the detector."""
    rows, columns = np.indices((side, side)).reshape(2, -1) - side // 2
    views = []
    for angle in angles.astype(float):
        places = side // 2 + columns * np.cos(angle) - rows * np.sin(angle)
        height = 1 / max(abs(np.cos(angle)), abs(np.sin(angle)))
        detectors = np.floor(places).astype(int) + np.array([[0], [1]])
        values = height * (1 - height * np.abs(detectors - places))
        kept = (values > 0) & (detectors >= 0) & (detectors < side)
        entries = values[kept], (detectors[kept], np.nonzero(kept)[1])
        views.append(sp.csr_array(entries, shape=(side, side**2)))
    return sp.vstack(views, format="csr")


def tomography(options, rng):
    """Fit every eighth view, and predict the others."""
    if options.sinogram:
        data = np.load(options.sinogram)
        sinogram = data["sinogram"]
        angles = data["angles"]
    else:
        angles = np.linspace(0, np.pi, 181)
        x = np.pad(cases.balls(rng, 180)[90], 38) / 100
        sinogram = lbfw.operator("radon", shape=x.shape, angles=angles)(x)
        sinogram += 0.01 * rng.standard_normal(sinogram.shape)
    side = sinogram.shape[1]
    is_used = np.arange(angles.size) % 8 == 0
    A = lbfw.operator("radon", shape=(side, side), angles=angles[is_used])
    others = lbfw.operator("radon", shape=(side, side), angles=angles[~is_used])
    b = sinogram[is_used]
    held_out = sinogram[~is_used].ravel()
    case = cases.Case(A, b, None, {"penalty": "tv", "lam": 0.05, "nonneg": True, "tol": 1e-2})

    def sart():
        x = None
        for _ in range(SART_PASSES):
            x = iradon_sart(b.T.astype(float), np.rad2deg(angles[is_used]), x, clip=(0, np.inf))
        return x

    matrix = projector(side, angles[is_used])
    methods = {
        "lbfw": lambda: proven(case).x,
        f"PDHG, {PDHG_STEPS} steps": partial(pdhg, matrix, b.ravel(), 0.05, side),
        f"SART, {SART_PASSES} passes": sart,
    }
    lines = []
    for name, method in methods.items():
        error = norm(others @ method().ravel() - held_out) / norm(held_out)
        lines.append([name, milliseconds(best_time(method)), f"{error:.3f}"])
    print(markdown(["", "ms", "error on the other views"], lines), "\n", flush=True)


def volumes(options, rng):
    """Volumes that repeat one of 64³, so that each is as hard."""
    tile = cases.balls(rng, 64)
    lines = []
    for build, most in ((cases.denoising, options.side), (cases.deblurring, options.side // 2)):
        proven(build(rng, tile))
        for side in (side for side in (64, 128, 256, 512) if side <= most):
            case = build(rng, np.tile(tile, (side // 64,) * 3))
            tracemalloc.start()
            seconds, result = timed(partial(proven, case))
            copies = tracemalloc.get_traced_memory()[1] / case.b.nbytes
            tracemalloc.stop()
            each = f"{1e9 * seconds / case.b.size:.0f}"
            label = f"{build.__name__}, {side}³"
            lines.append([label, result.nit, f"{seconds:.3g}", each, f"{copies:.1f}"])
    header = ["", "iterations", "seconds", "ns for each voxel", "peak, in copies of b"]
    print(markdown(header, lines), "\n", flush=True)


def report(peer, heats):
    lines = [
        [label, milliseconds(ours), milliseconds(theirs), f"{theirs / ours:.1f}"]
        for label, ours, theirs in heats
    ]
    print(markdown(["times in ms", "lbfw", peer, "speed-up"], lines), "\n", flush=True)


def main():
    races = {race.__name__: race for race in (anisotropic, trend, tomography, volumes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", default=list(races))
    parser.add_argument("--longest", type=int, default=1_000_000, help="points of a trend")
    parser.add_argument(
        "--side", type=int, default=256, help="of the largest volume; 512 needs 9 GB"
    )
    parser.add_argument("--sinogram", help="an .npz file with a sinogram and its angles")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.races:
        races[name](options, np.random.default_rng(options.seed))


if __name__ == "__main__":
    main()
