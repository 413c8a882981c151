"""A product and its adjoint, given as two functions that each take an array and return one."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._types import Array

Shape = tuple[int, ...]
Function = Callable[[Array], Any]

_WITH_SHAPES = "lbfw.as_operator((forward, adjoint), input_shape=..., output_shape=...)"

# A function may refuse all but its own dtype, as PyTorch's do. It is offered these in turn.
_DTYPES = "dfDF"


def has_imaginary_part(values: Array) -> bool:
    if values.dtype.kind != "c":
        return False
    rounding = 1e3 * np.finfo(values.dtype).eps * np.abs(values.real).max()
    return bool(np.abs(values.imag).max() > rounding)


def is_pair(A: Any) -> bool:
    """Whether A is two functions. Any other number of them is refused."""
    items = A if isinstance(A, tuple | list) else (A,)
    are_functions = [callable(item) and not hasattr(item, "__array__") for item in items[:3]]
    if any(are_functions) and are_functions != [True, True]:
        raise TypeError(
            "a function is an operator only together with its adjoint: pass the pair, as in "
            f"lbfw.solve((forward, adjoint), b) or {_WITH_SHAPES}, where each takes an array and "
            "returns one"
        )
    return any(are_functions)


def _probe(function: Function, role: str, shape: Shape) -> tuple[Array, bool]:
    """Return what it makes of a random array, and whether it works in single precision."""
    values = np.random.default_rng(0).standard_normal(shape)
    errors = []
    for dtype in _DTYPES:
        try:
            returned = function(values.astype(dtype))
        except Exception as error:
            errors.append(error)
            continue
        result = _checks.numeric_array(returned, f"the result of {role}")
        if not result.size:
            raise ValueError(f"{role} returned an empty array for one of shape {shape}")
        return np.atleast_1d(result), dtype in "fF" or result.dtype.char in "fF"
    raise ValueError(
        f"{role} failed on an array of shape {shape}, with {errors[0]!r}. The order is (forward, "
        f"adjoint); to call them on other shapes, pass {_WITH_SHAPES}"
    ) from errors[0]


def _require_shape(result: Array, expected: Shape, role: str, given: Shape) -> None:
    may_be_flat = result.ndim == 1 or len(expected) == 1
    if result.shape != expected and not (may_be_flat and result.size == math.prod(expected)):
        raise ValueError(
            f"{role} returned shape {result.shape} for an array of shape {given}, expected "
            f"{expected}"
        )


class Pair:
    """The functions as `matvec` and `rmatvec`. One call of each tells what they are.

    `domains` says whether x, and A x, is complex. If only one is, as when the adjoint ends by
    taking the real part, the map is linear only over the reals.
    """

    def __init__(
        self,
        forward: Function,
        adjoint: Function,
        input_shape: Shape | None,
        output_shape: Shape | None,
    ) -> None:
        if output_shape is not None:
            x, is_adjoint_single = _probe(adjoint, "adjoint", output_shape)
            input_shape = input_shape or x.shape
            y, is_forward_single = _probe(forward, "forward", input_shape)
        elif input_shape is not None:
            y, is_forward_single = _probe(forward, "forward", input_shape)
            output_shape = y.shape
            x, is_adjoint_single = _probe(adjoint, "adjoint", output_shape)
        else:
            raise TypeError(
                f"a pair of functions cannot tell its shapes here; pass {_WITH_SHAPES}, with at "
                "least one of the two shapes"
            )
        _require_shape(x, input_shape, "adjoint", output_shape)
        _require_shape(y, output_shape, "forward", input_shape)
        self._forward = forward
        self._adjoint = adjoint
        self.input_shape = input_shape
        self.output_shape = output_shape
        self.is_single = is_forward_single or is_adjoint_single
        self.domains = has_imaginary_part(x), has_imaginary_part(y)

    # Each function gets a copy, which it may overwrite or keep.

    def matvec(self, x: Array) -> Any:
        return self._forward(x.reshape(self.input_shape).copy())

    def rmatvec(self, y: Array) -> Any:
        return self._adjoint(y.reshape(self.output_shape).copy())
