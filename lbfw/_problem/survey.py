"""What the methods need to know about A. Each fact is measured once for an operator, on demand."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lbfw import _checks
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._operators.stored import Dense, Sparse
from lbfw._operators.wiring import Calls
from lbfw._problem import sketch
from lbfw._types import Array

# Within this factor of 1, the fourth power of A's scale still fits in single precision.
_SAFE_SCALE = 2.0**12

# Random products that estimate a column's norm to within a factor of about two.
_NORM_PROBES = 4

# A sum of squares within this factor of 1 has neither overflowed nor lost its small terms.
_SAFE_SQUARES = 1e200

# How far ⟨A x, y⟩ and ⟨x, Aᴴy⟩ may differ.
_ADJOINT_TOLERANCE = 1e-8

# The same, for products in single precision.
_SINGLE_ADJOINT_TOLERANCE = 1e-3

# How far rows may be from orthonormal and still serve as such.
_CLAIM_TOLERANCE = 1e-3

# A squared angle below this is rounding, even in single precision.
_PARALLEL = 1e-10

# The Lanczos estimate of ‖A‖² stops once a step raises it by less than this share.
_NORM_TOLERANCE = 1e-5

_MOST_LANCZOS_STEPS = 100


def power_of_two(value: float) -> float:
    """Return a power of two near `value`: a unit that changes no digits."""
    return math.ldexp(1.0, min(max(math.frexp(value)[1], -1000), 1000))


def _size(vector: Array) -> float:
    """‖vector‖, safe from overflow."""
    unit = power_of_two(np.abs(vector).max())
    return float(np.linalg.norm(vector / unit)) * unit


def not_finite(operator: Operator) -> ValueError:
    """The error for a product that is not finite."""
    return ValueError(f"{operator!r} returned NaN or infinity for a finite vector")


def _require_finite_parts(operator: Operator) -> None:
    if isinstance(operator, Dense):
        matrix = operator._stored.T if operator._by_columns else operator._stored
        _checks.require_finite(matrix, "A")
    for part in operator._parts:
        _require_finite_parts(part)


# Singular values count as even up to this unevenness; a Gaussian matrix's is under 2.
_EVEN = 2.5


class Spectrum(NamedTuple):
    typical: float  # a singular value s
    unevenness: float  # E s⁴ / (E s²)², which is 1 if all are equal
    orthogonal: bool  # A Aᴴ = typical² I, at least before x is required to be real

    @property
    def uneven(self) -> bool:
        return self.unevenness > _EVEN


class Survey:
    """An operator as a real linear map between interleaved vectors, scaled by `gain`.

    Attributes
    ----------
    x_width, y_width : int
        1 if the unknown, or the data, is real, and 2 if it is complex.
    gain : float
        The power of two that A is multiplied by, to bring an extreme scale near 1.
    column_norm : float
        The root mean square of the columns' norms, after the gain.
    matrix : Dense or Sparse or None
        The operator, or the one that it applies to several columns, if its columns are stored.
    coarse : Coarse or None
        The 8-bit copy of a real dense matrix, made if `sketched`.
    """

    def __init__(self, operator: Operator, x_width: int, y_width: int, sketched: bool) -> None:
        self.operator, self.x_width, self.y_width = operator, x_width, y_width
        self.m, self.n = operator.shape[0] * y_width, operator.shape[1] * x_width
        self.products = [0, 0]  # with A and with Aᴴ, made for this survey
        self.gain = 1.0
        self.onto_range: Callable[[Array], Array] = np.asarray  # where A's rows are dependent
        self.coarse: sketch.Coarse | None = None
        matrix: Any = operator._repeats[0] if operator._repeats else operator
        stored = isinstance(matrix, Dense) or (isinstance(matrix, Sparse) and matrix._by_columns)
        self.matrix: Dense | Sparse | None = matrix if stored else None
        if stored:
            self._read(matrix, sketched and (self.m, self.n) == matrix.shape)
        else:
            self.column_norm = self._test_adjoint()
            self._choose_gain(self.column_norm)
            self.column_norm *= self.gain

    @classmethod
    def of(cls, operator: Operator, x_width: int, y_width: int, sketched: bool = False) -> "Survey":
        """Return the operator's survey, making it on first use."""
        key = x_width, y_width, sketched and isinstance(operator, Dense)
        if key not in operator._memo:
            # The survey holds a twin, so that dropping the operator frees both at once.
            operator._memo[key] = cls(operator._variant(), *key)
        return operator._memo[key]

    @cached_property
    def narrowed(self) -> Operator:
        """The operator with its large transforms in single precision."""
        return self.operator._narrowed()

    def bind(self, narrow: bool = False) -> Calls:
        """Make forward and adjoint calls for one thread, if `narrow` in single precision inside."""
        operator = self.narrowed if narrow else self.operator
        operator = operator if self.gain == 1 else algebra.scaled(operator, self.gain)
        return algebra.bind(operator, self.x_width == 2, self.y_width == 2)

    def _product(self, calls: Calls, vector: Array, adjoint: bool) -> Array:
        out = np.full(self.n if adjoint else self.m, np.nan)
        calls[adjoint](vector, out)
        self.products[adjoint] += 1
        return out

    def _choose_gain(self, scale: float) -> None:
        if not math.isfinite(scale):
            _require_finite_parts(self.operator)
            raise not_finite(self.operator)
        if scale and not 1 / _SAFE_SCALE < scale < _SAFE_SCALE:
            self.gain = 1 / power_of_two(scale)

    def _read(self, matrix: Dense | Sparse, sketched: bool) -> None:
        """Measure the columns of a stored matrix."""
        gain = 1.0
        squares, coarse = sketch.read(matrix, gain, sketched)
        if not 1 / _SAFE_SQUARES < (total := squares.sum()) < _SAFE_SQUARES:
            entries = matrix._stored if isinstance(matrix, Dense) else matrix._values
            gain = 1 / power_of_two(np.abs(entries).max(initial=0.0))
            squares, coarse = sketch.read(matrix, gain, sketched)
            total = squares.sum()
        if self.operator._row_norm is not None and math.isfinite(total):
            self._test_adjoint()
        scale = math.sqrt(total / squares.size) / gain
        self._choose_gain(scale)
        self.column_norm, factor = scale * self.gain, self.gain / gain
        self._norms = np.sqrt(squares) * factor
        self.coarse = coarse and coarse._replace(steps=coarse.steps * factor)

    def _test_adjoint(self) -> float:
        """Refuse a wrong adjoint or a false claim; return the typical norm of a column."""
        rng, calls = np.random.default_rng(0), self.bind()
        x = rng.random(self.n) - 0.5
        ax = self._product(calls, x, adjoint=False)
        if not np.isfinite(ax).all():
            return math.nan
        # Half of y follows A x, which exposes a wrong scale; half is random, for all else.
        size = _size(ax)
        y = (rng.random(self.m) - 0.5) / math.sqrt(self.m / 12) + ax / (2 * size or 1)
        aty = self._product(calls, y, adjoint=True)
        if not np.isfinite(aty).all():
            return math.nan
        left, right = float(ax @ y), float(x @ aty)
        allowed = _SINGLE_ADJOINT_TOLERANCE if self.operator._single else _ADJOINT_TOLERANCE
        if abs(left - right) > allowed * (size or _size(aty)):
            raise ValueError(
                f"the adjoint of {self.operator!r} is wrong: for random x and y, ⟨A x, y⟩ = "
                f"{left:.9g} but ⟨x, Aᴴy⟩ = {right:.9g}. It must be the exact conjugate transpose "
                "of a linear map, scale included"
            )
        claimed = self.operator._row_norm
        if claimed and self.x_width == self.y_width:
            ratio = _size(aty) / _size(y) / claimed
            if abs(ratio - 1) > _CLAIM_TOLERANCE:
                raise ValueError(
                    f"{self.operator!r} is said to have orthonormal rows, or parts that do, but "
                    f"‖Aᴴy‖ is {ratio:.6g} times what that implies; drop orthonormal_rows=True"
                )
        return size / _size(x)

    @cached_property
    def column_norms(self) -> Array:
        """The norm of each real entry's column; from E |⟨aⱼ, g⟩|² for white g unless stored."""
        if self.matrix is not None:
            width = self.n // self._norms.size
            return self._norms.repeat(width) if width > 1 else self._norms
        rng, calls = np.random.default_rng(1), self.bind()
        squares = np.zeros(self.n)
        for _ in range(_NORM_PROBES):
            squares += self._product(calls, rng.standard_normal(self.m), adjoint=True) ** 2
        squares = squares.reshape(-1, self.x_width).mean(axis=1).repeat(self.x_width)
        return np.sqrt(squares / _NORM_PROBES)

    @cached_property
    def spectrum(self) -> Spectrum:
        """What one random probe shows of the singular values."""
        if self.operator._row_norm is not None:
            return Spectrum(self.operator._row_norm * self.gain, 1.0, True)
        calls = self.bind()
        g = self.onto_range(np.random.default_rng(2).standard_normal(self.m))
        h = self._product(calls, g, adjoint=True)
        q = self._product(calls, h, adjoint=False)
        if not h.any():
            return Spectrum(1.0, math.inf, False)
        ratio = float((q @ q) * (g @ g) / (h @ h) ** 2)  # 1 only if A Aᴴ g is parallel to g
        # Rows beyond the unknowns, and half of complex rows under a real x, may well be idle.
        busy = min(self.n / self.m, 1) * self.x_width / self.y_width
        return Spectrum(math.sqrt(q @ q / (h @ h)), ratio * busy, ratio < 1 + _PARALLEL)

    @cached_property
    def norm(self) -> float:
        """‖A‖₂ after the gain, from below, by Lanczos iteration on A Aᴴ."""
        if self.operator._row_norm is not None and self.x_width == self.y_width:
            return self.operator._row_norm * self.gain
        calls = self.bind()
        q = np.random.default_rng(3).standard_normal(self.m)
        q, before, beta, top = q / np.linalg.norm(q), 0 * q, 0.0, 0.0
        tridiagonal = np.zeros((_MOST_LANCZOS_STEPS + 1,) * 2)
        for k in range(_MOST_LANCZOS_STEPS):
            w = self._product(calls, self._product(calls, q, adjoint=True), adjoint=False)
            tridiagonal[k, k] = alpha = q @ w
            w -= alpha * q + beta * before
            tridiagonal[k + 1, k] = beta = float(np.linalg.norm(w))
            last, top = top, np.linalg.eigvalsh(tridiagonal[: k + 1, : k + 1])[-1]
            if min(top - last, beta) <= _NORM_TOLERANCE * top:
                break
            q, before = w / beta, q
        return math.sqrt(max(top, 0.0))

    @property
    def product_cost(self) -> float:
        """Roughly the nanoseconds that a product takes. A guess keeps runs repeatable."""
        return self.operator._cost() * self.y_width * 8 / self.operator.dtype.itemsize
