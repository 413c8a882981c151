"""Race models with several parts, by the processor's clock on one thread.

A peer in NumPy stops at lbfw's objective, is told when that is, and gets the best of its steps.
Clarabel has its defaults and a program written out beforehand. Robust PCA needs lbfw-lowrank.
"""

import math
import time

import clarabel
import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm
from scipy.fft import dctn, idctn
from threadpoolctl import threadpool_limits

import lbfw
from asv_benchmarks.benchmarks import models
from asv_benchmarks.racing import report
from asv_benchmarks.structured import Conic, least_time

# PDHG tries these primal steps, as multiples of λ.
STEPS = 0.03, 0.01, 0.1, 0.003, 0.3

# It is judged once in so many steps, and gives up after this many times lbfw's time.
JUDGED = 20
PATIENCE = 6.0


def ours(problem):
    with threadpool_limits(1):
        problem.solve(max_iter=20)  # which may compile
        return least_time(problem.proven)


def until(target, run, patience):
    """Return the seconds that a run takes to yield a function whose value is at most the target."""
    seconds = 0.0
    with threadpool_limits(1):
        while seconds < patience:
            start = time.process_time()
            objective = next(run)
            seconds += time.process_time() - start
            if objective() <= target:
                return seconds
    return math.inf


def tuned(target, run_with, our_seconds):
    best = math.inf
    for step in STEPS:
        best = min(best, until(target, run_with(step), min(best, PATIENCE * our_seconds)))
    return best


def lengths(z):
    return np.sqrt((z * z).sum(axis=0))


def ahead(u, axis):
    """Return forward differences, which are zero past the edge."""
    out = np.zeros(u.shape)
    np.subtract(u.swapaxes(0, axis)[1:], u.swapaxes(0, axis)[:-1], out=out.swapaxes(0, axis)[:-1])
    return out


def behind(p, axis):
    """Return minus the adjoint of that."""
    out = p.copy()
    out.swapaxes(0, axis)[-1] = 0
    out.swapaxes(0, axis)[1:] -= p.swapaxes(0, axis)[:-1]
    return out


def gradient(u):
    return np.array([ahead(u, 0), ahead(u, 1)])


def divergence(p):
    return behind(p[0], 0) + behind(p[1], 1)


