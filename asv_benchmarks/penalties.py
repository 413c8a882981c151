"""Race lbfw under groups, joint sparsity and total variation, at equal accuracy.

Run ``python -m asv_benchmarks.penalties [joint] [groups] [tv]`` with the extra ``lbfw[bench]``.
lbfw's time includes its checks and its proof, and the peers' times leave out every test of their
answers. Groups and joint go to a gap of 1e-4. Under total variation the peers need only come within
1e-3 of the optimum, which they are told, with the best of several step sizes.
"""

import argparse
import contextlib
import time
import warnings
from functools import partial

import celer
import numpy as np
import pylops
import pyproximal
import skglm
import spgl1
from numpy.linalg import norm
from pylops.optimization.sparsity import splitbregman
from pyproximal.optimization.primaldual import PrimalDual
from scipy import fft
from skimage.restoration import denoise_tv_chambolle
from sklearn.linear_model import MultiTaskLasso

import lbfw
from asv_benchmarks import peers
from asv_benchmarks.benchmarks.measured import PICTURES
from asv_benchmarks.benchmarks.penalties import row_sparse
from asv_benchmarks.timing import best_time, first_good, geometric_mean, markdown, milliseconds

TOL = 1e-4
TV_TOL = 1e-3

# The seconds after which a peer's setting is given up.
_PATIENCE = 8.0


def proven(A, b, **options):
    result = lbfw.solve(A, b, **options)
    assert result.success, result.message
    return result


def row_lengths(x, width):
    return norm(x.reshape(-1, width), axis=1)


def race_spgl1(shape, channels, noise, rng):
    A, _, B, size = row_sparse(rng, shape, channels, noise)
    ours = partial(proven, A, B, penalty="joint", noise_norm=size)
    optimum = row_lengths(ours(tol=1e-7).x, channels).sum()
    scale = norm(B)

    def theirs(tol):  # its tests are partly absolute
        options = {"opt_tol": tol, "bp_tol": tol, "iter_lim": 3000}
        return scale * spgl1.spg_mmv(A, B / scale, size / scale, **options)[0]

    def is_good(x):
        close = abs(row_lengths(x, channels).sum() / optimum - 1) <= TOL
        return close and norm(A @ x - B) <= size + TOL * scale

    ladder = [partial(theirs, tol) for tol in np.geomspace(1e-3, 1e-8, 11)]
    label = f"{shape[0]} x {shape[1]}, {channels} channels, {noise:.0%} noise"
    return label, best_time(ours), [first_good(ladder, is_good, _PATIENCE)]


