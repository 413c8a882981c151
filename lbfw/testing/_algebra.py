"""Checks that an operator is the linear map that it claims to be, from a few products."""

import math

import numpy as np
from numpy.linalg import norm

from lbfw._operators.base import Operator
from lbfw._types import Array
from lbfw.testing._report import Failure

# Relative errors that pass. They leave room for long sums and for tables of twelve digits.
_DOUBLE = 1e-9
_SINGLE = 1e-4

# Enough Lanczos steps to come within about 0.1% of the norm, whatever the spectrum.
_LANCZOS_STEPS = 60


def _tolerance(op: Operator) -> float:
    return _SINGLE if op._single else _DOUBLE


def _distance(first: Array, second: Array) -> float:
    size = max(norm(first), norm(second))
    return float(norm(first - second) / size) if size else float(norm(first - second))


def same(first: Array, second: Array, op: Operator, single: bool = False) -> bool:
    """Whether two results of `op` differ by no more than rounding; NaN equals nothing."""
    return _distance(first, second) <= (_SINGLE if single else _tolerance(op))


def random_vector(rng: np.random.Generator, op: Operator, size: int) -> Array:
    """Draw a Gaussian vector of the dtype of `op`."""
    return rng.standard_normal(size * op.dtype.itemsize // 8).view(op.dtype)


def _nonlinearity(op: Operator, rng: np.random.Generator) -> float:
    """Return the largest relative error in A(u + c v) = A u + c A v, for A and for Aᴴ."""
    errors = []
    for side in (op, op.H):
        u, v = (random_vector(rng, op, side.shape[1]) for _ in range(2))
        c = -0.7 + 1.3j if op.dtype.kind == "c" else -0.7
        # Thresholds and clipping show only at some scales, and shortcuts only on sparse input.
        for w in (u, 1e-6 * u, 1e6 * u, np.where(np.arange(u.size) % 16, 0, u)):
            z = v * np.abs(w).max()
            errors.append(_distance(side @ (w + c * z), side @ w + c * (side @ z)))
    return float(np.max(errors))


def dtypes(op: Operator, rng: np.random.Generator) -> None:
    """Double precision is kept, and single precision or complex operands give the same map."""
    if _tolerance(op) < (error := _nonlinearity(op, rng)) <= _SINGLE:
        raise Failure(
            "dtypes",
            f"it is linear only to {error:.0e}, as if it rounded to single precision. Give every "
            "temporary the dtype of `out`.",
        )
    x = rng.integers(-9, 10, op.shape[1]).astype(np.float64)
    exact = op @ x
    for dtype in (np.float32, np.complex64, np.complex128):
        if not _distance(op @ x.astype(dtype), exact) <= _SINGLE and error <= _SINGLE:
            raise Failure(
                "dtypes",
                f"the same x gives another result as {np.dtype(dtype)}. Compute from the values "
                "of x alone.",
            )


def linearity(op: Operator, rng: np.random.Generator) -> None:
    """A(u + c v) = A u + c A v. Smaller errors than these are for `dtypes` to report."""
    if not (error := _nonlinearity(op, rng)) <= _SINGLE:
        raise Failure(
            "linearity",
            f"A(u + c v) and A u + c A v differ by {error:.1e} of their size, in forward or in "
            "adjoint. Remove any offset, threshold or abs, and any conj or .real of the input.",
        )


def adjoint(op: Operator, rng: np.random.Generator) -> None:
    """⟨y, A x⟩ = ⟨Aᴴ y, x⟩."""
    m, n = op.shape
    trials = []
    for _ in range(3):
        x = random_vector(rng, op, n)
        y = random_vector(rng, op, m)
        ax = op @ x
        ahy = op.rmatvec(y)
        # A random inner product is about this large, so one wrong entry shows in a long vector.
        size = norm(ax) * norm(y) / math.sqrt(m) + norm(ahy) * norm(x) / math.sqrt(n)
        if size == 0:  # both products vanish, and so agree
            size = 1.0
        trials.append(np.array([np.vdot(y, ax), np.vdot(ahy, x), y @ ax - ahy @ x]) / size)
    left, right, unconjugated = np.transpose(trials)
    if (error := np.abs(left - right).max()) <= _tolerance(op):
        return
    if np.abs(unconjugated).max() <= _tolerance(op):
        advice = "It is the transpose: conjugate its entries."
    elif np.abs(left - (ratio := left[0] / right[0]) * right).max() <= _tolerance(op):
        advice = f"Multiply it by {np.real_if_close(ratio, tol=1e6):.10g}."
    else:
        advice = (
            "Wherever forward adds a * x[j] to out[i], adjoint must add conj(a) * y[i] to out[j]; "
            "look at the ends of loops first."
        )
    raise Failure(
        "adjoint",
        f"adjoint does not match forward: <y, A x> and <A^H y, x> differ by {error:.1e} of their "
        f"size. {advice}",
    )


def _orthonormal(op: Operator, rng: np.random.Generator, claim: str, gram: str) -> None:
    y = random_vector(rng, op, op.shape[0])
    back = op @ op.rmatvec(y)
    if op._row_norm:
        back = back / op._row_norm**2
    if not same(back, y, op):
        gain = norm(back) / norm(y)
        scalable = gain > 0 and same(back, gain * y, op)
        advice = f"Divide forward and adjoint by {gain**0.5:.10g}, or drop" if scalable else "Drop"
        raise Failure(
            claim,
            f"{gram} y differs from y by {_distance(back, y):.1e} of its size. {advice} the claim "
            f"{claim}=True.",
        )


def orthonormal_rows(op: Operator, rng: np.random.Generator) -> None:
    """A Aᴴ = I, or the multiple of I that a composition makes of it."""
    _orthonormal(op, rng, "orthonormal_rows", "A A^H")


def orthonormal_columns(op: Operator, rng: np.random.Generator) -> None:
    """Aᴴ A = I, or such a multiple."""
    _orthonormal(op.H, rng, "orthonormal_columns", "A^H A")


def _least_norm(op: Operator, rng: np.random.Generator) -> float:
    """Return a lower bound on ‖A‖₂ by Golub–Kahan bidiagonalisation."""
    v = random_vector(rng, op, op.shape[1])
    v /= norm(v)
    before = np.zeros(op.shape[0], op.dtype)
    lengths = [0.0]
    for side in (op, op.H) * _LANCZOS_STEPS:
        w = side @ v - lengths[-1] * before
        lengths.append(float(norm(w)))
        if lengths[-1] <= _tolerance(op) * max(lengths):
            break
        before = v
        v = w / lengths[-1]
    # This tridiagonal matrix has the bidiagonal one's singular values as its eigenvalues.
    return float(np.linalg.eigvalsh(np.diag(lengths[1:], -1))[-1])


def norm_bound(op: Operator, rng: np.random.Generator) -> None:
    """‖A‖₂ ≤ norm_bound."""
    least = _least_norm(op, rng)
    if least > (op.norm_bound or math.inf) * (1 + _tolerance(op)):
        raise Failure(
            "norm_bound",
            f"its norm is at least {least:.10g}, above the claimed {op.norm_bound:.10g}. Raise "
            "norm_bound, or leave it out.",
        )
