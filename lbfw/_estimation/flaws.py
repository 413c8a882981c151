"""What shows that an estimate is poor. Each check returns the reason, or an empty string."""

import math

from lbfw._estimation.linear import Linear, square
from lbfw._kernels.vectors import SINGLE_EPSILON
from lbfw._types import Array

#: A variance is too large beyond this factor,
TOO_LARGE = 1.2

# and then this many standard errors.
_STANDARD_ERRORS = 4.0

# An estimate is poor if it leaves this many times the variance given,
_UNEXPLAINED = 2.0

# or fails to predict this share of the signal's energy.
_UNPREDICTED = 0.5


def exceeds(variance: float, than: float, count: float) -> bool:
    """Whether a variance, taken from so many real numbers, is clearly the larger."""
    return variance > than * TOO_LARGE * (1 + _STANDARD_ERRORS * math.sqrt(2 / max(count, 1)))


def unexplained(model: Linear, x: Array, given: float) -> str:
    """Check the residual against the noise variance given."""
    left = square(model.residual(x)) / model.m
    negligible = SINGLE_EPSILON * model.problem.task.scale**2 / model.m
    if exceeds(left, _UNEXPLAINED * given + negligible, model.b.size):
        return "that is far more than such noise explains; check A, or leave noise_std out"
    return ""


def unpredicted(model: Linear, held: Array, noise: float) -> str:
    """Check the residual on held-out rows, of which a variance of `noise` is no fault."""
    error, signal = square(held) / held.size * model.width, model.problem.task.scale**2 / model.m
    if error - noise > _UNPREDICTED * (signal - noise) and exceeds(error, noise, held.size):
        return (
            f"it leaves {min(error / signal, 1):.0%} of the energy in held-out rows unexplained, "
            "so x is not sparse enough for so few rows, or for so much noise"
        )
    return ""
