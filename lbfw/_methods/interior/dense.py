"""The Newton system of a dense K, by the normal equations of its shorter side."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lbfw import _costs
from lbfw._deadline import PIECE
from lbfw._kernels.vectors import EPSILON, TINY
from lbfw._linear.dense_factors import cholesky, gram_matrix, qr_triangle, solve_factorised
from lbfw._linear.saddle import Solve
from lbfw._methods.interior.cones import Blocks, Cones
from lbfw._methods.interior.newton import Curvature, System
from lbfw._methods.interior.program import Program
from lbfw._types import Array

# Added to the diagonal, as a share of it, so that dependent rows leave it positive.
_RIDGE = 20 * EPSILON

# Where Δx is eliminated, free entries get this share of the least curvature of the others.
_FREE_CURVATURE = 1e-2


def dense_cost(rows: int, n: int) -> float:
    """Return about the nanoseconds that a factorisation takes."""
    short, long = sorted((rows, n))
    products = _costs.INTERIOR_MULTIPLY * short * short * (long + short / 3) / 2
    return products + _costs.INTERIOR_ENTRY * short * long


class _Normal(System):
    """It goes by Cholesky's factorisation, and when that loses too many digits, by QR."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.cost = dense_cost(*program.matrix.shape)
        self._is_stable = False
        self._first_own = int(np.searchsorted(program.in_balls, program.of_g.start))
        self._own_balls = program.in_balls[self._first_own :] - program.of_g.start

    def stabilise(self) -> bool:
        was_stable = self._is_stable
        self._is_stable = True
        return not was_stable

    def _outside_balls(self, curvature: Curvature) -> Array:
        """Return the damping, plus what the own rows that are in no ball add to it."""
        inverses = 1 / curvature.diagonal[self.program.of_g]
        inverses[self._own_balls] = 0
        return curvature.damping + np.bincount(self.program.own, inverses, curvature.damping.size)

    def _inverse(self, rows: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Return that of rowsᵀ rows + diag(diagonal)."""
        factor = None
        if not self._is_stable:
            gram = gram_matrix(rows)
            gram[np.diag_indices_from(gram)] = (1 + _RIDGE) * gram.diagonal() + diagonal + TINY
            factor = cholesky(gram)
        if factor is None:
            roots = np.sqrt(diagonal + _RIDGE**2 * np.einsum("ij,ij->j", rows, rows) + TINY)
            factor = qr_triangle(roots, rows)
        return partial(solve_factorised, factor)


class _Tall(_Normal):
    """Eliminate Δu, which leaves Kᵀ G⁻¹ K."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        count, n = program.matrix.shape
        own_rows = program.own[self._own_balls, None] == np.arange(n)
        self._matrix = np.ascontiguousarray(np.vstack([program.matrix, own_rows]))
        self._rows = np.append(np.arange(count), count + self._own_balls)  # which that has

    def _whitened(self, curvature: Curvature) -> Array:
        """Return the W for which Kᵀ G⁻¹ K is WᵀW and a diagonal."""
        program = self.program
        in_balls = np.searchsorted(self._rows, program.in_balls)
        g = Blocks(curvature.diagonal[self._rows], in_balls, program.cones, curvature.v)
        return g.root(self._matrix, -1)

    def factorised(self, curvature: Curvature) -> Solve:
        program = self.program
        g = Blocks(curvature.diagonal, program.in_balls, program.cones, curvature.v)
        inverse = self._inverse(self._whitened(curvature), self._outside_balls(curvature))

        def solve(f: Array, r: Array) -> tuple[Array, Array]:
            dx = inverse(f + program.adjoint(g.times(r, -1)))
            return dx, g.times(program.times(dx) - r, -1)

        return solve


class _Bordered(_Tall):
    """Eliminate all of Δu but that of `kept` rows, whose G is zero; factorise the rest by LU."""

    def __init__(self, program: Program, kept: Array) -> None:
        super().__init__(program)
        self._kept = kept

    def stabilise(self) -> bool:
        return False

    def factorised(self, curvature: Curvature) -> Solve:
        from scipy.linalg import lapack

        program = self.program
        n = program.entries.size
        kept = self._kept
        g = Blocks(curvature.diagonal, program.in_balls, program.cones, curvature.v)
        others = np.delete(self._whitened(curvature), kept, axis=0)
        h = gram_matrix(others)
        h[np.diag_indices(n)] = (1 + _RIDGE) * h.diagonal() + self._outside_balls(curvature)
        border = program.matrix[kept]
        whole = np.block([[h, border.T], [border, -np.diag(curvature.diagonal[kept])]])
        of_border = border**2 @ (1 / h.diagonal()) + curvature.diagonal[kept]
        units = 1 / np.sqrt(np.append(h.diagonal(), of_border))
        factor, pivots, _ = lapack.dgetrf(whole * units * units[:, None], overwrite_a=True)

        def solve(f: Array, r: Array) -> tuple[Array, Array]:
            pushes = g.times(r, -1)
            pushes[kept] = 0
            right = np.append(f + program.adjoint(pushes), r[kept])
            dx, dy = np.split(units * lapack.dgetrs(factor, pivots, units * right)[0], [n])
            du = g.times(program.times(dx) - r, -1)
            du[kept] = dy
            return dx, du

        return solve


class _Wide(_Normal):
    """Eliminate the own rows, which leaves an H with a block for each group, and then Δx."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        count = int(np.searchsorted(program.cones.starts, self._first_own))
        self._cones = Cones(program.cones.sizes[:count])
        self._own_cones = Cones(program.cones.sizes[count:])

    def _inverse_h(self, curvature: Curvature) -> Blocks:
        """By Sherman and Morrison's formula, once for G⁻¹ and once for H⁻¹."""
        program = self.program
        cones = self._own_cones
        grouped = program.own[self._own_balls]
        v = curvature.v[self._first_own :]
        of_balls = 1 / curvature.diagonal[program.of_g][self._own_balls]
        rest = self._outside_balls(curvature)
        a = 1 / (rest + np.bincount(grouped, of_balls, rest.size))
        t = a[grouped] * of_balls * v
        t /= cones.repeat(np.sqrt(1 + cones.sums(t * v * rest[grouped])))
        if program.own.size:
            largest = a / program.x_sizes**2
            largest[grouped] += cones.repeat(cones.sums((t / program.x_sizes[grouped]) ** 2))
            a = np.minimum(a, largest[program.own].max() / _FREE_CURVATURE * program.x_sizes**2)
        return Blocks(a, grouped, cones, t)

    def factorised(self, curvature: Curvature) -> Solve:
        program = self.program
        matrix = program.matrix
        count, n = matrix.shape
        v, own_v = np.split(curvature.v, [self._first_own])
        g = Blocks(curvature.diagonal[count:], self._own_balls, self._own_cones, own_v)
        inverse_h = self._inverse_h(curvature)
        rows = inverse_h.root(matrix.T, 1)
        if v.size:
            of_balls = self._cones.as_rows(v, program.in_balls[: v.size], count)
            rows = np.vstack([rows, of_balls.toarray()])
        inverse = self._inverse(rows, curvature.diagonal[:count])

        def solve(f: Array, r: Array) -> tuple[Array, Array]:
            f = f + np.bincount(program.own, g.times(r[count:], -1), n)
            du = inverse(matrix @ inverse_h.times(f, 1) - r[:count])
            dx = inverse_h.times(f - du @ matrix, 1)
            return dx, np.append(du, g.times(dx[program.own] - r[count:], -1))

        return solve


def dense_system(program: Program) -> System:
    problem = program.problem
    n = program.entries.size
    if program.of_g.start <= n and not problem.model.penalty_terms:
        return _Wide(program)
    rows = program.rows
    is_equality = np.isinf(np.minimum(np.minimum(-rows.least, rows.most), rows.radii))
    is_equality &= rows.curvatures == 0
    is_equality[program.of_loss] = problem.loss.is_constraint and not problem.loss.radius
    kept = np.flatnonzero(is_equality[: program.of_g.start])
    is_small = (kept.size + n) ** 3 / 3 <= 3 * PIECE  # since LU cannot be interrupted
    return _Bordered(program, kept) if kept.size and is_small else _Tall(program)
