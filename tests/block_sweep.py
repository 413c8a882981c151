"""Recompute the proofs of batches and paths that are solved on the normal equations.

Run ``python -m tests.block_sweep [COUNT]``. A false success raises; the rest is counted. Plain ℓ1
is drawn on the benchmarks' families. The options are drawn on small matrices, where each answer
of a block also goes before the general certificate, and one before Clarabel. So are linear
constraints.
"""

import collections
import dataclasses
import sys
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.linalg import norm
from scipy.optimize import LinearConstraint

import lbfw
from asv_benchmarks.benchmarks import pixels
from asv_benchmarks.benchmarks.families import FAMILIES, as_matrix, spikes
from lbfw._estimation.limit import fit_alone
from lbfw._problem.problem import Point
from lbfw._proof.certificate import certify
from lbfw._setup.scaled import ScaledProblem
from tests.convex import ROUNDING, Convex, Part, logistic
from tests.judges import SINGLE_ROUNDING, assert_closest_fit, assert_proven
from tests.sweep import in_single, pick

COLUMNS = 12


class Case(NamedTuple):
    A: Any
    B: np.ndarray
    fit: str
    values: np.ndarray  # of λ or the noise norm, for each column
    options: dict


def together(batch):
    """Which columns were proven in a block: only the others' messages have measures."""
    return batch.success & ["(" not in message for message in batch.message]


def _matrix(rng):
    families = [*FAMILIES.values(), *[lambda rng, n: pixels.relaxometry(rng, 1)] * 2]
    A = pick(rng, *families)(rng, pick(rng, 40, 100))[0]
    if rng.random() < 0.25:
        A = as_matrix(A) * np.exp(2j * np.pi * rng.random(A.shape[1]))
    if isinstance(A, np.ndarray):
        A = A * pick(rng, 1, 1, 1e-9, 1e7)
        A = pick(rng, np.asarray, np.asfortranarray, scipy.sparse.csc_array)(A)
    return A


