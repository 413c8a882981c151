"""The entries of an A or a D that has few in each row, whether it is stored or an operator.

An operator is multiplied by combs, which hold every p-th column. Where only one column of a comb
reaches a row, a second product, with a label on each column, shows which. Combs of other periods
then find what is left.
"""

from typing import Any

import numpy as np

from lbfw._deadline import must_stop
from lbfw._kernels.vectors import norm
from lbfw._linear.gram import FORM_TOLERANCE
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.stored import DenseMatrix, SparseMatrix
from lbfw._linear.triplets import Triplets
from lbfw._operators.algebra import is_identity
from lbfw._types import Array

#: An operator is probed with combs of at most this period,
LONGEST_PERIOD = 300

# and the next period is this many times the last.
_PERIOD_GROWTH = 1.3

# An entry under this share of the largest may be the rounding of a fast transform.
_NOISE = 1e-14

# A label must match to this share of the distance between two.
_MATCH = 1e-3


def _count(vector: Array) -> int:
    sizes = np.abs(vector)
    return int(np.count_nonzero(sizes > _NOISE * sizes.max()))


def row_length(A: LinearMap) -> int:
    """Return how many entries the longer of two rows has."""
    rows = np.arange(A.m)
    return max(_count(A.rmatvec(1.0 * (rows == A.m * k // 3))) for k in (1, 2))


def neighbours(A: LinearMap) -> int:
    """Return how many entries the shorter of two columns of AᴴA has."""
    columns = np.arange(A.n)
    return min(_count(A.rmatvec(A.matvec(1.0 * (columns == A.n * k // 3)))) for k in (1, 2))


def _by_combs(A: LinearMap, known: Any, period: int) -> Any:
    """Return the entries that combs of this period show in A less the `known` matrix."""
    from scipy.sparse import csr_array

    places, firsts = np.divmod(np.arange(A.n), period)
    labels = places + np.random.default_rng(period).random(A.n) / 2
    found = []
    for first in range(min(period, A.n)):
        comb = 1.0 * (firsts == first)
        image = A.matvec(comb)
        values = image - known @ comb
        labelled = A.matvec(comb * labels) - known @ (comb * labels)
        rows = np.flatnonzero(np.abs(values) > _NOISE * np.abs(image).max())
        ratios = labelled[rows] / values[rows]
        columns = (first + period * np.floor(ratios + 1 / 4)).clip(0, A.n - 1).astype(np.intp)
        is_alone = (np.abs(labels[columns] - ratios) < _MATCH) & (firsts[columns] == first)
        found.append((values[rows[is_alone]], rows[is_alone], columns[is_alone]))
        if must_stop():
            break
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return csr_array((values, (rows, columns)), (A.m, A.n))


def _probed(A: LinearMap, longest: int) -> Triplets | None:
    from scipy.sparse import csr_array

    period = row_length(A) + 1
    x = np.random.default_rng(0).random(A.n) - 0.5
    image = A.matvec(x)
    known = csr_array((A.m, A.n))
    while period <= longest and not must_stop():
        known = known + _by_combs(A, known, period)
        sizes = np.abs(known.data)
        known.data[sizes < _NOISE * sizes.max(initial=0.0)] = 0  # a chance match, now undone
        if norm(known @ x - image) <= FORM_TOLERANCE * norm(image):
            return Triplets.of(known.tocsc())
        period = int(_PERIOD_GROWTH * period) + 1
    return None


def _stored(matrix: DenseMatrix | SparseMatrix) -> Triplets:
    if isinstance(matrix, SparseMatrix):
        return Triplets.of(matrix.to_scipy())
    array = matrix.to_numpy()
    rows, columns = map(np.ascontiguousarray, array.nonzero())
    return Triplets(rows, columns, array[rows, columns].astype(float), matrix.shape)


def sparse_form(A: LinearMap, longest: int = LONGEST_PERIOD) -> Triplets | None:
    """Return A's entries; or None if it is an operator with too many in a row."""
    properties = A.properties
    if properties.matrix is not None and properties.is_plain:
        return _stored(properties.matrix) * properties.gain
    if is_identity(properties.operator) and A.m == A.n:
        return Triplets(np.arange(A.n), np.arange(A.n), np.ones(A.n), (A.n, A.n))
    return _probed(A, longest)
