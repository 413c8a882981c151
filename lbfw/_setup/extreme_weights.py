"""Weights that are infinite, or so far apart that the digits of y cannot show them all.

Only weights near a typical one are kept as they are. The function that results is nowhere above the
caller's, so a bound on it holds for that too, and a proof adds what it leaves out at x.
"""

import math

import numpy as np

from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import EPSILON
from lbfw._linear.design import Designed
from lbfw._linear.stored import DenseMatrix, SparseMatrix, stored_matrix
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._operators.convert import convert
from lbfw._operators.excerpt import excerpt
from lbfw._plugins import registry
from lbfw._problem.model import Model
from lbfw._problem.structure import as_separable
from lbfw._remote.operator import Remote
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


def has_extreme_columns(model: Model) -> bool:
    """Whether a stored A has some that make ordinary weights extreme."""
    shortest, longest = model.A.properties.column_range or (1.0, 1.0)
    return longest > _ALIKE * shortest


def _ridges(g: Separable, model: Model) -> Array:
    """Return g's own, or zeros."""
    elastic = model.structure.elastic
    return elastic.ridges if elastic is g else np.zeros(g.count)


def _limit(g: Separable, model: Model, least: float) -> None:
    """Make weights ample if they are huge, and zero if under `least` and tiny for their columns."""
    ridges = _ridges(g, model)
    weights = np.where(
        ridges > _AMPLE**4, ridges, g.weights
    )  # to rounding, a huge one has a corner
    norms = np.sqrt(g.sums(model.A.properties.column_norms**2) / g.sizes)
    sizes = norms / (np.median(norms[norms > 0]) if norms.any() else 1.0)
    if_ordinary = np.minimum(sizes * math.sqrt(model.A.m), 1.0)
    negligible = _NEGLIGIBLE * np.where(sizes > _ALIKE**2, sizes, if_ordinary)
    is_tiny = weights < np.minimum(negligible, least)
    ample = _AMPLE * np.maximum(sizes, 1.0)
    limited = np.where(is_tiny, 0.0, np.minimum(weights, ample))
    np.minimum(ridges, ample, out=ridges, where=weights > ample)
    if (limited < weights).any():
        g.surplus = weights - limited
        g.weights[:] = limited


def _are_ordinary(g: Separable, model: Model) -> bool:
    weights = g.weights + _ridges(g, model)
    return bool(weights.max() < _ALIKE and weights.min(where=weights > 0, initial=1) > 1 / _ALIKE)


def direct_parts(model: Model) -> list[Separable]:
    """Return the functions that are a sum over groups of x itself."""
    return [g for g in map(as_separable, model.structure.leads) if g is not None]


def limit_weights(model: Model, keeps_typical: bool) -> None:
    """Limit the model's weights. Long columns can make a typical one tiny, unless it is kept."""
    least = 1 / _ALIKE if keeps_typical else math.inf
    for g in direct_parts(model):
        if has_extreme_columns(model) or not _are_ordinary(g, model):
            _limit(g, model, 0.0 if model.terms else least)


def without_columns(operator: Operator, is_held: Array) -> Operator:
    """Return the operator with zeros in these columns, so that any penalty holds x at 0 there."""
    if operator._repeats:
        one_channel, channels = operator._repeats
        rows = is_held.reshape(-1, channels)
        if (rows == rows[:, :1]).all():
            return algebra.columnwise(without_columns(one_channel, rows[:, 0]), channels)
    if isinstance(operator, Remote):
        return Remote(operator.chunks.times(~is_held), operator.rows)
    if isinstance(operator, Designed):
        factors = operator.design.factors
        return Designed(operator.design.but(factors=factors * ~is_held[: factors.size]))
    if part := excerpt(operator, columns=~is_held):
        return part
    matrix = stored_matrix(operator)
    if isinstance(matrix, DenseMatrix):
        return convert(np.where(is_held, 0, matrix.to_numpy()))
    if isinstance(matrix, SparseMatrix):
        return convert(matrix.to_scipy() * ~is_held)
    mask = ~is_held.reshape(operator.input_shape)
    return operator @ registry.operator("lbfw:multiply", shape=mask.shape, values=mask)
