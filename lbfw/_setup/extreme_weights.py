"""Weights that are infinite, or so far apart that the digits of y cannot show them all.

Only weights near a typical one are kept as they are. The function that results is nowhere above the
caller's, so a bound on it holds for that too, and a proof adds what it leaves out at x.
"""

import math

import numpy as np

from lbfw._functions.elastic import Elastic
from lbfw._functions.separable import Separable
from lbfw._kernels.vectors import EPSILON
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._operators.convert import convert
from lbfw._operators.remote import Remote
from lbfw._plugins import registry
from lbfw._problem.model import Model
from lbfw._problem.stored import DenseMatrix, SparseMatrix, stored_matrix
from lbfw._types import Array

# A weight under this share of the typical one is rounding, as a constant's deviation is.
_NEGLIGIBLE = 8 * EPSILON

# One that is this many times the typical one holds its entry at zero as well as any larger.
_AMPLE = 1 / _NEGLIGIBLE

# The typical weight is the median of those within this factor of one of them.
_ALIKE = 1e6


def typical_weight(weights: Array, near: float) -> float:
    """Return the median of the weights that are like the nearest to a given one; 1 if none is."""
    positive = weights[(weights > 0) & (weights < math.inf)]
    if not positive.size:
        return 1.0
    if positive.max() / _ALIKE > positive.min():
        logarithms = np.log(positive)
        nearest = logarithms[np.abs(logarithms - math.log(near)).argmin()]
        positive = positive[np.abs(logarithms - nearest) < math.log(_ALIKE)]
    return float(np.median(positive / 2)) * 2  # the sum of the middle two must not overflow


def _may_be_extreme(model: Model, weights: Array) -> bool:
    """A quick test, which does not probe an operator for its columns."""
    properties = model.A.properties
    if np.ptp(weights) > _ALIKE or np.any((weights > 0) & (weights < 1 / _ALIKE)):
        return True
    norms = np.ones(1) if properties.matrix is None else properties.column_norms
    return bool(norms.max() > _ALIKE * norms.min())


def limit_weights(model: Model, keeps_typical: bool) -> None:
    """Make weights zero if they are tiny for their columns, and ample if they are huge."""
    g = model.g
    if not (isinstance(g, Separable) and _may_be_extreme(model, g.weights)):
        return
    weights = g.weights
    norms = np.sqrt(g.sums(model.A.properties.column_norms**2) / g.sizes)
    sizes = norms / (np.median(norms[norms > 0]) if norms.any() else 1.0)
    is_visible = sizes * math.sqrt(model.A.m) >= 1  # as a constant is, beside standard columns
    is_tiny = (weights < _NEGLIGIBLE * np.maximum(sizes, is_visible)) & (not model.terms)
    if keeps_typical:
        is_tiny &= weights < 1 / _ALIKE
    ample = _AMPLE * np.maximum(sizes, 1.0)
    limited = np.where(is_tiny, 0.0, np.minimum(weights, ample))
    if isinstance(g, Elastic):
        np.minimum(g.ridges, ample, out=g.ridges, where=limited < weights)
    if (limited < weights).any():
        g.surplus = weights - limited
        g.weights[:] = limited


def without_columns(operator: Operator, is_held: Array) -> Operator:
    """Return the operator with zeros in these columns, so that any penalty holds x at 0 there."""
    if operator._repeats:
        one_channel, channels = operator._repeats
        rows = is_held.reshape(-1, channels)
        if (rows == rows[:, :1]).all():
            return algebra.columnwise(without_columns(one_channel, rows[:, 0]), channels)
    if isinstance(operator, Remote):
        return Remote(operator.chunks.times(~is_held), operator.rows)
    matrix = stored_matrix(operator)
    if isinstance(matrix, DenseMatrix):
        return convert(np.where(is_held, 0, matrix.to_numpy()))
    if isinstance(matrix, SparseMatrix):
        return convert(matrix.to_scipy() * ~is_held)
    mask = ~is_held.reshape(operator.input_shape)
    return operator @ registry.operator("lbfw:multiply", shape=mask.shape, values=mask)
