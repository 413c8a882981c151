"""The working set of a sparse matrix, whose products read only the chosen columns."""

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.jit import entry
from lbfw._methods.working_set.base import Selection, StoredSet
from lbfw._operators.wiring import NO_WORK, REAL
from lbfw._problem.model import Model
from lbfw._problem.stored import SparseMatrix
from lbfw._types import Array


@entry
def _forward(
    z: Array, out: Array, work: Array, chosen: Selection, matrix: tuple[Array, ...], gain: float
) -> None:
    values, rows, starts = matrix
    for i in range(out.size):
        out[i] = 0
    for k in range(chosen.size):
        if z[k] != 0:
            j = np.int64(chosen.entries[k])
            factor = gain * z[k]
            for at in range(starts[j], starts[j + 1]):
                out[rows[at]] += values[at] * factor


@entry
def _adjoint(
    y: Array, out: Array, work: Array, chosen: Selection, matrix: tuple[Array, ...], gain: float
) -> None:
    values, rows, starts = matrix
    for k in range(chosen.size):
        j = np.int64(chosen.entries[k])
        total = 0.0
        for at in range(starts[j], starts[j + 1]):
            total += values[at] * y[rows[at]]
        out[k] = gain * total


def sparse_set(model: Model, matrix: SparseMatrix) -> StoredSet:
    A = model.A
    columns = StoredSet(model, A.n)
    arrays = matrix.values, matrix.rows, matrix.starts
    args = columns.reference(Selection), arrays, A.properties.gain
    forward = Call(_forward, (REAL, A.n), (REAL, A.m), NO_WORK, args)
    adjoint = Call(_adjoint, (REAL, A.m), (REAL, A.n), NO_WORK, args)
    columns.bind(model, forward, adjoint)
    return columns
