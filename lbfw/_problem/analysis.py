"""The operator D of a penalty J(D x), and what is known of DᴴD."""

from functools import cached_property

import numpy as np

from lbfw._operators import algebra
from lbfw._penalties.penalty import Penalty
from lbfw._problem.survey import Survey
from lbfw._types import Array

# How far DᴴD may be from what is claimed of it, relative to its norm.
_TOLERANCE = 1e-12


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
        self.basis = self.fast_basis = None
        self.basis_cost = 0.0
        if penalty._gram is not None:
            basis, eigenvalues = penalty._gram
            self.basis = algebra.bind(basis, x_width == 2, x_width == 2)
            self.fast_basis = algebra.bind(basis._narrowed(), x_width == 2, x_width == 2)
            self.basis_cost = basis._cost() * x_width
            self.eigenvalues = eigenvalues.repeat(x_width) * self.gain**2
        if x_width not in penalty._memo:
            penalty._memo[x_width] = self._examine(penalty, survey)
        self.known, self.square_norm = penalty._memo[x_width]
        if self.basis is None:
            self.eigenvalues = np.array([self.square_norm])

    def _examine(self, penalty: Penalty, survey: Survey) -> tuple[bool, float]:
        """Test the claim on DᴴD, or find out if it is a multiple of I; return that and ‖D‖²."""
        x = np.random.default_rng(0).standard_normal(self.n)
        image = self.rmatvec(self.matvec(x))
        if self.basis is None:
            square = float(x @ image / (x @ x))
            tight = np.linalg.norm(image - square * x) <= _TOLERANCE * np.linalg.norm(image)
            return (True, square) if tight and square else (False, 1.01 * survey.norm**2 or 1.0)
        claimed = self.filtered(x, self.eigenvalues)
        if not np.linalg.norm(image - claimed) <= 1e3 * _TOLERANCE * np.linalg.norm(image):
            raise ValueError(f"the gram of {penalty!r} is wrong: DᴴD is not Qᴴ diag(e) Q")
        return True, float(self.eigenvalues.max()) or 1.0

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
