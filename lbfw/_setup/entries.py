"""Arguments that are a number, or have one for each entry of x or of b."""

import math
import reprlib
from typing import Any, NamedTuple

import numpy as np

from lbfw import _checks
from lbfw._containers import count_entries
from lbfw._setup.layout import Layout, Shape
from lbfw._types import Array

#: How to give bounds that scipy.optimize.minimize would take.
FROM_PAIRS = (
    "For a (low, high) pair for each entry, as scipy.optimize.minimize takes, pass "
    "bounds=tuple(np.transpose(pairs)), with -np.inf and np.inf in place of None"
)


def _flat(array: Array, name: str, shape: Shape, flat_shape: Shape) -> Array:
    """Return one value for each entry. `flat_shape` is that of a result, so it shows channels."""
    size = math.prod(shape)
    if array.shape in ((size,), (size, 1)):
        return array.ravel()
    if array.shape == flat_shape[:-1]:
        array = array[..., None]
    for whole in (shape, flat_shape):
        lengths = zip(array.shape[::-1], whole[::-1], strict=False)
        if array.ndim <= len(whole) and all(own in (1, length) for own, length in lengths):
            return np.broadcast_to(array, whole).ravel()
    raise ValueError(
        f"{name} has shape {array.shape}: expected a number, {size} entries, or an array that "
        f"broadcasts to shape {shape}"
    )


def for_samples(array: Array, name: str, layout: Layout) -> Array:
    """Return a flat array with one value for each sample of b."""
    return _flat(array, name, layout.operator.output_shape, layout.y_shape)


def unchecked_sample_weights(value: Any, layout: Layout) -> Array:
    """Return one for each sample, with NaN for masked ones."""
    return for_samples(_checks.real_with_gaps(value, "sample_weight"), "sample_weight", layout)


def sample_weights(value: Any, layout: Layout, keep: Array | None = None) -> Array:
    """Check the weights of the samples. Those that `keep` leaves out get zero."""
    weights = unchecked_sample_weights(value, layout)
    if keep is not None:
        weights = np.where(keep, weights, 0.0)
    _checks.require_finite(weights, "sample_weight")
    if weights.min() < 0:
        raise ValueError(
            f"sample_weight must not be negative, got {weights.min()} at index {weights.argmin()}"
        )
    return weights


class Box(NamedTuple):
    """The bounds on x. Each is a number, or a flat array."""

    lower: Array | float = -math.inf
    upper: Array | float = math.inf

    @classmethod
    def of(cls, bounds: Any, nonneg: bool, layout: Layout) -> "Box":
        """Check the caller's two arguments."""
        if bounds is None:
            return cls(0.0) if nonneg else cls()
        if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
            got = reprlib.repr(bounds)
            raise TypeError(f"bounds must be a pair (lower, upper), got {got}. {FROM_PAIRS}")
        try:
            return cls._of_pair(bounds, nonneg, layout)
        except ValueError as error:
            if are_two_pairs(bounds):
                raise ValueError(f"{error}. bounds is (lower, upper). {FROM_PAIRS}") from None
            raise

    @classmethod
    def _of_pair(cls, bounds: Any, nonneg: bool, layout: Layout) -> "Box":
        lower = _bound(bounds[0], -math.inf, "the lower bound", layout)
        upper = _bound(bounds[1], math.inf, "the upper bound", layout)
        if nonneg:
            lower = np.maximum(lower, 0.0)
        is_crossed = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
        if np.count_nonzero(is_crossed):
            j = np.argmax(is_crossed)
            low, high = (
                np.broadcast_to(end, np.shape(is_crossed)).flat[j] for end in (lower, upper)
            )
            raise ValueError(
                f"the bounds{' and nonneg' * nonneg} are crossed: no number is at least {low:g} "
                f"and at most {high:g}, at index {j}"
            )
        return cls(lower, upper)

    def of_pairs(self, size: int) -> "Box":
        """Return it for complex entries. If there are bounds, they hold imaginary parts at zero."""
        if not self.bounded:
            return self
        return Box(*(np.column_stack([np.full(size, end), np.zeros(size)]).ravel() for end in self))

    def require_zero_at(self, is_held: Array) -> None:
        """Refuse bounds that exclude zero where an infinite weight holds x there."""
        is_crossed = is_held & ((self.lower > 0) | (self.upper < 0))
        if is_crossed.any():
            raise ValueError(
                f"weights is infinite at index {is_crossed.argmax()}, which holds x at zero, but "
                "the bounds exclude zero there"
            )

    @property
    def is_cone(self) -> bool:
        """Whether it is x ≥ 0, or no bound at all."""
        are_numbers = isinstance(self.lower, float) and isinstance(self.upper, float)
        return are_numbers and self.upper == math.inf and self.lower in (0, -math.inf)

    @property
    def bounded(self) -> bool:
        return not self.is_cone or self.lower == 0


def are_two_pairs(bounds: Any) -> bool:
    """Whether they are written as two (low, high) pairs would be. Two arrays never are."""
    if isinstance(bounds, np.ndarray):
        return bounds.shape == (2, 2)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return False
    return all(
        isinstance(end, tuple | list) and len(end) == count_entries(end) == 2 for end in bounds
    )


def _bound(value: Any, default: float, name: str, layout: Layout) -> Array | float:
    """Return one number if all are equal."""
    if value is None:
        return default
    if isinstance(value, float) and not math.isnan(value):
        return float(value)
    array = _checks.real_array(value, name)
    shape = layout.operator.input_shape
    own = layout.penalty.shape or ()
    if len(own) > len(shape) or (own and array.shape == own):
        shape = own
    flat = _flat(array, name, shape, layout.x_shape)
    return float(flat[0]) if flat.min() == flat.max() else flat.copy()
