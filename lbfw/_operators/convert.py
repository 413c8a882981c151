"""Whatever users pass as A becomes an `Operator`."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lbfw import _checks
from lbfw._operators import algebra, stored
from lbfw._operators.base import Operator
from lbfw._operators.pair import Pair, Shape, has_imaginary_part, is_pair
from lbfw._remote.operator import gathered, is_sparse
from lbfw._types import Array

# A longer vector is scaled down for a product in single precision, which it might overflow.
_LONGEST_SINGLE = 1e12


def _foreign_product(foreign: Any, method: str, vector: Array, out: Array, single: bool) -> None:
    if single and _LONGEST_SINGLE < (length := np.linalg.norm(vector)) < math.inf:
        _foreign_product(foreign, method, vector / length, out, single)
        out *= length
        return
    if single:
        vector = vector.astype(np.complex64 if vector.dtype.kind == "c" else np.float32)
    try:
        result = getattr(foreign, method)(vector)
    except NotImplementedError as error:
        raise TypeError(f"A needs a working {method}, but: {error}") from error
    except ValueError as error:
        raise ValueError(
            f"A.{method} failed on a vector of length {vector.size}; it must return one of "
            f"length {out.size}: {error}"
        ) from error
    result = _checks.as_array(result, f"the result of A.{method}")
    if result.size != out.size or result.dtype.kind not in "biufc":
        raise ValueError(
            f"A.{method} returned shape {result.shape} and dtype {result.dtype}, "
            f"expected numbers of length {out.size}"
        )
    if result.dtype.kind == "c" and out.dtype.kind != "c":
        if has_imaginary_part(result):
            raise TypeError(f"A.{method} returned complex numbers, but A.dtype is real")
        result = result.real
    out[:] = result.reshape(-1)


def matvec(
    x: Array, out: Array, work: Array, foreign: Any, single: bool, domains: tuple[bool, bool]
) -> None:
    _foreign_product(foreign, "matvec", x if domains[0] else x.real.copy(), out, single)
    if not domains[1]:
        out.imag = 0


def rmatvec(
    y: Array, out: Array, work: Array, foreign: Any, single: bool, domains: tuple[bool, bool]
) -> None:
    _foreign_product(foreign, "rmatvec", y if domains[1] else y.real.copy(), out, single)
    if not domains[0]:
        out.imag = 0


def _gives_complex(foreign: Any, shape: tuple[int, int], dtype: type) -> tuple[bool, bool]:
    """Whether the adjoint, and the operator, makes complex numbers of a vector of this dtype."""
    rng = np.random.default_rng(0)

    def probe(method: Callable[[Array], Array], length: int) -> bool:
        vector: Array = rng.standard_normal(2 * length).view(dtype)[:length]
        try:
            result = method(vector)
        except (TypeError, ValueError):  # it takes only real numbers
            result = method(vector.real.copy())
        return has_imaginary_part(np.asarray(result))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        # These are the methods that PyLops has subclasses write; they leave its counters alone.
        return probe(foreign._rmatvec, shape[0]), probe(foreign._matvec, shape[1])


def _pylops_domains(
    foreign: Any, shape: tuple[int, int], dtype: DTypeLike
) -> tuple[tuple[bool, bool] | None, DTypeLike]:
    """Return the `_domains` of a PyLops operator, and the dtype to wrap it with.

    It marks most maps that are linear only over the reals with ``clinear=False``, but not those
    of `toreal`, and their dtypes tell nothing.
    """
    is_real = np.dtype(dtype).kind != "c"
    if foreign.clinear and is_real and not any(_gives_complex(foreign, shape, float)):
        return None, dtype
    found = _gives_complex(foreign, shape, complex)
    if not any(found):
        return None, float
    return None if foreign.clinear and all(found) else found, complex


def _from_foreign(foreign: Any, rows: int | None) -> Operator:
    if not hasattr(foreign, "rmatvec"):
        raise TypeError(f"A ({type(foreign).__name__}) has matvec but no rmatvec, its adjoint")
    shape = getattr(foreign, "shape", None)
    dtype = getattr(foreign, "dtype", None)
    if shape is None:
        if rows is None:
            raise TypeError(f"A ({type(foreign).__name__}) needs a shape attribute, (m, n)")
        shape = rows, np.size(foreign.rmatvec(np.zeros(rows)))
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"A.shape must be (m, n) and not empty, got {shape}")
    if dtype is None:
        dtype = np.asarray(foreign.matvec(np.zeros(shape[1]))).dtype
    single = _checks.floating_dtype(np.dtype(dtype)).char in "fF"
    domains = None
    if hasattr(foreign, "clinear") and hasattr(foreign, "_rmatvec"):
        with contextlib.suppress(NotImplementedError, ValueError):  # its first product says why
            domains, dtype = _pylops_domains(foreign, shape, dtype)
    # PyLops calls its shapes `dims` and `dimsd`.
    dims = getattr(foreign, "dims", shape[1])
    dimsd = getattr(foreign, "dimsd", shape[0])
    shapes = (
        dims if np.prod(dims) == shape[1] else shape[1],
        dimsd if np.prod(dimsd) == shape[0] else shape[0],
    )
    return _wrapped(foreign, shapes, dtype, single, domains)


def _from_pair(functions: Any, input_shape: Any, output_shape: Any) -> Operator:
    forward, adjoint = functions
    given = (
        None if each is None else _checks.as_shape(each) for each in (input_shape, output_shape)
    )
    pair = Pair(forward, adjoint, *given)
    shapes = pair.input_shape, pair.output_shape
    dtype = complex if any(pair.domains) else float
    is_real_linear = pair.domains[0] != pair.domains[1]
    return _wrapped(pair, shapes, dtype, pair.is_single, pair.domains if is_real_linear else None)


def _wrapped(
    foreign: Any,
    shapes: tuple[Any, Any],
    dtype: DTypeLike,
    single: bool,
    domains: tuple[bool, bool] | None,
) -> Operator:
    operator = Operator(
        matvec,
        rmatvec,
        input_shape=shapes[0],
        output_shape=shapes[1],
        dtype=dtype,
        args=(foreign, single, domains or (True, True)),
        name=type(foreign).__name__,
    )
    operator._single = single
    operator._domains = domains
    return operator


def convert(
    A: Any,
    rows: int | None = None,
    lasting: bool = False,
    input_shape: int | Shape | None = None,
    output_shape: int | Shape | None = None,
) -> Operator:
    """Wrap A. `rows` is for an object that cannot tell its shape, and the shapes for two functions.

    A `lasting` operator outlives the user's call, so it must not share indices that could change.
    """
    if isinstance(A, Operator):
        return A
    if hasattr(A, "matvec"):
        return _from_foreign(A, rows)
    if is_pair(A):
        return _from_pair(A, input_shape, output_shape)
    A = gathered(A)
    if is_sparse(A):
        return stored.from_sparse(A, copy=lasting)
    return stored.from_dense(A)


def _reshaped(
    old: tuple[int, ...], new: int | tuple[int, ...] | None, name: str
) -> tuple[int, ...]:
    shape = old if new is None else _checks.as_shape(new)
    if math.prod(shape) != math.prod(old):
        raise ValueError(f"{name} must have {math.prod(old)} entries, got {shape}")
    return shape


def as_operator(
    A: Any,
    *,
    orthonormal_rows: bool = False,
    orthonormal_columns: bool = False,
    norm_bound: float | None = None,
    input_shape: int | tuple[int, ...] | None = None,
    output_shape: int | tuple[int, ...] | None = None,
    name: str | None = None,
) -> Operator:
    """Return A as an `Operator`, so that it composes and its set-up is shared between solves.

    Parameters
    ----------
    A : Operator, array_like, sparse matrix, object with matvec and rmatvec, or pair of functions
        A contiguous array is not copied, so do not change it while the operator is in use. In a
        pair ``(forward, adjoint)``, each takes an array and returns one.
    orthonormal_rows, orthonormal_columns, norm_bound
        Claims to add to those that are known, as for `Operator`.
    input_shape, output_shape, name
        Replacements for A's own. A shape must keep its number of entries. A pair of functions
        needs at least one of the shapes, and is called on arrays of those shapes.

    Examples
    --------
    >>> import lbfw
    >>> A = lbfw.as_operator([[0, 1], [1, 0]], orthonormal_rows=True, output_shape=(2, 1))
    >>> A([3.0, 4.0]).tolist(), A.norm_bound
    ([[4.0], [3.0]], 1.0)
    >>> import numpy as np
    >>> lbfw.as_operator((np.transpose, np.transpose), input_shape=(2, 3)).output_shape
    (3, 2)
    """
    operator = convert(A, lasting=True, input_shape=input_shape, output_shape=output_shape)
    changes = norm_bound, input_shape, output_shape, name
    if orthonormal_rows is orthonormal_columns is False and all(each is None for each in changes):
        return operator
    operator = operator._variant()
    operator._add_claims(orthonormal_rows, orthonormal_columns, norm_bound)
    operator._input_shape = _reshaped(operator._input_shape, input_shape, "input_shape")
    operator._output_shape = _reshaped(operator._output_shape, output_shape, "output_shape")
    operator._name = name or operator._name
    return operator


def _operands(operators: Iterable[Any], verb: str) -> list[Operator]:
    if isinstance(operators, Operator):
        raise TypeError(f"{verb} takes a list of operators, got one operator")
    parts = [convert(operator, lasting=True) for operator in operators]
    if not parts:
        raise ValueError(f"{verb} needs at least one operator")
    return parts


def hstack(operators: Iterable[Any]) -> Operator:
    """Return the operators side by side, [A₁ A₂ ...], for a signal sparse in several bases.

    Each may be anything that `as_operator` accepts. The input is their inputs, flattened and
    joined in order.

    Examples
    --------
    >>> import lbfw
    >>> lbfw.hstack([[[1, 2]], [[3]]]) @ [1.0, 1.0, 1.0]
    array([6.])
    """
    return algebra.stacked(_operands(operators, "hstack"))


def vstack(operators: Iterable[Any]) -> Operator:
    """Return the operators one above another, for one signal seen by several instruments.

    Each may be anything that `as_operator` accepts. The output is their outputs, flattened and
    joined in order; if all have one shape, `output_shape` counts them on a new first axis.

    Examples
    --------
    >>> import lbfw
    >>> lbfw.vstack([[[1, 2]], [[3, 4]]]) @ [1.0, 1.0]
    array([3., 7.])
    """
    return algebra.stacked_down(_operands(operators, "vstack"))


def kron(operators: Iterable[Any]) -> Operator:
    """Return the Kronecker product A₁ ⊗ A₂ ⊗ ...: the first along the first axis, and so on.

    Each may be anything that `as_operator` accepts, or the length of an axis to leave alone.
    The shapes of the input and of the output are those of the operators, joined.

    Examples
    --------
    >>> import lbfw
    >>> row_sums = lbfw.kron([2, [[1, 1, 1]]])
    >>> row_sums([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]).tolist()
    [[6.0], [15.0]]
    """
    if not isinstance(operators, Operator):
        factors = (_checks.scalar(each, "a length") for each in operators)
        operators = [
            identity(_checks.as_shape(a)) if isinstance(a, numbers.Integral) else a for a in factors
        ]
    product = algebra.kronecker(_operands(operators, "kron"))
    _checks.require_memory(8.0 * max(product.shape), f"a vector for {product!r}")
    return product


def identity(shape: Shape) -> Operator:
    return algebra.scaling(Operator._blank(), shape, 1.0)
