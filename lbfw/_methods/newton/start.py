"""The x of no penalty that a path starts from, and the loss's curvature."""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.system import larger, wide_vectors
from lbfw._functions.losses.base import Misfit
from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import EPSILON, TINY, norm
from lbfw._linear.span import Span
from lbfw._types import Array, Vector

# A difference of slopes is over this share of b, and so keeps about six digits.
_DIFFERENCE = 1e-10

# Where the loss is straight, it counts as having this share of its mean curvature.
_LEAST_CURVATURE = 1e-6

#: A step must gain this share of what the slope promises. Until then it is halved,
SUFFICIENT = 0.25

#: at most so many times. An exponential may need most of them.
MOST_HALVINGS = 60

_MOST_STEPS = 100


@compiled
def find_curvatures(out: Vector, loss: Misfit, residual: Vector, y: Vector, work: Vector) -> None:
    """Fill in the second derivative of each sample's cost at a λ of 1, given the first."""
    wide_vectors()
    usual = (norm(loss.b) + norm(residual)) / math.sqrt(y.size) + TINY
    for i in range(y.size):
        work[i] = residual[i] + _DIFFERENCE * (abs(loss.b[i]) + abs(residual[i]) + usual)
    loss.linearise(out, work)
    total = 0.0
    for i in range(y.size):
        out[i] = (out[i] - y[i]) / (work[i] - residual[i])
        total += out[i]
    mean = total / y.size if total > 0 else norm(y) / (norm(residual) + TINY)
    for i in range(y.size):
        out[i] = larger(out[i], _LEAST_CURVATURE * mean)


def best_free_x(loss: Misfit, g: Separable, span: Span | None) -> Array:
    """Minimise the loss over the free entries, whose columns have this span, by Newton's method.

    Bounds are applied only afterwards.
    """
    x = np.zeros(g.size)
    if span is None:
        return g.project(x)
    basis = span.basis
    coordinates = np.zeros(len(basis))
    y, trial_y, h = np.empty((3, loss.b.size))
    residual = loss.b
    cost = loss.linearise(y, residual)
    for _ in range(_MOST_STEPS if cost < math.inf else 0):
        pull = basis @ y
        if not norm(pull) > 8 * EPSILON * norm(y):
            break
        find_curvatures(h, loss, residual, y, trial_y)
        step = np.linalg.lstsq(basis * h @ basis.T, pull)[0]
        allowed = cost + 8 * EPSILON * math.sqrt(y.size) * (cost + loss.offset)
        for _ in range(MOST_HALVINGS):
            trial = loss.b - (coordinates + step) @ basis
            trial_cost = loss.linearise(trial_y, trial)
            if trial_cost <= allowed - SUFFICIENT * (pull @ step):
                break
            step /= 2
        if not (trial_cost < cost or norm(basis @ trial_y) < norm(pull) / 2):
            break
        coordinates += step
        residual, cost, y, trial_y = trial, trial_cost, trial_y, y
    x[g.free_entries] = span.inverse @ coordinates
    return g.project(x)
