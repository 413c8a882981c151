"""A working set of A's columns, for methods that expect a sparse answer."""

from typing import NamedTuple

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._kernels import sketch
from lbfw._operators.base import REAL
from lbfw._operators.stored import Dense, over_cores
from lbfw._problem.problem import Problem
from lbfw._types import Address, Array

# Products in single precision are good to about a tenth of this.
_SINGLE_ACCURACY = 4e-6

# A certificate touches fewer than m columns; the rest is room for those that nearly matter.
_COLUMNS_PER_ROW = 2

#: The share of a large matrix's size that a method's own matrices may take, and what is large.
MATRIX_SHARE, LARGE_MATRIX = 0.3, 100_000_000


class Columns(NamedTuple):
    """The chosen columns, `index[:span[1]]`, and how to multiply by them.

    For a real dense matrix they are copied to a store: `forward` and `adjoint` then take and
    give one entry for each, `copy` stores those from `span[0]` on, and `scan` is a rough Aᴴy
    over all columns. For other operators `copy` is zero and the rest are whole products.
    """

    forward: Address
    adjoint: Address
    scan: Address
    copy: Address
    index: Array
    span: Array


def whole_operator(problem: Problem) -> Columns:
    """Make an empty working set that stores nothing."""
    survey, task = problem.survey, problem.task
    index = np.empty(min(survey.m, survey.n) // task.width, np.uint64)
    return Columns(task.forward, task.adjoint, task.adjoint, 0, index, np.zeros(2, np.int64))


def working_set(problem: Problem, accuracy: float) -> Columns:
    """Make an empty working set whose products are good to `accuracy`."""
    survey, matrix = problem.survey, problem.operator
    m, n, span = survey.m, survey.n, np.zeros(2, np.int64)
    if survey.coarse is None or not isinstance(matrix, Dense):
        return whole_operator(problem)

    dtype = np.dtype(np.float32 if accuracy >= _SINGLE_ACCURACY else np.float64)
    stored, by_columns = matrix._stored, matrix._by_columns
    capacity = min(n, _COLUMNS_PER_ROW * m)
    if stored.nbytes >= LARGE_MATRIX:
        capacity = min(capacity, int(MATRIX_SHARE * stored.nbytes) // (m * dtype.itemsize))
    store, index = np.empty((capacity, m), dtype), np.empty(capacity, np.uint64)
    rows, chosen, work = (REAL, m), (REAL, capacity), np.empty(m + capacity, dtype)
    forward = Call(sketch.store_forward, chosen, rows, work, (store, span))
    adjoint = Call(sketch.store_adjoint, rows, chosen, work, (store, span))
    coarse = survey.coarse, survey.steps, by_columns
    scan = Call(sketch.coarse_adjoint, rows, (REAL, n), np.empty(m + n, np.float32), coarse)
    source = stored, by_columns, survey.gain, index, span
    copy = over_cores(
        lambda *share: Call(sketch.copy_columns, (REAL, 0), (REAL, 0), store, (*source, *share)),
        0 if by_columns else stored.nbytes // 4,
    )
    problem.forwards.append(forward)
    problem.adjoints += adjoint, scan
    problem.uncounted.append(copy)
    return Columns(forward.address, adjoint.address, scan.address, copy.address, index, span)
