"""What the methods need to know about an operator. Each fact is measured once, on demand."""

import math
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON, extremes
from lbfw._linear import probing
from lbfw._linear.design import Designed, SparseDesign
from lbfw._linear.probing import Product, Spectrum
from lbfw._linear.stored import (
    CACHED_BYTES,
    DenseMatrix,
    Quantised,
    SparseMatrix,
    largest_entry,
    measure_columns,
    stored_matrix,
)
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._operators.excerpt import Excerpt
from lbfw._operators.stored import Dense
from lbfw._operators.wiring import Calls, Scratch
from lbfw._remote.chunks import SAFE_SQUARES
from lbfw._remote.operator import Remote
from lbfw._types import Array

# Within this factor of 1, the fourth power of A's scale still fits in single precision.
_SAFE_SCALE = 2.0**12

# How far ⟨A x, y⟩ and ⟨x, Aᴴy⟩ may differ in double precision.
_ADJOINT_TOLERANCE = 1e-8

# The same in single precision; and how far rows may be from orthonormal and still serve as such.
_LOOSE_TOLERANCE = 1e-3

# Beyond this difference, A is tried on this multiple of x, which has other rounding errors.
_DOUBLE_MISMATCH = 1e-14
_DITHER = 1.3


def power_of_two(value: float) -> float:
    """Return a power of two near `value`: a unit that changes no digits."""
    return math.ldexp(1.0, min(max(math.frexp(value)[1], -1000), 1000))


def _safe_norm(vector: Array) -> float:
    """‖vector‖, safe from overflow."""
    unit = power_of_two(np.abs(vector).max())
    return float(np.linalg.norm(vector / unit)) * unit


def not_finite(operator: Operator) -> ValueError:
    """The error for a product that is not finite."""
    return ValueError(f"{operator!r} returned NaN or infinity for a finite vector")


def _require_finite_parts(operator: Operator) -> None:
    matrix = stored_matrix(operator)
    if isinstance(matrix, DenseMatrix):
        _checks.require_finite(matrix.to_numpy(), "A")
    for part in operator._parts:
        _require_finite_parts(part)


