"""A working set of A's columns, for methods that expect a sparse answer."""

from typing import NamedTuple

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._kernels import compose, sketch
from lbfw._kernels.working_set import Columns
from lbfw._operators.base import REAL, Operator
from lbfw._operators.stored import NO_WORK, Dense
from lbfw._problem.problem import Problem

# Products in single precision are good to about a tenth of this.
_SINGLE_ACCURACY = 4e-6

# A certificate touches fewer than m columns; the rest is room for those that nearly matter.
_COLUMNS_PER_ROW = 2

# The share of a large matrix's size that a method's own matrices may take, and what is large.
_MATRIX_SHARE, _LARGE_MATRIX = 0.22, 100_000_000


class WorkingSet(NamedTuple):
    columns: Columns
    calls: tuple[Call, ...]  # keeps the addresses alive


def room_beside(matrix: Operator) -> int | None:
    """The bytes that a method's own matrices may take; None unless A is a large dense matrix."""
    if isinstance(matrix, Dense) and matrix._stored.nbytes >= _LARGE_MATRIX:
        return int(_MATRIX_SHARE * matrix._stored.nbytes)
    return None


def whole_operator(problem: Problem) -> WorkingSet:
    """Make an empty working set that stores nothing."""
    survey, task = problem.survey, problem.task
    index, span = np.empty(task.weights.size, np.uint64), np.zeros(2, np.int64)
    rows, chosen, whole = (REAL, survey.m), (REAL, survey.n), np.empty(survey.n)
    where = index, span, task.width
    forward = Call(compose.chosen_forward, chosen, rows, np.zeros(survey.n), (task.forward, *where))
    adjoint = Call(compose.chosen_adjoint, rows, chosen, whole, (task.adjoint, *where))
    return WorkingSet(
        Columns(forward.address, adjoint.address, task.adjoint, 0, index, span, whole),
        (forward, adjoint),
    )


def working_set(problem: Problem, accuracy: float) -> WorkingSet:
    """Make an empty working set whose products are good to `accuracy`."""
    survey, matrix = problem.survey, problem.operator
    m, n, span = survey.m, survey.n, np.zeros(2, np.int64)
    if survey.coarse is None or not isinstance(matrix, Dense):
        return whole_operator(problem)

    dtype = np.dtype(np.float32 if accuracy >= _SINGLE_ACCURACY else np.float64)
    stored, by_columns = matrix._stored, matrix._by_columns
    capacity = min(n, _COLUMNS_PER_ROW * m)
    if room := room_beside(matrix):
        capacity = min(capacity, room // (m * dtype.itemsize))
    store, index = np.empty((capacity, m), dtype), np.empty(capacity, np.uint64)
    rows, chosen, work = (REAL, m), (REAL, capacity), np.empty(m + capacity, dtype)
    forward = Call(sketch.store_forward, chosen, rows, work, (store, span))
    adjoint = Call(sketch.store_adjoint, rows, chosen, work, (store, span))
    coarse = survey.coarse, survey.steps, by_columns
    scan = Call(sketch.coarse_adjoint, rows, (REAL, n), np.empty(m + n, np.float32), coarse)
    source = stored, by_columns, survey.gain, index, span
    copy = Call(sketch.copy_columns, (REAL, 0), (REAL, 0), store, source)
    problem.forwards.append(forward.counter)
    problem.adjoints += adjoint.counter, scan.counter
    addresses = forward.address, adjoint.address, scan.address, copy.address
    return WorkingSet(Columns(*addresses, index, span, NO_WORK), (forward, adjoint, scan, copy))
