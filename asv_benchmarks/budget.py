"""Race `max_penalty` against `lam` with the same minimiser, and against spgl1's `spg_lasso`.

The first table has ratios of CPU time, so run it on one thread. The second needs ``lbfw[bench]``.
spgl1 gets the loosest of its tolerances at which its loss is as low as ours is proven to be.
"""

from functools import partial

import numpy as np
from scipy.sparse.linalg import aslinearoperator

import lbfw
from asv_benchmarks.benchmarks import variation
from asv_benchmarks.benchmarks.problem import Family, Problem, products
from asv_benchmarks.racing import first_good, report
from asv_benchmarks.timing import best_time, geometric_mean, least_cpu_times, milliseconds, show


def _spikes(rng, A, nonneg=False, outliers=0.0, run=1):
    m, n = A.shape
    is_active = np.repeat(rng.random(n // run) < 0.1 * min(m / n, 1), run)
    x = rng.standard_normal(n) * is_active
    b = A @ (np.abs(x) if nonneg else x)
    noise = 0.05 * rng.standard_normal(m) + 5 * rng.standard_normal(m) * (rng.random(m) < outliers)
    b = b + b.std() * noise
    return Problem(A, b, None, {"lam": 0.02 * np.abs(A.T @ b).max(), "nonneg": nonneg})


def gaussian(rng, shape=(1000, 4000), **signal):
    return _spikes(rng, rng.standard_normal(shape), **signal)


def dct(rng, n=65536):
    return _spikes(rng, lbfw.operator("dct", shape=n, rows=np.sort(rng.permutation(n)[: n // 4])))


def groups(rng):
    problem = gaussian(rng, run=8)
    penalty = lbfw.penalty("group", groups=np.arange(problem.A.shape[1]) // 8)
    return problem.but(penalty=penalty, lam=2 * problem.options["lam"])


def huber(rng):
    problem = gaussian(rng, outliers=0.05)
    delta = 0.2 * np.median(np.abs(problem.b))
    largest = np.abs(problem.A.T @ problem.b.clip(-delta, delta)).max()
    return problem.but(loss=lbfw.loss("huber", delta=delta), lam=0.08 * largest)


def denoising(rng):
    return variation.denoising(rng, variation.balls(rng, 256)[128]).but(lam=0.05)


def _small_budget(problem):
    return problem.but(lam=10 * problem.options["lam"])


KINDS = Family(
    {
        "Gaussian": gaussian,
        "small Gaussian": partial(gaussian, shape=(100, 300)),
        "partial DCT": dct,
        "tall": partial(gaussian, shape=(8000, 500)),
        "non-negative": partial(gaussian, nonneg=True),
        "groups": groups,
        "Huber": huber,
        "TV denoising": denoising,
        "TV tomography": partial(variation.tomography, side=128),
    },
    {"small budget": _small_budget, "large budget": lambda problem: problem},
)


def penalty_of(problem, x):
    """Return J(x) for the penalties of `KINDS`."""
    penalty = problem.options.get("penalty")
    if penalty is None:
        return np.abs(x).sum()
    if penalty != "tv":
        return np.linalg.norm(x.reshape(-1, 8), axis=1).sum()
    image = x.astype(float).reshape(round(x.size**0.5), -1)
    down = np.diff(image, axis=0, append=image[-1:])
    return np.hypot(down, np.diff(image, axis=1, append=image[:, -1:])).sum()


def with_budget(problem):
    return problem.but(lam=None, max_penalty=penalty_of(problem, problem.proven().x))


def matching_lam(cases, rounds=5):
    lines = []
    ratios = []
    for name, problem in cases.of(KINDS):
        both = problem, with_budget(problem)
        counts = [products(each.proven()) for each in both]
        times = least_cpu_times([each.proven for each in both], rounds)
        ratios.append(times[1] / times[0])
        lines.append([name, *map(milliseconds, times), f"{ratios[-1]:.1f}", *counts])
    header = "times in ms", "`lam`", "`max_penalty`", "ratio", "products, `lam`", "`max_penalty`"
    show(header, lines)
    print(f"Ratio: geometric mean {geometric_mean(ratios):.2f}, largest {max(ratios):.1f}\n")


def _against_spgl1(name, problem):
    import spgl1

    A, b, _, options = problem
    tau = options["max_penalty"]
    ours = problem.proven()
    enough = ours.residual_norm**2 / 2 + (1e-4 - ours.gap) * ours.lam * tau
    theirs = partial(spgl1.spg_lasso, aslinearoperator(A), b, tau, iter_lim=10_000)
    ladder = [partial(theirs, opt_tol=10.0**-digits) for digits in range(1, 10)]
    seconds = first_good(ladder, lambda answer: np.sum((b - A @ answer[0]) ** 2) / 2 <= enough)
    return name, best_time(problem.proven), [seconds]


def spg_lasso(cases):
    heats = (
        _against_spgl1(name, with_budget(problem))
        for name, problem in cases.of(KINDS)
        if problem.options.keys() == {"lam", "nonneg"} and not problem.options["nonneg"]
    )
    report(["spgl1"], heats)


TABLES = matching_lam, spg_lasso
