"""Small, well-scaled problems, and Clarabel's answers to them.

The data lie on a binary grid. So offsets and scales that are powers of two change them without
rounding, and the problem that is then posed is exactly equivalent, even in single precision.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from numpy.linalg import norm

from tests.convex import Convex
from tests.equivalence.problems import KERNEL, Problem, Term
from tests.loss_sweep import matrix
from tests.sweep import pick

# Choices that are listed twice are twice as likely.
LOSSES = "squares", "squares", "squares", "l1", "huber", "poisson", "clipped"
PENALISED = "lam", "lam", "large lam", "lam=0"
CONSTRAINED = "exact", "noise_norm", "noise_norm"
OPERATORS = "identity", "blur"
MATRICES = "tall", "tall", "gaussian", "gaussian", "sparse", "repeats", *OPERATORS
BOUNDS = "none", "none", "none", "none", "nonneg", "box", "away"
SUMS = [
    *((name,) for name in ("l1", "l1", "l1", "l1", "ridge", "group", "tv", "tv2", "analysis")),
    ("l1", "ridge"),
    ("l1", "group"),
    ("l1", "tv"),
    ("tv", "tv2"),
]

# This share of the twins is the commonest problem of all: a regression with an intercept.
REGRESSIONS = 0.15

# The grid of A, x and the bounds, and that of b. They leave single precision 13 bits for offsets.
COARSE = 2.0**-3
FINE = 2.0**-8

# Clarabel is asked for each of these accuracies in turn, until it reaches one.
ACCURACIES = 1e-12, 1e-10, 1e-8

# What is under this, in Clarabel's x or in its residual, is zero.
ZERO = 1e-9


class Twin(NamedTuple):
    """A problem and its minimiser, which is None if Clarabel finds none.

    It `is_exact` if the answer must fit b: in the exact form, and at lam=0 if some x does.
    """

    label: str
    problem: Problem
    best: Any
    is_exact: bool


def on_grid(values, spacing):
    return np.round(values / spacing) * spacing


def _matrix(rng, kind, n):
    if kind == "blur":
        return scipy.ndimage.convolve1d(np.eye(n), KERNEL, axis=0, mode="constant")
    if kind == "identity":
        return np.eye(n)
    if kind == "repeats":
        return np.repeat(np.eye(n), rng.integers(1, 4, n), axis=0)
    return on_grid(matrix(rng, kind, (n,))[1], COARSE)


def _term(rng, name, n, factor):
    if name == "group":
        return Term(name, factor, rng.permutation(n) // 2)
    if name == "analysis":
        inner = pick(rng, np.eye(n), np.diff(np.eye(n), axis=0))
        outer = on_grid(rng.standard_normal((n + 2, len(inner))), COARSE)
        return Term(name, factor, outer @ inner / 4)
    return Term(name, factor)


def _signal(rng, n):
    """Return an x with few jumps, that is mostly zero."""
    levels = 2 * rng.standard_normal(n) * (rng.random(n) < 0.3)
    levels[0] = 2
    return on_grid(np.repeat(levels, 2)[:n], COARSE)


def _bounds(kind, n):
    limits = {
        "none": (-np.inf, np.inf),
        "nonneg": (0.0, np.inf),
        "box": (-1.0, 1.5),
        "away": (0.25, 4.0),
    }
    return [np.full(n, limit) for limit in limits[kind]]


def _measure(rng, loss, clean, noise):
    """Return data, and the parameters of their loss. Without noise they can be fitted exactly."""
    if loss == "poisson":
        background = pick(rng, 0.0, 0.0, 0.5)
        mean = clean + background
        return 1.0 * rng.poisson(mean) if noise else mean, {"background": background}
    error = noise * rng.standard_normal(clean.size)
    if np.iscomplexobj(clean):
        error = error + 1j * noise * rng.standard_normal(clean.size)
    if noise and loss in ("l1", "huber"):
        error[rng.integers(clean.size, size=2)] += rng.choice([-16, 16], 2)
    b = clean + on_grid(error, FINE)
    if loss == "clipped":
        return b.clip(-2, 3), {"lower": -2.0, "upper": 3.0}
    return b, {"delta": pick(rng, 0.125, 1.0)} if loss == "huber" else {}


def _fit(rng, form, convex, x):
    """Return `lam` or `noise_norm`, in proportion to what the planted x explains."""
    if form == "exact":
        return {}
    if form == "lam=0":
        return {"lam": 0.0}
    if form == "noise_norm":
        noise = np.sqrt(2 * convex.cost(x))
        generous = noise + 2 * norm(np.sqrt(convex.s) * convex.b)
        return {"noise_norm": generous if rng.random() < 0.2 else noise * rng.uniform(1, 2)}
    explained = abs(convex.cost(x / 20) - convex.cost(x))
    balance = max(explained, 1) / max(convex.penalty(x), 1)
    decades = rng.uniform(0.3, 2.5) if form == "large lam" else rng.uniform(-3, 0)
    return {"lam": balance * 10**decades}


def _structure(rng):
    """Return the penalties, the kinds of A and of bounds, and whether there is an intercept."""
    if rng.random() < REGRESSIONS:
        names = pick(rng, ("l1",), ("l1",), ("ridge",), ("l1", "ridge"))
        return names, "tall", pick(rng, "none", "none", "nonneg"), True
    names, kind, bounded = (pick(rng, *each) for each in (SUMS, MATRICES, BOUNDS))
    could_have_one = kind not in OPERATORS and set(names) <= {"l1", "ridge"}
    return names, kind, bounded, could_have_one and rng.random() < 0.2


def _problem(rng):
    """Return a problem, and its label."""
    names, kind, bounded, has_intercept = _structure(rng)
    loss = pick(rng, *LOSSES)
    form = pick(rng, *PENALISED, *(CONSTRAINED if loss in ("squares", "clipped") else ()))
    n = int(rng.integers(3, 13 if kind in ("tall", "repeats") else 25))
    n += n % 2 * ("group" in names)
    A = _matrix(rng, kind, n)
    x = _signal(rng, n)
    is_complex = loss not in ("poisson", "clipped") and bounded == "none" and rng.random() < 0.15

    lower, upper = _bounds(bounded, n)
    if has_intercept:
        A[:, -1] = 1
        x[-1] = 1
        lower[-1] = -np.inf
        upper[-1] = np.inf
    if loss == "poisson":
        A = np.abs(A)
        x = np.abs(x) + pick(rng, 0, 1)
    x = x.clip(lower, upper)
    if is_complex:
        x = x + 1j * _signal(rng, n)
    if is_complex and kind in ("tall", "gaussian"):
        A = A + 1j * rng.permuted(A)
    is_clean = form == "exact" or (form == "lam=0" and rng.random() < 0.15)
    b, parameters = _measure(rng, loss, A @ x, 0.0 if is_clean else pick(rng, 0.05, 0.5))

    factors = [1.0, 10 ** rng.uniform(-1, 0.5)]
    terms = tuple(_term(rng, name, n, factor) for name, factor in zip(names, factors, strict=False))
    stored = kind if kind in ("sparse", *OPERATORS) else "dense"
    problem = Problem(A, b, terms, lower, upper, stored, loss=loss, parameters=parameters)
    if has_intercept:
        problem = replace(problem, weights=np.append(np.ones(n - 1), 0))
    elif problem.owners is not None and rng.random() < 0.35:
        weights = 2 ** rng.uniform(-2, 2, problem.owners.max() + 1)
        weights[rng.integers(weights.size, size=pick(rng, 0, 1, 2))] = 0
        problem = replace(problem, weights=weights)
    if rng.random() < 0.25:
        s = 2 ** rng.uniform(-2, 2, b.size)
        s[1:] *= rng.random(b.size - 1) > 0.05
        problem = replace(problem, sample_weight=s)
    problem = replace(problem, fit=_fit(rng, form, problem.convex(), x))

    words = [f"{loss} {form}", "+".join(names), f"{kind} {b.size}x{n}", f"bounds {bounded}"]
    traits = {
        "complex": is_complex,
        "intercept": has_intercept,
        "weights": problem.weights is not None and not has_intercept,
        "sample weights": problem.sample_weight is not None,
    }
    return problem, ", ".join(words + [trait for trait, holds in traits.items() if holds])


def as_exact(convex: Convex):
    """Return the problem of the least penalty among those x that have no loss."""
    if convex.loss == "clipped":
        return replace(convex, fit={})
    b = convex.b - convex.parameters.get("background", 0)
    return replace(convex, b=b, fit={}, loss="squares", parameters={})


def _minimiser(convex, is_real):
    for accuracy in ACCURACIES:
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
        with warnings.catch_warnings(action="ignore"):
            x = convex.clarabel(is_real, **settings)
        if x is not None:
            return np.where(np.abs(x) < ZERO, 0, x)
    return None


def draw_twin(seed):
    problem, label = _problem(np.random.default_rng([30, seed]))
    convex = problem.convex()
    if problem.lam != 0:
        return Twin(label, problem, _minimiser(convex, problem.is_real), not problem.fit)
    best = _minimiser(as_exact(convex), problem.is_real)
    if best is not None:
        return Twin(f"{label}, fits exactly", problem, best, True)
    loss_alone = replace(convex, parts=[], fit={"lam": 1.0})
    return Twin(label, problem, _minimiser(loss_alone, problem.is_real), False)
