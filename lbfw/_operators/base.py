"""The operator class."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike, DTypeLike

from lbfw import _checks
from lbfw._compiled.calls import Call
from lbfw._compiled.plugin_code import frozen_args, portable
from lbfw._kernels import compose
from lbfw._types import Array

REAL, COMPLEX = np.dtype(np.float64), np.dtype(np.complex128)


class Operator:
    """A linear map A, given by two functions.

    Parameters
    ----------
    forward, adjoint : callable
        ``forward(x, out, work, *args)`` fills `out` with A x, and ``adjoint(y, out, work,
        *args)`` fills it with Aᴴ y. The arrays are flat, contiguous and of `dtype`. Functions
        compiled with `lbfw.kernel` run inside the solver's loop; plain ones are called from it.
    input_shape, output_shape : int or tuple of int
        The shapes of x and of A x. `output_shape` defaults to `input_shape`.
    dtype : float or complex
        Whether the entries of A are real or complex. A real operator only ever sees real arrays.
    args : tuple
        Read-only data for the two functions: numbers, arrays and tuples of them.
    work_size : int
        The length of `work`, scratch space that no other thread shares.
    orthonormal_rows : bool
        The claim that A Aᴴ = I.
    norm_bound : float, optional
        The claim that ‖A x‖ ≤ norm_bound ‖x‖ for every x.
    name : str, optional
        What messages call the operator.

    Notes
    -----
    ``A @ x`` is flat, and ``A(x)`` has `output_shape`. ``A @ B``, ``c * A``, ``A[rows]``,
    ``A.T``, ``A.H`` and `lbfw.hstack` make new operators, compiled if their parts are.
    """

    __array_ufunc__ = None  # NumPy leaves `c * A` and `y @ A` to this class
    __iter__ = None  # `A[rows]` does not make it a sequence

    def __init__(
        self,
        forward: Callable[..., None],
        adjoint: Callable[..., None],
        *,
        input_shape: int | tuple[int, ...],
        output_shape: int | tuple[int, ...] | None = None,
        dtype: DTypeLike = float,
        args: tuple[Any, ...] = (),
        work_size: int = 0,
        orthonormal_rows: bool = False,
        norm_bound: float | None = None,
        name: str | None = None,
    ) -> None:
        for role, function in (("forward", forward), ("adjoint", adjoint)):
            if not callable(function):
                raise TypeError(f"{role} must be a function, got {type(function).__name__}")
        input_shape = _checks.as_shape(input_shape)
        self._define(
            (forward, adjoint),
            input_shape if output_shape is None else _checks.as_shape(output_shape),
            input_shape,
            COMPLEX if np.dtype(dtype).kind == "c" else REAL,
            name or "operator",
            args=frozen_args(args, compiled=is_jitted(forward) or is_jitted(adjoint)),
            work_size=_checks.integer(work_size, "work_size"),
            row_norm=1.0 if _checks.flag(orthonormal_rows, "orthonormal_rows") else None,
            bound=None if norm_bound is None else _checks.number(norm_bound, "norm_bound", True),
        )

    def _define(
        self,
        functions: tuple[Callable[..., None], Callable[..., None]],
        output_shape: tuple[int, ...],
        input_shape: tuple[int, ...],
        dtype: np.dtype[Any],
        name: str,
        *,
        parts: tuple[Operator, ...] = (),
        args: tuple[Any, ...] = (),
        work_size: int = 0,
        row_norm: float | None = None,
        bound: float | None = None,
    ) -> None:
        self._forward, self._adjoint = functions
        self._output_shape, self._input_shape = output_shape, input_shape
        self._shape = math.prod(output_shape), math.prod(input_shape)
        self._dtype, self._name = dtype, name
        self._parts = parts  # each reaches the functions as two addresses, before `args`
        self._args, self._work_size = args, work_size
        self._row_norm = row_norm  # c such that A Aᴴ = c² I, if there is one
        self._bound = row_norm if bound is None else bound
        self._single: bool = any(part._single for part in parts)  # entries are float32
        self._stores: bool = len(parts) == 1 and parts[0]._stores  # a column is cheap to read
        self._memo: dict[Any, Any] = {}  # what solves have learned, for later solves

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), as for a matrix."""
        return self._shape

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of x before it is flattened."""
        return self._input_shape

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of A x before it is flattened."""
        return self._output_shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """float64 or complex128."""
        return self._dtype

    @property
    def orthonormal_rows(self) -> bool:
        """Whether A Aᴴ = I is known."""
        return self._row_norm is not None and abs(self._row_norm - 1) < 1e-14

    @property
    def norm_bound(self) -> float | None:
        """An upper bound on ‖A‖₂, if one is known."""
        return self._bound

    @property
    def compiled(self) -> bool:
        """Whether a product runs without calling Python."""
        own = is_jitted(self._forward) and is_jitted(self._adjoint)
        return own and all(part.compiled for part in self._parts)

    def _bind(self, dtype: np.dtype[Any]) -> tuple[Call, Call]:
        """Make forward and adjoint calls on vectors of `dtype`, with their own scratch space."""
        if dtype == self._dtype:
            return self._calls()
        m, n = self._shape
        forward, adjoint = self._calls()
        work = np.empty(m + n)
        return (
            Call(compose.by_parts, (dtype, n), (dtype, m), work, (forward,)),
            Call(compose.by_parts, (dtype, m), (dtype, n), work, (adjoint,)),
        )

    def _calls(self) -> tuple[Call, Call]:
        rows, columns = ((self._dtype, length) for length in self._shape)
        work = np.zeros(self._work_size, self._dtype)
        args = (*(call for part in self._parts for call in part._bind(self._dtype)), *self._args)
        return (
            Call(self._forward, columns, rows, work, args),
            Call(self._adjoint, rows, columns, work, args),
        )

    def _apply(self, values: ArrayLike, adjoint: bool) -> Array:
        array = _checks.numeric_array(values, "the operand (to compose, wrap it in as_operator)")
        m, n = self._shape[::-1] if adjoint else self._shape
        own_shape = self._output_shape if adjoint else self._input_shape
        columns = array.ndim == 2 and array.shape[0] == n
        if not columns and array.shape not in ((n,), own_shape):
            raise ValueError(
                f"cannot apply {'the adjoint of ' * adjoint}{self!r} to shape {array.shape}: "
                f"expected {own_shape}, or {n} rows"
            )
        dtype = COMPLEX if "c" in (array.dtype.kind, self._dtype.kind) else REAL
        vectors = np.require(array.reshape(n, -1).T, dtype, ["C", "W"])
        out = np.empty((len(vectors), m), dtype)
        call = self._bind(dtype)[adjoint]
        for vector, result in zip(vectors, out, strict=True):
            call(vector, result)
        keeps = np.result_type(array.dtype, np.complex64 if dtype == COMPLEX else np.float32)
        return (out.T if columns else out[0]).astype(keeps, copy=False)

    def matvec(self, x: ArrayLike) -> Array:
        """Return A x, for x flat, of `input_shape`, or a matrix of n rows."""
        return self._apply(x, adjoint=False)

    def rmatvec(self, y: ArrayLike) -> Array:
        """Return Aᴴ y, for y flat, of `output_shape`, or a matrix of m rows."""
        return self._apply(y, adjoint=True)

    def __call__(self, x: ArrayLike) -> Array:
        """Return A x in `output_shape`; the columns of a matrix go along one more axis."""
        result = self.matvec(x)
        return result.reshape(self._output_shape + result.shape[1:])

    @property
    def H(self) -> Operator:
        """The adjoint."""
        other = copy.copy(self)
        other._forward, other._adjoint = self._adjoint, self._forward
        other._output_shape, other._input_shape = self._input_shape, self._output_shape
        other._shape, other._name, other._memo = self._shape[::-1], f"({self._name}).H", {}
        other._row_norm = self._row_norm if self._shape[0] == self._shape[1] else None
        return other

    @property
    def T(self) -> Operator:
        """The transpose."""
        return self.H if self._dtype == REAL else algebra.conjugate(self.H)

    def __matmul__(self, other: Any) -> Any:
        return algebra.product(self, other) if isinstance(other, Operator) else self.matvec(other)

    def __rmatmul__(self, other: ArrayLike) -> Array:
        return self.T.matvec(np.transpose(other)).T

    def __mul__(self, factor: complex) -> Operator:
        if not isinstance(factor, numbers.Complex):
            raise TypeError(f"* scales an operator by a number, got {type(factor).__name__}; use @")
        return algebra.scaled(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> Operator:
        return self * (1 / divisor)

    def __neg__(self) -> Operator:
        return self * -1

    def __getitem__(self, rows: ArrayLike | slice) -> Operator:
        """Keep some rows: flat indices in any order, repeats allowed, or a boolean mask."""
        return algebra.selected(self, _checks.row_indices(rows, self._output_shape))

    def __copy__(self) -> Operator:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {key: portable(value) for key, value in vars(self).items()} | {"_memo": {}}

    def __repr__(self) -> str:
        return f"<Operator {self._name}, {self._shape[0]} x {self._shape[1]}, {self._dtype}>"


from lbfw._operators import algebra  # noqa: E402  (it builds on the class above)
