"""Whether a loss alone has no minimum, as the logistic loss has none on separable classes.

Albert and Anderson, "On the existence of maximum likelihood estimates in logistic regression
models" (1984). The loss of some samples only falls toward its least value. If x can go on for ever
so that some of those gain and no sample loses, it never arrives. An x that is on its way shows
that direction: the part of it that the samples which still have a slope do not see.
"""

import numpy as np

from lbfw._kernels.least_squares import least_squares
from lbfw._problem.problem import Problem
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

# A least value is out of reach if the prox moves on by this much between these two steps.
_DRIFT = 1.0
_LONG_STEPS = 1e15, 1e30

# Under this share of the largest, a slope or a move counts as none.
_NONE = 1e-6

# A direction is followed this many times as far as x has come, to see that nothing stops it.
_FOR_EVER = 1e9


def endless_ways(scaled: ScaledProblem) -> Array | None:
    """Return the way that each sample's A x gains for ever: 1, −1 or 0; None if none does."""
    loss = scaled.setup.loss
    is_real = scaled.setup.widths.y == 1
    functions = loss._functions_on(scaled.samples) if loss is not None and is_real else None
    if functions is None:
        return None
    is_one_sided = (functions.slopes[0] == 0) | (functions.slopes[1] == 0)
    if not is_one_sided.any():
        return None
    near, far = (functions.prox(np.zeros(is_one_sided.size), step) for step in _LONG_STEPS)
    ways = np.sign(near - far) * (is_one_sided & (np.abs(near - far) > _DRIFT))
    return ways if ways.any() else None


def _is_endless(fit: Problem, ways: Array, x: Array, direction: Array) -> bool:
    image = fit.A.matvec(direction)
    gain = float(np.max(ways * image))
    losses = np.where(ways == 0, np.abs(image), -ways * image)
    is_gain = gain > _NONE * np.abs(fit.A.matvec(x)).max() and losses.max() <= _NONE * gain
    return is_gain and fit.model.contains(x + _FOR_EVER * direction)


def has_no_minimum(fit: Problem, ways: Array, x: Array) -> bool:
    """Whether this x shows that the problem without a penalty has none."""
    lower, upper = fit.g.bounds
    is_open = np.isinf(np.where(x > 0, upper, lower)) & (x != 0)
    if _is_endless(fit, ways, x, is_open * x):
        return True
    slopes = np.abs(fit.loss.gradient(fit.residual(x)))
    counts = (ways == 0) | (slopes > _NONE * slopes.max())
    if counts.all():
        return False
    A = fit.A
    norms = A.properties.column_norms
    seen, _ = least_squares(
        lambda change: counts * A.matvec(change),
        lambda y: A.rmatvec(counts * y),
        counts * A.matvec(is_open * x),
        np.zeros(x.size),
        preconditioner=is_open / np.where(norms > 0, norms, np.inf) ** 2,
    )[:2]
    direction = is_open * x - seen
    sizes = np.abs(direction) * norms
    return _is_endless(fit, ways, x, direction * (sizes > _NONE**2 * sizes.max()))
