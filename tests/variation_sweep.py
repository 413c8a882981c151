"""Total variation on grids and trend filtering, under every option, with each proof recomputed.

Run ``python -m tests.variation_sweep [count]``. The grids are just large enough for their method.
"""

import collections
import dataclasses
import functools
import math
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator

import lbfw
from tests.convex import Convex, Part
from tests.judges import in_double
from tests.sweep import in_single, pick

SHAPES = (64, 70), (9, 500), (17, 16, 18), (40, 3, 41), (45, 44, 3), (2, 50, 1, 47), (1300, 4)


def gradient(shape, axes, spacing, order=1, channel_axis=None, isotropic=True):
    """Return the manual's D, and the group of each of its rows."""
    places = np.arange(math.prod(shape)).reshape(shape)
    parts = []
    for axis, step in sorted(zip(axes, spacing, strict=True)):
        part = sp.eye_array(places.size, format="csr")
        ahead = np.roll(places, -1, axis).ravel()
        for _ in range(order):
            part = (part[ahead] - part) / step
        is_inside = np.indices(shape)[axis].ravel() < shape[axis] - order
        parts.append(sp.diags_array(1.0 * is_inside) @ part)
    rows = np.stack([places + k * places.size for k in range(len(axes))], axis=-1)
    channels = 1
    if channel_axis is not None:
        rows = np.moveaxis(rows, channel_axis % len(shape), -1)
        channels = shape[channel_axis]
    length = channels * (len(axes) if isotropic else 1)
    return sp.vstack(parts, format="csr")[rows.ravel()], np.arange(rows.size) // length


class Case(NamedTuple):
    A: Any
    b: Any
    options: dict
    judge: Convex

    def solve(self, **more):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "spacing is read")  # in the order of axes, as meant
            return lbfw.solve(self.A, self.b, **self.options | more)

    def assert_proven(self, result):
        self.judge.assert_proven(result, self.options["tol"])


