"""Finite differences as sparse matrices, for the penalties of a higher order."""

import math
from typing import Any

import numpy as np


def differences(n: int, order: int = 1, step: float = 1.0) -> Any:
    """Return the n x n matrix of forward differences, whose last `order` rows are zero."""
    from scipy import sparse

    shifts = range(min(order + 1, n))
    is_inside = np.arange(n) < n - order
    stencil = [(-1) ** (order - k) * math.comb(order, k) / step**order for k in shifts]
    diagonals = [stencil[k] * is_inside[: n - k] for k in shifts]
    return sparse.diags_array(diagonals, offsets=shifts, shape=(n, n), format="csr")


def along(shape: tuple[int, ...], axis: int, matrix: Any) -> Any:
    """Return the matrix that applies this one to each line of an array along an axis."""
    from scipy import sparse

    before = sparse.eye_array(math.prod(shape[:axis]))
    after = sparse.eye_array(math.prod(shape[axis + 1 :]))
    return sparse.kron(sparse.kron(before, matrix, "coo"), after, "csr")
