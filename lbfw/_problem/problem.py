"""The problem as the methods see it: real, double precision, and of a size near 1."""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._compiled.calls import Call
from lbfw._kernels.task import Task
from lbfw._kernels.vectors import EPSILON
from lbfw._operators.base import COMPLEX, REAL, Operator
from lbfw._operators.convert import convert
from lbfw._problem.survey import Survey, not_finite, power_of_two
from lbfw._types import Array

SINGLE_EPSILON = 2.0**-23

# The most vectors of length m + n that a matrix-free solve holds at once.
_VECTORS = 16

# Columns this many times weaker than the typical one are ordinary scatter, or a probe's error.
_ORDINARY_SPREAD = 10.0


def _vector(value: Any, name: str, shape: tuple[int, ...], operator: Operator) -> Array:
    """Check a finite vector that is flat, a row, a column, or of the operator's `shape`."""
    array, size = _checks.numeric_array(value, name), math.prod(shape)
    if array.size == 0:
        raise ValueError(f"{name} is empty: it has shape {array.shape}")
    if array.size != size or array.shape not in ((size,), (size, 1), (1, size), shape, ()):
        many = name == "b" and array.ndim == 2 and len(array) == size
        raise ValueError(
            f"{name} has shape {array.shape}, but A has shape {operator.shape}: expected {size} "
            "entries" + ("; for a problem in each column, call solve_many" if many else "")
        )
    _checks.require_finite(array, name, samples=name == "b")
    return array.reshape(-1)


def _weights(value: Any, operator: Operator) -> Array:
    if np.ndim(value) == 0:
        return np.full(operator.shape[1], _checks.number(value, "weights"))
    weights = _vector(value, "weights", operator.input_shape, operator)
    if weights.dtype.kind == "c":
        raise TypeError("weights must be real, got complex numbers")
    if weights.min() < 0:
        raise ValueError(
            f"weights must not be negative, got {weights.min()} at index {weights.argmin()}"
        )
    return weights.astype(np.float64)


def wants_single(A: Any, operator: Operator) -> bool:
    """Whether A allows a single precision answer. Our own operators leave that to b."""
    return A is operator or operator._single