def peaks_by_clarabel(problem, kind):
    """Return its seconds, and its x."""
    b = problem.b
    n = b.size
    lam = problem.options["lam"]
    row = problem.A["peaks"].A.H @ (1.0 * (np.arange(n) == n // 2))
    (offsets,) = row.nonzero()
    K = sp.diags_array(row[offsets], offsets=offsets - n // 2, shape=(n, n))
    heights, baseline = (sp.eye_array(n, 2 * n, k=k) for k in (0, n))
    conic = Conic(2 * n)
    conic.slopes[:n] = lam
    conic.at_most(0.0, -heights)
    conic.require([clarabel.ZeroConeT(n)], b, K @ heights, baseline, conic.more(n, square=1.0))
    bends = models.curvature(n) @ baseline
    weight = lam * models.STIFFNESS[kind]
    if kind == "l1":
        conic.charge_sizes(weight, 0.0, bends)
    else:
        conic.require([clarabel.ZeroConeT(n - 2)], 0.0, bends, conic.more(n - 2, square=weight))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    arguments = conic.arguments()
    seconds, found = least_time(lambda: clarabel.DefaultSolver(*arguments, settings).solve())
    return seconds, np.array(found.x[: 2 * n])


def peaks(cases, sizes=(2000, 10_000, 100_000)):
    heats = []
    for kind, n in ((kind, n) for kind in models.STIFFNESS for n in sizes):
        problem = models.peaks(np.random.default_rng(cases.seed), n, kind)
        seconds, result = ours(problem)
        theirs, x = peaks_by_clarabel(problem, kind)
        objectives = []
        for heights, baseline in (result.parts.values(), np.split(x, 2)):
            bends = np.diff(baseline, 2)
            of_bends = norm(bends, 1) if kind == "l1" else bends @ bends / 2
            loss = norm(problem.A["peaks"].A @ heights + baseline - problem.b) ** 2 / 2
            penalty = heights.sum() + models.STIFFNESS[kind] * of_bends
            objectives.append(loss / problem.options["lam"] + penalty)
        heats.append((f"{n:,}, {kind}", seconds, [theirs], f"{np.divide(*objectives) - 1:.0e}"))
    report(["Clarabel"], heats, ["objective above its"])


def cartoon_objective(b, lam, weight, u, c):
    loss = norm(u + idctn(c, norm="ortho") - b) ** 2 / (2 * lam)
    return loss + lengths(gradient(u)).sum() + weight * np.abs(c).sum()


def cartoon_by_pdhg(b, lam, weight, t):
    u = b.copy()
    c, y = np.zeros((2, *b.shape))
    p = np.zeros((2, *b.shape))
    s = 1 / (9.2 * t)
    while True:
        for _ in range(JUDGED):
            u_move = t * (divergence(p) - y)
            z = c - t * dctn(y, norm="ortho")
            next_c = z - z.clip(-t * weight, t * weight)
            u = u + u_move
            beyond = u + u_move
            p += s * gradient(beyond)
            p /= np.maximum(lengths(p), 1)
            y = (y + s * (beyond + idctn(2 * next_c - c, norm="ortho") - b)) / (1 + s * lam)
            c = next_c
        yield lambda u=u, c=c: cartoon_objective(b, lam, weight, u, c)


def cartoon(cases, side=256):
    heats = []
    for lam, weight in ((0.05, 2.0), (0.1, 1.0), (0.02, 4.0)):
        problem = models.cartoon(np.random.default_rng(cases.seed), side, lam, weight)
        seconds, result = ours(problem)
        given = problem.b, lam, weight
        target = cartoon_objective(*given, *result.parts.values())
        theirs = tuned(
            target, lambda k, given=given: cartoon_by_pdhg(*given, k * given[1]), seconds
        )
        heats.append((f"λ = {lam}, weight {weight}", seconds, [theirs]))
    report(["PDHG"], heats)


def strain(w):
    mixed = (ahead(w[0], 1) + ahead(w[1], 0)) / math.sqrt(2)
    return np.array([behind(w[0], 0), behind(w[1], 1), mixed])


def tgv_objective(b, lam, u, w):
    penalty = lengths(gradient(u) - w).sum() + 2 * lengths(strain(w)).sum()
    return norm(u - b) ** 2 / (2 * lam) + penalty


def tgv_by_pdhg(b, lam, t):
    u = b.copy()
    w, p = np.zeros((2, 2, *b.shape))
    q = np.zeros((3, *b.shape))
    s = 1 / (12 * t)
    while True:
        for _ in range(JUDGED):
            next_u = (u + t * divergence(p) + t / lam * b) / (1 + t / lam)
            mixed = q[2] / math.sqrt(2)
            w_move = t * (p + [ahead(q[a], a) + behind(mixed, 1 - a) for a in (0, 1)])
            w = w + w_move
            beyond = w + w_move
            p += s * (gradient(2 * next_u - u) - beyond)
            p /= np.maximum(lengths(p), 1)
            q += s * strain(beyond)
            q /= np.maximum(lengths(q) / 2, 1)
            u = next_u
        yield lambda u=u, w=w: tgv_objective(b, lam, u, w)


def tgv(cases, side=256):
    heats = []
    for noise in (0.03, 0.1):
        problem = models.generalised(np.random.default_rng(cases.seed), side, noise)
        seconds, result = ours(problem)
        given = problem.b.reshape(side, side), problem.options["lam"]
        x = result.x.reshape(3, side, side)
        target = tgv_objective(*given, x[0], 2 * x[1:])
        theirs = tuned(target, lambda k, given=given: tgv_by_pdhg(*given, k * given[1]), seconds)
        heats.append((f"noise {noise}", seconds, [theirs]))
    report(["PDHG"], heats)


def pca_objective(M, low):
    return norm(low, "nuc") + np.abs(M - low).sum() / math.sqrt(max(M.shape))


def pca_by_alm(M):
    """Lin, Chen and Ma's inexact augmented Lagrange multipliers (2010), with their settings."""
    weight = max(M.shape) ** -0.5
    largest = norm(M, 2)
    Y = M / max(largest, np.abs(M).max() / weight)
    mu = 1.25 / largest
    low = np.zeros(M.shape)
    while True:
        shifted = M + Y / mu
        z = shifted - low
        sparse = z - z.clip(-weight / mu, weight / mu)
        U, values, V = np.linalg.svd(shifted - sparse, full_matrices=False)
        rank = np.count_nonzero(values > 1 / mu)
        low = U[:, :rank] * (values[:rank] - 1 / mu) @ V[:rank]
        Y += mu * (M - low - sparse)
        mu = min(1.5 * mu, 1.25e7 / largest)
        yield lambda low=low: pca_objective(M, low)


def robust_pca(cases):
    """A penalty in plain Python is tested once. The last column has it built beforehand."""
    heats = []
    for rank, share in ((2, 0.05), (5, 0.1), (10, 0.1), (10, 0.2)):
        problem = models.robust_pca(np.random.default_rng(cases.seed), rank, share)
        seconds, result = ours(problem)
        low = lbfw.Component(None, penalty=lbfw.penalty("nuclear"))
        again, _ = ours(problem._replace(A=problem.A | {"low rank": low}))
        target = pca_objective(problem.b, result.parts["low rank"])
        theirs = until(target, pca_by_alm(problem.b), PATIENCE * seconds)
        heats.append(
            (f"rank {rank}, {share:.0%} wrong", seconds, [theirs], f"{theirs / again:.1f}")
        )
    report(["ALM"], heats, ["speed-up, with a tested penalty"])


TABLES = peaks, cartoon, tgv, robust_pca
