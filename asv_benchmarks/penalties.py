"""Race lbfw under groups, joint sparsity and total variation, at equal accuracy.

It needs the extra ``lbfw[bench]``. `--size` is the pictures' number of pixels.
lbfw's time includes its checks and its proof, and the peers' times leave out every test of their
answers. Groups and joint go to a gap of 1e-4. Under total variation the peers need only come within
1e-3 of the optimum, which they are told, with the best of several step sizes.
"""

import contextlib
import time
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

from asv_benchmarks import peers
from asv_benchmarks.benchmarks.cases import pictures
from asv_benchmarks.racing import first_good, near_optimum, report, sized
from asv_benchmarks.timing import best_time

TOL = 1e-4

# The seconds after which a peer's setting is given up.
_PATIENCE = 8.0


def row_lengths(x, width):
    return norm(x.reshape(-1, width), axis=1)


def race_spgl1(name, problem):
    A, B, _, options = problem
    size = options["noise_norm"]
    channels = B.shape[1]
    optimum = row_lengths(problem.proven(tol=1e-7).x, channels).sum()
    scale = norm(B)

    def theirs(tol):  # its tests are partly absolute
        options = {"opt_tol": tol, "bp_tol": tol, "iter_lim": 3000}
        return scale * spgl1.spg_mmv(A, B / scale, size / scale, **options)[0]

    def is_good(x):
        close = abs(row_lengths(x, channels).sum() / optimum - 1) <= TOL
        return close and norm(A @ x - B) <= size + TOL * scale

    ladder = [partial(theirs, tol) for tol in np.geomspace(1e-3, 1e-8, 11)]
    return name, best_time(problem.proven), [first_good(ladder, is_good, _PATIENCE)]


def race_lasso(name, problem, width=10):
    """`width` is the number of channels, or the size of a group."""
    A, b, _, options = problem
    lam = options["lam"]
    lengths = partial(row_lengths, width=width)
    ladder = partial(peers.estimator_ladder, A=np.asfortranarray(A), b=b, alpha=lam / len(b))
    if b.ndim > 1:  # celer's MultiTaskLasso fails with today's scikit-learn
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
    return sized(name, problem), best_time(problem.proven), others


class Picture:
    """A total variation problem in the penalised form, with what the peers need for it."""

    def __init__(self, problem, isotropic):
        self.A, self.b, x, options = problem
        self.lam = options["lam"]
        self.isotropic = isotropic
        self.shape = self.A.input_shape
        self.n = x.size
        self.D = pylops.Gradient(self.shape, kind="forward")
        best = problem.proven(tol=options["tol"] / 50).x
        self.is_good = near_optimum(best, options["tol"], self.cost, self.penalty)
        self.start = self.A.rmatvec(self.b).real

    def cost(self, x):
        return norm(self.A @ x.ravel() - self.b) ** 2 / 2

    def penalty(self, x):
        gradient = (self.D @ x.ravel()).reshape(2, -1)
        return self.lam * (norm(gradient, axis=0) if self.isotropic else np.abs(gradient)).sum()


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


def race_picture(name, problem):
    picture = Picture(problem, isotropic="anisotropic" not in name)
    others = [np.inf] * 3
    if name == "denoising":
        denoise = partial(denoise_tv_chambolle, picture.b.reshape(picture.shape), picture.lam, 0)
        counts = np.geomspace(50, 6400, 29).astype(int)
        others[0] = first_good([partial(denoise, count) for count in counts], picture.is_good)
    else:
        run = partial(primal_dual, picture, Fit(picture, "inpainting" in name))
        others[1] = tuned(run, picture, 50 * picture.lam)
    if not picture.isotropic:
        others[2] = tuned(partial(split_bregman, picture), picture, 30 * picture.lam)
    return name.replace("_", " "), best_time(problem.proven), others


def joint(cases):
    report(["`spg_mmv`"], (race_spgl1(*each) for each in cases.of("joint")))


def groups(cases):
    report(peers.LASSO_PEERS, (race_lasso(*each) for each in cases.of("groups")))


def tv(cases, size=65536):
    heats = (race_picture(*each) for each in cases.of(pictures(size)))
    report(["scikit-image", "PyProximal", "PyLops"], heats)


TABLES = joint, groups, tv
