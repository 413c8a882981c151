"""Take the means off a matrix's columns and off b, and divide the columns by their deviations."""

import numpy as np

from lbfw import _checks
from lbfw._kernels.vectors import EPSILON
from lbfw._linear.design import DenseDesign, Design
from lbfw._types import Array

# A column is constant if its deviation is under this share of its mean.
_CONSTANT = 4 * EPSILON

# Beyond this factor of 1, the squares of a column's distances from its mean are lost.
_EXTREME = 1e140


def _require_usable(design: Design, weights: Array | None, means: Array, deviations: Array) -> None:
    sizes = np.abs(means) + deviations
    if not np.isfinite(sizes).all() and isinstance(design, DenseDesign):
        is_used = True if weights is None else weights[:, None] > 0
        _checks.require_finite(np.where(is_used, design.X, 0), "A")
    for j in np.flatnonzero(~(sizes < _EXTREME) | ((sizes > 0) & (sizes < 1 / _EXTREME)))[:1]:
        raise ValueError(
            f"column {j} of A is too large or too small to centre or scale; rescale it"
        )


def centred(
    design: Design, weights: Array | None, intercept: bool, standardize: bool
) -> tuple[Design, Array]:
    """Return it centred or scaled under these weights of its rows, and what multiplies x′ to x."""
    means, deviations = design.moments(weights)
    _require_usable(design, weights, means, deviations)
    is_constant = deviations <= _CONSTANT * np.abs(means)
    for j in np.flatnonzero(is_constant & (means != 0))[: int(not intercept)]:
        raise ValueError(
            f"column {j} of A is constant, so standardize cannot scale it; leave it out, and pass "
            "intercept=True"
        )
    units = 1 / np.where(is_constant | (not standardize), 1.0, deviations)
    return design.but(means=means * intercept, factors=units * ~is_constant), units


def without_means(b: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return b less the mean of its rows, and that. Rows of weight zero may hold anything."""
    weights = np.ones(len(b)) if weights is None else weights
    is_used = weights > 0
    pivot = b[weights.argmax()]  # which leaves nothing of a constant b
    rest = b - pivot
    shift = np.tensordot(weights[is_used], rest[is_used], 1) / weights.sum()
    return rest - shift, pivot + shift
