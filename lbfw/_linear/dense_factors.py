"""Triangular factors of large dense matrices, in the short pieces that `_deadline` asks for.

They use NumPy's BLAS where they can, since SciPy's threads would fight with NumPy's.
"""

import numpy as np

from lbfw._compiled.blas import serial_blas
from lbfw._deadline import pieces
from lbfw._types import Array

# LAPACK's QR works on blocks of this many columns,
_QR_BLOCK = 32

# and takes as long as this many products of the rows with themselves.
_QR_COST = 4


def gram_matrix(rows: Array) -> Array:
    """Return rowsᵀ rows, or past the deadline, that of some of them."""
    n = rows.shape[1]
    gram = np.zeros((n, n))
    for piece in pieces(len(rows), n * n / 2):
        gram += rows[piece].T @ rows[piece]
    return gram


def cholesky(matrix: Array) -> Array | None:
    """Return the R with RᵀR = matrix; or None if that is not positive, or time has run out."""
    n = len(matrix)
    lower = np.zeros((n, n))
    done = 0
    for panel in pieces(n, n * n / 2):
        block = matrix[done:, panel]
        if done:
            block = block - lower[done:, :done] @ lower[panel, :done].T
        top, below = np.split(block, [panel.stop - done])
        try:
            lower[panel, panel] = corner = np.linalg.cholesky(top)
        except np.linalg.LinAlgError:
            return None
        done = panel.stop
        if below.size:
            lower[done:, panel] = np.linalg.solve(corner, below.T).T
    return lower.T if done == n else None


def gram_root(gram: Array) -> Array:
    """Return an R with RᵀR = gram, which may be singular: Cholesky's, with its columns in order."""
    from scipy.linalg import lapack

    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    with serial_blas():
        scaled = gram / norms / norms[:, None]
        factor, pivots, rank, _ = lapack.dpstrf(scaled.T, overwrite_a=1)
    root = np.triu(factor[: max(rank, 1)])[:, np.argsort(pivots)]
    root *= norms
    return root


def qr_triangle(roots: Array, rows: Array) -> Array:
    """Return the R with RᵀR = diag(roots²) + rowsᵀ rows. This loses half as many digits."""
    from scipy.linalg import lapack

    n = roots.size
    triangle = np.diag(roots).T
    with serial_blas():  # NumPy has no QR of a triangle with more rows
        for piece in pieces(len(rows), _QR_COST * n * n):
            triangle = lapack.dtpqrt(0, min(n, _QR_BLOCK), triangle, rows[piece], overwrite_a=1)[0]
    return triangle


def solve_factorised(triangle: Array, right: Array) -> Array:
    """Return the z with RᵀR z = right."""
    from scipy.linalg import blas

    return blas.dtrsv(triangle, blas.dtrsv(triangle, right, trans=1))
