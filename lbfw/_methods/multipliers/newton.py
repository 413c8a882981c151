"""A damped semismooth Newton step on the sum of some blocks, with an exact line search."""

from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import TINY, dot
from lbfw._linear.dense_factors import cholesky, solve_factorised
from lbfw._methods.multipliers.blocks import Block
from lbfw._types import Array

# The Hessian is damped by this multiple of the gradient over z, and at least by this share.
_DAMPING = 0.1
_LEAST_DAMPING = 1e-14

# While it is still indefinite, that share grows by this factor, and that multiple by its root.
_DAMPING_GROWTH = 100.0

# A step grows by this factor while the derivative keeps this share of its first value.
_STEP_GROWTH = 4.0
_STILL_STEEP = 0.1
_LONGEST_STEP = 1e6

# The line search finds the step to this share.
_STEP_ACCURACY = 1e-3


class Step(NamedTuple):
    change: Array  # of z
    gain: float  # about how far the sum falls, or would under the full Newton step


def gradient_of(blocks: list[Block]) -> Array:
    return np.sum([block.adjoint(block.dual) for block in blocks], axis=0)


def _solve_damped(hessian: Array, gradient: Array, damping: Array) -> Array:
    """Return the Newton direction. Where differences leave the Hessian indefinite, damp it more."""
    diagonal = hessian.diagonal().copy()
    share = _LEAST_DAMPING
    while share < 1:
        hessian[np.diag_indices_from(hessian)] = diagonal + damping + share * np.abs(diagonal)
        if (factor := cholesky(hessian)) is not None:
            return -solve_factorised(factor, gradient)
        share *= _DAMPING_GROWTH
        damping = damping * np.sqrt(_DAMPING_GROWTH)
    return -gradient / (np.abs(diagonal) + damping)


def _line_search(blocks: list[Block], images: list[Array], slope: float) -> float:
    """Return about the step at which the derivative, which starts at `slope`, is zero."""
    from scipy.optimize import brentq

    def derivative(t: float) -> float:
        if t == 0:
            return slope
        return sum(
            dot(block.dual_at(block.argument + t * block.step * image), image)
            for block, image in zip(blocks, images, strict=True)
        )

    low = 0.0
    high = 1.0
    while (at_high := derivative(high)) < _STILL_STEEP * slope and high < _LONGEST_STEP:
        low = high
        high *= _STEP_GROWTH
    if not at_high > -_STEP_ACCURACY * slope:
        return high
    return brentq(derivative, low, high, xtol=TINY, rtol=_STEP_ACCURACY, disp=False)


def newton_step(blocks: list[Block], metric: Array, size: float) -> Step | None:
    """Move the blocks, unless no direction leads down. `size` is z's norm in the `metric`."""
    gradient = gradient_of(blocks)
    hessian = np.zeros((gradient.size, gradient.size))
    for block in blocks:
        block.add_hessian(hessian)
    damping = _DAMPING * np.sqrt(dot(gradient, gradient / metric)) / size
    direction = _solve_damped(hessian, gradient, damping * metric + TINY)
    slope = dot(gradient, direction)
    if not slope < 0:
        return None
    images = [block.apply(direction) for block in blocks]
    length = _line_search(blocks, images, slope)
    for block, image in zip(blocks, images, strict=True):
        block.move(length * image)
    return Step(length * direction, gain=-slope * max(length, 1.0))
