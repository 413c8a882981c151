"""Rows that have no noise of their own, so that held out they would be predicted exactly.

Two kinds can be set aside: rows of A that are zero, as for zero-filled k-space, and copies of
another row of A and b, up to a factor or a conjugate. A measurement that was repeated with new
noise is no copy. Rows that mix several others can only be noticed, by the fit they lead to.
"""

from typing import NamedTuple

import numpy as np

from lbfw._estimation.folds import FEWEST_ROWS, SEED, row_count
from lbfw._kernels.least_squares import least_squares
from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON, TINY, dot
from lbfw._problem.problem import Problem
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

#: A residual with under this share of the energy of its data is a fit with next to no noise.
CLOSE_FIT = 1e-6

# Angles that differ by less are equal: those of rows of A, and those of data, which may be single.
_SAME_ROW = 1e-12
_SAME_DATA = 30 * SINGLE_EPSILON

# Parallel rows are copies if this share of them agree in b. Discrete data often do by chance.
_AGREEING_SHARE = 0.99


class Distinct(NamedTuple):
    scaled: ScaledProblem
    multiplicity: float = 1.0  # how many times its rows count in the whole, on average


def distinct_rows(scaled: ScaledProblem) -> Distinct:
    """Return the problem on the rows that tell something new; itself if that is all of them."""
    A = scaled.problem.A
    rows = row_count(scaled)

    def sizes(vector: Array) -> Array:
        """Return the norm of each row's part, relative to that of all."""
        squares = (vector * vector).reshape(rows, -1).sum(axis=1)
        return np.sqrt(squares / (squares.sum() + TINY))

    # Parallel rows have one ratio between their products with two random vectors.
    rng = np.random.default_rng(SEED)
    first, second = (sizes(A.matvec(rng.random(A.n) - 0.5)) for _ in range(2))
    data = sizes(scaled.problem.b)
    keep = first + second > EPSILON
    angles = np.arctan2(first, second)
    order = np.flatnonzero(keep)[np.argsort(angles[keep])]
    is_parallel = np.diff(angles[order]) <= _SAME_ROW
    is_copy = is_parallel & (np.abs(np.diff(np.arctan2(data, first)[order])) <= _SAME_DATA)
    if is_copy.any() and is_copy.sum() >= _AGREEING_SHARE * is_parallel.sum():
        originals = np.minimum.reduceat(order, np.flatnonzero(np.r_[True, ~is_copy]))
        keep[order] = False
        keep[originals] = True
    if keep.all() or keep.sum() < FEWEST_ROWS:
        return Distinct(scaled)
    setup = scaled.setup.on_rows(keep.repeat(scaled.samples.size // rows))
    return Distinct(ScaledProblem(setup, scaled.samples), 1 / dot(first[keep], first[keep]))


def fits_anything(problem: Problem, x: Array) -> bool:
    """Whether x's columns, though not all of A's, would fit any b in its range as closely."""
    A = problem.A
    support = x != 0
    if support.all():
        return False
    if support.sum() >= A.m:
        return True
    target = A.matvec(np.random.default_rng(SEED).random(A.n) - 0.5)
    enough = CLOSE_FIT * dot(target, target)

    def converged(squared_gradient: float, residual: Array) -> bool:
        square = dot(residual, residual)
        return square <= enough or squared_gradient <= CLOSE_FIT * square

    metric = support / A.properties.column_norm**2
    _, residual = least_squares(
        A.matvec, A.rmatvec, target, np.zeros(A.n), preconditioner=metric, converged=converged
    )
    return dot(residual, residual) <= enough
