"""What is known of DᴴD, for the operator D of a term h(D x)."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lbfw._linear.linear_map import LinearMap
from lbfw._linear.span import thin_svd
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._operators.convert import as_operator
from lbfw._operators.wiring import Calls
from lbfw._types import Array

#: How far, relative to its norm, D may be from a form that it is found to have.
FORM_TOLERANCE = 1e-12

# The same for one that is claimed.
_CLAIM_TOLERANCE = 1e-9

# An unknown D is decomposed if m n² is at most this, which takes about a tenth of a second.
_MOST_DECOMPOSED = 2e8

#: Up to this many free directions are always worth storing.
FEW_COLUMNS = 16

# Singular values under this share of the largest are then rounding.
_RANK_TOLERANCE = 1e-13

#: The Lanczos estimate of ‖D‖ or ‖A‖ is from below; this many times it is from above.
NORM_MARGIN = 1.01


def is_storable(nullity: int, n: int) -> bool:
    """Whether a null space of vectors of length n is small enough to factorise."""
    return nullity <= FEW_COLUMNS or nullity**2 * n <= _MOST_DECOMPOSED


class Decomposition(NamedTuple):
    """DᴴD = Qᴴ diag(eigenvalues) Q; or, unless it is `exact`, an upper bound."""

    eigenvalues: Array  # one for each real entry, or just one if there is no basis
    exact: bool
    basis: Operator | None = None  # Q
    is_complex: bool = False  # whether Q acts on pairs of real numbers
    annuls_constants: bool = False  # all that is known of the null space, unless it is exact


class Gram:
    """A decomposition, bound for one thread."""

    def __init__(self, decomposition: Decomposition, n: int) -> None:
        self.decomposition = decomposition
        self.eigenvalues = decomposition.eigenvalues
        self.exact = decomposition.exact
        self.has_basis = decomposition.basis is not None
        largest = float(self.eigenvalues.max())
        self.norm = largest if largest > 0 else 1.0  # of DᴴD; any will do if D is zero
        self._n = n

    def _bound(self, narrow: bool) -> Calls:
        basis = self.decomposition.basis
        is_complex = self.decomposition.is_complex
        assert basis is not None
        return algebra.bind(basis._narrowed() if narrow else basis, is_complex, is_complex)

    @cached_property
    def basis(self) -> Calls:
        """Q and Qᴴ."""
        return self._bound(narrow=False)

    @cached_property
    def narrow_basis(self) -> Calls:
        """The same in single precision, which is enough to precondition a step."""
        return self._bound(narrow=True)

    @property
    def basis_cost(self) -> float:
        """Roughly the nanoseconds of a product with Q."""
        basis = self.decomposition.basis
        if basis is None:
            return 0.0
        return basis._cost() * (2 if self.decomposition.is_complex else 1)

    @cached_property
    def inverses(self) -> Array:
        """The eigenvalues of the pseudoinverse."""
        return 1 / np.where(self.eigenvalues > 0, self.eigenvalues, np.inf)

    def filtered(self, x: Array, factors: Array) -> Array:
        """Return Qᴴ diag(factors) Q x."""
        if not self.has_basis:
            return factors * x
        spectrum = np.empty(self._n)
        self.basis[0](x, spectrum)
        out = np.empty(self._n)
        self.basis[1](spectrum * factors, out)
        return out

    @cached_property
    def knows_null_space(self) -> bool:
        """Whether `null_space` is all of it. One that is too large to factorise is left out."""
        return self.exact and is_storable(int(np.count_nonzero(self.eigenvalues <= 0)), self._n)

    @cached_property
    def null_space(self) -> Array:
        """Orthonormal rows that span the x with D x = 0, as far as they are known."""
        if not (self.has_basis and self.knows_null_space):
            return np.full((int(self.decomposition.annuls_constants), self._n), self._n**-0.5)
        zeros = np.flatnonzero(self.eigenvalues <= 0)
        rows = np.empty((zeros.size, self._n))
        unit = np.zeros(self._n)
        for row, j in zip(rows, zeros, strict=True):
            unit[j] = 1
            self.basis[1](unit, row)
            unit[j] = 0
            if np.ptp(row) <= FORM_TOLERANCE * abs(row[0]):  # so that it costs exactly nothing
                row[:] = row[0]
        return rows


def bounded_by(square_norm: float, n: int) -> Gram:
    """Return the DᴴD of which only a bound on the norm is known."""
    return Gram(Decomposition(np.array([square_norm]), exact=False), n)


def cosine_basis(shape: int | tuple[int, ...], axes: tuple[int, ...] | None = None) -> Operator:
    """Return the Q of differences. It is a bundled plugin's, which imports all of lbfw."""
    from lbfw_builtin.fourier import dct

    return dct(shape, axes=axes)


def can_decompose(D: LinearMap) -> bool:
    return max(D.m, D.n) * D.n**2 <= _MOST_DECOMPOSED


def decompose(D: LinearMap, claim: tuple[Operator, Array] | None, name: str) -> Decomposition:
    """Test the claim on DᴴD; without one, find out what can be had cheaply."""
    x = np.random.default_rng(0).random(D.n) - 0.5
    image = D.rmatvec(D.matvec(x))
    size = np.linalg.norm(image)
    if claim is not None:
        width = D.properties.x_width
        eigenvalues = claim[1].repeat(width) * D.properties.gain**2
        claimed = Decomposition(eigenvalues, exact=True, basis=claim[0], is_complex=width == 2)
        error = np.linalg.norm(image - Gram(claimed, D.n).filtered(x, eigenvalues))
        if not error <= _CLAIM_TOLERANCE * size:
            raise ValueError(f"the gram of {name} is wrong: D^H D is not Q^H diag(e) Q")
        return claimed
    square = float(x @ image / (x @ x))
    if square and np.linalg.norm(image - square * x) <= FORM_TOLERANCE * size:
        return Decomposition(np.array([square]), exact=True)
    if not can_decompose(D):
        bound = np.array([(NORM_MARGIN * D.properties.norm) ** 2])
        return Decomposition(bound, exact=False, annuls_constants=not D.matvec(np.ones(D.n)).any())
    matrix = np.zeros((max(D.m, D.n), D.n))
    matrix[: D.m] = D.columns(np.arange(D.n)).T
    _, values, rows = thin_svd(matrix)
    values[values <= _RANK_TOLERANCE * values[0]] = 0
    return Decomposition(values**2, exact=True, basis=as_operator(rows))