class Problem:
    """Checked arguments in internal units, with the products that one run makes.

    Every unit is a power of two, so converting changes no digits: the caller's x is `x_unit`
    times ours, and likewise for b and y.
    """

    def __init__(
        self,
        A: Any,
        b: Any,
        noise_norm: Any = 0.0,
        weights: Any = None,
        nonneg: Any = False,
        real: Any = False,
    ) -> None:
        b = _checks.numeric_array(b, "b")
        self.operator = operator = convert(A, rows=b.size)
        b = _vector(b, "b", operator.output_shape, operator)
        noise = _checks.number(
            0.0 if noise_norm is None else noise_norm, "noise_norm", finite=False
        )
        nonneg, real = _checks.flag(nonneg, "nonneg"), _checks.flag(real, "real")
        y_width = 2 if b.dtype.kind == "c" or operator.dtype == COMPLEX else 1
        width = 1 if real or nonneg else y_width
        _checks.require_memory(
            8.0 * _VECTORS * y_width * sum(operator.shape), f"A of shape {operator.shape}"
        )

        self.weighted, weight_unit = weights is not None, 1.0
        if self.weighted:
            weights = _weights(weights, operator)
            weight_unit = power_of_two(np.median(weights[weights > 0])) / 2 if weights.any() else 1
            weights /= weight_unit
        else:
            weights = np.ones(operator.shape[1])

        self.survey = survey = Survey.of(operator, width, y_width)
        self._own_survey = A is not operator
        self._forward, self._adjoint = forward, adjoint = survey.bind()
        self.forwards, self.adjoints = [forward.counter], [adjoint.counter]  # methods add theirs

        self.single = b.dtype.char in "fF" and wants_single(A, operator)
        data = np.ascontiguousarray(b, REAL if y_width == 1 else COMPLEX).view(REAL)
        self.b_unit = power_of_two(np.abs(data).max())
        self.x_unit, self.y_unit = self.b_unit * survey.gain, weight_unit * survey.gain
        if not 0 < self.x_unit < math.inf:
            raise ValueError("the scales of A and b are so far apart that x is beyond float64")
        data = data / self.b_unit
        self.task = Task(
            forward.address,
            adjoint.address,
            data,
            math.sqrt(np.einsum("i,i", data, data)),
            noise / self.b_unit,
            weights,
            width,
            nonneg,
        )

    def with_noise(self, noise: float) -> "Problem":
        """Return the same problem with another noise norm, in our units; products count here."""
        other = copy.copy(self)
        other.task = self.task._replace(noise=noise)
        return other

    def matvec(self, x: Array) -> Array:
        """Return A x."""
        return self._apply(self._forward, x, self.survey.m)

    def rmatvec(self, y: Array) -> Array:
        """Return Aᴴy."""
        return self._apply(self._adjoint, y, self.survey.n)

    def _apply(self, call: Call, vector: Array, length: int) -> Array:
        out = np.empty(length)
        call(vector, out)
        if not np.isfinite(out).all() and np.isfinite(vector).all():
            raise not_finite(self.operator)
        return out

    def lengths(self, x: Array) -> Array:
        """Return each |xⱼ|, where a complex entry is a pair of reals."""
        return np.linalg.norm(x.reshape(-1, self.task.width), axis=1)

    def misfit(self, x: Array) -> float:
        """Return ‖A x − b‖."""
        return float(np.linalg.norm(self.matvec(x) - self.task.b))

    def products(self) -> tuple[int, int]:
        """Count the products with A and with Aᴴ, on all columns or on some.

        The survey of an `Operator` belongs to it, not to the run that happened to come first.
        """
        forward, adjoint = self.survey.products if self._own_survey else (0, 0)
        return (
            forward + sum(counter[0] for counter in self.forwards),
            adjoint + sum(counter[0] for counter in self.adjoints),
        )

    @property
    def rounding(self) -> float:
        """The relative error of a product: single precision only if Python code rounds it."""
        rounded = self.operator._single and not self.operator.compiled
        return SINGLE_EPSILON if rounded else EPSILON

    @property
    def rounded(self) -> bool:
        """Whether the answer or the products have only single precision."""
        return self.single or self.rounding > EPSILON

    @cached_property
    def free(self) -> Array:
        """The indices of the entries with weight zero."""
        return np.flatnonzero(self.task.weights == 0) if self.weighted else np.empty(0, int)

    @cached_property
    def strengths(self) -> tuple[float, float]:
        """The largest ‖aⱼ‖ / wⱼ, and the smallest as a share of the ordinary range, at most 1.

        A weak column can hide much of the ℓ1 norm behind a small residual, so methods aim
        for a residual smaller by that share.
        """
        if self.operator._row_norm is not None and not self.weighted:
            return self.survey.column_norm, 1.0
        ratios = self.survey.column_norms
        if self.weighted:
            positive = self.task.weights > 0
            ratios = ratios[positive] / self.task.weights[positive]
        largest = float(ratios.max(initial=0.0))
        smallest = float(ratios.min(initial=largest))
        if smallest * _ORDINARY_SPREAD >= largest:
            return largest, 1.0
        ratios = ratios[ratios > EPSILON * largest]
        return largest, min(float(_ORDINARY_SPREAD * ratios.min() / ratios.mean()), 1.0)

    def import_x(self, x: Any, name: str) -> Array:
        """Check a caller's x and convert it to ours."""
        x = _vector(x, name, self.operator.input_shape, self.operator)
        x = _interleave(x, self.task.width) / self.x_unit
        return np.maximum(x, 0) if self.task.nonneg else x

    def import_y(self, y: Any, name: str) -> Array:
        """Check a caller's y and convert it to ours."""
        y = _vector(y, name, self.operator.output_shape, self.operator)
        return _interleave(y, self.survey.y_width) / self.y_unit

    def export_x(self, x: Array) -> Array:
        """Convert our x to the caller's units and dtype."""
        return self._export(x * self.x_unit, self.task.width)

    def export_y(self, y: Array) -> Array:
        """Convert our y to the caller's units and dtype."""
        return self._export(y * self.y_unit, self.survey.y_width)

    def as_returned(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return copies of our x and y, with whatever the caller's dtype would cost them."""
        if not self.single and all(1e-100 < unit < 1e100 for unit in (self.x_unit, self.y_unit)):
            return x.copy(), y.copy()
        with np.errstate(over="ignore"):
            return (
                _interleave(self.export_x(x), self.task.width) / self.x_unit,
                _interleave(self.export_y(y), self.survey.y_width) / self.y_unit,
            )

    def _export(self, vector: Array, width: int) -> Array:
        if self.single:
            with np.errstate(over="ignore"):
                return vector.astype(np.float32).view(np.float32 if width == 1 else np.complex64)
        return vector if width == 1 else vector.view(COMPLEX)


def _interleave(vector: Array, width: int) -> Array:
    if width == 1:
        return np.ascontiguousarray(vector.real, REAL)
    return np.ascontiguousarray(vector, COMPLEX).view(REAL)
