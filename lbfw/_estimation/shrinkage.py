"""Estimates for a signal that is compressible and not sparse.

Pruning loses the many entries that lie near the noise. Here they are shrunk instead, starting
from the ℓ1 minimiser.
"""

import math

import numpy as np

from lbfw._estimation.refit.model import Fit, Model
from lbfw._types import Array

# Neighbours' sizes predict an entry's once they correlate by this, and by 4 standard errors.
_CLUSTERED = 0.15

# An entry's expected size: this share of the average over about this many neighbours, the rest
# from itself, and a floor of this share of the median nonzero.
_NEIGHBOURS_SHARE, _NEIGHBOURHOOD, _FLOOR = 0.85, 7, 0.2

# Its variance is this power of that size: between ℓ1's own 1 and an overconfident 2.
_POWER = 1.5

# The pruned fit's largest share in an average with the ℓ1 minimiser.
_PRUNED_SHARE = 0.3

# The noise is read off the quietest region: this share of the entries, and at least this many.
_REGION, _LEAST_REGION = 0.1, 100

_MOST_STEPS = 500


def _smooth(model: Model, values: Array, count: float) -> Array:
    """Average each entry with about `count` of those nearest to it in the signal's shape."""
    from scipy.ndimage import uniform_filter

    grid = values.reshape(model.problem.survey.operator.input_shape)
    side = 2 * int(count ** (1 / grid.ndim) / 2) + 1
    return np.maximum(uniform_filter(uniform_filter(grid, side), side), 0).ravel()


def white_share(model: Model, fit: Fit) -> float:
    """The share of the residual that is spread evenly over the entries, as noise would be."""
    power = np.abs(model.rmatvec(model.residual(fit.x)[0])) ** 2 / model.squares
    quiet = np.quantile(_smooth(model, power, max(model.n * _REGION, _LEAST_REGION)), _REGION)
    return min(quiet / (power.mean() or math.inf), 1.0) or 1.0


def is_clustered(model: Model, x: Array) -> bool:
    """Whether large entries lie near large ones, as in the spectra of most real signals."""
    roots = np.sqrt(np.abs(x)).reshape(model.problem.survey.operator.input_shape)
    roots -= roots.mean()
    beside = sum(np.roll(roots, step, axis) for axis in range(roots.ndim) for step in (-1, 1))
    scale = np.linalg.norm(roots) * np.linalg.norm(beside)
    return np.vdot(roots, beside) > max(_CLUSTERED, 4 * math.sqrt(2 / x.size)) * scale


def wiener(model: Model, x: Array, variance: float) -> Array:
    """Return Γ Aᴴ(A Γ Aᴴ + σ² I)⁻¹ b, with prior variances Γ from the envelope of x."""
    from scipy.sparse.linalg import LinearOperator, cg

    sizes = np.abs(x)
    typical = np.median(sizes[sizes > 0])
    around = _smooth(model, sizes, _NEIGHBOURHOOD)
    expected = _NEIGHBOURS_SHARE * around + (1 - _NEIGHBOURS_SHARE) * sizes + _FLOOR * typical
    prior = _POWER * typical**2 * (expected / typical) ** _POWER

    def covariance(y: Array) -> Array:
        return model.matvec(prior * model.rmatvec(np.ascontiguousarray(y))) + variance * y

    system = LinearOperator((model.m, model.m), covariance, dtype=model.dtype)
    accuracy = 0.01 * math.sqrt(variance * model.m)
    y, _ = cg(system, model.b, rtol=1e-9, atol=accuracy, maxiter=_MOST_STEPS)
    return prior * model.rmatvec(y)


def average(model: Model, x: Array, fit: Fit) -> Array:
    """Mix the ℓ1 minimiser with the pruned fit, whose errors differ, as far as that is as good."""

    def risk(estimate: Array) -> float:  # the error in predicting a new row, as in GCV
        k = int(np.count_nonzero(estimate))
        leverage = max(model.m - k, 1) / max(model.n - k, 1)
        return model.residual(estimate)[1] / leverage**2

    share = _PRUNED_SHARE * min(risk(x) / (risk(fit.x) or math.inf), 1.0)
    return (1 - share) * x + share * fit.x
