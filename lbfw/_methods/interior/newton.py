"""The linear system of an interior-point step, for a dense A stored by columns:

    H Δx − Aᵀ Δy = f,    A Δx + E Δy = g.

H = Dᵀ G⁻¹ D + diag(barrier), where G = η² (I + 2 w wᵀ) on each cone's tail and is infinite
elsewhere. E = damping I − e eᵀ is the fit's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lbfw._kernels.vectors import EPSILON
from lbfw._methods.interior.cones import Cones
from lbfw._types import Array

Solver = Callable[[Array, Array], tuple[Array, Array]]

# Added to the diagonal, as a share of it, so that dependent rows leave it positive.
_RIDGE = 20 * EPSILON

# Free entries get this share of the least curvature of the others.
_FREE_CURVATURE = 1e-2


class Curvature(NamedTuple):
    """G⁻¹ = stiffness (I − 2 w wᵀ / (1 + 2 ‖w‖²)) on the tails, and the rest of H."""

    cones: Cones
    stiffness: Array  # 1 / η², for each entry of a tail
    w: Array
    barrier: Array

    def stiffen(self, q: Array) -> Array:
        """Return G⁻¹ q."""
        cones, w = self.cones, self.w
        along = 2 * cones.sums(w * q) / (1 + 2 * cones.sums(w * w))
        return self.stiffness * (q - cones.spread(along) * w)


def _triangle(rows: Array, damping: float, stable: bool) -> Array:
    """Return R with RᵀR = rowsᵀ rows + damping I; if `stable` by QR, which keeps more digits."""
    from scipy.linalg import blas, lapack

    m = rows.shape[1]
    if not stable:
        gram = blas.dsyrk(1.0, rows.T)
        gram[np.diag_indices(m)] = (1 + _RIDGE) * gram.diagonal() + damping + 1e-300
        factor, failed = lapack.dpotrf(gram, overwrite_a=True)
        if not failed:
            return factor
    floor = np.sqrt(damping + _RIDGE**2 * np.einsum("ij,ij->j", rows, rows) + 1e-300)
    return lapack.dtpqrt(0, min(m, 32), np.diag(floor), rows)[0]


def for_groups(
    columns: Array, curvature: Curvature, damping: float, e: Array, stable: bool
) -> Solver:
    """Where D = I, H has a block for each group and an inverse in closed form; eliminate Δx."""
    from scipy.linalg import blas

    cones, stiffness, w, barrier = curvature
    held, size = w.size, barrier.size
    diagonal = barrier.copy()
    diagonal[:held] += stiffness
    diagonal[held:] += _FREE_CURVATURE * (stiffness / cones.spread(1 + 2 * cones.sums(w * w))).min(
        initial=1.0
    )
    a = 1 / diagonal  # H⁻¹ = diag(a) + u uᵀ in each group, by Sherman and Morrison
    slack = 1 + 2 * cones.sums(w * w * a[:held] * barrier[:held])
    u = a[:held] * w * np.sqrt(2 * stiffness / cones.spread(slack))

    # H⁻¹ = C Cᵀ, with C = √a (I + κ ũ ũᵀ) and ũ = u / √a.
    root, tilde = np.sqrt(a), u / np.sqrt(a[:held])
    kappa = 1 / (1 + np.sqrt(1 + cones.sums(tilde**2)))
    rows = columns * root[:, None]
    if held:
        from scipy.sparse import csr_array

        places = np.arange(held), np.append(cones.starts, held)
        along = csr_array((u, *places), shape=(kappa.size, size)) @ columns
        rows[:held] += csr_array((tilde * cones.spread(kappa), *places)).T @ along
    factor = _triangle(rows, damping, stable)

    def inverse(f: Array) -> Array:
        out = a * f
        out[:held] += u * cones.spread(cones.sums(u * f[:held]))
        return out

    def schur(g: Array) -> Array:
        return blas.dtrsv(factor, blas.dtrsv(factor, g, trans=1))

    toward = schur(e)
    room = max(1 - e @ toward, EPSILON)

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        dy = schur(g - inverse(f) @ columns)
        dy += toward * (e @ dy / room)
        return inverse(f + columns @ dy), dy

    return solve


def for_analysis(columns: Array, curvature: Curvature, damping: float, e: Array, d: Any) -> Solver:
    """For the sparse matrix `d` of D's rows in the cones, factorise the whole system."""
    from scipy.linalg import lapack
    from scipy.sparse import csr_array

    (n, m), (cones, stiffness, w, barrier) = columns.shape, curvature
    square = cones.sums(w * w)
    # G⁻¹ = stiffness (I − κ w wᵀ)², where (1 − κ ‖w‖²)² = 1 / (1 + 2 ‖w‖²).
    root = np.sqrt(1 + 2 * square)
    kappa, places = 2 / (root * (root + 1)), (np.arange(w.size), np.append(cones.starts, w.size))
    along = csr_array((w, *places)) @ d
    half = (d - csr_array((w * cones.spread(kappa), *places)).T @ along) * np.sqrt(stiffness)[
        :, None
    ]
    h = half.T @ half
    h = h if isinstance(h, np.ndarray) else h.toarray()
    diagonal = (1 + _RIDGE) * h.diagonal() + barrier
    least = _FREE_CURVATURE * (stiffness / cones.spread(root**2)).min(initial=1.0)
    h[np.diag_indices(n)] = np.where(diagonal > 0, diagonal, least)
    scales = np.einsum("ij,ij,i->j", columns, columns, 1 / h.diagonal())
    lower = np.diag(damping + _RIDGE**2 * scales + 1e-300) - np.outer(e, e)
    system = np.block([[h, -columns], [-columns.T, -lower]])
    units = 1 / np.sqrt(np.append(h.diagonal(), scales + damping) + 1e-300)
    factor, pivots, _ = lapack.dgetrf(system * units * units[:, None], overwrite_a=True)

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        both = units * lapack.dgetrs(factor, pivots, units * np.append(f, -g))[0]
        return both[:n], both[n : n + m]

    return solve