def draw(seed):
    rng = np.random.default_rng(seed)
    A = _matrix(rng)
    matrix = as_matrix(A)
    m, n = matrix.shape
    options = {"tol": pick(rng, 1e-2, 1e-4, 1e-4, 1e-7), "nonneg": rng.random() < 0.4}
    if rng.random() < 0.3:
        options["weights"] = 10 ** rng.uniform(-1, 1, n) * pick(rng, 1, 1e-6)
    X = np.abs([spikes(rng, n, rng.integers(1, n // 3 + 2)) for _ in range(COLUMNS)]).T
    clean = matrix @ X
    noise = rng.standard_normal(clean.shape) * norm(clean, axis=0) / m**0.5
    noise *= 10 ** rng.uniform(-4, 0, COLUMNS)
    sizes = 10 ** rng.uniform(-6, 6, COLUMNS) * (np.arange(COLUMNS) != 5)
    B = (clean + noise) * sizes
    if rng.random() < 0.25:
        options["tol"] = max(options["tol"], 1e-4)
        B = in_single(B)
        A = A if isinstance(A, lbfw.Operator) else A.astype(B.dtype)
    fit = pick(rng, "lam", "noise_norm", "closest", "path")
    if fit == "path":
        B = B[:, [0] * COLUMNS]
    first_lams = np.max(np.abs(B.conj().T @ matrix) / options.get("weights", 1), axis=1)
    values = np.sort(10 ** rng.uniform(-4, 0.3, COLUMNS))[::-1] * (first_lams + (first_lams == 0))
    if fit == "noise_norm":
        values = norm(noise, axis=0) * sizes * pick(rng, 1.01, 3) + (sizes == 0)
    return Case(A, B, fit, values * (fit != "closest"), options)


def solve(case, max_iter=2000):
    A, B, fit, values, options = case
    with warnings.catch_warnings(action="ignore", category=lbfw.ConvergenceWarning):
        if fit == "path":
            return lbfw.path(A, B[:, 0], values, max_iter=max_iter, **options)
        fitting = {"noise_norm" if fit == "noise_norm" else "lam": values}
        return lbfw.solve_many(A, B, max_iter=max_iter, **fitting, **options)


def outcomes(seed):
    """Return how each column of a case ended, having rechecked every success."""
    A, B, fit, values, options = case = draw(seed)
    batch = solve(case)
    matrix = as_matrix(A)
    for j in np.flatnonzero(batch.success):
        if "closest fit" in batch.message[j]:
            assert_closest_fit(matrix, B[:, j], batch[j], options["tol"], options["nonneg"])
        else:
            fitting = {"noise_norm" if fit == "noise_norm" else "lam": values[j]}
            assert_proven(matrix, B[:, j], batch[j], **fitting, **options)
    return np.where(together(batch), "TOGETHER", [status.name for status in batch.status]).tolist()


def _small_matrix(rng):
    m, n = pick(rng, (20, 4), (30, 12), (24, 24), (16, 32))
    A = rng.standard_normal((m, n)) + pick(rng, 0, 0, 1)
    flaw = pick(rng, None, None, None, "rank", "twins", "near twins", "scales", "zero")
    if flaw == "rank":
        A = A[:, : n // 2] @ rng.standard_normal((n // 2, n))
    elif flaw in ("twins", "near twins"):
        A[:, 1] = A[:, 0] + (flaw != "twins") * 10 ** rng.uniform(-9, -3) * A[:, 1]
    elif flaw == "scales":
        A *= 10 ** rng.uniform(-2, 2, n)
    elif flaw == "zero":
        A[:, 2] = 0
    return A


def _penalty(rng, n, size, has_rows):
    """Return `solve`'s options and the judge's parts, for an x of about this size."""
    kind = pick(rng, "l1", "l1", "elastic", "ridge", *["group", "sparse group"] * (not has_rows))
    labels = pick(rng, np.arange(n) // 4, np.arange(n) % 2)
    group = lbfw.penalty("group", groups=labels)
    second = pick(rng, 1e-6, 0.3, 3.0)
    if kind == "sparse group":
        parts = [Part("l1", 1.0), Part("norms", second, labels)]
        return {"penalty": lbfw.penalty("l1") + second * group}, parts
    weights = np.ones(labels.max() + 1 if kind == "group" else n)
    if rng.random() < 0.3:
        weights = 10 ** rng.uniform(-1, 1, weights.size)
    if rng.random() < 0.4 and weights.size > 2:
        weights[: pick(rng, 1, 2)] = 0
    ridge = second / size * lbfw.penalty("ridge")
    of_ridge = Part("ridge", second / size * weights)
    penalty, parts = {
        "l1": (None, [Part("l1", weights)]),
        "elastic": (lbfw.penalty("l1") + ridge, [Part("l1", weights), of_ridge]),
        "ridge": (ridge, [of_ridge]),
        "group": (group, [Part("norms", weights, labels)]),
    }[kind]
    return {"penalty": penalty, "weights": weights}, parts


def _bounds(rng, n, size, is_cone):
    cones = [(-np.inf, np.inf), (0, np.inf)]
    uneven = np.sort(rng.uniform(-1, 1.5, (2, n)), axis=0)
    uneven[0, -1] = uneven[1, -1]
    boxes = [(-100, 100), (0, 0.75), (-0.3, 0.6), (0.125, 2), (-np.inf, 0.5), (-1e12, 1e12), uneven]
    return [size * np.asarray(end, float) for end in pick(rng, *cones, *([] if is_cone else boxes))]


def _rows(rng, x, size):
    """Return C and its limits. As a rule this x, which is within the bounds, meets them."""
    n = x.size
    kinds = np.ones(n), np.ones(n), np.arange(n) % 2, np.eye(n)[1] - np.eye(n)[2]
    C = np.array(
        [pick(rng, *kinds, *rng.standard_normal((2, n))) for _ in range(pick(rng, 1, 1, 2, 4))],
        float,
    )
    C *= pick(rng, 1, 1, 10 ** rng.uniform(-6, 6, (len(C), 1)))
    centres = C @ x * pick(rng, 1, 1, 1, 0)
    ends = (0, 0), (0, 0), (-np.inf, 0), (0, np.inf), (-0.1, 0.3), (-1e12, 1e3)
    widths = np.array([pick(rng, *ends) for _ in C]).T * size * np.abs(C).max(axis=1)
    return C, *(centres + widths)


def _with_loss(rng, A, X, size, has_rows):
    """Return A, B, the loss's name and its parameters."""
    name = pick(rng, *["squares"] * 5, *["huber", "huber", "poisson", "logistic"] * (not has_rows))
    if name == "poisson":
        A = np.abs(A) / size
        return A, 1.0 * rng.poisson(A @ X), name, {"background": pick(rng, 0.0, 0.5)}
    clean = A @ X
    level = np.sqrt(np.mean(clean**2))
    B = clean + level * 10 ** rng.uniform(-3, 0, COLUMNS) * rng.standard_normal(clean.shape)
    if name == "logistic":
        return A / level, np.sign(B), name, {}
    B *= pick(rng, 1, 1, 10 ** rng.uniform(-6, 6, COLUMNS))
    B += pick(rng, 0, 0, 0, 1e3, 1e9) * level * A[:, :1] / norm(A[:, 0])
    B[:, 5] = 0
    if name == "squares":
        return A, B, name, {}
    B += 30 * level * (rng.random(B.shape) < 0.1)
    return A, B, name, {"delta": level * pick(rng, 0.03, 1, 1e6)}


def draw_options(seed, has_rows=False):
    """Return a case with any of the options that a block takes, and a judge for each column."""
    rng = np.random.default_rng(seed)
    A = _small_matrix(rng) * pick(rng, 1, 1, 1e-9, 1e7)
    m, n = A.shape
    size = pick(rng, 1, 1, 2.0**-30, 2.0**20)
    X = size * rng.random((n, COLUMNS)) * (rng.random((n, COLUMNS)) < max(0.2, 2 / n))
    A, B, loss, parameters = _with_loss(rng, A, X, size, has_rows)
    options, parts = _penalty(rng, n, size, has_rows)
    lower, upper = _bounds(rng, n, size, is_cone=parts[-1].kind == "norms")
    options |= {"bounds": (lower, upper), "tol": pick(rng, 1e-2, 1e-4, 1e-4, 1e-6)}
    rows = _rows(rng, X[:, 0].clip(lower, upper), size) if has_rows else None
    if has_rows:
        options["constraints"] = LinearConstraint(*rows)
    if loss != "squares":
        options["loss"] = logistic() if loss == "logistic" else lbfw.loss(loss, **parameters)
    s = np.ones(m)
    if rng.random() < 0.4:
        s = 10 ** (pick(rng, 0.3, 3) * rng.uniform(-1, 1, m)) * pick(rng, 1, 1e5)
        s[: pick(rng, 0, 3)] = 0
        options["sample_weight"] = s
    rounding = ROUNDING
    if rng.random() < 0.25:
        A, B = A.astype(np.float32), B.astype(np.float32)
        options["tol"] = max(options["tol"], 1e-4)
        rounding = SINGLE_ROUNDING
    fits = "lam", "lam", "closest" if has_rows else "noise_norm", "closest", "path"
    fit = pick(rng, *fits) if loss == "squares" else "lam"
    if fit == "path":
        B = B[:, [0] * COLUMNS]
    slopes = B.clip(-(limit := parameters.get("delta", np.inf)), limit)
    firsts = np.abs(A.T.astype(float) @ (s[:, None] * slopes)).max(axis=0)
    values = np.sort(10 ** rng.uniform(-3, 0.3, COLUMNS))[::-1] * (firsts + (firsts == 0))
    if fit == "noise_norm":
        values = np.sqrt(s @ B.astype(float) ** 2) * rng.uniform(0.3, 1.1, COLUMNS) + (firsts == 0)
    values *= (fit != "closest") * (pick(rng, 1, 1, 1e4) if has_rows else 1)
    kept = s > 0
    judges = [
        Convex(
            A[kept].astype(float),
            b[kept].astype(float),
            parts,
            {"noise_norm" if fit == "noise_norm" else "lam": value},
            loss,
            parameters,
            s[kept],
            lower,
            upper,
            rounding,
            rows,
        )
        for b, value in zip(B.T, values, strict=True)
    ]
    A = pick(rng, np.asarray, np.asfortranarray, scipy.sparse.csc_array)(A)
    return Case(A, B, fit, values, options), judges


def general_proof(case, j, result):
    """Return what the general certificate makes of an answer."""
    options = dict(case.options)
    scaled = ScaledProblem.of(case.A, case.B[:, j], options.pop("penalty"), "raise", **options)
    point = scaled.units.take(Point(result.x, scaled.setup.kept(result.y), result.p))
    if case.fit == "closest":
        unit = scaled.data_term.lam_unit
        fit = fit_alone(scaled)
        p = point.p / unit if fit.model.terms else None
        return certify(fit, Point(point.x, point.y / unit, p), options["tol"])
    fitting = {"noise_norm" if case.fit == "noise_norm" else "lam": case.values[j]}
    return certify(scaled.fitted(**fitting), point, options["tol"])


def _assert_no_better(judge, result, tol):
    """Ask Clarabel, in units near 1. Whatever it returns within the bounds may not cost less."""
    x = result.x.astype(float)
    x_unit = np.abs(x).max()
    b_unit = np.abs(judge.b).max() if judge.loss in ("squares", "huber") else 1.0
    if not (x_unit and b_unit and judge.lam is not None):
        return
    powers = {"ridge": x_unit}
    parts = [each._replace(weights=each.weights * powers.get(each.kind, 1)) for each in judge.parts]
    other = dataclasses.replace(
        judge,
        A=judge.A * (x_unit / b_unit),
        b=judge.b / b_unit,
        parts=parts if judge.lam else [Part("l1", 0.0)],
        fit={"lam": judge.lam * x_unit / b_unit**2 or 1.0},
        parameters={name: value / b_unit for name, value in judge.parameters.items()},
        lower=judge.lower / x_unit,
        upper=judge.upper / x_unit,
    )
    if judge.rows is not None:
        C, low, high = judge.rows
        sizes = np.abs(C).max(axis=1)
        other.rows = C / sizes[:, None], low / sizes / x_unit, high / sizes / x_unit
    with warnings.catch_warnings(action="ignore"):
        best = other.clarabel(is_real=True)
    if best is not None:
        ours = other.objective(x / x_unit)
        allowed = tol * (other.penalty(x / x_unit) or ours) + 1e-12 * ours
        if judge.rows is not None:  # Clarabel gains by missing them
            excess = np.abs(C @ best - (C @ best).clip(low / x_unit, high / x_unit))
            allowed += np.abs(result.p) @ excess * (1 if judge.lam else x_unit / b_unit**2)
        assert ours <= other.objective(best) + allowed, "Clarabel's x costs less"


def _without_far_bounds(judge, x):
    far = 30 * np.abs(x).max()
    return dataclasses.replace(
        judge,
        lower=np.where(judge.lower < -far, -np.inf, judge.lower),
        upper=np.where(judge.upper > far, np.inf, judge.upper),
    )


def _recheck(judge, result, tol, kept):
    """Follow the manual: drop bounds that are far off, and allow y the rounding of its dtype."""
    x = result.x.astype(float)
    sizes = np.abs(judge.b) + np.abs(judge.A) @ np.abs(x)
    rounding = 4 * np.finfo(result.y.dtype).eps * (sizes @ np.abs(result.y[kept]))
    rounding += 4 * np.finfo(result.y.dtype).eps * judge.objective(x)
    tol += rounding / (judge.penalty(x) or judge.objective(x) or 1.0)
    try:
        judge.assert_proven(result, tol, kept)
    except AssertionError:
        _without_far_bounds(judge, x).assert_proven(result, tol, kept)


def _recheck_rows(judge, result, tol, kept):
    """The rows hold to rounding, and only those that bind have a p, which bounds the objective."""
    C, low, high = judge.rows
    x, y, p = (each.astype(float) for each in (result.x, result.y[kept], result.p))
    rounding = (2 if result.x.dtype == np.float32 else 64) * np.finfo(result.x.dtype).eps
    limits = np.where(p > 0, high, np.where(p < 0, low, (C @ x).clip(low, high)))
    assert (np.abs(C @ x - limits) <= rounding * np.abs(C) @ np.abs(x)).all()
    assert (x == x.clip(judge.lower, judge.upper)).all()
    if not (judge.lam and y.any()):
        return
    as_samples = dataclasses.replace(  # of all but infinite weight
        _without_far_bounds(judge, x) if x.any() else judge,
        A=np.vstack([judge.A, C * p[:, None] / norm(y)]),
        b=np.append(judge.b, limits * p / norm(y)),
        s=np.append(judge.s, np.full(p.size, 1e150)),
    )
    bound = as_samples.lower_bound(x, np.append(y, np.full(p.size, -norm(y))), None)
    hidden = rounding * (np.abs(y) @ (np.abs(judge.b) + np.abs(judge.A) @ np.abs(x)))
    assert (
        judge.objective(x) - bound <= tol * (judge.penalty(x) or judge.cost(x) / judge.lam) + hidden
    )


def _assert_no_pull(judge, result, kept):
    """At the closest fit, y is the weighted residual, and only bounds and p resist Aᵀy."""
    x, y = result.x.astype(float), result.y[kept].astype(float)
    slope = judge.s * (judge.b - judge.A @ x)
    if not y.any():
        assert not slope.any()
        return
    sizes = judge.s * (np.abs(judge.b) + np.abs(judge.A) @ np.abs(x))
    assert norm(y - slope) <= judge.rounding * norm(sizes)
    v = judge.A.T @ y
    if judge.rows is not None:
        v -= result.p @ judge.rows[0]
    is_held = np.where(v > 0, x == judge.upper, x == judge.lower)
    assert (np.abs(v) <= judge.rounding * norm(judge.A, axis=0) * norm(y))[~is_held].all()


def outcomes_with_options(seed, has_rows=False):
    """The same for a case with options. Only the answers of a block are rechecked."""
    case, judges = draw_options(seed, has_rows)
    tol = case.options["tol"]
    batch = solve(case, max_iter=300)
    kept = case.options.get("sample_weight", np.ones(len(case.B))) > 0
    columns = np.flatnonzero(together(batch))
    found = [status.name for status in batch.status]
    for j in columns:
        found[j] = "TOGETHER"
        assert not batch.y[~kept, j].any()
        proof = general_proof(case, j, batch[j])
        if proof.error > 1.5 * tol:  # a far bound magnifies the rounding of its own products
            relaxed = _without_far_bounds(judges[j], batch[j].x)
            options = case.options | {"bounds": (relaxed.lower, relaxed.upper)}
            proof = general_proof(case._replace(options=options), j, batch[j])
        if proof.error > 1.5 * tol:
            assert proof.is_free, f"column {j} is not proven"
            found[j] = "TOGETHER, BY THE MANUAL ONLY"  # it also projects y, or takes a prox
        if has_rows:
            _recheck_rows(judges[j], batch[j], tol, kept)
        if case.fit == "closest":
            _assert_no_pull(judges[j], batch[j], kept)
        elif not has_rows:
            _recheck(judges[j], batch[j], tol, kept)
    for j in columns[-1:]:
        _assert_no_better(judges[j], batch[j], tol)
    return found


def main():
    for each in (outcomes, outcomes_with_options, partial(outcomes_with_options, has_rows=True)):
        counts = collections.Counter()
        for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 1000):
            counts.update(each(seed))
        print(dict(counts))


if __name__ == "__main__":
    main()
