"""A seeded sweep over every loss, bound and sum of penalties, judged by NumPy and Clarabel.

Run ``python -m tests.loss_sweep [count [first seed]]``; the tests run a slice.
"""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.linalg import norm
from scipy.special import expit

import lbfw
from tests import norms, sweep
from tests.convex import Convex, Part, logistic
from tests.judges import differences
from tests.sweep import pick

LOSSES = "squares", "l1", "huber", "poisson", "clipped", "logistic"
PENALTIES = "l1", "ridge", "group", "tv", "analysis", "peak"
SUMS = [
    *((name,) for name in ("l1", "l1", "l1", *PENALTIES)),
    *(("l1", name) for name in ("ridge", "ridge", "group", "tv", "tv", "analysis", "peak")),
    ("group", "ridge"),
    ("tv", "group"),
    ("group", "group"),
    ("ridge", "tv", "l1"),
    ("tv", "analysis"),
]
MATRICES = "gaussian", "tall", "correlated", "uneven", "sparse", "blur", "identity"
BOUNDS = "none", "none", "nonneg", "box", "arrays", "upper", "wide", "away"


class Case(NamedTuple):
    label: str
    A: Any
    b: Any
    options: dict
    convex: Convex
    keep: Any


def matrix(rng, kind, shape):
    """Return A for lbfw, and as an array."""
    n = int(np.prod(shape))
    if kind in ("blur", "identity"):
        A = lbfw.operator(kind, shape=shape, **({"width": 1.0} if kind == "blur" else {}))
        return A, A @ np.eye(n)
    A = rng.standard_normal((3 * n if kind == "tall" else int(n * rng.uniform(0.4, 1.1)), n))
    if kind == "correlated":
        A += 3 * rng.standard_normal((len(A), 1))
    if kind == "uneven":
        A *= 10 ** rng.uniform(-1.5, 1.5, n)
    if kind == "sparse":
        A *= rng.random(A.shape) < 0.3
        A[np.arange(len(A)), rng.integers(n, size=len(A))] = 1
        return scipy.sparse.csc_array(A), A
    return A, A


def part(rng, name, shape, factor, weights):
    """Return a penalty, and the same for the judges. `weights` has one for each entry."""
    n = weights.size
    if name == "group":
        labels = np.arange(n) // 2 if rng.random() < 0.5 else rng.permutation(n) % (n // 4)
        return lbfw.penalty(name, groups=labels), Part("norms", factor, labels)
    if name == "tv":
        labels = np.arange(n * len(shape)) // len(shape)
        judged = Part("norms", factor * weights, labels, differences(shape))
        return lbfw.penalty(name, shape=shape), judged
    if name == "analysis":
        W = rng.standard_normal((n + rng.choice([-3, 5]), n)) / n**0.5
        return lbfw.penalty(name, operator=W), Part("norms", factor, D=W)
    if name == "peak":
        return norms.peak(shape), Part(name, factor)
    return lbfw.penalty(name), Part(name, factor * weights)


def bounds_for(rng, kind, x):
    size = np.abs(x).max()
    return {
        "none": (-np.inf, np.inf),
        "nonneg": (0.0, np.inf),
        "box": (0.9 * min(x.min(), 0), 0.9 * size),
        "arrays": (
            np.where(rng.random(x.size) < 0.3, -np.inf, x - size * rng.random(x.size)),
            np.where(rng.random(x.size) < 0.3, np.inf, x + size * rng.random(x.size) ** 3),
        ),
        "upper": (-np.inf, 0.7 * size),
        "wide": (-1e4 * size, 1e4 * size),
        "away": (0.05 * size, 3 * size),
    }[kind]


def measure(rng, loss, clean, noise):
    """Return data, and the parameters of their loss."""
    size = norm(clean) / clean.size**0.5
    if loss == "poisson":
        background = size * pick(rng, 0.0, 0.01, 1.0)
        return 1.0 * rng.poisson(clean.clip(0) + background), {"background": background}
    if loss == "logistic":
        return np.where(rng.random(clean.size) < expit(3 * clean / size), 1.0, -1.0), {}
    error = rng.standard_normal((2, clean.size)) * noise * size
    b = clean + (error[0] + 1j * error[1] if np.iscomplexobj(clean) else error[0])
    if loss == "clipped":
        limits = {"lower": -size, "upper": size * rng.uniform(0.5, 1.5)}
        return b.clip(*limits.values()), limits
    if loss != "squares":
        b += 10 * size * rng.standard_normal(b.size) * (rng.random(b.size) < 0.1)
    return b, {"delta": size * 10 ** rng.uniform(-2, 0)} if loss == "huber" else {}