def race_lasso(joint, correlation, share, rng):
    """Ten channels, or groups of ten."""
    width = 10
    if joint:
        A, _, b, _ = row_sparse(rng, (300, 2000), width, 0.2, correlation)
        penalty = "joint"
    else:
        A, _, b, _ = row_sparse(rng, (500, 5000), 1, 0.2, correlation, run=width)
        b = b.ravel()
        penalty = lbfw.penalty("group", groups=np.arange(A.shape[1]) // width)
    m, n = A.shape
    lengths = partial(row_lengths, width=width)
    lam = share * lengths(A.T @ b).max()
    ladder = partial(peers.estimator_ladder, A=np.asfortranarray(A), b=b, alpha=lam / m)
    if joint:  # celer's MultiTaskLasso fails with today's scikit-learn
        ladders = (
            [],
            ladder(skglm.MultiTaskLasso),
            ladder(MultiTaskLasso, max_iter=100_000, copy_X=False),
        )
    else:
        ladders = ladder(celer.GroupLasso, groups=width), ladder(skglm.GroupLasso, groups=width), []

    def is_good(x):
        return peers.lasso_gap(A, b, x, lam, lengths) <= TOL

    others = [first_good(each[::2], is_good, _PATIENCE) for each in ladders]
    label = f"{'joint' if joint else 'groups'}, {m} x {n}, correlation {correlation}, λ = {share}"
    return label, best_time(partial(proven, A, b, penalty=penalty, lam=lam)), others


class Picture:
    """A total variation problem in the penalised form, with what the peers need for it."""

    def __init__(self, name, isotropic, size, rng):
        case = PICTURES[name](rng, size)
        self.A = case.A
        self.b, noise = case.measure(rng)
        self.isotropic = isotropic
        self.shape = self.A.input_shape
        self.n = case.x.size
        self.D = pylops.Gradient(self.shape, kind="forward")
        penalty = lbfw.penalty("tv", isotropic=isotropic)
        solve = partial(proven, self.A, self.b, penalty=penalty, real=True)
        self.lam = solve(noise_norm=noise).lam
        self.ours = partial(solve, lam=self.lam, tol=TV_TOL)
        best = solve(lam=self.lam, tol=TV_TOL / 50).x
        self.target = self.objective(best) + TV_TOL * self.lam * self.variation(best)
        self.start = self.A.rmatvec(self.b).real

    def variation(self, x):
        gradient = (self.D @ x.ravel()).reshape(2, -1)
        return (norm(gradient, axis=0) if self.isotropic else np.abs(gradient)).sum()

    def objective(self, x):
        return norm(self.A @ x.ravel() - self.b) ** 2 / 2 + self.lam * self.variation(x)

    def is_good(self, x):
        return self.objective(x) <= self.target


class Fit(pyproximal.ProxOperator):
    """½‖A x − b‖² with its exact proximal step, since AᴴA is diagonal in pixels or frequencies."""

    def __init__(self, picture, in_pixels):
        super().__init__()
        self.picture = picture
        self.in_pixels = in_pixels
        probe = np.ones(picture.n) if in_pixels else np.eye(1, picture.n)[0]
        image = picture.A.rmatvec(picture.A @ probe).real.reshape(picture.shape)
        self.diagonal = image if in_pixels else fft.rfft2(image).real

    def __call__(self, x):
        return 0.0  # it is only logged

    def prox(self, x, tau):
        z = (x + tau * self.picture.start).reshape(self.picture.shape)
        divisor = 1 + tau * self.diagonal
        return (z / divisor if self.in_pixels else fft.irfft2(fft.rfft2(z) / divisor)).ravel()


def primal_dual(picture, fit, rho, callback):
    lam = picture.lam
    steps = {"tau": 0.99 / (8 * rho), "mu": rho, "niter": 100_000}
    lengths = pyproximal.L21(2, lam) if picture.isotropic else pyproximal.L1(lam)
    PrimalDual(fit, lengths, picture.D, picture.start, callback=callback, **steps)


def split_bregman(picture, rho, callback):
    """PyLops has only the anisotropic form. Complex data goes to it as pairs of reals."""
    A = picture.A
    b = picture.b
    products = lambda x: (A @ x).view(float), lambda y: A.rmatvec(y.copy().view(b.dtype)).real
    real = pylops.FunctionOperator(*products, b.view(float).size, picture.n)
    weights = {"epsRL1s": [picture.lam**0.5], "lambdaRL1s": [rho]}
    steps = {"niter_outer": 100_000, "niter_inner": 1, "iter_lim": 4, "tol": 0}
    problem = real, b.view(float), [picture.D], picture.start
    splitbregman(*problem, callback=callback, **weights, **steps)


def time_to_reach(run, is_good, limit):
    """Return the seconds until an iterate is good, without the tests of that; or infinity."""
    spent = 0.0
    count = 0
    since = time.perf_counter()

    def callback(x):
        nonlocal spent, count, since
        spent += time.perf_counter() - since
        count += 1
        if spent > limit or (count % (1 + count // 30) == 0 and is_good(x)):
            raise StopIteration
        since = time.perf_counter()

    with contextlib.suppress(StopIteration):
        run(callback)
    return spent if spent <= limit else np.inf


def tuned(run, picture, first):
    """Walk the step size each way from a good guess, in factors of 2, while that helps."""

    def time_at(size, limit):
        return time_to_reach(partial(run, size), picture.is_good, min(limit, _PATIENCE))

    best = time_at(first, np.inf)
    for factor in (2, 0.5):
        size = first * factor
        while (seconds := time_at(size, best)) < best:
            best = seconds
            size *= factor
    return best


def race_picture(name, isotropic, size, rng):
    picture = Picture(name, isotropic, size, rng)
    others = [np.inf] * 3
    if name == "denoising":
        denoise = partial(denoise_tv_chambolle, picture.b.reshape(picture.shape), picture.lam, 0)
        counts = np.geomspace(50, 6400, 29).astype(int)
        others[0] = first_good([partial(denoise, count) for count in counts], picture.is_good)
    else:
        run = partial(primal_dual, picture, Fit(picture, name == "inpainting"))
        others[1] = tuned(run, picture, 50 * picture.lam)
    if not isotropic:
        others[2] = tuned(partial(split_bregman, picture), picture, 30 * picture.lam)
    label = name.replace("_", " ") + ("" if isotropic else ", anisotropic")
    return label, best_time(picture.ours), others


def report(names, heats):
    lines = []
    ratios = []
    for label, ours, others in heats:
        ratios.append(min(others) / ours)
        lines.append([label, *map(milliseconds, [ours, *others]), f"{ratios[-1]:.1f}"])
    print(markdown(["times in ms", "lbfw", *names, "speed-up"], lines))
    print(f"Geometric mean: {geometric_mean(ratios):.1f}\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["joint", "groups", "tv"])
    parser.add_argument("--size", type=int, default=65536, help="pixels of the pictures")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # the peers' loose settings warn
    rng = partial(np.random.default_rng, options.seed)
    if "joint" in options.kinds:
        sizes = ((100, 400), 4), ((300, 2000), 10)
        heats = (race_spgl1(*each, noise, rng()) for each in sizes for noise in (0, 0.05))
        report(["`spg_mmv`"], heats)
    if "groups" in options.kinds:
        cases = [(j, c, share) for j in (False, True) for c in (0, 0.9) for share in (0.1, 0.02)]
        report(["celer", "skglm", "scikit-learn"], (race_lasso(*each, rng()) for each in cases))
    if "tv" in options.kinds:
        cases = [(name, True) for name in PICTURES]
        cases += [(name, False) for name in PICTURES if name != "denoising"]
        heats = (race_picture(*each, options.size, rng()) for each in cases)
        report(["scikit-image", "PyProximal", "PyLops"], heats)


if __name__ == "__main__":
    main()
