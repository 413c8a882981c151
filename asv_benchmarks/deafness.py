"""Measure how long each route can keep Ctrl-C waiting, and how far it runs past `max_time`.

A timer sends a signal many times a second. Python runs its handler only where it would raise
`KeyboardInterrupt`, so the longest wait between two of those is the longest that Ctrl-C can take.
It needs a Unix and 3 GB. Times are CPU times, so use one core. Compilation is left out.
"""

import contextlib
import signal
import time
from functools import partial

import numpy as np

import lbfw
from asv_benchmarks.benchmarks import fits, structured, variation
from asv_benchmarks.benchmarks.problem import Batch, Denoising, LassoPath, Problem
from asv_benchmarks.timing import show
from lbfw.estimators import Lasso

# The seconds between signals.
_TICK = 0.02

# The values of `max_time` that are tried.
_LIMITS = 0.1, 0.7


class _Enough(BaseException):
    pass


class Fit(Problem):
    def solve(self):
        return Lasso(**self.options).fit(self.A, self.b)


def heard(call, seconds):
    """Return the times at which a call starts, hears the timer, and ends or is interrupted."""
    times = [time.process_time()]

    def note(*unused):
        times.append(time.process_time())
        if times[-1] - times[0] > seconds:
            signal.setitimer(signal.ITIMER_PROF, 0)
            raise _Enough

    signal.signal(signal.SIGPROF, note)
    signal.setitimer(signal.ITIMER_PROF, _TICK, _TICK)
    with contextlib.suppress(_Enough):
        call()
    signal.setitimer(signal.ITIMER_PROF, 0)
    return np.append(times, time.process_time())


def on_a_matrix(rng):
    plain = fits.regression(rng, "tall", 0.1, (12_000, 2000))
    A, b, *_ = plain
    lasso = plain.but(lam=0.01 * np.abs(A.T @ b).max())
    with_free = lasso.but(weights=1.0 * (np.arange(2000) >= 1500))
    batch = Batch(A, b[:, None] + rng.standard_normal((len(b), 200)), None, {"lam": 1.0})
    huber = lbfw.loss("huber", delta=1.0)
    return {
        "lam=0": plain,
        "lam=0, x ≥ 0": plain.but(nonneg=True),
        "lam=0, box": plain.but(bounds=(0, 1)),
        "lam=0, sample weights": plain.but(sample_weight=0.1 + rng.random(len(b))),
        "lam=1e-4, x ≥ 0": plain.but(lam=1e-4, nonneg=True),
        "1,500 free columns": with_free,
        "1,500 free columns, x ≥ 0": with_free.but(nonneg=True),
        "1,500 free columns, Huber": with_free.but(loss=huber),
        "exact data": Problem(*fits.regression(rng, "wide", 0.1, (0, 4500))[:3], {}),
        'lam="auto"': plain.but(lam="auto"),
        "denoise": Denoising(A, b, None, {}),
        "path": LassoPath(A, b, None, {}),
        "Lasso": Fit(A, b, None, {"alpha": 0.01}),
        "solve_many": batch,
        "solve_many, lam=0": batch.but(lam=0, nonneg=True),
        "solve_many, Huber": batch.but(loss=huber),
    }


def on_pictures(rng):
    scan = fits.scan(rng, 256, 90)
    clean = variation.balls(rng, 64)[32].repeat(16, axis=0).repeat(16, axis=1)
    picture = clean + 0.1 * rng.standard_normal(clean.shape)
    blur = lbfw.operator("blur", shape=picture.shape, width=2.0)
    cosines = lbfw.operator("dct", shape=picture.shape)
    deblurring = Problem(blur, picture, None, {"lam": 0.05, "penalty": "tv"})
    both = lbfw.penalty("tv") + lbfw.penalty("analysis", operator=cosines)
    return {
        "scan, lam=0": scan.but(lam=0),
        "scan, free pixels": scan.but(lam=1.0, weights=1.0 * (rng.random(256**2) > 0.1)),
        "scan, total variation": scan.but(lam=1.0, penalty="tv"),
        "total variation": Problem(None, picture, None, {"lam": 0.3, "penalty": "tv"}),
        "deblurring": deblurring,
        "deblurring, two penalties": deblurring.but(penalty=both),
        'deblurring, lam="auto"': deblurring.but(lam="auto"),
        "deblurring, denoise": Denoising(blur @ cosines.H, picture, None, {}),
    }


def with_newton_steps(rng):
    """First-order methods are slow on these, so the interior-point method soon has its turn."""
    line = structured.curve(rng, 1_000_000) + 0.1 * rng.standard_cauchy(1_000_000)
    trend = {"lam": 100.0, "loss": "l1", "penalty": lbfw.penalty("tv", order=2)}
    graph = structured.network(rng, 100_000)
    values = graph.x + 0.1 * rng.standard_cauchy(graph.x.size)
    edges = lbfw.penalty("analysis", operator=graph.D)
    dense = fits.regression(rng, "ill-conditioned", 0.1, (6000, 3000))
    return {
        "a robust trend": Problem(None, line, None, trend),
        "a graph": Problem(None, values, None, {"lam": 1.0, "loss": "l1", "penalty": edges}),
        "median regression": dense.but(loss="l1"),
    }


def overrun(problem, limit, seconds):
    """Return the better of two, since the first may compile."""
    call = partial(problem.solve, max_time=limit)
    return min(np.ptp(heard(call, seconds)) for _ in range(2)) - limit


def deafness(cases, seconds=5.0):
    lines = []
    for routes in (on_a_matrix, on_pictures, with_newton_steps):
        problems = routes(cases.rng)
        for name in cases.among(problems):
            problem = problems[name]
            wait = np.diff(heard(problem.solve, seconds)).max()
            late = "–"  # a path and a batch have a limit for each column
            if type(problem) in (Problem, Denoising):
                late = f"{max(overrun(problem, limit, seconds) for limit in _LIMITS):.2f}"
            lines.append([name, f"{wait:.2f}", late])
    show(["seconds", "longest wait for Ctrl-C", "past `max_time`"], lines)


TABLES = (deafness,)
