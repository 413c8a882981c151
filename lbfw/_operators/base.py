"""The operator class."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike, DTypeLike

from lbfw import _checks, _costs
from lbfw._compiled.plugin_code import consistent, frozen_args
from lbfw._operators import algebra, wiring
from lbfw._operators.node import Node
from lbfw._operators.wiring import COMPLEX, REAL
from lbfw._rows import as_rows
from lbfw._types import Array

__all__ = ["COMPLEX", "REAL", "Operator"]


# A claim of orthonormality survives this much rounding in the factors that scale it.
_UNIT_ROUNDING = 1e-14


def _vector_dtypes(own: np.dtype[Any], others: Iterable[DTypeLike]) -> str:
    """Return the characters of the dtypes that a leaf takes."""
    allowed = "DF" if own == COMPLEX else "dfDF"
    if not isinstance(others, tuple | list):
        raise TypeError(f"dtypes must be a tuple of dtypes, got {others!r}")
    takes = own.char + "".join(np.dtype(other).char for other in others)
    if set(takes) - set(allowed):
        names = ", ".join(str(np.dtype(char)) for char in allowed[1:])
        raise ValueError(f"the dtypes of a {own} operator may be {names}, got {others!r}")
    return takes


class Operator(Node):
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
        Whether the entries of A are real or complex. A real operator gets a complex signal as two
        real ones.
    args : tuple
        Read-only data for the two functions: numbers, arrays and tuples of them.
    work_size : int
        The length of `work`, scratch space that no other thread shares.
    orthonormal_rows, orthonormal_columns : bool
        The claims that A Aᴴ = I, and that Aᴴ A = I.
    norm_bound : float, optional
        The claim that ‖A x‖ ≤ norm_bound ‖x‖ for every x.
    name : str, optional
        What messages call the operator.
    adjoint_args : tuple, optional
        What `adjoint` takes in place of `args`, so that one function can serve as both.
    dtypes : tuple of dtype
        Further dtypes that the functions take for their three arrays: single precision, or complex
        for a real operator. In single precision the floating-point arrays in `args` are so too.
    cost : float, optional
        Roughly the nanoseconds of a product. Giving it also lets lbfw run compiled functions on
        threads of its own. If one raises there, it is called again on the caller's thread.
    setup : callable, optional
        ``setup(dtype, cores)`` returns a tuple that follows `args`. It is called anew for each
        thread and what it returns is never pickled, so it can hold a library's plan.
    divisible : bool
        The functions take two last arguments, ``piece, pieces``, and fill only that share of
        `out`. With a `cost`, the pieces of a large product run side by side.

    Notes
    -----
    ``A @ x`` is flat, and ``A(x)`` has `output_shape`. ``A @ B``, ``A + B``, ``c * A``,
    ``A[rows]``, ``A.T``, ``A.H``, `lbfw.hstack`, `lbfw.vstack` and `lbfw.kron` make new
    operators, compiled if their parts are.

    Examples
    --------
    >>> import lbfw
    >>> def reverse(x, out, work):
    ...     out[:] = x[::-1]
    >>> A = lbfw.Operator(reverse, reverse, input_shape=3, orthonormal_rows=True)
    >>> A @ [1.0, 2.0, 3.0]
    array([3., 2., 1.])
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
        orthonormal_columns: bool = False,
        norm_bound: float | None = None,
        name: str | None = None,
        adjoint_args: tuple[Any, ...] | None = None,
        dtypes: tuple[DTypeLike, ...] = (),
        cost: float | None = None,
        setup: Callable[[np.dtype[Any], int], tuple[Any, ...]] | None = None,
        divisible: bool = False,
    ) -> None:
        for role, function in (("forward", forward), ("adjoint", adjoint), ("setup", setup)):
            if not callable(function) and (role != "setup" or function is not None):
                raise TypeError(f"{role} must be a function, got {type(function).__name__}")
        input_shape = _checks.as_shape(input_shape)
        self._define(
            input_shape if output_shape is None else _checks.as_shape(output_shape),
            input_shape,
            COMPLEX if np.dtype(dtype).kind == "c" else REAL,
            name or "operator",
        )
        self._forward = forward
        self._adjoint = adjoint
        self._setup = setup
        self._compiled = is_jitted(forward) and is_jitted(adjoint)
        self._fixed = frozen_args(args, compiled=is_jitted(forward) or is_jitted(adjoint))
        if adjoint_args is not None:
            self._adjoint_fixed = frozen_args(adjoint_args, compiled=is_jitted(adjoint))
        frozen = self._fixed, self._adjoint_fixed
        self._fixed, self._adjoint_fixed = consistent((args, adjoint_args), frozen)
        self._work_size = _checks.length(work_size, "work_size")
        self._takes = _vector_dtypes(self._dtype, dtypes)
        self._concurrent = self._compiled and cost is not None
        self._divisible = _checks.flag(divisible, "divisible")
        self._nanoseconds = self._guess() if cost is None else _checks.number(cost, "cost")
        self._add_claims(orthonormal_rows, orthonormal_columns, norm_bound)

    def _guess(self) -> float:
        size = max(self._shape) * self._dtype.itemsize // REAL.itemsize
        data = sum(arg.nbytes for arg in self._fixed if isinstance(arg, np.ndarray))
        passes = _costs.BUTTERFLY * size * math.log2(size + 1)
        overhead = 0 if self._compiled else _costs.PYTHON_OPERATOR
        return passes + _costs.OPERATOR_BYTE * data + overhead

    def _add_claims(self, rows: bool, columns: bool, bound: float | None) -> None:
        """Record a user's claims beside those already known."""
        self._claim(
            1.0 if _checks.flag(rows, "orthonormal_rows") else self._row_norm,
            1.0 if _checks.flag(columns, "orthonormal_columns") else self._isometry,
            self._bound,
        )
        if bound is not None:
            self._bound = min(_checks.number(bound, "norm_bound", True), self._bound or math.inf)

    @staticmethod
    def _blank() -> Any:
        return object.__new__(Operator)

    def _narrowed(self) -> Operator:
        """Return the same map, its large transforms in single precision; itself if none gains."""
        return algebra.narrowed(self)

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
        return self._row_norm is not None and abs(self._row_norm - 1) < _UNIT_ROUNDING

    @property
    def orthonormal_columns(self) -> bool:
        """Whether Aᴴ A = I is known."""
        return self._isometry is not None and abs(self._isometry - 1) < _UNIT_ROUNDING

    @property
    def norm_bound(self) -> float | None:
        """An upper bound on ‖A‖₂, if one is known."""
        return self._bound

    @property
    def compiled(self) -> bool:
        """Whether a product runs without calling Python."""
        return self._compiled

    def _apply(self, values: ArrayLike, adjoint: bool) -> Array:
        array = _checks.numeric_array(values, "the operand (to compose, wrap it in as_operator)")
        m, n = self._shape[::-1] if adjoint else self._shape
        own_shape = self._output_shape if adjoint else self._input_shape
        columns = array.ndim == 2 and array.shape[0] == n
        if not columns and array.shape not in ((n,), own_shape):
            subject = f"the adjoint of {self!r}" if adjoint else repr(self)
            raise ValueError(
                f"cannot apply {subject} to shape {array.shape}: expected {own_shape}, or {n} rows"
            )
        dtype = COMPLEX if "c" in (array.dtype.kind, self._dtype.kind) else REAL
        vectors = np.ascontiguousarray(array.reshape(n, -1).T, dtype)
        if not vectors.flags.writeable:
            vectors = vectors.copy()
        out = np.empty((len(vectors), m), dtype)
        # Calls are bound once and lent to one thread at a time.
        idle = self._cache.setdefault((dtype, wiring.threads(self._nanoseconds)), [])
        calls = wiring.take(idle, lambda: self._bind(dtype))
        for k in range(len(out)):
            calls[adjoint](vectors[k], out[k])
        idle.append(calls)
        if self._domains and not self._domains[not adjoint]:
            out = out.real
            array = array.real
        keeps = np.promote_types(array.dtype, wiring.single_dtype(out.dtype))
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
        columns = () if np.shape(x) == self._input_shape else result.shape[1:]
        return result.reshape(self._output_shape + columns)

    @property
    def H(self) -> Operator:
        """The adjoint."""
        return self._flip()

    @property
    def T(self) -> Operator:
        """The transpose."""
        return self.H if self._dtype == REAL else algebra.conjugate(self.H)

    def __matmul__(self, other: Any) -> Any:
        return algebra.product(self, other) if isinstance(other, Operator) else self.matvec(other)

    def __rmatmul__(self, other: ArrayLike) -> Array:
        return self.T.matvec(_checks.as_array(other, "the operand").T).T

    def __add__(self, other: Operator) -> Operator:
        if not isinstance(other, Operator):
            raise TypeError(
                f"an operator adds only to another, got {type(other).__name__}; wrap a matrix in "
                "as_operator"
            )
        return algebra.added(self, other)

    def __radd__(self, other: Any) -> Operator:
        return self if type(other) is int and other == 0 else self + other  # `sum` starts from 0

    def __sub__(self, other: Operator) -> Operator:
        return self + -other

    def __mul__(self, factor: complex) -> Operator:
        factor = _checks.scalar(factor, "the factor of an operator")
        if not isinstance(factor, numbers.Complex):
            raise TypeError(f"* scales an operator by a number, got {type(factor).__name__}; use @")
        return algebra.scaled(self, complex(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> Operator:
        return self * (1 / _checks.scalar(divisor, "the divisor of an operator"))

    def __neg__(self) -> Operator:
        return self * -1

    def __getitem__(self, rows: ArrayLike | slice) -> Operator:
        """Keep some rows: flat indices in any order, repeats allowed, or a mask that broadcasts."""
        return algebra.selected(self, as_rows(rows, self._output_shape))

    def __repr__(self) -> str:
        return f"<Operator {self._name}, {self._shape[0]} x {self._shape[1]}, {self._dtype}>"
