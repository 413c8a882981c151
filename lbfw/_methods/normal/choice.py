"""When the normal equations repay their matrix, and the solver that suits a model."""

from typing import NamedTuple

import numpy as np

from lbfw import _costs
from lbfw._linear.stacked import normal_cost, normal_matrix
from lbfw._linear.stored import DenseMatrix
from lbfw._methods.normal.active_set import NormalActiveSet
from lbfw._methods.normal.descent import Descent, single_parts
from lbfw._methods.normal.solver import NormalSolver
from lbfw._methods.working_set import MATRIX_SHARE
from lbfw._problem.model import Model, per_model
from lbfw._types import Array

# G may take this many bytes, or a share of a dense A's.
_MOST_BYTES = 32 << 20

# A problem takes the general methods at least so many products.
_LEAST_PRODUCTS = 10

# A problem is left to them once it has had this multiple of that.
_PATIENCE = 5


class _Normal(NamedTuple):
    matrix: Array  # as its solver wants it
    units: Array


def _general_cost(model: Model) -> float:
    return _costs.START + _LEAST_PRODUCTS * model.A.properties.product_cost


def supports(model: Model) -> bool:
    """Whether the penalty is an ℓ1 norm that charges for each entry, and G is a matrix of those."""
    g = model.structure.separable
    properties = model.A.properties
    if g is None or g.has_free or g.length != properties.x_width:
        return False
    return g.length == 1 or not properties.operator._domains


def repays(model: Model, problems: int) -> bool:
    """Whether so many problems on this model are best solved on its normal equations."""
    if not supports(model):
        return False
    properties = model.A.properties
    room: float = _MOST_BYTES
    if isinstance(properties.matrix, DenseMatrix):
        room = max(room, MATRIX_SHARE * properties.matrix.values.nbytes)
    fits = 8 * properties.operator.shape[1] ** 2 <= room
    return fits and normal_cost(properties) < problems * _general_cost(model)


def _scaled_normal(model: Model) -> _Normal:
    """Return G for columns of norm 1. All threads share it."""
    properties = model.A.properties
    if _Normal not in properties.memo:
        matrix = normal_matrix(model.A)
        squares = matrix.diagonal().real
        units = 1 / np.sqrt(np.where(squares > 0, squares, 1.0))
        matrix *= units
        matrix *= units[:, None]
        if matrix.dtype.kind == "c":
            parts = single_parts(*matrix.shape)
            parts[0::2] = matrix.real
            parts[1::2] = matrix.imag
            matrix = parts
        properties.memo[_Normal] = _Normal(matrix, units)
    return properties.memo[_Normal]


@per_model
def normal_solver(model: Model) -> NormalSolver:
    """Return the model's solver, as it was left."""
    g = model.structure.separable
    assert g is not None
    matrix, units = _scaled_normal(model)
    solver: NormalSolver
    if g.length == 1:
        solver = NormalActiveSet(matrix, g.lower, min(model.A.m + 1, model.A.n))
    else:
        solver = Descent(matrix)
    solver.units = units
    solver.weights = g.weights * units
    solver.most_work = _PATIENCE * _general_cost(model)
    return solver
