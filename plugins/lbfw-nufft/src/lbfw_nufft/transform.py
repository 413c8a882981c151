"""Check the user's parameters and build the operator."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import lbfw
from lbfw_nufft import library

MOST_AXES = 3

# The accuracies that finufft's kernels reach in double precision.
LEAST_TOL = 1e-14
MOST_TOL = 0.1

# Rounding in the phases grows with the longest axis. finufft refuses a tolerance under about half
# of this times that length.
SURE_TOL = 2e-16

# Nanoseconds for each entry of the finer grid and each halving, and for each point and weight.
GRID_COST = 0.4
WEIGHT_COST = 0.6
POINT_COST = 20.0


def _require_plan(setup: Callable[..., object], tol: float, length: int) -> None:
    try:
        setup(complex, 1)
    except RuntimeError as error:
        raise ValueError(
            f"tol={tol:g} is finer than rounding allows on an axis of length {length}; pass at "
            f"least {SURE_TOL * length:.1g} ({error})"
        ) from None


def _scalar(value: Any, name: str) -> Any:
    """Return what a 0-d array or tensor holds, and anything else as it is."""
    return lbfw.as_array(value, name).item() if getattr(value, "ndim", None) == 0 else value


def nufft(
    shape: int | Sequence[int],
    points: ArrayLike,
    rows: ArrayLike | None = None,
    sign: int = -1,
    tol: float = 1e-6,
) -> lbfw.Operator:
    """The sums Σₖ x[k] exp(sign i ω·k) / √n at each point ω, where k counts from ``shape // 2``.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of x, of one to three axes.
    points : array_like, shape (..., len(shape))
        The points, in radians for each step of k. With one axis, the last may be left out.
    rows : array_like, optional
        The outputs to keep, as flat indices or a mask.
    sign : {-1, 1}
        −1 samples the spectrum of an image, and 1 samples the signal that has the spectrum x.
    tol : float
        The relative error of the sums. The adjoint matches to rounding whatever this is.

    Examples
    --------
    >>> import lbfw
    >>> A = lbfw.operator("nufft", shape=4, points=[0.0, 0.3, 2.0])
    >>> abs(A([0, 0, 1, 0])).round(4)
    array([0.5, 0.5, 0.5])
    """
    shape = lbfw.as_shape(shape)
    points = lbfw.as_array(points, "points")
    if len(shape) > MOST_AXES:
        raise ValueError(f"shape must have at most {MOST_AXES} axes, got {shape}")
    if points.dtype.kind not in "iuf":
        raise TypeError(f"points must be real numbers, got dtype {points.dtype}")
    if len(shape) == 1 and (points.ndim < 2 or points.shape[-1] != 1):
        points = points.reshape(*np.atleast_1d(points).shape, 1)
    if points.ndim < 2 or points.shape[-1] != len(shape) or not points.size:
        raise ValueError(f"points must have shape (..., {len(shape)}), got {points.shape}")
    if not np.isfinite(points).all():
        raise ValueError("points must be finite")
    sign, tol = _scalar(sign, "sign"), _scalar(tol, "tol")
    if isinstance(sign, bool) or not isinstance(sign, numbers.Integral) or sign not in (-1, 1):
        raise ValueError(f"sign must be -1 or 1, got {sign!r}")
    if not isinstance(tol, numbers.Real) or not LEAST_TOL <= float(tol) <= MOST_TOL:
        raise ValueError(f"tol must be from {LEAST_TOL:g} to {MOST_TOL:g}, got {tol!r}")

    angles = np.array(points.reshape(-1, len(shape)).T, float, order="C")
    angles -= 2 * np.pi * np.round(angles / (2 * np.pi))
    setup = functools.partial(library.make_plan, shape, angles, int(sign), float(tol))
    if tol < SURE_TOL * max(shape):
        _require_plan(setup, float(tol), max(shape))
    grid = math.prod(shape) << len(shape)
    weights = (1 - math.log10(tol)) ** len(shape)
    whole = lbfw.Operator(
        library.forward,
        library.adjoint,
        input_shape=shape,
        output_shape=points.shape[:-1],
        dtype=complex,
        name="nufft",
        cost=GRID_COST * grid * math.log2(grid)
        + angles.shape[1] * (POINT_COST + WEIGHT_COST * weights),
        setup=setup,
    )
    return whole if rows is None else whole[rows]
