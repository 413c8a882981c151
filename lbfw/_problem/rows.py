"""The units of the rows: a sample and its row of A may both have been multiplied by any number."""

import math

import numpy as np

from lbfw._kernels.vectors import extremes
from lbfw._linear.stored import DenseMatrix
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import Problem
from lbfw._types import Array

#: Sizes that are within this factor of one another count as being in one unit.
ORDINARY_SPREAD = 1e3

_PROBES = 4

# A row under this share of the longest is the rounding of one that is empty.
_EMPTY = 1e-12

# A row is short under this share of the root mean square of all.
_SHORT = 0.2


def powers_of_two(values: Array) -> Array:
    """Return units near these values that change no digits."""
    return np.ldexp(1.0, np.frexp(values)[1])


@per_model
def row_norms(model: Model) -> Array:
    """Return about the norm of each row, with each column over its weight, but for one factor."""
    A = model.A
    factors = np.ones(A.n)
    g = model.structure.groupwise
    if g is not None and g.weights.any():
        inverses = 1 / np.where(g.weights > 0, g.weights, math.inf)
        if g.least_weight == 0:  # such a column counts as much as a typical one
            norms = model.group_norms
            typical = np.median((norms * inverses)[g.weights > 0])
            inverses = np.where(g.weights > 0, inverses, typical / np.where(norms, norms, math.inf))
        factors = g.spread_out(inverses / inverses.max())
    probes = np.random.default_rng(0).standard_normal((_PROBES, A.n))
    squares = sum(A.matvec(factors * probe) ** 2 for probe in probes)
    width = A.properties.y_width
    norms = np.sqrt(np.reshape(squares, (-1, width)).sum(axis=1)).repeat(width)
    longest = norms.max() or 1.0
    return np.where(norms > _EMPTY * longest, norms / longest, 1.0)


def are_ordinary_rows(model: Model, entries: Array) -> bool:
    """Whether a look at a dense matrix shows that these entries of b have no short row."""
    properties = model.A.properties
    matrix = properties.matrix
    g = model.structure.groupwise
    if not isinstance(matrix, DenseMatrix) or (g is not None and not g.has_equal_weights):
        return False
    rows = matrix.rows(entries // (properties.y_width * properties.channels))
    shortest = properties.gain * math.sqrt(extremes(np.vecdot(rows, rows).real)[0])
    usual = properties.column_norm * math.sqrt(matrix.shape[1] / matrix.shape[0])
    return shortest > _SHORT * usual


def row_factors(problem: Problem) -> Array | None:
    """Return what to multiply the rows by, if uneven sample weights may be undoing their units."""
    if problem.loss.unevenness <= ORDINARY_SPREAD:
        return None
    weights = problem.loss.square_weights
    if weights is not None:
        return np.sqrt(weights)
    return powers_of_two(1 / row_norms(problem.model))
