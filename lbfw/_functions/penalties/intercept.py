"""A penalty on an x with one more row, which costs nothing: the intercept of a regression."""

import math

import numpy as np

from lbfw._functions.penalties.penalty import Penalty
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._types import Array

Shape = tuple[int, ...]


def _longer(part: Penalty, own: Shape, shape: Shape) -> Penalty:
    """Return the same groups, and after them those of the new row."""
    if part._squared:
        return Penalty.of_squares(shape, name=part._name)
    groups = part._groups
    added = math.prod(own[1:])
    if not isinstance(groups, int) or added % groups:
        labels = np.arange(math.prod(own)) // groups if isinstance(groups, int) else groups
        groups = np.append(labels, np.full(added, labels.max() + 1)).reshape(shape)
    return Penalty.of_groups(shape, groups, channels=part._channels, name=part._name)


def _blind(part: Penalty, own: Shape, shape: Shape) -> Penalty:
    """Return the same groups, of a transform that leaves out the new row."""
    D = algebra.scaling(Operator._blank(), shape, 1.0)[: math.prod(own)]
    if part._operator is not None:
        D = part._operator @ D
    return Penalty.of_groups(
        shape, part._groups, operator=D, channels=part._channels, name=part._name
    )


def with_intercept(penalty: Penalty, own: Shape) -> tuple[Penalty, Array | None]:
    """Return the penalty and its weights, given one that is built for x of shape `own`."""
    shape = (own[0] + 1, *own[1:])
    if math.prod(penalty.shape or own) != math.prod(own):
        raise ValueError(f"{penalty!r} does not fit coefficients of shape {own}")
    parts = [part for _, part in penalty._summands]
    has_transform = any(part._operator is not None for part in parts)
    if any(part._functions or (part._squared and has_transform) for part in parts):
        raise ValueError(
            f"with a sparse X or another loss, {penalty!r} cannot leave an intercept free; pass "
            "fit_intercept=False"
        )
    extend = _blind if has_transform else _longer
    first, *others = (factor * extend(part, own, shape) for factor, part in penalty._summands)
    weights = np.ones(shape)
    weights[-1] = 0
    return sum(others, first), None if has_transform else weights.ravel()