def _blocks(rng, shape):
    coarse = rng.random([math.ceil(n / 8) for n in shape])
    return coarse[np.ix_(*(np.arange(n) // 8 for n in shape))]


def _sensor(rng, shape, kinds):
    """Return A for the solver, and for the judge."""
    n = math.prod(shape)
    kind = pick(rng, *kinds)
    matrix = sp.eye_array(n, format="csr")
    if kind == "identity":
        return None, matrix
    if kind == "scaled":
        return 3 * lbfw.operator("identity", shape=shape), 3 * matrix
    if kind == "gaps":
        kept = rng.random(n) < 0.6
        return lbfw.operator("identity", shape=shape)[np.flatnonzero(kept)], matrix[kept]
    offsets = 0, 1, shape[-1] + 1 if len(shape) > 1 else 2
    matrix = sp.diags_array([0.5, 0.3, 0.2], offsets=offsets, shape=(n, n), format="csr")
    return lbfw.as_operator(matrix, input_shape=shape), matrix


def _case(rng, x, sensor, penalty, parts, lam, losses):
    """Add a loss, bounds, a scale and a precision."""
    A, matrix = sensor
    is_real = np.isrealobj(x)
    loss = pick(rng, *losses) if is_real else "squares"
    unit = pick(rng, 1.0, 1.0, 1e-6, 1e5) if loss in ("squares", "weighted") else 1.0
    offset = pick(rng, 0, 0, 30) if loss != "poisson" else 0
    clean = matrix @ (x + offset).ravel()
    b = unit * (clean + 0.1 * rng.standard_normal(clean.size))
    fit = pick(rng, {"lam": unit * lam}, {"lam": unit * lam}, {"noise_norm": 0.1 * unit})
    if "noise_norm" in fit:
        fit["noise_norm"] *= rng.uniform(0.5, 1.1) * b.size**0.5
    options = {}
    judged = {}
    if loss == "weighted":
        options["sample_weight"] = judged["s"] = rng.uniform(0.5, 1.5, b.size)
    elif loss != "squares":
        parameters = {"l1": {}, "huber": {"delta": 0.1}, "poisson": {"background": 0.05}}[loss]
        b = rng.poisson(20 * clean.clip(0)) / 20 if loss == "poisson" else b
        fit = {"lam": lam * (1 if loss == "huber" else 5)}
        options["loss"] = lbfw.loss(loss, **parameters)
        judged |= {"loss": loss, "parameters": parameters}
    lower, upper = pick(
        rng, (-np.inf, np.inf), (-np.inf, np.inf), (0, np.inf), (0.2, 0.9), (-0.3 * x, np.inf)
    )
    if is_real and (loss == "poisson" or np.any(lower != -np.inf)):
        lower = 0 if loss == "poisson" else unit * np.ravel(lower + offset * np.any(lower))
        options["bounds"] = lower, unit * (upper + offset)
        judged["lower"], judged["upper"] = options["bounds"]
        if "noise_norm" in fit:  # leave some x that fits
            inside = np.clip(unit * (x + offset).ravel(), *options["bounds"])
            fit["noise_norm"] = 1.25**0.5 * norm(matrix @ inside - b)
    options |= fit | {"penalty": penalty, "tol": pick(rng, 1e-2, 1e-3, 1e-3, 1e-4)}
    if not offset and options["tol"] > 1e-4 and rng.random() < 0.4:
        b = in_single(b)
        judged["rounding"] = 2e-6
    judge = Convex(matrix, in_double(b), parts, fit, **judged)
    return Case(A, b.reshape(x.shape) if A is None else b, options, judge)


def on_a_grid(seed):
    rng = np.random.default_rng([seed, 0])
    shape = pick(rng, *SHAPES)
    channel_axis = pick(rng, None, int(np.argmin(shape)) if min(shape) < 5 else None)
    axes = [axis for axis in range(len(shape)) if axis != channel_axis]
    axes = rng.permutation(axes)[: pick(rng, len(axes), len(axes), max(len(axes) - 1, 1))]
    spacing = pick(rng, 1.0, 1.0, 1e-5) * pick(rng, 1, rng.uniform(0.5, 3, len(axes)))
    spacing = np.broadcast_to(spacing, len(axes))
    layout = {"channel_axis": channel_axis, "isotropic": bool(rng.random() < 0.6)}
    D, labels = gradient(shape, axes, spacing, **layout)
    weights = pick(rng, None, None, rng.uniform(0.3, 2, labels.max() + 1))
    x = _blocks(rng, shape) * pick(rng, 1, 1, 1, np.exp(3j * _blocks(rng, shape)))
    case = _case(
        rng,
        x,
        _sensor(rng, shape, ("identity", "identity", "scaled", "gaps", "blur")),
        lbfw.penalty("tv", axes=tuple(axes), spacing=spacing, **layout),
        [Part("norms", 1.0 if weights is None else weights, labels, D)],
        lam=spacing.min() * 10 ** rng.uniform(-2, -0.3),
        losses=("squares",) * 4 + ("weighted", "l1", "huber", "poisson"),
    )
    case.options["weights"] = weights
    return case


def with_other_parts(seed):
    """A grid or a line, with norms of x or a ridge beside its total variation, and cuts in it."""
    rng = np.random.default_rng([seed, 2])
    shape = pick(rng, (64, 70), (64, 70), (17, 16, 18), (45, 44, 3), (300,))
    channel_axis = 2 if shape[-1] == 3 else None
    axes = [axis for axis in range(len(shape)) if axis != channel_axis]
    layout = {"channel_axis": channel_axis, "isotropic": bool(rng.random() < 0.6)}
    D, labels = gradient(shape, axes, np.ones(len(axes)), **layout)
    x = (_blocks(rng, shape) - 0.3).clip(0) * pick(rng, 1, 1, 1, np.exp(3j * _blocks(rng, shape)))
    fours = np.arange(x.size) // 4
    others = {
        "l1": (lbfw.penalty("l1"), None),
        "ridge": (lbfw.penalty("ridge"), None),
        "norms": (lbfw.penalty("group", groups=fours.reshape(shape)), fours),
    }
    kinds = pick(rng, "", "l1", "l1", "ridge", "norms", "l1 ridge", "norms l1").split()
    weights = np.ones(labels.max() + 1)
    is_cut = not kinds or (weights.size != x.size and rng.random() < 0.3)
    weights[rng.integers(weights.size, size=pick(rng, 3, 100) * is_cut)] = 0
    summands = [(lbfw.penalty("tv", shape=shape, **layout), Part("norms", weights, labels, D))]
    for kind in kinds:
        factor = pick(rng, 1e-6, 1e-3, 0.1, 1.0, 10.0)
        penalty, groups = others[kind]
        summands.insert(rng.integers(2), (factor * penalty, Part(kind, factor, groups)))
    penalties, parts = zip(*summands, strict=True)
    case = _case(
        rng,
        x,
        _sensor(rng, shape, ("identity", "identity", "scaled", "gaps", "blur")),
        sum(penalties[1:], penalties[0]),
        list(parts),
        lam=10 ** rng.uniform(-2, -0.7),
        losses=("squares",) * 6 + ("weighted", "l1", "huber", "poisson"),
    )
    case.options["weights"] = weights if is_cut else None
    return case


def with_an_analysis(seed):
    """A picture with the ℓ1 norm of a frame, of curvatures or of a diagonal as a second part."""
    rng = np.random.default_rng([seed, 3])
    shape = 64, 70
    D, labels = gradient(shape, (0, 1), (1, 1))
    x = _blocks(rng, shape) * pick(rng, 1, 1, 1, np.exp(3j * _blocks(rng, shape)))
    haar = sp.kron(sp.eye_array(x.size // 2), [[1, 1], [1, -1]], format="csr") / 2**0.5
    frame = sp.vstack([haar, haar[:, np.roll(np.arange(x.size), 1)]], format="csr")
    curvatures, _ = gradient(shape, (0, 1), (1, 1), order=2)
    diagonal = sp.diags_array(rng.uniform(0.1, 3, x.size), format="csr")
    W = pick(rng, haar, frame, curvatures, diagonal)
    factor = pick(rng, 1e-6, 1e-3, 0.1, 1.0, 10.0)
    return _case(
        rng,
        x,
        _sensor(rng, shape, ("identity", "gaps", "blur", "blur")),
        lbfw.penalty("tv", shape=shape) + factor * lbfw.penalty("analysis", operator=W),
        [Part("norms", 1.0, labels, D), Part("norms", factor, None, W)],
        lam=10 ** rng.uniform(-2, -0.7) / max(factor, 1),
        losses=("squares",) * 6 + ("weighted", "l1", "huber", "poisson"),
    )


def single_model(matrix):
    """Return the matrix as Python functions that compute in float32, as PyTorch's do."""
    matrix = matrix.astype(np.float32)
    return LinearOperator(
        matrix.shape,
        lambda x: matrix @ in_single(x),
        lambda y: matrix.T @ in_single(y),
        dtype=np.float32,
    )


def on_a_single_model(seed):
    """The judge has the same entries, and computes in double precision."""
    _, b, options, judge = on_a_grid(seed)
    matrix = judge.A.astype(np.float32).astype(float)
    shape = pick(np.random.default_rng([seed, 0]), *SHAPES)
    A = lbfw.as_operator(single_model(matrix), input_shape=shape)
    judge = dataclasses.replace(judge, A=matrix, rounding=2e-6)
    return Case(A, b.ravel(), options | {"tol": 1e-4}, judge)


def on_a_line(seed):
    rng = np.random.default_rng([seed, 1])
    n = pick(rng, 12, 200, 1500)
    order = pick(rng, 2, 2, 3)
    D, _ = gradient((n,), [0], [1.0], order)
    penalty = lbfw.penalty("tv", order=order)
    if rng.random() < 0.5:  # at uneven places
        D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
        for _ in range(order - 1):
            slopes = sp.diags_array(rng.uniform(0.5, 2, D.shape[0])) @ D
            D = slopes[1:] - slopes[:-1]
        store = pick(rng, sp.csr_array, sp.dia_array, sp.csr_array.toarray)
        penalty = lbfw.penalty("analysis", operator=store(D))
    weights = pick(rng, np.ones(D.shape[0]), rng.uniform(0.3, 2, D.shape[0]))
    weights[n // 2] *= pick(rng, 1, 1, 0)
    time = np.linspace(0, 1, n)
    case = _case(
        rng,
        0.4 * np.sin(rng.uniform(3, 20) * time) + np.abs(time - rng.random()),
        _sensor(rng, (n,), ("identity", "scaled", "gaps")),
        penalty,
        [Part("norms", weights, None, D)],
        lam=(n**order) ** rng.uniform(-0.2, 0.9) / 10,
        losses=("squares", "squares", "weighted"),
    )
    case.options["weights"] = weights
    return case


def outcome(draw, seed):
    """Return the status of a case's result, having rechecked any success."""
    case = draw(seed)
    with warnings.catch_warnings(action="ignore", category=lbfw.ConvergenceWarning):
        result = case.solve(max_time=20)
    if result.success:
        case.assert_proven(result)
    return result.status.name


def main():
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    for draw in (on_a_grid, with_other_parts, with_an_analysis, on_a_single_model, on_a_line):
        statuses = map(functools.partial(outcome, draw), range(count))
        print(draw.__name__, dict(collections.Counter(statuses)))


if __name__ == "__main__":
    main()
