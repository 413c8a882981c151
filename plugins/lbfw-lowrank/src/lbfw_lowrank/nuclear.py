"""The sum of a matrix's singular values. LAPACK does the work, so plain Python costs nothing.

The eigenvalues of M Mᴴ give the singular values in under half the time of an SVD, but lose the
small ones. Where those matter, they are found in the same way from what the others leave of M.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import lbfw

Array = NDArray[Any]
Shape = tuple[int, int]

# Above this share of the largest, M Mᴴ gives a singular value to ten digits.
_RESOLVED = 2e-3

# Under this share of M's norm, one is rounding.
_ROUNDING = 1e-15


def _wide(x: Array, shape: Shape) -> Array:
    """Return a view of x as a matrix, transposed if that makes M Mᴴ smaller."""
    matrix = x.reshape(shape)
    return matrix if shape[0] <= shape[1] else matrix.T


def _singular(matrix: Array, least: float) -> tuple[Array, Array]:
    """Return the singular values above the least, and their left vectors."""
    squares, left = np.linalg.eigh(matrix @ matrix.conj().T)
    values = np.sqrt(np.maximum(squares, 0))
    doubtful = np.count_nonzero(values < _RESOLVED * values[-1])
    if doubtful and least < _RESOLVED * values[-1]:
        small, vectors = _singular(left[:, :doubtful].conj().T @ matrix, least)
        values = np.append(small, values[doubtful:])
        left = np.hstack([left[:, :doubtful] @ vectors, left[:, doubtful:]])
    return values[values > least], left[:, values > least]


def value(x: Array, work: Array, shape: Shape) -> float:
    return float(_singular(_wide(x, shape), _ROUNDING * np.linalg.norm(x))[0].sum())


def shrink(z: Array, out: Array, work: Array, threshold: float, shape: Shape) -> None:
    """Take `threshold` off each singular value."""
    matrix = _wide(z, shape)
    values, left = _singular(matrix, threshold)
    factors = left * (1 - threshold / values), left.conj().T @ matrix
    if shape[0] > shape[1]:
        factors = factors[1].T, factors[0].T
    np.matmul(*factors, out=out.reshape(shape))


def dual_norm(v: Array, work: Array, shape: Shape) -> float:
    """The largest singular value."""
    matrix = _wide(v, shape)
    return float(np.sqrt(np.linalg.eigvalsh(matrix @ matrix.conj().T)[-1]))


def nuclear(shape: Shape) -> lbfw.Penalty:
    """The nuclear norm of x as a matrix of this shape."""
    lengths = lbfw.as_shape(shape)
    if len(lengths) != 2:
        raise ValueError(
            f"nuclear needs the shape of a matrix, got {lengths}; pass shape=(rows, columns)"
        )
    return lbfw.Penalty(value, shrink, dual_norm, shape=lengths, args=(lengths,), name="nuclear")
