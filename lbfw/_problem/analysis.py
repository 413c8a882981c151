"""The operator D of a penalty J(D x), and what is known of DᴴD."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._operators.convert import as_operator
from lbfw._operators.wiring import Calls
from lbfw._penalties.binding import Groups
from lbfw._penalties.penalty import Penalty
from lbfw._problem.survey import Survey
from lbfw._types import Array

# How far, relative to its norm, D may be from a form that is found, and from one that is claimed.
_TOLERANCE, _CLAIM = 1e-12, 1e-9

# An unknown D is decomposed if m n² is at most this, which takes about a tenth of a second.
_MOST_DECOMPOSED = 2e8

# Singular values under this share of the largest are then rounding.
_NULL = 1e-13

# A computed null vector of D has an image of up to this share of ‖D‖.
_FLAT = 32 * EPSILON

# The most for the condition of DᴴD; that of a picture of a million pixels is just under it.
_WELL_CONDITIONED = 1e6


class _Gram(NamedTuple):
    """DᴴD = Qᴴ diag(eigenvalues) Q; or, unless it is `known`, an upper bound."""

    eigenvalues: Array
    known: bool
    basis: Operator | None = None
    width: int = 1  # the reals in an entry of the basis's vectors
    may_narrow: bool = False


class Analysis:
    """D on interleaved vectors, bound for one thread.

    Attributes
    ----------
    basis : (Call, Call) or None
        Q and Qᴴ, where DᴴD = Qᴴ diag(eigenvalues) Q. Without it, Q is the identity.
    fast_basis : (Call, Call) or None
        The same in single precision, which is enough to precondition a step.
    eigenvalues : ndarray
        One for each entry; or just one if there is no basis.
    known : bool
        Whether that is DᴴD itself. If not, it is only an upper bound.
    """

    def __init__(self, penalty: Penalty, x_width: int, nonneg: bool) -> None:
        operator, self.nonneg = penalty._operator, nonneg
        assert operator is not None
        self.width = 2 if operator.dtype.kind == "c" else x_width
        survey = Survey.of(operator, x_width, self.width)  # which tests its adjoint
        self.m, self.n, self.cost = survey.m, survey.n, survey.product_cost
        self.gain = survey.gain
        self.forward, self.adjoint = survey.bind()
        self.basis: Calls | None = None
        self.fast_basis: Calls | None = None
        self.basis_cost, self._memo = 0.0, penalty._memo.setdefault(x_width, {})
        if "gram" not in self._memo:
            self._memo["gram"] = self._examine(penalty, survey, x_width)
        self._adopt(gram := self._memo["gram"])
        self.known, self.square_norm = gram.known, float(gram.eigenvalues.max()) or 1.0

    def _adopt(self, gram: _Gram) -> None:
        self.eigenvalues, pairs = gram.eigenvalues, gram.width == 2
        if gram.basis is not None:
            self.basis = self.fast_basis = algebra.bind(gram.basis, pairs, pairs)
            if gram.may_narrow:
                self.fast_basis = algebra.bind(gram.basis._narrowed(), pairs, pairs)
            self.basis_cost = gram.basis._cost() * gram.width

    def _examine(self, penalty: Penalty, survey: Survey, x_width: int) -> _Gram:
        """Test the claim on DᴴD; without one, find out what can be had cheaply."""
        x = np.random.default_rng(0).standard_normal(self.n)
        image = self.rmatvec(self.matvec(x))
        size = np.linalg.norm(image)
        if penalty._gram is not None:
            basis, eigenvalues = penalty._gram
            gram = _Gram(eigenvalues.repeat(x_width) * self.gain**2, True, basis, x_width, True)
            self._adopt(gram)
            if not np.linalg.norm(image - self.filtered(x, gram.eigenvalues)) <= _CLAIM * size:
                raise ValueError(f"the gram of {penalty!r} is wrong: DᴴD is not Qᴴ diag(e) Q")
            return gram
        square = float(x @ image / (x @ x))
        if square and np.linalg.norm(image - square * x) <= _TOLERANCE * size:
            return _Gram(np.array([square]), True)
        if max(self.m, self.n) * self.n**2 > _MOST_DECOMPOSED:
            return _Gram(np.array([1.01 * survey.norm**2 or 1.0]), False)
        matrix = np.zeros((max(self.m, self.n), self.n))
        matrix[: self.m] = np.transpose([self.matvec(unit) for unit in np.eye(self.n)])
        _, values, rows = np.linalg.svd(matrix, full_matrices=False)
        return _Gram((values > _NULL * values[0]) * values**2, True, as_operator(rows))

    @property
    def chain_step(self) -> float:
        """The c for which (D x)ₖ = c (xₖ₊₁ − xₖ), or zero if there is none."""
        if "chain" not in self._memo:
            self._memo["chain"] = 0.0
            if self.n > 1 and self.m in (self.n - 1, self.n):
                x = np.random.default_rng(0).standard_normal(self.n)
                z, steps = self.matvec(x), np.diff(x, append=x[-1])[: self.m]
                c = float(z @ steps / (steps @ steps))
                if np.linalg.norm(z - c * steps) <= _TOLERANCE * np.linalg.norm(z):
                    self._memo["chain"] = c
        return self._memo["chain"]

    @cached_property
    def well_conditioned(self) -> bool:
        """Whether one solve with DᴴD leaves no more error than a proof allows."""
        return self.known and self.square_norm * self.inverses.max() <= _WELL_CONDITIONED

    def image(self, x: Array, groups: Groups, single: bool) -> Array:
        """Return D x, or zeros if all of it that has a weight is the rounding of x."""
        z = self.matvec(x)
        counted = z if groups.weights.all() else z * groups.counted
        rounding = SINGLE_EPSILON / 2 if single else _FLAT
        return 0 * z if counted @ counted <= rounding**2 * self.square_norm * (x @ x) else z

    def matvec(self, x: Array) -> Array:
        """Return D x."""
        self.forward(x, out := np.empty(self.m))
        return out

    def rmatvec(self, p: Array) -> Array:
        """Return Dᴴp."""
        self.adjoint(p, out := np.empty(self.n))
        return out

    def filtered(self, x: Array, factors: Array) -> Array:
        """Return Qᴴ diag(factors) Q x."""
        if self.basis is None:
            return factors * x
        spectrum, out = np.empty((2, self.n))
        self.basis[0](x, spectrum)
        self.basis[1](spectrum * factors, out)
        return out

    @cached_property
    def inverses(self) -> Array:
        """The eigenvalues of the pseudoinverse of DᴴD."""
        zero = self.eigenvalues <= 0
        return ~zero / (self.eigenvalues + zero)

    @cached_property
    def null_space(self) -> Array:
        """Orthonormal rows that span the x with D x = 0, as far as they are known."""
        if self.basis is None:
            return np.empty((0, self.n))
        zeros = np.flatnonzero(self.eigenvalues <= 0)
        rows, unit = np.empty((zeros.size, self.n)), np.zeros(self.n)
        for row, j in zip(rows, zeros, strict=True):
            unit[j] = 1
            self.basis[1](unit, row)
            unit[j] = 0
            if np.ptp(row) <= _TOLERANCE * abs(row[0]):  # so that a flat x costs exactly nothing
                row[:] = row[0]
        return rows
