"""A least squares problem on a tall A, in no more rows than A has columns, and one.

With W the roots of the sample weights, Cholesky's factor R of (W A)ᴴ W A gives W A = Q R, where Q
has orthonormal columns and is never formed. For any x₀ with the residual r₀ = b − A x₀,

    ‖W (b − A x)‖² = ‖R x₀ + Qᴴ W r₀ − R x‖² + ρ²,    ρ² = ‖W r₀‖² − ‖Qᴴ W r₀‖².

So ρ is the datum of one more row, which is zero. x₀ is the least squares fit, since the rounding
of R then touches only x − x₀, and nothing cancels in ρ.
"""

import math

import numpy as np

from lbfw._functions.losses.ball import Ball, Equality
from lbfw._functions.losses.base import Misfit
from lbfw._functions.losses.squares import Squares
from lbfw._kernels.vectors import EPSILON, dot
from lbfw._linear.stacked import Stacked
from lbfw._operators.stored import Dense
from lbfw._operators.wiring import COMPLEX, REAL
from lbfw._problem.free import fit_free
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import Point, Problem
from lbfw._remote.surrogate.base import Surrogate, local_map
from lbfw._types import Array

# From this many rows for each column, AᴴA and the few copies that it needs are a fifth of A.
_TALL = 20


def _cholesky(normal: Array) -> tuple[Array, Array]:
    """Return the columns that are independent, and R with a last row of zeros.

    On those columns R is triangular. This overwrites the matrix.
    """
    from scipy.linalg import get_lapack_funcs

    n = len(normal)
    norms = np.sqrt(normal.diagonal().real)
    norms[norms == 0] = 1.0
    normal /= norms
    normal /= norms[:, None]
    pivoted = get_lapack_funcs("pstrf", (normal,))
    # The transpose has LAPACK's order, and its lower factor is Rᵀ.
    lower, order, rank, _ = pivoted(normal.T, tol=n * EPSILON, lower=True, overwrite_a=True)
    order -= 1
    factor = np.zeros((rank + 1, n), normal.dtype)
    for i in range(rank):
        factor[i, order[i:]] = lower[i:, i] * norms[order[i:]]
    return order[:rank], factor


class Compression(Surrogate):
    """`weights` has an entry for each real number of `b`."""

    def __init__(self, problem: Problem, weights: Array) -> None:
        model = problem.model
        properties = model.A.properties
        remote = properties.remote
        assert remote is not None
        self.b = problem.b
        self.weights = weights
        self._A = model.A
        self._as_returned = problem.as_returned
        self._dtype = REAL if properties.x_width == 1 else COMPLEX
        roots = np.sqrt(weights[:: weights.size // remote.shape[0]])
        normal = remote.normal_matrix(properties.gain * roots)
        self._independent, self._factor = _cholesky(normal.real if self._dtype == REAL else normal)
        A = local_map(Dense(self._factor), properties, properties.x_width, gain=1.0)
        self._model = Model(A, model.g, model.terms)

        fit = self._combination(self._projection(self.b))
        self._residual = problem.residual(fit)
        self._projected = self._projection(self._residual)
        square = dot(self._residual, weights * self._residual)
        self._outside = math.sqrt(max(square - dot(self._projected, self._projected), 0.0))
        self._data = A.matvec(fit) + self._projected
        self._last_row = A.m - A.m // len(self._factor)
        self._data[self._last_row] = self._outside
        self._free_fit = fit_free(self._model, self._data)

    def _rows(self, vector: Array) -> Array:
        """Return a view with a column for each channel."""
        return vector.view(self._dtype).reshape(-1, self._A.properties.channels)

    def _solve(self, right: Array, adjoint: bool) -> Array:
        from scipy.linalg import solve_triangular

        triangle = self._factor[:-1, self._independent]
        return solve_triangular(triangle, right, trans="C" if adjoint else "N", check_finite=False)

    def _projection(self, residual: Array) -> Array:
        """Return Qᴴ W r, and a row of zeros."""
        correlations = self._rows(self._A.rmatvec(self.weights * residual))
        projected = np.zeros(self._model.A.m)
        self._rows(projected)[:-1] = self._solve(correlations[self._independent], adjoint=True)
        return projected

    def _combination(self, u: Array) -> Array:
        """Return an x with W A x = Q u. The last row of u is not used."""
        x = np.zeros(self._A.n)
        self._rows(x)[self._independent] = self._solve(self._rows(u)[:-1], adjoint=False)
        return x

    def of(self, problem: Problem) -> Problem:
        loss: Misfit = Equality(self._data)
        if not problem.loss.is_constraint:
            loss = Squares(self._data, problem.loss.lam)
        elif problem.loss.radius:
            loss = Ball(self._data, problem.loss.radius)
        return Problem(self._model, loss, self._free_fit)

    def lower(self, point: Point) -> Point:
        return Point(point.x, None, point.p)

    def _share(self, y: Array) -> float:
        """Return the multiple of W r₀ that the last row of y stands for."""
        return y[self._last_row] / self._outside if self._outside else 0.0

    def lift(self, points: list[Point]) -> list[Point]:
        """Take y = W (Q u + t W r₀). The same pass finds each A x, which a proof will ask for."""
        xs = [self._as_returned(Point(point.x)).x for point in points]
        ys = [point.y for point in points if point.y is not None]
        combinations = [self._combination(y - self._share(y) * self._projected) for y in ys]
        images = Stacked(self._A, 2 * len(ys)).matvecs(np.array(combinations + xs))
        return [
            Point(x, self.weights * (image + self._share(y) * self._residual), point.p)
            for x, y, image, point in zip(xs, ys, images[: len(ys)], points, strict=True)
        ]


@per_model
def _recent(model: Model) -> list[Compression]:
    """Return a store for the last one, which each λ asks for again."""
    return []


def compression_of(problem: Problem) -> Compression | None:
    """Return that of a tall A, if the loss is squares with a weight for each row."""
    remote = problem.A.properties.remote
    assert remote is not None
    m, n = remote.chunks.shape
    if m < _TALL * n or problem.loss.square_weights is None:
        return None
    weights = np.full(problem.A.m, problem.loss.square_weights)
    if np.ptp(weights.reshape(remote.shape[0], -1), axis=1).any():
        return None
    recent = _recent(problem.model)
    if not (recent and recent[0].b is problem.b and np.array_equal(recent[0].weights, weights)):
        recent[:] = [Compression(problem, weights)]
    return recent[0]
