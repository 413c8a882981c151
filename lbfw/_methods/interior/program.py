"""A problem as one saddle point, from the `Piece`s of its functions:

    the least over x of the most over u of   ⟨u, K x − centres⟩ − Σ curvatures u² / 2 − ψ(u).

K has rows of −A, whose u is y; then rows of each D, whose u is p; and last g's *own* rows, each of
which reads one entry of x.
"""

import math
from typing import Any

import numpy as np

from lbfw._functions.losses.ball import Equality
from lbfw._functions.losses.base import Misfit
from lbfw._functions.pieces import Rows, joined
from lbfw._kernels.vectors import TINY
from lbfw._linear.triplets import Triplets
from lbfw._methods.interior.cones import Cones
from lbfw._problem.problem import Point, Problem
from lbfw._types import Array

#: A matrix or a factor may hold this many numbers.
MOST_NUMBERS = 1 << 25


def _stacked(matrices: list[Any]) -> Any:
    if len(matrices) == 1:
        return matrices[0]
    return (
        np.vstack(matrices) if isinstance(matrices[0], np.ndarray) else Triplets.stacked(matrices)
    )


def _pieces(problem: Problem, loss: Misfit, entries: Array) -> tuple[Rows, Rows, Rows]:
    """Return those of the loss, of the terms and of g, for an x that is zero but on `entries`."""
    of_loss = joined(loss.pieces())
    of_loss = of_loss._replace(centres=of_loss.centres - loss.b[of_loss.entries])
    of_terms = [
        piece._replace(entries=term.first + piece.entries)
        for term in problem.model.terms_as_operators()
        for piece in term.h.pieces()
    ]
    places = np.full(problem.A.n, -1)
    places[entries] = np.arange(entries.size)
    of_g = [piece._replace(entries=places[piece.entries]) for piece in problem.g.pieces()]
    return of_loss, joined(of_terms), joined([piece.where(piece.entries >= 0) for piece in of_g])


def _column_norms(matrices: list[Any]) -> Array:
    """Return those of A stacked on each D, scaled to match. They show the units of x."""
    squares, *others = (matrix.T**2 @ np.ones(matrix.shape[0]) for matrix in matrices)
    for other in others:
        is_shared = (squares > 0) & (other > 0)
        ratios = squares[is_shared] / other[is_shared]
        squares = squares + other * (np.exp(np.log(ratios).mean()) if ratios.size else 1.0)
    return np.sqrt(np.where(squares > 0, squares, squares.mean() + TINY))


class Program:
    """Its x has only some `entries`, and the `matrices` of A and each D have only those columns.

    Exact data may be given a `basis`, whose orthonormal rows combine those of A.

    Attributes
    ----------
    rows : Rows
        What the pieces say of each row of K.
    weights : ndarray
        What each row costs for a unit of its size; zero if it has no corner.
    matrix : ndarray or Triplets
        K without its own rows.
    own : ndarray
        The entry that each of those reads.
    x_sizes, row_sizes : ndarray
        About the size of each entry of x, and of K x.
    in_balls : ndarray
        The rows that have a radius, which make the tails of `cones`.
    """

    def __init__(
        self, problem: Problem, entries: Array, matrices: list[Any], basis: Array | None = None
    ) -> None:
        self.problem = problem
        self.entries = entries
        self._basis = basis
        loss = problem.loss
        if basis is not None:
            loss = Equality(basis @ problem.b)
            matrices = [basis @ matrices[0], *matrices[1:]]
        of_loss, of_terms, of_g = _pieces(problem, loss, entries)
        self.of_loss = slice(of_loss.entries.size)
        self.of_terms = slice(self.of_loss.stop, self.of_loss.stop + of_terms.entries.size)
        self.of_g = slice(self.of_terms.stop, None)
        self.rows = rows = joined([of_loss, of_terms, of_g])
        self.own = of_g.entries

        chosen = np.append(of_loss.entries, loss.b.size + of_terms.entries)
        matrix = _stacked([matrices[0] * -1.0, *matrices[1:]])
        has_all = np.array_equal(chosen, np.arange(matrix.shape[0]))
        self.matrix = matrix if has_all else matrix[chosen]
        self._transposed = self.matrix.T

        self.curvatures = rows.curvatures.copy()
        self.curvatures[self.of_loss] *= problem.loss.lam
        weights = np.minimum(np.minimum(-rows.least, rows.most), rows.radii)
        self.weights = np.where(weights < math.inf, weights, 0.0)
        self.in_balls = np.flatnonzero(rows.radii < math.inf)
        firsts = np.flatnonzero(rows.begins_run[self.in_balls])
        self.cones = Cones(np.diff(np.append(firsts, self.in_balls.size)))

        norms = _column_norms(matrices)
        self.x_sizes = problem.scale / math.sqrt(min(entries.size, problem.A.m)) / norms
        sizes = np.sqrt(self.matrix**2 @ self.x_sizes**2)
        sizes = np.append(sizes, self.x_sizes[self.own])
        self.row_sizes = np.where(sizes > 0, sizes, sizes.mean() + TINY)

    def times(self, x: Array) -> Array:
        """Return K x."""
        return np.concatenate([self.matrix @ x, x[self.own]])

    def adjoint(self, u: Array) -> Array:
        """Return Kᵀu."""
        of_own = np.bincount(self.own, u[self.of_g], self.entries.size)
        return self._transposed @ u[: self.of_g.start] + of_own

    def linearised(self, u: Array) -> tuple[Array, Array]:
        """Return the first and the second derivative of what the maximum subtracts."""
        slopes = self.rows.centres + self.curvatures * u
        curvatures = self.curvatures.copy()
        if (bend := self.problem.loss.bend) is not None:
            of_slopes, of_curvatures = bend(u[self.of_loss])
            slopes[self.of_loss] += of_slopes
            curvatures[self.of_loss] += of_curvatures
        return slopes, curvatures

    def whole_x(self, x: Array) -> Array:
        whole = np.zeros(self.problem.A.n)
        whole[self.entries] = x
        return whole

    def point(self, x: Array, u: Array) -> Point:
        """Return them in the whole problem's terms."""
        model = self.problem.model
        places = self.rows.entries
        if self._basis is None:
            y = np.bincount(places[self.of_loss], u[self.of_loss], model.A.m)
        else:
            y = u[self.of_loss] @ self._basis
        p = np.bincount(places[self.of_terms], u[self.of_terms], model.p_size)
        return Point(self.whole_x(x), y, p if model.terms else None)