def draw(seed):
    rng = np.random.default_rng([19, seed])
    loss, names, kind, bounded = (pick(rng, *each) for each in (LOSSES, SUMS, MATRICES, BOUNDS))
    shape = (4 * int(rng.integers(3, 16)),) if rng.random() < 0.6 else (4, int(rng.integers(3, 10)))
    A, array = matrix(rng, kind, shape)
    m, n = array.shape
    x = np.repeat(rng.standard_normal(n // 2) * (rng.random(n // 2) < 0.3), 2)
    x[:2] = 1
    if loss != "logistic":
        x *= 10 ** rng.uniform(-1 if loss == "poisson" else -4, 4)
    if loss == "poisson" and kind not in ("blur", "identity"):
        A = abs(A)
        array = abs(array)
    x = np.abs(x) if loss == "poisson" else x
    lower, upper = bounds_for(rng, bounded, x)
    x = x.clip(lower, upper)
    if loss in ("squares", "l1", "huber") and bounded == "none" and rng.random() < 0.4:
        x = x * np.exp(2j * rng.random(n))
    form = "lam"
    if loss in ("squares", "clipped"):
        form = pick(rng, "lam", "lam", "noise_norm", "exact")
    clean = array @ x
    b, parameters = measure(rng, loss, clean, 0.0 if form == "exact" else pick(rng, 0.01, 0.2))

    options = {"tol": pick(rng, 1e-3, 1e-4, 1e-4, 1e-6), "bounds": (lower, upper)}
    weights = np.ones(n)
    if set(names) <= {"l1", "ridge", "tv"} and rng.random() < 0.3:
        options["weights"] = weights = 10 ** rng.uniform(-1, 1, n) * (rng.random(n) > 0.05)
    factors = [
        10 ** rng.uniform(-1, 1) / (np.abs(x).max() if name == "ridge" else 1) for name in names
    ]
    penalties = []
    parts = []
    for name, factor in zip(names, factors, strict=True):
        penalty, judged = part(rng, name, shape, factor, weights)
        penalties.append(factor * penalty)
        parts.append(judged)
    options["penalty"] = sum(penalties)
    if loss != "squares":
        options["loss"] = logistic() if loss == "logistic" else lbfw.loss(loss, **parameters)
    s = np.ones(m)
    if rng.random() < 0.35:
        options["sample_weight"] = s = 10 ** rng.uniform(-1, 2, m) * (rng.random(m) > 0.1)
    keep = s > 0
    if rng.random() < 0.15:
        keep &= (known := rng.random(m) > 0.15)
        b = np.where(known, b, np.nan)
        options["nan_policy"] = "omit"

    convex = Convex(array[keep], b[keep], parts, {}, loss, parameters, s[keep], lower, upper)
    if form == "noise_norm":
        convex.fit["noise_norm"] = np.sqrt(2 * convex.cost(x)) * rng.uniform(1, 2)
    elif form == "lam":  # a share of the λ at which the penalty of x costs what x explains
        explained = abs(convex.cost(x / 20) - convex.cost(x))
        explained = 1.0 if explained == 0 else min(explained, 1e300)  # Poisson's can be infinite
        convex.fit["lam"] = explained / convex.penalty(x) * 10 ** rng.uniform(-3, 0.5)
    label = f"{loss} {form}, {'+'.join(names)}, {kind}, {bounded}"
    if np.iscomplexobj(b):
        label += ", complex"
    return Case(label, A, b, options | convex.fit, convex, keep)


def judge(seed):
    """Return the outcome in words; raise AssertionError on a false success."""
    case = draw(seed)
    convex = case.convex
    tol = case.options["tol"]
    with warnings.catch_warnings(action="ignore", category=lbfw.ConvergenceWarning):
        result = lbfw.solve(case.A, case.b, **case.options)
    with warnings.catch_warnings(action="ignore"):
        theirs = convex.clarabel(np.isrealobj(result.x))
    if not result.success:
        return result.status.name + (", and Clarabel fails" if theirs is None else "")
    scale = convex.assert_proven(result, tol, case.keep)
    if theirs is None:
        return "proven, and Clarabel fails"
    optimum = convex.objective(theirs)
    excess = convex.objective(result.x.ravel()) - optimum
    if excess > tol * scale * (1 + 1e-3):  # only an x that misses a constraint can be that low
        assert not convex.lam or convex.loss == "poisson", (excess, scale)
        miss = 0.0 if convex.fit else np.sqrt(2 * np.sum(convex.losses(theirs)))
        gain = miss * np.linalg.norm(result.y)  # the most that missing exact data can save
        assert excess <= max(10 * tol, 1e-4) * scale + gain, (excess, scale, gain)
    return "proven"


def main(count=3000, first=0):
    return sweep.tally(judge, count, first)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
