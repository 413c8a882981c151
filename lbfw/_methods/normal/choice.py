"""When the normal equations repay their matrix, and the solver that suits a model."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from lbfw import _costs
from lbfw._functions.regularisers.separable import Separable
from lbfw._linear.stacked import normal_cost, normal_matrix
from lbfw._linear.stored import DenseMatrix
from lbfw._methods.normal.active_set import NormalActiveSet
from lbfw._methods.normal.boxed import BoxedActiveSet
from lbfw._methods.normal.constrained import ConstrainedActiveSet, with_slacks
from lbfw._methods.normal.descent import Descent, single_parts
from lbfw._methods.normal.proximal import ProximalDescent
from lbfw._methods.normal.solver import NormalSolver
from lbfw._methods.working_set import MATRIX_SHARE
from lbfw._monitor.monitor import Monitor
from lbfw._problem.block import dense_constraints
from lbfw._problem.model import Model
from lbfw._types import Array

# G may take this many bytes, or a share of a dense A's.
_MOST_BYTES = 32 << 20

# A problem takes the general methods at least so many products.
_LEAST_PRODUCTS = 10

# A problem is left to them once it has had this multiple of that.
_PATIENCE = 5

# From this many rows for each column, G is so much smaller than A that any method gains by it.
_TALL = 4

# Each step factors the linear constraints anew, which suits no more rows than these.
_MOST_ROWS = 16


class _Normal(NamedTuple):
    matrix: Array  # as its solver wants it
    units: Array  # of each group
    made_for: Hashable


def _general_cost(model: Model) -> float:
    return _costs.START + _LEAST_PRODUCTS * model.A.properties.product_cost


def whole_penalty(model: Model) -> Separable | None:
    """Return the penalty as one sum over groups, if it is one that a block can have."""
    if model.constraints is not None:
        return model.structure.constrained if model.constraints.size <= _MOST_ROWS else None
    if model.structure.sparse_groups is None or not model.terms:
        return model.structure.groupwise
    parts = model.g, model.terms[0].as_operators().h
    ones = np.ones(model.g.size)
    are_free_alike = np.array_equal(parts[0].on_free(ones), parts[1].on_free(ones))
    is_ordinary = are_free_alike and not any(part.neglected(ones) for part in parts)
    return model.structure.sparse_groups if is_ordinary else None


def _is_complex_l1(model: Model) -> bool:
    g = model.structure.group_norm
    return g is not None and g.length == model.A.properties.x_width == 2 and not g.has_free


def is_exact(model: Model) -> bool:
    """Whether an active set solves the model, and so to rounding."""
    structure = model.structure
    return (structure.l1 or structure.elastic or structure.constrained) is not None


def is_tall(model: Model) -> bool:
    return model.A.m >= _TALL * model.A.n


def _moves_along_lam(model: Model) -> bool:
    """Whether the solver's work for one λ serves the next."""
    return (is_exact(model) and not model.structure.has_ridge) or _is_complex_l1(model)


def takes_radii(model: Model) -> bool:
    """Whether the model's solver can look for the λ at which the residual has a given norm."""
    return _moves_along_lam(model) and model.constraints is None


def follows_paths(model: Model) -> bool:
    """Whether it also gets through a path's small λ, at which a wide A leaves x dense."""
    return _moves_along_lam(model) or is_tall(model)


def _most_atoms(model: Model) -> int:
    """A ridge lets every entry be active, so then the limit is the work of their factor."""
    if not model.structure.has_ridge:
        return min(model.A.m + 1, model.A.n)
    return min(int((_PATIENCE * _general_cost(model) / _costs.READ) ** (1 / 3)), model.A.n)


def repays(model: Model, problems: int) -> bool:
    """Whether so many problems on this model are best solved on its normal equations."""
    properties = model.A.properties
    if normal_cost(properties) >= problems * _general_cost(model):
        return False
    is_matrix = properties.x_width == 1 or not properties.operator._domains
    g = whole_penalty(model)
    if g is None or not is_matrix:
        return False
    if model.structure.has_ridge and np.count_nonzero(g.weights == 0) > _most_atoms(model):
        return False
    most_bytes: float = _MOST_BYTES
    if isinstance(properties.matrix, DenseMatrix):
        most_bytes = max(most_bytes, MATRIX_SHARE * properties.matrix.values.nbytes)
    columns = properties.operator.shape[1] if _is_complex_l1(model) else properties.n
    return 8 * columns**2 <= most_bytes


def _inverse_roots(squares: Array) -> Array:
    return np.where(squares > 0, squares, 1.0) ** -0.5


def _complex_normal(matrix: Array) -> tuple[Array, Array]:
    units = _inverse_roots(matrix.diagonal().real)
    matrix *= units
    matrix *= units[:, None]
    parts = single_parts(*matrix.shape)
    parts[0::2] = matrix.real
    parts[1::2] = matrix.imag
    return parts, units


def _real_normal(matrix: Array, g: Separable) -> tuple[Array, Array]:
    if matrix.dtype.kind == "c":  # each row is followed by that of the imaginary part
        matrix = np.stack([matrix, 1j * matrix], axis=1).view(float).reshape(g.size, g.size)
    if g.length == 1:
        units = of_entries = _inverse_roots(matrix.diagonal())
    else:
        units = _inverse_roots(g.sums(matrix.diagonal()) / g.sizes)
        of_entries = g.spread_out(units)
    matrix *= of_entries
    matrix *= of_entries[:, None]
    return matrix, units


def _scaled_normal(model: Model, g: Separable, weights: Array | None) -> _Normal:
    """Return G for groups whose columns have about the norm 1. All threads share the last one."""
    is_complex = _is_complex_l1(model)
    groups = g.length or (g.starts.tobytes(), g.members.tobytes())
    C = None if model.constraints is None else dense_constraints(model).C
    made_for = (
        is_complex,
        groups,
        *(None if each is None else each.tobytes() for each in (weights, C)),
    )
    memo = model.A.properties.memo
    normal = memo.get(_Normal)
    if normal is None or normal.made_for != made_for:
        matrix = normal_matrix(model.A, weights)
        scaled = _complex_normal(matrix) if is_complex else _real_normal(matrix, g)
        if C is not None:
            scaled = with_slacks(*scaled, C)
        normal = memo[_Normal] = _Normal(*scaled, made_for)
    return normal


def normal_solver(model: Model, monitor: Monitor, weights: Array | None = None) -> NormalSolver:
    """Return a solver for the model, with these weights on the samples."""
    g = whole_penalty(model)
    assert g is not None
    matrix, units, _ = _scaled_normal(model, g, weights)
    most_atoms = _most_atoms(model)
    solver: NormalSolver
    if model.constraints is not None:
        assert model.structure.net is not None
        ridges = model.structure.net.ridges
        rows = dense_constraints(model)
        solver = ConstrainedActiveSet(g, ridges, rows, matrix, units, most_atoms)
    elif model.structure.elastic is not None:
        solver = BoxedActiveSet(model.structure.elastic, matrix, units, most_atoms)
    elif model.structure.l1 is not None or _is_complex_l1(model):
        solver = NormalActiveSet(matrix, g.lower, most_atoms) if g.length == 1 else Descent(matrix)
        solver.units = units
        solver.weights = g.weights * units
    else:
        solver = ProximalDescent(g, matrix, units)
    solver.monitor = monitor
    solver.most_work = _PATIENCE * _general_cost(model)
    return solver
