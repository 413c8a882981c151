"""Race total variation where it has peers of its own, and show how it scales.

It needs the extra ``lbfw[bench]``, and `anisotropic` also needs prox_tv. lbfw's time includes its
checks and proof. `--sinogram` is an .npz file with a sinogram and its angles. `--side` is that of
the largest volume; 512 needs 9 GB.
"""

from functools import partial

import clarabel
import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm
from skimage.transform import iradon_sart

import lbfw
from asv_benchmarks.benchmarks.cases import CASES
from asv_benchmarks.benchmarks.sampling import peak_memory
from asv_benchmarks.benchmarks.variation import balls, deblurring, denoising, few_views
from asv_benchmarks.racing import first_good, near_optimum, report
from asv_benchmarks.timing import best_time, milliseconds, show, timed

PDHG_STEPS = 200
SART_PASSES = 10


def race_anisotropic(name, problem):
    """prox_tv gets the fewest iterations that come as near to the optimum."""
    import prox_tv

    b = problem.b.astype(float)
    lam = problem.options["lam"]
    tol = problem.options["tol"]

    def cost(x):
        return norm(x.reshape(b.shape) - b) ** 2 / (2 * lam)

    def variation(x):
        return sum(np.abs(np.diff(x.reshape(b.shape), axis=k)).sum() for k in range(b.ndim))

    is_good = near_optimum(problem.proven(tol=tol / 10).x.astype(float), tol, cost, variation)
    theirs = partial(prox_tv.tv1_2d, b, lam, 2)
    if b.ndim > 2:
        theirs = partial(prox_tv.tvgen, b, [lam] * 3, [1, 2, 3], [1] * 3, 2)
    ladder = [partial(theirs, int(count)) for count in np.geomspace(4, 512, 15)]
    seconds = first_good(ladder, is_good, patience=60)
    return name, best_time(problem.proven), [seconds]


def anisotropic(cases):
    report(["prox_tv"], (race_anisotropic(*each) for each in cases.of("anisotropic")))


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


def race_trend(name, problem):
    """Clarabel gets the quicker of its forms that is as accurate, or else its least time."""
    b = problem.b
    lam = problem.options["lam"]
    seconds, result = timed(problem.proven)
    is_good = near_optimum(
        result.x, 1e-4, lambda x: norm(x - b) ** 2 / (2 * lam), lambda x: norm(np.diff(x, 2), 1)
    )
    runs = [timed(partial(form, b, lam)) for form in (clarabel_trend, clarabel_primal)]
    good = [seconds for seconds, x in runs if is_good(x)]
    label = name + ("" if good else ", where Clarabel falls short")
    theirs = min(good or [seconds for seconds, _ in runs])
    return label, seconds if seconds > 1 else best_time(problem.solve), [theirs]


def trends(cases):
    CASES["trends"].case("100 points").proven()  # which compiles
    shorter = [each for each in cases.of("trends") if each[0] != "100 points"]
    report(["Clarabel"], (race_trend(*each) for each in (*shorter, *cases.of("long_trends"))))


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


def tomography(cases, sinogram=None):
    """Fit every eighth view, and predict the others."""
    if sinogram:
        data = np.load(sinogram)
        sinogram = data["sinogram"]
        angles = data["angles"]
    else:
        rng = np.random.default_rng(cases.seed)
        angles = np.linspace(0, np.pi, 181)
        x = np.pad(balls(rng, 180)[90], 38) / 100
        sinogram = lbfw.operator("radon", shape=x.shape, angles=angles)(x)
        sinogram += 0.01 * rng.standard_normal(sinogram.shape)
    side = sinogram.shape[1]
    is_used = np.arange(angles.size) % 8 == 0
    others = lbfw.operator("radon", shape=(side, side), angles=angles[~is_used])
    b = sinogram[is_used]
    held_out = sinogram[~is_used].ravel()
    case = few_views(sinogram, angles)

    def sart():
        x = None
        for _ in range(SART_PASSES):
            x = iradon_sart(b.T.astype(float), np.rad2deg(angles[is_used]), x, clip=(0, np.inf))
        return x

    matrix = projector(side, angles[is_used])
    methods = {
        "lbfw": lambda: case.proven().x,
        f"PDHG, {PDHG_STEPS} steps": partial(pdhg, matrix, b.ravel(), 0.05, side),
        f"SART, {SART_PASSES} passes": sart,
    }
    lines = []
    for name, method in methods.items():
        error = norm(others @ method().ravel() - held_out) / norm(held_out)
        lines.append([name, milliseconds(best_time(method)), f"{error:.3f}"])
    show(["", "ms", "error on the other views"], lines)


def volumes(cases, side=256):
    """Volumes that repeat one of 64³, so that each is as hard."""
    rng = np.random.default_rng(cases.seed)
    tile = balls(rng, 64)
    lines = []
    for build, most in ((denoising, side), (deblurring, side // 2)):
        build(rng, tile).proven()
        for length in (length for length in (64, 128, 256, 512) if length <= most):
            case = build(rng, np.tile(tile, (length // 64,) * 3))
            seconds, (peak, result) = timed(partial(peak_memory, case.proven))
            each = f"{1e9 * seconds / case.b.size:.0f}"
            label = f"{build.__name__}, {length}³"
            lines.append([label, result.nit, f"{seconds:.3g}", each, f"{peak / case.b.nbytes:.1f}"])
    show(["", "iterations", "seconds", "ns for each voxel", "peak, in copies of b"], lines)


TABLES = anisotropic, trends, tomography, volumes
