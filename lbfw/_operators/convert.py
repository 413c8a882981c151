"""Whatever users pass as A becomes an `Operator`."""

import copy
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._operators import algebra, stored
from lbfw._operators.base import Operator
from lbfw._types import Array


def _foreign_product(foreign: Any, method: str, vector: Array, out: Array, single: bool) -> None:
    if single:
        vector = vector.astype(np.complex64 if vector.dtype.kind == "c" else np.float32)
    try:
        result = np.asarray(getattr(foreign, method)(vector))
    except NotImplementedError as error:
        raise TypeError(f"A needs a working {method}, but: {error}") from error
    except ValueError as error:
        raise ValueError(
            f"A.{method} failed on a vector of length {vector.size}; it must return one of "
            f"length {out.size}: {error}"
        ) from error
    if result.size != out.size or result.dtype.kind not in "biufc":
        raise ValueError(
            f"A.{method} returned shape {result.shape} and dtype {result.dtype}, "
            f"expected numbers of length {out.size}"
        )
    if result.dtype.kind == "c" and out.dtype.kind != "c":
        rounding = 1e3 * np.finfo(result.dtype).eps * np.abs(result.real).max()
        if np.abs(result.imag).max() > rounding:
            raise TypeError(f"A.{method} returned complex numbers, but A.dtype is real")
        result = result.real
    out[:] = result.reshape(-1)


def matvec(x: Array, out: Array, work: Array, foreign: Any, single: bool) -> None:
    _foreign_product(foreign, "matvec", x, out, single)


def rmatvec(y: Array, out: Array, work: Array, foreign: Any, single: bool) -> None:
    _foreign_product(foreign, "rmatvec", y, out, single)


def _from_foreign(foreign: Any, rows: int | None) -> Operator:
    if not hasattr(foreign, "rmatvec"):
        raise TypeError(f"A ({type(foreign).__name__}) has matvec but no rmatvec, its adjoint")
    shape, dtype = getattr(foreign, "shape", None), getattr(foreign, "dtype", None)
    if shape is None:
        if rows is None:
            raise TypeError(f"A ({type(foreign).__name__}) needs a shape attribute, (m, n)")
        shape = rows, np.size(foreign.rmatvec(np.zeros(rows)))
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"A.shape must be (m, n) and not empty, got {shape}")
    if dtype is None:
        dtype = np.asarray(foreign.matvec(np.zeros(shape[1]))).dtype
    single = _checks.floating_dtype(np.dtype(dtype)).char in "fF"
    dims, dimsd = getattr(foreign, "dims", shape[1]), getattr(foreign, "dimsd", shape[0])  # PyLops
    operator = Operator(
        matvec,
        rmatvec,
        input_shape=dims if np.prod(dims) == shape[1] else shape[1],
        output_shape=dimsd if np.prod(dimsd) == shape[0] else shape[0],
        dtype=dtype,
        args=(foreign, single),
        name=type(foreign).__name__,
    )
    operator._single = single
    return operator


def convert(A: Any, rows: int | None = None) -> Operator:
    """Wrap A without reading its entries; `rows` is used if A cannot tell its own shape."""
    if isinstance(A, Operator):
        return A
    sparse = sys.modules.get("scipy.sparse")  # if it was never imported, A is not from it
    if sparse is not None and sparse.issparse(A):
        return stored.from_sparse(A)
    if hasattr(A, "matvec"):
        return _from_foreign(A, rows)
    return stored.from_dense(A)


def as_operator(A: Any, *, orthonormal_rows: bool = False) -> Operator:
    """Return A as an `Operator`, so that it composes and its set-up is shared between solves.

    Parameters
    ----------
    A : Operator, array_like, sparse matrix, or object with matvec and rmatvec
        A contiguous array is not copied, so do not change it while the operator is in use.
    orthonormal_rows : bool
        Adds the claim that A Aᴴ = I.
    """
    operator = convert(A)
    if _checks.flag(orthonormal_rows, "orthonormal_rows"):
        operator = copy.copy(operator)
        operator._row_norm = operator._bound = 1.0
        operator._memo = {}
    return operator


def hstack(operators: Iterable[Any]) -> Operator:
    """Return the operators side by side, [A₁ A₂ ...], for a signal sparse in several bases.

    Each may be anything that `as_operator` accepts. The input is their inputs, flattened and
    joined in order.
    """
    parts = [convert(operator) for operator in operators]
    if not parts:
        raise ValueError("hstack needs at least one operator")
    return algebra.stacked(parts)
