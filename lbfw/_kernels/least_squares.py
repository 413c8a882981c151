"""Least squares by products: preconditioned conjugate gradients on the normal equations (CGLS).

Hestenes and Stiefel, "Methods of conjugate gradients for solving linear systems" (1952). It solves

    minimise  ‖A x − b‖² + Σ ridgeⱼ |xⱼ|²

With r = b − A x, g = Aᴴr − ridge x and a diagonal preconditioner M, a step is

    d ← M g + (gᴴM g / its last value) d,   x ← x + α d,   α by exact line search.
"""

import math
from collections.abc import Callable

import numpy as np

from lbfw._deadline import must_stop
from lbfw._kernels.vectors import EPSILON
from lbfw._types import Array

Product = Callable[[Array], Array]

_MOST_STEPS = 500


def _dot(a: Array, b: Array) -> float:
    return float(np.vdot(a, b).real)


def least_squares(
    forward: Product,
    adjoint: Product,
    target: Array,
    start: Array,
    *,
    ridge: Array | float = 0.0,
    preconditioner: Array | float = 1.0,
    converged: Callable[[float, Array], bool] | None = None,
) -> tuple[Array, Array]:
    """Return the real or complex x that best fits `target`, and the residual target − A x.

    `preconditioner` multiplies the gradient, so it should be near 1 / (‖aⱼ‖² + ridgeⱼ). The steps
    end when `converged(gᴴM g, r)`, when only rounding is left, at the deadline, or after 500. Of
    several minimisers it finds the nearest to `start`, in the norm of M⁻¹.
    """
    x = start
    residual = target - forward(x) if x.any() else target.copy()
    rounding = EPSILON**2 * _dot(target, target)
    direction = np.zeros_like(x)
    last_square = math.inf
    largest_eigenvalue = 0.0  # of M (AᴴA + ridge), from below
    for _ in range(_MOST_STEPS):
        objective = _dot(residual, residual) + _dot(x, ridge * x)
        if objective <= rounding or must_stop():
            break
        gradient = adjoint(residual) - ridge * x
        preconditioned = preconditioner * gradient
        square = _dot(gradient, preconditioned)
        if square <= EPSILON**2 * largest_eigenvalue * objective:
            break
        if converged is not None and converged(square, residual):
            break
        direction = preconditioned + (square / last_square) * direction
        slope = _dot(gradient, direction)
        if abs(slope - square) > square / 2:  # they are equal unless the gradient is rounding
            break
        image = forward(direction)
        curvature = _dot(image, image) + _dot(direction, ridge * direction)
        if curvature == 0:
            break
        step = slope / curvature
        x = x + step * direction
        residual = residual - step * image
        last_square = square
        largest_eigenvalue = max(largest_eigenvalue, 1 / step)
    return x, residual
