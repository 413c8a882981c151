"""Operators made of other operators, and what each keeps of its parts' properties."""

from __future__ import annotations

import cmath
import functools
import math
from typing import Any

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._kernels import compose
from lbfw._operators.base import COMPLEX, REAL, Operator
from lbfw._types import Array


def _composite(*definition: Any, kind: type[Operator] = Operator, **details: Any) -> Operator:
    operator = object.__new__(kind)
    operator._define(*definition, **details)
    return operator


def _times(first: float | None, second: float | None) -> float | None:
    return None if first is None or second is None else first * second


def _hypot(first: float | None, second: float | None) -> float | None:
    return None if first is None or second is None else math.hypot(first, second)


def product(a: Operator, b: Operator) -> Operator:
    """Return A B."""
    if a.shape[1] != b.shape[0]:
        raise ValueError(f"cannot multiply operators of shapes {a.shape} and {b.shape}")
    return _composite(
        (compose.product_forward, compose.product_adjoint),
        a.output_shape,
        b.input_shape,
        np.result_type(a.dtype, b.dtype),
        f"{a._name} @ {b._name}",
        parts=(a, b),
        work_size=a.shape[1],
        row_norm=_times(a._row_norm, b._row_norm),
        bound=_times(a.norm_bound, b.norm_bound),
    )


def scaled(a: Operator, factor: Any) -> Operator:
    """Return c A."""
    if not cmath.isfinite(factor):
        raise ValueError(f"an operator's factor must be finite, got {factor}")
    factor = complex(factor) if factor.imag else float(factor.real)
    return _composite(
        (compose.scaled_forward, compose.scaled_adjoint),
        a.output_shape,
        a.input_shape,
        COMPLEX if factor.imag else a.dtype,
        f"{factor:g} * {a._name}",
        parts=(a,),
        args=(factor,),
        row_norm=_times(a._row_norm, abs(factor) or None),
        bound=_times(a.norm_bound, abs(factor) or None),
    )


def selected(a: Operator, rows: Array) -> Operator:
    """Return A[rows], for checked indices."""
    repeats = int(np.bincount(rows.view(np.int64)).max())
    return _composite(
        (compose.select_forward, compose.select_adjoint),
        rows.shape,
        a.input_shape,
        a.dtype,
        f"({a._name})[rows]" if a._parts else f"{a._name}[rows]",
        parts=(a,),
        args=(rows,),
        work_size=a.shape[0],
        row_norm=a._row_norm if repeats == 1 else None,
        bound=_times(a.norm_bound, math.sqrt(repeats)),
    )


def _beside(a: Operator, b: Operator) -> Operator:
    if a.shape[0] != b.shape[0]:
        raise ValueError(f"hstack needs equal numbers of rows, got shapes {a.shape} and {b.shape}")
    return _composite(
        (compose.stack_forward, compose.stack_adjoint),
        max(a.output_shape, b.output_shape, key=len),
        (a.shape[1] + b.shape[1],),
        np.result_type(a.dtype, b.dtype),
        f"[{a._name}, {b._name}]",
        parts=(a, b),
        args=(a.shape[1],),
        work_size=a.shape[0],
        row_norm=_hypot(a._row_norm, b._row_norm),
        bound=_hypot(a.norm_bound, b.norm_bound),
    )


def stacked(operators: list[Operator]) -> Operator:
    """Return [A₁ A₂ ...]."""
    return functools.reduce(_beside, operators)


class _Conjugate(Operator):
    def _calls(self) -> tuple[Call, Call]:
        rows, columns = ((COMPLEX, length) for length in self.shape)
        forward, adjoint = self._parts[0]._bind(COMPLEX)
        work = np.empty(max(self.shape), COMPLEX)
        return (
            Call(self._forward, columns, rows, work, (forward,)),
            Call(self._adjoint, rows, columns, work, (adjoint,)),
        )

    @property
    def H(self) -> Operator:
        return conjugate(self._parts[0].H)


def conjugate(a: Operator) -> Operator:
    """Return a complex A with its entries conjugated."""
    return _composite(
        (compose.conjugated, compose.conjugated),
        a.output_shape,
        a.input_shape,
        a.dtype,
        f"conj({a._name})",
        kind=_Conjugate,
        parts=(a,),
        row_norm=a._row_norm,
        bound=a.norm_bound,
    )


def bind_real_input(a: Operator) -> tuple[Call, Call]:
    """Make calls for A on real x with complex A x, and for its adjoint, Re(Aᴴy).

    Real factors on the right stay in real arithmetic.
    """
    rows, columns = (COMPLEX, a.shape[0]), (REAL, a.shape[1])
    if a._forward is compose.product_forward and a._parts[1].dtype == REAL:
        work = np.empty(a._work_size)
        parts = (*bind_real_input(a._parts[0]), *a._parts[1]._bind(REAL))
        return (
            Call(a._forward, columns, rows, work, parts),
            Call(a._adjoint, rows, columns, work, parts),
        )
    (forward, adjoint), work = a._bind(COMPLEX), np.empty(a.shape[1], COMPLEX)
    return (
        Call(compose.from_real, columns, rows, work, (forward,)),
        Call(compose.to_real, rows, columns, work, (adjoint,)),
    )