class Properties:
    """An operator as a real m x n matrix on interleaved vectors, multiplied by `gain`.

    Attributes
    ----------
    x_width, y_width : int
        1 if the unknown, or the data, is real, and 2 if it is complex.
    one_channel, channels : Operator, int
        What acts on each column of x by itself, and the number of those.
    gain : float
        The power of two that brings an extreme scale near 1, unless one was given.
    column_norm : float
        The root mean square of the columns' norms, after the gain.
    column_range : (float, float) or None
        The least and the largest of those norms, if the columns are stored.
    row_norm, isometry : float or None
        The c with A Aᴴ = c² I, and the one with Aᴴ A = c² I, if known; before the gain.
    matrix : DenseMatrix or SparseMatrix or None
        The entries for one channel, if its columns are stored.
    remote : Remote or None
        The operator for one channel, if it stays on a cluster.
    design : Design or None
        The matrix, if it is centred and scaled without a copy.
    quantised : Quantised or None
        The 8-bit copy of a real dense matrix, if it was asked for and is worth having.
    rounding : float
        The relative error of a product: single precision only if Python code rounds it.
    products : list of int
        How many, with A and with Aᴴ, these measurements have taken.
    """

    def __init__(
        self,
        operator: Operator,
        x_width: int,
        y_width: int,
        quantise: bool,
        gain: float | None = None,
    ) -> None:
        self.operator = operator
        self.x_width = x_width
        self.y_width = y_width
        self.m = operator.shape[0] * y_width
        self.n = operator.shape[1] * x_width
        self.row_norm = operator._row_norm
        self.isometry = operator._isometry
        self.is_single = operator._single
        self.has_cheap_columns = operator._stores
        self.products = [0, 0]
        self.memo: dict[Hashable, Any] = {}  # what methods keep of A, for all threads
        self._has_given_gain = gain is not None
        self.gain = 1.0 if gain is None else gain
        self.quantised: Quantised | None = None
        one_channel, self.channels = operator._repeats or (operator, 1)
        self.one_channel: Operator = one_channel
        self.matrix = stored_matrix(one_channel)
        self.remote = one_channel if isinstance(one_channel, Remote) else None
        self.design = operator.design if isinstance(operator, Designed) else None
        is_widened = operator.compiled or self.is_remote
        self.rounding = SINGLE_EPSILON if self.is_single and not is_widened else EPSILON
        self.column_range: tuple[float, float] | None = None
        if self.remote is not None:
            self._take_norms(self.remote.column_norms())
        elif self.design is not None:
            self._take_norms(self.design.norms)
            self.column_range = extremes(self.column_norms)
        elif self.matrix is None:
            scale = 1.0 if algebra.is_identity(operator) else self._test_adjoint()
            self._choose_gain(scale)
            self.column_norm = scale * self.gain
        else:
            self._read(self.matrix, quantise and self.is_plain)

    @classmethod
    def of(
        cls, operator: Operator, x_width: int, y_width: int, quantise: bool = False
    ) -> "Properties":
        """Return the operator's properties, which it remembers."""
        key = x_width, y_width, quantise and isinstance(operator, (Dense, Excerpt))
        if key not in operator._memo:
            # They hold a twin, so that dropping the operator frees both at once.
            operator._memo[key] = cls(operator._variant(), *key)
        return operator._memo[key]

    @property
    def is_plain(self) -> bool:
        """Whether the stored matrix is the whole real map: one channel, and nothing complex."""
        return self.matrix is not None and self.matrix.shape == (self.m, self.n)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.matrix or self.design, SparseMatrix | SparseDesign)

    @property
    def isometry_square(self) -> float:
        """The c² with AᴴA = c² I, after the gain."""
        assert self.isometry
        return (self.isometry * self.gain) ** 2

    @property
    def is_remote(self) -> bool:
        """Whether each product is a pass over a cluster, and few columns fit in the caller."""
        return self.remote is not None

    @property
    def fits_in_cache(self) -> bool:
        """Whether A is a dense matrix so small that a product with all of it is as quick as any."""
        if not isinstance(self.matrix, DenseMatrix):
            return False
        return self.matrix.values.nbytes * self.channels <= CACHED_BYTES

    @property
    def dense(self) -> DenseMatrix | None:
        """The real m x n matrix, before the gain, if A is stored as a dense one."""
        return self.matrix if isinstance(self.matrix, DenseMatrix) and self.is_plain else None

    @property
    def product_cost(self) -> float:
        """Roughly the nanoseconds that a product takes. A guess keeps runs repeatable."""
        return self.operator._cost() * self.y_width * 8 / self.operator.dtype.itemsize

    @cached_property
    def narrowed(self) -> Operator | None:
        """The operator with its large transforms in single precision, if it has any."""
        narrowed = self.operator._narrowed()
        return None if narrowed is self.operator else narrowed

    def bind(self, operator: Operator | None = None, scratch: Scratch | None = None) -> Calls:
        """Make the forward and adjoint calls for one thread, of A or of its `narrowed` form."""
        operator = operator or self.operator
        if self.gain != 1:
            operator = algebra.scaled(operator, self.gain)
        return algebra.bind(operator, self.x_width == 2, self.y_width == 2, scratch)

    def _counted_products(self) -> tuple[Product, Product]:
        calls = self.bind()

        def apply(side: int, vector: Array, length: int) -> Array:
            out = np.full(length, np.nan)
            calls[side](vector, out)
            self.products[side] += 1
            return out

        return lambda x: apply(0, x, self.m), lambda y: apply(1, y, self.n)

    def _choose_gain(self, scale: float) -> None:
        if not math.isfinite(scale):
            _require_finite_parts(self.operator)
            raise not_finite(self.operator)
        if scale and not self._has_given_gain and not 1 / _SAFE_SCALE < scale < _SAFE_SCALE:
            self.gain = 1 / power_of_two(scale)

    def _read(self, matrix: DenseMatrix | SparseMatrix, quantise: bool) -> None:
        """Measure the columns of a stored matrix."""
        trial_gain = 1.0
        squares, quantised = measure_columns(matrix, trial_gain, quantise)
        total = float(np.add.reduce(squares))
        if not 1 / SAFE_SQUARES < total < SAFE_SQUARES:
            trial_gain = 1 / power_of_two(largest_entry(matrix))
            squares, quantised = measure_columns(matrix, trial_gain, quantise)
            total = float(np.add.reduce(squares))
        if self.row_norm is not None and math.isfinite(total):
            self._test_adjoint()
        scale = math.sqrt(total / squares.size) / trial_gain
        self._choose_gain(scale)
        self.column_norm = scale * self.gain
        factor = self.gain / trial_gain
        norms = np.sqrt(squares, out=squares)
        if factor != 1:
            norms *= factor
            quantised = quantised and quantised._replace(steps=quantised.steps * factor)
        self.quantised = quantised
        self.column_norms = self._for_each_entry(norms)
        self.column_range = extremes(norms)

    def _take_norms(self, norms: Array) -> None:
        scale = _safe_norm(norms) / math.sqrt(norms.size)
        self._choose_gain(scale)
        self.column_norm = scale * self.gain
        self.column_norms = self._for_each_entry(norms * self.gain)

    def _for_each_entry(self, norms: Array) -> Array:
        return norms if norms.size == self.n else norms.repeat(self.n // norms.size)

    def _look_for_rounding(self, forward: Product, x: Array, ax: Array) -> None:
        """Find out whether Python code computes in single precision, whatever its dtype says."""
        error = _safe_norm(forward(_DITHER * x) / _DITHER - ax)
        if SINGLE_EPSILON / 100 < error / (_safe_norm(ax) or 1.0) < 100 * SINGLE_EPSILON:
            self.rounding = SINGLE_EPSILON

    def _test_adjoint(self) -> float:
        """Refuse a wrong adjoint or a false claim; return a usual column's norm, without gain."""
        rng = np.random.default_rng(0)
        forward, adjoint = self._counted_products()
        x = rng.random(self.n) - 0.5
        ax = forward(x)
        if not np.isfinite(ax).all():
            return math.nan
        # Half of y follows A x, which exposes a wrong scale; half is random, for all else.
        ax_norm = _safe_norm(ax)
        y = probing.white_noise(rng, self.m) / math.sqrt(self.m)
        if ax_norm:
            y += ax / (2 * ax_norm)
        aty = adjoint(y)
        if not np.isfinite(aty).all():
            return math.nan
        left = float(ax @ y)
        right = float(x @ aty)
        mismatch = abs(left - right) / (ax_norm or _safe_norm(aty) or 1.0)
        if mismatch > _DOUBLE_MISMATCH and not (self.is_single or self.operator.compiled):
            self._look_for_rounding(forward, x, ax)
        is_rough = self.is_single or self.rounding > EPSILON
        if mismatch > (_LOOSE_TOLERANCE if is_rough else _ADJOINT_TOLERANCE):
            raise ValueError(
                f"the adjoint of {self.operator!r} is wrong: for random x and y, <A x, y> = "
                f"{left:.9g} but <x, A^H y> = {right:.9g}. It must be the exact conjugate "
                "transpose of a linear map, scale included"
            )
        if self.row_norm and self.x_width == self.y_width:
            ratio = _safe_norm(aty) / _safe_norm(y) / (self.row_norm * self.gain)
            if abs(ratio - 1) > _LOOSE_TOLERANCE:
                raise ValueError(
                    f"{self.operator!r} is said to have orthonormal rows, or parts that do, but "
                    f"|A^H y| is {ratio:.6g} times what that implies; drop orthonormal_rows=True"
                )
        return ax_norm / _safe_norm(x) / self.gain

    @cached_property
    def column_norms(self) -> Array:
        """The norm of each real entry's column: exact if A is a matrix, and otherwise estimated."""
        adjoint = self._counted_products()[1]
        return self._for_each_entry(probing.column_norms(adjoint, self.m, self.x_width))

    @cached_property
    def spectrum(self) -> Spectrum:
        """What one random probe shows of the singular values."""
        if self.row_norm is not None:
            return Spectrum(typical=self.row_norm * self.gain, unevenness=1.0, orthogonal=True)
        probe = np.random.default_rng(2).standard_normal(self.m)
        # Rows beyond the unknowns, and half of complex rows under a real x, may well be idle.
        rank_share = min(self.n / self.m, 1) * self.x_width / self.y_width
        return probing.spectrum(*self._counted_products(), probe, rank_share)

    @cached_property
    def norm(self) -> float:
        """‖A‖₂ after the gain, from below."""
        if self.row_norm is not None and self.x_width == self.y_width:
            return self.row_norm * self.gain
        return probing.spectral_norm(*self._counted_products(), self.m)

    @property
    def norm_bound(self) -> float:
        """The claimed bound on ‖A‖₂ after the gain, or infinity."""
        return (self.operator.norm_bound or math.inf) * self.gain
