"""The linear system of an interior-point step, for a dense A stored by columns:

    H Δx − Aᵀ Δy = f,    A Δx + E Δy = g.

H = Dᵀ G⁻¹ D + diag(barrier), where G = η² (I + 2 w wᵀ) on each cone's tail and is infinite
elsewhere. E = damping I − e eᵀ is the loss's.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.blas import serial_blas
from lbfw._kernels.vectors import EPSILON, TINY
from lbfw._methods.interior.cones import Cones
from lbfw._types import Array

Solver = Callable[[Array, Array], tuple[Array, Array]]

# Added to the diagonal, as a share of it, so that dependent rows leave it positive.
_RIDGE = 20 * EPSILON

# Free entries get this share of the least curvature of the others.
_FREE_CURVATURE = 1e-2


class System(NamedTuple):
    """G⁻¹ = curvature (I − 2 w wᵀ / (1 + 2 ‖w‖²)) on the tails, the rest of H, and E."""

    columns: Array
    cones: Cones
    curvature: Array  # 1 / η², for each entry of a tail
    w: Array
    barrier: Array
    damping: float
    e: Array

    def inverse_g(self, q: Array) -> Array:
        """Return G⁻¹ q."""
        along = 2 * self.cones.sums(self.w * q) / (1 + 2 * self.cones.sums(self.w**2))
        return self.curvature * (q - self.cones.repeat(along) * self.w)

    def times_e(self, y: Array) -> Array:
        return self.damping * y - self.e * (self.e @ y)

    @property
    def free_curvature(self) -> float:
        least = self.curvature / self.cones.repeat(1 + 2 * self.cones.sums(self.w**2))
        return _FREE_CURVATURE * least.min(initial=1.0)


def _cholesky(rows: Array, damping: float, stable: bool) -> Array:
    """Return R with RᵀR = rowsᵀ rows + damping I; if `stable` by QR, which keeps more digits."""
    from scipy.linalg import lapack

    if not stable:
        gram = rows.T @ rows
        gram[np.diag_indices_from(gram)] = (1 + _RIDGE) * gram.diagonal() + damping + TINY
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(gram).T
    diagonal = np.sqrt(damping + _RIDGE**2 * np.einsum("ij,ij->j", rows, rows) + TINY)
    with serial_blas():  # NumPy has no QR of a triangle with more rows
        return lapack.dtpqrt(0, min(diagonal.size, 32), np.diag(diagonal), rows)[0]


def for_groups(system: System, stable: bool) -> Solver:
    """Where D = I, H has a block for each group and an inverse in closed form; eliminate Δx."""
    from scipy.linalg import blas

    columns, cones, curvature, w, barrier, damping, e = system
    tails = slice(w.size)
    diagonal = barrier.copy()
    diagonal[tails] += curvature
    diagonal[w.size :] += system.free_curvature
    a = 1 / diagonal  # H⁻¹ = diag(a) + u uᵀ in each group, by Sherman and Morrison
    denominator = 1 + 2 * cones.sums(w * w * a[tails] * barrier[tails])
    u = a[tails] * w * np.sqrt(2 * curvature / cones.repeat(denominator))

    # H⁻¹ = C Cᵀ, with C = √a (I + κ ũ ũᵀ) and ũ = u / √a.
    u_tilde = u / np.sqrt(a[tails])
    kappa = 1 / (1 + np.sqrt(1 + cones.sums(u_tilde**2)))
    rows = columns * np.sqrt(a)[:, None]
    if w.size:
        along = cones.as_rows(u, barrier.size) @ columns
        rows[tails] += cones.as_rows(u_tilde * cones.repeat(kappa), w.size).T @ along
    factor = _cholesky(rows, damping, stable)

    def inverse_h(f: Array) -> Array:
        out = a * f
        out[tails] += u * cones.repeat(cones.sums(u * f[tails]))
        return out

    def inverse_schur(g: Array) -> Array:
        return blas.dtrsv(factor, blas.dtrsv(factor, g, trans=1))

    e_solved = inverse_schur(e)  # for Sherman and Morrison's formula again
    e_denominator = max(1 - e @ e_solved, EPSILON)

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        dy = inverse_schur(g - inverse_h(f) @ columns)
        dy += e_solved * (e @ dy / e_denominator)
        return inverse_h(f + columns @ dy), dy

    return solve


def for_term(system: System, d: Any) -> Solver:
    """For the dense or sparse matrix `d` of D's rows in the cones, factorise the whole system."""
    from scipy.linalg import lapack

    columns, cones, curvature, w, barrier, damping, e = system
    n = len(columns)
    # G⁻¹ = curvature (I − κ w wᵀ)², where (1 − κ ‖w‖²)² = 1 / (1 + 2 ‖w‖²).
    root = np.sqrt(1 + 2 * cones.sums(w * w))
    kappa = 2 / (root * (root + 1))
    along = cones.as_rows(w, w.size) @ d
    half = d - cones.as_rows(w * cones.repeat(kappa), w.size).T @ along
    half = half * np.sqrt(curvature)[:, None]
    h = half.T @ half
    h = h if isinstance(h, np.ndarray) else h.toarray()
    diagonal = (1 + _RIDGE) * h.diagonal() + barrier
    h[np.diag_indices(n)] = np.where(diagonal > 0, diagonal, system.free_curvature)
    schur_diagonal = np.einsum("ij,ij,i->j", columns, columns, 1 / h.diagonal())
    lower = np.diag(damping + _RIDGE**2 * schur_diagonal + TINY) - np.outer(e, e)
    matrix = np.block([[h, -columns], [-columns.T, -lower]])
    units = 1 / np.sqrt(np.append(h.diagonal(), schur_diagonal + damping) + TINY)
    factor, pivots, _ = lapack.dgetrf(matrix * units * units[:, None], overwrite_a=True)

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        both = units * lapack.dgetrs(factor, pivots, units * np.append(f, -g))[0]
        return both[:n], both[n:]

    return solve
